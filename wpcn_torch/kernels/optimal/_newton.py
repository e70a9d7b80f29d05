"""The fast local ascent: Newton's method on the beams, the multipliers and the uplink at once."""

from ..beams._guess import first_beams, one_beam, to_full_power, turn_beams, usual_beams
from ..beams._newton import LAST_STEP, conclude, find_transfer, newton_step
from ..inputs._search_log import Search, Stop, log_end
from ..inputs._supply import headroom
from ..linalg._vectors import dot
from ..runtime._compile import kernel
from ._best_response import follow, respond
from ._initial_point import initial_demand
from ._local_maximum import Ascent, rate_bound_of_duals, record_result

NEWTON_STEPS = 15
_STEPS_FROM_ONE_BEAM, _GUESS_STEPS = 8, 5
_FIRST_SHIFT, _SHIFT_GROWTH, _MOST_SHIFTS = 1e-8, 30.0, 20
_LEAST_HEADROOM = 1e-6  # the last step shrinks with the root of the headroom, down to this
_CLOSED = 0.2  # of `tol`: what a maximum's own multipliers may allow above it


@kernel
def _stop_short(ascent: Ascent) -> None:
    """Take the iterate as it is, with its multipliers lowered until they are dual feasible."""
    point, link, shift = ascent.iterate, ascent.sample.supply.link, _FIRST_SHIFT
    conclude(point, link, 1.0, ascent.found.beams)
    for _ in range(_MOST_SHIFTS):
        if find_transfer(point, link, shift):
            break
        shift *= _SHIFT_GROWTH
    for k in range(link.users):
        point.dual[k] /= 1 + 2 * shift
    record_result(ascent, point.dual, point.dual)
    ascent.is_cut_short = True


@kernel
def _step(ascent: Ascent) -> Stop:
    """One step, and at the last a check that the multipliers cannot beat the point."""
    sample, point, response = ascent.sample, ascent.iterate, ascent.response
    if not respond(response, sample, point.dual, ascent.is_free):
        return Stop.FLAT_HARVESTER
    size = newton_step(point, sample.supply.link, response.demand)
    if not size >= 0:
        return Stop.NO_STEP
    lowering = dot(response.demand.sensitivity, point.dual_step, sample.users)
    size = max(size, follow(sample.uplink, response, lowering))
    if not size < LAST_STEP:
        return Stop.NONE
    room = headroom(sample.supply, point.dual)
    if not size * size < LAST_STEP * LAST_STEP * max(room, _LEAST_HEADROOM):
        return Stop.NONE
    if not conclude(point, sample.supply.link, room, ascent.found.beams):
        return Stop.NOT_DUAL_FEASIBLE
    record_result(ascent, point.dual, point.dual)
    most = ascent.found.rate * (1 + _CLOSED * ascent.tol)
    is_closed = ascent.least_rate < rate_bound_of_duals(sample, point.dual) <= most
    return Stop.CONVERGED if is_closed else Stop.GAP_OPEN


@kernel
def by_newton(ascent: Ascent, steps: int) -> bool:
    """Take at most `steps` Newton steps from the `iterate`. True if that ends the ascent."""
    log = ascent.sample.log
    for step in range(1, min(ascent.max_steps, steps) + 1):
        stop = _step(ascent)
        if stop != Stop.NONE:
            return log_end(log, Search.PEAK_BY_NEWTON, stop, step) == Stop.CONVERGED
    if ascent.max_steps < steps:
        _stop_short(ascent)
        log_end(log, Search.PEAK_BY_NEWTON, Stop.MAX_ITERATIONS, ascent.max_steps)
        return True
    log_end(log, Search.PEAK_BY_NEWTON, Stop.STEP_CAP, steps)
    return False


@kernel
def from_a_guess(ascent: Ascent, effort: int) -> bool:
    """Run Newton's method from a heuristic start. True if that ends the ascent.

    An `effort` of 0 tries one beam, 1 as many as are usual, and 2 one more with more steps.
    """
    sample, point, guess, link = (
        ascent.sample,
        ascent.iterate,
        ascent.guess,
        ascent.sample.supply.link,
    )
    initial_demand(ascent.initial, sample)
    if effort == 0:
        one_beam(point, guess, link, sample.line.demand)
    else:
        first_beams(point, guess, link, sample.line.demand, usual_beams(link, effort - 1))
        turn_beams(point, guess, link, sample.line.demand, _GUESS_STEPS * effort)
        if not respond(ascent.response, sample, point.dual, ascent.is_free):
            log_end(sample.log, Search.PEAK_BY_NEWTON, Stop.FLAT_HARVESTER, 0)
            return False
        follow(sample.uplink, ascent.response, 0.0)
        turn_beams(point, guess, link, ascent.response.demand.amount, _GUESS_STEPS * effort)
    to_full_power(point, sample.users)
    return by_newton(ascent, NEWTON_STEPS if effort else _STEPS_FROM_ONE_BEAM)
