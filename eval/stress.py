"""Solves seeded hard networks with `optimal`, and checks every answer.

    python eval/stress.py [--samples 100000] [--seed 0] [--harvesters]

With --harvesters, the networks have all three harvesters and unequal weights. Exits with 1 if
anything is wrong, or if over 1 in 10,000 servable networks (1 in 1,000 with those) is not proved.
"""

import argparse
import itertools
import math
import sys
import time
from collections import Counter
from dataclasses import replace

import torch
from tqdm import tqdm

import wpcn_torch as wpcn

KINDS = ("rayleigh", "line of sight", "nearly collinear", "collinear")
CIRCUITS = ("none", "none", "moderate", "at the limit")
HARVESTERS = ("linear", "logistic", "table", "logistic", "table with a dead zone")
TOL = 1e-6
PROBED = 8  # networks of each batch whose ceiling is tried against other solves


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


def hard_networks(generator, count, antennas, users, kind, circuit, reciprocal, fixed_tau):
    """h, g, the system and τ. The SNR εP‖h‖²‖g‖²/σ² of the weakest user is −80 to +90 dB."""
    spread = uniform(generator, 0, 60, count, 1) * uniform(generator, 0, 1, count, users)
    spread[::4] = 60 * (spread[::4] > spread[::4].median(-1, keepdim=True).values)
    gain = 1e-6 * 10 ** ((spread - spread.amin(-1, keepdim=True)) / 10)  # ‖h‖², up to 60 dB apart
    h = directions(generator, kind, count, antennas, users) * gain.sqrt()[:, None]
    g = None
    if not reciprocal:
        g = directions(generator, kind, count, antennas, users) * gain.sqrt()[:, None]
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
    h = torch.diag_embed(shares.rsqrt())
    padding = max(0, g.shape[-1] - g.shape[-2]), max(0, g.shape[-2] - g.shape[-1])
    g, h = (torch.nn.functional.pad(x, (0, 0, 0, n)) for x, n in zip((g, h), padding, strict=True))
    rate = wpcn.solve(h, g, wpcn.System(noise=1.0), tau=0.5).rate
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
    """The same networks under a hard curve and weights up to 100:1, at other powers."""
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


def highest_rival(h, g, solution, tau):
    """The best rate of other feasible allocations: at other τ, or else under nearby beams."""
    part, links = solution[:PROBED], (h[:PROBED], None if g is None else g[:PROBED])
    if tau is not None:
        return wpcn.UplinkLayer(part.system)(
            *links, beams=part.beams + 1e-4 * links[0].sum(-1, keepdim=True), tau=tau[:PROBED]
        ).rate
    shifts = torch.tensor([-3, -1, -0.3, -0.03, 0.03, 0.3, 1, 3], dtype=torch.float64)[:, None]
    others = (part.tau.logit() + shifts).sigmoid().clamp(max=1 - 1e-15)
    return wpcn.solve(*links, part.system, tau=others).rate.amax(0)


def faults(h, g, system, tau, solution):
    """How many samples break each promise."""
    verdict = wpcn.verify(solution, h, g)
    names = ("rate", "tau", "covariance", "beams", "powers", "budgets", "receivers", "user_rates")
    finite = [getattr(solution, name).reshape(len(h), -1).isfinite().all(-1) for name in names]
    alone = wpcn.solve(
        h[0], None if g is None else g[0], solution[0].system, tau=None if tau is None else tau[0]
    )
    checks = {
        "not finite": ~torch.stack(finite).all(0) | solution.upper_bound.isnan(),
        "broken constraint": ~(verdict.violation <= 1e-9),
        "rate not achieved": ~((verdict.rate - solution.rate).abs() <= 1e-9 * solution.rate),
        "bound under the rate": solution.upper_bound < solution.rate,
        "bound under another allocation": solution.upper_bound[:PROBED]
        < highest_rival(h, g, solution, tau),
        "gap open but ok": solution.ok & (solution.upper_bound > solution.rate * (1 + TOL)),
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


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--samples", type=int, default=100_000)
    parser.add_argument("--batch", type=int, default=500, help="networks of one kind and size")
    parser.add_argument("--largest", type=int, nargs=2, default=(64, 32), metavar=("M", "K"))
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--harvesters", action="store_true")
    args = parser.parse_args()
    generator = torch.Generator().manual_seed(args.seed)
    sizes = itertools.product(*((1, most) for most in args.largest))
    corners = [(*size, kind, "none", True, False) for size in sizes for kind in KINDS]
    if args.harvesters:  # the first few batches would tie each corner to one harvester
        corners = []
    statuses, broken, start = Counter(), Counter(), time.perf_counter()
    for first in tqdm(range(0, args.samples, args.batch), unit=" batches"):
        case = corners.pop(0) if corners else settings(generator, args.largest)
        h, g, system, tau = hard_networks(generator, min(args.batch, args.samples - first), *case)
        if args.harvesters:
            kind = HARVESTERS[first // args.batch % len(HARVESTERS)]
            h, g, system, tau = with_harvester(generator, kind, h, g, system, tau)
        solution = wpcn.solve(h, g, system, tau=tau)
        statuses.update(solution.status_counts())
        broken.update(found := faults(h, g, system, tau, solution))
        if +found or not (solution.ok | (solution.upper_bound == 0)).all():
            tqdm.write(f"from {first}, {case}: {solution.status_counts()} {dict(+found)}")
    # A shortfall comes with a ceiling of 0, which proves that the network cannot be served.
    servable = statuses.total() - statuses["energy_shortfall"]
    proved = statuses["ok"] / servable
    print(f"{statuses.total()} networks in {time.perf_counter() - start:.0f} s: {dict(statuses)}")
    print(f"proved: {proved:.4%} of the {servable} that may be servable")
    print("\n".join(f"{name}: {count}" for name, count in broken.items()))
    return int(broken.total() > 0 or proved < (0.999 if args.harvesters else 0.9999))


if __name__ == "__main__":
    sys.exit(main())
