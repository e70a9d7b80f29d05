"""Cutting planes: the nearest peak of the rate under all the prices that are known.

Every dual-feasible price caps the rate at every level. Solving for the beams at that peak gives one
more cap, so the search cannot cycle, and the peak may be a corner.
"""

from typing import Annotated

import numpy as np

from ._compile import kernel
from ._linalg import copy, dot, greatest
from ._reach import NOBODY, aim_line, length_within, reach
from ._records import MAX_USERS, Vector
from ._reply import Problem
from ._uplink import linearise, settle, slope_derivative, travel

MAX_CUTS = 40
# In ln q: the first and the widest search, the finest, and a move short enough to stop after.
FIRST_WIDTH, _WIDEST, _NARROWEST, SETTLED = 0.25, 2.0, 1e-12, 2e-5
_SHARPNESS = 1e-5  # of a move; the next round corrects the rest
_MOST_MOVES = 50


class Cuts:
    """Prices that cap the rate. Putting the whole price on one user always does."""

    count: int
    prices: Annotated[np.ndarray, "f8", (MAX_CUTS, MAX_USERS)]
    binding: Vector  # the one that allows least, at the last load
    blend: Vector  # of those that bind at the peak: under it, that level is the best
    # Scratch
    trial: Vector
    falling: Vector
    growth: Vector  # d ln(slope − 1) per unit of the steepest user's ln q


@kernel
def reach_under_cuts(problem: Problem, cuts: Cuts) -> None:
    """Move the problem's line as far along its `load` as every cut allows."""
    users, line, supply = problem.users, problem.line, problem.supply
    aim_line(line, supply, problem.load)
    line.length, user = length_within(line, users, supply.top)
    for k in range(users):
        cuts.binding[k] = k == user
    if user == NOBODY:  # stored energy pays for it all
        return
    reach(line, supply, cuts.binding)
    for cut in range(cuts.count - 1, -1, -1):
        for k in range(users):
            cuts.trial[k] = cuts.prices[cut, k]
        if dot(cuts.trial, line.demand, users) > 1:
            copy(cuts.binding, cuts.trial, users)
            reach(line, supply, cuts.binding)


@kernel
def _overshoot(problem: Problem, cuts: Cuts, distance: float) -> float:
    """Positive where the capped rate falls, at `distance` in ln q along a model of the curve."""
    users, up, line = problem.users, problem.up, problem.line
    pace = distance / greatest(up.slope, users)
    for k in range(users):
        problem.load[k] = (
            problem.cost[k] * up.snr[k] * np.exp(up.correction[k] + pace * up.slope[k])
        )
    reach_under_cuts(problem, cuts)
    if problem.supply.is_fixed or line.length == np.inf:
        return 1 - line.length
    total = 0.0
    for k in range(users):  # ν·(b − e)
        value = (
            cuts.binding[k] * line.slope[k] if line.blocker == NOBODY else 1.0 * (k == line.blocker)
        )
        if value != 0:
            marginal = problem.load[k] * up.excess[k] * np.exp(distance * cuts.growth[k])
            total += value * (marginal - line.energy[k])
    return total


@kernel
def _nearest_peak(problem: Problem, cuts: Cuts, width: float) -> float:
    """The distance to the first peak uphill, by bisection, and its `blend`."""
    users, distance = problem.users, 0.0
    low, high, rise, fall = -np.inf, np.inf, 0.0, 0.0
    for _ in range(200):
        if not high - low > max(_SHARPNESS * abs(distance), _NARROWEST):
            break
        overshoot = _overshoot(problem, cuts, distance)
        # Where a flat part blocks the line, its price says nothing of the balance.
        size = abs(overshoot) if problem.line.blocker == NOBODY else 1e100
        if overshoot < 0:
            low, rise = distance, min(size, 1e200)
            copy(cuts.blend, cuts.binding, users)
        else:
            high, fall = distance, size
            copy(cuts.falling, cuts.binding, users)
        if high - low < np.inf:
            distance = (low + high) / 2
        elif abs(distance) >= _WIDEST:
            copy(cuts.blend, cuts.binding, users)
            return distance
        else:
            distance = min(max(distance + (width if overshoot < 0 else -width), -_WIDEST), _WIDEST)
            width *= 2
    share = rise / (rise + fall) if rise + fall > 0 else 1.0
    for k in range(users):
        cuts.blend[k] += share * (cuts.falling[k] - cuts.blend[k])
    return distance


@kernel
def move_to_peak(problem: Problem, cuts: Cuts, width: float) -> float:
    """Move `snr` to the nearest peak under the cuts. Returns the last distance in ln q."""
    users, up, distance = problem.users, problem.up, _WIDEST
    for _ in range(_MOST_MOVES):
        linearise(up)
        slope_derivative(up, cuts.growth)
        steepest = greatest(up.slope, users)
        for k in range(users):
            cuts.growth[k] /= up.excess[k] * steepest
        distance = _nearest_peak(problem, cuts, width)
        travel(up, distance)
        settle(up, up.snr, False)
        if not abs(distance) >= _WIDEST:
            break
    return abs(distance)
