"""The upper bound of `optimal`, and hard samples."""

import pytest
import stress
import torch
from helpers import CASES, assert_honest, close, draw, python, seeded

import wpcn_torch as wpcn

SWEEP = torch.linspace(-9, 12, 400, dtype=torch.float64).sigmoid()


@pytest.mark.parametrize("name", CASES)
def test_the_upper_bound_holds_over_a_dense_sweep_even_if_stopped_early(name):
    case = CASES[name]
    achieved = max(float(case.solve(tau=SWEEP).rate.max()), case.rates["optimal"] * (1 - 2e-7))
    done = case.solve()
    assert achieved <= done.upper_bound <= done.rate * (1 + 1e-6)
    for limit in (1, 2, 3, 5):
        early, fixed = (case.solve(tau=tau, max_iterations=limit) for tau in (None, 0.5))
        assert early.upper_bound >= achieved
        assert fixed.upper_bound >= case.rate_at_half * (1 - 2e-7)
        for found in (early, fixed):
            assert found.rate > 0 or case.system.circuit_energy
            assert found.ok == (found.upper_bound <= found.rate * (1 + 1e-6))
            assert_honest(found, case.h, case.g)


def test_an_open_gap_is_flagged_and_the_upper_bound_is_no_mere_margin():
    found = CASES["equal-distance-8x8-0"].solve(max_iterations=1)
    assert found.status_names() == ["not_converged"]
    best = CASES["equal-distance-8x8-0"].rates["optimal"]
    assert 0 < found.rate * (1 + 2e-6) < best <= found.upper_bound < torch.inf


@pytest.mark.parametrize("name", ["two-peaks-a-0", "two-peaks-b-0"])
def test_the_higher_of_two_maxima_wins_at_every_power(name):
    case = CASES[name]
    power = case.system.power * torch.linspace(0.9, 1.1, 21, dtype=torch.float64)
    system = wpcn.System(power=power)
    sweep = wpcn.solve(case.h, system=system, tau=SWEEP[60:240, None]).rate
    peaks = ((sweep[1:-1] > sweep[:-2]) & (sweep[1:-1] > sweep[2:])).sum(0)
    assert (peaks == 2).any()
    found = wpcn.solve(case.h, system=system)
    assert found.ok.all()
    assert (found.upper_bound >= sweep.amax(0)).all()


@pytest.mark.parametrize("tol", [1e-1, 1e-3, 1e-9])
def test_the_gap_closes_to_the_tolerance_asked_for(tol):
    h, _ = draw(300, 4, 4)
    found = wpcn.solve(h, tol=tol)
    assert found.ok.all()
    assert (found.upper_bound <= found.rate * (1 + tol)).all()
    assert (found.upper_bound >= wpcn.solve(h).rate).all()


@pytest.mark.parametrize("kind", stress.KINDS)
@pytest.mark.parametrize(
    ("antennas", "users", "circuit", "reciprocal", "fixed_tau"),
    [
        (1, 5, "at the limit", True, True),
        (1, 3, "at the limit", False, False),
        (5, 5, "at the limit", True, False),
        (3, 7, "moderate", True, False),
        (12, 4, "none", False, False),
    ],
)
def test_hard_samples(kind, antennas, users, circuit, reciprocal, fixed_tau):
    problem = stress.hard_samples(
        seeded(), 40, antennas, users, kind, circuit, reciprocal, fixed_tau
    )
    found = wpcn.solve(*problem[:3], tau=problem[3])
    assert not +stress.faults(*problem, found)
    assert (found.ok | (found.upper_bound == 0)).all()
    assert found.ok.sum() > 15


@pytest.mark.parametrize("tau", [None, 0.4])
def test_the_limit_of_circuit_energy_for_orthogonal_users(tau):
    gains = torch.tensor([1e-3, 2e-4, 5e-5], dtype=torch.float64)
    limit = 0.5 * (tau or 1) / (1 / gains).sum()
    energy = limit * torch.tensor([[0.5], [1 - 1e-5], [1 + 1e-5], [3]], dtype=torch.float64)
    found = wpcn.solve(torch.diag(gains.sqrt()), system=wpcn.System(circuit_energy=energy), tau=tau)
    assert found.status_names() == ["ok", "ok", "energy_shortfall", "energy_shortfall"]
    assert found.upper_bound[2:].tolist() == [0, 0]


def test_a_sample_does_not_depend_on_its_batch_or_its_chunk():
    h, _ = draw(12_000)
    rows = torch.arange(0, len(h), 997)
    close(wpcn.solve(h).rate[rows], torch.stack([wpcn.solve(h[row]).rate for row in rows]), 1e-6)


def test_a_very_large_sample():
    h, _ = draw(1, 1024, 64)
    found = wpcn.solve(h)
    assert found.ok.all()
    assert_honest(found, h)


@pytest.mark.slow
def test_the_stress_script():
    assert "proved: 100" in python(stress.__file__, "--samples", 5000, "--seed", 7).stdout
