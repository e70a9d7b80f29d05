"""Named constraints, equalities, `feasible`, `explain`, `best` and the log."""

import logging
import pickle

import constrained
import cvxpy as cp
import pytest
import torch
from helpers import ROOT, close, seeded
from hock_schittkowski import PROBLEMS

import wpcn_torch as wpcn

METHODS = pytest.mark.parametrize("method", ["sqp", "ipopt"])


def normal(*shape, seed=0):
    return torch.randn(shape, generator=seeded(seed), dtype=torch.float64)


@METHODS
def test_named_constraints_and_equalities_against_cvxpy(method):
    goal, planes = 2 * normal(3, 2, 4), normal(3, 8, seed=1)

    def function(x):
        slacks = {"planes": x.flatten(1) @ planes.T - 1, "box": 1 - x, "total": 9 + x.sum((1, 2))}
        return -(x - goal).square().sum((1, 2)), slacks

    found = wpcn.maximise(function, 0 * goal, equalities=["planes"], method=method)
    assert found.converged.all()
    shapes = {name: each.shape for name, each in found.multipliers.items()}
    assert shapes == {"planes": (3, 3), "box": (3, 2, 4), "total": (3,)}
    assert found.multipliers["planes"].min() < 0 < found.multipliers["planes"].max()
    assert found.best().multipliers["box"].shape == (2, 4)
    for row, x in enumerate(cp.Variable(8) for _ in goal):
        limits = [planes.numpy() @ x == 1, x <= 1, cp.sum(x) >= -9]
        cost = cp.Minimize(cp.sum_squares(x - goal[row].flatten().numpy()))
        close(-found.value[row], cp.Problem(cost, limits).solve("CLARABEL"), 1e-6)
        close(found.multipliers["planes"][row], -limits[0].dual_value, 1e-3, 1e-4)
        close(found.multipliers["box"][row].flatten(), limits[1].dual_value, 1e-3, 1e-4)


@METHODS
@pytest.mark.parametrize("unit", [1e-12, 1, 1e12])
@pytest.mark.parametrize("name", [n for n, p in PROBLEMS.items() if p.statement(*p.start)[2]])
def test_textbook_equalities_in_any_unit(name, unit, method):
    problem = PROBLEMS[name]

    def function(x):
        cost, slacks, zeros = problem.statement(*x)
        return -cost, {
            "zero": unit * torch.stack(zeros),
            "rest": torch.stack([*slacks, 1 + 0 * cost]),
        }

    options = {"bounds": (problem.low, problem.high), "equalities": "zero", "method": method}
    found = wpcn.maximise(function, problem.start, **options)
    assert found.converged
    close(-found.value, problem.least_cost, 1e-6, 1e-8)


def test_equalities_that_repeat_or_contradict_each_other():
    def function(x):
        total = x.sum(-1)
        return -x.square().sum(-1), {"sums": torch.stack([total - 2, 2 * total - other], -1)}

    other = torch.tensor([4.0, 6.0])
    found = wpcn.maximise(function, normal(2, 2), equalities=["sums"])
    assert found.status_names() == ["converged", "infeasible"]
    close(found.point[0], 1, 1e-6)


@pytest.mark.parametrize("count", [4, pytest.param(40, marks=pytest.mark.slow)])
def test_a_coupled_star_surface_converges(count):
    variant = constrained.star_surface(count)
    found = variant.solve()
    assert found.converged.sum() >= 0.9 * count
    for slack in variant.whole(found.point)[1].values():
        close(slack[found.converged], 0, 0, 2e-6)


@METHODS
def test_feasible_holds_in_joules(method):
    def function(spent):
        return spent.sum(), {"harvest": 1e-9 - spent}

    start = torch.tensor([1e-10, 1e-7], dtype=torch.float64)
    first = wpcn.maximise(function, start, max_iterations=1, method=method)
    assert first.violation < 1e-6
    assert not first.feasible
    assert "worst constraint is slack['harvest'][1] = -9.9e-08" in first.explain()
    found = wpcn.maximise(function, start, method=method)
    assert found.feasible
    close(found.point, 1e-9, 1e-5)
    assert found.history[0] > found.value == found.feasible_history[-1]
    assert found.feasible_history[0].isnan()


@pytest.mark.filterwarnings("ignore:.*ended no_slope without gaining")
def test_explain_names_the_unknowns_and_says_what_to_try():
    def function(x):
        return -(x["a"] - 1).square().sum(-1) + x["root"].sqrt().sum(-1) + 0 * x["spare"].real

    start = {"a": normal(2, 3), "root": normal(2, 2).abs(), "spare": normal(2) * 1j}
    start["root"][1, 1] = 0
    found = wpcn.maximise(function, start, max_iterations=3)
    assert found.explain().startswith("Problem 0: out_of_calls")
    assert "max_iterations" in found.explain()
    said = found.explain(-1)
    assert said.startswith("Problem 1: no_slope")
    assert "not finite in start['root'][1]." in said
    assert "zero in start['spare']." in said
    assert "rise for ever" in wpcn.maximise(torch.exp, normal(1)).explain()
    assert (
        "ipopt" in wpcn.maximise(lambda x: -x.cosh().sum(), normal(200), max_iterations=2).explain()
    )
    with pytest.raises(IndexError, match="2 problem"):
        found.explain(2)


@METHODS
def test_the_log_has_a_line_for_each_call(caplog, method):
    with caplog.at_level(logging.DEBUG, "wpcn_torch"):
        found = wpcn.maximise(PROBLEMS["hs12"], PROBLEMS["hs12"].start, method=method)
    assert len(caplog.records) == found.history.shape[-1]
    assert "0 of 1 running; problem 0: value 30" in caplog.records[-1].getMessage().replace(
        "29.9", "30"
    )


@pytest.mark.filterwarnings("ignore:.*ended no_slope without gaining")
def test_best_prefers_a_converged_restart_unless_another_truly_leads():
    lead = torch.tensor([[0, 0], [1e-12, 1e-4]], dtype=torch.float64)

    def function(x):
        return torch.stack([1 - x[0].square(), 1 + lead[1] + 0 * x[1]])

    found = wpcn.maximise(function, 1 + lead)
    assert found.converged.tolist() == [[True, True], [False, False]]
    assert found.best().converged.tolist() == [True, False]


def test_scipys_form_of_bounds_is_warned_of():
    def function(x):
        return -x.square().sum()

    for bounds in ([(0, 10), (0, 10)], ((0, 10), (0, 10)), [(0, 1), (2, 3)]):
        with pytest.warns(UserWarning, match="Unlike SciPy") as said:
            wpcn.maximise(function, normal(2), bounds=bounds)
        assert said[0].filename == __file__
    with pytest.raises(ValueError, match="Unlike SciPy"):
        wpcn.maximise(function, normal(3), bounds=[(0, 10)] * 3)


@METHODS
def test_a_single_precision_unknown_can_be_fixed(method):
    bounds = [0.3, -9], [0.3, 9]
    found = wpcn.maximise(
        lambda x: 1 - (x - 1).square().sum(), torch.zeros(2), bounds=bounds, method=method
    )
    assert found.converged
    assert found.point[0] == torch.tensor(0.3)


def test_too_many_active_bounds_are_refused_at_once():
    calls, goal = [], normal(10_000)
    with pytest.raises(ValueError, match=r"2,048 bounds.*ipopt"):
        wpcn.maximise(lambda x: calls.append(x) or x @ goal - x @ x, 0 * goal, bounds=(0, None))
    assert len(calls) == 1


@pytest.mark.parametrize(
    ("slack", "options", "cause"),
    [
        (lambda x: {"a": x}, {"equalities": ["b"]}, r"names 'b'.*only \['a'\]"),
        (lambda x: x, {"equalities": ["b"]}, r"no \(value, \{name"),
        (lambda x: {"a": x}, {"equalities": 1}, "names of slacks"),
        (lambda x: {"a": x.sum()}, {}, r"slack\['a'\] must have the batch shape"),
        (lambda x: {"a": x > 0}, {}, r"slack\['a'\] is a torch.bool"),
        (lambda x: x, {"method": "slsqp"}, "method must"),
        (lambda x: x, {"differentiable": "value"}, '"point"'),
    ],
)
def test_errors_name_their_cause(slack, options, cause):
    with pytest.raises(ValueError, match=cause):
        wpcn.maximise(lambda x: (x.sum(-1), slack(x)), normal(2, 3), **options)


def test_a_maximum_of_the_last_release_has_the_new_fields():
    old = pickle.loads((ROOT / "tests/data/pickles_5/maximum.pickle").read_bytes())
    assert old.feasible.tolist() == [False, True]
    assert old.residual.isnan().all()
    assert old.explain().startswith("Problem 0: infeasible")
    close(old.best().multipliers, [2, 0], 1e-4)
    assert old.best().feasible_history[-1] == old.best().value
