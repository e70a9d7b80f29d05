"""Every output's gradient against differences, and the cases that once escaped."""

import gradient_sweep
import pytest
import stress
import torch
from helpers import FIELDS, assert_matches_differences, close, draw

import wpcn_torch as wpcn
from wpcn_torch.solvers.optimal._active_set import active_set

H = wpcn.paper_channel()
CONCAVE = [("tdma", "min"), ("tdma", "sum"), ("noma", "min"), ("noma", "sum"), ("zf-joint", "sum")]


def test_the_sweep_covers_every_method_and_output():
    layers = {"downlink", *gradient_sweep.UPLINKS}
    assert {method for method, _ in gradient_sweep.PROBLEMS} == {*wpcn.METHODS, *layers}
    assert set(gradient_sweep.OUTPUTS) == set(FIELDS)


@pytest.mark.parametrize("problem", gradient_sweep.PROBLEMS, ids="-".join)
def test_a_quick_sweep(problem):
    cases = 5 if problem[0] in gradient_sweep.ITERATIVE else 1
    counts = gradient_sweep.sweep(cases, 8, seed=1, problems=[problem])
    assert counts["wrong"] == 0
    assert counts["right"] > 4 * counts["unclear"]


@pytest.mark.parametrize("method", ["optimal", "zf-random", "uplink-sdma"])
def test_rare_active_sets(method):
    counts = gradient_sweep.sweep(12, 500, seed=1, problems=[(method, "min")])
    assert (counts["wrong"], counts["withheld"]) == (0, 0)
    assert counts["right"] > 40_000


CORNERS = {
    "zf-random": (104, 0.0475, lambda h, system: wpcn.solve(h, None, system, "zf-random").rate),
    "uplink": (1760, -0.352, lambda h, system: wpcn.UplinkLayer(system)(h, beams=h, tau=None).tau),
    "beacon": (285, -0.419, lambda h, system: wpcn.solve(h, h[:, :1], system).tau),
}


@pytest.mark.parametrize("name", CORNERS)
def test_a_corner_in_tau_where_two_budgets_bind(name):
    (sample, derivative, output), h = CORNERS[name], draw(2000)[0]

    def at(power):
        return output(h, wpcn.System(power, circuit_energy=1e-5, rate_weights=[1, 2, 4, 8]))

    power = torch.ones(2000, dtype=torch.float64, requires_grad=True)
    (ours,) = torch.autograd.grad(at(power).sum(), power)
    above, below = (at(1 + step) for step in (1e-5, -1e-5))
    close(ours[sample], derivative, 2e-3)
    close(ours, (above - below) / 2e-5, 1e-3, 1e-5)


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_identical_users_have_a_derivative_in_the_power():
    h = draw(20, 4, 3)[0]
    h[..., 1] = h[..., 0]

    def solve(power):
        return wpcn.solve(h, None, wpcn.System(power))

    power = torch.ones(20, dtype=torch.float64)
    assert_matches_differences(solve, {"power": power}, ["tau", "powers"], 1e-3, 1e-5)


def test_a_binding_user_without_a_multiplier_gives_zero_and_a_warning(monkeypatch):
    def without_the_second(scaled, load, time_ratio, received, regime):
        return active_set(
            scaled, load, time_ratio, received, regime._replace(rate_dual=regime.dual)
        )

    monkeypatch.setattr("wpcn_torch.solvers.optimal._gradient.active_set", without_the_second)
    h, power = draw(2000)[0][285], torch.ones((), dtype=torch.float64, requires_grad=True)
    system = wpcn.System(power, circuit_energy=1e-5, rate_weights=[1, 2, 4, 8])
    with pytest.warns(RuntimeWarning, match="no trustworthy gradient for 1 sample"):
        assert torch.autograd.grad(wpcn.solve(h, h[:1], system).tau, power)[0] == 0


@pytest.mark.parametrize(
    ("problem", "fields"),
    [
        (("tdma", "sum"), ("beacon", "peak")),  # a slot that is only the barrier's
        (("tdma", "sum"), ("circuit", "stored", "peak")),
        (("noma", "sum"), ("stored",)),  # a τ that is only the barrier's
        (("zf-joint", "min"), ("curve", "beacon", "stored")),  # an idle user who is saturated
        (("optimal", "min"), ("curve", "stored")),  # a tight one who nearly is
        (("uplink-sdma", "min"), ("curve", "stored", "transmitter")),  # one on its battery alone
    ],
)
def test_batches_with_a_misleading_active_set(problem, fields):
    case = next(each for each in gradient_sweep.cases_of([problem], 0) if each[2] == fields)
    assert gradient_sweep.check_case(*case, 500, print)["wrong"] == 0


@pytest.mark.slow
@pytest.mark.parametrize(
    ("problem", "fields"),
    [
        (("noma", "min"), ("tau", "peak")),  # under a thousandth of the power is left over
        (("noma", "min"), ("beacon", "tau", "peak")),
        (("tdma", "min"), ("beacon", "peak")),  # a loose tol
        (("tdma", "sum"), ("circuit", "weights", "tau")),  # the barrier sets a short slot's power
        (("tdma", "sum"), ("tau", "stored", "peak")),  # batteries pay for all but such a slot
    ],
)
def test_rare_samples_of_tdma_and_noma(problem, fields):
    case = next(each for each in gradient_sweep.cases_of([problem], 0) if each[2] == fields)
    counts = gradient_sweep.check_case(*case, 2000, print)
    assert counts["wrong"] == 0
    assert counts["right"] > 10 * counts["withheld"]


@pytest.mark.parametrize(
    ("method", "fields"),
    [
        ("zf-joint", ("weights", "curve", "stored")),  # two, who hold τ between them
        ("zf-joint", ("weights", "curve", "tau")),  # one, whose beams the search leaves unfinished
        ("learned", ("weights", "curve", "beacon")),  # one past the end of the curve's inverse
    ],
)
def test_rare_samples_with_saturated_users(method, fields):
    cases = gradient_sweep.cases_of([(method, "min")], 0)
    case = next(each for each in cases if each[2] == fields)
    assert gradient_sweep.check_case(*case, 2000, print)["wrong"] == 0


@pytest.mark.slow
def test_the_long_sweep():
    assert stress.main(["--gradients", "--samples", "6000", "--batch", "25"]) == 0


@pytest.mark.parametrize(("method", "objective"), CONCAVE)
@pytest.mark.parametrize(("stored", "tol"), [("10 mJ", None), (1, None), (0, 1e-3)])
def test_no_ghost_beams(method, objective, stored, tol):
    system = wpcn.System(objective=objective, stored_energy=stored)

    def solve(h):
        return wpcn.solve(h, None, system, method, 0.3, tol=tol)

    h = draw(20)[0]
    shares = solve(h).beams.abs().square().sum(-2)
    assert not ((shares > 0) & (shares < 1e-7)).any()
    assert_matches_differences(solve, {"h": h}, ["covariance", "beams", "powers"], 2e-3, 1e-4)


@pytest.mark.parametrize(("method", "objective"), [*CONCAVE, ("optimal", "min")])
def test_samples_that_rest_beside_those_that_charge(method, objective):
    stored = torch.tensor([0.0, 1e-2], dtype=torch.float64).repeat(3)[:, None]
    system = wpcn.System(objective=objective, stored_energy=stored)

    def solve(h):
        return wpcn.solve(h, None, system, method)

    h = draw(6)[0]
    assert (solve(h).tau == 0).tolist() == [False, True] * 3
    assert_matches_differences(solve, {"h": h}, ["covariance", "powers", "receivers"], 1e-3, 1e-4)


@pytest.mark.parametrize("stored", [[1e-4, 1e-5, 3e-5, 2e-5], [1e-4, 1e-5, 0, 2e-5]])
def test_the_slots_follow_tau_from_zero(stored):
    system = wpcn.System(objective="sum", stored_energy=stored)
    tau = torch.zeros((), dtype=torch.float64, requires_grad=True)
    here, there = (wpcn.solve(H, None, system, "tdma", at) for at in (tau, 1e-6))
    for name, user in (("powers", 1), ("airtime", 2), ("user_rates", 2), ("user_rates", 0)):
        now, then = getattr(here, name)[user], getattr(there, name)[user]
        (slope,) = torch.autograd.grad(now, tau, retain_graph=True)
        close(slope, (then - now) / 1e-6, 1e-3)
    if stored[2]:
        close(torch.autograd.grad(here.powers[1], tau)[0], 0.004386, 2e-4)


def test_the_beam_at_rest_follows_a_silent_users_channel():
    system = wpcn.System(objective="sum", stored_energy=[1e-4, 0, 3e-5, 0])
    assert_matches_differences(
        lambda h: wpcn.solve(h, None, system, "tdma", 0.0), {"h": H}, ["covariance"], 1e-4
    )


def test_tdma_balances_beside_a_far_weaker_user():
    h = H * torch.tensor([0.01, 1, 1, 1])
    found = wpcn.solve(h, method="tdma", tau=0.5)
    close(found.user_rates, found.rate, 1e-9)
    assert_matches_differences(
        lambda h: wpcn.solve(h, method="tdma", tau=0.5), {"h": h}, ["user_rates"], 1e-4
    )


def test_a_loose_tol_mutes_nobody_in_tdmas_sum():
    h, system = draw(200)[0], wpcn.System(objective="sum", circuit_energy=2e-7)
    loose, usual = (wpcn.solve(h, None, system, "tdma", tol=tol) for tol in (1e-3, None))
    assert torch.equal(loose.airtime > 0, usual.airtime > 0)


@pytest.mark.parametrize(("tol", "rtol"), [(1e-6, gradient_sweep.MOST_ERROR), (1e-9, 1e-4)])
def test_a_slot_of_a_nanosecond_follows_its_weight(tol, rtol):
    """The barrier decides a part of that slot, and the gradient holds the barrier constant."""
    h = torch.tensor([[1.57e-3, 7.62e-5, 2.11e-4, 3.34e-3]], dtype=torch.float64).sqrt()
    weights = torch.tensor([0.5685, 1.449, 0.706, 1.464], dtype=torch.float64)
    first = torch.eye(4, dtype=torch.float64)[0]

    def log_slot(move):
        fields = {"stored_energy": [0.608, 0.953, 1.136, 1.385], "noise": 8.1e-9}
        system = wpcn.System(objective="sum", rate_weights=weights + move * first, **fields)
        return wpcn.solve(h, None, system, "tdma", tol=tol).airtime[0].log()

    assert -22 < log_slot(0) < -20
    slope = torch.func.grad(log_slot)(torch.zeros((), dtype=torch.float64))
    close(slope, (log_slot(1e-5) - log_slot(-1e-5)) / 2e-5, rtol)
