"""The optimum of one network: climb to a peak, prove it global, and state it in SI units."""

from typing import NamedTuple

import numpy as np

from ._balance import find_limits, read_problem, write_allocation, write_gradient
from ._compile import kernel
from ._floor import Floor
from ._harvest import LINEAR
from ._linalg import greatest, set_row
from ._links import deliver
from ._multipliers import Multipliers, find_multipliers
from ._peak import Climb, Peak, climb_from_here, keep, supported
from ._problem import (
    ENERGY_SHORTFALL,
    LN2,
    NOT_CONVERGED,
    OK,
    ZERO_CHANNEL,
    Found,
    Given,
    read_table,
    round_tau,
    upkeep,
)
from ._proof import prove
from ._records import Vector
from ._reply import rough_start
from ._uplink import balance, couple, fit_within, level_range, receive, slope_at

_ROUNDING = 1e-10  # relative allowance for rounding in the ceiling
_MOST_CAUTION = 5e-8
_PAST_THE_CORNER = 1.05
_MOST_ODDS = 1e13  # a shorter τ would gain nothing that rounding leaves


class Search:
    """The work of `optimise_each`."""

    climb: Climb
    best: Peak
    floor: Floor
    multipliers: Multipliers
    limits: Vector


class Regime(NamedTuple):
    """Which optimality conditions hold, for the gradients of outputs other than the rate."""

    price: np.ndarray  # (B, K) λ of the beams
    used: np.ndarray  # (B,) the share of the power that is needed
    wall: np.ndarray  # (B,) the user whose flat part leaves power over, or NOBODY
    corner: np.ndarray  # (B,) the user whose corner holds the level, or NOBODY


@kernel
def _on_stored_energy(work: Search, tau: float) -> bool:
    """Make `best` the point where stored energy does the work, with one beam for who runs out.

    True if harvesting for longer would lower the rate.
    """
    problem, best = work.climb.problem, work.best
    up, link = problem.up, problem.supply.link
    best.beams.count = 0
    deliver(best.beams, link)
    for _ in range(2):
        find_limits(problem, best.beams, tau, work.limits)
        balance(up, work.limits)
        tight = fit_within(up, work.limits)
        if best.beams.count == 0:
            best.beams.count = 1
            set_row(best.beams.beam, 0, 1 + 0j, link.channel, tight, link.antennas)
            deliver(best.beams, link)
    receive(up)
    couple(up)
    slope_at(up, level_range(up, 1.0)[0])
    best.rate = (1 - tau) * up.level
    for k in range(problem.users):
        best.snr[k], best.price[k], best.beam_price[k] = up.snr[k], k == tight, k == tight
    return problem.cost[tight] * up.snr[tight] * up.excess[tight] >= problem.supply.top[tight]


@kernel
def _search(work: Search, tau: float) -> float:
    """Find the `best` peak, and return its ceiling in nats."""
    climb, best, problem = work.climb, work.best, work.climb.problem
    users, up, supply = problem.users, problem.up, problem.supply
    has_stores, problem.caution = True, 0.0
    for k in range(users):
        if upkeep(supply, k) >= supply.top[k] or (
            supply.is_fixed and tau == 0 <= supply.circuit[k]
        ):
            return 0.0
        has_stores = has_stores and supply.circuit[k] < 0
        if supply.circuit[k] > 0 or supply.curve.kind != LINEAR:
            problem.caution = min(climb.tol / 20, _MOST_CAUTION)
    is_peak = has_stores and _on_stored_energy(work, tau)
    if not (tau == 0 if supply.is_fixed else is_peak):
        rough_start(problem, work.limits)
        if has_stores and up.snr[0] < _PAST_THE_CORNER * best.snr[0]:
            for k in range(users):
                up.snr[k] = _PAST_THE_CORNER * best.snr[k]
        climb_from_here(climb, True, 0.0)
        # At a fixed τ the proof takes no new prices, so it needs those of the climb.
        if not has_stores or climb.found.rate > best.rate * (1 - climb.tol / 5 * supply.is_fixed):
            keep(best, climb)
    return prove(climb, best, work.floor)


@kernel
def _optimise_one(work: Search, given: Given, found: Found, regime: Regime, b: int) -> int:
    problem, best, up = work.climb.problem, work.best, work.climb.problem.up
    if not read_problem(problem, given, b):
        return ZERO_CHANNEL
    tau = given.tau[b] if problem.supply.is_fixed else 0.0
    problem.line.length, work.climb.is_cut_short = 0, False
    ceiling = _search(work, tau)
    found.ceiling[b] = ceiling * (1 + _ROUNDING) / LN2
    if ceiling == 0:
        return ENERGY_SHORTFALL
    if not problem.supply.is_fixed:
        odds = supported(problem, best.beams)
        is_stored = odds > _MOST_ODDS and greatest(problem.supply.circuit, problem.users) < 0
        tau = round_tau(0.0 if is_stored else 1 / (1 + min(odds, _MOST_ODDS)), given.is_single)
    if not find_limits(problem, best.beams, tau, work.limits):
        return NOT_CONVERGED
    found.tau[b] = tau
    if len(found.by_h):
        known = work.multipliers
        find_multipliers(known, problem, best, tau)
        regime.used[b], regime.wall[b], regime.corner[b] = known.used, known.wall, known.corner
        for k in range(problem.users):
            regime.price[b, k] = best.beam_price[k]
            found.by_received[b, k] = known.by_received[k] / problem.supply.curve.unit[k]
    fit_within(up, work.limits)
    write_allocation(problem, best.beams, given, found, b)
    if len(found.by_h):
        write_gradient(problem, work.multipliers.burden, found, b)
    return OK


def optimise_each(
    work: np.ndarray, first: int, end: int, given: Given, found: Found, regime: Regime
) -> None:
    """Entry point: the optimum of each network from `first` up to `end`."""
    climb = work[0].climb
    climb.tol, climb.limit = given.tol, given.limit
    read_table(climb.problem.supply.curve, given)
    for b in range(first, end):
        found.status[b] = _optimise_one(work[0], given, found, regime, b)
