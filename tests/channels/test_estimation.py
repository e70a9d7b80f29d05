"""Deciding on estimated channels."""

import csv
import json

import numpy as np
import pytest
import quality
import torch
from helpers import assert_honest, close, draw, logs_of, seeded

import wpcn_torch as wpcn


def test_the_error_has_the_stated_law():
    h, g = (link[0] for link in draw(1, reciprocal=False))
    truth = wpcn.draw_true_channels(h, g, channel_error="-10 dB", generator=seeded(), draws=20_000)
    errors = [(true - seen) / seen.norm(dim=0) for true, seen in zip(truth, (h, g), strict=True)]
    for error in errors:
        close(error.abs().square().mean(0), 0.1 / 6, 0.04)
        assert max(error.mean(0).abs().max(), error.square().mean(0).abs().max()) < 4e-3
    assert (errors[0] * errors[1].conj()).mean(0).abs().max() < 1e-3
    assert wpcn.draw_true_channels(h, channel_error=0, generator=seeded())[1] is None


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"channel_error": 0.1}, "only to learned, sample-average"),
        ({"method": "learned", "channel_error": -10}, "write -10dB"),
        ({"method": "learned", "channel_error": "3 dBm"}, "cannot read"),
    ],
)
def test_what_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        wpcn.solve(wpcn.paper_channel(), **options)


def test_sample_average_is_seeded_and_beats_the_optimum_of_the_estimate():
    h, truth = quality.estimates(6, 4, 0.1, 12, draws=40)
    first, again = (
        wpcn.solve(h[:2], method="sample-average", channel_error=0.1, max_iterations=3)
        for _ in range(2)
    )
    assert torch.equal(first.beams, again.beams)
    found = wpcn.solve(
        h.requires_grad_(), method="sample-average", channel_error=0.1, max_iterations=40
    )
    assert_honest(found, h)
    ours, plain = (quality.true_rates(each.detach(), truth) for each in (found, wpcn.solve(h)))
    assert ours.mean() > 1.05 * plain.mean()
    with pytest.raises(RuntimeError, match="no gradient for rate"):
        found.rate.sum().backward()


@pytest.mark.parametrize(
    ("case", "least"),
    [((6, 4, "-20dB"), 0.025), ((6, 4, "-10dB"), 0.085), ((16, 8, "-10dB"), 0.14)],
)
def test_the_pretrained_predictor_beats_the_optimum_of_the_estimate(case, least):
    h, truth = quality.estimates(*case, samples=4000, draws=2)
    learned = wpcn.Predictor.pretrained().solve(h, channel_error=case[-1])
    ours, plain = (quality.true_rates(each, truth) for each in (learned, wpcn.solve(h)))
    assert ours.mean() > (1 + least) * plain.mean()


def test_the_interval_of_a_gain_covers_it_19_times_in_20():
    draws = torch.rand(2, 2000, 300, generator=seeded(), dtype=torch.float64)
    found = map(quality.gain, draws[0] * (0.6 + draws[1]), draws[0])  # the true gain is 10%
    assert 0.93 < np.mean([abs(gain - 0.1) < half_width for gain, half_width in found]) < 0.97


def test_methods_see_the_estimate_and_are_scored_on_the_truth():
    h, seen = draw(300, 4, 2)[0], []

    def mine(h, g, system):
        seen.append(h)
        return wpcn.solve(h, g, system)

    reports = wpcn.compare(
        h, methods=["zf-joint"], predictors={"mine": mine}, channel_error=0.1
    ).reports
    assert torch.equal(seen[-1], h)
    assert reports["mine"].rate_mean == reports["optimal"].rate_mean
    assert reports["optimal-on-truth"].share_worst == pytest.approx(1)
    # Independently, on other draws: ZF spends whole budgets, with receivers for the true channels.
    truth, _ = wpcn.draw_true_channels(h, channel_error=0.1, generator=seeded(), draws=20)
    zf, best = (wpcn.solve(h, method=method) for method in ("zf-joint", "optimal"))
    scored = wpcn.score(truth, tau=zf.tau, beams=zf.beams, receivers=torch.linalg.pinv(truth).mH)
    assert reports["zf-joint"].rate_mean == pytest.approx(float(scored.rate.mean()), rel=0.04)
    close(quality.true_rates(best, truth).mean(), reports["optimal"].rate_mean, 0.04)
    assert reports["zf-joint"].share_mean < reports["optimal"].share_mean < 0.9


def test_without_error_every_method_keeps_its_own_rate():
    h, methods = draw(5, 1, 1)[0], ["tdma", "zf-separate", "zf-random"]
    exact, estimated = (
        wpcn.compare(h, methods=methods, channel_error=error).reports for error in (None, 0)
    )
    for name in methods:
        assert estimated[name].rate_mean == pytest.approx(exact[name].rate_mean)


def test_the_commands_take_an_error_and_sweep_it(cli, tmp_path):
    np.save("h.npy", wpcn.paper_channel())
    found = json.loads(
        cli("solve", "h.npy", "--method", "learned", "--channel-error", "-10", "dB", "--json")[1]
    )
    assert found["tau"] == [
        pytest.approx(
            float(wpcn.solve(wpcn.paper_channel(), method="learned", channel_error=0.1).tau)
        )
    ]
    assert (
        cli(
            "eval",
            "--channel-error",
            "-20dB,-3dB",
            "--samples",
            30,
            "--methods",
            "learned",
            "--out",
            "e",
        )[0]
        == 0
    )
    rows = list(csv.DictReader((tmp_path / "e/sweep.csv").read_text().splitlines()))
    shares = [float(row["share_mean"]) for row in rows if row["name"] == "optimal"]
    assert [row["channel_error_db"] for row in rows[::3]] == ["-20.0", "-3.0"]
    assert 1 > shares[0] > shares[1] + 0.1
    assert (tmp_path / "e/sweep.tex").read_text().count(r"$\pm$") == 6


def test_training_under_error_crosses_the_optimum_of_the_estimate(tmp_path):
    recipe = wpcn.Recipe(
        network="steering",
        steps=40,
        batch_size=48,
        validations=2,
        validation_samples=500,
        channel_error=["-12dB", "-8dB"],
    )
    wpcn.train(recipe, tmp_path / "run")
    ours = logs_of(tmp_path).Scalars("2_share_under_channel_error/mean")
    data = wpcn.ChannelDataModule(recipe)
    data.setup("fit")
    (batch,) = data.val_dataloader()
    theirs = (batch["optimal-on-estimate"] / batch["optimal_rate"]).mean()
    assert ours[0].value < theirs < ours[-1].value
