"""Tables with flat parts, where a rounding error can land on the wrong side of a jump."""

import json
from functools import partial

import pytest
import torch
from helpers import ROOT, assert_honest, close, draw, matrix_of

import wpcn_torch as wpcn
from wpcn_torch.solvers.local._nested import NestedSearch

PLATEAU = wpcn.PiecewiseHarvester(["100uW", "300uW", "400uW"], ["50uW", "50uW", "200uW"])


def solve(h, power, tau):
    return wpcn.solve(h, system=wpcn.System(power, harvester=PLATEAU), tau=tau, tol=1e-9)


def test_the_rate_has_no_gradient_on_a_plateau():
    power = torch.tensor([0.21, 0.22, 0.23], dtype=torch.float64, requires_grad=True)
    rate = solve(wpcn.paper_channel(), power, 0.7).rate
    close(rate, 0.8257991, 1e-7)
    close(torch.autograd.grad(rate.sum(), power)[0], 0, 0, 1e-9)


@pytest.mark.parametrize("tau", [0.7, None])
def test_gradients_on_and_around_it_match_differences(tau):
    h = draw(300, distance_range=(1, 2))[0]
    power = torch.logspace(-1.3, 0.3, 300, dtype=torch.float64).requires_grad_()
    found = solve(h, power, tau)
    above, below = (solve(h, power.detach() * (1 + step), tau) for step in (1e-5, -1e-5))
    assert (found.ok & above.ok & below.ok).all()
    assert (above.rate - below.rate < 1e-10).sum() > 20
    for name in ("rate", "tau")[: 1 + (tau is None)]:
        (slope,) = torch.autograd.grad(getattr(found, name).sum(), power, retain_graph=True)
        close(slope * power, (getattr(above, name) - getattr(below, name)) / 2e-5, 1e-3, 1e-4)


@pytest.mark.parametrize("margin", [1e-3, 1e-5, 1e-7])
def test_a_circuit_just_under_its_limit_is_proved(margin):
    curve, h = wpcn.PiecewiseHarvester([5e-5, 2e-3], [0, 1e-3]), [[0.02]]
    most = 0.5 * 3.5e-4 / 1.95
    found = wpcn.solve(
        h, system=wpcn.System(harvester=curve, circuit_energy=most * (1 - margin)), tau=0.5
    )
    assert found.ok
    assert_honest(found, h)
    close(found.rate, 0.5 * torch.tensor(1 + most * margin * 8e4, dtype=torch.float64).log2(), 1e-6)


def test_a_staircase_with_weights_at_a_fixed_tau_is_proved():
    case = json.loads((ROOT / "tests/data/staircase_case.json").read_text())
    h = matrix_of(case["h"])
    found = wpcn.solve(h, system=wpcn.System(**case["system"]), tau=case["tau"])
    assert found.ok
    assert_honest(found, h)
    close(found.rate, case["rate"], 1e-7)


@pytest.mark.parametrize("transmitter", ["digital", "analog"])
@pytest.mark.parametrize("access", ["noma", "tdma", "sdma"])
def test_no_local_method_ends_under_a_beam_at_one_user(access, transmitter):
    step = wpcn.PiecewiseHarvester([1e-5, 2e-4, 3e-4], [5e-6, 5e-6, 1.5e-4])
    system = wpcn.System(harvester=step, objective="sum", transmitter=transmitter)
    h = draw(24, 4, 3, distance_range=(1.5, 3))[0]
    found = wpcn.solve(h, None, system, f"local-{access}")
    aimed, taus = h.permute(2, 0, 1)[..., None], torch.linspace(0.1, 0.9, 9)[:, None, None]
    aimed = aimed.sgn() if transmitter == "analog" else aimed
    given = {"beams": aimed / aimed.norm(dim=-2, keepdim=True), "tau": taus.double()}
    uplink = partial(wpcn.score, system=system)
    if access != "sdma":
        uplink = wpcn.UplinkLayer(system, access=access)
    assert (found.rate > 0.99 * uplink(h, **given).rate.amax((0, 1))).all()


@pytest.mark.filterwarnings("ignore:this logistic harvester gives out")
@pytest.mark.parametrize(("method", "field"), [("zf-joint", "user_rates"), ("optimal", "budgets")])
def test_gradients_deep_in_saturation_match_differences(method, field):
    h, curve = draw(300, 4, 3, distance_range=(1, 2))[0], wpcn.LogisticHarvester(0.02, 6400, 0.003)
    power = torch.full((300,), 10.0, dtype=torch.float64, requires_grad=True)

    def outputs(power):
        found = wpcn.solve(h, None, wpcn.System(power, harvester=curve), method, tol=1e-9)
        return getattr(found, field).log().sum(-1)

    (slope,) = torch.autograd.grad(outputs(power).sum(), power)
    # The solver's rounding spoils short differences, and a corner long ones.
    steps = torch.tensor([[1e-4], [1e-3], [1e-2]], dtype=torch.float64)
    differences = (outputs(power + steps) - outputs(power - steps)) / (2 * steps)
    assert torch.isclose(differences, slope, 1e-2, 1e-4).any(0).all()


def test_a_gradient_that_is_not_finite_is_not_taken_for_level_ground(monkeypatch):
    h, rows = draw(4)[0], NestedSearch._rows
    system = wpcn.System(harvester=wpcn.LogisticHarvester(0.02, 150, 0.014), objective="sum")
    assert wpcn.solve(h, system=system, method="local-noma").ok.all()

    def with_nan_slope(self, problem, beams, has_jumps):
        return rows(self, problem, beams, has_jumps) + (0 * beams.real.sum()).sqrt()

    monkeypatch.setattr(NestedSearch, "_rows", with_nan_slope)
    found = wpcn.solve(h, system=system, method="local-noma")
    assert set(found.status_names()) == {"not_converged"}
