"""Ordinary PyTorch habits give the right result, or a clear refusal."""

import copy
import math
import signal
import sys
import threading
import warnings
from pathlib import Path

import clarabel
import cvxpylayers.torch
import diffcp
import pytest
import scs
import threadpoolctl
import torch
from helpers import close, draw, python

import wpcn_torch as wpcn
from wpcn_torch.solvers.alternating import _cone_program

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


def test_the_downlink_step_is_a_cvxpy_layer(monkeypatch):
    real, calls = cvxpylayers.torch.CvxpyLayer.forward, []
    monkeypatch.setattr(
        cvxpylayers.torch.CvxpyLayer,
        "forward",
        lambda *given, **options: calls.append(given[0]) or real(*given, **options),
    )
    assert wpcn.solve(H, method="alternating", tau=0.5).ok
    assert len(calls) > 1


def with_scs_status(monkeypatch, status):
    real = scs.solve

    def solve(*given, **options):
        result = real(*given, **options)
        result["info"]["status_val"] = status
        return result

    monkeypatch.setattr(scs, "solve", solve)


def test_a_ctrl_c_that_scs_took_is_raised(monkeypatch):
    rate = wpcn.solve(H.clone().requires_grad_(), method="alternating", tau=0.5).rate
    with_scs_status(monkeypatch, scs.SIGINT)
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
    with_scs_status(monkeypatch, scs.SOLVED_INACCURATE)
    with pytest.warns(RuntimeWarning, match="no trustworthy gradient"):
        rate.backward()
    assert not h.grad.any()


def test_scs_takes_over_where_clarabel_stalls(monkeypatch):
    real = clarabel.DefaultSolver

    def stalling(*given):
        given[-1].max_iter = 2
        return real(*given)

    monkeypatch.setattr(clarabel, "DefaultSolver", stalling)
    found = wpcn.solve(H, method="alternating", tau=0.5)
    assert found.ok
    close(found.rate, wpcn.solve(H, tau=0.5).rate, 1e-6)


def test_a_covariance_just_outside_the_cone_is_solved_again(monkeypatch):
    real = cvxpylayers.torch.CvxpyLayer.forward

    def outside(*given, solver_args):
        packed, multipliers = real(*given, solver_args=solver_args)
        if solver_args is _cone_program.ATTEMPTS[0]:
            covariance = torch.complex(packed + packed.mT, packed - packed.mT) / 2
            unused = torch.linalg.eigh(covariance)[1][..., :2]
            residue = (unused * torch.tensor([4e-6, -4e-6])) @ unused.mH
            packed = packed + residue.real + residue.imag
        return packed, multipliers

    monkeypatch.setattr(cvxpylayers.torch.CvxpyLayer, "forward", outside)
    with warnings.catch_warnings(action="ignore"):
        system = wpcn.System(0.4, harvester=wpcn.LogisticHarvester(0.02, 6400, 0.003))
    h = draw(1, 8, 3, distances=0.8)[0]
    found = wpcn.solve(h, None, system, "alternating", 0.5)
    assert found.ok
    close(found.rate, wpcn.solve(h, None, system, tau=0.5).rate, 2e-6)


@pytest.mark.parametrize("circuit_energy", [0, 1e-5])
def test_the_search_over_tau_takes_few_cone_programs(monkeypatch, circuit_energy):
    real, programs = clarabel.DefaultSolver, []
    monkeypatch.setattr(
        clarabel, "DefaultSolver", lambda *given: programs.append(1) or real(*given)
    )
    # Under circuit energy, sample 5 has so little to spare that the first upper bound is useless.
    h = wpcn.Scenario().draw(32, torch.Generator().manual_seed(1))[0][:8]
    system = wpcn.System(circuit_energy=circuit_energy)
    close(wpcn.solve(h, None, system, "alternating").rate, wpcn.solve(h, None, system).rate, 1e-6)
    assert len(h) < len(programs) <= 20 * len(h)


def test_cone_programs_run_on_torchs_threads_with_the_same_results(monkeypatch):
    real, used, results = clarabel.DefaultSolver, set(), []
    monkeypatch.setattr(
        clarabel,
        "DefaultSolver",
        lambda *given: used.add(threading.current_thread().name) or real(*given),
    )
    pools, before = threadpoolctl.threadpool_info(), torch.get_num_threads()
    try:
        for threads in (1, 3):
            torch.set_num_threads(threads)
            h = draw(12)[0].requires_grad_()
            found = wpcn.solve(h, method="alternating")
            found.rate.sum().backward()
            results.append((found.rate, found.beams, found.history, h.grad))
            assert len(used) == threads
    finally:
        torch.set_num_threads(before)
    assert all(map(torch.equal, *results))
    blas = [
        [pool for pool in info if pool["user_api"] == "blas"]
        for info in (pools, threadpoolctl.threadpool_info())
    ]
    assert blas[0] == blas[1]


@pytest.mark.skipif(sys.platform == "win32", reason="a process cannot send itself a Ctrl-C")
def test_ctrl_c_stops_a_batch_of_cone_programs_and_works_again_afterwards():
    code = (
        "import os, signal, threading, time, torch, wpcn_torch as w\n"
        "signal.signal(signal.SIGINT, signal.default_int_handler); torch.set_num_threads(2)\n"
        "h = w.Scenario().draw(10**4, torch.Generator())[0]\n"
        "layer = lambda h: w.DownlinkLayer()(h, receivers=h, tau=0.5)\n"
        "layer(h[:4])\n"
        "for delay in (0.05, 0.2, 0.3, 0.4, 0.5):\n"
        "    threading.Timer(delay, os.kill, (os.getpid(), signal.SIGINT)).start()\n"
        "    try: layer(h) if delay < 0.5 else time.sleep(60)\n"
        "    except KeyboardInterrupt: print('stopped')"
    )
    assert python("-c", code).stdout.count("stopped") == 5


def test_a_solver_layer_draws_from_its_generator():
    layer = wpcn.SolverLayer(method="zf-random", generator=torch.Generator().manual_seed(3))
    generator = torch.Generator().manual_seed(3)
    for _ in range(2):
        expected = wpcn.solve(H, method="zf-random", generator=generator)
        assert torch.equal(layer(H).beams, expected.beams)
    assert torch.equal(copy.deepcopy(layer)(H).beams, layer(H).beams)
    with pytest.raises(ValueError, match="generator does not apply to 'optimal'"):
        wpcn.SolverLayer(generator=generator)


@pytest.mark.parametrize(
    ("fields", "advice"),
    [
        ({"rate_weights": [1, 2, 1, 2]}, "optimal"),
        ({"peak_power": 1e-3}, "optimal"),
        ({"objective": "sum"}, "local-sdma"),
    ],
)
def test_the_downlink_layer_recommends_the_best_method_that_applies(fields, advice):
    system = wpcn.System(**fields)
    with pytest.raises(ValueError, match=f"DownlinkLayer does not .* use the method '{advice}'"):
        wpcn.DownlinkLayer(system)(H, receivers=H, tau=0.5)
    assert wpcn.solve(H, None, system, advice).ok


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
