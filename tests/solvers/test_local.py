"""The local methods, against an independent search, closed forms and the exact methods."""

import itertools
import json

import pytest
import stress
import torch
from helpers import FIELDS, ROOT, assert_honest, close, draw, matrix_of, seeded

import wpcn_torch as wpcn

H = wpcn.paper_channel()
HARDWARE = {c["name"]: c for c in json.loads((ROOT / "tests/data/hardware_cases.json").read_text())}
SCHEMES = [*itertools.product(("sdma", "tdma", "noma"), ("min", "sum"))]
ANALOG = wpcn.System(transmitter="analog")


def hardware_cases():
    """Each case with one scheme in turn. The other schemes are slow tests."""
    for index, name in enumerate(HARDWARE):
        for place, scheme in enumerate(SCHEMES):
            is_quick = place == (index + 1 + index // 6) % len(SCHEMES)
            yield pytest.param(name, *scheme, marks=() if is_quick else pytest.mark.slow)


@pytest.mark.parametrize(("name", "access", "objective"), [*hardware_cases()])
def test_the_hardware_cases(name, access, objective):
    case = HARDWARE[name]
    h, g, listed = matrix_of(case["h"]), matrix_of(case["g"]), case["rate"][objective][access]
    system = wpcn.System(**case["system"], harvester=case["harvester"], objective=objective)
    found = wpcn.solve(h, g, system, f"local-{access}", case["tau"])
    assert found.ok
    assert_honest(found, h, g)
    assert listed <= found.upper_bound < torch.inf
    is_plain = case["harvester"] is None and system.peak_power is None
    if is_plain and system.transmitter != "analog" and (access, objective) != ("sdma", "sum"):
        close(found.rate, listed, 1e-3)
        close(found.upper_bound, found.rate, 2e-3)
    assert found.rate > 0.99 * listed


@pytest.mark.parametrize(("access", "objective"), [s for s in SCHEMES if s != ("sdma", "sum")])
def test_where_an_exact_method_applies_it_answers(access, objective):
    system = wpcn.System(objective=objective, circuit_energy=1e-6)
    found = wpcn.solve(H, None, system, f"local-{access}")
    exact = wpcn.solve(H, None, system, "optimal" if access == "sdma" else access)
    assert found.method == f"local-{access}"
    assert all(torch.equal(getattr(found, n), getattr(exact, n)) for n in (*FIELDS, "upper_bound"))


@pytest.mark.parametrize("transmitter", ["analog", "per-antenna"])
def test_one_user_gets_equal_gain_transmission(transmitter):
    h = draw(3, 8, 1)[0]
    found = wpcn.solve(h, None, wpcn.System(transmitter=transmitter), "local-sdma")
    close(found.rate, wpcn.solve(h, h.abs().sum(1, keepdim=True) / 8**0.5).rate, 1e-6)
    close(found.upper_bound, found.rate, 1e-5)


def test_it_repeats_and_takes_a_generator():
    h, state = draw(2, 4, 3)[0], torch.get_rng_state()
    first, again = (wpcn.solve(h, None, ANALOG, "local-tdma", max_iterations=20) for _ in "12")
    other = wpcn.solve(h, None, ANALOG, "local-tdma", max_iterations=20, generator=seeded(1))
    assert torch.equal(first.beams, again.beams)
    assert not torch.equal(first.beams, other.beams)
    assert torch.equal(state, torch.get_rng_state())


def test_a_failed_search_is_no_proof_of_a_shortfall():
    # No one beam of phases reaches all four users, though a digital transmitter's two beams do.
    g = 0.03 * torch.tensor([[1, 1, 1, 1], [1, -1, 1j, -1j]], dtype=torch.complex128)
    circuits = 0.5 * 0.03**2 * torch.tensor([[0.6], [1.1]], dtype=torch.float64)
    found = wpcn.solve(
        g, None, wpcn.System(transmitter="analog", circuit_energy=circuits), "local-sdma"
    )
    assert found.status_names() == ["not_converged", "energy_shortfall"]
    assert found.rate.tolist() == [0, 0]
    assert found.upper_bound[0] > found.upper_bound[1] == 0


def test_only_the_rate_has_a_gradient_and_a_layer_gives_it():
    h = H[:4, :2].clone().requires_grad_()
    found = wpcn.SolverLayer(ANALOG, "local-tdma", restarts=2)(h)
    assert torch.autograd.grad(found.rate, h, retain_graph=True)[0].any()
    with pytest.raises(RuntimeError, match="no gradient for tau"):
        found.tau.backward()


def test_sdmas_sum_lies_between_zero_forcing_and_noma():
    h, system = draw(4)[0], wpcn.System("20 dBm", objective="sum")
    zf, tdma, sdma, noma = (
        wpcn.solve(h, None, system, method).rate
        for method in ("zf-joint", "tdma", "local-sdma", "noma")
    )
    assert (zf <= sdma).all()
    assert (sdma <= noma * (1 + 1e-6)).all()
    assert sdma.mean() > tdma.mean()


@pytest.mark.slow
def test_hard_samples():
    assert stress.main(["--local", "--samples", "240", "--batch", "20", "--largest", "6", "4"]) == 0


def best_subset(h, system, size):
    subsets = torch.tensor([*itertools.combinations(range(h.shape[-1]), size)])
    return wpcn.solve(h[..., subsets].transpose(1, 2), None, system, "local-sdma").rate.amax(-1)


@pytest.mark.parametrize(
    ("antennas", "users", "hardware"),
    [
        (2, 6, {}),
        (3, 6, {"transmitter": "analog"}),
        (2, 5, {"harvester": "logistic:3.9mW,1500,2.2mW"}),
    ],
)
@pytest.mark.parametrize("count", [64, pytest.param(500, marks=pytest.mark.slow)])
def test_the_sum_picks_its_users_when_they_outnumber_the_antennas(antennas, users, hardware, count):
    h = draw(count, antennas, users, distance_range=(1, 2))[0]
    system = wpcn.System(objective="sum", **hardware)
    found = wpcn.solve(h, None, system, "local-sdma")
    assert (found.rate / best_subset(h, system, antennas)).min() > 0.99


@pytest.mark.parametrize("spare", [1e-3, 1e-5, 5e-6])
@pytest.mark.parametrize("tau", [None, 0.5])
@pytest.mark.parametrize("access", ["tdma", "noma", "sdma"])
def test_a_sum_near_the_limit_of_circuit_energy(access, tau, spare):
    """A straight table is linear, but only a local method takes it."""
    g, h = draw(4, 4, 3)[0], 0.03 * torch.eye(3, dtype=torch.complex128)  # NOMA's sum is SDMA's
    limit = 0.5 * (tau or 1) * 1e-6 / wpcn.least_power(g, 1e-6, tol=1e-9).power
    fields = {"circuit_energy": (1 - spare) * limit[:, None], "objective": "sum"}
    exact = wpcn.solve(h, g, wpcn.System(**fields), access.replace("sdma", "noma"), tau)
    system = wpcn.System(**fields, harvester=wpcn.PiecewiseHarvester([1.0], [0.5]))
    found = wpcn.solve(h, g, system, f"local-{access}", tau)
    assert_honest(found, h, g)
    assert (found.rate > 0.999 * exact.rate)[found.ok].all()
    assert found.ok.sum() >= 3


def test_saturated_users_multiplier_no_antenna_and_still_have_an_upper_bound():
    system = wpcn.System(transmitter="per-antenna", harvester="logistic:1uW,4e5,1uW")
    found = wpcn.solve(draw(32, 4, 2, distance_range=(1, 2))[0], None, system, "local-sdma")
    assert found.ok.all()
    assert (found.upper_bound >= found.rate).all()
    assert found.upper_bound.isfinite().all()


@pytest.mark.parametrize("method", ["local-sdma", "local-tdma"])
@pytest.mark.parametrize("objective", ["min", "sum"])
def test_single_precision_is_feasible_and_as_good(method, objective):
    h, system = draw(4, 4, 2)[0], wpcn.System(transmitter="per-antenna", objective=objective)
    single = wpcn.solve(h.to(torch.complex64), None, system, method)
    assert single.tau.dtype == torch.float32
    assert (wpcn.verify(single, h).violation < 1e-5).all()
    close(single.rate, wpcn.solve(h, None, system, method).rate, 1e-4)
