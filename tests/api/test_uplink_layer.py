"""Given beams and τ, under each access scheme and transmitter."""

import pytest
import torch
from helpers import HALF, assert_honest, assert_matches_differences, close, draw, seeded

import wpcn_torch as wpcn

H = draw(4)[0]
EXACT = [("optimal", "min"), *((m, o) for m in ("tdma", "noma") for o in ("min", "sum"))]
BUSY = {"circuit_energy": 1e-6, "rate_weights": [2, 1, 1, 0.5], "stored_energy": [0, 3e-6, 0, 0]}


@pytest.mark.parametrize(("method", "objective"), EXACT)
@pytest.mark.parametrize(
    "fields", [{}, BUSY, {"stored_energy": 1}], ids=["plain", "busy", "resting"]
)
@pytest.mark.parametrize("full_power", [True, False])
def test_an_exact_solution_comes_back_with_its_own_rate(method, objective, fields, full_power):
    best = wpcn.solve(H, None, wpcn.System(objective=objective, **fields), method)
    layer = wpcn.UplinkLayer(best.system, access=best.access, full_power=full_power)
    again = layer(H, beams=best.beams, tau=best.tau)
    assert again.ok.all()
    assert again.access == best.access
    close(again.rate, best.rate, 1e-6)
    assert_honest(again, H)


@pytest.mark.parametrize(("method", "objective"), EXACT)
@pytest.mark.parametrize("limit", [{}, {"beacons": 2, "harvester": "logistic:24mW,150,14mW"}])
def test_its_gradients(method, objective, limit):
    system = wpcn.System(objective=objective, rate_weights=[2, 1, 1.5, 0.5], **limit)
    layer = wpcn.UplinkLayer(system, access=method.replace("optimal", "sdma"), full_power=False)
    inputs = {"h": H, "beams": 10 * H[..., :2], "tau": torch.full((4,), 0.4, dtype=torch.float64)}
    assert_matches_differences(layer, inputs, ["rate", "user_rates", "powers"], 1e-3, 1e-4)


def test_beams_are_raised_to_full_power_unless_asked_not_to():
    best = wpcn.solve(H)
    given = {"beams": best.beams / 2, "tau": best.tau}
    close(wpcn.UplinkLayer()(H, **given).rate, best.rate, 1e-6)
    as_given = wpcn.UplinkLayer(full_power=False)(H, **given)
    close(as_given.rate, wpcn.UplinkLayer(wpcn.System(0.25))(H, **given).rate, 1e-9)
    close(as_given.budgets, wpcn.score(H, **given).budgets, 1e-9)


@pytest.mark.parametrize("full_power", [True, False])
@pytest.mark.parametrize("access", ["sdma", "tdma", "noma"])
@pytest.mark.parametrize(
    "limit", [{"transmitter": "per-antenna"}, {"transmitter": "analog"}, {"beacons": 2}], ids=str
)
def test_it_never_breaks_a_limit(limit, access, full_power):
    layer = wpcn.UplinkLayer(wpcn.System(**limit), access=access, full_power=full_power)
    found = layer(H, beams=50 * H.sum(-1, keepdim=True), tau=0.5)
    assert found.ok.all()
    assert_honest(found, H)


@pytest.mark.parametrize("access", ["sdma", "noma"])
def test_a_peak_power_holds(access):
    found = wpcn.UplinkLayer(wpcn.System(peak_power=1e-6), access=access)(H, beams=H, tau=0.5)
    close(found.powers.amax(-1), 1e-6, 1e-9)
    assert_honest(found, H)


@pytest.mark.parametrize(
    ("access", "fields", "named"),
    [("sdma", {"objective": "sum"}, "'sum'")],
)
def test_what_has_no_exact_uplink_is_refused(access, fields, named):
    with pytest.raises(ValueError, match=f"UplinkLayer does not support .*{named}.*local-{access}"):
        wpcn.UplinkLayer(wpcn.System(**fields), access=access)(H, beams=H, tau=0.5)


SCHEMES = [("sdma", "min"), ("tdma", "min"), ("tdma", "sum"), ("noma", "min"), ("noma", "sum")]
every_scheme = pytest.mark.parametrize(("access", "objective"), SCHEMES)
CHANNELS, DOWNLINK = draw(3, 4, 3, reciprocal=False, distance_range=(1, 2))
SMOOTH = ("rate", "tau", "powers", "user_rates", "covariance")


def random_beams(rank):
    return torch.randn(3, 4, rank, dtype=torch.complex128, generator=seeded(rank)) / 2


@every_scheme
@pytest.mark.parametrize(
    ("fields", "full_power"),
    [
        ({}, True),
        ({"beacons": 2, "power": 3}, False),
        ({"harvester": "logistic:24mW,150,14mW"}, True),
    ],
)
def test_a_covariance_does_what_its_beams_do(access, objective, fields, full_power):
    system = wpcn.System(objective=objective, circuit_energy=1e-7, **fields)
    layer, beams = wpcn.UplinkLayer(system, access=access, full_power=full_power), random_beams(2)
    ours = layer(CHANNELS, DOWNLINK, covariance=beams @ beams.mH, tau=0.4)
    theirs = layer(CHANNELS, DOWNLINK, beams=beams, tau=0.4)
    for name in SMOOTH:
        close(getattr(ours, name), getattr(theirs, name), 1e-5, 1e-12)
    assert_honest(ours, CHANNELS, DOWNLINK)


@every_scheme
@pytest.mark.parametrize("rank", [1, 4])
@pytest.mark.parametrize("tau", [0.4, None])
def test_the_gradient_in_a_covariance_of_any_rank(access, objective, rank, tau):
    """Also into the directions that the covariance lacks, which its beams could not show."""
    layer = wpcn.UplinkLayer(wpcn.System(objective=objective), access=access)
    covariance, push = (beams @ beams.mH for beams in (random_beams(rank), random_beams(3)))

    def outputs(step):
        found = layer(CHANNELS, covariance=covariance + step * push, tau=tau)
        return torch.stack(
            [found.rate, found.tau, found.powers[:, 0].log(), found.covariance[:, 0, 1].real]
        )

    zero = torch.zeros((), dtype=torch.float64)
    slope = (4 * outputs(zero + 1e-4) - outputs(zero + 2e-4) - 3 * outputs(zero)) / 2e-4
    close(torch.autograd.functional.jacobian(outputs, zero), slope, 1e-3, 1e-4)


@pytest.mark.parametrize("access", ["tdma", "noma"])
@pytest.mark.parametrize("tau", [0.4, None])
def test_the_gradient_toward_a_user_whom_the_covariance_misses(access, tau):
    layer = wpcn.UplinkLayer(wpcn.System(objective="sum"), access=access, full_power=False)

    def rate(watts):
        covariance = torch.stack([torch.ones_like(watts) / 2, watts]).diag()
        return layer(torch.eye(2).double() / 30, covariance=covariance, tau=tau).rate

    zero = torch.zeros((), dtype=torch.float64)
    step = 1e-4 if access == "tdma" else 1e-6
    close(torch.func.grad(rate)(zero), (rate(zero + step) - rate(zero)) / step, 1e-3)


@every_scheme
def test_the_best_tau_for_given_beams(access, objective):
    system = wpcn.System(objective=objective, circuit_energy=1e-6, transmitter="per-antenna")
    layer, beams = wpcn.UplinkLayer(system, access=access), random_beams(2)
    found = layer(CHANNELS, beams=beams, tau=None)
    grid = torch.linspace(0.01, 0.99, 197, dtype=torch.float64)[:, None]
    swept = layer(CHANNELS, beams=beams, tau=grid.expand(-1, 3)).rate.amax(0)
    assert (found.rate >= swept * (1 - 1e-7)).all()
    close(found.rate, layer(CHANNELS, beams=beams, tau=found.tau).rate, 1e-6)
    assert found.upper_bound.isinf().all()
    assert_honest(found, CHANNELS)
    assert_matches_differences(
        lambda h, beams: layer(h, beams=beams, tau=None),
        {"h": CHANNELS, "beams": beams},
        (*SMOOTH, "beams"),
        1e-3,
        step=1e-4,
    )


def test_the_papers_two_steps_chain():
    def round_of(h, receivers, tau):
        covariance = wpcn.DownlinkLayer()(h, receivers=receivers, tau=tau).covariance
        return wpcn.UplinkLayer()(h, covariance=covariance, tau=tau)

    inputs = {"h": CHANNELS[0], "receivers": DOWNLINK[0] + 9 * CHANNELS[0]} | HALF
    assert_matches_differences(round_of, inputs, ("rate",), 1e-3, step=1e-4)


def test_a_covariance_that_serves_nobody_and_one_in_single_precision():
    covariance = torch.stack([torch.zeros(4, 4), torch.eye(4)])[:, None]
    found = wpcn.UplinkLayer()(CHANNELS.to(torch.complex64), covariance=covariance, tau=None)
    assert found.status_names() == ["energy_shortfall"] * 3 + ["ok"] * 3
    assert found.covariance.dtype == found.beams.dtype == torch.complex64
    assert_honest(found, CHANNELS, tol=1e-5)


@pytest.mark.parametrize(
    ("given", "cause"),
    [
        ({"covariance": torch.ones(4, 4).triu()}, "must be Hermitian"),
        ({"covariance": torch.tensor([1, 1, 1, -1e-3]).diag()}, "must be positive semidefinite"),
        ({"covariance": torch.eye(3)}, r"shape \(..., 4, 4\)"),
        ({"covariance": torch.eye(4) * torch.nan}, "NaN"),
        ({"covariance": torch.eye(4), "beams": torch.eye(4)}, "either beams or a covariance"),
        ({}, "either beams or a covariance"),
    ],
)
def test_what_is_no_covariance_is_refused(given, cause):
    with pytest.raises(ValueError, match=cause):
        wpcn.UplinkLayer()(CHANNELS, **given, tau=0.5)


def test_a_covariances_beams_have_no_gradient_and_no_analog_form():
    covariance = torch.eye(4, requires_grad=True)
    with pytest.raises(RuntimeError, match="no gradient for beams"):
        wpcn.UplinkLayer()(CHANNELS, covariance=covariance, tau=0.5).beams.real.sum().backward()
    with pytest.raises(ValueError, match="pass beams"):
        wpcn.UplinkLayer(wpcn.System(transmitter="analog"))(
            CHANNELS, covariance=covariance, tau=0.5
        )
