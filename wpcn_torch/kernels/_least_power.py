"""The least power that meets a fixed demand: min tr S with g_kᴴ S g_k ≥ d_k."""

from typing import NamedTuple

import numpy as np

from ._compile import kernel
from ._guess import first_beams, from_beams, turn_beams, usual_beams
from ._interior import (
    Program,
    begin,
    centre,
    find_step,
    form_beams,
    longest_step,
    mean_gap,
    next_barrier,
    take_step,
)
from ._linalg import abs2, copy, dot, greatest, inner
from ._links import Beams, Link, copy_beams, deliver, read_link, write_beams
from ._newton import LAST_STEP, Iterate, conclude, newton_step
from ._records import Vector
from ._reply import Demand

_GUESS_STEPS, _NEWTON_STEPS, _INTERIOR_STEPS = 10, 15, 100
_HANDOVER_GAP = 1e-6
_ROUNDING = 1e-11  # relative allowance in the floor


class Downlink:
    """Beams at full power for a demand, with prices λ such that Σ λ_k g_k g_kᴴ ⪯ I."""

    beams: Beams
    price: Vector
    # Scratch
    demand: Demand  # scaled so that the greatest is 1; it does not answer to prices
    iterate: Iterate
    trial: Beams
    program: Program


class Delivery:
    """The work of `deliver_each`."""

    link: Link
    down: Downlink
    demand: Vector  # over the unit channels


class Delivered(NamedTuple):
    """In SI units. All start as zeros."""

    power: np.ndarray  # (B,) infinite where a demand is on a zero channel
    floor: np.ndarray  # (B,)
    beams: np.ndarray  # (B, N, L)
    price: np.ndarray  # (B, K) over the unit channels


@kernel
def power_for(beams: Beams, demand: Vector, users: int) -> float:
    """The power at which these beams meet `demand`."""
    power = 0.0
    for k in range(users):
        if demand[k] > power * beams.received[k]:
            power = demand[k] / beams.received[k]
    return power


@kernel
def _by_newton(down: Downlink, link: Link, gap: float) -> bool:
    """From `iterate`. Its answer is taken, and true returned, only if it closes the `gap`."""
    point, demand, users = down.iterate, down.demand.amount, link.users
    for _ in range(_NEWTON_STEPS):
        size = newton_step(point, link, down.demand)
        if not size > min(LAST_STEP, np.sqrt(gap) / 10):
            if not (size >= 0 and conclude(point, link, 1e9 * gap, down.trial)):
                return False
            if not power_for(down.trial, demand, users) <= dot(point.price, demand, users) * (
                1 + 10 * gap
            ):
                return False
            copy_beams(down.beams, down.trial, link)
            copy(down.price, point.price, users)
            return True
    return False


@kernel
def _state(program: Program, demand: Vector) -> None:
    """Maximise the share R of the demand that the power 1 can meet."""
    users = program.users
    for i in range(users + 1):
        for j in range(users + 2):
            program.gradient[i, j] = program.curvature[i, j] = program.curvature[users + 1, j] = 0
        program.ascent[i] = 0
        if i < users:
            program.gradient[i, i], program.gradient[i, users + 1] = 1, -demand[i]
            # A user who needs nothing may be one that nothing reaches.
            program.slack[i] = program.y[i] - demand[i] * program.y[users + 1] + (demand[i] == 0)
    program.gradient[users, users], program.slack[users] = -1, 1 - program.y[users]
    program.ascent[users + 1], program.unknowns, program.constraints = 1, users + 2, users + 1


@kernel
def _follow_path(down: Downlink, link: Link, gap: float) -> None:
    """Carry on until the relative duality gap is `gap`, and take the beams and the prices."""
    program, users, length = down.program, link.users, 0.5
    for _ in range(_INTERIOR_STEPS):
        aim = gap * program.y[users + 1] / (program.rank + program.constraints)
        if mean_gap(program) < aim and length == 1:
            break
        if not find_step(program, next_barrier(program, length, aim / 2)):
            break
        primal, dual = longest_step(program, True), longest_step(program, False)
        take_step(program, link, primal, dual)
        _state(program, down.demand.amount)
        length = min(primal, dual)
    # Z ≻ 0 throughout. A negative price is paid for out of that of the power.
    worth = -program.price[users]
    for k in range(users):
        worth -= min(program.price[k], 0.0)
    for k in range(users):
        down.price[k] = max(program.price[k], 0.0) / (worth * (1 + 1e-13))
    form_beams(program, link, down.beams)


@kernel
def drop_weak_beams(beams: Beams, link: Link, least: Vector) -> None:
    """Leave out the last beams while every user still receives its `least`."""
    for _ in range(beams.count - 1):
        for k in range(link.users):
            beams.received[k] -= abs2(
                inner(link.channel, k, beams.beam, beams.count - 1, link.antennas)
            )
            if beams.received[k] < least[k]:
                deliver(beams, link)
                return
        beams.count -= 1
    deliver(beams, link)


@kernel
def least_power(down: Downlink, link: Link, demand: Vector, gap: float) -> None:
    """Find beams and prices for `demand`, of which some is positive, to the relative `gap`."""
    users, point, program, scaled = link.users, down.iterate, down.program, down.demand.amount
    top = greatest(demand, users)
    for k in range(users):
        scaled[k] = max(demand[k], 0.0) / top
    first_beams(point, link, scaled, usual_beams(link, 0))
    turn_beams(point, link, scaled, _GUESS_STEPS)
    if _by_newton(down, link, gap):
        return
    begin(program, link, 0.5)
    program.y[users + 1] = 0.25 / program.rank
    _state(program, scaled)
    centre(program, link, program.y[users + 1])
    # Newton's method is more exact, but needs a unique optimum. Else the path is followed on.
    for aim in (max(_HANDOVER_GAP, gap), gap):
        _follow_path(down, link, aim)
        from_beams(point, link, down.beams, down.price, scaled)
        length = np.sqrt(dot(down.price, scaled, users))
        for b in range(point.beams):
            for k in range(users):
                point.amplitudes[b, k] *= length
        if _by_newton(down, link, gap):
            return
    share = (1 - 3 * gap) / power_for(down.beams, scaled, users)
    for k in range(users):
        point.received[k] = share * scaled[k]
    drop_weak_beams(down.beams, link, point.received)


def deliver_each(
    work: np.ndarray, first: int, end: int, g: np.ndarray, demand: np.ndarray, gap: float,
    found: Delivered,
) -> None:  # fmt: skip
    """Entry point: the least power for the channels `g` `(B, N, K)` and `demand` `(B, K)`."""
    link, down, scaled, users = work[0].link, work[0].down, work[0].demand, g.shape[2]
    for b in range(first, end):
        read_link(link, g[b])
        for k in range(users):
            scaled[k] = demand[b, k] / link.gain[k] if demand[b, k] > 0 else 0.0
        found.power[b] = found.floor[b] = greatest(scaled, users)
        if 0 < found.power[b] < np.inf:
            least_power(down, link, scaled, gap)
            found.power[b] = power_for(down.beams, scaled, users)
            found.floor[b] = dot(down.price, scaled, users) * (1 - _ROUNDING)
            write_beams(down.beams, found.power[b], found.beams[b])
            for k in range(users):
                found.price[b, k] = down.price[k]
