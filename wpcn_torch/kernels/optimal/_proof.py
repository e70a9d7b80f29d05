"""Proves a peak global, or finds the higher one, by ruling out a rate just above it."""

import numpy as np

from ..inputs._search_log import Search, Stop, ended
from ..linalg._vectors import clamp, copy
from ..runtime._compile import kernel
from ._ascent import climb_from_here
from ._balanced_curve import MAX_STEP, settle, travel
from ._load_bounds import (
    Floor,
    lay_floor,
    least_level,
    offset,
    rules_out_any_rate,
    rules_out_cell,
    rules_out_level,
    rules_out_tail,
)
from ._local_maximum import Climb, Peak, keep, rate_at_price
from ._mmse import receive
from ._peak_power import climb_up_to_the_cap, is_past_the_cap
from ._sample import Network

# As shares of `tol` above the best rate: what is ruled out, what calls for new prices, and what
# counts as a higher peak.
_GOAL, _WORTH_NEW_PRICES, _HIGHER = 0.7, 1 / 3, 0.1
_WIDEN, _NARROW, _MOST_CELLS = 2.2, 2.5, 400
_WIDEST_RATIO = 4.0  # between the two ends of a cell
_FINE, _NARROWEST = 0.05, 1e-13  # a cell's width, over its distance from u° and over its level
# In ln q from u°: how far out a tail is worth a try, at first and after a cell.
_FAR_AT_FIRST, _FAR = 0.1, 0.7
_FIRST_STRIDE, _LEAST_STRIDE = 0.1, 1e-9  # in ln q, from where the cells stop to the next probe
_PROBES_PER_STEP, _MOST_PEAKS, _MOST_TRIALS = 10, 20, 100
_FIRST_MARGIN = 1e-10  # of a ceiling over the rate, where a trial is cheap
_WIDER, _ROUGHLY_WIDER, _CLOSE = 3.0, 30.0, 0.05  # for that margin: its growth, and its accuracy
_LEAST_CEILING, _SAME_RATE, _TINY = 1e-30, 1 - 1e-12, 1e-300


@kernel
def _cover(
    floor: Floor, network: Network, goal: float, edge: float, side: int, tol: float
) -> float:
    """How far cells from `edge` rule out `goal`: a level, or infinity for the whole side."""
    lowest, scale = least_level(floor, network, goal), floor.level / floor.steepest
    edge = max(edge, lowest) if side > 0 else edge
    width = max(_WIDEN * np.sqrt(tol) * scale, abs(edge - floor.level))
    is_far = abs(edge - floor.level) > _FAR_AT_FIRST * scale
    for _ in range(_MOST_CELLS):
        if edge <= lowest if side < 0 else edge >= network.cap.level:
            return np.inf
        if is_far and rules_out_tail(floor, network, goal, edge, side):
            return np.inf
        end = max(
            edge + side * min(width, (_WIDEST_RATIO - 1) * edge), edge / _WIDEST_RATIO, lowest
        )
        end = min(end, network.cap.level) if side > 0 else end
        if rules_out_cell(floor, network, goal, min(edge, end), max(edge, end)):
            edge, width = end, _WIDEN * abs(end - edge)
            is_far = abs(edge - floor.level) > _FAR * scale
            continue
        width, is_far = abs(end - edge) / _NARROW, False
        if not width > _NARROWEST * edge:
            break
        # Narrower cells help only where the floor itself rules the rate out.
        is_fine = width < _FINE * abs(edge - floor.level)
        if is_fine and not rules_out_level(floor, network, goal, end):
            break
    return edge


@kernel
def _probe(climb: Climb, best: Peak, floor: Floor, distance: float) -> Stop:
    """Lay the floor at a new point, so far off in ln q, with new prices if it needs them."""
    network, uplink = climb.network, climb.network.uplink
    travel(uplink, distance)
    settle(uplink)
    if is_past_the_cap(network, 1.0):
        copy(uplink.mmse.snr, network.cap.snr, network.users)
    receive(uplink.mmse)
    if not rate_at_price(network, floor.price) <= best.rate * (1 + _WORTH_NEW_PRICES * climb.tol):
        climb_from_here(climb, False, 0.0)
        if climb.is_cut_short:
            return Stop.MAX_ITERATIONS
        if climb.found.rate > best.rate * (1 + _HIGHER * climb.tol):
            return Stop.HIGHER_PEAK
        copy(floor.price, climb.found.price, network.users)
        receive(uplink.mmse)
    lay_floor(floor, network)
    return Stop.NONE


@kernel
def _march(climb: Climb, best: Peak, floor: Floor, side: int) -> Stop:
    """Rule out the goal on one `side` of the best peak, with a new point where the cells stop."""
    journal, most_probes = climb.network.journal, _PROBES_PER_STEP * climb.max_steps
    goal, edge, stride = best.rate * (1 + _GOAL * climb.tol), floor.level, _FIRST_STRIDE
    for probes in range(most_probes):
        edge = _cover(floor, climb.network, goal, edge, side, climb.tol)
        if edge == np.inf:
            return ended(journal, Search.PROOF_BY_CELLS, Stop.CONVERGED, probes)
        if probes:
            stride = min(2 * stride, 1.0) if side * (edge - floor.level) > 0 else stride / 4
        if not stride > _LEAST_STRIDE:
            return ended(journal, Search.PROOF_BY_CELLS, Stop.GAP_OPEN, probes)
        way = np.log(max(1 + offset(floor, edge) * floor.steepest, _TINY))
        stop = _probe(climb, best, floor, clamp(way, -MAX_STEP, MAX_STEP) + side * stride)
        if stop != Stop.NONE:
            return ended(journal, Search.PROOF_BY_CELLS, stop, probes + 1)
    return ended(journal, Search.PROOF_BY_CELLS, Stop.MAX_ITERATIONS, most_probes)


@kernel
def _has_left(best: Peak, network: Network) -> bool:
    """By every user: beside collinear ones, another's SNR may not move in its last digit."""
    for k in range(network.users):  # noqa: SIM110  (Numba has no generators here)
        if network.uplink.mmse.snr[k] != best.snr[k]:
            return True
    return False


@kernel
def _stand_on(best: Peak, network: Network, floor: Floor) -> None:
    """Bring the uplink and the floor to the `best` peak."""
    if _has_left(best, network):
        copy(network.uplink.mmse.snr, best.snr, network.users)
        receive(network.uplink.mmse)
    copy(floor.price, best.price, network.users)
    lay_floor(floor, network)


@kernel
def _march_both_ways(climb: Climb, best: Peak, floor: Floor) -> Stop:
    """From the `best` peak. It ends there again, or else makes a higher one the best."""
    for side in (-1, 1):
        stop = _march(climb, best, floor, side)
        if stop == Stop.HIGHER_PEAK:
            keep(best, climb)
            climb_up_to_the_cap(climb, best.rate)
            if climb.found.rate > best.rate * _SAME_RATE:
                keep(best, climb)
        if stop != Stop.CONVERGED or _has_left(best, climb.network):
            _stand_on(best, climb.network, floor)
        if stop != Stop.CONVERGED:
            return stop
    return Stop.CONVERGED


@kernel
def _rules_out(floor: Floor, network: Network, goal: float, tol: float) -> bool:
    """Whether this one floor rules out the rate `goal` at every level."""
    if network.supply.is_fixed:
        return rules_out_level(floor, network, goal, goal * (1 + 1 / network.supply.odds))
    for side in (-1, 1):  # noqa: SIM110  (Numba has no generators here)
        if _cover(floor, network, goal, floor.level, side, tol) != np.inf:
            return False
    return True


@kernel
def _crude_ceiling(floor: Floor, network: Network) -> float:
    """Each user has the whole beam, and even without interference q ≥ w u."""
    ceiling = np.inf
    for k in range(network.users):
        most = max(network.supply.top[k] - floor.circuit[k], 0.0)
        ceiling = min(ceiling, most / (network.cost[k] * network.uplink.weight[k]))
    return ceiling


@kernel
def _lowest_ceiling(
    floor: Floor, network: Network, rate: float, tol: float, is_rough: bool
) -> float:
    """About the least rate that this one floor rules out; `rate` is known to be possible."""
    if rules_out_any_rate(floor, network):
        ended(network.journal, Search.CEILING_BY_BISECTION, Stop.NO_HEADROOM, 0)
        return 0.0
    high = _crude_ceiling(floor, network)
    low, trials = max(rate, _LEAST_CEILING * high), 0
    margin = tol
    if network.supply.is_fixed and not is_rough:
        # Nearly collinear users leave the rescored rate too few digits for a tight ceiling.
        margin = tol / 10 if network.uplink.mmse.is_ill_conditioned else _FIRST_MARGIN
    for _ in range(_MOST_TRIALS):  # widen the margin until it is ruled out
        if not (rate > 0 and rate * (1 + margin) < high):
            break
        trials += 1
        if _rules_out(floor, network, rate * (1 + margin), margin if is_rough else tol):
            high = rate * (1 + margin)
        else:
            low, margin = rate * (1 + margin), (_ROUGHLY_WIDER if is_rough else _WIDER) * margin
    for _ in range(0 if is_rough else _MOST_TRIALS):
        middle = np.sqrt(low) * np.sqrt(high)  # their product could underflow
        if not (high > rate * (1 + tol) and high - low > _CLOSE * (high - rate) and middle > low):
            break
        trials += 1
        low, high = (low, middle) if _rules_out(floor, network, middle, tol) else (middle, high)
    stop = Stop.CONVERGED if high <= rate * (1 + tol) and not is_rough else Stop.GAP_OPEN
    ended(network.journal, Search.CEILING_BY_BISECTION, stop, trials)
    return high


@kernel
def prove(climb: Climb, best: Peak, floor: Floor) -> float:
    """A ceiling in nats on the rate of all allocations. Improves `best` on the way.

    The uplink has been received at its `snr`, and is left with the floor at the best peak.
    """
    network = climb.network
    _stand_on(best, network, floor)
    for _ in range(_MOST_PEAKS):
        if network.supply.is_fixed or best.rate == 0 or climb.is_cut_short:
            break
        stop = _march_both_ways(climb, best, floor)
        if stop == Stop.CONVERGED:
            return best.rate * (1 + _GOAL * climb.tol)
        if stop != Stop.HIGHER_PEAK:
            break
    tol, is_rough = climb.tol, climb.is_cut_short and best.rate > 0
    if is_rough:  # a fine ceiling would cost more than the steps saved
        tol = max(_GOAL * tol, 2 * (rate_at_price(network, best.price) / best.rate - 1))
    return _lowest_ceiling(floor, network, best.rate, tol, is_rough)
