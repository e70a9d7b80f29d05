"""`maximise` on a few variants, each beside an independent answer, and its memory.

python eval/variants.py [surface floors kinks textbook slsqp misleading star horizons ...] [--quick]
python eval/variants.py --against FOLDER    # the calls of another checkout, such as the last
release
"""

import argparse
import itertools
import multiprocessing
import sys
import time
import warnings

import constrained
import false_convergence
import horizons
import numpy as np
import peers
import torch
from benchmark import SYSTEM, both_checkouts, channels, heading, memory, parse_parts, row, timed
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
    variant = constrained.reflecting_surface(count, ELEMENTS)

    def rate(phases, rows=slice(None)):
        return variant.function({"phases": phases}, rows)

    shape = 2 if quick else RESTARTS, count, ELEMENTS
    starts = 2 * torch.pi * torch.rand(shape, dtype=torch.float64, generator=generator)
    early = wpcn.maximise(rate, starts[0], max_iterations=FEW_CALLS).value
    theirs = [by_scipy(lambda x, i=i: rate(x, i), starts[-1, i]) for i in range(count)]
    best = wpcn.maximise(rate, starts).best().value.maximum(torch.tensor(theirs))
    what = f"{ELEMENTS} surface phases, {FEW_CALLS} calls from one start"
    return what, f"The highest of {len(starts)} full searches and L-BFGS-B", early / best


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
    """A variant counts as solved within 1e-5 of the better of the two searches."""
    count = 2 if quick else 32
    variants = constrained.variants(count)
    columns = (
        "Solved",
        "By SLSQP",
        "False claims",
        "Median calls",
        "SLSQP's",
        "Time over its loop's",
    )
    heading(f"{count} samples of 6x4", *columns)
    for name, variant in variants.items():
        found, seconds = timed(variant.solve)
        results, their_seconds = timed(
            lambda variant=variant: [constrained.variant_by_slsqp(variant, i) for i in range(count)]
        )
        theirs, their_calls = torch.tensor(results, dtype=torch.float64).T
        ours = found.value * found.feasible
        good = ours.maximum(theirs) * (1 - 1e-5)
        calls = variant.calls()
        solved = (found.converged & (ours >= good)).sum(), (theirs >= good).sum()
        counts = map(int, (*solved, (found.converged & (ours < good)).sum()))
        medians = np.median(calls), np.median(their_calls)
        row(name, *counts, *(f"{m:.0f}" for m in medians), f"{seconds / their_seconds:.2f}")


def kinks(quick):
    """Ten blocks of batteries with no constraints: each minimum and full battery is a kink."""
    study = run_example("batteries", SAMPLES=1 if quick else 8, BLOCKS=10)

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
        "time": torch.cat([study.alone.tau[..., None], study.alone.airtime], -1).log(),
        "beams": study.alone.beams[..., :2] + study.h[..., :2].sgn() / 20,
        "saved": study.start["kept"] + 0.3,
    }
    found = wpcn.maximise(mean_rate, start, max_iterations=600 if quick else None)
    what = f"Ten blocks of batteries as a sum of minima, {found.history.shape[-1]:,} calls"
    return what, "CVXPY", found.value / horizons.batteries_by_cvxpy(study)


def relaxation(quick):
    """One antenna and TDMA, so that only the users' gains matter, and a relaxation is at home."""
    count, elements = (2, 8) if quick else (32, 32)
    study = run_example("reflecting_surface", SAMPLES=count, ANTENNAS=1, ELEMENTS=(elements,))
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


def misleading(quick):
    heading("Family", "Problems", "Converged", "Of those, short by over 1e-4", "Others within 1e-5")
    for family, (sizes, weights) in false_convergence.FAMILIES.items():
        counts = np.zeros(4, int)
        for size, weight in itertools.product(sizes, weights):
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                generator = torch.Generator().manual_seed(0)
                found, short = family(size, weight, 2 if quick else 20, generator).solve()
            claims = found.converged
            marks = claims | True, claims, claims & (short > 1e-4), ~claims & (short < 1e-5)
            counts += [int(each.sum()) for each in marks]
        row(family.__name__, *counts)


def star(quick):
    found = constrained.star_surface(2 if quick else 100).solve()
    print(
        f"A STAR-RIS with 48 equalities: {found.status_counts()}, {found.history.shape[-1]} calls"
    )


def solved_and_calls():
    """For each set of problems: how many converge, their mean value and the median calls."""
    runs = [wpcn.maximise(p, p.start, bounds=(p.low, p.high)) for p in PROBLEMS.values()]
    pairs = zip(PROBLEMS.values(), runs, strict=True)
    solved = sum(
        bool(found.converged) and is_solved(problem, found.point) for problem, found in pairs
    )
    figures = {"Hock and Schittkowski": (solved, 1.0, np.median([len(r.history) for r in runs]))}
    variants = constrained.variants(32) | {"An RIS": constrained.reflecting_surface(32, ELEMENTS)}
    for name, variant in variants.items():
        found = variant.solve()
        figures[name] = (
            int(found.converged.sum()),
            float(found.value.mean()),
            np.median(variant.calls()),
        )
    return figures


def against(folder):
    heading("Problems", "Solved", "By theirs", "Mean value over theirs", "Median calls", "Theirs")
    with both_checkouts(folder) as sides:
        ours, theirs = (side.apply(solved_and_calls) for side in sides)
    for name, (solved, value, calls) in ours.items():
        row(name, solved, theirs[name][0], f"{value / theirs[name][1]:.7f}", calls, theirs[name][2])


def main(words=None):
    variants = {variant.__name__: variant for variant in (surface, floors, kinks, relaxation)}
    tables = {table.__name__: table for table in (textbook, slsqp, misleading, star)}
    tables["horizons"] = horizons.report
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--against", metavar="FOLDER", help="only count another checkout's calls")
    args = parse_parts(parser, [*variants, *tables, "memory"], words)
    if args.against:
        return against(args.against)
    parts, shares = args.parts, {}
    warnings.filterwarnings("ignore", "Solution may be inaccurate")
    if variants.keys() & parts:
        heading("Problem", "Samples", "Against", "Mean share", "Worst", "Seconds")
    for name in filter(variants.get, parts):
        (what, peer, share), seconds = timed(variants[name], args.quick)
        row(what, len(share), peer, f"{share.mean():.4%}", f"{share.min():.4%}", f"{seconds:.1f}")
        shares[name] = share
    for name in filter(tables.get, parts):
        print()
        shares[name] = tables[name](args.quick)
    for unknowns in (512, 1024) * ("memory" in parts and sys.platform == "linux"):
        with multiprocessing.get_context("spawn").Pool(1) as pool:
            peak = pool.apply(peak_memory, (100, unknowns))
        print(f"100 problems of {unknowns:,} unknowns: {peak / 1e6:.0f} MB")
    return shares


if __name__ == "__main__":
    main()
