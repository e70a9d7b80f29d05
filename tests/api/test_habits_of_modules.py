"""Parametrisations, DDP, batched Jacobians, default devices, and tensors from simulators."""

import sys
import warnings
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from helpers import close, draw, python, seeded
from torch import nn
from torch.nn.utils import parametrize, prune
from torch.utils._pytree import tree_map

import wpcn_torch as wpcn

H = wpcn.paper_channel()
FIELDS = {
    "power": 0.05,
    "noise": 1e-9,
    "efficiency": 0.3,
    "circuit_energy": 1e-5,
    "rate_weights": 2.0,
}
CURVE = {"saturation": 0.024, "steepness": 150.0, "midpoint": 0.014}
CALLS = {
    wpcn.SolverLayer: {},
    wpcn.UplinkLayer: {"beams": H, "tau": 0.5},
    wpcn.DownlinkLayer: {"receivers": H, "tau": 0.5},
}


def system_with(name, value):
    if name in CURVE:
        return wpcn.System(harvester=wpcn.LogisticHarvester(**CURVE | {name: value}))
    return wpcn.System(**{name: value})


class Half(nn.Module):
    def forward(self, value):
        return value / 2


EVERY_PAIR = [(kind, name) for kind in CALLS for name in FIELDS | CURVE]
EVERY_PAIR.remove((wpcn.DownlinkLayer, "rate_weights"))  # which it refuses


@pytest.mark.parametrize(("kind", "name"), EVERY_PAIR)
@pytest.mark.filterwarnings("ignore:this logistic harvester gives out")
def test_a_parametrised_field_counts_and_trains(kind, name):
    value = nn.Parameter(torch.tensor((FIELDS | CURVE)[name], dtype=torch.float64))
    layer = kind(system_with(name, value))
    parametrize.register_parametrization(
        layer, f"harvester_{name}" if name in CURVE else name, Half()
    )
    found, expected = (
        one(H, **CALLS[kind]).rate for one in (layer, kind(system_with(name, value / 2)))
    )
    close(found, expected, 1e-9)
    close(*(torch.autograd.grad(rate, value)[0] for rate in (found, expected)), 1e-6)


@pytest.mark.filterwarnings("ignore:this logistic harvester gives out")
def test_the_identity_and_pruning():
    layer = wpcn.SolverLayer(wpcn.System(power=nn.Parameter(torch.tensor(0.05))))
    close(parametrize.register_parametrization(layer, "power", nn.Identity())(H).rate, 0.7853, 1e-4)
    midpoint = nn.Parameter(torch.full((4,), 0.014, dtype=torch.float64))
    layer, mask = wpcn.SolverLayer(system_with("midpoint", midpoint)), torch.tensor([1, 0, 1, 1])
    prune.custom_from_mask(layer, "harvester_midpoint", mask)
    for _ in range(2):
        (rate := layer(H).rate).backward()
    close(rate, wpcn.solve(H, system=system_with("midpoint", midpoint * mask)).rate, 1e-9)
    assert midpoint.grad[1] == 0 != midpoint.grad[3]


DDP = """
import sys, torch, wpcn_torch as wpcn
rank = int(sys.argv[1])
torch.distributed.init_process_group("gloo", "file://" + sys.argv[2], rank=rank, world_size=2)
power = torch.nn.Parameter(torch.tensor(1.0, dtype=torch.float64))
layer = wpcn.SolverLayer(wpcn.System(power))
layer = torch.nn.parallel.DistributedDataParallel(layer, static_graph=True)
for _ in range(2):
    power.grad = None
    layer(wpcn.paper_channel() * 0.3**rank).rate.backward()
    print(float(power.grad))
torch.distributed.barrier()
del layer
torch.distributed.destroy_process_group()  # or Gloo's threads may abort the exit
"""


def test_ddp_with_a_static_graph_shares_gradients(tmp_path, monkeypatch):
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo" if sys.platform == "linux" else "lo0")
    power = torch.tensor(1.0, dtype=torch.float64, requires_grad=True)
    wpcn.solve(torch.stack([H, 0.3 * H]), system=wpcn.System(power)).rate.mean().backward()
    with ThreadPoolExecutor(2) as pool:
        done = pool.map(lambda rank: python("-c", DDP, rank, tmp_path / "store"), range(2))
    lines = [line for one in done for line in one.stdout.splitlines() if "[Gloo]" not in line]
    found = [float(word) for line in lines for word in line.split()]
    assert found == pytest.approx([float(power.grad)] * 4)


def test_a_solution_is_a_pytree():
    found = wpcn.solve(draw(3)[0], method="tdma")
    first = tree_map(lambda tensor: tensor[0], found)
    assert (first.access, first.rate, first.covariance.shape) == ("tdma", found.rate[0], (6, 6))


def test_channels_without_path_loss_get_a_warning():
    loud = torch.randn(4, 3, dtype=torch.complex128, generator=seeded())
    for call in (
        lambda: wpcn.solve(loud),
        lambda: wpcn.score(1e-2 * loud, loud.abs(), tau=0.5, beams=loud),
        lambda: wpcn.least_power(loud.conj(), 1),
    ):
        with pytest.warns(UserWarning, match="path loss"):
            call()
    with warnings.catch_warnings(action="error"):
        wpcn.solve(loud, (0.99 * loud / loud.norm(dim=0)).expand(50, 4, 3))


def test_a_simulators_tensor_gets_a_warning_and_can_be_arranged():
    h = draw(6)[0].to(torch.complex64).requires_grad_()
    raw = h.reshape(2, 3, 6, 4).permute(0, 2, 3, 1)[:, None, :, :, None, None]
    with pytest.warns(UserWarning, match=r"7 axes.*load_channels\(array, axes"):
        wpcn.solve(raw)
    axes = "sample,sample,antenna,user,sample,symbol,subcarrier"
    arranged = wpcn.load_channels(raw, axes=axes)
    assert torch.equal(arranged, h)
    assert torch.equal(torch.autograd.grad(arranged, h, h)[0], h)
    assert torch.equal(
        wpcn.load_channels(raw.detach().numpy(), axes=axes, conjugate=True), h.conj()
    )
    for options, cause in (({}, "do not fit"), ({"variable": axes}, "axes=")):
        with pytest.raises(ValueError, match=cause):
            wpcn.load_channels(raw, **options)


@pytest.mark.parametrize("name", ["rate", "powers"])
@pytest.mark.parametrize("method", ["optimal", "noma", "zf-separate", "learned", "least_power"])
def test_batched_backward_passes(method, name):
    predictor = wpcn.Predictor.pretrained().double()

    def function(scale):
        if method == "least_power":
            return wpcn.least_power(scale * H, 1e-3).power
        if method == "learned":
            return getattr(predictor.solve(scale * H), name)
        return getattr(wpcn.solve(scale * H, method=method), name)

    scale = torch.linspace(1, 2, 8, dtype=torch.float64).reshape(2, 1, 4).requires_grad_()
    expected = torch.autograd.functional.jacobian(function, scale)
    close(
        torch.autograd.functional.jacobian(function, scale, vectorize=True), expected, 1e-6, 1e-12
    )
    close(torch.func.jacrev(function)(scale), expected, 1e-6, 1e-12)
    rows = torch.eye((output := function(scale).flatten()).numel(), dtype=torch.float64)
    close(
        torch.autograd.grad(output, scale, rows, is_grads_batched=True)[0],
        expected.flatten(0, -4),
        1e-6,
        1e-12,
    )


@pytest.mark.parametrize("method", ["optimal", "tdma", "noma"])
def test_nothing_is_made_on_the_default_device(method):
    h, system = H.clone().requires_grad_(), wpcn.System(stored_energy=1e-6)
    with torch.device("meta"):
        found = wpcn.solve(h, None, system, method)
        (found.rate + found.tau + wpcn.least_power(h, 1e-3).beams.real.sum()).backward()
        figure = wpcn.plot_solution(found, angles=[-45, -15, 15, 45])
    assert h.grad.any()
    assert all(panel.get_legend() for panel in figure.axes)


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")
@pytest.mark.parametrize("method", ["optimal", "tdma", "noma"])
def test_results_and_gradients_stay_on_the_inputs_device(method):
    h = H.cuda().requires_grad_()
    found = wpcn.solve(h, method=method)
    (found.rate + found.tau).backward()
    assert found.beams.device == h.grad.device == h.device
    close(found.rate.cpu(), wpcn.solve(H, method=method).rate, 1e-9)


def test_channels_that_share_memory_make_a_data_set(tmp_path):
    h = draw(5)[0]
    for name, (up, down) in {"same": (h, h), "shifted": (h[:-1], h[1:])}.items():
        shard = wpcn.generate_dataset(tmp_path / name, (up, down)).shard(0)
        close(shard["rate"], wpcn.solve(up, down).rate, 1e-9)
        assert torch.equal(shard["g"], down)
