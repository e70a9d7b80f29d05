"""Values and gradients are the CPU's, and results are on the device of the input.

The device is an emulated one, or CUDA under `make test-cuda`.
"""

import json
import os
from contextlib import nullcontext
from dataclasses import fields, is_dataclass

import lightning
import pytest
import torch
from helpers import close, draw, seeded
from lightning.pytorch.accelerators import CPUAccelerator, CUDAAccelerator
from lightning.pytorch.strategies import SingleDeviceStrategy

import wpcn_torch as wpcn

IS_REAL = os.environ.get("TEST_DEVICE") == "cuda"
if IS_REAL:
    assert torch.cuda.is_available(), "torch sees no CUDA device"
    DEVICE = torch.device("cuda", 0)
else:
    from emu import DEVICE

H, G = draw(3, 3, 2, reciprocal=False)
TABLE = wpcn.PiecewiseHarvester([1e-5, 1e-4, 1e-2], [2e-6, 6e-5, 3e-3])
RECIPE = {
    "steps": 4,
    "validations": 2,
    "batch_size": 4,
    "validation_samples": 8,
    "sources": [{"scenario": {"antennas": 3, "users": 2}, "noise_spread_db": 3}],
}
pytestmark = pytest.mark.filterwarnings("ignore:GPU available but not used")
default_device = pytest.mark.parametrize("default", [nullcontext(), DEVICE], ids=["cpu", "device"])


def tensors_of(result):
    if isinstance(result, torch.Tensor):
        return [result]
    if is_dataclass(result):
        result = [getattr(result, f.name) for f in fields(result) if f.name != "system"]
    elif isinstance(result, dict):
        result = [*result.values()]
    return (
        [t for part in result for t in tensors_of(part)] if isinstance(result, list | tuple) else []
    )


def assert_same(function, *inputs, loss=None, rtol=1e-7):
    """`function` of the inputs on each device; with a `loss` of its result, the gradients too."""
    found = []
    for device, default in (("cpu", nullcontext()), (DEVICE, nullcontext()), (DEVICE, DEVICE)):
        leaves = [value.detach().to(device).requires_grad_(loss is not None) for value in inputs]
        with default:
            result = function(*leaves)
            slopes = [] if loss is None else torch.autograd.grad(loss(result).sum(), leaves)
        found.append([*tensors_of(result), *slopes])
        assert {tensor.device for tensor in found[-1]} == {torch.device(device)}
    assert all(slope.any() for slope in slopes)
    for theirs, *ours in zip(*found, strict=True):
        size = (1.0 * theirs).abs().nan_to_num(0, 0).max().item() if theirs.numel() else 0
        for tensor in ours:
            torch.testing.assert_close(
                tensor.cpu(), theirs, rtol=rtol, atol=rtol * size, equal_nan=True
            )


def rate(solution):
    return solution.rate


def everything(solution):
    return solution.tau + 1e4 * solution.powers.sum(-1) + solution.covariance.real.sum((-2, -1))


@pytest.mark.parametrize("method", wpcn.METHODS)
def test_every_method(method):
    tau = 0.4 if method == "alternating" else None
    system = wpcn.System(transmitter="per-antenna" if "local" in method else "digital")
    loss = rate if "local" in method else everything
    assert_same(lambda h, g: wpcn.solve(h, g, system, method, tau), H, G, loss=loss, rtol=1e-4)


@pytest.mark.parametrize(
    ("method", "options"),
    [
        ("optimal", {"harvester": TABLE, "rate_weights": [1, 2], "stored_energy": 1e-6}),
        ("optimal", {"harvester": "logistic:24mW,150,14mW", "circuit_energy": 1e-8}),
        ("tdma", {"objective": "sum", "peak_power": [1e-5, 1e-4]}),
        ("local-sdma", {"objective": "sum", "transmitter": "analog"}),
        ("learned", {"transmitter": "analog"}),
    ],
)
def test_the_fields_of_a_system(method, options):
    def solve(h, power):
        return wpcn.solve(h, None, wpcn.System(power=power, **options), method)

    assert_same(solve, H, torch.tensor([1.0, 2.0, 3.0]), loss=rate, rtol=1e-4)


def test_a_system_may_be_on_the_other_device():
    power = torch.tensor(2.0).to(DEVICE).requires_grad_()
    found = wpcn.solve(H, system=wpcn.System(power=power)).rate
    assert found.is_cpu
    assert torch.autograd.grad(found.sum(), power)[0].device == DEVICE


def test_sample_average_and_estimates():
    def solve(h):
        seen = wpcn.estimate_channels(h, channel_error=0.1, generator=seeded())[0]
        return wpcn.solve(seen, method="sample-average", channel_error=0.1, max_iterations=3)

    assert_same(solve, H, rtol=1e-5)


@pytest.mark.parametrize("access", ["sdma", "tdma", "noma"])
def test_score_and_the_uplink(access):
    tau = torch.tensor(0.3, dtype=torch.float64)
    assert_same(lambda h, v, t: wpcn.score(h, tau=t, beams=v, access=access), H, G, tau, loss=rate)
    layer = wpcn.UplinkLayer(access=access)
    assert_same(lambda h, v, t: layer(h, beams=v, tau=t), H, G, tau, loss=everything, rtol=1e-5)


def test_the_other_layers_and_functions():
    downlink = wpcn.DownlinkLayer()
    assert_same(lambda h, w: downlink(h, receivers=w, tau=0.4), H, G, loss=everything, rtol=1e-4)
    assert_same(lambda g: wpcn.least_power(g, "1 mW"), G, loss=lambda found: found.power)
    assert_same(lambda h: wpcn.decoding_schedule(wpcn.solve(h, method="noma"), h), H, rtol=1e-5)
    assert_same(TABLE, torch.tensor([0.0, 5e-5, 1.0]), loss=torch.sum)


def test_a_layer_takes_its_system_along():
    layer = wpcn.SolverLayer(wpcn.System(power=torch.nn.Parameter(torch.tensor(1.0))))
    layer.to(DEVICE)(H.to(DEVICE)).rate.sum().backward()
    assert layer.power.grad.device == DEVICE


def test_the_geometry():
    scatter = torch.randn(3, 2, dtype=torch.complex128, generator=seeded())
    surface = wpcn.antenna_array((2, 2), 0.16, centre=(1, 1))
    hops = wpcn.channel_between(surface[:3] - 1, surface, 9e8), draw(1, 4, 2)[0]

    def channel(x):
        antennas = wpcn.antenna_array(3, 0.16, centre=(x, 0, 1))
        users = [[x, 2.0], [3.0, 1.0]]
        return wpcn.channel_between(antennas, users, "915 MHz", rician_factor=3, scatter=scatter)

    assert_same(channel, torch.tensor(0.3), loss=torch.real)
    phases = torch.tensor([0.1, 0.2, 0.3, 0.4])
    assert_same(lambda turns: wpcn.surface_channel(H, *hops, turns), phases, loss=torch.real)
    assert_same(lambda h: wpcn.surface_channel(h, *hops, phases), H, loss=torch.real)


@pytest.mark.parametrize("method", ["optimal", "tdma", "zf-separate", "alternating", "local-sdma"])
def test_batched_gradients(method):
    system = wpcn.System(transmitter="analog" if "local" in method else "digital")

    def jacobians(parts):
        def rates(parts):
            return wpcn.solve(torch.view_as_complex(parts), None, system, method, 0.4).rate

        by_rows = torch.autograd.functional.jacobian(rates, parts)
        assert by_rows.any()
        close(torch.autograd.functional.jacobian(rates, parts, vectorize=True), by_rows, 1e-6)
        return by_rows, torch.func.jacrev(rates)(parts)

    assert_same(jacobians, torch.view_as_real(H[:2]), rtol=1e-4)


@pytest.mark.parametrize("device", ["cpu", DEVICE])
def test_nested_batched_gradients(device):
    power = torch.tensor([1.0, 2.0, 3.0], dtype=torch.float64).to(device).requires_grad_()
    found = wpcn.solve(H.to(device), system=wpcn.System(power=power)).rate
    seeds = torch.rand(2, 4, 3, dtype=torch.float64, generator=seeded()).to(device)
    (slope,) = torch.autograd.grad(found.sum(), power, retain_graph=True)

    def rows(seeds):
        return torch.autograd.grad(found, power, seeds, retain_graph=True, is_grads_batched=True)[0]

    close(torch._vmap_internals._vmap(rows)(seeds), seeds * slope, 1e-12)


def test_maximise_with_a_slack_through_a_solver():
    def search(h, floor):
        def cheapest(power):
            return -power, wpcn.solve(h, system=wpcn.System(power=power)).rate[:, None] - floor

        start = torch.ones(3, dtype=torch.float64, device=h.device)
        found = wpcn.maximise(cheapest, start, bounds=(1e-3, 1e3), differentiable=True)
        assert found.converged.all()
        assert wpcn.solve(h, system=wpcn.System(power=found.point)).rate.tolist() == pytest.approx(
            [0.5] * 3
        )
        return found.value, found.best().point, found.multipliers

    assert_same(search, H, torch.tensor(0.5), loss=lambda found: found[0], rtol=1e-5)


@default_device
@pytest.mark.parametrize("method", ["sqp", "ipopt"])
def test_the_gradient_of_a_maximums_point(method, default):
    def search(goal):
        def nearest(x):
            return -(x - goal).square().sum(-1), {"ball": 1 - x.square().sum(-1)}

        with default:
            found = wpcn.maximise(nearest, 0 * goal.detach(), method=method, differentiable="point")
        assert found.explain().startswith("Problem 0: converged")
        return found.point, found.value, found.multipliers, found.feasible

    assert_same(search, 2 + H.real[:, 0].tanh(), loss=lambda found: found[0][:, 0], rtol=1e-5)


def test_an_uplink_for_a_covariance():
    def uplink(h, beams):
        return wpcn.UplinkLayer()(h, covariance=beams @ beams.mH, tau=None).rate

    assert_same(uplink, H, G, loss=lambda found: found, rtol=1e-6)


@pytest.mark.parametrize("weights_on", ["cpu", DEVICE])
def test_a_predictor_runs_where_its_weights_are(weights_on):
    predictor = wpcn.Predictor.pretrained().to(weights_on)
    assert_same(predictor.solve, H, loss=rate, rtol=1e-4)
    assert_same(predictor, H, rtol=1e-4)


def test_verify_and_a_solution(tmp_path):
    on_cpu, on_device = wpcn.solve(H), wpcn.solve(H.to(DEVICE))
    for solution in (on_cpu, on_device, on_cpu.to(DEVICE), on_device[torch.arange(3)]):
        assert_same(lambda h, solution=solution: wpcn.verify(solution, h).rate, H)
    wpcn.save_solution(on_device, tmp_path / "s.npz")
    close(wpcn.load_solution(tmp_path / "s.npz").rate, on_cpu.rate, 1e-9)
    assert on_device.to_columns()["rate"] == pytest.approx(on_cpu.rate.numpy())
    assert wpcn.plot_solution(on_device[0], torch.tensor([0.0, 9.0]).to(DEVICE)).axes


@default_device
@pytest.mark.parametrize("error", [None, 0.1])
def test_compare(default, error, monkeypatch, tmp_path):
    monkeypatch.setattr("wpcn_torch.evaluation._measure._TIMING_SECONDS", 1e-9)
    options = {"methods": ["zf-joint"], "channel_error": error}
    options["predictors"] = {"ours": wpcn.Predictor.pretrained()}
    with default:
        found = wpcn.compare(H.to(DEVICE), **options)
        if error and default is DEVICE:
            found.save(tmp_path)
    for name, report in wpcn.compare(H, **options).reports.items():
        close(found.reports[name].rates, report.rates, 1e-5)


@default_device
def test_a_data_set_and_a_power_map(default, tmp_path):
    with default:
        own = wpcn.generate_dataset(tmp_path / "own", H.to(DEVICE))
        drawn = wpcn.generate_dataset(tmp_path / "drawn", wpcn.Scenario(antennas=3, users=2), 200)
        recipe = RECIPE | {"sources": [{"dataset": tmp_path / "drawn"}], "loss": "supervised"}
        wpcn.train(wpcn.Recipe(**recipe), tmp_path / "run")
        antennas = wpcn.antenna_array(3, 0.16).to(DEVICE)
        assert wpcn.plot_power_map(H[0].to(DEVICE), antennas, [[2, 0], [2, 1]], 9e8).axes
    close(own.shard(0)["rate"], wpcn.solve(H).rate, 1e-9)
    assert len(drawn) == 200


@pytest.fixture(scope="module")
def usual_metrics(tmp_path_factory):
    wpcn.train(wpcn.Recipe(**RECIPE), folder := tmp_path_factory.mktemp("usual"))
    return pytest.approx(metrics_of(folder), rel=1e-4)


def metrics_of(folder):
    stored = json.loads((folder / "metrics.json").read_text())
    return {name: value for name, value in stored.items() if name.startswith("test/")}


class Emulated(CPUAccelerator):
    def setup_device(self, device):
        pass


def on_the_device():
    return {"accelerator": "auto", "strategy": SingleDeviceStrategy(DEVICE, Emulated())}


@pytest.fixture
def gpu(monkeypatch):
    """Makes the device the one that `accelerator: gpu` means."""
    if IS_REAL:
        return
    real = lightning.Trainer

    def trainer(**options):
        return real(**options | (on_the_device() if options["accelerator"] == "gpu" else {}))

    monkeypatch.setattr(lightning, "Trainer", trainer)
    monkeypatch.setattr(CUDAAccelerator, "is_available", lambda: True)


@default_device
@pytest.mark.parametrize("accelerator", ["cpu", "gpu"])
def test_train(default, accelerator, gpu, usual_metrics, tmp_path):
    with default:
        wpcn.train(wpcn.Recipe(**RECIPE, accelerator=accelerator), tmp_path)
    assert metrics_of(tmp_path) == usual_metrics


@pytest.mark.parametrize("accelerator", ["cpu", "gpu"])
def test_train_a_network_that_is_on_the_device(accelerator, gpu, usual_metrics, tmp_path):
    network, recipe = wpcn.Predictor().network, wpcn.Recipe(**RECIPE, accelerator=accelerator)
    told = pytest.warns(UserWarning, match="trained on the CPU; for CUDA, set accelerator")
    with told if accelerator == "cpu" else nullcontext():
        wpcn.train(recipe, tmp_path, network=network.to(DEVICE))
    assert metrics_of(tmp_path) == usual_metrics


def test_a_trained_observation_follows_the_device(gpu, tmp_path):
    class Scaled(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.gains, self.devices = torch.nn.Parameter(torch.tensor([1.0, 2.0])), set()

        def forward(self, h, g, generator):
            self.devices |= {h.device} if self.training else set()
            return h * self.gains, None

    found = {accelerator: Scaled() for accelerator in ("cpu", "gpu")}
    for accelerator, observe in found.items():
        wpcn.train(
            wpcn.Recipe(**RECIPE, accelerator=accelerator), tmp_path / accelerator, observe=observe
        )
    assert found["gpu"].devices == {DEVICE}
    close(found["gpu"].gains, found["cpu"].gains, 1e-4)


def test_absent_users_and_second_derivatives():
    def curvature(h):
        layer = wpcn.UplinkLayer(wpcn.System(rate_weights=[[1, 0], [1, 2], [0, 1]]))
        (first,) = torch.autograd.grad(layer(h, beams=h, tau=0.4).rate.sum(), h, create_graph=True)
        return first.abs().sum((-2, -1))

    assert_same(curvature, H, loss=lambda found: found, rtol=1e-6)


def test_a_batch_past_the_limit_of_cudas_eigensolver(monkeypatch):
    def limited(real):
        def solve(matrices):
            assert matrices.shape[:-2].numel() < 32_000
            return real(matrices)

        return solve

    for name in ("eigh", "eigvalsh"):
        monkeypatch.setattr(torch.linalg, name, limited(getattr(torch.linalg, name)))
    h, covariance = H[:1].expand(40_000, -1, -1).to(DEVICE), torch.eye(3).double().to(DEVICE) / 3
    found = wpcn.UplinkLayer()(h, covariance=covariance.expand(40_000, 3, 3), tau=0.5)
    assert wpcn.verify(found, h).violation.max() < 1e-9
    close(found.rate[-1].cpu(), wpcn.UplinkLayer()(H[0], beams=torch.eye(3), tau=0.5).rate, 1e-6)


def test_a_run_from_a_gpu_resumes_on_a_cpu(gpu, usual_metrics, tmp_path, monkeypatch):
    step, devices = wpcn.PredictorModule.training_step, []

    def failing_once(module, batch):
        devices.append(batch["h"].device.type)
        if len(devices) == 3:
            raise MemoryError
        return step(module, batch)

    monkeypatch.setattr(wpcn.PredictorModule, "training_step", failing_once)
    with pytest.raises(MemoryError):
        wpcn.train(wpcn.Recipe(**RECIPE, accelerator="gpu"), tmp_path)
    wpcn.train(wpcn.Recipe(**RECIPE), tmp_path, resume=True)
    assert devices == [DEVICE.type] * 3 + ["cpu"] * 2
    assert metrics_of(tmp_path) == usual_metrics
