"""The optimum of one network: climb to a peak, prove it global, and state it in SI units."""

from typing import NamedTuple

import numpy as np

from ..inputs._batch import (
    ENERGY_SHORTFALL,
    LINEAR,
    NOT_CONVERGED,
    OK,
    ZERO_CHANNEL,
    Array,
    Found,
    Given,
)
from ..inputs._links import deliver
from ..inputs._search_log import write_journal
from ..inputs._supply import LN2, EnergySupply, read_table, round_tau, upkeep
from ..linalg._vectors import copy, fill, greatest, set_row, set_unit_vector
from ..runtime._compile import EntryPoint, kernel
from ..runtime._records import Vector
from ._balanced_curve import balance, fit_within, slope_at_the_lowest_level
from ._energy_line import NOBODY
from ._initial_point import rough_start
from ._load_bounds import Floor
from ._local_maximum import Climb, Peak, affordable_length, keep
from ._mmse import receive
from ._multipliers import Multipliers, find_multipliers
from ._peak_power import climb_at_the_cap, climb_up_to_the_cap, find_cap, is_past_the_cap
from ._proof import prove
from ._sample import (
    UplinkGradient,
    charge_one_user,
    find_budgets,
    read_network,
    write_allocation,
    write_gradient,
)

_ROUNDING = 1e-10  # relative allowance for rounding in the ceiling
_BACK_OFF, _MOST_BACK_OFF = 0.05, 5e-8  # the first is of `tol`
_AS_GOOD = 0.2  # of `tol`
_PAST_THE_CORNER = 1.05  # times the SNRs that stored energy pays for
_SURELY_CAPPED = 4.0  # a first guess so many times past the peak power saves the free climb
_MOST_ODDS = 1e13  # a shorter τ would gain nothing that rounding leaves


class OptimalWork:
    """The work of `OPTIMAL`."""

    climb: Climb
    best: Peak
    floor: Floor
    budgets: Vector
    multipliers: Multipliers
    gradient: UplinkGradient


class Regime(NamedTuple):
    """Which optimality conditions hold, for the gradients of outputs other than the rate."""

    price: Array  # (B, K) λ of the beams
    rate_price: Array  # (B, K) the λ under which the rate is stationary in the level
    used: Array  # (B,) the share of the power that is needed
    active_flat: Array  # (B,) the user whose flat part leaves power over, or NOBODY
    active_corner: Array  # (B,) the user whose corner holds the level, or NOBODY
    active_peak: Array  # (B,) the user whose peak power does, or NOBODY


@kernel
def _may_be_served(supply: EnergySupply, tau: float) -> bool:
    """False if the whole beam would not pay one user's circuit."""
    has_no_time = supply.is_fixed and tau == 0
    for k in range(supply.users):
        if upkeep(supply, k) >= supply.top[k] or (has_no_time and supply.circuit[k] >= 0):
            return False
    return True


@kernel
def _spend_the_best_beams(work: OptimalWork, tau: float) -> int:
    """Balance the uplink under the `best` beams. Returns the user who runs out."""
    network = work.climb.network
    find_budgets(work.budgets, network, work.best.beams, tau)
    balance(network.uplink, work.budgets, network.journal)
    return fit_within(network.uplink, work.budgets)


@kernel
def _on_stored_energy(work: OptimalWork, tau: float) -> bool:
    """Make `best` the point where stored energy does the work, with one beam for who runs out.

    True if harvesting for longer would lower the rate.
    """
    network, best, uplink = work.climb.network, work.best, work.climb.network.uplink
    users, link, snr = network.users, network.supply.link, uplink.mmse.snr
    fill(best.beams.received, 0.0, users)
    neediest, best.beams.count = _spend_the_best_beams(work, tau), 1
    set_row(best.beams.beam, 0, 1.0, link.channel, neediest, link.antennas)
    deliver(best.beams, link)
    tight = _spend_the_best_beams(work, tau)
    receive(uplink.mmse)
    slope_at_the_lowest_level(uplink)
    best.rate, best.is_capped = (1 - tau) * uplink.level, False
    copy(best.snr, snr, users)
    set_unit_vector(best.price, tight, users)
    set_unit_vector(best.beam_price, tight, users)
    if work.budgets[tight] == network.most_snr[tight]:
        best.is_capped, network.cap.user = True, tight
        return True
    return network.cost[tight] * snr[tight] * uplink.excess[tight] >= network.supply.top[tight]


@kernel
def _find_a_peak(work: OptimalWork, tau: float, has_stores: bool) -> None:
    """Make a local peak the `best`."""
    climb, best, network = work.climb, work.best, work.climb.network
    snr, is_fixed = network.uplink.mmse.snr, network.supply.is_fixed
    if has_stores:
        would_rest = _on_stored_energy(work, tau)
        if tau == 0 if is_fixed else would_rest:
            return
    rough_start(climb.rough, network)
    if has_stores and snr[0] < _PAST_THE_CORNER * best.snr[0]:
        for k in range(network.users):
            snr[k] = _PAST_THE_CORNER * best.snr[k]
    if is_past_the_cap(network, _SURELY_CAPPED):
        climb_at_the_cap(climb)
    else:
        climb_up_to_the_cap(climb, 0.0)
    # At a fixed τ the proof takes no new prices, so it needs those of the climb.
    allowance = _AS_GOOD * climb.tol if is_fixed else 0.0
    if not has_stores or climb.found.rate > best.rate * (1 - allowance):
        keep(best, climb)


@kernel
def _write_multipliers(work: OptimalWork, found: Found, regime: Regime, b: int) -> None:
    network, known = work.climb.network, work.multipliers
    find_multipliers(known, network, work.best, found.tau[b])
    copy(work.gradient.snr_multiplier, known.of_snr, network.users)
    fill(work.gradient.peak_multiplier, 0.0, network.users)
    regime.used[b], regime.active_peak[b] = known.used, NOBODY
    if work.best.is_capped:
        regime.active_peak[b] = network.cap.user
        work.gradient.peak_multiplier[network.cap.user] = known.of_peak
    regime.active_flat[b], regime.active_corner[b] = known.active_flat, known.active_corner
    for k in range(network.users):
        regime.price[b, k], regime.rate_price[b, k] = work.best.beam_price[k], work.best.price[k]
        found.slopes.by_received[b, k] = known.of_received[k] / network.supply.curve.unit[k]


@kernel
def _cap_at_a_fixed_tau(
    work: OptimalWork, given: Given, found: Found, regime: Regime, b: int
) -> None:
    """The beams that are best without a peak power stay, since they pay for any lower level too."""
    network, uplink, tau = work.climb.network, work.climb.network.uplink, given.tau[b]
    for k in range(network.users):
        network.most_snr[k] = given.peak[b, k] * uplink.mmse.link.gain[k] / given.noise[b]
    find_budgets(work.budgets, network, work.best.beams, tau)
    network.cap.level = 0.0
    if not is_past_the_cap(network, 1.0):
        return
    find_cap(network)
    found.ceiling[b] = min(found.ceiling[b], (1 - tau) * network.cap.level * (1 + _ROUNDING) / LN2)
    slope_at_the_lowest_level(uplink)
    if len(found.slopes.by_h):
        user = regime.active_peak[b] = network.cap.user
        charge_one_user(work.gradient, uplink, user, tau)
        work.gradient.peak_multiplier[user] = work.gradient.snr_multiplier[user]
        fill(found.slopes.by_received[b], 0.0, network.users)


@kernel
def _optimise_one(work: OptimalWork, given: Given, found: Found, regime: Regime, b: int) -> int:
    climb, best, network, supply = (
        work.climb,
        work.best,
        work.climb.network,
        work.climb.network.supply,
    )
    if not read_network(network, given, b):
        return ZERO_CHANNEL
    tau, most_owed = (
        given.tau[b] if supply.is_fixed else 0.0,
        greatest(supply.circuit, network.users),
    )
    if not _may_be_served(supply, tau):
        return ENERGY_SHORTFALL
    climb.is_cut_short, network.back_off = False, 0.0
    if most_owed > 0 or supply.curve.kind != LINEAR:
        network.back_off = min(_BACK_OFF * climb.tol, _MOST_BACK_OFF)
    if supply.is_fixed:
        fill(network.most_snr, np.inf, network.users)
    elif len(given.peak):
        find_cap(network)
    _find_a_peak(work, tau, most_owed < 0)
    found.ceiling[b] = prove(climb, best, work.floor) * (1 + _ROUNDING) / LN2
    if found.ceiling[b] == 0:
        return ENERGY_SHORTFALL
    if not supply.is_fixed:
        odds = affordable_length(climb, best.beams)
        is_resting = odds > _MOST_ODDS and most_owed < 0
        tau = round_tau(0.0 if is_resting else 1 / (1 + min(odds, _MOST_ODDS)), given.is_single)
    if not find_budgets(work.budgets, network, best.beams, tau):
        return NOT_CONVERGED
    found.tau[b], wants_gradient = tau, len(found.slopes.by_h) > 0
    if wants_gradient:
        _write_multipliers(work, found, regime, b)
    if supply.is_fixed and len(given.peak):
        _cap_at_a_fixed_tau(work, given, found, regime, b)
    fit_within(network.uplink, work.budgets)
    write_allocation(network, best.beams, given, found, b)
    if wants_gradient:
        write_gradient(work.gradient, network.uplink, found, b)
    return OK


def optimise_each(
    work: np.ndarray, first: int, end: int, given: Given, found: Found, regime: Regime
) -> None:
    """The optimum of each network from `first` up to `end`."""
    climb = work[0].climb
    climb.tol, climb.max_steps = given.tol, given.max_steps
    read_table(climb.network.supply.curve, given)
    for b in range(first, end):
        found.status[b] = _optimise_one(work[0], given, found, regime, b)
        write_journal(climb.network.journal, found.journal, b)


OPTIMAL = EntryPoint(optimise_each, OptimalWork, "the solver of optimal", 25)
