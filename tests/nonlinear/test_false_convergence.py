"""Where a gradient misleads, `converged` is still true, and `residual` tells the rest apart."""

import math

import false_convergence
import pytest
import torch
from helpers import close, seeded

import wpcn_torch as wpcn

CASES = [
    (family, size, weight)
    for family, (sizes, weights) in false_convergence.FAMILIES.items()
    for size in sizes
    for weight in weights
]
# A search that never converges is never falsely converged, so each case must also get somewhere.
# By family and weight: the least fraction that must converge. All must, unless it is listed here.
LEAST_CONVERGED = {
    ("ridge", 1e2): 0.8,
    ("single_ridge", 1e3): 0.2,
    **dict.fromkeys([("ridge", 1e6), ("ridge", 1e9), ("single_ridge", 1e4)], 0),
}
LEAST_GROWTH = {"unbounded": 1e15, "rate_in_power": 4}  # of a value that has no maximum


def assert_progress(name, weight, found, short):
    start = found.history[:, 0]
    if name in LEAST_GROWTH:
        assert (found.value > LEAST_GROWTH[name] * start).all()
    elif name == "unfinished_solve":  # it has no gradient to follow, and must say so
        assert found.status_counts() == {"no_slope": len(start)}
    else:
        assert found.converged.double().mean() >= LEAST_CONVERGED.get((name, weight), 1)
        # On the steepest ridge, it must close all but a millionth of the gap that it began with.
        assert (short < (1e-6 * (1 - start) if weight == 1e9 and name == "ridge" else 0.01)).all()


def point(*entries, dtype=torch.float64):
    return torch.tensor(entries, dtype=dtype)


@pytest.mark.filterwarnings("ignore:.*no trustworthy gradient", "ignore:a downlink power gain")
@pytest.mark.parametrize(("family", "size", "weight"), CASES)
@pytest.mark.parametrize("seed", [0, *(pytest.param(s, marks=pytest.mark.slow) for s in (1, 2, 3))])
def test_converged_means_the_known_maximum(family, size, weight, seed):
    found, short = family(
        size,
        weight,
        8 if family is false_convergence.beampattern and not seed else 20,
        seeded(seed),
    ).solve()
    tol = 1e-9 if found.value.dtype == torch.float64 else 1e-6
    assert (short[found.converged] < 100 * tol + 1e-6).all()
    assert (found.residual[found.converged] <= (10 * tol) ** 0.5).all()
    assert (found.residual[short > 0.01] > 0.01).all()
    assert (found.residual[short.abs() < 1e-5] < 0.1).all()
    assert_progress(family.__name__, weight, found, short)


@pytest.mark.parametrize("weight", [1e8, 1e10])
def test_a_step_that_descends_is_not_tried_again(weight):
    """Under so steep a penalty, rounding often makes the BFGS matrix indefinite."""
    found, short = false_convergence.water_filling(20, weight, 200, seeded(0)).solve()
    assert found.converged.all()
    assert (short < 1e-6).all()
    assert found.calls.double().mean() < 270  # about 400 if such steps recur, and under 200 if not


@pytest.mark.filterwarnings("ignore:.*ended no_slope without gaining")
def test_the_residual_is_the_gradients_promise_under_every_status():
    found = wpcn.maximise(lambda x: 10 - (x - 3).square(), point(2, 2.9), max_iterations=1)
    close(found.residual, [2 * 2 / 9, 0.2 * 2.9 / 9.99], 1e-9)
    held = wpcn.maximise(lambda x: (x.sum(), 1 - x[:1]), point(1, 1), max_iterations=1)
    close(held.residual, 0.5, 1e-2)
    assert wpcn.maximise(lambda x: (-x).sqrt(), point(1)).residual == math.inf


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
@pytest.mark.parametrize(
    "cost", [torch.square, torch.abs, lambda x: 1 - x.cos(), lambda x: (x - 1).square()]
)
def test_a_maximum_of_zero_converges(cost, dtype):
    start = torch.randn(8, 3, generator=seeded(), dtype=dtype)
    found = wpcn.maximise(lambda x: -cost(x).sum(-1), start)
    assert found.converged.all()
    close(found.value, 0, 0, 1e-12 if dtype == torch.float64 else 1e-6)


def test_a_zero_gradient_on_a_bound_or_a_saddle_is_left():
    found = wpcn.maximise(lambda x: 1 + x.square().sum(), point(0, 0), bounds=(0, 1))
    assert (found.converged, found.value) == (True, 3)
    found = wpcn.maximise(lambda x: 1 - (x[0] - 1) ** 2 + x[1] ** 2 - x[1] ** 4, point(3, 0))
    close(found.value, 1.25, 1e-8)


@pytest.mark.parametrize("start", [0, 0.5, 1])
@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
def test_an_infinite_gradient_on_a_bound(start, dtype):
    def function(x):
        assert (x >= 0).all()
        return x.sqrt() @ point(1, -1, 2, dtype=dtype), 1 - x.sum()[None]

    found = wpcn.maximise(function, torch.full((3,), start, dtype=dtype), bounds=(0, 1))
    assert found.converged
    close(found.value, 5**0.5, 1e-5)


@pytest.mark.parametrize("size", [0.2, 1, 40])
def test_an_unknown_under_round_is_named(size):
    def function(x):
        return -((x["a"] - 1) ** 2) - (x["count"].round() - 3) ** 2 + 0 * x["spare"]

    start = {"a": point(0), "spare": point(1), "count": point(size)}
    with pytest.warns(UserWarning, match=r"start\['count'\], but its gradient") as said:
        found = wpcn.maximise(function, start)
    assert [each.filename for each in said] == [__file__]
    assert found.status_names() == ["no_slope"]


@pytest.mark.parametrize("noise", [1e-1, 1e-4])
def test_a_function_with_two_values_is_warned_of(noise):
    generator = seeded()

    def function(x):
        return 1 - (x - 1) ** 2 + noise * torch.randn(1, generator=generator)

    with pytest.warns(UserWarning, match="two values at one point") as said:
        wpcn.maximise(function, point(0))
    assert said[0].filename == __file__


@pytest.mark.filterwarnings("ignore:.*no trustworthy gradient")
def test_a_search_inside_that_did_not_converge_is_no_peak():
    def inner(a):
        start, options = 0 * a.detach(), {"max_iterations": 2, "differentiable": True}
        return wpcn.maximise(lambda x: a - (x - 3).cosh(), start, **options).value

    found = wpcn.maximise(lambda a: inner(a[:, 0]) - (a[:, 1] - 1) ** 2, point([0, 0]))
    assert found.status_names() == ["no_slope"]
    assert "not finite in start[0]" in found.explain()


def test_measuring_the_residual_for_a_callback_leaves_the_search_as_it_was():
    family = false_convergence.ridge(4, 1e2, 8, seeded())
    (plain, _), (watched, _) = family.solve(), family.solve(callback=lambda _: False)
    assert torch.equal(plain.history, watched.history)
