"""Recovers an allocation from the last interior point, in which no beam or slot is exactly 0."""

import numpy as np

from ..beams._top_up import TopUp, top_up
from ..inputs._links import BeamSet, amplitude, beam_power, normalise_beams
from ..inputs._search_log import Search, Stop, log_end
from ..interior._program import Values, form_beams
from ..linalg._orthogonal import one_sided_jacobi
from ..linalg._vectors import abs2, clamp, copy, dot, set_row
from ..runtime._compile import kernel
from ..runtime._records import Vector
from ._capacity import worst_subsets
from ._central_path import PathSearch
from ._rate_region import Detail, has_sets, most_to_spend, state

_NEGLIGIBLE = 1e-4  # of `tol`: what leaving out a slot may cost
_RESIDUE_LOSS, _MOST_TOL = 0.03, 1e-6  # of `tol`: what leaving out τ or a beam may cost
_NEGLIGIBLE_MULTIPLIER = 1e-8  # of the rate: what a user's whole battery is worth
_BARRIERS = 1e3  # a slot that gains less than so many is the barrier's own
_BALANCING_STEPS, _BALANCED = 40, 1e-13
_MOST_SHRINKING = 10.0  # of a slot, in one step
_LOW_SNR = 1e-4  # under it, a series stands for a difference
_TINY = 1e-150  # keeps a beam where energy is worth nothing


class Recovery:
    """The beams and the slots of the allocation."""

    beams: BeamSet
    slots: Vector
    # Scratch
    resting: Values  # y at τ = 0
    worth: Vector  # of each user's harvest there
    least_received: Vector
    top_up: TopUp
    trial_slots: Vector
    level: Vector  # each user's rate over its weight
    time_per_level: Vector


@kernel
def best_tau(recovery: Recovery, search: PathSearch) -> float:
    """Return τ = tr X, or 0 if stored energy does as well without harvesting."""
    region, program, rate = search.region, search.method.program, search.region.rate
    users, at, y = region.users, region.at, program.point.y
    if search.circuit_power > 0 or y[at.total_power] > search.tol:
        return y[at.total_power]
    for j in range(program.unknowns):
        recovery.resting[j] = y[j] if j > at.total_power else 0.0
    for k in range(users if region.has_peak else 0):
        recovery.resting[at.spent + k] = most_to_spend(region, recovery.resting, k)
    state(region, program, recovery.resting, Detail.SLACKS)
    resting_rate = region.rate
    if has_sets(region):  # one that never bound the rate now may
        worst_subsets(search.subsets, region.link, region.group.snr, region.weight)
        for size in range(users):
            resting_rate = min(resting_rate, y[at.slot] * search.subsets.level[size])
    loss = _RESIDUE_LOSS * min(search.tol, _MOST_TOL)
    return y[at.total_power] if resting_rate < rate * (1 - loss) else 0.0


@kernel
def _is_barrier_residue(beams: BeamSet, b: int, search: PathSearch) -> bool:
    """Complementarity: whether beam b's share of the power is less than its reduced cost."""
    link, dual = search.supply.link, search.method.program.point.dual
    share, earned = beam_power(beams, b, link), 0.0
    for k in range(link.users):
        earned += dual[k] * abs2(amplitude(link, k, beams, b))
    return not share > 1 + earned / (share * dual[search.region.at.total_power])


@kernel
def recover_beams(recovery: Recovery, search: PathSearch) -> None:
    """Form the beams of X. Those that only the barrier keeps are dropped, if no user then loses."""
    link, beams, region, program = (
        search.supply.link,
        recovery.beams,
        search.region,
        search.method.program,
    )
    form_beams(program, link, beams)
    real, loss = 1, _RESIDUE_LOSS * min(search.tol, _MOST_TOL)
    for b in range(1, beams.count):
        if not _is_barrier_residue(beams, b, search):
            real = b + 1
    for k in range(link.users):
        spare = beams.received[k]
        if region.harvest[k] > 0:
            spare -= region.net_circuit[k] / (
                region.harvest[k] * program.point.y[region.at.total_power]
            )
        recovery.least_received[k] = beams.received[k] - loss * max(spare, 0.0)
    beams.count = real
    if top_up(recovery.top_up, beams, link, recovery.least_received, search.log) != Stop.CONVERGED:
        form_beams(program, link, beams)


@kernel
def first_beam(recovery: Recovery, search: PathSearch) -> None:
    """Choose the beam for τ = 0: the one that a first moment of harvesting would take."""
    link, beams, region, total = search.supply.link, recovery.beams, search.region, 0.0
    for k in range(link.users):
        value = search.plane.by_energy[k]
        # A peak power can make stored energy worthless, and then only the barrier multipliers it.
        if (
            region.has_peak
            and 0
            < value * -region.net_circuit[k]
            < _NEGLIGIBLE_MULTIPLIER * region.mass * region.rate
        ):
            value = 0.0
        recovery.worth[k] = value * search.supply.joules[k]
        total += recovery.worth[k]
    for k in range(link.users):
        size = np.sqrt(recovery.worth[k]) + _TINY if total > 0 else 1.0
        set_row(beams.beam, k, size, link.channel, k, link.antennas)
    one_sided_jacobi(beams.beam, link.users, link.antennas)
    beams.count = min(link.rank, 1)
    normalise_beams(beams, link)


@kernel
def _stretch(slots: Vector, users: int, time: float) -> None:
    """Scale the slots so that they fill the `time`."""
    total = 0.0
    for k in range(users):
        total += slots[k]
    for k in range(users):
        slots[k] *= time / total


@kernel
def recover_slots(recovery: Recovery, search: PathSearch, tau: float) -> None:
    """Fill the uplink's time, with nothing for a user whose slot is only the barrier's."""
    region = search.region
    for k in range(region.users):
        slot = search.method.program.point.y[region.at.slot + k]
        gain = region.weight[k] * slot * np.log1p(region.group.snr[k])
        is_idle = region.is_sum and gain < _NEGLIGIBLE * search.tol * region.rate
        if region.is_sum and region.has_peak:
            barrier = slot * search.method.program.point.multiplier[region.at.slot_row + k]
            is_idle = is_idle or gain < min(
                _BARRIERS * barrier, _RESIDUE_LOSS * search.tol * region.rate
            )
        recovery.slots[k] = 0.0 if is_idle else slot
    _stretch(recovery.slots, region.users, 1 - tau)


@kernel
def _find_levels(recovery: Recovery, search: PathSearch, tau: float) -> tuple[float, float]:
    """Each user's level in its trial slot, and what more would take. Returns the least and most."""
    region, lowest, highest = search.region, np.inf, 0.0
    for k in range(region.users):
        harvest = region.harvest[k] * recovery.beams.received[k]
        energy = (harvest if region.is_fixed else tau * harvest) - region.net_circuit[k]
        power = min(energy / recovery.trial_slots[k], region.peak[k])
        snr = power * region.snr_per_watt[k]
        slope = nats = np.log1p(snr)
        if power < region.peak[k]:
            slope = snr * snr * (0.5 - 2 * snr / 3) if snr < _LOW_SNR else nats - snr / (1 + snr)
        recovery.level[k] = recovery.trial_slots[k] * nats / region.weight[k]
        recovery.time_per_level[k] = region.weight[k] / slope
        lowest, highest = min(lowest, recovery.level[k]), max(highest, recovery.level[k])
    return lowest, highest


@kernel
def _even_out(recovery: Recovery, users: int, time: float) -> None:
    """Newton's step of the trial slots toward one level, within the `time`."""
    slots, pace, total_pace, loosest = recovery.trial_slots, recovery.time_per_level, 0.0, 0
    for k in range(users):
        total_pace += pace[k]
        if pace[k] > pace[loosest]:
            loosest = k
    level, taken = dot(recovery.level, pace, users) / total_pace, 0.0
    for k in range(users):
        step = (level - recovery.level[k]) * pace[k]
        slots[k] = clamp(slots[k] + step, slots[k] / _MOST_SHRINKING, 1.0)
        taken += slots[k]
    if slots[loosest] > 2 * (taken - time):
        slots[loosest] -= taken - time
    else:
        _stretch(slots, users, time)


@kernel
def balance_slots(recovery: Recovery, search: PathSearch, tau: float) -> Stop:
    """Give all users one level, under the final beams.

    Where time is worth next to nothing, the barrier leaves some users far more than they need.
    """
    users, best = search.region.users, 0.0
    copy(recovery.trial_slots, recovery.slots, users)
    for step in range(_BALANCING_STEPS):
        lowest, highest = _find_levels(recovery, search, tau)
        if lowest >= best * (1 - _BALANCED):
            best = max(best, lowest)
            copy(recovery.slots, recovery.trial_slots, users)
        if not highest > lowest * (1 + _BALANCED):
            return log_end(search.log, Search.BALANCING_SLOTS, Stop.CONVERGED, step)
        _even_out(recovery, users, 1 - tau)
    return log_end(search.log, Search.BALANCING_SLOTS, Stop.STEP_CAP, _BALANCING_STEPS)
