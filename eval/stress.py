"""Solves seeded hard samples, and checks every answer.

    python eval/stress.py [--samples 100000] [--seed 0] [--harvesters | --schemes] [--batteries]
    python eval/stress.py --peaks [any of those]
    python eval/stress.py --local [--samples 10000] [--batch 50] [--largest 16 8]
    python eval/stress.py --gradients [--samples 12000] [--batch 25]

The method is `optimal`. With --harvesters, the samples have all three harvesters and unequal
weights. --schemes takes TDMA, NOMA and the sums in turn. --batteries adds stored energy and a
separate beacon, and --peaks a peak power.
--local takes the local methods in turn, under all of that, limited transmitters
and peak powers. Exits with 1 if anything is wrong, or if over 1 in 10,000 servable samples (1 in
1,000 with --harvesters) is not proved. It also prints how each of the kernels' searches ended.
--gradients runs the sweep of gradient_sweep.py instead.
"""

import argparse
import itertools
import logging
import math
import sys
import time
from collections import Counter
from dataclasses import replace
from functools import partial

import gradient_sweep
import torch
from tqdm import tqdm

import wpcn_torch as wpcn

KINDS = ("rayleigh", "line of sight", "nearly collinear", "collinear")
CIRCUITS = ("none", "none", "moderate", "at the limit")
HARVESTERS = ("linear", "logistic", "table", "logistic", "table with a dead zone")
SCHEMES = (("tdma", "min"), ("noma", "min"), ("tdma", "sum"), ("noma", "sum"), ("zf-joint", "sum"))
LOCAL = [*itertools.product(("local-sdma", "local-tdma", "local-noma"), ("min", "sum"))]
MOST_FAIR_USERS = 16  # of NOMA under "min"
UNSERVABLE = ("energy_shortfall", "dependent_users")
TOL = 1e-6
MOST_UNCLEAR = 0.05  # of the gradients, may have a corner within the step of their differences
PROBED = 8  # samples of each batch whose upper bound is tried against other solves


def uniform(generator, low, high, *shape):
    return low + (high - low) * torch.rand(shape, generator=generator, dtype=torch.float64)


def directions(generator, kind, count, antennas, users):
    """Unit channels `(count, M, K)`."""
    fading = wpcn.Scenario(antennas=antennas, users=users, rician_factor=0)
    if kind == "line of sight":
        fading = replace(fading, rician_factor=100, angle_range=(-20, 20))
    h = torch.nn.functional.normalize(fading.draw(count, generator)[0], dim=-2)
    if "collinear" in kind:
        # About half of the users copy the direction of one of the first two.
        leader = torch.randint(min(2, users), (count, 1, users), generator=generator)
        offset = 10 ** uniform(generator, -8, -1, count, 1, users) * (kind != "collinear")
        copies = h.gather(-1, leader.expand_as(h)) + offset * h
        h = torch.where(uniform(generator, 0, 1, count, 1, users) < 0.5, copies, h)
    return torch.nn.functional.normalize(h, dim=-2)


def hard_samples(
    generator, count, antennas, users, kind, circuit, reciprocal, fixed_tau, beacon=None
):
    """h, g, the system and τ. The SNR εP‖h‖²‖g‖²/σ² of the weakest user is −80 to +90 dB."""
    spread = uniform(generator, 0, 60, count, 1) * uniform(generator, 0, 1, count, users)
    spread[::4] = 60 * (spread[::4] > spread[::4].median(-1, keepdim=True).values)
    gain = 1e-6 * 10 ** ((spread - spread.amin(-1, keepdim=True)) / 10)  # ‖h‖², up to 60 dB apart
    h = directions(generator, kind, count, antennas, users) * gain.sqrt()[:, None]
    g = None
    if beacon or not reciprocal:
        g = directions(generator, kind, count, beacon or antennas, users) * gain.sqrt()[:, None]
    noise = 0.5 * 1e-12 / 10 ** uniform(generator, -8, 9, count)
    tau = uniform(generator, 0.02, 0.98, count) if fixed_tau else None
    energy = torch.zeros(count, users, dtype=torch.float64)
    if circuit != "none":
        shares = gain * uniform(generator, 0, 1, count, users) ** 2
        shares[::2] = 1e-6
        limit = most_circuit_energy(h if g is None else g, shares) * (1 if tau is None else tau)
        load = uniform(generator, 0, 1, count)
        if circuit == "at the limit":
            load = 1 + (load - 0.7).sign() * 10 ** uniform(generator, -4, 0, count) / 1.01
        energy = shares * (limit * load)[:, None]
    return h, g, wpcn.System(noise=noise, circuit_energy=energy), tau


def most_circuit_energy(g, shares):
    """The largest t for which some S pays every user t · shares_k at τ = 1.

    With orthogonal uplink channels of gain 1/shares_k, that is the best common SNR.
    """
    rate = wpcn.solve(torch.diag_embed(shares.rsqrt()), g, wpcn.System(noise=1.0), tau=0.5).rate
    return torch.expm1(2 * math.log(2) * rate)


def hard_harvester(generator, kind, count, users, peak):
    """A curve whose dead zone, steps and saturation lie around `peak`, the weakest user's most."""
    if kind == "linear":
        return wpcn.LinearHarvester(uniform(generator, 0.05, 1, count, users))
    if kind == "logistic":
        midpoint = (
            peak
            * 10 ** uniform(generator, -3, 1, count, 1)
            * uniform(generator, 0.5, 2, count, users)
        )
        sharpness = 10 ** uniform(generator, -0.5, 1.4, count, 1)
        return wpcn.LogisticHarvester(0.7 * midpoint, sharpness / midpoint, midpoint)
    points = int(uniform(generator, 2, 24))
    inputs = peak * 10 ** uniform(generator, -3, 2, points).sort().values
    outputs = inputs * uniform(generator, 0.1, 0.7, points)
    # Points that repeat the one before make flat steps, and zeros a dead zone.
    outputs *= uniform(generator, 0, 1, points) > uniform(generator, 0, 0.6)
    outputs[0] *= kind == "table"
    outputs[-1] = 0.5 * inputs[-1]
    return wpcn.PiecewiseHarvester(inputs, outputs.cummax(0).values)


def with_harvester(generator, kind, h, g, system, tau):
    """The same samples under a hard curve and weights up to 100:1, at other powers."""
    count, _, users = h.shape
    harvester = hard_harvester(generator, kind, count, users, 1e-6)
    weights = 10 ** (
        uniform(generator, -1, 1, count, users) * uniform(generator, 0, 1.5, count, 1).clamp(max=1)
    )
    weights[::5] = torch.where(weights[::5] > 1, 10.0, 0.1)
    power = 10 ** uniform(generator, -2, 3, count)
    # The circuits keep their share of what an even split of the beam would give each user.
    reached = power[:, None] * (h if g is None else g).abs().square().sum(-2) / users
    circuit = system.circuit_energy * harvester(reached) / (0.5 * reached / power[:, None])
    unweighted = kind != "linear" and uniform(generator, 0, 1) < 0.3
    return (
        h,
        g,
        wpcn.System(
            power,
            None,
            system.noise,
            circuit,
            harvester=harvester,
            rate_weights=None if unweighted else weights,
        ),
        tau,
    )


def with_batteries(generator, h, g, system, tau):
    """Each user stores nothing, or from a ten-thousandth to a hundred blocks of the whole beam."""
    count, _, users = h.shape
    most = torch.as_tensor(system.power).reshape(-1, 1) * g.abs().square().sum(-2)
    level = uniform(generator, -3, 1, count, 1) + uniform(generator, -1, 1, count, users)
    has_any = uniform(generator, 0, 1, count, users) < uniform(generator, 0, 2, count, 1)
    if tau is not None:
        tau = tau * (uniform(generator, 0, 1, count) > 0.1)
    return h, g, replace(system, stored_energy=most * 10**level * has_any), tau


def with_peaks(generator, h, g, system, tau):
    """A peak power from far under to somewhat over what the users would send with."""
    count, _, users = h.shape
    free = wpcn.solve(h, g, replace(system, objective="min"), tau=tau).powers
    level = uniform(generator, -2, 0.5, count, 1) + uniform(generator, -0.5, 0.5, count, users)
    return h, g, replace(system, peak_power=free.where(free > 0, 1e-6) * 10**level), tau


def with_limits(generator, h, g, system, tau):
    """A limited transmitter, a peak power, or both."""
    antennas, kind = (h if g is None else g).shape[1], int(uniform(generator, 0, 5))
    divisors = [j for j in range(1, antennas + 1) if antennas % j == 0]
    limits = [
        {"transmitter": "per-antenna"},
        {"transmitter": "analog"},
        {"beacons": divisors[int(uniform(generator, 0, len(divisors)))]},
        {"transmitter": "analog"},
        {},
    ][kind]
    if uniform(generator, 0, 1) < 0.35:
        system = with_peaks(generator, h, g, system, tau)[2]
    return h, g, replace(system, **limits), tau


def highest_rival(h, g, solution, tau):
    """The best rate of other feasible allocations: at other τ, or else under nearby beams."""
    part, links = solution[:PROBED], (h[:PROBED], None if g is None else g[:PROBED])
    if solution.method.startswith("local"):  # a short search from other starts
        options = {"generator": torch.Generator().manual_seed(1), "max_iterations": 30}
        fixed = None if tau is None else tau[:PROBED]
        return wpcn.solve(*links, part.system, part.method, fixed, **options).rate
    if tau is not None:
        beams = part.beams + 1e-4 * (h if g is None else g)[:PROBED].sum(-1, keepdim=True)
        given = {"beams": beams, "tau": tau[:PROBED]}
        if part.method == "optimal":
            return wpcn.UplinkLayer(part.system)(*links, **given).rate
        slots = part.airtime if part.access == "tdma" else None
        return wpcn.score(*links, part.system, **given, access=part.access, slots=slots).rate
    shifts = torch.tensor([-3, -1, -0.3, -0.03, 0.03, 0.3, 1, 3], dtype=torch.float64)[:, None]
    others = (
        (part.tau.clamp(min=1e-3 * (part.tau == 0)).logit() + shifts).sigmoid().clamp(max=1 - 1e-15)
    )
    return wpcn.solve(*links, part.system, part.method, others).rate.amax(0)


def faults(h, g, system, tau, solution):
    """How many samples break each promise."""
    verdict = wpcn.verify(solution, h, g)
    names = ("rate", "tau", "covariance", "beams", "powers", "budgets", "receivers", "user_rates")
    finite = [getattr(solution, name).reshape(len(h), -1).isfinite().all(-1) for name in names]
    is_local = solution.method.startswith("local")
    # Rounding can tip a local search to another maximum, so it is not held to its answer alone.
    alone = (
        solution[0]
        if is_local
        else wpcn.solve(
            h[0],
            None if g is None else g[0],
            solution[0].system,
            solution.method,
            None if tau is None else tau[0],
        )
    )
    checks = {
        "not finite": ~torch.stack(finite).all(0) | solution.upper_bound.isnan(),
        "broken constraint": ~(verdict.violation <= 1e-9),
        "rate not achieved": ~((verdict.rate - solution.rate).abs() <= 1e-9 * solution.rate),
        "no finite bound": solution.upper_bound.isinf() & is_local,
        "bound under the rate": solution.upper_bound < solution.rate,
        "bound under another allocation": solution.upper_bound[:PROBED]
        < highest_rival(h, g, solution, tau),
        "gap open but ok": (solution.ok & (solution.method != "zf-joint" and not is_local))
        & (solution.upper_bound > solution.rate * (1 + TOL)),
        "shortfall not proved": (solution.status == wpcn.Status.ENERGY_SHORTFALL)
        & (solution.upper_bound > 0)
        & (solution.method != "zf-joint"),
        "depends on its batch": alone.ok
        & solution.ok[0]
        & ((alone.rate / solution.rate[0] - 1).abs() > TOL),
    }
    return Counter({name: int(mask.sum()) for name, mask in checks.items()})


def settings(generator, largest=(64, 32)):
    """A random size, log-uniform up to the `largest`, and a random kind of trouble."""
    antennas, users = (int((most + 1) ** float(uniform(generator, 0, 1))) for most in largest)
    kind, circuit, link, tau = torch.randint(4, (4,), generator=generator).tolist()
    return antennas, users, KINDS[kind], CIRCUITS[circuit], link > 0, tau == 0


def batches(generator, args):
    """For each batch: its description, the method, and h, g, the system and τ."""
    sizes = itertools.product(*((1, most) for most in args.largest))
    corners = [(*size, kind, "none", True, False) for size in sizes for kind in KINDS]
    if (
        args.harvesters or args.local
    ):  # the first few batches would tie each corner to one harvester
        corners = []
    for index, first in enumerate(range(0, args.samples, args.batch)):
        antennas, users, *trouble = corners.pop(0) if corners else settings(generator, args.largest)
        method, objective = SCHEMES[index % len(SCHEMES)] if args.schemes else ("optimal", "min")
        if args.local:
            method, objective = LOCAL[index % len(LOCAL)]
        if method.endswith("noma") and objective == "min":
            users = min(users, MOST_FAIR_USERS)
        if method == "zf-joint":
            antennas = max(antennas, users)
        has_batteries = args.batteries or (args.local and uniform(generator, 0, 1) < 0.3)
        beacon = settings(generator, args.largest)[0] if has_batteries else None
        case = antennas, users, *trouble, beacon
        drawn = hard_samples(generator, min(args.batch, args.samples - first), *case)
        if args.harvesters or (args.local and uniform(generator, 0, 1) < 0.5):
            drawn = with_harvester(generator, HARVESTERS[index % len(HARVESTERS)], *drawn)
        elif args.schemes and index % 2:
            kind = HARVESTERS[index // 10 % len(HARVESTERS) if (beacon or antennas) == 1 else 0]
            drawn = with_harvester(generator, kind, *drawn)
        drawn = with_batteries(generator, *drawn) if has_batteries else drawn
        drawn = with_peaks(generator, *drawn) if args.peaks else drawn
        h, g, system, tau = with_limits(generator, *drawn) if args.local else drawn
        yield (
            (first, method, objective, *case),
            method,
            h,
            g,
            replace(system, objective=objective),
            tau,
        )


class Searches(logging.Handler):
    """Counts how the kernels' searches ended, from the records of their logger."""

    def __init__(self):
        super().__init__()
        self.networks, self.steps = Counter(), Counter()

    def emit(self, record):
        self.networks.update(record.networks)
        self.steps.update(record.steps)

    def watch(self, solve):
        """What `solve()` returns, with its searches counted."""
        logger = logging.getLogger("wpcn_torch")
        logger.setLevel(logging.DEBUG)
        logger.addHandler(self)
        try:
            return solve()
        finally:
            logger.setLevel(logging.NOTSET)
            logger.removeHandler(self)

    def table(self):
        lines = [f"{'search':32}{'how it last ended':20}{'samples':>10}{'mean steps':>12}"]
        for key, count in sorted(self.networks.items()):
            lines.append(f"{key[0]:32}{key[1]:20}{count:10,}{self.steps[key] / count:12.1f}")
        return "\n".join(lines)


def parse(words=None):
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--samples", type=int, default=100_000)
    parser.add_argument("--batch", type=int, default=500, help="samples of one kind and size")
    parser.add_argument("--largest", type=int, nargs=2, default=(64, 32), metavar=("M", "K"))
    parser.add_argument("--seed", type=int, default=0)
    either = parser.add_mutually_exclusive_group()
    either.add_argument("--harvesters", action="store_true")
    either.add_argument("--schemes", action="store_true")
    either.add_argument("--local", action="store_true")
    either.add_argument("--gradients", action="store_true")
    parser.add_argument("--batteries", action="store_true")
    parser.add_argument("--peaks", action="store_true")
    return parser.parse_args(words)


def main(words=None):
    args, statuses, broken, start = parse(words), Counter(), Counter(), time.perf_counter()
    if args.gradients:
        counts = gradient_sweep.sweep(math.ceil(args.samples / args.batch), args.batch, args.seed)
        print(f"gradients in {time.perf_counter() - start:.0f} s: {dict(counts)}")
        return int(counts["wrong"] > 0 or counts["unclear"] > MOST_UNCLEAR * counts["right"])
    every = batches(torch.Generator().manual_seed(args.seed), args)
    total, searches = math.ceil(args.samples / args.batch), Searches()
    for case, method, h, g, system, tau in tqdm(every, total=total, unit=" batches", disable=None):
        solution = searches.watch(partial(wpcn.solve, h, g, system, method, tau))
        statuses.update(counts := solution.status_counts())
        broken.update(found := faults(h, g, system, tau, solution))
        if +found or counts.keys() - {"ok", *UNSERVABLE}:
            tqdm.write(f"{case}: {counts} {dict(+found)}")
    servable = statuses.total() - sum(statuses[name] for name in UNSERVABLE)
    proved = statuses["ok"] / servable
    print(f"{statuses.total()} samples in {time.perf_counter() - start:.0f} s: {dict(statuses)}")
    word = "stationary" if args.local else "proved"
    print(f"{word}: {proved:.4%} of the {servable} that may be servable\n{searches.table()}")
    print("\n".join(f"{name}: {count}" for name, count in broken.items()))
    # A local search also counts as failed where no beams would do, unless an upper bound shows
    # that.
    least = 0.9 if args.local else 0.999 if args.harvesters else 0.9999
    return int(broken.total() > 0 or proved < least)


if __name__ == "__main__":
    sys.exit(main())
