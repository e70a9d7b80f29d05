"""Each example of docs/examples against an independent answer: small, and under `slow` whole."""

import itertools
from pathlib import Path

import cvxpy as cp
import numpy as np
import peers
import pytest
import torch
from gallery import EXAMPLES, run_example
from helpers import assert_shows_figures, close, field_file
from scipy.io import loadmat
from scipy.optimize import minimize_scalar

import wpcn_torch as wpcn

SNR = wpcn.System().efficiency / wpcn.System().noise


@pytest.fixture(params=["small", pytest.param("whole", marks=pytest.mark.slow)])
def run(request, tmp_path, monkeypatch):
    def at_its_size(name, **small):
        monkeypatch.chdir(tmp_path)
        study = run_example(name, **(small if request.param == "small" else {}))
        study.is_whole = request.param == "whole"
        assert_shows_figures(study)
        return study

    return at_its_size


def heard(channel, covariance):
    """tr(Gᴴ S G), for a vector or a matrix G."""
    channel = np.reshape(np.asarray(channel), (len(channel), -1))
    return cp.real(cp.trace((channel @ channel.conj().T) @ covariance))


def in_slots(slots, snr_times_slot):
    return -cp.rel_entr(slots, slots + snr_times_slot) / np.log(2)


def covariance(antennas):
    variable = cp.Variable((antennas, antennas), hermitian=True)
    return variable, cp.real(cp.trace(variable))


def test_every_example_has_a_test():
    text = Path(__file__).read_text("utf-8")
    assert [name for name in EXAMPLES if f'"{name}"' not in text] == []


def test_the_plain_algorithm_1(run):
    study = run("algorithm_1", SAMPLES=3)
    h = study.h.detach().requires_grad_()
    expected = wpcn.solve(h, method="alternating", tau=study.TAU).rate
    close(study.rates[-1], expected, 1e-6)
    assert (study.rates[-1] > 1.1 * study.rates[0]).all()
    (gradient,) = torch.autograd.grad(expected.sum(), h)
    assert ((study.h.grad - gradient).norm(dim=(1, 2)) < 1e-3 * gradient.norm(dim=(1, 2))).all()


def test_the_small_paper(run):
    study = run("small_paper", SAMPLES=8, POWERS_DBM=(20, 30), ELEMENTS=(8, 32))
    rates = study.by_power.rates[30]
    assert all(torch.equal(rates[name], study.by_size.rates[32][name]) for name in rates)
    assert (rates["Proposed"] > rates["Random RIS"]).all()
    assert (rates["No RIS"] >= rates["No RIS, ZF"] * (1 - 1e-6)).all()
    close(study.history[0], rates["Random RIS"].mean(), 1e-9)
    assert len(study.shown) == len([*study.OUT.glob("*.pdf")]) == 4
    assert f"{rates['Proposed'].mean():#.4g}" in (study.OUT / "table.tex").read_text("utf-8")
    assert len(EXAMPLES["small_paper"].read_text("utf-8").splitlines()) < 80


def test_swipt(run):
    study = run("swipt", SAMPLES=2, FLOORS_DB=(10, 35))
    unit = study.HARVEST_FLOOR / study.EFFICIENCY  # of received power
    for (place, floor), n in itertools.product(enumerate(study.floors.flatten().tolist()), (0, 1)):
        # Each beam's covariance is in units that keep the leaks near 1, or Clarabel fails.
        g, beams = study.g[n].numpy() / unit**0.5, [covariance(3)[0] for _ in range(3)]
        bases = [np.linalg.pinv(g.conj().T) * (floor**-0.5) ** (1 - row) for row in np.eye(3)]
        split, constraints = cp.Variable(3), [beam >> 0 for beam in beams]
        for k, one in enumerate(g.T):
            gains = [
                heard(basis.conj().T @ one, beam) for basis, beam in zip(bases, beams, strict=True)
            ]
            disturbance = sum(gains[:k] + gains[k + 1 :]) + study.NOISE / unit * cp.inv_pos(
                split[k]
            )
            constraints += [gains[k] >= floor * disturbance, sum(gains) >= cp.inv_pos(1 - split[k])]
        power = sum(heard(basis.conj().T, beam) for basis, beam in zip(bases, beams, strict=True))
        least = cp.Problem(cp.Minimize(power), constraints).solve(cp.CLARABEL)
        close(-study.cheapest.value[place, n], least, 1e-4)
    assert study.cheapest.converged.all()
    met = study.traded.feasible
    assert met[0].all()
    assert (study.traded.value <= wpcn.solve(study.g).upper_bound)[met].all()
    assert (study.rates.diff() < 0).all()


def test_the_surface(run):
    study = run("reflecting_surface", SAMPLES=4, ELEMENTS=(6,))
    means = {name: rate.mean() for name, rate in study.rates[study.ELEMENTS[-1]].items()}
    assert means["Continuous phases"] > means["2-bit, searched"] > means["1-bit, searched"]
    assert means["1-bit, searched"] >= means["1-bit, rounded"] > means["Random phases"]
    links = study.draw_links(6)
    starts = study.starts[..., :6]
    tuned = torch.cat([wpcn.maximise(lambda x: study.rate(links, x), starts).point, starts])
    for bits in (1, 2):
        levels = 2 * torch.pi * torch.arange(2**bits).double() / 2**bits
        best = study.rate(links, torch.cartesian_prod(*[levels] * 6)[:, None]).amax(0)
        share = study.discrete(links, tuned, bits)[1].amax(0) / best
        assert share.max() < 1 + 1e-7
        assert share.mean() > 0.995


def test_placement(run):
    study = run("placement", SAMPLES=2, GRID=25)
    across = torch.linspace(0, 1, 151, dtype=torch.float64)
    floor = study.low + (study.high - study.low) * torch.cartesian_prod(across, across)
    assert (study.beacon.value > 0.999 * study.with_beacon(floor[:, None]).amax(0)).all()
    stops = torch.linspace(-study.TRACK / 2, study.TRACK / 2, 32, dtype=torch.float64)
    rates, slack = study.with_movable_antennas(torch.combinations(stops, 4)[:, None])
    assert (study.moved.value > 0.999 * (rates * (slack >= 0).all(-1)).amax(0)).all()
    assert (study.moved.point.diff() > study.HALF_WAVELENGTH - 1e-6).all()


def test_two_time_scales(run):
    study = run("two_time_scales", DRAWS=2, ELEMENTS=8, GRID=7)
    assert (study.placed.value > (1 - 1e-4) * study.swept.amax(0)).all()
    x, step = torch.full((study.SAMPLES,), 3.0, dtype=torch.float64, requires_grad=True), 1e-4
    (slope,) = torch.autograd.grad(study.mean_rate(x).sum(), x)
    peaks = study.best_phases(x.detach()).point[None]  # a fresh search may end on another one
    above, below = (study.best_phases(x.detach() + by, peaks).value for by in (step, -step))
    close(slope, (above - below).mean(-1) / (2 * step), 2e-3)


def test_an_exposure_limit(run):
    study = run("exposure_limit", SAMPLES=2, LIMITS_DBM=(-20, -10))
    for (place, limit), n in itertools.product(enumerate(study.limits.flatten().tolist()), (0, 1)):
        (energy, power), slots, h = covariance(4), cp.Variable(3), study.h[n].T.numpy()
        tau = 1 - cp.sum(slots)
        limits = [heard(f / limit**0.5, energy) <= tau for f in study.f[n].T.numpy()]
        snr = cp.hstack([heard(SNR**0.5 * np.linalg.norm(one) * one, energy) for one in h])
        goal = cp.Maximize(cp.min(in_slots(slots, snr)))
        best = cp.Problem(goal, [energy >> 0, power <= tau, *limits]).solve(cp.CLARABEL)
        close(study.found.value[place, n], best, 1e-5)
        close(study.upper_bound[place, n], best, 1e-4)


def test_users_with_several_antennas(run):
    study = run("multi_antenna_users", SAMPLES=2, USER_ANTENNAS=(1, 2))
    several, one = study.found.values()
    plain = wpcn.solve(study.draw(1)[..., 0].mT, None, study.system, "tdma").rate
    close(one[0].value, plain, 1e-6)
    close(several[0].value, plain, 1e-5)
    assert (several[-1].value >= one[-1].value).all()
    for links, found in zip(
        study.draw(study.USER_ANTENNAS[-1])[:2], several[-1].value[:2], strict=True
    ):
        (energy, power), slots, rates, spends = covariance(4), cp.Variable(3), [], []
        for slot, link in zip(slots, links, strict=True):
            gains = 1e-3 * torch.linalg.svdvals(link).square().numpy() / study.system.noise
            modes = cp.Variable(len(gains), nonneg=True)  # millijoules
            rates.append(cp.sum(in_slots(slot, cp.multiply(gains, modes))))
            spends.append(cp.sum(modes) <= 1e3 * study.system.efficiency * heard(link, energy))
        constraints = [energy >> 0, power <= 1 - cp.sum(slots), *spends]
        close(
            found, cp.Problem(cp.Maximize(cp.minimum(*rates)), constraints).solve(cp.CLARABEL), 1e-5
        )


def test_edge_computing_against_brute_force(run):
    study = run("edge_computing", SAMPLES=3, DEVICES=6, DISTANCES=(3.0,))
    gains = study.gains[:3]
    modes = torch.tensor([*itertools.product([False, True], repeat=study.DEVICES)])
    best = study.best_rate(gains, modes[:, None].expand(-1, 3, -1)).amax(0)
    close(study.best_modes(gains)[0], best, 1e-6)


def test_edge_computing_against_stored_optima():
    stored = loadmat(field_file("offloading.mat"))
    study = run_example("edge_computing", SAMPLES=1, DISTANCES=(3.0,))
    found = study.best_modes(torch.tensor(stored["input_h"][:20]))[0]
    close(found, stored["output_obj"][:20, 0], 1e-5)


def test_energy_efficiency(run):
    """Divided by the energy spent (Charnes and Cooper), the problem is convex."""
    study = run("energy_efficiency", SAMPLES=2, FLOORS=(0.2, 0.8))
    noise, efficiency = wpcn.System().noise, wpcn.System().efficiency
    for n, h in enumerate(study.h[:2].mT.numpy()):
        (energy, power), slots, block = covariance(4), cp.Variable(3), cp.Variable()
        harvest = cp.hstack([efficiency * heard(one, energy) for one in h])
        gains = np.linalg.norm(h, axis=1) ** 2 / noise
        rates = in_slots(slots, cp.multiply(gains, harvest - study.USER_CIRCUIT * slots))
        physics = [energy >> 0, power <= block - cp.sum(slots)]

        def best(goal, *constraints, physics=physics):
            return cp.Problem(cp.Maximize(goal), [*physics, *constraints]).solve(cp.CLARABEL)

        close(study.max_min.value[n], best(cp.min(rates), block == 1), 1e-5)
        close(study.fair.value[n], best(cp.sum(cp.log(rates)), block == 1), 0, 1e-4)
        for floor, found in zip(
            study.floors[:, n].tolist(), study.efficient.value[:, n], strict=True
        ):
            spent = power + study.STATIC_POWER * block
            close(found, best(cp.sum(rates), spent == 1, rates >= floor * block), 1e-4)


def test_time_shared_beams(run):
    study = run("time_shared_beams", POWERS_DBM=(30, 36))
    assert (study.shared.value > 1.01 * study.steady.upper_bound).any()
    assert (study.shared.value > (1 - 1e-5) * study.steady.rate).all()
    # For two users, every efficient beam mixes their matched beams, brought into phase.
    aimed = study.h / study.h.norm(dim=-2, keepdim=True)
    first, second = aimed.unbind(-1)
    second = second * torch.linalg.vecdot(second, first).sgn()[:, None]
    mix = torch.linspace(0, 1, 21, dtype=torch.float64)[:, None, None]
    beams = torch.nn.functional.normalize(mix * first + (1 - mix) * second, dim=-1)
    gains = (beams[..., None, :].conj() @ study.h)[..., 0, :].abs().square()
    for watts, found in zip(study.watts, study.shared.value, strict=True):
        out = study.rectifier(watts * gains)
        mixed = mix[..., None, None] * out + (1 - mix[..., None, None]) * out[:, None]
        close(found, study.rate_from(mixed.flatten(0, 2)).amax(0), 2e-2)


def test_batteries(run):
    study = run("batteries", SAMPLES=1, BLOCKS=10)
    assert study.planned.converged.all()
    system = wpcn.System()
    for h, found in zip(study.h.numpy(), study.planned.value, strict=True):
        best = peers.tdma_with_batteries(h, system.efficiency, system.noise, study.CAPACITY)
        close(found, best, 1e-4)


def test_a_uav(run):
    study = run("uav", SAMPLES=1, SLOTS=12)
    for found in (study.flown, study.circling):
        assert found.converged.all()
        for gains, value in zip(study.gains_along(found.point["path"]), found.value, strict=True):
            close(value, peers.uav_on_its_path(gains.numpy(), study.SNR), 1e-4)
    assert (study.flown.value > study.circling.value).all()
    steps = torch.nn.functional.pad(study.flown.point["path"], (0, 0, 1, 1)).diff(dim=-2)
    assert steps.norm(dim=-1).max() < study.MOST_STEP * (1 + 1e-6)


@pytest.mark.slow
def test_twenty_uavs_converge():
    """Under IPOPT's monotone barrier alone, four of them stall."""
    study = run_example("uav", until="wpcn.maximise(", SAMPLES=20)
    options = {"bounds": study.bounds, "least": True, "method": "ipopt"}
    assert wpcn.maximise(study.mission, study.start, **options).converged.all()


def test_a_star_surface(run):
    """With r = e^(iθ) cos β and t = i e^(iθ) sin β, both equalities hold by themselves."""
    study = run("star_surface", SAMPLES=2, RESTARTS=12, ELEMENTS=(2,))
    free, tied = (each[0] for each in study.found.values())
    assert (free.value > tied.value * (1 - 1e-6)).all()

    def rate(angles):
        turn, split = angles.unbind(-1)
        return study.rate(
            torch.exp(1j * turn)[..., None] * torch.stack([split.cos(), 1j * split.sin()], -1)
        )

    r, t = tied.point.unbind(-1)
    turn = torch.where(r.abs() > t.abs(), r, -1j * t).sgn()
    angles = torch.stack([turn.angle(), torch.atan2((t / turn).imag, (r / turn).real)], -1)
    close(wpcn.maximise(rate, angles).value, tied.value, 1e-5)
    if not study.is_whole:
        turns, splits = torch.arange(12.0) * torch.pi / 6, torch.arange(8.0) * torch.pi / 8
        grid = torch.cartesian_prod(turns, splits, turns, splits).view(-1, 1, 2, 2).double()
        assert (tied.value >= rate(grid).amax(0)).all()


def test_secrecy(run):
    """At a given cap on the eavesdroppers' SINR, Charnes and Cooper's transform gives an SDP."""
    study = run("secrecy", SAMPLES=2, SHARES=(0.3, 0.7))
    jammed, plain = study.found.values()
    assert jammed.converged.all()
    assert (jammed.value > plain.value).all()
    for place, n in ((0, 0), (-1, 1)):
        h, g = (link[n].numpy() / study.NOISE**0.5 for link in (study.h, study.g))
        (data, sent), (noise, jamming), scale = (
            covariance(4),
            covariance(4),
            cp.Variable(nonneg=True),
        )
        cap, floor = cp.Parameter(nonneg=True), float(study.floors[place, n]) / study.NOISE
        limits = [data >> 0, noise >> 0, sent + jamming <= scale, heard(h, noise) + scale == 1]
        for one in g.T / floor**0.5:
            limits.append(heard(one, data) <= cap * (heard(one, noise) + scale / floor))
            limits.append(heard(one, data + noise) >= scale)
        problem = cp.Problem(cp.Maximize(heard(h, data)), limits)

        def loss(log_cap, cap=cap, problem=problem):
            cap.value = np.exp(log_cap)
            return np.log2((1 + cap.value) / (1 + problem.solve(cp.CLARABEL)))

        best = -minimize_scalar(loss, bounds=(-12, 2), options={"xatol": 0.02}).fun
        close(jammed.value[place, n], best, 1e-4)


def test_sensing(run):
    study = run("sensing", SAMPLES=2, ANTENNAS=4, FLOORS=(0.5, 1.1))
    assert study.found.converged.all()
    for (place, floor), n in itertools.product(enumerate(study.FLOORS), (0, 1)):
        (energy, power), slots = covariance(study.ANTENNAS), cp.Variable(3)
        tau, targets = 1 - cp.sum(slots), study.steering(study.TARGET_DEGREES).T.numpy()
        limits = [energy >> 0, power <= tau, *(heard(a, energy) >= floor * tau for a in targets)]
        snr = [heard(SNR**0.5 * np.linalg.norm(one) * one, energy) for one in study.h[n].T.numpy()]
        best = cp.Problem(cp.Maximize(cp.min(in_slots(slots, cp.hstack(snr)))), limits)
        close(study.found.value[place, n], best.solve(cp.CLARABEL), 1e-5)


def test_outage(run):
    study = run("outage", SAMPLES=200)
    perfect, redone, frozen = study.rates.values()
    assert (perfect * (1 + 1e-8) >= redone).all()
    assert (redone * (1 + 1e-8) >= frozen).all()
    # By hand: a user sends what it planned, if it has harvested that much.
    h, design, system = study.truth, study.design, wpcn.System()
    harvest = system.efficiency * design.tau[:, None] * (h.mH @ design.beams).abs().square().sum(-1)
    powers = design.powers.minimum(harvest / (1 - design.tau[:, None]))
    gains = (design.receivers.mH @ h).abs().square() * powers[:, None]
    own, noise = gains.diagonal(0, 1, 2), system.noise * design.receivers.abs().square().sum(1)
    rates = (1 - design.tau[:, None]) * (1 + own / (gains.sum(-1) - own + noise)).log2()
    close(frozen, rates.amin(-1), 1e-7)
    found = wpcn.compare(h, methods=[], channel_error=study.ERROR, given="truth")
    close(found.reports["optimal-on-truth"].rates, perfect, 1e-7)
    outages = [
        (rate < study.TARGET).double().mean() for rate in (found.reports["optimal"].rates, redone)
    ]
    close(*outages, 0, 3 * study.SAMPLES**-0.5 / 2)  # its errors are other draws


def test_access_schemes(run):
    study = run("access_schemes", SAMPLES=3, POWERS_DBM=(20, 38))
    for (objective, _), solution in study.found.items():
        close(wpcn.verify(solution, study.h).rate, solution.rate, 1e-6)
        assert (solution.rate <= study.found[objective, "noma"].upper_bound * (1 + 1e-6)).all()
