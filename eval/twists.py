"""`maximise` on a few twists, each beside an independent answer, and its memory.

python eval/twists.py [surface floors batteries relaxation memory] [--quick]
"""

import argparse
import multiprocessing
import sys
import time
import warnings
from pathlib import Path

import numpy as np
import peers
import torch
from benchmark import SYSTEM, channels, heading, memory, parse_parts, row
from scipy.optimize import minimize

import wpcn_torch as wpcn

sys.path.append(str(Path(__file__).parents[1] / "train"))
import battery
import reflecting_surface

SNR = SYSTEM.efficiency * SYSTEM.power / SYSTEM.noise
ELEMENTS, FEW_CALLS, RESTARTS = 64, 40, 8
DRAWS = 200  # of Gaussian randomisation
FLOOR = 0.7  # of the max-min rate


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
    h = channels(6, 4, 2 if quick else 32)
    fair, total = wpcn.solve(h, method="tdma"), wpcn.System(objective="sum")
    floor = FLOOR * fair.rate

    def function(x):
        shares, beams = (
            x["time"].softmax(-1),
            x["beams"] / x["beams"].norm(dim=(1, 2), keepdim=True),
        )
        found = wpcn.score(
            h, None, total, tau=shares[:, 0], slots=shares[:, 1:], beams=beams, access="tdma"
        )
        return found.rate, (found.user_rates / floor[:, None]).log()

    shares = torch.cat([fair.tau[:, None], fair.airtime], -1).log()
    found = wpcn.maximise(function, {"time": shares, "beams": fair.beams + h.sgn() / 20})
    theirs = [
        peers.tdma_sum_with_floors(one.numpy(), SNR, float(f))
        for one, f in zip(h, floor, strict=True)
    ]
    feasible = function(found.point)[1].amin(-1) >= -1e-6
    what = f"TDMA's sum with a floor under each rate ({int(found.converged.sum())} converged)"
    return what, "CVXPY", found.value * feasible / torch.tensor(theirs)


def batteries(quick):
    h, capacity = battery.draw(1 if quick else 8), 1e-4
    ours = battery.plan_for(h, capacity, 600 if quick else None).value
    harvest = SYSTEM.efficiency * SYSTEM.power
    theirs = [peers.tdma_with_batteries(one, harvest, SYSTEM.noise, capacity) for one in h.numpy()]
    return "Ten blocks with batteries", "CVXPY", ours / torch.tensor(theirs)


def relaxation(quick):
    """One antenna and TDMA, so that only the users' gains matter, and a relaxation is at home."""
    count, elements = (2, 8) if quick else (32, 32)
    links = reflecting_surface.draw_links(1, elements, count)
    rate = reflecting_surface.rates_under(links, method="tdma")
    peer = peers.PhaseRelaxation(elements + 1, reflecting_surface.USERS)
    generator, starts = np.random.default_rng(0), reflecting_surface.random_phases(links, 4)

    def by_relaxation(direct, into, out):
        paths = torch.cat(
            [into.mT * out, direct]
        ).numpy()  # the last entry of v is the direct path's
        drawn = peer.candidates(paths.conj(), DRAWS, generator)
        h = wpcn.surface_channel(direct, into, out, np.angle(drawn[:, :-1] / drawn[:, -1:]))
        return wpcn.solve(h, None, wpcn.System(noise=reflecting_surface.NOISE), "tdma").rate.max()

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
    before = memory("VmRSS")
    wpcn.maximise(lambda x: -(weights * x * x).sum(-1), start, max_iterations=200)
    return memory("VmHWM") - before


def main(words=None):
    twists = {twist.__name__: twist for twist in (surface, floors, batteries, relaxation)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    args = parse_parts(parser, [*twists, "memory"], words)
    parts, shares = args.parts, {}
    heading("Problem", "Networks", "Against", "Mean share", "Worst")
    for name in filter(twists.get, parts):
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Solution may be inaccurate")
            what, against, share = twists[name](args.quick)
        row(what, len(share), against, f"{share.mean():.4%}", f"{share.min():.4%}")
        shares[name] = share
    for unknowns in (512, 1024) * ("memory" in parts and sys.platform == "linux"):
        with multiprocessing.get_context("spawn").Pool(1) as pool:
            peak = pool.apply(peak_memory, (100, unknowns))
        print(f"100 problems of {unknowns:,} unknowns: {peak / 1e6:.0f} MB")
    return shares


if __name__ == "__main__":
    main()
