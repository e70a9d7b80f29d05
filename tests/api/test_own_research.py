"""A researcher's own allocation, loss, network and baseline, from the public names alone."""

import json
import pickle
from dataclasses import FrozenInstanceError, replace

import lightning
import numpy as np
import pandas as pd
import pytest
import torch
from helpers import CASES, FIELDS, assert_honest, close, draw
from torch import nn

import wpcn_torch as wpcn

H = wpcn.paper_channel()
SMALL = {"steps": 6, "validations": 2, "batch_size": 16, "validation_samples": 16}


@pytest.mark.parametrize("name", CASES)
def test_scoring_the_optimum_gives_its_rate_back(name):
    case = CASES[name]
    best = case.solve()
    for receivers in (None, 3j * best.receivers):
        found = wpcn.score(
            case.h,
            case.g,
            case.system,
            tau=best.tau,
            beams=best.beams,
            powers=best.powers,
            receivers=receivers,
        )
        close(found.rate, best.rate, 1e-9)


def test_any_allocation_is_made_feasible():
    h, g = draw(5, reciprocal=False)
    system = wpcn.System(harvester="logistic:24mW,150,14mW", rate_weights=[1, 2, 1, 1])
    loud, quiet = (
        wpcn.score(h, g, system, tau=0.5, beams=f * g, powers=torch.ones(4)) for f in (1e4, 1)
    )
    close(loud.beams.abs().square().sum((-2, -1)), 1, 1e-12)
    assert torch.equal(quiet.beams, g)
    assert torch.equal(loud.powers, loud.budgets)
    assert_honest(loud, h, g)
    assert wpcn.score(h[0], tau=torch.tensor([[0.3], [0.6]]), beams=h).rate.shape == (2, 5)


@pytest.mark.parametrize("cause", ["silent", "starved", "no channel"])
def test_a_user_without_a_rate_leaves_the_others_whole(cause):
    def rates(h, users):
        system = wpcn.System(circuit_energy=[0, 0, 0, float(cause == "starved")][:users])
        powers = torch.tensor([1, 1, 1, float(cause != "silent")])[:users]
        return wpcn.score(
            h[:, :users], None, system, tau=0.5, beams=20 * H, powers=powers
        ).user_rates

    h = (H * torch.tensor([1, 1, 1, float(cause != "no channel")])).requires_grad_()
    with_it, without = rates(h, 4), rates(h, 3)
    close(with_it, [*without.tolist(), 0], 1e-12)
    close(
        *(torch.autograd.grad(found[:3].log().sum(), h)[0] for found in (with_it, without)),
        1e-9,
        1e-12,
    )


def test_score_has_second_derivatives_and_works_under_torch_func():
    def sum_rate(h, tau, beams):
        return wpcn.score(h / 100, tau=tau, beams=beams).user_rates.sum(-1)

    h, tau = 100 * H[:3, :2], torch.tensor(0.4, dtype=torch.float64)
    inputs = [value.clone().requires_grad_() for value in (h, tau, h[:, :1])]
    assert torch.autograd.gradgradcheck(sum_rate, inputs)
    batch = torch.stack([h, 2 * h]), torch.stack([tau, tau / 2]), torch.stack([h, h])
    close(torch.vmap(sum_rate)(*batch), sum_rate(*batch), 1e-12)
    slope = torch.func.grad(sum_rate, 1)
    close(torch.vmap(slope)(*batch)[0], slope(h, tau, h), 1e-12)
    bend = (slope(h, tau + 1e-6, h) - slope(h, tau - 1e-6, h)) / 2e-6
    close(torch.func.hessian(lambda share: sum_rate(h, share, h))(tau), bend, 1e-6)


def test_verify_reports_beams_that_disagree_with_the_covariance():
    best = wpcn.solve(H)
    assert wpcn.verify(replace(best, beams=best.beams.flip(0)), H).violation > 0.1
    assert wpcn.verify(replace(best), H).violation < 1e-9


def longest_downlink(predictor, batch):
    return -predictor(batch["h"], batch.get("g"), batch["system"])[0].mean()


def test_an_own_loss_also_chooses_the_best_checkpoint(tmp_path):
    recipe = wpcn.Recipe(**SMALL, learning_rate=0.03)
    given = wpcn.train(recipe, tmp_path / "given", loss=longest_downlink)
    assert given(H)[0] > wpcn.Predictor()(H)[0] + 0.2
    # The share of the optimum only falls, so by that the first checkpoint would have won.
    assert given(H)[0] == wpcn.Predictor.load(tmp_path / "given/checkpoints/last.ckpt")(H)[0]
    recorded = wpcn.Recipe.load(tmp_path / "given/recipe.yaml")
    assert recorded.loss == "test_own_research.longest_downlink"
    assert wpcn.train(recorded, tmp_path / "named")(H)[0] == given(H)[0]


class OnRawChannels(nn.Module):
    emits_beams = True

    def __init__(self):
        super().__init__()
        self.layer = nn.Linear(48, 13)
        nn.init.eye_(self.layer.weight)
        nn.init.constant_(self.layer.bias, 0.1)

    def forward(self, features):
        out = self.layer(torch.view_as_real(100 * features.h).flatten(1))
        return out[:, 0], torch.complex(out[:, 1:7], out[:, 7:])[..., None]


def test_a_network_on_raw_channels_that_emits_beams(tmp_path):
    h, _ = draw(200)
    before = wpcn.Predictor(OnRawChannels()).solve(h).rate.log().mean()
    trained = wpcn.train(
        wpcn.Recipe(**SMALL | {"steps": 40}, learning_rate=0.02), tmp_path, network=OnRawChannels()
    )
    assert trained.solve(h).rate.log().mean() > before + 0.1
    assert_honest(trained.solve(h), h)
    assert wpcn.Recipe.load(tmp_path / "recipe.yaml").network == "test_own_research.OnRawChannels"
    trained.network.emits_beams = False
    with pytest.raises(ValueError, match="set emits_beams"):
        trained(h)


def test_fine_tuning_in_python_and_from_the_command_line(cli, tmp_path):
    start = wpcn.Predictor.pretrained()
    tuned = wpcn.train(wpcn.Recipe(**SMALL, learning_rate=1e-4), "python", network=start)
    assert 0 < (tuned(H)[0] - start(H)[0]).abs() < 0.02
    assert start(H)[0] == wpcn.Predictor.pretrained()(H)[0]
    flags = [word for key, value in SMALL.items() for word in ("--set", f"{key}={value}")]
    assert (
        cli(
            "train",
            *flags,
            "--set",
            "learning_rate=1e-4",
            "--initial-weights",
            "pretrained",
            "--out",
            "flag",
        )[0]
        == 0
    )
    assert cli("train", "python/recipe.yaml", "--out", "again")[0] == 0
    for run in ("flag", "again"):
        assert wpcn.Recipe.load(f"{run}/recipe.yaml").network == "steering"
        assert wpcn.Predictor.load(run)(H)[0] == tuned(H)[0]
    np.save("h.npy", H)
    found = json.loads(cli("solve", "h.npy", "--checkpoint", "flag", "--json")[1])
    assert found["rate"] == [pytest.approx(float(tuned.solve(H).rate))]
    errors = cli(
        "eval", "--checkpoint", "flag", "--users", 3, "--samples", 2, "--methods", "optimal"
    )[2]
    assert "trained on 6x4, and these channels are 6x3" in errors


@pytest.mark.filterwarnings("ignore:'boastful' claims")
def test_own_baselines_are_rescored():
    def halved(h, g, system):
        best = wpcn.solve(h, g, system)
        return replace(best, tau=best.tau / 2)

    def matched(h, g, system):
        return wpcn.score(h, g, system, tau=0.5, beams=1e3 * h)

    functions = {
        "halved": halved,
        "boastful": lambda *problem: replace(
            matched(*problem), rate=torch.full((len(problem[0]),), 9.0, dtype=torch.float64)
        ),
        "other system": lambda h, g, system: wpcn.solve(h, g, replace(system, power=2)),
    }
    h, _ = draw(6)
    reports = wpcn.compare(h, methods=[], predictors=functions).reports
    assert [
        (reports[name].failures, reports[name].share_mean) for name in ("halved", "other system")
    ] == [(6, 0)] * 2
    assert reports["boastful"].rate_mean == pytest.approx(
        float(matched(h, None, wpcn.System()).rate.mean())
    )
    with pytest.raises(TypeError, match="must return a Solution"):
        wpcn.compare(h, methods=[], predictors={"bare": lambda h, g, system: h})


@pytest.mark.parametrize(
    "index", [1, slice(1, None), (0, 2), (..., 1), torch.tensor([[True, False, True]] * 2), [1, 0]]
)
def test_a_solution_is_indexed_with_its_system(index):
    h = draw(6)[0].reshape(2, 3, 6, 4).requires_grad_()
    system = wpcn.System(power=[1, 2, 3], rate_weights=[[[1, 2, 1, 1]], [[1, 1, 3, 1]]])
    whole = wpcn.solve(h, system=system)
    part, rows = whole[index], torch.arange(6).reshape(2, 3)[index]
    for name in FIELDS:
        assert torch.equal(getattr(part, name), getattr(whole, name).flatten(0, 1)[rows])
    close(wpcn.solve(h.flatten(0, 1)[rows], system=part.system).rate, part.rate, 1e-6)
    ours, theirs = (
        torch.autograd.grad(s.real[..., 0, 1].sum(), h, retain_graph=True)[0]
        for s in (part.covariance, whole.covariance.flatten(0, 1)[rows])
    )
    close(ours, theirs, 1e-12)


def test_a_solution_moves_detaches_and_becomes_a_table():
    power = torch.tensor([1.0, 2.0], requires_grad=True)
    found = wpcn.solve(H, system=wpcn.System(power=power))
    assert (len(found), bool(found[:0]), bool(found[0]), len(list(found))) == (2, True, True, 2)
    plain = pickle.loads(pickle.dumps(found.detach().cpu()))
    assert not any(t.requires_grad for t in (plain.rate, plain.covariance, plain.system.power))
    single = found.to(torch.float32)
    assert (single.beams.dtype, single.status.dtype) == (torch.complex64, torch.int64)
    assert (single.upper_bound >= found.upper_bound).all()
    assert found.to("meta").system.power.is_meta
    table = pd.DataFrame(found.to_columns())
    assert table[["status", "system_power", "powers_3"]].to_numpy().tolist() == [
        ["ok", 1 + row, found.powers[row, 3].item()] for row in range(2)
    ]
    for frozen, name in ((found, "method"), (wpcn.System(), "power")):
        with pytest.raises(FrozenInstanceError):
            setattr(frozen, name, 2.0)


class Holder(lightning.LightningModule):
    def __init__(self, system):
        super().__init__()
        self.save_hyperparameters()
        self.layer = wpcn.SolverLayer(system)

    def forward(self, h):
        return self.layer(h)


@pytest.mark.parametrize("precision", ["32-true", "64-true"])
def test_solutions_and_systems_pass_through_lightning(tmp_path, precision):
    system = wpcn.System(power=torch.tensor(2.0), harvester="piecewise:1uW=0,1W=0.5W")
    h = draw(4)[0]
    expected = wpcn.solve(h, system=system).rate
    fabric = lightning.Fabric(accelerator="cpu", precision=precision)
    close(fabric.setup(wpcn.SolverLayer(system))(h).rate.double(), expected, 1e-6)
    trainer = lightning.Trainer(accelerator="cpu", precision=precision, barebones=True)
    parts = trainer.predict(Holder(system), torch.utils.data.DataLoader(h, 2))
    close(torch.cat([part.rate for part in parts]), expected, 1e-6)
    trainer.save_checkpoint(tmp_path / "a.ckpt")
    close(Holder.load_from_checkpoint(tmp_path / "a.ckpt")(h).rate, expected, 1e-6)


def test_one_picture_of_one_network(cli, tmp_path):
    h = wpcn.Scenario(users=1, angles=25, rician_factor=float("inf")).draw(1, torch.Generator())[0]
    found = wpcn.solve(h)
    pattern, bars = wpcn.plot_solution(found[0], angles=[25]).axes
    degrees, gain = pattern.lines[0].get_data()
    assert (degrees[gain.argmax()], gain.max()) == pytest.approx((25, 10 * np.log10(6)))
    assert pattern.lines[1].get_xdata()[0] == 25
    assert [bar.get_height() for bar in bars.patches] == pytest.approx(
        [1e3 * found.budgets.item()] * 2
    )
    np.save("h.npy", H)
    assert cli("solve", "h.npy", "--plot", "one.pdf", "--angles", "-45,-15,15,45")[0] == 0
    pdf = (tmp_path / "one.pdf").read_bytes()
    assert b"/FontFile2" in pdf
    assert b"/Type3" not in pdf
    assert b"/MediaBox [ 0 0 252 " in pdf
    assert "already exists" in cli("solve", "h.npy", "--plot", "one.pdf")[2]
