"""`method="ipopt"`: the same call and the same test, with sparsity that nobody states."""

import os
import signal
import threading

import cutest
import false_convergence
import numpy as np
import pytest
import torch
from helpers import close, draw, python, seeded
from hock_schittkowski import PROBLEMS

import wpcn_torch as wpcn
from wpcn_torch.nonlinear.ipopt import _search, _solver
from wpcn_torch.nonlinear.ipopt._solver import Solver
from wpcn_torch.nonlinear.ipopt._sparsity import Pattern, find_pattern


def normal(*shape, seed=0, dtype=torch.float64):
    return torch.randn(shape, generator=seeded(seed), dtype=dtype)


def ipopt(*arguments, **options):
    return wpcn.maximise(*arguments, **options, method="ipopt")


def valley(x):
    return 1 - (100 * (x[..., 1:] - x[..., :-1] ** 2) ** 2 + (1 - x[..., :-1]) ** 2).sum(-1)


def own_threads():
    return [each for each in threading.enumerate() if each.name == "wpcn-ipopt"]


@pytest.mark.parametrize("name", [n for n, p in PROBLEMS.items() if not p.statement(*p.start)[2]])
def test_textbook_problems_in_any_units(name):
    problem = PROBLEMS[name]
    of_value, of_slack, unit = torch.tensor(
        [[1, 1e-9, 1e9], [1, 1e6, 1e-9], [1, 1e6, 1e-6]]
    ).double()

    def function(x):
        value, slack = problem((x / unit[:, None]).T)
        return of_value * value, of_slack[:, None] * slack.T

    start, *bounds = (unit[:, None] * each for each in (problem.start, problem.low, problem.high))
    found = ipopt(function, start, bounds=bounds)
    assert found.converged.all()
    close(-found.value / of_value, problem.least_cost, 1e-6, 1e-8)


@pytest.mark.filterwarnings("ignore:.*no trustworthy gradient", "ignore:a downlink power gain")
@pytest.mark.parametrize("family", false_convergence.FAMILIES)
def test_converged_means_the_known_maximum(family):
    sizes, weights = false_convergence.FAMILIES[family]
    found, short = family(sizes[-1], weights[1], 3, seeded()).solve(
        method="ipopt", max_iterations=300
    )
    assert (short[found.converged] < (1e-6 if found.value.dtype == torch.float64 else 1e-4)).all()
    assert found.converged.all() or family.__name__ not in (
        "thin_margin",
        "beampattern",
        "far_program",
    )


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
def test_complex_unknowns_least_bounds_and_restarts_agree_with_the_sqp(dtype):
    g = normal(3, 4, 3, dtype=dtype.to_complex())

    def function(x):
        assert ((x["share"] >= 0) & (x["share"] <= 0.7)).all()
        received = torch.view_as_real(g.mH @ x["beams"]).square().sum((-2, -1))
        power = torch.view_as_real(x["beams"]).square().sum((-3, -2, -1))
        return received * x["share"], {"power": 1 - power, "shares": 1.5 - x["share"].sum(-1)}

    start = {
        "beams": normal(2, 3, 4, 2, dtype=g.dtype),
        "share": torch.zeros(2, 3, 3, dtype=dtype) + 0.3,
    }
    options = {"bounds": {"share": (0, 0.7)}, "least": True}
    ours, theirs = (search(function, start, **options).best() for search in (ipopt, wpcn.maximise))
    assert ours.converged.all()
    assert (ours.point["beams"].dtype, ours.value.dtype) == (g.dtype, dtype)
    close(ours.value, theirs.value, 1e-6 if dtype == torch.float64 else 1e-4)
    close(ours.multipliers["power"], ours.value, 2e-3)  # the value is linear in the power


@pytest.mark.filterwarnings("ignore:.*ended no_slope without gaining")
def test_each_way_to_end_has_its_name():
    def function(x):
        values = [
            -((x[0] - 3) ** 2),
            x[1],
            x[2].where(x[2] < 2, torch.nan),
            0 * x[3],
            x[4] * torch.nan,
        ]
        return torch.stack(values), torch.stack([x[0], -1 - x[1] ** 2, *x[2:]])[:, None]

    found = ipopt(function, torch.ones(5).double())
    assert found.status_names() == ["converged", "infeasible", "stalled", "no_slope", "no_slope"]
    calls = []
    capped = ipopt(lambda x: calls.append(x) or valley(x), normal(2, 6), max_iterations=7)
    assert capped.status_counts() == {"out_of_calls": 2}
    assert len(calls) == 7 == capped.history.shape[-1]
    close(valley(capped.point), capped.value, 1e-14)


@pytest.mark.parametrize("density", [0.002, 0.05, 1])
@pytest.mark.parametrize("is_symmetric", [False, True])
def test_the_pattern_and_the_entries_of_any_matrices(density, is_symmetric):
    shape = (77, 77) if is_symmetric else (77, 130)
    matrices = normal(3, *shape) * (torch.rand(3, *shape, generator=seeded(1)) < density)
    matrices[0, 5] = 1
    matrices = matrices + matrices.mT if is_symmetric else matrices

    def products(weights):
        return (weights[:, :, None] @ matrices)[:, :, 0]

    pattern = Pattern(find_pattern(products, shape, 3).keys, shape, is_symmetric)
    assert np.array_equal(pattern.keys, np.flatnonzero(matrices.any(0).T))
    close(
        torch.tensor(pattern.entries(products, 3)),
        matrices[:, pattern.rows, pattern.columns],
        1e-14,
    )


def test_a_banded_pattern_takes_few_passes():
    passes = []

    def products(weights):
        passes.append(len(weights))
        return weights + weights.roll(1, -1)

    assert len(find_pattern(products, (4096, 4096), 1).keys) == 2 * 4096
    assert sum(passes) < 100


def test_a_pattern_that_the_start_hides_is_widened():
    def function(x):
        late = (x[..., :-1] - 1).relu() ** 3  # these terms are 0 anywhere near the start
        value = -(x - 3).square().sum(-1) - (late * x[..., 1:]).sum(-1)
        return value, 1.8 - x[..., 1:] - late

    start = 0.1 * normal(2, 7)
    found = ipopt(function, start)
    assert found.converged.all()
    close(found.value, wpcn.maximise(function, start).value, 1e-7)


def test_a_function_without_second_derivatives_gets_limited_memory(caplog):
    h, start = draw(3)[0], torch.tensor([0.9, 0.5, 0.02], dtype=torch.float64)
    with caplog.at_level("DEBUG", "wpcn_torch"):
        found = ipopt(lambda tau: wpcn.solve(h, tau=tau).rate, start)
        assert "limited-memory" in caplog.text
        assert "exact" not in caplog.text
        ipopt(valley, normal(2))
        assert "exact" in caplog.text
    assert found.converged.all()
    close(found.value, wpcn.solve(h).rate, 1e-6)


@pytest.mark.parametrize("how", ["error", "interrupt", "signal", "callback", "callback's error"])
def test_every_way_out_ends_the_threads(how, request):
    # A shell's background job ignores Ctrl-C.
    seen, before = [], signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, before))

    def function(x):
        if len(seen) == 8 and how in ("error", "interrupt"):
            raise KeyError if how == "error" else KeyboardInterrupt
        return valley(x)

    def callback(so_far):
        seen.append(len(own_threads()))
        if len(seen) == 8 and how == "signal":
            threading.Timer(0.001, signal.raise_signal, [signal.SIGINT]).start()
        return len(seen) == 8 and (how == "callback" or (how == "callback's error" and {}["mine"]))

    if how == "callback":
        assert ipopt(function, normal(5, 30), callback=callback).status_counts() == {"stopped": 5}
    else:
        with pytest.raises(KeyError if "error" in how else KeyboardInterrupt):
            ipopt(function, normal(5, 30), callback=callback)
    assert max(seen) == 5
    assert not own_threads()
    assert ipopt(valley, normal(2)).converged


def test_it_prints_nothing_and_reads_no_options_file(tmp_path):
    (tmp_path / "ipopt.opt").write_text("max_iter 0\nprint_level 5\noutput_file written.txt\n")
    code = (
        "import torch, wpcn_torch as w; x = torch.ones(2).double(); "
        "f = lambda x: torch.stack([x[0].log() - 9 * x[0], x[1].where(x[1] < 2, torch.nan)]); "
        "print(w.maximise(f, x, method='ipopt').status_names())"
    )
    done = python("-c", code, cwd=tmp_path)
    assert (done.stdout, done.stderr) == ("['converged', 'stalled']\n", "")
    assert os.listdir(tmp_path) == ["ipopt.opt"]  # noqa: PTH208


def test_without_casadi_the_error_says_how_to_install_it():
    code = (
        "import sys, torch, wpcn_torch as w; sys.modules['casadi'] = None\n"
        "try: w.maximise(torch.sin, torch.ones(1), method='ipopt')\n"
        "except ImportError as error: print(error)"
    )
    assert "wpcn-torch[ipopt]" in python("-c", code).stdout


@pytest.mark.parametrize("count", [40, pytest.param(1000, marks=pytest.mark.slow)])
def test_a_large_batch_works_up_to_its_limit(count):
    goal = 3 * normal(count, 3)
    found = ipopt(lambda x: ((goal * x).sum(-1), 1 - x.square().sum(-1, True)), 0 * goal)
    assert found.converged.all()
    close(found.value, goal.norm(dim=-1), 1e-7)
    with pytest.raises(ValueError, match="at most 1,024 problems"):
        ipopt(torch.sin, normal(_search.MOST_PROBLEMS + 1))


def test_a_far_bump_is_no_peak():
    found = ipopt(lambda x: 1 + (-((x - 8) ** 2)).exp(), torch.tensor([1.0, 3, 5, 13]).double())
    assert found.converged.any()
    close(found.point[found.converged], 8, 1e-4)


@pytest.mark.parametrize("drift", [0, 1e-12])
def test_a_maximum_is_kept_when_the_last_iterate_drifts_off_it(drift, monkeypatch):
    """On a degenerate problem, such as batteries, rounding decides whether IPOPT does that."""
    solve = Solver.solve

    def solve_and_drift(self, serve, **vectors):
        iterates = []

        def recording(name, *arrays):
            iterates.extend([arrays] * (name == "iterate"))
            return serve(name, *arrays)

        status = solve(self, recording, **vectors)
        z, cost, rows, of_bounds, multipliers, nothing = iterates[-1]
        serve("iterate", z * (1 - drift), cost, rows, of_bounds, 1.01 * multipliers, nothing)
        return status

    monkeypatch.setattr(Solver, "solve", solve_and_drift)
    goal = torch.tensor([3.0, 4.0]).double()
    found = ipopt(lambda x: ((goal * x).sum(-1), 1 - x.square().sum(-1, True)), goal / 10)
    assert found.converged
    close(found.value, 5, 1e-7)
    close(found.multipliers, 2.5, 1e-4)


def test_a_level_point_is_no_peak_once_the_run_has_risen_from_it(monkeypatch):
    def pass_by_zero(self, serve, x0, **_):
        for z in (0 * x0, -x0):
            serve("iterate", z, *[np.zeros(0)] * 5)
        return "Maximum_Iterations_Exceeded"

    monkeypatch.setattr(Solver, "solve", pass_by_zero)
    found = ipopt(lambda x: 2 + x**3, torch.tensor(-1.0).double())
    assert not found.converged
    close(found.value, 3, 1e-12)


SHARES = {
    "softmax": (0, lambda x: x.softmax(-1)),
    "sigmoid": (-2, torch.sigmoid),
    "dBm": (20, lambda x: 10 ** (x / 10 - 3)),
}


@pytest.mark.parametrize("kind", SHARES)
def test_it_does_not_end_where_a_share_has_gone_flat(kind):
    (start, shares), gains = SHARES[kind], 10 ** (8 * torch.rand(64, 4, generator=seeded()) - 4)
    gains = torch.cat([torch.tensor([[0.3, 3000, 0.01, 4]]), gains]).double()

    def function(x):
        return gains * shares(x), (1 - shares(x).sum(-1, True))[:, : int(kind != "softmax")]

    found = ipopt(function, 0 * gains + start, least=True)
    assert found.converged.all()
    close(found.value, 1 / (1 / gains).sum(-1), 1e-6)


def test_it_never_converges_below_a_feasible_point_that_it_saw(monkeypatch):
    def leap_to_the_flat(self, serve, x0, **_):
        serve("iterate", x0 + 200, *[np.zeros(0)] * 5)
        return "Solve_Succeeded"

    monkeypatch.setattr(Solver, "solve", leap_to_the_flat)
    found = ipopt(lambda x: (-x).exp(), torch.zeros((), dtype=torch.float64))
    assert (found.status_names(), found.value) == (["stalled"], 1)


@pytest.mark.parametrize("name", cutest.PROBLEMS)
def test_large_sparse_problems(name):
    problem = cutest.PROBLEMS[name]()
    found, least = problem.solve(), problem.least_cost()
    assert found.converged
    assert -found.value <= least + cutest.MOST_ERROR * abs(least)
    if name == "OPTCDEG2":
        close(-found.value, 237.2764, 1e-6)


def test_its_own_errors_are_errors(monkeypatch):
    def no_thread(self):
        raise RuntimeError("can't start new thread")

    with monkeypatch.context() as patch:
        patch.setitem(_solver._IPOPT, "linear_solver", "ma57")
        with pytest.raises(RuntimeError, match="Invalid_Option"):
            ipopt(valley, normal(2))
    with monkeypatch.context() as patch:
        patch.setattr(threading.Thread, "start", no_thread)
        with pytest.raises(RuntimeError, match="needs a thread for each problem"):
            ipopt(valley, normal(2))
    assert not own_threads()
