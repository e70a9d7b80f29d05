"""The exact methods under a peak power, against CVXPY, stored cases and sweeps over τ."""

import json

import cvxpy as cp
import numpy as np
import peers
import pytest
import stress
import torch
from helpers import (
    CASES,
    FIELDS,
    ROOT,
    assert_honest,
    assert_matches_differences,
    close,
    draw,
    matrix_of,
)

import wpcn_torch as wpcn

EXACT = [("optimal", "min"), ("tdma", "min"), ("tdma", "sum"), ("noma", "min"), ("noma", "sum")]
H = draw(3, 4, 3, distance_range=(2, 4))[0]


@pytest.mark.parametrize(("method", "objective"), EXACT)
def test_the_stored_case(method, objective):
    cases = json.loads((ROOT / "tests/data/hardware_cases.json").read_text())
    case = next(case for case in cases if case["name"] == "peak")
    h, system = matrix_of(case["h"]), wpcn.System(**case["system"], objective=objective)
    found = wpcn.solve(h, matrix_of(case["g"]), system, method, case["tau"])
    assert found.ok
    assert_honest(found, h)
    close(found.rate, case["rate"][objective][found.access], 1e-5)
    local = wpcn.solve(h, None, system, f"local-{found.access}", case["tau"])
    assert (local.rate, local.upper_bound) == (found.rate, found.upper_bound)


@pytest.mark.parametrize("objective", ["min", "sum"])
@pytest.mark.parametrize("peak", [1e-6, 1e-5, 1e-4])
def test_tdma_against_cvxpy(objective, peak):
    found = wpcn.solve(H, None, wpcn.System(objective=objective, peak_power=peak), "tdma")
    for h, rate in zip(H.numpy(), found.rate, strict=True):
        slots, spent = cp.Variable(3), cp.Variable(3)
        outer, energy, downlink = peers.covariance(4, 3, 1 - cp.sum(slots))
        outer.value = peers.full_snr(h, h, 0.5e8)[:, None] * peers.packed_outer_products(h)
        most = cp.multiply(peak * 1e8 * np.sum(np.abs(h) ** 2, 0), slots)
        rates = -cp.rel_entr(slots, slots + spent) / np.log(2)
        goal = cp.Maximize(cp.sum(rates) if objective == "sum" else cp.min(rates))
        close(
            rate,
            cp.Problem(goal, [*downlink, spent <= energy, spent <= most]).solve("CLARABEL"),
            1e-5,
        )


@pytest.mark.parametrize("name", [name for name in CASES if name.startswith("two-peaks")])
def test_a_rate_with_two_maxima_against_a_sweep(name):
    """The sweep takes the free optimum at each τ, held to the level that the peak powers allow."""
    case, taus = CASES[name], torch.linspace(0.0005, 0.9995, 2000, dtype=torch.float64)
    free = case.solve(tau=taus)
    peaks = free.powers[[200, 600, 1000, 1400, 1700, 1900]].amax(-1, keepdim=True)
    stored = wpcn.System(noise=case.system.noise, stored_energy=peaks)
    levels = wpcn.solve(case.h, case.g, stored, tau=0.0).rate
    swept = free.rate.minimum(levels[:, None] * (1 - taus)).amax(-1)
    system = wpcn.System(**case.system.to_dict() | {"peak_power": peaks})
    found = wpcn.solve(case.h, case.g, system)
    assert found.ok.all()
    assert (found.rate >= swept * (1 - 1e-6)).all()
    close(found.rate, swept, 5e-3)


@pytest.mark.parametrize(
    ("method", "objective"), [*EXACT, ("zf-joint", "min"), ("zf-joint", "sum")]
)
@pytest.mark.parametrize("fixed", [{}, {"tau": torch.tensor(0.1, dtype=torch.float64)}])
def test_every_gradient(method, objective, fixed):
    def solve(h, peak_power, noise, tau=None):
        system = wpcn.System(noise=noise, peak_power=peak_power, objective=objective)
        return wpcn.solve(h, None, system, method, tau, tol=1e-9)

    peaks, noise = torch.tensor([8e-6, 1e-5, 1.3e-5]).double(), torch.tensor(1e-8).double()
    inputs = {"h": H, "peak_power": peaks, "noise": noise} | fixed
    assert_matches_differences(solve, inputs, FIELDS, 1e-3, 1e-4)


@pytest.mark.parametrize(("method", "objective"), EXACT)
def test_what_a_capped_user_cannot_spend_is_left_over(method, objective):
    found = wpcn.solve(H, None, wpcn.System(peak_power=1e-7, objective=objective), method, 0.5)
    harvest = 0.25 * (H.mH @ found.beams).abs().square().sum(-1)
    close(found.leftover, harvest - found.powers * found.airtime, 1e-9, 1e-18)
    assert found.ok.all()
    assert (found.leftover.sum(-1) > 0.5 * harvest.sum(-1)).all()


@pytest.mark.parametrize("objective", ["min", "sum"])
def test_the_uplink_layer_takes_tdma(objective):
    system = wpcn.System(peak_power=1e-5, objective=objective)
    best = wpcn.solve(H, None, system, "tdma")
    again = wpcn.UplinkLayer(system, access="tdma")(H, beams=best.beams, tau=best.tau)
    close(again.rate, best.rate, 1e-6)


@pytest.mark.parametrize("kind", ["--harvesters --batteries", "--schemes", "--schemes --batteries"])
@pytest.mark.parametrize("samples", [1000, pytest.param(20_000, marks=pytest.mark.slow)])
def test_hard_samples(kind, samples):
    sizes = ["--samples", str(samples), "--batch", "25", "--largest", "10", "6"]
    assert stress.main(["--peaks", *kind.split(), *sizes]) == 0
