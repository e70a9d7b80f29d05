"""TDMA and NOMA as one concave program, in joules and nats. docs/proof.md has the mathematics.

The unknowns are r_k = g_kᴴ X g_k, tr X, the slots and R, where X is τS/P, or S/P if τ is fixed.
Under a peak power a user may not spend all that it has, so what it spends is an unknown too.
`_layout.py` has their order.
"""

from enum import IntEnum

import numpy as np

from ..inputs._links import Link
from ..interior._program import Program, Values
from ..linalg._vectors import abs2, add_row, inner, set_row
from ..runtime._compile import kernel
from ..runtime._records import ComplexMatrix, Indices, Vector
from ._capacity import Group, line_up, shrink_along, take_in
from ._layout import Layout


class Detail(IntEnum):
    """How much `state` works out. Each includes those before it."""

    SLACKS = 0
    DERIVATIVES = 1  # in y
    CHANNEL_GRADIENT = 2


class Region:
    """One sample's program. User k has the energy E_k = harvest_k r_k − net_circuit_k."""

    link: Link  # the uplink
    users: int
    slots: int  # K under TDMA, else 1
    at: Layout
    is_sum: bool
    has_peak: bool
    is_fixed: bool  # whether τ is given
    time: float  # what the slots, and a free τ, share
    harvest: Vector
    net_circuit: Vector  # rounded up
    snr_per_watt: Vector  # 0 for a user who is muted
    peak: Vector  # in watts; infinite if there is none
    weight: Vector
    capacities: int  # how many bound the rate region
    sets: Indices  # if `has_sets`, the users of each, as bits
    # From `state`:
    rate: float  # the most that R could be
    # and the derivatives of the capacity constraints, weighted by their multipliers:
    mass: float  # minus that in R
    by_energy: Vector
    by_slot: Vector
    by_weight: Vector
    by_h: ComplexMatrix  # in the link's basis, for unit channels
    # Scratch
    group: Group
    filtered: ComplexMatrix  # Σ⁻¹h of the group's members


@kernel
def has_sets(region: Region) -> bool:
    """Whether every set of users bounds the rate, as under NOMA's max-min rate."""
    return region.slots == 1 and not region.is_sum


@kernel
def slot_of(region: Region, k: int) -> int:
    """The slot in which user k sends."""
    return min(k, region.slots - 1)


@kernel
def _source(region: Region, k: int) -> tuple[int, float]:
    """The unknown that the energy for user k's sending moves with, and its joules per unit."""
    if region.has_peak:
        return region.at.spent + k, 1.0 if has_energy(region, k) else 0.0
    return k, region.harvest[k]


@kernel
def has_energy(region: Region, k: int) -> bool:
    """Tell whether the whole beam would leave user k any energy to send with."""
    return region.harvest[k] > region.net_circuit[k]


@kernel
def _add_curvature(
    region: Region, program: Program, k: int, j: int, time: int, second_derivative: float
) -> None:
    """Add the term of the users k and j in d²C = −zᵀ|W|²z / t, where z = de − q dt."""
    snr, curvature = region.group.snr, program.curvature
    (own, joules), (other, other_joules) = _source(region, k), _source(region, j)
    pace = second_derivative * joules * region.snr_per_watt[k]
    curvature[own, other] += pace * other_joules * region.snr_per_watt[j]
    curvature[own, time] -= pace * snr[j]
    curvature[time, own] = curvature[own, time]
    curvature[time, time] += second_derivative * snr[k] * snr[j]


@kernel
def _add_derivatives(
    region: Region, program: Program, row: int, share: float, size: int, slot: int
) -> None:
    """Add the derivatives of `share` times the capacity of the group's first `size` users.

    With W = HᴴΣ⁻¹H, ∂C/∂e_k = W_kk and ∂C/∂t = C/t − Σ q_k W_kk.
    """
    group, time, point = region.group, region.at.slot + slot, program.point
    mixed, by_time = share * point.multiplier[row], 0.0
    for i in range(size):
        k = group.member[i]
        for place in range(i):
            overlap = inner(group.whitened, i, group.whitened, place, region.link.rank)
            second_derivative = mixed * abs2(overlap) / point.y[time]
            _add_curvature(region, program, k, group.member[place], time, second_derivative)
            _add_curvature(region, program, group.member[place], k, time, second_derivative)
        own = inner(group.whitened, i, group.whitened, i, region.link.rank).real
        _add_curvature(region, program, k, k, time, mixed * own * own / point.y[time])
        place, joules = _source(region, k)
        program.gradient[row, place] += share * own * region.snr_per_watt[k] * joules
        region.by_energy[k] += mixed * own * region.snr_per_watt[k]
        by_time += group.nats[i] - group.snr[k] * own
    program.gradient[row, time] += share * by_time
    region.by_slot[slot] += mixed * by_time


@kernel
def _add_channel_gradient(region: Region, scale: float, size: int) -> None:
    """Add `scale` · 2 q_k Σ⁻¹h_k for those users, by whitening once more in reverse."""
    group, length = region.group, region.link.rank
    for i in range(size):
        set_row(region.filtered, i, 1.0, group.whitened, i, length)
        for place in range(size - 1, -1, -1):
            shrink_along(region.filtered, i, group.axis, place, group.shrink[place], length)
        k = group.member[i]
        add_row(region.by_h, k, complex(2 * scale * group.snr[k]), region.filtered, i, length)


@kernel
def _share_of_the_first(region: Region, size: int) -> float:
    """How often the capacity of the group's first `size` users counts in its constraint."""
    group = region.group
    if not region.is_sum:
        return 1.0 if size == group.count else 0.0
    lighter = region.weight[group.member[size]] if size < group.count else 0.0
    return region.weight[group.member[size - 1]] - lighter


@kernel
def _add_group(
    region: Region, program: Program, y: Values, row: int, slot: int, detail: Detail
) -> None:
    """Add the group's capacity to a constraint, or under the sum its best weighted sum."""
    group, time = region.group, y[region.at.slot + slot]
    line_up(group, region.link)
    for place in range(group.count):
        k = group.member[place]
        take_in(group, region.link, place, place + 1 if detail == Detail.SLACKS else 0)
        sent = time * group.nats[place]
        program.slack[row] += region.weight[k] * sent if region.is_sum else sent
        if detail == Detail.SLACKS:
            continue
        multiplier, share = program.point.multiplier[row], _share_of_the_first(region, place + 1)
        region.by_weight[k] += multiplier * (sent if region.is_sum else -y[region.at.rate])
        if share > 0:
            _add_derivatives(region, program, row, share, place + 1, slot)
            if detail == Detail.CHANNEL_GRADIENT:
                _add_channel_gradient(region, share * multiplier * time, place + 1)


@kernel
def _heaviest_first(region: Region) -> None:
    """All users, in the reverse of the decoding order that is best for the sum."""
    group, weight = region.group, region.weight
    for k in range(region.users):
        place = k
        for _ in range(k):
            j = group.member[place - 1]
            if weight[j] > weight[k] or (weight[j] == weight[k] and group.snr[j] <= group.snr[k]):
                break
            group.member[place], place = j, place - 1
        group.member[place] = k
    group.count = region.users


@kernel
def _choose_group(region: Region, capacity: int, slot: int) -> None:
    """Who sends in this slot, of the users who count in this capacity."""
    group = region.group
    group.count = 0
    if has_sets(region):
        for k in range(region.users):
            if region.sets[capacity] >> k & 1:
                group.member[group.count] = k
                group.count += 1
    elif region.slots == 1:
        _heaviest_first(region)
    elif region.is_sum or slot == capacity:
        group.member[0], group.count = slot, 1


@kernel
def _state_capacity(
    region: Region, program: Program, y: Values, capacity: int, detail: Detail
) -> None:
    """State the constraint C(U) ≥ w(U) R, or under the sum Σ w_k R_k ≥ R."""
    group, row, rate = region.group, region.at.capacity_row + capacity, region.at.rate
    program.slack[row], total_weight = 0, 0.0
    for slot in range(region.slots):
        _choose_group(region, capacity, slot)
        if group.count:
            _add_group(region, program, y, row, slot, detail)
        for place in range(group.count):
            total_weight += region.weight[group.member[place]]
    weight = 1.0 if region.is_sum else total_weight
    region.rate = min(region.rate, program.slack[row] / weight)
    program.slack[row] -= weight * y[rate]
    if detail != Detail.SLACKS:
        program.gradient[row, rate] = -weight
        region.mass += weight * program.point.multiplier[row]


@kernel
def _reset_derivatives(region: Region, program: Program) -> None:
    """Clear the derivatives, except those of the objective and the time and power limits."""
    at = region.at
    for j in range(program.unknowns):
        program.ascent[j] = 0
        for i in range(program.constraints):
            program.gradient[i, j] = 0
        for i in range(program.unknowns):
            program.curvature[i, j] = 0
    program.ascent[at.rate], region.mass = 1, 0
    for k in range(region.users):
        region.by_energy[k] = region.by_slot[k] = region.by_weight[k] = 0
        for m in range(region.users):
            region.by_h[k, m] = 0
    for slot in range(region.slots):
        program.gradient[at.slot_row + slot, at.slot + slot] = 1
        program.gradient[at.time_row, at.slot + slot] = -1
    program.gradient[at.time_row, at.total_power] = 0 if region.is_fixed else -1
    program.gradient[at.power_row, at.total_power] = -1


@kernel
def _state_energy(region: Region, program: Program, y: Values, k: int, detail: Detail) -> float:
    """State user k's energy and peak-power constraints. Return the joules that it sends."""
    at, energy = region.at, region.harvest[k] * y[k] - region.net_circuit[k]
    if not region.has_peak:
        program.slack[k] = energy if region.net_circuit[k] > 0 else 1.0
        if detail != Detail.SLACKS and region.net_circuit[k] > 0:
            program.gradient[k, k] = region.harvest[k]
        return max(energy, 0.0)
    (spent, joules), slot = _source(region, k), at.slot + slot_of(region, k)
    program.slack[k] = energy - y[spent] if has_energy(region, k) else 1.0
    program.slack[at.peak_row + k] = region.peak[k] * y[slot] - y[spent]
    program.slack[at.spent_row + k] = y[spent]
    if detail != Detail.SLACKS:
        program.gradient[k, k], program.gradient[k, spent] = region.harvest[k], -joules
        program.gradient[at.peak_row + k, slot] = region.peak[k]
        program.gradient[at.peak_row + k, spent] = -1
        program.gradient[at.spent_row + k, spent] = 1
    return joules * y[spent]


@kernel
def most_to_spend(region: Region, y: Values, k: int) -> float:
    """The joules that user k could send with at `y`."""
    energy = max(region.harvest[k] * y[k] - region.net_circuit[k], 0.0)
    return min(energy, region.peak[k] * y[region.at.slot + slot_of(region, k)])


@kernel
def state(region: Region, program: Program, y: Values, detail: Detail) -> None:
    """State the constraints at `y`, which past `SLACKS` must be the program's own point."""
    at = region.at
    program.unknowns, program.constraints = at.rate + 1, at.capacity_row + region.capacities
    if detail != Detail.SLACKS:
        _reset_derivatives(region, program)
    program.slack[at.time_row] = region.time - (0 if region.is_fixed else y[at.total_power])
    program.slack[at.power_row], region.rate = 1 - y[at.total_power], np.inf
    for slot in range(region.slots):
        program.slack[at.slot_row + slot] = y[at.slot + slot]
        program.slack[at.time_row] -= y[at.slot + slot]
    for k in range(region.users):
        sent = _state_energy(region, program, y, k, detail)
        region.group.snr[k] = sent * region.snr_per_watt[k] / y[at.slot + slot_of(region, k)]
    for capacity in range(region.capacities):
        _state_capacity(region, program, y, capacity, detail)
