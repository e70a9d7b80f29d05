"""`maximise(differentiable="point")` on convex families whose derivatives are known.

    python eval/point_gradient_sweep.py [--problems 12] [--seed 0]

Each family is written in several ways that have the same maximum: signs as bounds, as slacks or as
both; with idle or repeated constraints; with a maximum of 0; and in other units. Both methods solve
each. A gradient must be right, or zero with a warning. Exits with 1 if any is wrong, or if 1% of
them are left out.
"""

import argparse
import itertools
import sys
import warnings
from collections import Counter
from dataclasses import dataclass
from typing import Any

import torch

import wpcn_torch as wpcn

SIZE = 4  # unknowns
SIGNS = ("bounds", "slacks", "both")
FORMS = ("plain", "idle", "repeated", "zero", "units")
METHODS = ("sqp", "ipopt")
MOST_ERROR, MOST_WITHHELD = 1e-4, 0.01
BISECTIONS = 200


@dataclass
class Family:
    """Problems over x ≥ 0 with a parameter p, both `(B, SIZE)`."""

    low: float  # p is drawn uniformly between these two
    high: float
    function: Any  # from x and p to the value, and a dict of slacks
    answer: Any  # from p to the maximiser, in differentiable torch ops
    equalities: tuple = ()
    least: bool = False


def root(rising, low, high):
    """Of an entrywise function, by bisection. A last Newton step gives it its derivative."""
    with torch.no_grad():
        low, high = (torch.full_like(rising(torch.tensor(high)), end) for end in (low, high))
        for _ in range(BISECTIONS):
            middle = (low + high) / 2
            is_under = rising(middle) < 0
            low, high = middle.where(is_under, low), high.where(is_under, middle)
    value = rising(high.requires_grad_())
    (derivative,) = torch.autograd.grad(value.sum(), high, retain_graph=True)
    return high.detach() - value / derivative


def budget(x):
    return {"budget": 1 - x.sum(-1)}


def filled(floors):
    """Water-filling of 1 over these floors."""
    level = root(lambda level: (level - floors).relu().sum(-1, True) - 1, -1e3, 1e3)
    return (level - floors).relu()


def projected(p):
    """Onto x ≥ 0 with Σx ≤ 1."""
    return p.relu().where(p.relu().sum(-1, True) <= 1, filled(-p))


def in_the_ball(p):
    return p.relu() / p.relu().square().sum(-1, True).clamp(min=1).sqrt()


def tdma_sum(t, p):
    """Ju and Zhang's sum throughput. The downlink has the time that the slots t leave."""
    return (t * (10**p * (1 - t.sum(-1, True)) / t).log1p()).sum(-1), budget(t)


def tdma_slots(p):
    total = (10**p).sum(-1, True)
    z = root(lambda z: z * z.log() - z + 1 - total, 1.0, 1e3)
    return 10**p / (total + z - 1)


def vertex(p):
    """Of Σ k x_k under Σx ≤ 1.5 and x ≤ p: the last unknowns are filled first."""
    later = p.flip(-1).cumsum(-1).flip(-1) - p
    return (1.5 - later).relu().minimum(p)


def linear(x, p):
    return x @ torch.arange(1.0, SIZE + 1).double(), {"sum": 1.5 - x.sum(-1), "caps": p - x}


FAMILIES = {
    "water-filling": Family(
        -1, 1, lambda x, p: ((10**p * x).log1p().sum(-1), budget(x)), lambda p: filled(10**-p)
    ),
    "projection": Family(-0.4, 0.6, lambda x, p: (-(x - p).square().sum(-1), budget(x)), projected),
    "ball": Family(
        -0.5,
        1,
        lambda x, p: (-(x - p).square().sum(-1), {"ball": 1 - x.square().sum(-1)}),
        in_the_ball,
    ),
    "entropy": Family(
        -13,
        0,
        lambda x, p: ((x * (p - x.log())).sum(-1), budget(x)),
        lambda p: p.softmax(-1),
        equalities=("budget",),
    ),
    "TDMA's sum": Family(-2, 2, tdma_sum, tdma_slots),
    "max-min": Family(
        -1,
        1,
        lambda x, p: ((10**p * x).log1p(), budget(x)),
        lambda p: 10**-p / (10**-p).sum(-1, True),
        least=True,
    ),
    "linear": Family(0.2, 1, linear, vertex),
}


def search(family, p, signs, form, method):
    """The point, with the family written in this way."""
    unit, best = 1e-5 if form == "units" else 1.0, family.answer(p).detach()
    value = family.function(best, p.detach())[0]
    offset = (value.amin(-1, True) if family.least else value) * (form == "zero")
    equalities = [*family.equalities]
    if form == "repeated":
        equalities += [f"{name} again" for name in family.equalities]

    def function(y):
        x = y / unit
        value, slacks = family.function(x, p)
        if signs != "bounds":
            slacks["signs"] = y
        if form == "idle":
            slacks |= {"far": 9 - x.square().sum(-1), "near": x - 0.9 * best + 1e-3}
        if form == "repeated":
            slacks |= {f"{name} again": 3 * slack for name, slack in slacks.items()}
        return (value - offset) / unit, slacks

    start = torch.full_like(best, 0.2 * unit)
    bounds = None if signs == "slacks" else (0, None)
    options = {"least": family.least, "equalities": equalities, "method": method}
    found = wpcn.maximise(function, start, bounds=bounds, differentiable="point", **options)
    return found.point / unit, found.converged


def check(family, signs, form, method, count, generator):
    """`(B,)` Each problem's verdict: "right", "wrong", "left out", or "unconverged"."""
    shares = torch.rand(count, SIZE, generator=generator, dtype=torch.float64)
    p = (family.low + (family.high - family.low) * shares).requires_grad_()
    seed = torch.randn(count, SIZE, generator=generator, dtype=torch.float64)
    (exact,) = torch.autograd.grad(family.answer(p), p, seed)
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        point, has_converged = search(family, p, signs, form, method)
        (ours,) = torch.autograd.grad(point, p, seed)
    is_warned = any("no trustworthy gradient" in str(each.message) for each in said)
    is_right = (ours - exact).norm(dim=-1) <= MOST_ERROR * (exact.norm(dim=-1) + 1e-3)
    verdicts = []
    for right, converged, gradient in zip(is_right, has_converged, ours, strict=True):
        missing = "withheld" if converged else "unconverged"
        verdicts.append(
            "right" if right else missing if is_warned and not gradient.any() else "wrong"
        )
    return verdicts


def sweep(count, seed=0, families=FAMILIES, ways=None, report=print):
    """The number of each verdict, over `count` problems of each family in each of the `ways`."""
    generator, total = torch.Generator().manual_seed(seed), Counter()
    for name in families:
        for way in ways or itertools.product(SIGNS, FORMS, METHODS):
            counts = Counter(check(FAMILIES[name], *way, count, generator))
            total.update(counts)
            if counts["right"] < count:
                report(f"{name}, {way}: {dict(counts)}")
    return total


def main(words=None):
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--problems", type=int, default=12, help="of each family, in each way")
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args(words)
    counts = sweep(args.problems, args.seed)
    print(dict(counts))
    missing = counts["withheld"] + counts["unconverged"]
    return int(counts["wrong"] > 0 or missing >= MOST_WITHHELD * counts.total())


if __name__ == "__main__":
    sys.exit(main())
