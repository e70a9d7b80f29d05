"""The least power that meets a fixed demand: min tr S with g_kᴴ S g_k ≥ d_k.

Newton's method from a guess usually finds it. If not, the interior-point method comes close, and
hands over to Newton's method, which is more exact but needs a unique optimum.
"""

from typing import NamedTuple

import numpy as np

from ..beams._guess import Guess, first_beams, from_beams, scale_amplitudes, turn_beams, usual_beams
from ..beams._newton import LAST_STEP, BeamIterate, Demand, conclude, hold_fixed, newton_step
from ..inputs._links import (
    BeamSet,
    Link,
    amplitude,
    copy_beams,
    normalise_beams,
    read_link,
    write_beams,
)
from ..inputs._search_log import Search, SearchLog, Stop, clear_log, log_end
from ..linalg._vectors import abs2, copy, dot, greatest
from ..runtime._compile import EntryPoint, kernel
from ..runtime._records import Vector
from ._newton_system import find_step
from ._program import Program, begin, centre, form_beams, gap_terms, mean_gap
from ._step import FIRST_LENGTH, InteriorPoint, longest_steps, next_barrier, take_step

_GUESS_STEPS, _NEWTON_STEPS, _INTERIOR_STEPS = 10, 15, 100
_HANDOVER_GAP = 1e-6
# As multiples of the gap: what Newton's answer may be off by, the headroom that `conclude` may
# assume, and the share of a user's power that dropping weak beams may cost.
_NEWTON_GAP, _HEADROOM, _DROPPED = 10.0, 1e9, 3.0
_DUAL_ROUNDING, _BOUND_ROUNDING = 1e-13, 1e-11  # relative allowances


class LeastPowerSearch:
    """Beams at full power for a demand, with multipliers λ such that Σ λ_k g_k g_kᴴ ⪯ I."""

    beams: BeamSet
    dual: Vector
    # Scratch
    demand: Demand  # scaled so that the greatest is 1
    guess: Guess
    iterate: BeamIterate
    trial: BeamSet
    interior: InteriorPoint


class LeastPowerWork:
    """Working memory of the entry point `LEAST_POWER`."""

    link: Link
    search: LeastPowerSearch
    demand: Vector  # over the unit channels
    log: SearchLog


class LeastPowerResult(NamedTuple):
    """The arrays that `LEAST_POWER` fills, in SI units. All start as zeros."""

    power: np.ndarray  # (B,) infinite where a demand is on a zero channel
    lower_bound: np.ndarray  # (B,)
    beams: np.ndarray  # (B, N, L)
    dual: np.ndarray  # (B, K) over the unit channels


@kernel
def power_for(beams: BeamSet, demand: Vector, users: int) -> float:
    """The power at which these beams meet `demand`."""
    power = 0.0
    for k in range(users):
        if demand[k] > power * beams.received[k]:
            power = demand[k] / beams.received[k]
    return power


@kernel
def _accept_newton(work: LeastPowerSearch, link: Link, gap: float) -> Stop:
    """Take the iterate as the answer, if it closes the `gap`."""
    point, demand, users = work.iterate, work.demand.amount, link.users
    if not conclude(point, link, _HEADROOM * gap, work.trial):
        return Stop.NOT_DUAL_FEASIBLE
    lower_bound = dot(point.dual, demand, users)
    if not power_for(work.trial, demand, users) <= lower_bound * (1 + _NEWTON_GAP * gap):
        return Stop.GAP_OPEN
    copy_beams(work.beams, work.trial, link)
    copy(work.dual, point.dual, users)
    return Stop.CONVERGED


@kernel
def _by_newton(work: LeastPowerSearch, link: Link, gap: float, log: SearchLog) -> Stop:
    for step in range(1, _NEWTON_STEPS + 1):
        size = newton_step(work.iterate, link, work.demand)
        if not size > min(LAST_STEP, np.sqrt(gap) / _NEWTON_GAP):
            stop = _accept_newton(work, link, gap) if size >= 0 else Stop.NO_STEP
            return log_end(log, Search.LEAST_POWER_BY_NEWTON, stop, step)
    return log_end(log, Search.LEAST_POWER_BY_NEWTON, Stop.STEP_CAP, _NEWTON_STEPS)


@kernel
def _state(program: Program, demand: Vector) -> None:
    """Maximise the share R of the demand that is met: y_k ≥ R d_k, and tr X ≤ 1."""
    users, share, y = program.users, program.total_power + 1, program.point.y
    program.unknowns, program.constraints = users + 2, users + 1
    for i in range(program.unknowns):
        program.ascent[i] = 0
        for j in range(program.unknowns):
            program.gradient[i, j] = program.curvature[i, j] = 0
    for k in range(users):
        program.gradient[k, k], program.gradient[k, share] = 1, -demand[k]
        # A user who needs nothing may be one that nothing reaches.
        program.slack[k] = y[k] - demand[k] * y[share] if demand[k] > 0 else y[k] + 1
    program.gradient[users, program.total_power], program.slack[users] = (
        -1,
        1 - y[program.total_power],
    )
    program.ascent[share] = 1


@kernel
def _follow_path(work: LeastPowerSearch, link: Link, gap: float, log: SearchLog) -> Stop:
    """Carry on until the relative duality gap is `gap`."""
    method, program, length = work.interior, work.interior.program, FIRST_LENGTH
    for step in range(_INTERIOR_STEPS):
        target = gap * program.point.y[program.unknowns - 1] / gap_terms(program)
        if mean_gap(program) < target and length == 1:
            return log_end(log, Search.LEAST_POWER_BY_INTERIOR_POINT, Stop.CONVERGED, step)
        barrier = next_barrier(program, length, target / 2)
        if not find_step(method.step, method.system, program, barrier):
            return log_end(log, Search.LEAST_POWER_BY_INTERIOR_POINT, Stop.NO_STEP, step)
        primal_length, dual_length = longest_steps(method)
        take_step(method, link, primal_length, dual_length)
        _state(program, work.demand.amount)
        length = min(primal_length, dual_length)
    return log_end(log, Search.LEAST_POWER_BY_INTERIOR_POINT, Stop.STEP_CAP, _INTERIOR_STEPS)


@kernel
def _accept_interior_point(work: LeastPowerSearch, link: Link) -> None:
    """Take the interior point's beams and multipliers.

    Z ≻ 0 makes those dual feasible, once the power's multiplier has absorbed any negative one.
    """
    dual, users = work.interior.program.point.dual, link.users
    worth = -dual[work.interior.program.total_power]
    for k in range(users):
        worth -= min(dual[k], 0.0)
    for k in range(users):
        work.dual[k] = max(dual[k], 0.0) / (worth * (1 + _DUAL_ROUNDING))
    form_beams(work.interior.program, link, work.beams)


@kernel
def _drop_weak_beams(beams: BeamSet, link: Link, demand: Vector, share: float) -> None:
    """Leave out the last beams while every user still receives this `share` of its demand."""
    for _ in range(beams.count - 1):
        for k in range(link.users):
            beams.received[k] -= abs2(amplitude(link, k, beams, beams.count - 1))
            if beams.received[k] < share * demand[k]:
                normalise_beams(beams, link)
                return
        beams.count -= 1
    normalise_beams(beams, link)


@kernel
def _by_interior_point(work: LeastPowerSearch, link: Link, gap: float, log: SearchLog) -> None:
    users, program, demand = link.users, work.interior.program, work.demand.amount
    begin(program, link, 0.5)
    share = program.point.y[program.total_power + 1] = (
        0.25 / program.rank
    )  # half of what that X delivers
    _state(program, demand)
    centre(program, link, share)
    for target in (max(_HANDOVER_GAP, gap), gap):
        _follow_path(work, link, target, log)
        _accept_interior_point(work, link)
        from_beams(work.iterate, link, work.beams, work.dual, demand)
        scale_amplitudes(work.iterate, np.sqrt(dot(work.dual, demand, users)), users)
        if _by_newton(work, link, gap, log) == Stop.CONVERGED:
            return
    share = (1 - _DROPPED * gap) / power_for(work.beams, demand, users)
    _drop_weak_beams(work.beams, link, demand, share)


@kernel
def least_power(
    work: LeastPowerSearch, link: Link, demand: Vector, gap: float, log: SearchLog
) -> None:
    """Find beams and multipliers for `demand`, of which some is positive, to the relative `gap`."""
    users, relative, largest = link.users, work.demand.amount, greatest(demand, link.users)
    for k in range(users):
        relative[k] = max(demand[k], 0.0) / largest
    hold_fixed(work.demand, users)
    first_beams(work.iterate, work.guess, link, relative, usual_beams(link, 0))
    turn_beams(work.iterate, work.guess, link, relative, _GUESS_STEPS)
    if _by_newton(work, link, gap, log) != Stop.CONVERGED:
        _by_interior_point(work, link, gap, log)


def least_power_each(
    work: np.ndarray, first: int, end: int, g: np.ndarray, watts: np.ndarray, gap: float,
    found: LeastPowerResult,
) -> None:  # fmt: skip
    """The least power for the channels `g` `(B, N, K)` and the demand `watts` `(B, K)`."""
    link, search, demand, users = work[0].link, work[0].search, work[0].demand, g.shape[2]
    clear_log(work[0].log)
    for b in range(first, end):
        read_link(link, g[b])
        for k in range(users):
            demand[k] = watts[b, k] / link.gain[k] if watts[b, k] > 0 else 0.0
        found.power[b] = found.lower_bound[b] = greatest(demand, users)
        if 0 < found.power[b] < np.inf:
            least_power(search, link, demand, gap, work[0].log)
            found.power[b] = power_for(search.beams, demand, users)
            found.lower_bound[b] = dot(search.dual, demand, users) * (1 - _BOUND_ROUNDING)
            write_beams(search.beams, found.power[b], found.beams[b])
            for k in range(users):
                found.dual[b, k] = search.dual[k]


LEAST_POWER = EntryPoint(least_power_each, LeastPowerWork, "the solver of least_power", 10)
