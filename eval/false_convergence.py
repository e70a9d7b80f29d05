"""Seeded families of problems with known maxima, on which a gradient misleads a stopping test.

Each takes a size, a weight, a count and a generator, and gives a `Family`.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field

import cvxpy as cp
import torch

import wpcn_torch as wpcn


@dataclass
class Family:
    function: Callable
    start: torch.Tensor
    maximum: torch.Tensor | float
    options: dict = field(default_factory=dict)

    def solve(self, **options):
        """The result, and the share by which each value falls short."""
        found = wpcn.maximise(self.function, self.start, **self.options | options)
        maximum = torch.as_tensor(self.maximum, dtype=torch.float64)
        return found, ((maximum - found.value) / maximum.abs()).nan_to_num(1)


def normal(generator, *shape, dtype=torch.float64):
    return torch.randn(shape, generator=generator, dtype=dtype)


def ridge(size, weight, count, generator, dtype=torch.float64):
    normals, top, start = normal(generator, 3, count, size, dtype=dtype)
    start[::2] = 0

    def function(x):
        return 1 - weight * (normals * (x - top)).sum(-1).abs() - (x - top).square().sum(-1)

    return Family(function, start, 1.0)


def single_ridge(size, weight, count, generator):
    return ridge(size, weight, count, generator, torch.float32)


def water_filling(size, weight, count, generator):
    """The budget is a penalty."""
    floors = normal(generator, count, size).exp()
    level = ((1 + floors.sort().values.cumsum(-1)) / torch.arange(1, size + 1)).amin(-1, True)

    def function(powers):
        return (powers / floors).log1p().sum(-1) - weight * (powers.sum(-1) - 1).relu()

    maximum = (level / floors).log().relu().sum(-1)
    return Family(function, torch.full_like(floors, 0.5 / size), maximum, {"bounds": (0, None)})


def rotated(size, condition, count, generator, distance=1.0):
    axes = torch.linalg.qr(normal(generator, count, size, size))[0]
    curvatures = torch.logspace(0, math.log10(condition), size, dtype=torch.float64)
    top, start = normal(generator, 2, count, size)

    def function(x):
        return 1 - (curvatures * (axes @ (x - top)[..., None])[..., 0].square()).sum(-1)

    return Family(function, distance * start, 1.0)


def far_start(size, distance, count, generator):
    return rotated(size, 100, count, generator, distance)


def far_program(size, distance, count, generator):
    """A quadratic program: the nearest point of a half-space."""
    normals, goal, start = normal(generator, 3, count, size)

    def function(x):
        return -1 - (x - goal).square().sum(-1), (normals * x).sum(-1, True) - 1

    beyond = (1 - (normals * goal).sum(-1)).relu() / normals.norm(dim=-1)
    return Family(function, distance * start, -1 - beyond.square())


def thin_margin(size, weight, count, generator):
    """A linear program whose multipliers differ by about 1 / `weight`."""
    margins = torch.rand(count, size, generator=generator, dtype=torch.float64) / weight
    low = -10 * weight

    def function(x):
        return ((1 + margins) * x).sum(-1), 1 - x.sum(-1, True)

    maximum = 1 + margins.amax(-1) * (1 - size * low) + low * margins.sum(-1)
    return Family(function, torch.full_like(margins, 1 / size), maximum, {"bounds": (low, None)})


def unbounded(kind, weight, count, generator):
    rises = {"exp": torch.exp, "decibels": lambda x: 10 ** (x / 10), "inverse": torch.reciprocal}
    start = weight * normal(generator, count).exp()
    return Family(rises[kind], start, math.inf, {"bounds": (0, None)})


def rate_in_power(size, watts, count, generator):
    h = wpcn.Scenario(antennas=size, users=size - 1).draw(count, generator)[0]
    start = torch.full((count,), float(watts), dtype=torch.float64)
    options = {"bounds": (1e-3, None), "max_iterations": 150}
    return Family(lambda p: wpcn.solve(h, None, wpcn.System(p)).rate, start, math.inf, options)


def unfinished_solve(size, iterations, count, generator):
    """The solve inside stops early, and so gives no gradient."""
    h = wpcn.Scenario(antennas=size, users=size - 1).draw(count, generator)[0]

    def function(tau):
        return wpcn.solve(h, tau=tau, method="tdma", max_iterations=iterations).rate

    start = torch.full((count,), 0.9, dtype=torch.float64)
    return Family(function, start, wpcn.solve(h, method="tdma").rate, {"bounds": (0.01, 0.99)})


def beampattern(size, floor, count, generator):
    """The least received power, under floors on the gain at three angles, from the exact beams."""
    h = wpcn.Scenario(antennas=size, users=3, distance_range=(1, 2)).draw(count, generator)[0]
    phases = torch.pi * torch.arange(size)[:, None] * torch.tensor([-0.7, 0.1, 0.6]).double()
    steering, g = (
        torch.polar(torch.ones_like(phases), phases),
        h / h.norm(dim=(-2, -1), keepdim=True),
    )

    def function(beams):
        beams = beams / beams.norm(dim=(-2, -1), keepdim=True)
        received, gains = ((a.mH @ beams).abs().square().sum(-1) for a in (g, steering))
        return received, gains / floor - 1

    def by_cvxpy(own):
        covariance = cp.Variable((size, size), hermitian=True)
        received, gains = (
            cp.real(cp.diag(a.numpy().conj().T @ covariance @ a.numpy())) for a in (own, steering)
        )
        limits = [covariance >> 0, cp.real(cp.trace(covariance)) <= 1, gains >= floor]
        return cp.Problem(cp.Maximize(cp.min(received)), limits).solve("CLARABEL")

    maxima = torch.tensor([*map(by_cvxpy, g)])
    return Family(function, wpcn.solve(h).beams, maxima, {"least": True})


# Each family's sizes and weights.
FAMILIES = {
    ridge: ((2, 4, 12), (1e2, 1e6, 1e9)),
    single_ridge: ((2, 4, 12), (1e1, 1e3, 1e4)),
    water_filling: ((3, 8, 20), (1e2, 1e8, 1e10)),
    rotated: ((2, 6, 20), (1e6, 1e10, 1e13)),
    far_start: ((2, 8), (1e6, 1e12, 1e15)),
    far_program: ((2, 8), (1e6, 1e12, 1e15)),
    thin_margin: ((2, 6), (1e3, 1e5, 1e7)),
    unbounded: (("exp", "decibels", "inverse"), (1e-3, 1)),
    rate_in_power: ((3,), (1, 1e6)),
    unfinished_solve: ((4,), (1, 3)),
    beampattern: ((4, 8), (0.8, 1.2)),
}
