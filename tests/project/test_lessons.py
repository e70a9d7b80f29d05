"""Each script of train/: small, and under `slow` whole, where it must reach its figure."""

import contextlib
from pathlib import Path

import against_optimal
import peers
import pytest
import torch
from gallery import LESSONS, run_example
from helpers import ROOT, assert_shows_figures, close
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import wpcn_torch as wpcn


@pytest.fixture(params=["small", pytest.param("whole", marks=pytest.mark.slow)])
def run(request, tmp_path, monkeypatch, capsys):
    def at_its_size(name, **small):
        monkeypatch.chdir(tmp_path)
        study = run_example(name, **(small if request.param == "small" else {}))
        study.is_whole = request.param == "whole"
        assert [path.name for path in tmp_path.iterdir()] == ["runs"]
        logs = capsys.readouterr().out.partition("tensorboard --logdir ")[2].split()[0]
        assert any(Path(logs).rglob("events.*"))
        assert_shows_figures(study)
        return study

    return at_its_size


def against_the_optimum(study):
    """The folder that the script printed, from another working folder."""
    printed = study.out.resolve()
    with contextlib.chdir(printed):
        return against_optimal.main([str(printed), "--samples", "30", "--slow-samples", "1"])


def interval(gains):
    """Half of the 95% interval from the test set alone, which no printed one may be under."""
    return 1.96 * gains.mean(0).std() / gains.shape[1] ** 0.5


def test_every_script_has_a_test_and_a_row_in_the_readme():
    tests, readme = (path.read_text("utf-8") for path in (Path(__file__), ROOT / "train/README.md"))
    assert [n for n in LESSONS if f'"{n}"' not in tests or f"({n}.py)" not in readme] == []


def test_labels_by_algorithm_1(run):
    study = run("supervised", LABELS=24, STEPS=10, SAMPLES=50)
    labels = wpcn.LabelledDataset(study.out / "data").shard(0)
    close(labels["rate"], wpcn.solve(labels["h"]).rate, 1e-4)
    shares = {name: share.mean() for name, share in study.shares.items()}
    assert shares["supervised"] > (0.99 if study.is_whole else 0.8)
    assert shares["simple rule"] > max(shares["untrained"], shares["zf-joint"], 0.95)
    assert study.gains.mean() > study.margin or not study.is_whole
    found = against_the_optimum(study)
    assert found["predictor"]["share"] > (0.99 if study.is_whole else 0.8)


def test_a_gnn_of_ones_own(run):
    study = run("own_network", STEPS=12, SEEDS=(0, 1), SAMPLES=50)
    by_seed = study.shares["rate"].mean(-1)
    assert by_seed.min() > (0.98 if study.is_whole else 0.5)
    assert by_seed.std() > 0
    assert study.rule.mean() > 0.95 > study.shares["untrained"].mean()
    assert study.margin > interval(study.gains)
    assert {"run rate-0", "run supervised-1"} < against_the_optimum(study).keys()
    three = study.crowd[study.counts == 3][..., :3]
    close(
        study.mixed[study.counts == 3],
        study.predictor.solve(three).rate / wpcn.solve(three).rate,
        1e-4,
    )
    order = torch.tensor([2, 0, 3, 1])
    close(
        study.predictor.solve(study.h[..., order]).rate, study.predictor.solve(study.h).rate, 1e-3
    )


def test_deciding_from_pilots(run):
    study = run("from_pilots", STEPS=30, SEEDS=(0, 1), SAMPLES=400, PILOTS_MW=(0.3, 3.0))
    rates = {name: report.rate_mean for name, report in study.reports.items()}
    assert rates["learned, seed 0"] > (1.15 if study.is_whole else 1) * rates["optimal"]
    assert rates["pretrained on MMSE"] > 1.05 * max(rates["optimal"], rates["not fine-tuned"])
    assert study.gains.mean() > study.margin or not study.is_whole
    assert against_the_optimum(study)["optimal"]["share"] < 0.7  # it too sees only the pilots
    assert max(rates, key=rates.get) == "optimal-on-truth"


def test_learned_pilots(run):
    sources = [{"scenario": {"distances": [1.5, 2.5, 3.5, 5]}}]
    recipe = wpcn.Recipe(steps=4, validations=1, validation_samples=16, sources=sources)
    study = run(
        "learned_pilots", recipe=recipe, SAMPLES=200, EXPONENTS=(0, 2), MICROJOULES=(0.5, 2)
    )
    means = {name: rate.mean() for name, rate in study.rates.items()}
    assert means["Rule, solver"] >= means["DFT, solver"] > 0
    assert max(means.values()) < wpcn.solve(study.h).rate.mean()
    assert study.pilots.shape.abs().std() > 0 < study.pilots.shape.abs().min()  # neither start
    assert means["Both learned"] > means["DFT, tuned predictor"] or not study.is_whole
    events = EventAccumulator(str(next(study.out.glob("Both*/**/events.*")).parent)).Reload()
    assert "pilots/shape" in events.Tags()["images"]


def test_meta_learning(run):
    study = run("meta_learning", STEPS=2, TEST_SITES=3, SAMPLES=16, BATCH=8)
    assert all(((share > 0) & (share <= 1)).all() for share in study.shares.values())
    assert not torch.equal(study.shares["MAML, fine-tuned"], study.shares["Joint, fine-tuned"])
    assert (
        study.shares["MAML, fine-tuned"].mean() > study.shares["Pretrained"].mean()
        or not study.is_whole
    )


def test_one_unfolded_round(run):
    study = run("unfolded", STEPS=12, BATCH=4, SEEDS=(0, 1), SAMPLES=8, ROUNDS=1)
    assert study.learned[:, 1].mean(-1).min() > (0.99 if study.is_whole else 0.88)
    assert study.shares["Simple rule"][1] > 0.995 > study.shares["The paper's beam"][1]
    h, (tau, beams) = study.h[:2], (each.detach() for each in study.start(study.h[:2]))
    turn = torch.zeros(2, dtype=torch.float64, requires_grad=True)

    def rate(turn):
        return study.rates_by_round(
            h, tau + turn / 9, beams + turn[:, None, None] * beams.roll(1, -1), 1
        )[-1]

    (slope,) = torch.autograd.grad(rate(turn).sum(), turn)
    close(slope, (rate(turn + 1e-3) - rate(turn - 1e-3)).detach() / 2e-3, 1e-2, 1e-4)


def test_a_causal_battery_policy(run):
    study = run("battery_policy", STEPS=15, BATCH=8, SEEDS=(0, 1), SAMPLES=3, BLOCKS=5)
    over_myopic = study.rates["Learned"].mean(-1) / study.alone.rate.mean() - 1
    assert over_myopic.min() > (0.15 if study.is_whole else 0)
    assert study.margin > interval(study.gains)
    assert study.gains.mean() > study.margin or not study.is_whole
    best = [peers.tdma_with_batteries(h, 0.5, 1e-8, study.CAPACITY) for h in study.test.numpy()]
    close(study.offline.value, best, 1e-4)
    assert (torch.stack(study.learned) < torch.tensor(best) * (1 + 1e-6)).all()
    close(study.mean_rate(study.rule(0.0, 0.0), study.test), study.alone.rate.mean(-1), 1e-3)


def test_learning_through_the_point(run):
    study = run("through_the_point", STEPS=12, BATCH=16, SEEDS=(0, 1), SAMPLES=30)
    even, learned = study.shares["Equal weights"].mean(), study.shares["Learned"].mean(-1)
    assert learned.min() > (0.96 if study.is_whole else even + 0.05)
    assert study.shares["Simple rule"].mean() > even + 0.1
    assert study.gains.mean() > study.margin or not study.is_whole
    beams = study.designed(study.h, study.f, study.weights(study.h, study.f))
    assert min(slack.min() for slack in study.limits(study.f, beams).values()) > -1e-6


def test_the_learned_surface(run):
    study = run("learned_surface", STEPS=20, SAMPLES=8, ELEMENTS=(16, 24))
    for reports in study.reports.values():
        share = (reports["network"].rates / reports["search"].rates).mean()
        assert (0.96 if study.is_whole else 0.8) < share < 1
        assert reports["simple rule"].share_mean > 0.9
    links = study.direct, None, study.system, study.into, study.out
    found, h = study.by_network(study.surface, *links)
    close(wpcn.verify(found, h).rate, reports["network"].rates, 1e-4)
    logged = EventAccumulator(study.trainer.logger.log_dir).Reload()
    assert len(logged.Scalars("train/loss")) == study.STEPS // 10


def test_training_for_the_sum_rate_raises_it(run):
    study = run("sum_rate", STEPS=21, SAMPLES=40)
    reports = study.found.reports
    assert reports["simple rule"].share_mean > 0.98
    assert against_the_optimum(study)["noma"]["share"] == 1
    assert reports["after"].rates.mean() > 1.05 * reports["before"].rates.mean()


def test_the_tau_network_learns_through_the_layer(run):
    before, after, rule = run("tau_through_layer", STEPS=12).shares.values()
    assert rule > 0.995
    assert after > before + 0.05
