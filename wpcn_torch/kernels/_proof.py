"""Proves a peak global, or finds the higher one, by ruling out a rate just above it."""

import numpy as np

from ._compile import kernel
from ._floor import (
    Floor,
    is_too_costly,
    lay_floor,
    least_level,
    offset,
    rules_out_cell,
    rules_out_level,
    rules_out_tail,
)
from ._linalg import copy
from ._peak import Climb, Peak, climb_from_here, keep, rate_at_price
from ._reply import Problem
from ._uplink import MAX_STEP, receive, settle, travel

# As shares of `tol` above the best rate: what is ruled out, what calls for new prices, and what
# counts as a higher peak.
_GOAL, _WORTH_NEW_PRICES, _HIGHER = 0.7, 1 / 3, 0.1
_WIDEN, _NARROW, _MOST_CELLS = 2.2, 2.5, 400
_FIRST_STRIDE, _LEAST_STRIDE = 0.1, 1e-9  # in ln q, from where the cells stop to the next probe
_PROBES_PER_STEP, _MOST_PEAKS, _MOST_TRIALS = 10, 20, 100
_CLOSED, _OPEN, _BEATEN = 0, 1, 2


@kernel
def _advance(
    floor: Floor, problem: Problem, goal: float, edge: float, side: int, tol: float
) -> float:
    """How far cells from `edge` rule out `goal`: a level, or infinity for the whole side."""
    lowest, scale = least_level(floor, problem, goal), floor.level / floor.steepest
    edge = max(edge, lowest) if side > 0 else edge
    width = max(2.2 * np.sqrt(tol) * scale, abs(edge - floor.level))
    is_far = abs(edge - floor.level) > 0.1 * scale  # enough for the tail to be worth a try
    for _ in range(_MOST_CELLS):
        if (side < 0 and edge <= lowest) or (
            is_far and rules_out_tail(floor, problem, goal, edge, side)
        ):
            return np.inf
        end = max(edge + side * min(width, 3 * edge), edge / 4, lowest)
        if rules_out_cell(floor, problem, goal, min(edge, end), max(edge, end)):
            edge, width = end, _WIDEN * abs(end - edge)
            is_far = abs(edge - floor.level) > 0.7 * scale
            continue
        width, is_far = abs(end - edge) / _NARROW, False
        # Narrower cells help only where the floor itself rules the rate out.
        is_fine = width < 0.05 * abs(edge - floor.level)
        if not width > 1e-13 * edge or (is_fine and not rules_out_level(floor, problem, goal, end)):
            break
    return edge


@kernel
def _march(climb: Climb, best: Peak, floor: Floor, side: int) -> int:
    """Rule out the goal on one `side` of the best peak, with a new point where the cells stop."""
    problem, up, tol = climb.problem, climb.problem.up, climb.tol
    goal, edge, stride = best.rate * (1 + _GOAL * tol), floor.level, _FIRST_STRIDE
    for probe in range(_PROBES_PER_STEP * climb.limit):
        edge = _advance(floor, problem, goal, edge, side, tol)
        if edge == np.inf:
            return _CLOSED
        if probe:
            stride = min(2 * stride, 1.0) if side * (edge - floor.level) > 0 else stride / 4
        if climb.is_cut_short or not stride > _LEAST_STRIDE:
            break
        way = np.log(max(1 + offset(floor, edge) * floor.steepest, 1e-300))
        travel(up, min(max(way, -MAX_STEP), MAX_STEP) + side * stride)
        settle(up, up.snr, False)
        receive(up)
        if not rate_at_price(problem, floor.price) <= best.rate * (1 + _WORTH_NEW_PRICES * tol):
            climb_from_here(climb, False, 0.0)
            if climb.is_cut_short:
                break
            if climb.found.rate > best.rate * (1 + _HIGHER * tol):
                return _BEATEN
            copy(floor.price, climb.found.price, problem.users)
            receive(up)
        lay_floor(floor, problem, floor.price)
    return _OPEN


@kernel
def stand_on(best: Peak, problem: Problem, floor: Floor) -> None:
    """Bring the uplink and the floor to the `best` peak."""
    for k in range(problem.users):
        if problem.up.snr[k] != best.snr[k]:
            copy(problem.up.snr, best.snr, problem.users)
            receive(problem.up)
    lay_floor(floor, problem, best.price)


@kernel
def _rules_out(floor: Floor, problem: Problem, goal: float, tol: float) -> bool:
    """Whether this one floor rules out the rate `goal` at every level."""
    if problem.supply.is_fixed:
        return rules_out_level(floor, problem, goal, goal * (1 + 1 / problem.supply.odds))
    below = _advance(floor, problem, goal, floor.level, -1, tol)
    return below == np.inf and _advance(floor, problem, goal, floor.level, 1, tol) == np.inf


@kernel
def lowest_ceiling(
    floor: Floor, problem: Problem, rate: float, tol: float, is_rough: bool
) -> float:
    """About the least rate that this one floor rules out; `rate` is known to be possible."""
    high = np.inf
    for k in range(problem.users):  # even without interference q ≥ w u
        floor.load[k] = 0
        most = problem.supply.top[k] - floor.circuit[k]
        high = min(high, max(most, 0.0) / (problem.cost[k] * problem.up.weight[k]))
    if is_too_costly(floor, problem, problem.supply.odds if problem.supply.is_fixed else 0.0):
        return 0.0
    low, margin = (
        max(rate, 1e-30 * high),
        1e-10 if problem.supply.is_fixed and not is_rough else tol,
    )
    for _ in range(_MOST_TRIALS):
        if not (rate > 0 and rate * (1 + margin) < high):
            break
        if _rules_out(floor, problem, rate * (1 + margin), margin if is_rough else tol):
            high = rate * (1 + margin)
        else:
            low, margin = rate * (1 + margin), (30 if is_rough else 3) * margin
    if is_rough and rate > 0:
        return high
    for _ in range(_MOST_TRIALS):
        middle = np.sqrt(low) * np.sqrt(high)  # their product could underflow
        if not (high > rate * (1 + tol) and high - low > 0.05 * (high - rate) and middle > low):
            break
        low, high = (low, middle) if _rules_out(floor, problem, middle, tol) else (middle, high)
    return high


@kernel
def prove(climb: Climb, best: Peak, floor: Floor) -> float:
    """A ceiling in nats on the rate of all allocations. Improves `best` on the way.

    The uplink has been received at its `snr`, and is left with the floor at the best peak.
    """
    problem, outcome = climb.problem, _OPEN
    for _ in range(_MOST_PEAKS):
        stand_on(best, problem, floor)
        if problem.supply.is_fixed or best.rate == 0 or climb.is_cut_short:
            break
        for side in (-1, 1):
            outcome = _march(climb, best, floor, side)
            if outcome == _BEATEN:
                keep(best, climb)
                climb_from_here(climb, True, best.rate)
                if climb.found.rate > best.rate * (1 - 1e-12):
                    keep(best, climb)
                break
            if problem.up.snr[0] != best.snr[0]:
                stand_on(best, problem, floor)
            if outcome == _OPEN:
                break
        if outcome != _BEATEN:
            break
    if outcome == _CLOSED:
        return best.rate * (1 + _GOAL * climb.tol)
    stand_on(best, problem, floor)
    if climb.is_cut_short and best.rate > 0:  # a fine ceiling would cost more than the steps saved
        gap = rate_at_price(problem, best.price) / best.rate - 1
        return lowest_ceiling(floor, problem, best.rate, max(_GOAL * climb.tol, 2 * gap), True)
    return lowest_ceiling(floor, problem, best.rate, climb.tol, False)
