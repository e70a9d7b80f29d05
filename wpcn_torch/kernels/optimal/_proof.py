"""Proves that a local maximum is global, by ruling out a rate just above it; or finds a higher one.

The proof covers the levels u with intervals, called cells, on each of which `_load_bounds.py` shows
the target rate to be infeasible. See docs/proof.md.
"""

import numpy as np

from ..inputs._search_log import Search, Stop, log_end
from ..linalg._vectors import clamp, copy
from ..runtime._compile import kernel
from ._ascent import ascend_from_here
from ._balanced_curve import MAX_STEP, settle, travel
from ._load_bounds import (
    LoadBounds,
    build_load_bounds,
    least_level,
    offset,
    rules_out_any_rate,
    rules_out_cell,
    rules_out_level,
    rules_out_tail,
)
from ._local_maximum import Ascent, LocalMaximum, keep_as_best, rate_bound_of_duals
from ._mmse import receive
from ._peak_power import ascend_within_peak_power, exceeds_peak_power
from ._sample import Sample

# As shares of `tol` above the best rate: what is ruled out, what calls for new multipliers, and
# what counts as a higher maximum.
_TARGET, _WORTH_NEW_DUALS, _HIGHER = 0.7, 1 / 3, 0.1
_WIDEN, _NARROW, _MOST_CELLS = 2.2, 2.5, 400
_WIDEST_RATIO = 4.0  # between the two ends of a cell
_FINE, _NARROWEST = 0.05, 1e-13  # a cell's width, over its distance from u° and over its level
# In ln q from u°: how far out a tail is worth a try, at first and after a cell.
_FAR_AT_FIRST, _FAR = 0.1, 0.7
_FIRST_STRIDE, _LEAST_STRIDE = 0.1, 1e-9  # in ln q, from where the cells stop to the next probe
_PROBES_PER_STEP, _MOST_MAXIMA, _MOST_TRIALS = 10, 20, 100
_FIRST_MARGIN = 1e-10  # of an upper bound over the rate, where a trial is cheap
_WIDER, _ROUGHLY_WIDER, _CLOSE = 3.0, 30.0, 0.05  # for that margin: its growth, and its accuracy
_LEAST_UPPER_BOUND, _SAME_RATE, _TINY = 1e-30, 1 - 1e-12, 1e-300


@kernel
def _cover(
    bounds: LoadBounds, sample: Sample, target_rate: float, edge: float, side: int, tol: float
) -> float:
    """How far cells from `edge` rule out `target_rate`: a level, or infinity for the whole side."""
    lowest, scale = least_level(bounds, sample, target_rate), bounds.level / bounds.steepest
    edge = max(edge, lowest) if side > 0 else edge
    width = max(_WIDEN * np.sqrt(tol) * scale, abs(edge - bounds.level))
    is_far = abs(edge - bounds.level) > _FAR_AT_FIRST * scale
    for _ in range(_MOST_CELLS):
        if edge <= lowest if side < 0 else edge >= sample.peak_limit.level:
            return np.inf
        if is_far and rules_out_tail(bounds, sample, target_rate, edge, side):
            return np.inf
        end = max(
            edge + side * min(width, (_WIDEST_RATIO - 1) * edge), edge / _WIDEST_RATIO, lowest
        )
        end = min(end, sample.peak_limit.level) if side > 0 else end
        if rules_out_cell(bounds, sample, target_rate, min(edge, end), max(edge, end)):
            edge, width = end, _WIDEN * abs(end - edge)
            is_far = abs(edge - bounds.level) > _FAR * scale
            continue
        width, is_far = abs(end - edge) / _NARROW, False
        if not width > _NARROWEST * edge:
            break
        # Narrower cells help only where the bounds rule the rate out at a single level.
        is_fine = width < _FINE * abs(edge - bounds.level)
        if is_fine and not rules_out_level(bounds, sample, target_rate, end):
            break
    return edge


@kernel
def _probe(ascent: Ascent, best: LocalMaximum, bounds: LoadBounds, distance: float) -> Stop:
    """Rebuild the bounds at a point `distance` away in ln q, with new multipliers if needed."""
    sample, uplink = ascent.sample, ascent.sample.uplink
    travel(uplink, distance)
    settle(uplink)
    if exceeds_peak_power(sample, 1.0):
        copy(uplink.mmse.snr, sample.peak_limit.snr, sample.users)
    receive(uplink.mmse)
    if not rate_bound_of_duals(sample, bounds.dual) <= best.rate * (
        1 + _WORTH_NEW_DUALS * ascent.tol
    ):
        ascend_from_here(ascent, False, 0.0)
        if ascent.is_cut_short:
            return Stop.MAX_ITERATIONS
        if ascent.found.rate > best.rate * (1 + _HIGHER * ascent.tol):
            return Stop.HIGHER_PEAK
        copy(bounds.dual, ascent.found.dual, sample.users)
        receive(uplink.mmse)
    build_load_bounds(bounds, sample)
    return Stop.NONE


@kernel
def _rule_out_side(ascent: Ascent, best: LocalMaximum, bounds: LoadBounds, side: int) -> Stop:
    """Rule out the target rate on one `side` of the best maximum, with a probe where cells stop."""
    log, most_probes = ascent.sample.log, _PROBES_PER_STEP * ascent.max_steps
    target_rate, edge, stride = best.rate * (1 + _TARGET * ascent.tol), bounds.level, _FIRST_STRIDE
    for probes in range(most_probes):
        edge = _cover(bounds, ascent.sample, target_rate, edge, side, ascent.tol)
        if edge == np.inf:
            return log_end(log, Search.PROOF_BY_CELLS, Stop.CONVERGED, probes)
        if probes:
            stride = min(2 * stride, 1.0) if side * (edge - bounds.level) > 0 else stride / 4
        if not stride > _LEAST_STRIDE:
            return log_end(log, Search.PROOF_BY_CELLS, Stop.GAP_OPEN, probes)
        way = np.log(max(1 + offset(bounds, edge) * bounds.steepest, _TINY))
        stop = _probe(ascent, best, bounds, clamp(way, -MAX_STEP, MAX_STEP) + side * stride)
        if stop != Stop.NONE:
            return log_end(log, Search.PROOF_BY_CELLS, stop, probes + 1)
    return log_end(log, Search.PROOF_BY_CELLS, Stop.MAX_ITERATIONS, most_probes)


@kernel
def _has_left(best: LocalMaximum, sample: Sample) -> bool:
    """Tell whether the uplink has moved from `best`.

    All users are compared: beside collinear ones, another's SNR may not move in its last digit.
    """
    for k in range(sample.users):  # noqa: SIM110  (Numba has no generators here)
        if sample.uplink.mmse.snr[k] != best.snr[k]:
            return True
    return False


@kernel
def _return_to_best(best: LocalMaximum, sample: Sample, bounds: LoadBounds) -> None:
    """Move the uplink and the bounds back to the maximum `best`."""
    if _has_left(best, sample):
        copy(sample.uplink.mmse.snr, best.snr, sample.users)
        receive(sample.uplink.mmse)
    copy(bounds.dual, best.dual, sample.users)
    build_load_bounds(bounds, sample)


@kernel
def _rule_out_both_sides(ascent: Ascent, best: LocalMaximum, bounds: LoadBounds) -> Stop:
    """Rule out the target rate on both sides of `best`, or replace that by a higher maximum."""
    for side in (-1, 1):
        stop = _rule_out_side(ascent, best, bounds, side)
        if stop == Stop.HIGHER_PEAK:
            keep_as_best(best, ascent)
            ascend_within_peak_power(ascent, best.rate)
            if ascent.found.rate > best.rate * _SAME_RATE:
                keep_as_best(best, ascent)
        if stop != Stop.CONVERGED or _has_left(best, ascent.sample):
            _return_to_best(best, ascent.sample, bounds)
        if stop != Stop.CONVERGED:
            return stop
    return Stop.CONVERGED


@kernel
def _rules_out(bounds: LoadBounds, sample: Sample, target_rate: float, tol: float) -> bool:
    """Tell whether these bounds alone rule out `target_rate` at every level."""
    if sample.supply.is_fixed:
        return rules_out_level(
            bounds, sample, target_rate, target_rate * (1 + 1 / sample.supply.time_ratio)
        )
    for side in (-1, 1):
        if _cover(bounds, sample, target_rate, bounds.level, side, tol) != np.inf:
            return False
    return True


@kernel
def _crude_upper_bound(bounds: LoadBounds, sample: Sample) -> float:
    """Bound the rate by giving each user the whole beam; even without interference q ≥ w u."""
    upper_bound = np.inf
    for k in range(sample.users):
        most = max(sample.supply.full_beam[k] - bounds.circuit[k], 0.0)
        upper_bound = min(upper_bound, most / (sample.cost[k] * sample.uplink.weight[k]))
    return upper_bound


@kernel
def _lowest_upper_bound(
    bounds: LoadBounds, sample: Sample, rate: float, tol: float, is_rough: bool
) -> float:
    """Bisect for the lowest rate that these bounds rule out. `rate` is known to be feasible."""
    if rules_out_any_rate(bounds, sample):
        log_end(sample.log, Search.CEILING_BY_BISECTION, Stop.NO_HEADROOM, 0)
        return 0.0
    high = _crude_upper_bound(bounds, sample)
    low, trials = max(rate, _LEAST_UPPER_BOUND * high), 0
    margin = tol
    if sample.supply.is_fixed and not is_rough:
        # Nearly collinear users leave the rescored rate too few digits for a tight upper bound.
        margin = tol / 10 if sample.uplink.mmse.is_ill_conditioned else _FIRST_MARGIN
    for _ in range(_MOST_TRIALS):  # widen the margin until it is ruled out
        if not (rate > 0 and rate * (1 + margin) < high):
            break
        trials += 1
        if _rules_out(bounds, sample, rate * (1 + margin), margin if is_rough else tol):
            high = rate * (1 + margin)
        else:
            low, margin = rate * (1 + margin), (_ROUGHLY_WIDER if is_rough else _WIDER) * margin
    for _ in range(0 if is_rough else _MOST_TRIALS):
        middle = np.sqrt(low) * np.sqrt(high)  # their product could underflow
        if not (high > rate * (1 + tol) and high - low > _CLOSE * (high - rate) and middle > low):
            break
        trials += 1
        low, high = (low, middle) if _rules_out(bounds, sample, middle, tol) else (middle, high)
    stop = Stop.CONVERGED if high <= rate * (1 + tol) and not is_rough else Stop.GAP_OPEN
    log_end(sample.log, Search.CEILING_BY_BISECTION, stop, trials)
    return high


@kernel
def prove(ascent: Ascent, best: LocalMaximum, bounds: LoadBounds) -> float:
    """Return an upper bound in nats on the rate of all allocations. It may improve `best`.

    `receive` must have run at the uplink's `snr`. The uplink and the bounds are left at `best`.
    """
    sample = ascent.sample
    _return_to_best(best, sample, bounds)
    for _ in range(_MOST_MAXIMA):
        if sample.supply.is_fixed or best.rate == 0 or ascent.is_cut_short:
            break
        stop = _rule_out_both_sides(ascent, best, bounds)
        if stop == Stop.CONVERGED:
            return best.rate * (1 + _TARGET * ascent.tol)
        if stop != Stop.HIGHER_PEAK:
            break
    tol, is_rough = ascent.tol, ascent.is_cut_short and best.rate > 0
    if is_rough:  # a fine upper bound would cost more than the steps saved
        tol = max(_TARGET * tol, 2 * (rate_bound_of_duals(sample, best.dual) / best.rate - 1))
    return _lowest_upper_bound(bounds, sample, best.rate, tol, is_rough)
