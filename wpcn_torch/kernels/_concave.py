"""The optimum of TDMA or NOMA for one network: read it, search, and state it in SI units."""

from typing import NamedTuple

import numpy as np

from ._capacity import worst_subsets
from ._compile import kernel
from ._harvest import harvested
from ._interior import form_beams
from ._least_power import least_power, power_for
from ._linalg import abs2, combine, dot, greatest, inner, orthogonalise, set_row
from ._links import deliver, read_link, reduce, write_beams
from ._path import MARGIN, ROUNDING, Concave, search, touch
from ._problem import (
    ENERGY_SHORTFALL,
    LN2,
    NOT_CONVERGED,
    OK,
    ZERO_CHANNEL,
    Found,
    Given,
    read_supply,
    read_table,
    round_tau,
)
from ._region import GRADIENT, SLACKS, Region, state
from ._top_up import top_up

_NEGLIGIBLE = 1e-4  # of `tol`: what tidying up an interior point may cost
# Times the root of the second highest SNR: the relative rounding of a capacity. One user alone
# shrinks only one direction, which loses nothing.
_WHITENING = 3e-19
_GHOST_LOSS = 0.03  # of `tol`, in what each user has to spare
_BALANCING_STEPS, _BALANCED = 40, 1e-13


class Stationary(NamedTuple):
    """The last point of each `Program`, for the gradients of outputs other than the rate."""

    y: np.ndarray  # (B, unknowns); B is 0 unless it is wanted
    price: np.ndarray  # (B, K + 1)
    multiplier: np.ndarray  # (B, rows)
    slack: np.ndarray  # (B, rows)
    gradient: np.ndarray  # (B, rows, unknowns)
    curvature: np.ndarray  # (B, unknowns, unknowns)
    sets: np.ndarray  # (B, limits)


@kernel
def _read(work: Concave, given: Given, b: int) -> int:
    """Take in network `b`, and find beams that pay its circuits. Returns a status."""
    region, supply, down = work.region, work.supply, work.down
    whole = read_link(region.link, given.h[b]) & read_supply(supply, given, b)
    reduce(region.link)
    users, tau = supply.users, given.tau[b] if supply.is_fixed else 0.0
    region.users, region.is_fixed, region.time, senders = users, supply.is_fixed, 1 - tau, 0
    for k in range(users):
        most = supply.joules[k] * harvested(supply.curve, k, 1.0) * (supply.link.gain[k] > 0)
        region.harvest[k] = most = most * tau if supply.is_fixed else most
        region.snr_per_watt[k] = work.snr_per_watt[k] = region.link.gain[k] / given.noise[b]
        region.weight[k] = given.weights[b, k] if len(given.weights) else 1.0
        work.owed[k] = owed = given.owed[b, k]
        region.owed[k] = owed + MARGIN * np.sqrt(max(owed, 0.0) * most)
        work.demand[k] = region.owed[k] / most if owed > 0 else 0.0
        senders += most > owed and region.link.gain[k] > 0
    if not (whole or (region.is_sum and senders)):
        return ZERO_CHANNEL
    if senders < (1 if region.is_sum else users) or greatest(work.demand, users) == np.inf:
        return ENERGY_SHORTFALL
    work.least = 0
    if greatest(work.demand, users) > 0:
        least_power(down, supply.link, work.demand, 1e-10)
        work.least = power_for(down.beams, work.demand, users)
        if dot(down.price, work.demand, users) > 1 + ROUNDING:
            return ENERGY_SHORTFALL
    return OK if work.least < 1 else NOT_CONVERGED


@kernel
def _blur(region: Region) -> float:
    """What the rounding of the channels' directions could add. Near collinearity it counts."""
    total, first, second = 0.0, 0.0, 0.0
    for k in range(region.users):
        snr = region.group.snr[k] * (region.slots == 1 and region.link.rank > 1)
        first, second = max(first, snr), max(second, min(first, snr))
        total += np.sqrt(inner(region.by_h, k, region.by_h, k, region.link.rank).real)
    return MARGIN * total / region.mass + _WHITENING * np.sqrt(second) * region.rate


@kernel
def _best_tau(work: Concave, tol: float) -> float:
    """tr X, or 0 if stored energy does as well without it."""
    region, program, rate = work.region, work.program, work.region.rate
    if work.least > 0 or program.y[region.users] > tol:
        return program.y[region.users]
    for j in range(program.unknowns):
        work.trial[j] = program.y[j] * (j > region.users)
    state(region, program, work.trial, SLACKS)
    least = region.rate
    if region.slots == 1 and not region.is_sum:  # a set that never limited the rate now may
        worst_subsets(work.subsets, region.link, region.group.snr, region.weight)
        for size in range(region.users):
            least = min(least, program.y[region.users + 1] * work.subsets.level[size])
    return program.y[region.users] * (least < rate * (1 - _NEGLIGIBLE * tol))


@kernel
def _is_ghost(work: Concave, b: int) -> bool:
    """Complementarity: whether beam b's share of the power is less than its reduced cost."""
    link, beams, price = work.supply.link, work.down.beams, work.program.price
    share, earned = inner(beams.beam, b, beams.beam, b, link.antennas).real, 0.0
    for k in range(link.users):
        earned += price[k] * abs2(inner(link.channel, k, beams.beam, b, link.antennas))
    return not share > 1 + earned / (share * price[link.users])


@kernel
def _drop_ghost_beams(work: Concave, tol: float) -> None:
    """The barrier keeps a little power in every direction. Hand it to the real beams."""
    link, beams, region, least = work.supply.link, work.down.beams, work.region, work.least_received
    real = 1
    for b in range(1, beams.count):
        if not _is_ghost(work, b):
            real = b + 1
    for k in range(link.users):
        spare = beams.received[k]
        if region.harvest[k] > 0:
            spare -= region.owed[k] / (region.harvest[k] * work.program.y[link.users])
        least[k] = beams.received[k] - _GHOST_LOSS * min(tol, 1e-6) * max(spare, 0.0)
    beams.count = real
    if not top_up(work.top_up, beams, link, least):
        form_beams(work.program, link, beams)


@kernel
def _write_beams(work: Concave, given: Given, found: Found, b: int) -> None:
    link, beams = work.supply.link, work.down.beams
    if found.tau[b] == 0:  # the beam that the first moment of harvesting would take
        for k in range(link.users):
            worth = work.value[k] * work.supply.joules[k]
            set_row(beams.beam, k, complex(np.sqrt(worth) + 1e-150), link.channel, k, link.antennas)
        orthogonalise(beams.beam, link.users, link.antennas)
        beams.count = link.rank > 0
        deliver(beams, link)
    else:
        form_beams(work.program, link, beams)
        _drop_ghost_beams(work, given.tol)
    write_beams(beams, given.power[b], found.beams[b])


@kernel
def _write_slots(work: Concave, tol: float, tau: float, out: np.ndarray) -> None:
    """Fill the uplink's time, with nothing for a user whose slot is only the barrier's."""
    region, total = work.region, 0.0
    for k in range(region.users):
        out[k] = work.program.y[region.users + 1 + k]
        gain = region.weight[k] * out[k] * np.log1p(region.group.snr[k])
        if region.is_sum and gain < _NEGLIGIBLE * tol * region.rate:
            out[k] = 0
        total += out[k]
    for k in range(region.users):
        out[k] *= (1 - tau) / total


@kernel
def _balance_slots(work: Concave, tau: float, slots: np.ndarray) -> None:
    """Newton's method for the slots that give all users one level, under the final beams.

    Where time is worth next to nothing, the barrier leaves some users far more than they need.
    """
    region, users, trial, best = work.region, work.region.users, work.trial, 0.0
    for k in range(users):
        trial[k] = slots[k]
    for _ in range(_BALANCING_STEPS):
        lowest, highest, weighted, total = np.inf, 0.0, 0.0, 0.0
        for k in range(users):
            harvest = region.harvest[k] * work.down.beams.received[k]
            energy = (harvest if region.is_fixed else tau * harvest) - region.owed[k]
            snr = energy * region.snr_per_watt[k] / trial[k]
            slope = (
                snr * snr * (0.5 - 2 * snr / 3) if snr < 1e-4 else np.log1p(snr) - snr / (1 + snr)
            )
            work.level[k] = trial[k] * np.log1p(snr) / region.weight[k]
            work.time_per_level[k] = region.weight[k] / slope
            lowest, highest = min(lowest, work.level[k]), max(highest, work.level[k])
            weighted += work.level[k] * work.time_per_level[k]
            total += work.time_per_level[k]
        if lowest >= best * (1 - _BALANCED):
            best = max(best, lowest)
            for k in range(users):
                slots[k] = trial[k]
        if not highest > lowest * (1 + _BALANCED):
            return
        time = 0.0
        for k in range(users):
            step = (weighted / total - work.level[k]) * work.time_per_level[k]
            trial[k] = min(max(trial[k] + step, trial[k] / 10), 1.0)
            time += trial[k]
        loosest = 0
        for k in range(users):
            if work.time_per_level[k] > work.time_per_level[loosest]:
                loosest = k
        if trial[loosest] > 2 * (time - (1 - tau)):
            trial[loosest] -= time - (1 - tau)
        else:
            for k in range(users):
                trial[k] *= (1 - tau) / time


@kernel
def _write_gradient(work: Concave, found: Found, b: int) -> None:
    region, program, link = work.region, work.program, work.region.link
    scale = 1 / (region.mass * LN2)
    combine(region.raw, region.users, region.by_h, link.basis, link.rank, link.antennas)
    for k in range(region.users):
        paid = region.by_energy[k] + program.multiplier[k]
        value = paid if region.owed[k] > 0 else work.value[k]
        found.by_energy[b, k], found.by_weight[b, k] = scale * value, scale * region.by_weight[k]
        for m in range(link.antennas if link.gain[k] > 0 else 0):
            found.by_h[b, m, k] = region.raw[k, m] * (scale / np.sqrt(link.gain[k]))


@kernel
def _write_point(work: Concave, point: Stationary, b: int) -> None:
    program = work.program
    for j in range(program.unknowns):
        point.y[b, j] = program.y[j]
        if j <= program.users:
            point.price[b, j] = program.price[j]
        for i in range(program.unknowns):
            point.curvature[b, i, j] = program.curvature[i, j]
        for i in range(program.constraints):
            point.gradient[b, i, j] = program.gradient[i, j]
            point.multiplier[b, i], point.slack[b, i] = program.multiplier[i], program.slack[i]
    for limit in range(work.region.limits):
        point.sets[b, limit] = work.region.sets[limit]


def solve_each(
    work: np.ndarray, first: int, end: int, given: Given, found: Found, slots: np.ndarray,
    is_sum: bool, point: Stationary,
) -> None:  # fmt: skip
    """Entry point: TDMA if `slots` is `(B, K)`, and NOMA if it is `(B, 1)`."""
    own, region, program = work[0], work[0].region, work[0].program
    read_table(own.supply.curve, given)
    region.is_sum, region.slots = is_sum, slots.shape[1]
    for b in range(first, end):
        found.status[b] = _read(own, given, b)
        if found.status[b] != OK:
            found.ceiling[b] = np.inf if found.status[b] == NOT_CONVERGED else 0.0
            continue
        search(own, given.tol, given.limit)
        tau = (
            given.tau[b]
            if region.is_fixed
            else round_tau(_best_tau(own, given.tol), given.is_single)
        )
        state(region, program, program.y, GRADIENT)
        found.tau[b], found.ceiling[b] = tau, (own.ceiling * (1 + ROUNDING) + _blur(region)) / LN2
        if region.slots > 1:
            _write_slots(own, given.tol, tau, slots[b])
        else:
            slots[b, 0] = 1 - tau
        touch(own)
        if len(found.by_h):
            _write_gradient(own, found, b)
        if len(point.y):
            _write_point(own, point, b)
        _write_beams(own, given, found, b)
        if region.slots > 1 and not is_sum:
            _balance_slots(own, tau, slots[b])
