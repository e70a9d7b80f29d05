"""The optimum of one sample: find a local maximum, prove it global, and write it in SI units."""

from typing import NamedTuple

import numpy as np

from ..inputs._batch import (
    ENERGY_SHORTFALL,
    LINEAR,
    NOT_CONVERGED,
    OK,
    ZERO_CHANNEL,
    Array,
    BatchOutputs,
    Given,
)
from ..inputs._links import normalise_beams
from ..inputs._search_log import write_log
from ..inputs._supply import LN2, EnergySupply, idle_energy, read_table, round_tau
from ..linalg._vectors import copy, fill, greatest, set_row, set_unit_vector
from ..runtime._compile import EntryPoint, kernel
from ..runtime._records import Vector
from ._balanced_curve import balance, fit_within, slope_at_the_lowest_level
from ._energy_line import NOBODY
from ._initial_point import initial_snrs
from ._load_bounds import LoadBounds
from ._local_maximum import Ascent, LocalMaximum, affordable_length, keep_as_best
from ._mmse import receive
from ._multipliers import Multipliers, find_multipliers
from ._peak_power import (
    ascend_at_peak_power,
    ascend_within_peak_power,
    exceeds_peak_power,
    find_peak_limit,
)
from ._proof import prove
from ._sample import (
    UplinkGradient,
    charge_one_user,
    find_budgets,
    read_sample,
    write_allocation,
    write_gradient,
)

_ROUNDING = 1e-10  # relative allowance for rounding in the upper bound
_BACK_OFF, _MOST_BACK_OFF = 0.05, 5e-8  # the first is of `tol`
_AS_GOOD = 0.2  # of `tol`
_PAST_THE_CORNER = 1.05  # times the SNRs that stored energy pays for
_SURELY_PEAK_LIMITED = 4.0  # a first guess so many times past the peak power saves the free ascent
_MOST_TIME_RATIO = 1e13  # a shorter τ would gain nothing that rounding leaves


class OptimalWork:
    """Working memory of the entry point `OPTIMAL`."""

    ascent: Ascent
    best: LocalMaximum
    bounds: LoadBounds
    budgets: Vector
    multipliers: Multipliers
    gradient: UplinkGradient


class ActiveConditions(NamedTuple):
    """Which optimality conditions hold, for the gradients of outputs other than the rate."""

    dual: Array  # (B, K) λ of the beams
    rate_dual: Array  # (B, K) the λ under which the rate is stationary in the level
    used: Array  # (B,) the share of the power that is needed
    active_flat: Array  # (B,) the user whose flat part leaves power over, or NOBODY
    active_corner: Array  # (B,) the user whose corner holds the level, or NOBODY
    active_peak: Array  # (B,) the user whose peak power does, or NOBODY


@kernel
def _may_be_served(supply: EnergySupply, tau: float) -> bool:
    """Return false if even the whole beam would not cover some user's circuit energy."""
    has_no_time = supply.is_fixed and tau == 0
    for k in range(supply.users):
        if idle_energy(supply, k) >= supply.full_beam[k] or (
            has_no_time and supply.circuit[k] >= 0
        ):
            return False
    return True


@kernel
def _spend_the_best_beams(work: OptimalWork, tau: float) -> int:
    """Balance the uplink under the `best` beams. Returns the user who runs out."""
    sample = work.ascent.sample
    find_budgets(work.budgets, sample, work.best.beams, tau)
    balance(sample.uplink, work.budgets, sample.log)
    return fit_within(sample.uplink, work.budgets)


@kernel
def _on_stored_energy(work: OptimalWork, tau: float) -> bool:
    """Make `best` the point where stored energy does the work, with one beam for who runs out.

    True if harvesting for longer would lower the rate.
    """
    sample, best, uplink = work.ascent.sample, work.best, work.ascent.sample.uplink
    users, link, snr = sample.users, sample.supply.link, uplink.mmse.snr
    fill(best.beams.received, 0.0, users)
    neediest, best.beams.count = _spend_the_best_beams(work, tau), 1
    set_row(best.beams.beam, 0, 1.0, link.channel, neediest, link.antennas)
    normalise_beams(best.beams, link)
    tight = _spend_the_best_beams(work, tau)
    receive(uplink.mmse)
    slope_at_the_lowest_level(uplink)
    best.rate, best.is_peak_limited = (1 - tau) * uplink.level, False
    copy(best.snr, snr, users)
    set_unit_vector(best.dual, tight, users)
    set_unit_vector(best.beam_dual, tight, users)
    if work.budgets[tight] == sample.most_snr[tight]:
        best.is_peak_limited, sample.peak_limit.user = True, tight
        return True
    return sample.cost[tight] * snr[tight] * uplink.excess[tight] >= sample.supply.full_beam[tight]


@kernel
def _find_local_maximum(work: OptimalWork, tau: float, has_batteries: bool) -> None:
    """Make a local maximum the `best`."""
    ascent, best, sample = work.ascent, work.best, work.ascent.sample
    snr, is_fixed = sample.uplink.mmse.snr, sample.supply.is_fixed
    if has_batteries:
        would_skip_harvesting = _on_stored_energy(work, tau)
        if tau == 0 if is_fixed else would_skip_harvesting:
            return
    initial_snrs(ascent.initial, sample)
    if has_batteries and snr[0] < _PAST_THE_CORNER * best.snr[0]:
        for k in range(sample.users):
            snr[k] = _PAST_THE_CORNER * best.snr[k]
    if exceeds_peak_power(sample, _SURELY_PEAK_LIMITED):
        ascend_at_peak_power(ascent)
    else:
        ascend_within_peak_power(ascent, 0.0)
    # At a fixed τ the proof takes no new multipliers, so it needs those of the ascent.
    allowance = _AS_GOOD * ascent.tol if is_fixed else 0.0
    if not has_batteries or ascent.found.rate > best.rate * (1 - allowance):
        keep_as_best(best, ascent)


@kernel
def _write_multipliers(
    work: OptimalWork, found: BatchOutputs, active_conditions: ActiveConditions, b: int
) -> None:
    sample, known = work.ascent.sample, work.multipliers
    find_multipliers(known, sample, work.best, found.tau[b])
    copy(work.gradient.snr_multiplier, known.of_snr, sample.users)
    fill(work.gradient.peak_multiplier, 0.0, sample.users)
    active_conditions.used[b], active_conditions.active_peak[b] = known.used, NOBODY
    if work.best.is_peak_limited:
        active_conditions.active_peak[b] = sample.peak_limit.user
        work.gradient.peak_multiplier[sample.peak_limit.user] = known.of_peak
    active_conditions.active_flat[b], active_conditions.active_corner[b] = (
        known.active_flat,
        known.active_corner,
    )
    for k in range(sample.users):
        active_conditions.dual[b, k], active_conditions.rate_dual[b, k] = (
            work.best.beam_dual[k],
            work.best.dual[k],
        )
        found.gradients.by_received[b, k] = known.of_received[k] / sample.supply.curve.unit[k]


@kernel
def _apply_peak_power_at_fixed_tau(
    work: OptimalWork,
    given: Given,
    found: BatchOutputs,
    active_conditions: ActiveConditions,
    b: int,
) -> None:
    """The beams that are best without a peak power stay, since they pay for any lower level too."""
    sample, uplink, tau = work.ascent.sample, work.ascent.sample.uplink, given.tau[b]
    for k in range(sample.users):
        sample.most_snr[k] = given.peak[b, k] * uplink.mmse.link.gain[k] / given.noise[b]
    find_budgets(work.budgets, sample, work.best.beams, tau)
    sample.peak_limit.level = 0.0
    if not exceeds_peak_power(sample, 1.0):
        return
    find_peak_limit(sample)
    found.upper_bound[b] = min(
        found.upper_bound[b], (1 - tau) * sample.peak_limit.level * (1 + _ROUNDING) / LN2
    )
    slope_at_the_lowest_level(uplink)
    if len(found.gradients.by_h):
        user = active_conditions.active_peak[b] = sample.peak_limit.user
        charge_one_user(work.gradient, uplink, user, tau)
        work.gradient.peak_multiplier[user] = work.gradient.snr_multiplier[user]
        fill(found.gradients.by_received[b], 0.0, sample.users)


@kernel
def _optimise_one(
    work: OptimalWork,
    given: Given,
    found: BatchOutputs,
    active_conditions: ActiveConditions,
    b: int,
) -> int:
    ascent, best, sample, supply = (
        work.ascent,
        work.best,
        work.ascent.sample,
        work.ascent.sample.supply,
    )
    if not read_sample(sample, given, b):
        return ZERO_CHANNEL
    tau, most_net_circuit = (
        given.tau[b] if supply.is_fixed else 0.0,
        greatest(supply.circuit, sample.users),
    )
    if not _may_be_served(supply, tau):
        return ENERGY_SHORTFALL
    ascent.is_cut_short, sample.back_off = False, 0.0
    if most_net_circuit > 0 or supply.curve.kind != LINEAR:
        sample.back_off = min(_BACK_OFF * ascent.tol, _MOST_BACK_OFF)
    if supply.is_fixed:
        fill(sample.most_snr, np.inf, sample.users)
    elif len(given.peak):
        find_peak_limit(sample)
    _find_local_maximum(work, tau, most_net_circuit < 0)
    found.upper_bound[b] = prove(ascent, best, work.bounds) * (1 + _ROUNDING) / LN2
    if found.upper_bound[b] == 0:
        return ENERGY_SHORTFALL
    if not supply.is_fixed:
        time_ratio = affordable_length(ascent, best.beams)
        skips_harvesting = time_ratio > _MOST_TIME_RATIO and most_net_circuit < 0
        tau = round_tau(
            0.0 if skips_harvesting else 1 / (1 + min(time_ratio, _MOST_TIME_RATIO)),
            given.is_single,
        )
    if not find_budgets(work.budgets, sample, best.beams, tau):
        return NOT_CONVERGED
    found.tau[b], wants_gradient = tau, len(found.gradients.by_h) > 0
    if wants_gradient:
        _write_multipliers(work, found, active_conditions, b)
    if supply.is_fixed and len(given.peak):
        _apply_peak_power_at_fixed_tau(work, given, found, active_conditions, b)
    fit_within(sample.uplink, work.budgets)
    write_allocation(sample, best.beams, given, found, b)
    if wants_gradient:
        write_gradient(work.gradient, sample.uplink, found, b)
    return OK


def optimise_each(
    work: np.ndarray,
    first: int,
    end: int,
    given: Given,
    found: BatchOutputs,
    active_conditions: ActiveConditions,
) -> None:
    """The optimum of each sample from `first` up to `end`."""
    ascent = work[0].ascent
    ascent.tol, ascent.max_steps = given.tol, given.max_steps
    read_table(ascent.sample.supply.curve, given)
    for b in range(first, end):
        found.status[b] = _optimise_one(work[0], given, found, active_conditions, b)
        write_log(ascent.sample.log, found.log, b)


OPTIMAL = EntryPoint(optimise_each, OptimalWork, "the solver of optimal", 25)
