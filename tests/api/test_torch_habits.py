"""Ordinary PyTorch habits give the right result, or a clear refusal."""

import math
import signal
import threading
import warnings
from pathlib import Path

import cvxpylayers.torch
import diffcp
import pytest
import scs
import torch
from helpers import close, draw, python

import wpcn_torch as wpcn
from wpcn_torch.solvers.alternating import _cone

H = wpcn.paper_channel()
# The newest torch has no tracer.
CAPTURES = [torch.export.export, *([torch.jit.trace] if hasattr(torch.jit, "trace") else [])]


@pytest.mark.parametrize("entry", ["solve", "score"])
def test_refilling_an_array_does_not_reach_the_gradient(entry):
    def slope(refill):
        buffer, power = H.numpy().copy(), torch.tensor(1.0, requires_grad=True)
        given = {"tau": 0.5, "beams": 99 * H} if entry == "score" else {}
        rate = getattr(wpcn, entry)(buffer, system=wpcn.System(power=power), **given).rate
        buffer *= refill
        return float(torch.autograd.grad(rate, power)[0])

    assert slope(0.1) == slope(1)
    assert entry == "score" or slope(0.1) == pytest.approx(0.8401, abs=1e-4)


@pytest.mark.parametrize(
    "cast",
    [
        torch.nn.Module.half,
        torch.nn.Module.bfloat16,
        torch.nn.Module.float,
        lambda module: module.to(torch.float16),
        lambda module: module.type(torch.float16),
    ],
)
def test_no_cast_rounds_the_physics(cast):
    power = torch.nn.Parameter(torch.tensor(1.01, dtype=torch.float64))
    system = wpcn.System(
        power, noise=torch.tensor(1e-7), harvester=wpcn.PiecewiseHarvester([1e-8, 1], [0, 0.5])
    )
    expected = wpcn.solve(H, system=system).rate
    assert cast(torch.nn.Sequential(wpcn.SolverLayer(system)))(H).rate == expected


def test_a_column_of_tau_still_broadcasts_but_warns():
    with pytest.warns(UserWarning, match=r"tau has shape \(3, 1\).*squeeze"):
        assert wpcn.solve(draw(3)[0], tau=torch.full((3, 1), 0.5)).rate.shape == (3, 3)
    with warnings.catch_warnings(action="error"):
        wpcn.solve(draw(3)[0], tau=torch.full((2, 1), 0.5))


def test_a_system_in_the_place_of_g():
    with pytest.raises(ValueError, match="write system="):
        wpcn.solve(H, wpcn.System())


@pytest.mark.parametrize("method", wpcn.METHODS)
def test_torch_func(method):
    h = draw(2, 3, 2)[0]

    def rate(parts):
        return wpcn.solve(torch.view_as_complex(parts), method=method, tau=0.5).rate

    parts = torch.view_as_real(h).clone().requires_grad_()
    (expected,) = torch.autograd.grad(rate(parts).sum(), parts)
    close(torch.func.grad(lambda x: rate(x).sum())(parts), expected, 1e-9)
    close(torch.func.vjp(rate, parts)[1](torch.ones(2, dtype=torch.float64))[0], expected, 1e-9)
    jacobian = torch.func.jacrev(rate)(parts)
    close(jacobian.sum(0), expected, 1e-6)
    assert not jacobian[0, 1].any()
    with pytest.raises(RuntimeError, match="take a batch"):
        torch.vmap(rate)(parts)


def test_torch_func_reaches_the_covariance_and_the_system():
    def entry(power):
        return wpcn.solve(H, system=wpcn.System(power=power)).covariance.diagonal().real.sum()

    close(torch.func.grad(entry)(torch.tensor(2.0)), 1, 1e-6)


class Model(torch.nn.Module):
    def __init__(self, layer):
        super().__init__()
        self.layer = layer

    def forward(self, h):
        return 2 * self.layer(h + h).rate


def test_a_compiled_model_runs_the_layers_eagerly():
    graphs = []
    model, h = Model(wpcn.SolverLayer()), H.clone().requires_grad_()
    rate = torch.compile(model, backend=lambda graph, _: graphs.append(graph) or graph)(h)
    close(*(torch.autograd.grad(value, h)[0] for value in (rate, model(h))), 1e-12)
    assert sum(len(graph.graph.nodes) for graph in graphs) < 12


@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::torch.jit.TracerWarning")
@pytest.mark.parametrize("capture", CAPTURES)
def test_tracing_and_export_are_refused_by_name(capture):
    with pytest.raises(RuntimeError, match="cannot be traced or exported"):
        capture(Model(wpcn.SolverLayer()), (H,))


def test_loading_a_predictor_leaves_the_global_generator_alone(tmp_path):
    states = []

    class Watching(torch.nn.Linear):
        def __init__(self):
            super().__init__(2, 2)
            self.extra = torch.nn.Parameter(torch.randn(3) + torch.rand_like(self.bias).sum())
            states.append(torch.get_rng_state())

    wpcn.Predictor(Watching()).save(tmp_path / "w.safetensors")
    wpcn.Predictor.load(tmp_path / "w.safetensors", Watching)
    assert torch.equal(*states)


def test_the_back_end_is_named(monkeypatch):
    real, named = cvxpylayers.torch.CvxpyLayer, []
    monkeypatch.setattr(
        cvxpylayers.torch,
        "CvxpyLayer",
        lambda *given, **options: named.append(options.get("solver")) or real(*given, **options),
    )
    _cone._layer.cache_clear()
    assert wpcn.solve(H[:2, :2], method="alternating", tau=0.5).ok
    assert named == ["DIFFCP"]


def with_scs_status(monkeypatch, status):
    real = scs.solve

    def solve(*given, **options):
        result = real(*given, **options)
        result["info"]["status"] = status
        return result

    monkeypatch.setattr(scs, "solve", solve)


def test_a_ctrl_c_that_scs_took_is_raised(monkeypatch):
    rate = wpcn.solve(H.clone().requires_grad_(), method="alternating", tau=0.5).rate
    with_scs_status(monkeypatch, "interrupted")
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            rate.backward()
        with pytest.raises(KeyboardInterrupt):
            wpcn.solve(H, method="alternating", tau=0.5)
    finally:
        signal.signal(signal.SIGINT, before)


def test_an_inaccurate_scs_solution_gives_no_gradient(monkeypatch):
    h = H.clone().requires_grad_()
    rate = wpcn.solve(h, method="alternating", tau=0.5).rate
    with_scs_status(monkeypatch, "Solved/Inaccurate")
    with pytest.warns(RuntimeWarning, match="no trustworthy gradient"):
        rate.backward()
    assert not h.grad.any()


def test_scs_takes_over_where_clarabel_stalls(monkeypatch):
    real = diffcp.solve_only_batch

    def stalling(*given, **options):
        return real(
            *given, **options | ({"max_iter": 2} if options["solve_method"] == "Clarabel" else {})
        )

    monkeypatch.setattr(diffcp, "solve_only_batch", stalling)
    found = wpcn.solve(H, method="alternating", tau=0.5)
    assert found.ok
    close(found.rate, wpcn.solve(H, tau=0.5).rate, 1e-6)


def test_a_covariance_just_outside_the_cone_is_solved_again(monkeypatch):
    real = _cone.call

    def outside(layer, parameters, size, settings):
        packed, multipliers = real(layer, parameters, size, settings)
        if settings is _cone.ATTEMPTS[0]:
            covariance = torch.complex(packed + packed.mT, packed - packed.mT) / 2
            unused = torch.linalg.eigh(covariance)[1][..., :2]
            residue = (unused * torch.tensor([4e-6, -4e-6])) @ unused.mH
            packed = packed + residue.real + residue.imag
        return packed, multipliers

    monkeypatch.setattr(_cone, "call", outside)
    with warnings.catch_warnings(action="ignore"):
        system = wpcn.System(0.4, harvester=wpcn.LogisticHarvester(0.02, 6400, 0.003))
    h = draw(1, 8, 3, distances=0.8)[0]
    found = wpcn.solve(h, None, system, "alternating", 0.5)
    assert found.ok
    close(found.rate, wpcn.solve(h, None, system, tau=0.5).rate, 2e-6)


def test_the_search_over_tau_takes_few_cone_programs(monkeypatch):
    real, programs = diffcp.solve_only_batch, []
    monkeypatch.setattr(
        diffcp,
        "solve_only_batch",
        lambda *given, **options: programs.extend(given[0]) or real(*given, **options),
    )
    h, _ = draw(8)
    close(wpcn.solve(h, method="alternating").rate, wpcn.solve(h).rate, 1e-6)
    assert len(programs) <= 40 * len(h)


def test_two_threads_leave_no_warning_filter_behind():
    h, rates = draw(4, 3, 2)[0], []
    wpcn.solve(h, method="alternating", tau=0.5)
    before = list(warnings.filters)
    threads = [
        threading.Thread(target=lambda: rates.append(wpcn.solve(h, method="alternating").rate))
        for _ in range(2)
    ]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    assert warnings.filters == before
    assert torch.equal(*rates)


def test_alternating_runs_with_warnings_as_errors(tmp_path):
    # Without its bytecode, as uv installs it, diffcp warns of its own source.
    (tmp_path / "diffcp").mkdir()
    for path in Path(diffcp.__file__).parent.iterdir():
        if path.name != "__pycache__":
            (tmp_path / "diffcp" / path.name).symlink_to(path)
    code = (
        "import wpcn_torch as w; h = w.paper_channel().requires_grad_()\n"
        "w.solve(h, method='alternating', tau=0.5).rate.backward(); print(h.grad.norm().item())"
    )
    assert 0 < float(python("-W", "error", "-c", code, cwd=tmp_path).stdout) < math.inf
