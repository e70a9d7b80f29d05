"""`maximise` on a few twists, each beside an independent answer, and its memory.

python eval/twists.py [surface floors batteries kinks relaxation textbook slsqp memory] [--quick]
"""

import argparse
import multiprocessing
import sys
import time
import warnings

import constrained
import numpy as np
import peers
import torch
from benchmark import SYSTEM, channels, heading, memory, parse_parts, row, timed
from gallery import run_example
from hock_schittkowski import PROBLEMS
from scipy.optimize import minimize

import wpcn_torch as wpcn

SNR = SYSTEM.efficiency * SYSTEM.power / SYSTEM.noise
ELEMENTS, FEW_CALLS, RESTARTS = 64, 40, 8
DRAWS = 200  # of Gaussian randomisation


def by_scipy(function, start):
    """The value at which L-BFGS-B ends."""

    def loss(x):
        x = torch.tensor(x, requires_grad=True)
        value = -function(x).log()
        return value.item(), torch.autograd.grad(value, x)[0].numpy()

    return np.exp(-minimize(loss, start.numpy(), jac=True, method="L-BFGS-B").fun)


def surface(quick):
    count, generator = 2 if quick else 32, torch.Generator().manual_seed(0)
    direct = channels(6, 4, count, distances=4)
    to_surface = channels(6, ELEMENTS, count, 1, distances=3)
    to_users = channels(ELEMENTS, 4, count, 2, distances=1)

    def rate(phases, rows=slice(None)):
        links = direct[rows], to_surface[rows], to_users[rows]
        return wpcn.solve(wpcn.surface_channel(*links, phases)).rate

    shape = 2 if quick else RESTARTS, count, ELEMENTS
    starts = 2 * torch.pi * torch.rand(shape, dtype=torch.float64, generator=generator)
    early = wpcn.maximise(rate, starts[0], max_iterations=FEW_CALLS).value
    theirs = [by_scipy(lambda x, i=i: rate(x, i), starts[-1, i]) for i in range(count)]
    best = wpcn.maximise(rate, starts).best().value.maximum(torch.tensor(theirs))
    what = f"{ELEMENTS} surface phases, {FEW_CALLS} calls from one start"
    return what, f"The best of {len(starts)} whole searches and SciPy's", early / best


def floors(quick):
    count = 2 if quick else 32
    h, found = channels(6, 4, count), constrained.sum_with_floors(count).solve()
    least = constrained.FLOOR * wpcn.solve(h, method="tdma").rate
    theirs = [
        peers.tdma_sum_with_floors(one.numpy(), SNR, float(f))
        for one, f in zip(h, least, strict=True)
    ]
    what = f"TDMA's sum with a floor under each rate ({int(found.converged.sum())} converged)"
    return what, "CVXPY", found.value * found.feasible / torch.tensor(theirs)


def is_solved(problem, x):
    value, slack = problem(x)
    is_feasible = (slack >= -1e-6).all()
    return bool(
        is_feasible and -value < problem.least_cost + 1e-6 * max(1, abs(problem.least_cost))
    )


def with_equalities(problem):
    """SLSQP gets them as such, since it fails on two opposite slacks."""
    count = len(problem.statement(*problem.start)[2])

    def function(x):
        value, slack = problem(x)
        return value, slack[: len(slack) - count]

    start = problem.start.clamp(problem.low, problem.high)
    return constrained.by_slsqp(function, start, problem.low, problem.high, count)


def textbook(quick):
    """For each search: how many it solves, its false claims of success, and its median calls."""
    runs = {"`maximise`": [], "SLSQP": []}
    for problem in PROBLEMS.values():
        found = wpcn.maximise(problem, problem.start, bounds=(problem.low, problem.high))
        ours = found.point, bool(found.converged), found.history.shape[-1]
        for name, (x, claims, calls) in zip(runs, (ours, with_equalities(problem)), strict=True):
            runs[name].append((is_solved(problem, x), claims and not is_solved(problem, x), calls))
    heading(f"{len(PROBLEMS)} of Hock and Schittkowski", "Solved", "False claims", "Median calls")
    figures = {}
    for name, results in runs.items():
        solved, false_claims, calls = zip(*results, strict=True)
        figures[name] = sum(solved), sum(false_claims), np.median(calls)
        row(name, *figures[name])
    return figures


def slsqp(quick):
    """A twist counts as solved within 1e-5 of the better of the two searches."""
    count = 2 if quick else 32
    twists = {
        "TDMA's sum with floors": constrained.sum_with_floors(count),
        "Power splitting, slacks as logarithms": constrained.power_splitting(count),
        "The same, slacks as ratios": constrained.power_splitting(count, False),
        "TDMA's least rate with SINR floors": constrained.least_rate_with_downlink_floors(count),
    }
    columns = (
        "Solved",
        "By SLSQP",
        "False claims",
        "Median calls",
        "SLSQP's",
        "Time over its loop's",
    )
    heading(f"{count} networks of 6x4", *columns)
    for name, twist in twists.items():
        running = []
        twist.solve(callback=lambda so_far, running=running: running.append(so_far.status_names()))
        found, seconds = timed(twist.solve)
        results, their_seconds = timed(
            lambda twist=twist: [constrained.twist_by_slsqp(twist, i) for i in range(count)]
        )
        theirs, their_calls = torch.tensor(results, dtype=torch.float64).T
        ours = found.value * found.feasible
        good = ours.maximum(theirs) * (1 - 1e-5)
        calls = 1 + (np.array(running) == "stopped").sum(0)
        solved = (found.converged & (ours >= good)).sum(), (theirs >= good).sum()
        counts = map(int, (*solved, (found.converged & (ours < good)).sum()))
        medians = np.median(calls), np.median(their_calls)
        row(name, *counts, *(f"{m:.0f}" for m in medians), f"{seconds / their_seconds:.2f}")


def share_of_cvxpy(study, values):
    harvest, capacity = SYSTEM.efficiency * SYSTEM.power, study.CAPACITY
    best = [peers.tdma_with_batteries(h, harvest, SYSTEM.noise, capacity) for h in study.h.numpy()]
    return values / torch.tensor(best)


def batteries(quick):
    study = run_example("batteries", NETWORKS=1 if quick else 8)
    what = f"Ten blocks with batteries ({int(study.planned.converged.sum())} converged)"
    return what, "CVXPY", share_of_cvxpy(study, study.planned.value)


def kinks(quick):
    """The batteries again, with no constraints: every minimum and every full battery is a kink."""
    study = run_example("batteries", NETWORKS=1 if quick else 8)

    def mean_rate(x):
        shares = x["time"].softmax(-1)
        tau, slots = shares[..., 0].clamp(1e-12, 1 - 1e-12), shares[..., 1:]
        given = {
            "tau": tau,
            "beams": constrained.unit_power(x["beams"]),
            "slots": slots,
            "access": "tdma",
        }
        harvest = wpcn.score(study.h, **given, powers=0.0).leftover
        stored = [torch.zeros_like(harvest[:, 0])]
        for gained, saved in zip(harvest.unbind(1), x["saved"].unbind(1), strict=True):
            stored.append((stored[-1] + gained).clamp(max=study.CAPACITY) * saved.sin().square())
        before, after = torch.stack(stored[:-1], 1), torch.stack(stored[1:], 1)
        system, powers = wpcn.System(stored_energy=before), (before + harvest - after) / slots
        return wpcn.score(study.h, None, system, **given, powers=powers).rate.mean(-1)

    start = {
        "time": study.start["time"].log(),
        "beams": study.start["beams"],
        "saved": study.start["kept"] + 0.3,
    }
    found = wpcn.maximise(mean_rate, start, max_iterations=600 if quick else None)
    return "The same as a sum of minima", "CVXPY", share_of_cvxpy(study, found.value)


def relaxation(quick):
    """One antenna and TDMA, so that only the users' gains matter, and a relaxation is at home."""
    count, elements = (2, 8) if quick else (32, 32)
    study = run_example("reflecting_surface", NETWORKS=count, ANTENNAS=1, ELEMENTS=(elements,))
    links, starts, system = study.links, study.starts, study.system
    peer = peers.PhaseRelaxation(elements + 1, links[0].shape[-1])
    generator = np.random.default_rng(0)

    def rate(phases):
        return wpcn.solve(wpcn.surface_channel(*links, phases), None, system, "tdma").rate

    def by_relaxation(direct, into, out):
        paths = torch.cat(
            [into.mT * out, direct]
        ).numpy()  # the last entry of v is the direct path's
        drawn = peer.candidates(paths.conj(), DRAWS, generator)
        h = wpcn.surface_channel(direct, into, out, np.angle(drawn[:, :-1] / drawn[:, -1:]))
        return wpcn.solve(h, None, system, "tdma").rate.max()

    by_relaxation(*(link[0] for link in links))  # compiles both
    begun = time.perf_counter()
    ours = wpcn.maximise(rate, starts, tol=1e-4, max_iterations=100).best().value
    middle = time.perf_counter()
    theirs = torch.stack([by_relaxation(*network) for network in zip(*links, strict=True)])
    quick_ms, slow_ms = (
        1e3 * span / count for span in (middle - begun, time.perf_counter() - middle)
    )
    what = (
        f"{elements} phases under TDMA, 4 starts: {ours.mean():.4f} bit/s/Hz in {quick_ms:.0f} ms"
    )
    against = f"A relaxation and {DRAWS} draws: {theirs.mean():.4f} in {slow_ms:.0f} ms"
    return what, against, ours / theirs


def peak_memory(problems, unknowns):
    weights = torch.logspace(0, 6, unknowns, dtype=torch.float64)
    start = torch.ones(problems, unknowns, dtype=torch.float64).cumsum(0)
    wpcn.maximise(lambda x: -x.square().sum(), weights[:2])  # loads the search
    before = memory("VmRSS")
    wpcn.maximise(lambda x: -(weights * x * x).sum(-1), start, max_iterations=200)
    return memory("VmHWM") - before


def main(words=None):
    twists = {twist.__name__: twist for twist in (surface, floors, batteries, kinks, relaxation)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    args = parse_parts(parser, [*twists, "textbook", "slsqp", "memory"], words)
    parts, shares = args.parts, {}
    heading("Problem", "Networks", "Against", "Mean share", "Worst", "Seconds")
    for name in filter(twists.get, parts):
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Solution may be inaccurate")
            (what, against, share), seconds = timed(twists[name], args.quick)
        row(
            what, len(share), against, f"{share.mean():.4%}", f"{share.min():.4%}", f"{seconds:.1f}"
        )
        shares[name] = share
    for table in (textbook, slsqp):
        if table.__name__ in parts:
            print()
            shares[table.__name__] = table(args.quick)
    for unknowns in (512, 1024) * ("memory" in parts and sys.platform == "linux"):
        with multiprocessing.get_context("spawn").Pool(1) as pool:
            peak = pool.apply(peak_memory, (100, unknowns))
        print(f"100 problems of {unknowns:,} unknowns: {peak / 1e6:.0f} MB")
    return shares


if __name__ == "__main__":
    main()
