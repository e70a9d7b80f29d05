"""A dozen large sparse problems, by their names in the collections CUTEst and COPS.

    python eval/cutest.py [NAME ...]

Each is stated once for two libraries. `maximise(method="ipopt")` gets it in torch, and plain IPOPT
with CasADi's symbolic derivatives gives the least cost to compare with. CUTEst is by Gould, Orban
and Toint, and COPS by Dolan, Moré and Munson.
"""

import math
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from types import SimpleNamespace

import casadi
import numpy as np
import torch

import wpcn_torch as wpcn

IN_TORCH = SimpleNamespace(sum=torch.sum, join=torch.hstack, of=torch.tensor, math=torch)
IN_CASADI = SimpleNamespace(sum=casadi.sum1, join=casadi.vcat, of=casadi.DM, math=casadi)
MOST_ERROR = 1e-5


@dataclass
class Problem:
    """`statement(library, **unknowns)` gives the cost, the slacks (≥ 0) and the equalities."""

    statement: Callable
    start: dict
    bounds: dict

    def solve(self, **options):
        def function(x):
            cost, slacks, equalities = self.statement(IN_TORCH, **x)
            named = {"slacks": slacks, "equalities": equalities}
            return -cost, {name: torch.hstack(rows) for name, rows in named.items() if rows}

        start = {name: torch.tensor(value) for name, value in self.start.items()}
        equalities = function(start)[1].keys() & {"equalities"}
        options = {"bounds": self.bounds, "equalities": equalities, "method": "ipopt"} | options
        return wpcn.maximise(function, start, **options)

    def least_cost(self):
        """By IPOPT alone, with its own defaults and a tight tolerance."""
        x = {name: casadi.SX.sym(name, len(value)) for name, value in self.start.items()}
        cost, slacks, equalities = self.statement(IN_CASADI, **x)
        rows = casadi.vcat(slacks), casadi.vcat(equalities)
        program = {"x": casadi.vcat([*x.values()]), "f": cost, "g": casadi.vcat(rows)}
        options = {"print_level": 0, "sb": "yes", "tol": 1e-10, "bound_relax_factor": 0}
        ipopt = casadi.nlpsol("plain", "ipopt", program, {"ipopt": options, "print_time": False})
        limits = [self.bounds.get(name, (-np.inf, np.inf)) for name in x]
        low, high = (
            np.hstack([side + 0 * v for side, v in zip(sides, self.start.values(), strict=True)])
            for sides in zip(*limits, strict=True)
        )
        most = [np.inf] * rows[0].numel() + [0] * rows[1].numel()
        found = ipopt(x0=np.hstack([*self.start.values()]), lbx=low, ubx=high, lbg=0, ubg=most)
        assert ipopt.stats()["success"], ipopt.stats()["return_status"]
        return float(found["f"])


def pinned(size, ends, low=-np.inf, high=np.inf):
    """Bounds, with the entries of `ends` fixed to their values."""
    sides = np.full(size, float(low)), np.full(size, float(high))
    for side in sides:
        side[[*ends]] = [*ends.values()]
    return sides


def oscillator(degree, steps=100):
    """Bring a damped spring to rest, with a bounded force."""
    dt = 20 / steps

    def statement(library, x, y, u):
        pull = u - 0.02 * x[:-1] - 0.05 * y[:-1] ** degree
        motion = [x[1:] - x[:-1] - dt * y[:-1], y[1:] - y[:-1] - dt * pull]
        return dt / 2 * library.sum(x**2), [], motion

    start = {"x": np.zeros(steps + 1), "y": -np.ones(steps + 1), "u": np.zeros(steps)}
    bounds = {"x": pinned(steps + 1, {0: 10}), "y": pinned(steps + 1, {0: 0, steps: 0}, -1)}
    return Problem(statement, start, bounds | {"u": (-0.2, 0.2)})


def cam(points=800):
    """The convex cam that opens a valve most, with a limit on its curvature."""
    angle = 2 * math.pi / (5 * (points + 1))

    def statement(library, r):
        one = library.of(np.ones(1))
        whole = library.join([one, one, r, 2 * one, r[points - 1]])
        before, here, after = whole[:-2], whole[1:-1], whole[2:]
        convexity = before * here + here * after - 2 * math.cos(angle) * before * after
        rise = whole[2:-1] - whole[1:-2]
        slacks = [convexity, 1.5 * angle - rise, 1.5 * angle + rise]
        return -math.pi / points * library.sum(r), slacks, []

    return Problem(statement, {"r": np.full(points, 1.5)}, {"r": (1, 2)})


def chain(steps=200):
    """A hanging chain of length 4, between heights of 1 and 3."""
    t = np.linspace(0, 1, steps + 1)

    def statement(library, x, u):
        def integral(values):
            return library.sum(values[1:] + values[:-1]) / (2 * steps)

        arc, slope = (1 + u**2) ** 0.5, x[1:] - x[:-1] - (u[1:] + u[:-1]) / (2 * steps)
        return integral(x * arc), [], [slope, integral(arc) - 4]

    start = {"x": 8 * t * (t / 2 - 0.25) + 1, "u": 8 * (t - 0.25)}
    return Problem(statement, start, {"x": pinned(steps + 1, {0: 1, steps: 3})})


def catalyst(steps=100):
    """The best mix of two catalysts along a reactor."""

    def statement(library, a, b, u):
        into_a = u * (10 * b - a)
        rates = (a, into_a), (b, -into_a - (1 - u) * b)
        flow = [x[1:] - x[:-1] - (rate[1:] + rate[:-1]) / (2 * steps) for x, rate in rates]
        return a[steps] + b[steps] - 1, [], flow

    start = {"a": np.ones(steps + 1), "b": np.zeros(steps + 1), "u": np.zeros(steps + 1)}
    bounds = {"a": pinned(steps + 1, {0: 1}), "b": pinned(steps + 1, {0: 0}), "u": (0, 1)}
    return Problem(statement, start, bounds)


def steering(steps=100):
    """Steer a particle of constant thrust to a height and a speed, in the least time."""
    t, names = np.linspace(0, 1, steps + 1), ("y", "across", "up")

    def statement(library, y, across, up, angle, time):
        rates = up, 100 * library.math.cos(angle), 100 * library.math.sin(angle)
        pairs = zip((y, across, up), rates, strict=True)
        motion = [x[1:] - x[:-1] - time * (rate[1:] + rate[:-1]) / (2 * steps) for x, rate in pairs]
        return time[0], [], motion

    ends = dict(zip(names, (5, 45, 0), strict=True))
    start = {name: end * t for name, end in ends.items()} | {"angle": 0 * t, "time": np.ones(1)}
    bounds = {name: pinned(steps + 1, {0: 0, steps: end}) for name, end in ends.items()}
    bounds |= {"angle": (-math.pi / 2, math.pi / 2), "time": (0, np.inf)}
    return Problem(statement, start, bounds)


def rocket(steps=100):
    """Goddard's rocket: the thrust that reaches the greatest height."""
    t, size = np.linspace(0, 1, steps + 1), steps + 1

    def statement(library, height, speed, mass, thrust, dt):
        drag = 310 * speed**2 * library.math.exp(-500 * (height - 1))
        rates = speed, (thrust - drag) / mass - height**-2, -2 * thrust
        pairs = zip((height, speed, mass), rates, strict=True)
        motion = [x[1:] - x[:-1] - dt * (rate[1:] + rate[:-1]) / 2 for x, rate in pairs]
        return -height[steps], [], motion

    start = {"height": 1 + 0 * t, "speed": t * (1 - t), "mass": 1 - 0.4 * t}
    start |= {"thrust": 1.75 + 0 * t, "dt": np.full(1, 1 / steps)}
    bounds = {"height": pinned(size, {0: 1}, 1), "speed": pinned(size, {0: 0}, 0)}
    bounds |= {"mass": pinned(size, {0: 1, steps: 0.6}, 0.6, 1), "thrust": (0, 3.5)}
    return Problem(statement, start, bounds | {"dt": (0, np.inf)})


def electrons(count=12):
    """The least energy of charges on a sphere."""
    first, second = (each.tolist() for each in np.triu_indices(count, 1))

    def statement(library, x, y, z):
        squared = sum((each[first] - each[second]) ** 2 for each in (x, y, z))
        return library.sum(squared**-0.5), [], [x**2 + y**2 + z**2 - 1]

    places = np.random.default_rng(0).normal(size=(3, count))
    places /= np.linalg.norm(places, axis=0)
    return Problem(statement, dict(zip("xyz", places, strict=True)), {})


def beam(steps=200):
    """The buckled shape of a clamped beam."""
    t, ends = 0.05 * np.cos(np.linspace(0, 1, steps + 1)), {0: 0, steps: 0}

    def statement(library, x, angle, u):
        energy, rise = u**2 + 350 * library.math.cos(angle), library.math.sin(angle)
        pairs = (x, rise), (angle, u)
        shape = [v[1:] - v[:-1] - (rate[1:] + rate[:-1]) / (2 * steps) for v, rate in pairs]
        return library.sum(energy[1:] + energy[:-1]) / (2 * steps), [], shape

    bounds = {"x": pinned(steps + 1, ends, -0.05, 0.05), "angle": pinned(steps + 1, ends, -1, 1)}
    return Problem(statement, {"x": t, "angle": t, "u": 0 * t}, bounds)


def regulator(steps=500):
    """A linear plant under a quadratic cost, with a closed form in the limit."""

    def statement(library, x, u):
        motion = (steps - 0.5) * x[1:] - (steps + 0.5) * x[:-1] - u
        return x[steps] ** 2 / 2 + library.sum(u**2) / (2 * steps), [], [motion]

    start = {"x": np.zeros(steps + 1), "u": np.zeros(steps)}
    return Problem(statement, start, {"x": pinned(steps + 1, {0: 1})})


def unstable(steps=500):
    """Hold a plant whose state grows with its square."""

    def statement(library, y, u):
        motion = y[1:] - y[:-1] - (y[:-1] ** 2 - u) / steps
        return library.sum(y[:-1] ** 2 + u**2) / steps, [], [motion]

    start = {"y": np.zeros(steps + 1), "u": np.zeros(steps)}
    return Problem(statement, start, {"y": pinned(steps + 1, {0: 1})})


def ellipsoid(size=500):
    """A diagonal least-squares problem on the unit sphere."""

    def statement(library, x):
        axes = library.of(np.arange(size, 0, -1) / size)
        return library.sum((axes * x - 1) ** 2) / 2, [], [(library.sum(x**2) - 1) / 2]

    return Problem(statement, {"x": 10.0 * (-1) ** np.arange(size)}, {})


PROBLEMS = {
    "OPTCDEG2": partial(oscillator, 2),
    "OPTCDEG3": partial(oscillator, 3),
    "CAMSHAPE": cam,
    "CHAIN": chain,
    "CATMIX": catalyst,
    "STEERING": steering,
    "ROCKET": rocket,
    "ELEC": electrons,
    "CLNLBEAM": beam,
    "HAGER1": regulator,
    "DTOC5": unstable,
    "GILBERT": ellipsoid,
}


def main(names):
    solved = 0
    print(f"{'Problem':10}{'Status':14}{'Calls':>6}{'Seconds':>9}{'Cost':>14}{'Plain IPOPT':>14}")
    for name in names or PROBLEMS:
        problem, start = PROBLEMS[name](), time.perf_counter()
        found, seconds = problem.solve(), time.perf_counter() - start
        cost, least = -float(found.value), problem.least_cost()
        solved += bool(found.converged) and cost <= least + MOST_ERROR * abs(least)
        calls, (status,) = len(found.history), found.status_names()
        print(f"{name:10}{status:14}{calls:6}{seconds:9.1f}{cost:14.8g}{least:14.8g}", flush=True)
    return int(solved < len(names or PROBLEMS))


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
