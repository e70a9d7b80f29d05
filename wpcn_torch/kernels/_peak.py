"""Climbs to a local peak of the rate, by the cheapest route that works."""

import numpy as np

from ._compile import kernel
from ._cutting import FIRST_WIDTH, MAX_CUTS, SETTLED, Cuts, move_to_peak, reach_under_cuts
from ._guess import first_beams, from_beams, one_beam, to_full_power, turn_beams, usual_beams
from ._harvest import LINEAR, harvested, needed
from ._least_power import Downlink, least_power
from ._linalg import copy, dot
from ._links import Beams, copy_beams
from ._newton import LAST_STEP, conclude, find_transfer, newton_step
from ._problem import headroom, sure_energy
from ._reach import NOBODY, add_caution, aim_line, length_within, reach
from ._records import Vector
from ._reply import Demand, Problem, best_reply, follow, rough_prices
from ._uplink import level_range, receive, settle

_MOST_USERS_FOR_ONE_BEAM = 4  # with more, one beam is too rarely optimal to be worth trying
_NEWTON_STEPS, _STEPS_FROM_ONE_BEAM, _GUESS_STEPS = 15, 8, 5
_FIRST_SHIFT, _MOST_SHIFTS = 1e-8, 20
_ROUGH_HARVEST = 0.7  # of a full beam: about what the neediest user gets
_NEWTON_ROUNDS = 3  # of cutting planes, after which a peak is taken for a corner
_NEAR = 3e-3  # in ln q; a smooth peak forgives so long a last move


class Peak:
    """A feasible point with dual-feasible prices."""

    rate: float  # achieved, in nats
    snr: Vector
    beams: Beams
    price: Vector
    beam_price: Vector  # those of the beams alone, which differ if power is left over


class Climb:
    """A search for a peak."""

    problem: Problem
    tol: float
    limit: int  # on the steps of each stage
    is_cut_short: bool  # by that limit; no costlier route may then take over
    least_rate: float  # a peak under this is one that Newton's method has strayed to
    found: Peak
    # Scratch
    start: Vector
    demand: Vector
    reply: Demand
    down: Downlink
    cuts: Cuts


@kernel
def supported(problem: Problem, beams: Beams) -> float:
    """The greatest z on the line of `snr` that `beams` pay for."""
    for k in range(problem.users):
        problem.load[k] = problem.cost[k] * problem.up.snr[k]
        problem.line.energy[k] = sure_energy(problem.supply, k, beams.received[k], 2)
    aim_line(problem.line, problem.supply, problem.load)
    return max(length_within(problem.line, problem.users, problem.line.energy)[0], 0.0)


@kernel
def _rate_at(problem: Problem, length: float, is_ceiling: bool) -> float:
    """The rate at z = `length`, or about the most that such a z allows."""
    supply = problem.supply
    if not supply.is_fixed:
        return level_range(problem.up, 1.0)[int(is_ceiling)] / (1 + 1 / length)
    # Scaling all powers by t < 1 scales no SINR by less than t, and by t > 1 none by more.
    factor = max(length, 1.0) if is_ceiling else min(length, 1.0)
    return level_range(problem.up, factor)[int(is_ceiling)] / (1 + 1 / supply.odds)


@kernel
def rate_at_price(problem: Problem, price: Vector) -> float:
    """After `receive`, about the most that `price` allows: at this level if τ is free."""
    for k in range(problem.users):
        problem.load[k] = problem.cost[k] * problem.up.snr[k]
    aim_line(problem.line, problem.supply, problem.load)
    reach(problem.line, problem.supply, price)
    return _rate_at(problem, max(problem.line.length, 0.0), True)


@kernel
def assess(problem: Problem, peak: Peak, price: Vector) -> None:
    """Complete `peak`, which has its beams, with the uplink's `snr` and these prices."""
    receive(problem.up)
    rate = _rate_at(problem, supported(problem, peak.beams), False)
    peak.rate = rate if 0 < rate < np.inf else 0.0
    for k in range(problem.users):
        peak.snr[k], peak.price[k], peak.beam_price[k] = problem.up.snr[k], price[k], price[k]


@kernel
def _stop_short(climb: Climb) -> None:
    """Take Newton's iterate as it is, with its prices lowered until they are dual feasible."""
    problem, point, link = climb.problem, climb.down.iterate, climb.problem.supply.link
    conclude(point, link, 1.0, climb.found.beams)
    shift = _FIRST_SHIFT
    for _ in range(_MOST_SHIFTS):
        if find_transfer(point, link, shift):
            break
        shift *= 30
    for k in range(problem.users):
        point.price[k] /= 1 + 2 * shift
    assess(problem, climb.found, point.price)
    climb.is_cut_short = True


@kernel
def _by_newton(climb: Climb, is_free: bool, steps: int) -> bool:
    """From the downlink's `iterate`. True if it finds a point that its prices cannot beat."""
    problem, point, link = climb.problem, climb.down.iterate, climb.problem.supply.link
    for _ in range(min(climb.limit, steps)):
        if not best_reply(problem, point.price, is_free, climb.reply):
            return False
        size = newton_step(point, link, climb.reply)
        if not size >= 0:
            return False
        size = max(size, follow(problem.up, climb.reply, point.price_step))
        if size < LAST_STEP:
            room = headroom(problem.supply, point.price)
            if size * size < LAST_STEP * LAST_STEP * max(room, 1e-6):
                if not conclude(point, link, room, climb.found.beams):
                    return False
                assess(problem, climb.found, point.price)
                most = climb.found.rate * (1 + climb.tol / 5)
                return climb.least_rate < rate_at_price(problem, point.price) <= most
    if climb.limit < steps:
        _stop_short(climb)
    return climb.limit < steps


@kernel
def _rough_demand(climb: Climb) -> None:
    """About the demand at `snr`, before there are any prices."""
    problem, line, supply = climb.problem, climb.problem.line, climb.problem.supply
    users, price = problem.users, climb.down.iterate.price
    for k in range(users):
        problem.load[k] = problem.cost[k] * problem.up.snr[k]
    aim_line(line, supply, problem.load)
    length = 1.0
    if not supply.is_fixed and supply.curve.kind == LINEAR:
        rough_prices(supply, problem.load, price)
        length = abs((1 - dot(price, line.origin, users)) / dot(price, line.direction, users))
    elif not supply.is_fixed:
        for k in range(users):
            line.energy[k] = harvested(supply.curve, k, _ROUGH_HARVEST)
        length = max(length_within(line, users, line.energy)[0], 0.0)
    line.length = length
    for k in range(users):
        climb.demand[k] = needed(supply.curve, k, line.origin[k] + length * line.direction[k])[0]


@kernel
def _from_a_guess(climb: Climb, is_free: bool, effort: int) -> bool:
    """An `effort` of 0 tries one beam, 1 as many as are usual, and 2 one more with more steps."""
    problem, point, link = climb.problem, climb.down.iterate, climb.problem.supply.link
    copy(problem.up.snr, climb.start, problem.users)
    _rough_demand(climb)
    if effort == 0:
        one_beam(point, link, climb.demand)
    else:
        first_beams(point, link, climb.demand, usual_beams(link, effort - 1))
        turn_beams(point, link, climb.demand, _GUESS_STEPS * effort)
        if not best_reply(problem, point.price, is_free, climb.reply):
            return False
        for k in range(problem.users):
            point.price_step[k] = 0
        follow(problem.up, climb.reply, point.price_step)
        turn_beams(point, link, climb.reply.amount, _GUESS_STEPS * effort)
    to_full_power(point, problem.users)
    return _by_newton(climb, is_free, _NEWTON_STEPS if effort else _STEPS_FROM_ONE_BEAM)


@kernel
def _add_cut(climb: Climb) -> bool:
    """Find the beams for the demand that the cuts allow at `snr`. True if that cuts deeper."""
    problem, cuts, down, line = climb.problem, climb.cuts, climb.down, climb.problem.line
    users, demand = problem.users, climb.demand
    gap = max(headroom(problem.supply, cuts.blend) * min(climb.tol / 1e3, 1e-9), 1e-12)
    add_caution(line, users, cuts.blend, problem.caution, demand)
    least_power(down, problem.supply.link, demand, gap)
    for k in range(users):
        cuts.prices[cuts.count, k] = down.price[k]
    cuts.count += 1
    known = dot(cuts.blend, demand, users) if line.blocker == NOBODY else 1.0
    return dot(down.price, demand, users) > known + gap


@kernel
def _by_cutting_planes(climb: Climb, is_free: bool) -> None:
    problem, cuts, down, found = climb.problem, climb.cuts, climb.down, climb.found
    users, up, supply = problem.users, problem.up, problem.supply
    cuts.count, moved = 0, FIRST_WIDTH if is_free else 0.0
    if climb.least_rate > 0:  # its prices keep the first move from leaving the peak behind
        for k in range(users):
            cuts.prices[0, k] = cuts.blend[k]
        cuts.count = 1
    settle(up, up.snr, False)
    for rounds in range(1, MAX_CUTS):
        if is_free:
            moved = move_to_peak(problem, cuts, min(max(moved, SETTLED), FIRST_WIDTH))
        for k in range(users):
            problem.load[k], climb.start[k] = problem.cost[k] * up.snr[k], up.snr[k]
        reach_under_cuts(problem, cuts)
        if not problem.line.length < np.inf:
            found.rate = 0
            copy(found.price, cuts.binding, users)
            return
        if supply.is_fixed or not is_free:
            copy(cuts.blend, cuts.binding, users)
        is_smooth, is_deeper = problem.line.blocker == NOBODY, _add_cut(climb)
        if not headroom(supply, down.price) > 0:
            copy(cuts.blend, down.price, users)
            break
        if is_free and is_smooth and cuts.count <= _NEWTON_ROUNDS:
            from_beams(down.iterate, supply.link, down.beams, down.price, climb.demand)
            if _by_newton(climb, True, _NEWTON_STEPS):
                return
            copy(up.snr, climb.start, users)
        if not is_deeper and not moved > (_NEAR if supply.curve.kind == LINEAR else SETTLED):
            break
        if rounds == climb.limit:
            climb.is_cut_short = True
            break
    copy_beams(found.beams, down.beams, supply.link)
    assess(problem, found, cuts.blend)
    copy(found.beam_price, down.price, users)


@kernel
def climb_from_here(climb: Climb, is_free: bool, least_rate: float) -> None:
    """From the uplink's `snr`, find a local peak; or, unless `is_free`, the best beams there.

    A positive `least_rate` is what the last climb `found` at this very point.
    """
    copy(climb.cuts.blend, climb.found.price, climb.problem.users)
    problem, climb.least_rate = climb.problem, least_rate
    copy(climb.start, problem.up.snr, problem.users)
    least = int(problem.users > _MOST_USERS_FOR_ONE_BEAM)
    for effort in range(least, least + 2):
        if _from_a_guess(climb, is_free, effort):
            return
    copy(problem.up.snr, climb.start, problem.users)
    _by_cutting_planes(climb, is_free)


@kernel
def keep(best: Peak, climb: Climb) -> None:
    """best ← what the climb found."""
    found, best.rate = climb.found, climb.found.rate
    copy_beams(best.beams, found.beams, climb.problem.supply.link)
    for k in range(climb.problem.users):
        best.snr[k], best.price[k] = found.snr[k], found.price[k]
        best.beam_price[k] = found.beam_price[k]
