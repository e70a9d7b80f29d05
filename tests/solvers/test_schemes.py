"""TDMA, NOMA and the sum, against reference cases, closed forms, and NumPy of our own."""

import itertools
import json
from dataclasses import replace

import numpy as np
import pytest
import stress
import torch
from helpers import (
    ROOT,
    assert_honest,
    assert_matches_differences,
    close,
    draw,
    free_and_fixed,
    matrix_of,
    seeded,
)
from scipy.special import lambertw

import wpcn_torch as wpcn

CASES = {c["name"]: c for c in json.loads((ROOT / "tests/data/scheme_cases.json").read_text())}
SUM, LOGISTIC = wpcn.System(objective="sum"), "logistic:3.9mW,1500,2.2mW"
PROBLEMS = list(stress.SCHEMES)
every_problem = pytest.mark.parametrize(("method", "objective"), PROBLEMS)


def rescored(found, h, g):
    """The objective and the users' spare joules, from the textbook's formulas."""
    system, h, g = found.system, h.numpy(), (h if g is None else g).numpy()
    users, p, time = h.shape[1], found.powers.numpy(), found.airtime.numpy()
    w = np.ones(users) if system.rate_weights is None else system.rate_weights.numpy()
    received = (np.abs(g.conj().T @ found.beams.numpy()) ** 2).sum(1)
    spare = float(found.tau) * system.efficiency * received - system.circuit_energy - p * time
    spare += np.asarray(system.stored_energy)
    assert (np.abs(found.beams.numpy()) ** 2).sum() <= system.power * (1 + 1e-12)
    assert float(found.tau) + (time.sum() if found.access == "tdma" else time[0]) <= 1 + 1e-12
    rates = found.user_rates.numpy()
    if found.access == "noma":  # the claimed rates must lie in the capacity region
        for size in range(1, users + 1):
            for group in map(list, itertools.combinations(range(users), size)):
                strengths = np.linalg.svd(h[:, group] * np.sqrt(p[group] / system.noise))[1]
                assert rates[group].sum() <= time[0] * np.log2(1 + strengths**2).sum() * (1 + 1e-9)
    else:
        heard = np.abs(found.receivers.numpy().conj().T @ h) ** 2 * p
        others = (heard * (1 - np.eye(users))).sum(1) * (found.access == "sdma")
        rates = time * np.log2(1 + np.diag(heard) / (others + system.noise))
    return (rates @ w if system.objective == "sum" else (rates / w).min()), spare


@pytest.mark.parametrize("name", CASES)
def test_the_reference_cases(name):
    case = CASES[name]
    h, g = matrix_of(case["h"]), matrix_of(case["g"])
    for objective, rates in case["rate"].items():
        for method, expected in rates.items():
            system = wpcn.System(**case["system"], objective=objective)
            found = wpcn.solve(h, g, system, method, case["tau"])
            assert found.ok
            assert_honest(found, h, g)
            rate, spare = rescored(found, h, g)
            assert (float(found.rate), rate) == pytest.approx((expected, expected), rel=1e-6)
            close(
                found.leftover,
                spare,
                0,
                1e-12 * float((found.budgets * found.airtime).max() + system.circuit_energy),
            )
            assert (found.tau == 0) == (name == "stored-plenty")
            assert method == "zf-joint" or found.upper_bound <= found.rate * (1 + 1e-6)


def test_tdmas_sum_is_one_link_on_the_top_eigenvector():
    h = draw(20)[0]
    weighted = h.numpy() * np.linalg.norm(h.numpy(), axis=1, keepdims=True)
    snr = 0.5e8 * np.linalg.svd(weighted)[1][:, 0] ** 2
    z = (snr - 1) / lambertw((snr - 1) / np.e).real
    tau = (z - 1) / (snr + z - 1)
    found = wpcn.solve(h, system=SUM, method="tdma")
    close(found.rate, (1 - tau) * np.log2(z), 1e-9)
    close(found.tau, tau, 1e-7)
    assert not found.beams[..., 1:].any()


def test_nomas_sum_decodes_the_lighter_and_then_the_stronger_first():
    h, weights = wpcn.paper_channel(), [2.0, 1.0, 2.0, 1.0]
    found = wpcn.solve(h, system=replace(SUM, rate_weights=weights), method="noma")
    columns = (h * (found.powers / 1e-8).sqrt()).numpy()
    order = sorted(range(4), key=lambda k: (weights[k], -np.linalg.norm(columns[:, k])))
    for place, k in enumerate(order):
        later = columns[:, order[place + 1 :]]
        receiver = np.linalg.solve(np.eye(6) + later @ later.conj().T, columns[:, k])
        close(
            found.user_rates[k],
            float(found.airtime[k]) * np.log2(1 + np.vdot(receiver, columns[:, k]).real),
            1e-10,
        )
        assert abs(np.vdot(receiver, found.receivers[:, k])) == pytest.approx(
            np.linalg.norm(receiver)
        )


def test_noma_finds_the_bottleneck_among_many_users():
    h = draw(1, 3, 9, distance_range=(2, 3))[0][0]
    found = wpcn.solve(h, method="noma")
    assert found.ok
    assert rescored(found, h, None)[0] == pytest.approx(float(found.upper_bound), rel=1e-8)
    assert wpcn.solve(draw(1, 8, 16)[0], method="noma").ok.all()
    with pytest.raises(ValueError, match="at most 16 users"):
        wpcn.solve(draw(0, 8, 17)[0], method="noma")


@pytest.mark.parametrize(
    ("method", "objective"), [("tdma", "min"), ("tdma", "sum"), ("noma", "sum")]
)
def test_the_largest_size(method, objective):
    assert wpcn.solve(
        draw(2, 64, 32)[0], system=wpcn.System(objective=objective), method=method
    ).ok.all()


@pytest.mark.parametrize(("method", "objective"), PROBLEMS[:4])
@pytest.mark.parametrize("limit", [1, 3, 8])
def test_the_upper_bound_holds_at_any_number_of_steps(method, objective, limit):
    h, system = (
        draw(40, 4, 5, distance_range=(1, 2))[0],
        wpcn.System(circuit_energy=2e-5, objective=objective),
    )
    early, best = (wpcn.solve(h, None, system, method, max_iterations=n) for n in (limit, None))
    assert_honest(early, h)
    assert best.ok.all()
    assert (early.upper_bound >= best.rate).all()
    assert (early.status == wpcn.Status.NOT_CONVERGED).any()


@every_problem
def test_a_curve_is_for_one_transmit_antenna(method, objective):
    h, system = draw(3, distances=1)[0], wpcn.System(harvester=LOGISTIC, objective=objective)
    with pytest.raises(ValueError, match="LogisticHarvester"):
        wpcn.solve(h, None, system, method)
    g = h[:, :1]
    same = replace(
        system,
        harvester=wpcn.LinearHarvester(system.harvester(g.abs()[:, 0] ** 2) / g.abs()[:, 0] ** 2),
    )
    close(wpcn.solve(h, g, system, method).rate, wpcn.solve(h, g, same, method).rate, 1e-9)


def test_a_silent_user_is_no_failure_but_an_short_of_energy_circuit_is():
    h, system = (
        wpcn.paper_channel(),
        replace(SUM, rate_weights=[1, 1, 1, 0.01], circuit_energy=1e-5),
    )
    found = wpcn.solve(h, None, system, "tdma")
    assert found.ok
    assert found.airtime[3] == found.powers[3] == found.budgets[3] == found.user_rates[3] == 0
    assert_honest(found, h)
    costly = replace(system, circuit_energy=[0, 0, 0, 1.0])
    assert wpcn.verify(replace(found, system=costly), h).violation > 0.9
    scored = wpcn.score(h, None, costly, tau=0.5, beams=found.beams)
    for failed in (wpcn.solve(h, None, costly, "tdma"), scored):
        assert (failed.status_names(), failed.rate) == (["energy_shortfall"], 0)


@pytest.mark.parametrize("method", ["tdma", "noma"])
def test_a_user_without_a_channel_leaves_the_sum_as_it_is(method):
    h = wpcn.paper_channel().requires_grad_()
    found = [wpcn.solve(x, None, SUM, method) for x in (h, torch.nn.functional.pad(h, (0, 1)))]
    assert found[1].ok
    for name in ("rate", "tau"):
        close(*(getattr(one, name) for one in found), 1e-8)
        close(
            *(torch.autograd.grad(getattr(one, name), h, retain_graph=True)[0] for one in found),
            0,
            1e-4,
        )


@every_problem
def test_score_gives_back_what_was_solved(method, objective):
    h, system = draw(5)[0], wpcn.System(objective=objective, rate_weights=[1, 2, 1, 1.5])
    found = wpcn.SolverLayer(system, method)(h)
    extra = {
        "tdma": {"slots": 2 * found.airtime},
        "noma": {},
        "sdma": {"receivers": found.receivers},
    }

    def scored(h, tau, beams, extra):
        return wpcn.score(h, None, system, tau=tau, beams=beams, access=found.access, **extra)

    for again in (scored, torch.vmap(scored)):
        again = again(h, found.tau, found.beams, extra[found.access])
        assert again.access == found.access
        close(again.user_rates, found.user_rates, 1e-9)
    assert wpcn.plot_solution(found[0]).axes


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"slots": [0.1] * 4}, "slots apply only"),
        ({"access": "noma", "receivers": torch.ones(6, 4)}, "receivers do not apply"),
        ({"access": "ofdma"}, "unknown access"),
        ({"access": "tdma", "slots": [torch.inf] * 4}, "slots holds infinity"),
    ],
)
def test_score_refuses_what_its_scheme_lacks(options, cause):
    with pytest.raises(ValueError, match=cause):
        wpcn.score(wpcn.paper_channel(), tau=0.5, beams=torch.ones(6, 1), **options)


def numbers(*values):
    return torch.tensor(values, dtype=torch.float64).squeeze()


@free_and_fixed
@pytest.mark.parametrize("kind", ["beacon", "two beams", "stored", "curve"])
@pytest.mark.parametrize(
    ("method", "objective"), [*PROBLEMS, ("optimal", "min"), ("zf-joint", "min")]
)
def test_gradients(method, objective, kind, fixed):
    users = 6 if kind == "two beams" else 3
    beacon = {"beacon": 2, "two beams": 2, "curve": 1}.get(kind, 6)
    h, g = draw(3, 6, users, 3, distance_range=(1.4, 1.6), rician_factor=0, beacon_antennas=beacon)
    inputs = {"h": h, "g": g, "power": numbers(2), "noise": numbers(1e-8)} | fixed
    inputs |= {"rate_weights": torch.linspace(1, 1.3, users).double()}
    inputs |= {"circuit_energy": numbers(1e-6)}
    if kind == "two beams":  # circuits that take most of what an even spread gives
        inputs["circuit_energy"] = 0.23 * g.abs().square().sum(-2) * (1 if fixed else 2)
    if kind == "stored":
        inputs["stored_energy"] = numbers(1e-4, 3e-4, 2e-5)

    def solve(h, g, tau=None, **fields):
        curve = {"harvester": LOGISTIC} if kind == "curve" else {}
        return wpcn.solve(h, g, wpcn.System(**fields, **curve, objective=objective), method, tau)

    assert kind != "two beams" or solve(**inputs).beams[..., 1].abs().max() > 0.1
    fields = "rate", "tau", "airtime", "powers", "covariance", "user_rates", "beams"
    assert_matches_differences(solve, inputs, fields, 2e-4, step=1e-4)


@pytest.mark.parametrize(
    ("method", "objective"), [*PROBLEMS, ("optimal", "min"), ("zf-joint", "min")]
)
def test_gradients_where_some_samples_do_not_charge(method, objective):
    def solve(h, stored):
        return wpcn.solve(h, None, wpcn.System(objective=objective, stored_energy=stored), method)

    inputs = {
        "h": draw(2, 4, 3, distances=2)[0],
        "stored": numbers(4e-2, 5e-2, 3e-2) * numbers(1, 1e-3)[:, None],
    }
    assert (solve(**inputs).tau == 0).tolist() == [True, False]
    fields = ("rate", "tau", "airtime", "powers", *["leftover"] * (method == "optimal"))
    assert_matches_differences(solve, inputs, fields, 1e-4)


@pytest.mark.parametrize(("method", "objective"), [*PROBLEMS, ("optimal", "min")])
def test_the_gradients_at_an_empty_battery_and_at_no_charging(method, objective):
    def rate(stored, tau):
        system = wpcn.System(objective=objective, stored_energy=stored * numbers(1, 0, 0, 0) + base)
        return wpcn.solve(wpcn.paper_channel(), None, system, method, tau, tol=1e-9).rate

    base = numbers(1e-5 * (objective == "min"), 1e-3, 2e-3, 1e-3)
    stored, tau = (numbers(0).requires_grad_() for _ in range(2))
    by_stored, by_tau = torch.autograd.grad(start := rate(stored, tau), (stored, tau))
    close(by_stored, (rate(stored + 1e-10, tau) - start) / 1e-10, 1e-2)
    close(by_tau, (rate(stored, tau + 1e-7) - start) / 1e-7, 1e-2)


@pytest.mark.parametrize(
    "flags", ["--schemes", "--schemes --batteries", "--batteries", "--batteries --harvesters"]
)
@pytest.mark.parametrize("samples", [600, pytest.param(20_000, marks=pytest.mark.slow)])
def test_hard_samples(flags, samples):
    assert stress.main(f"{flags} --samples {samples} --batch 20 --largest 8 6".split()) == 0


@pytest.mark.parametrize("method", ["optimal", "noma", "zf-joint"])
def test_a_user_without_a_battery_keeps_its_instant_of_charging(method):
    h = torch.diag(torch.tensor([1e-10, 2e-10, 0.5], dtype=torch.float64))
    found = wpcn.solve(h, None, wpcn.System(noise=1e-20, stored_energy=[1, 1, 0]), method)
    assert found.ok
    assert 0 < found.tau < 1e-6
    assert_honest(found, h)
    close(found.rate, 1, 1e-6)


def test_nomas_upper_bound_allows_for_rounding_at_over_200_db():
    h, _ = draw(300, 2, 14)
    stored = 10 ** (1 + 8 * torch.rand(300, 14, generator=seeded(), dtype=torch.float64))
    system = wpcn.System(noise=1e-18, objective="sum", stored_energy=stored)
    found = wpcn.solve(h, None, system, "noma", tau=0.0)
    # Cauchy and Binet's expansion of the determinant has no cancellation.
    first, second = (h * (stored / 1e-18).sqrt()[:, None]).unbind(1)
    minors = first[:, :, None] * second[:, None] - second[:, :, None] * first[:, None]
    singles = (first.abs().square() + second.abs().square()).sum(-1)
    exact = (1 + singles + minors.abs().square().sum((1, 2)) / 2).log2()
    assert found.ok.all()
    assert (found.upper_bound >= exact).all()
    close(found.rate, exact, 1e-7)
