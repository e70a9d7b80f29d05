"""Apple's MPS has no double precision. Each call works, or says the way out."""

import emu
import lightning
import pytest
import torch
from emu import DEVICE
from helpers import close, seeded
from on_a_gpu import RECIPE, H, assert_same, on_the_device

import wpcn_torch as wpcn

SINGLE = H.to(torch.complex64)


@pytest.fixture(autouse=True)
def _mps():
    with emu.as_mps():
        yield


def on_mps(*values):
    return torch.tensor(values, dtype=torch.float32).squeeze(0).to(DEVICE)


@pytest.mark.parametrize(
    ("call", "advice"),
    [
        (lambda: wpcn.solve(SINGLE.to(DEVICE)), r"h\.cpu"),
        (lambda: wpcn.solve(H, SINGLE.to(DEVICE)), r"g\.cpu"),
        (lambda: wpcn.least_power(SINGLE.to(DEVICE), 1e-3), r"g\.cpu"),
        (lambda: wpcn.score(H, tau=0.5, beams=SINGLE.to(DEVICE)), "lie on cpu"),
        (lambda: wpcn.antenna_array(2, on_mps(0.1)), r"spacing\.cpu"),
        (lambda: wpcn.antenna_array(2, 0.1, centre=on_mps(0, 1)), r"centre\.cpu"),
        (lambda: wpcn.channel_between([[0, 0]], on_mps(0, 1)[None], 9e8), r"users\.cpu"),
        (lambda: wpcn.surface_channel(H, H, H[:, :2], on_mps(0, 1)), r"phases\.cpu"),
        (lambda: wpcn.solve(H).to(DEVICE), r"to\('mps', torch.float32\)"),
        (lambda: wpcn.Predictor.pretrained().to(DEVICE).solve(H), r"predictor\.cpu"),
    ],
)
def test_a_refusal_says_what_to_move(call, advice):
    with pytest.raises(ValueError, match=advice):
        call()


def test_a_trainer_is_told_to_take_the_cpu():
    recipe = wpcn.Recipe(**RECIPE)
    trainer = lightning.Trainer(max_steps=1, logger=False, **on_the_device())
    with pytest.raises(ValueError, match="pass accelerator='cpu'"):
        trainer.fit(wpcn.PredictorModule(recipe), datamodule=wpcn.ChannelDataModule(recipe))


@pytest.mark.parametrize(
    "call",
    [
        lambda x: wpcn.solve(H, system=wpcn.System(power=x, rate_weights=[x, 1.0])).rate,
        lambda x: wpcn.solve(H, tau=x).rate,
        lambda x: wpcn.score(H, tau=0.5, beams=H, spend=x).rate,
        lambda x: wpcn.least_power(H, x).power,
        lambda x: wpcn.LogisticHarvester(x / 20, 150, 0.014)(0.01),
        lambda x: wpcn.PiecewiseHarvester(x.new_ones(1), x[None])(0.5),
        lambda x: wpcn.antenna_array(2, 0.1, centre=(x, 0.0, 1.0)),
        lambda x: wpcn.channel_between([[0, 0]], [[x, 1.0]], 9e8, path_loss_exponent=x).real,
        lambda x: wpcn.estimate_channels(H, channel_error=x, generator=seeded())[0].real,
    ],
)
def test_a_number_from_mps_reaches_the_cpu_with_its_gradient(call):
    found = []
    for x in (torch.tensor(0.5).requires_grad_(), on_mps(0.5).requires_grad_()):
        found.append([value := call(x), torch.autograd.grad(value.sum(), x)[0].cpu()])
    for ours, theirs in zip(*found, strict=True):
        close(ours, theirs, 1e-6)


def test_what_needs_no_double_precision_stays_on_mps():
    assert_same(wpcn.LogisticHarvester(0.024, 150, 0.014), torch.tensor([0.01]), loss=torch.sum)
    links = SINGLE, SINGLE, SINGLE[:, :2]
    assert_same(lambda x: wpcn.surface_channel(*links, x), torch.ones(2), loss=torch.real)


def test_maximise():
    def search(start, radius):
        def inside(x):
            return x.sum(), radius**2 - x.square().sum(-1, keepdim=True)

        found = wpcn.maximise(inside, start, bounds=(-2, radius), differentiable=True)
        assert found.value.item() == pytest.approx(2**0.5, 1e-5)
        return found

    assert_same(
        lambda radius: search(radius.detach().repeat(2) / 9, radius),
        torch.tensor(1.0),
        loss=lambda found: found.value,
    )


def test_a_layer_leaves_double_precision_on_the_cpu():
    power = torch.nn.Parameter(torch.tensor(2.0))
    layer = wpcn.SolverLayer(wpcn.System(power=power, rate_weights=[1, 2.1]))
    expected = layer(H).rate
    assert layer.to(DEVICE).power.is_mps
    assert torch.equal(layer(H).rate, expected)
    assert torch.equal(layer.to("cpu", torch.float64)(H).rate, expected)


def test_a_solution_in_single_precision_goes_there_and_back():
    solution = wpcn.solve(H, system=wpcn.System(rate_weights=[1, 2.1]))
    there = solution.to(DEVICE, torch.float32)
    assert there.covariance.is_mps
    close(there.to("cpu", torch.float64).rate, solution.rate, 1e-6)
    close(wpcn.verify(there, H).rate, solution.rate, 1e-5)
    assert wpcn.plot_solution(there[0], on_mps(0, 9)).axes


def test_a_power_map():
    antennas, surface = (wpcn.antenna_array(3, 0.16, centre=(0, y)).float() for y in (0, 2))
    options = {"surface": surface.to(DEVICE), "phases": on_mps(0, 1, 2), "direct_gain": on_mps(0.5)}
    users = [[on_mps(2), 0.0], [2.0, 1.0]]
    assert wpcn.plot_power_map(
        SINGLE[0].to(DEVICE), antennas.to(DEVICE), users, 9e8, **options
    ).axes
