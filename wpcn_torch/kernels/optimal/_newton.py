"""The fast climb: Newton's method on the beams, the prices and the uplink at once."""

from ..beams._guess import first_beams, one_beam, to_full_power, turn_beams, usual_beams
from ..beams._newton import LAST_STEP, conclude, find_transfer, newton_step
from ..inputs._search_log import Search, Stop, ended
from ..inputs._supply import headroom
from ..linalg._vectors import dot
from ..runtime._compile import kernel
from ._best_response import follow, respond
from ._initial_point import rough_demand
from ._local_maximum import Climb, assess, rate_at_price

NEWTON_STEPS = 15
_STEPS_FROM_ONE_BEAM, _GUESS_STEPS = 8, 5
_FIRST_SHIFT, _SHIFT_GROWTH, _MOST_SHIFTS = 1e-8, 30.0, 20
_LEAST_HEADROOM = 1e-6  # the last step shrinks with the root of the headroom, down to this
_CLOSED = 0.2  # of `tol`: what a peak's own prices may allow above it


@kernel
def _stop_short(climb: Climb) -> None:
    """Take the iterate as it is, with its prices lowered until they are dual feasible."""
    point, link, shift = climb.iterate, climb.network.supply.link, _FIRST_SHIFT
    conclude(point, link, 1.0, climb.found.beams)
    for _ in range(_MOST_SHIFTS):
        if find_transfer(point, link, shift):
            break
        shift *= _SHIFT_GROWTH
    for k in range(link.users):
        point.price[k] /= 1 + 2 * shift
    assess(climb, point.price, point.price)
    climb.is_cut_short = True


@kernel
def _step(climb: Climb) -> Stop:
    """One step, and at the last a check that the prices cannot beat the point."""
    network, point, response = climb.network, climb.iterate, climb.response
    if not respond(response, network, point.price, climb.is_free):
        return Stop.FLAT_HARVESTER
    size = newton_step(point, network.supply.link, response.demand)
    if not size >= 0:
        return Stop.NO_STEP
    lowering = dot(response.demand.sensitivity, point.price_step, network.users)
    size = max(size, follow(network.uplink, response, lowering))
    if not size < LAST_STEP:
        return Stop.NONE
    room = headroom(network.supply, point.price)
    if not size * size < LAST_STEP * LAST_STEP * max(room, _LEAST_HEADROOM):
        return Stop.NONE
    if not conclude(point, network.supply.link, room, climb.found.beams):
        return Stop.NOT_DUAL_FEASIBLE
    assess(climb, point.price, point.price)
    most = climb.found.rate * (1 + _CLOSED * climb.tol)
    is_closed = climb.least_rate < rate_at_price(network, point.price) <= most
    return Stop.CONVERGED if is_closed else Stop.GAP_OPEN


@kernel
def by_newton(climb: Climb, steps: int) -> bool:
    """From the climb's `iterate`, in so many steps at most. True if that ends the climb."""
    journal = climb.network.journal
    for step in range(1, min(climb.max_steps, steps) + 1):
        stop = _step(climb)
        if stop != Stop.NONE:
            return ended(journal, Search.PEAK_BY_NEWTON, stop, step) == Stop.CONVERGED
    if climb.max_steps < steps:
        _stop_short(climb)
        ended(journal, Search.PEAK_BY_NEWTON, Stop.MAX_ITERATIONS, climb.max_steps)
        return True
    ended(journal, Search.PEAK_BY_NEWTON, Stop.STEP_CAP, steps)
    return False


@kernel
def from_a_guess(climb: Climb, effort: int) -> bool:
    """An `effort` of 0 tries one beam, 1 as many as are usual, and 2 one more with more steps."""
    network, point, guess, link = (
        climb.network,
        climb.iterate,
        climb.guess,
        climb.network.supply.link,
    )
    rough_demand(climb.rough, network)
    if effort == 0:
        one_beam(point, guess, link, network.line.demand)
    else:
        first_beams(point, guess, link, network.line.demand, usual_beams(link, effort - 1))
        turn_beams(point, guess, link, network.line.demand, _GUESS_STEPS * effort)
        if not respond(climb.response, network, point.price, climb.is_free):
            ended(network.journal, Search.PEAK_BY_NEWTON, Stop.FLAT_HARVESTER, 0)
            return False
        follow(network.uplink, climb.response, 0.0)
        turn_beams(point, guess, link, climb.response.demand.amount, _GUESS_STEPS * effort)
    to_full_power(point, network.users)
    return by_newton(climb, NEWTON_STEPS if effort else _STEPS_FROM_ONE_BEAM)
