"""The groups of antennas trade power at the prices μ, which leaves one limit and an exact method.

Every μ gives a ceiling. At the lowest, the relaxed beams or a mix of them meet the true limits.
"""

import itertools
import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ...ascent._ascent import Stopping, ascend, differentiated
from ...ascent._hull import shortest_mix
from ...model._access import Sdma
from ...model._limits import loads_of, scale_groups, without_limits
from ...model._problem import Problem
from ..engine._inner import solve_inside
from ._uplink import exact_method

CHANNEL_ROUNDING = 1 + 1e-14
_LEAST_PRICE = 1e-9  # of the mean μ
_DESCENT = Stopping(1e-9, 150, is_smooth=True)
_MET = 1e-7  # relaxed beams that exceed no limit by more than this leave nothing to descend
_KEPT = 24  # of the last relaxed solutions


@dataclass
class Relaxation:
    """At the best prices that were found."""

    ceiling: Tensor  # (B,)
    prices: Tensor  # (B, J) μ, of mean 1
    beams: Tensor  # (B, N, min(N, K)) which may break the limits


def _at_prices(access: Sdma, problem: Problem, prices: Tensor) -> dict[str, Tensor]:
    """The exact solution under the one limit Σ μ_j P_j ≤ P, which all feasible beams meet."""
    factors = prices.rsqrt()
    g = scale_groups(problem.g, factors * CHANNEL_ROUNDING)
    fields = solve_inside(exact_method(access, problem), replace(without_limits(problem), g=g))
    return fields | {"beams": scale_groups(fields["beams"], factors.detach())}


def _prices_from(roots: Tensor) -> Tensor:
    squares = roots.square()
    squares = squares + _LEAST_PRICE * squares.mean(-1, keepdim=True)
    return squares / squares.mean(-1, keepdim=True)


def _most_even_mix(beams: Tensor, loads: Tensor, columns: int) -> Tensor:
    """The strongest beams of the mix of covariances whose `loads` `(B, m, J)` are closest to 1.

    On a kink of the ceiling each of the `beams` `(B, m, N, L)` is far from the limits by itself.
    """
    weighted = beams * shortest_mix(loads - 1).sqrt()[..., None, None]
    left, strengths, _ = torch.linalg.svd(weighted.transpose(1, 2).flatten(2).nan_to_num(), False)
    is_used = strengths > 1e-5 * strengths[:, :1]
    return (left * (strengths * is_used)[:, None])[..., :columns]


def usual_beams(problem: Problem) -> int:
    """An optimum needs about √K beams at most. One more spares a search its saddles."""
    _, antennas, users = problem.g.shape
    return min(antennas, users, math.ceil(math.sqrt(users)) + 1)


def relax(access: Sdma, problem: Problem) -> Relaxation:
    """Descend over μ."""
    prices = problem.power.new_ones(len(problem), problem.groups)
    first = _at_prices(access, problem, prices)
    ceiling = first["upper_bound"]
    if problem.groups == 1:
        return Relaxation(ceiling, prices, first["beams"])
    columns = usual_beams(problem)
    beams = first["beams"][:, None, :, :columns].repeat(1, _KEPT, 1, 1)
    loads = loads_of(problem, first["beams"])[:, None].repeat(1, _KEPT, 1)
    is_met, places = loads[:, 0].amax(-1) < 1 + _MET, itertools.cycle(range(_KEPT))

    def cost(roots: Tensor, rows: Tensor) -> tuple[Tensor, None]:
        part, place = problem[rows], next(places)
        found = _at_prices(access, part, _prices_from(roots))
        ceiling[rows] = ceiling[rows].minimum(found["upper_bound"])
        beams[rows, place], loads[rows, place] = (
            found["beams"][..., :columns],
            loads_of(part, found["beams"]),
        )
        is_met[rows] |= (loads[rows, place].amax(-1) < 1 + _MET) & (found["rate"] > 0)
        return -found["rate"], None

    stopping = replace(_DESCENT, suffices=lambda rows: is_met[rows] | (ceiling[rows] == 0))
    # At the optimum, μ_j is about the amplitude that an unlimited beam would have there.
    best = ascend(differentiated(cost), (loads[:, 0] + 0.01) ** 0.25, stopping)
    even = _most_even_mix(beams, loads, first["beams"].shape[-1])
    return Relaxation(ceiling, _prices_from(best.point), even)
