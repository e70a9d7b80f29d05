"""Gradients where an input sits on a limit or a tie, against one-sided differences."""

import math
import sys

import pytest
import torch
from helpers import close, draw, seeded

import wpcn_torch as wpcn

H = wpcn.paper_channel()
BEAM = wpcn.solve(H).beams[:, :1] * 0.9
TABLE = wpcn.PiecewiseHarvester([2**-12, 2**-10, 2**-8], [2**-14, 2**-11, 2**-10])
ACCESSES = ("sdma", "tdma", "noma")
SUM = {"objective": "sum"}


def real(*values):
    return torch.tensor(values, dtype=torch.float64).squeeze(0)


def assert_one_sided(function, point, step, rtol=1e-4):
    """Each output's slope along `step`, in reverse mode."""
    slope = (function(point + step) - function(point)) / torch.as_tensor(step).norm()
    direction = torch.as_tensor(step / torch.as_tensor(step).norm(), dtype=point.dtype)
    jacobian = torch.autograd.functional.jacobian(function, point)
    found = (jacobian * direction).reshape(*slope.shape, -1).sum(-1)
    close(found, slope, rtol, rtol * slope.abs().max())
    return slope


def scored(system=None, **given):
    found = wpcn.score(H, None, wpcn.System(**system or {}), **{"tau": 0.5, "beams": BEAM} | given)
    return torch.cat([found.rate[None], found.user_rates, 1e4 * found.leftover])


@pytest.mark.parametrize("access", ACCESSES)
@pytest.mark.parametrize("objective", ["min", "sum"])
@pytest.mark.parametrize(("name", "unit"), [("spend", 1.0), ("powers", 1e-6)])
def test_a_silent_user(access, objective, name, unit):
    def score(values):
        return scored({"objective": objective}, access=access, **{name: values})

    point = unit * real(0, 0.5, 0.5, 0.5)
    assert assert_one_sided(score, point, unit * real(1e-9, 0, 0, 0))[1] > 0
    forward = torch.func.jvp(score, (point,), (real(1, 0, 0, 0),))[1]
    close(forward, torch.func.jacrev(score)(point)[:, 0], 1e-9, 1e-12)


def test_a_whole_budget():
    assert_one_sided(lambda spend: scored(spend=spend), real(1, 1, 1, 1), real(-1e-7, 0, 0, 0))


def test_the_sum_over_spend_from_a_silent_start():
    def best(start):
        return wpcn.maximise(lambda spend: scored(SUM, spend=spend)[0], start, bounds=(0, 1)).value

    close(best(real(0, 0.5, 0.5, 0.5)), best(real(0.5, 0.5, 0.5, 0.5)), 1e-6)


@pytest.mark.parametrize("objective", ["min", "sum"])
@pytest.mark.parametrize(
    ("system", "given"), [({"peak_power": 1e-5}, {}), ({}, {"powers": 1e-5}), ({}, {"spend": 0})]
)
def test_an_empty_slot_at_a_limited_power(objective, system, given):
    def score(slots):
        return scored(system | {"objective": objective}, access="tdma", slots=slots, **given)

    assert_one_sided(score, real(0, 0.1, 0.1, 0.1), real(1e-9, 0, 0, 0))


@pytest.mark.parametrize("slots", [(0, 0.1, 0.1, 0.1), (0, 1, 1, 1), (0, 0, 0, 0)])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_an_empty_slot_is_steeper_than_any_step_inward(slots, dtype):
    def total(slots):
        return scored(SUM, access="tdma", slots=slots)[0]

    point = real(*slots)
    inward = (total(point + real(1e-12, 0, 0, 0)) - total(point)) / 1e-12
    assert 0 < inward < torch.func.grad(total)(point.to(dtype))[0] < 5 * inward


def test_searches_for_slots_do_not_end_on_an_empty_one():
    h, system = draw(20)[0], wpcn.System(**SUM)
    best = wpcn.solve(h, None, system, "tdma")
    given = {"tau": best.tau, "beams": best.beams, "access": "tdma"}
    start = torch.rand(20, 4, dtype=torch.float64, generator=seeded())
    found = wpcn.maximise(
        lambda slots: wpcn.score(h, None, system, slots=slots, **given).rate, start, bounds=(0, 1)
    )
    close(found.value, best.rate, 1e-5)


def test_slots_that_fill_the_block_and_beams_at_the_limit_move_as_if_past_it():
    slots = real(0.125, 0.125, 0.125, 0.125)
    assert_one_sided(lambda x: scored(access="tdma", slots=x), slots, real(1e-8, 0, 0, 0))
    beam = real(0.5, 0.5, 0.5, 0.5, 0, 0)
    assert_one_sided(lambda x: scored(beams=x[:, None]), beam, real(1e-8, 0, 0, 0, 0, 0))


def test_a_power_at_its_budget_moves_with_the_budget():
    budgets = wpcn.score(H, tau=0.5, beams=BEAM).budgets
    assert_one_sided(lambda tau: scored(tau=tau, powers=budgets), real(0.5), real(-1e-8))
    assert not torch.func.jacrev(lambda powers: scored(powers=powers))(budgets).any()


def test_a_tie_takes_the_mean_of_its_sides():
    budgets = wpcn.score(H, tau=0.5, beams=BEAM).budgets
    twins = {"h": torch.eye(2) / 64, "tau": 0.5, "beams": torch.eye(2) / 2}
    for function, point in (
        (lambda x: scored({"peak_power": budgets * torch.cat([x[None], x.new_ones(3)])}), real(1)),
        (
            lambda x: wpcn.score(**twins | {"h": twins["h"] * real(1, 0).lerp(real(1, 1), x)}).rate,
            real(1),
        ),
    ):
        central = (function(point + 1e-6) - function(point - 1e-6)) / 2e-6
        close(torch.func.jacrev(function)(point), central, 1e-5, 1e-9)


@pytest.mark.parametrize(("watts", "step"), [(0, 1e-9), (2**-10, -1e-9), (2**-8, -1e-9)])
def test_a_table_at_its_points(watts, step):
    assert assert_one_sided(TABLE, real(watts), real(step)) != 0


@pytest.mark.parametrize("field", ["stored_energy", "circuit_energy"])
def test_a_user_without_energy(field):
    dead = {"harvester": wpcn.PiecewiseHarvester([1.0, 2.0], [0, 1.0])}

    def unserved(joules):
        system = wpcn.System(**dead | {"stored_energy": real(0)} | {field: joules})
        return wpcn.solve(H, system=system).leftover

    assert_one_sided(lambda joules: scored(dead | {field: joules})[1:], real(0), real(1e-16))
    assert_one_sided(unserved, real(0, 0, 0, 0), real(1e-16, 0, 0, 0))


@pytest.mark.parametrize("method", ["optimal", "tdma", "noma", "zf-joint"])
@pytest.mark.parametrize("field", ["stored_energy", "circuit_energy"])
def test_a_solver_at_no_joules(method, field):
    def rate(joules):
        return wpcn.solve(H, None, wpcn.System(**{field: joules}), method, tol=1e-9).rate

    assert_one_sided(rate, real(0), real(1e-8), 2e-3)


@pytest.mark.parametrize(
    ("g", "demand"),
    [
        (H, (0, 0, 0, 0)),
        (H, (0, 1e-3, 1e-3, 1e-3)),
        (torch.eye(2, dtype=torch.float64) / 32, (0, 1e-3)),
    ],
)
def test_a_demand_of_nothing(g, demand):
    step = 1e-8 * torch.eye(len(demand), dtype=torch.float64)[0]
    slope = (
        wpcn.least_power(g, real(*demand) + step).power - wpcn.least_power(g, demand).power
    ) / 1e-8
    found = torch.func.grad(lambda watts: wpcn.least_power(g, watts).power)(real(*demand))
    close(found[0], slope, 1e-3, 0.1)


def test_an_infinite_gradient_is_large_and_has_its_sign():
    scatter = torch.randn(1, 2, dtype=torch.complex128, generator=seeded())
    places = [[0, 0]], [[1, 2], [2, 3]], 9e8
    for function in (
        lambda x: wpcn.channel_between(*places, rician_factor=x, scatter=scatter).real,
        lambda x: wpcn.estimate_channels(H, channel_error=x, generator=seeded())[0].real,
    ):
        ratio = torch.func.jacrev(function)(real(0)) / (function(real(1e-12)) - function(real(0)))
        assert ((ratio > 1e12) & (ratio < math.inf)).all()


@pytest.fixture
def no_gradient_through_a_tie(monkeypatch):
    """Fails if our code differentiates an op whose gradient at a tie is torch's to choose."""

    def guarded(name, op):
        def call(*given, **options):
            result, caller = op(*given, **options), sys._getframe(1)
            is_ours = caller.f_globals["__name__"].startswith("wpcn_torch")
            if is_ours and isinstance(result, torch.Tensor) and result.requires_grad:
                place = f"{caller.f_code.co_filename}:{caller.f_lineno}"
                result.register_hook(lambda _: pytest.fail(f"a gradient passes {name} at {place}"))
            return result

        return call

    for name in ("clamp", "clip", "minimum", "maximum", "amin", "amax", "min", "max", "abs"):
        for home in (torch, torch.Tensor):
            monkeypatch.setattr(home, name, guarded(name, getattr(home, name)))


@pytest.mark.parametrize(
    ("method", "options", "tau"),
    [
        *((name, {"circuit_energy": 1e-7}, None) for name in wpcn.METHODS if "average" not in name),
        *((name, {"harvester": TABLE}, None) for name in ("optimal", "learned", "local-sdma")),
        *((name, {"stored_energy": 1e-2}, None) for name in ("optimal", "tdma", "noma")),
        *((name, {"stored_energy": 1e-2, "peak_power": 1} | SUM, 0) for name in ("tdma", "noma")),
        *((name, {"peak_power": 1e-6}, 0.5) for name in ("optimal", "tdma")),
        ("alternating", {"harvester": "logistic:24mW,150,14mW"}, 0.5),
        ("learned", {"transmitter": "analog"}, None),
    ],
)
def test_no_gradient_is_left_to_torchs_rule(method, options, tau, no_gradient_through_a_tie):
    h = draw(2, 3, 2, distance_range=(1, 2))[0].requires_grad_()
    found = wpcn.solve(h, None, wpcn.System(**options), method, tau)
    loss = found.rate
    if not method.startswith(("local", "alternating")):
        loss = loss + found.tau + found.covariance.real.sum() + found.leftover.sum(-1)
    assert torch.autograd.grad(loss.sum(), h)[0].any()
