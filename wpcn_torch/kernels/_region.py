"""TDMA and NOMA as one concave program, in joules and nats. docs/proof.md has the mathematics.

The unknowns are y = (r_k = g_kᴴ X g_k, tr X, the slots, R), where X is τS/P, or S/P if τ is fixed.
The constraints are, in this order: each circuit is paid, no slot is negative, the block's length,
the power, and then R within each limit of the rate region.
"""

import numpy as np

from ._capacity import Group, line_up, shrink_along, take_in
from ._compile import kernel
from ._interior import Program, Values
from ._linalg import abs2, add_row, inner, set_row
from ._links import Link
from ._records import Indices, Rows, Vector

# How much `state` works out. Each stage includes those before it.
SLACKS, SLOPES, GRADIENT = 0, 1, 2


class Region:
    """One network's program. User k has the energy E_k = harvest_k r_k − owed_k."""

    link: Link  # the uplink
    users: int
    slots: int  # K under TDMA, else 1
    is_sum: bool
    is_fixed: bool  # whether τ is
    time: float  # what the slots, and a free τ, share
    harvest: Vector
    owed: Vector
    snr_per_watt: Vector
    weight: Vector
    limits: int  # of the rate region
    sets: Indices  # under NOMA's least rate, the users of each limit, as bits
    # From `state`:
    rate: float  # the most that R could be
    # and, of the limits mixed by their multipliers,
    mass: float  # minus the slope in R
    by_energy: Vector
    by_slot: Vector
    by_weight: Vector
    by_h: Rows  # in the link's basis, for unit channels
    # Scratch
    group: Group
    raw: Rows


@kernel
def first_limit(region: Region) -> int:
    """The row of the first limit of the rate region."""
    return region.users + region.slots + 2


@kernel
def _add_slopes(
    region: Region, program: Program, row: int, share: float, size: int, slot: int
) -> None:
    """Add the derivatives of `share` times the capacity of the group's first `size` users.

    With W = HᴴΣ⁻¹H: ∂C/∂e_k = W_kk, and d²C = −zᵀ|W|²z / t for z = de − q dt.
    """
    group, at, mixed = region.group, region.users + 1 + slot, share * program.multiplier[row]
    by_time = 0.0
    for i in range(size):
        k = group.member[i]
        for place in range(i + 1):
            j, overlap = (
                group.member[place],
                inner(group.whitened, i, group.whitened, place, region.link.rank),
            )
            bend = mixed * abs2(overlap) / program.y[at]
            for a, b in ((k, j), (j, k)):
                half, pace = bend / (1 + (j == k)), region.harvest[a] * region.snr_per_watt[a]
                program.curvature[a, b] += half * pace * region.harvest[b] * region.snr_per_watt[b]
                program.curvature[a, at] -= half * pace * group.snr[b]
                program.curvature[at, a] = program.curvature[a, at]
                program.curvature[at, at] += half * group.snr[a] * group.snr[b]
        program.gradient[row, k] += (
            share * overlap.real * region.snr_per_watt[k] * region.harvest[k]
        )
        region.by_energy[k] += mixed * overlap.real * region.snr_per_watt[k]
        by_time += group.nats[i] - group.snr[k] * overlap.real
    program.gradient[row, at] += share * by_time
    region.by_slot[slot] += mixed * by_time


@kernel
def _add_channel_slopes(region: Region, scale: float, size: int) -> None:
    """Add `scale` · 2 q_k Σ⁻¹h_k for those users, by whitening once more in reverse."""
    group, length = region.group, region.link.rank
    for i in range(size):
        set_row(region.raw, i, 1 + 0j, group.whitened, i, length)
        for place in range(size - 1, -1, -1):
            shrink_along(region.raw, i, group.axis, place, group.shrink[place], length)
        k = group.member[i]
        add_row(region.by_h, k, complex(2 * scale * group.snr[k]), region.raw, i, length)


@kernel
def _add_group(
    region: Region, program: Program, y: Values, row: int, slot: int, stage: int
) -> float:
    """Add the group's capacity to a limit, or its best weighted sum. Returns its total weight."""
    group, time, weight = region.group, y[region.users + 1 + slot], 0.0
    line_up(group, region.link)
    for place in range(group.count):
        k, is_last = group.member[place], place == group.count - 1
        take_in(group, region.link, place, place + 1 if stage == SLACKS else 0)
        own, weight = region.weight[k] if region.is_sum else 1.0, weight + region.weight[k]
        program.slack[row] += own * time * group.nats[place]
        if stage > SLACKS:
            slope = time * group.nats[place] if region.is_sum else -y[program.unknowns - 1]
            region.by_weight[k] += program.multiplier[row] * slope
            share = (
                own if is_last else (own - region.weight[group.member[place + 1]]) * region.is_sum
            )
            if share > 0:
                _add_slopes(region, program, row, share, place + 1, slot)
                if stage == GRADIENT:
                    _add_channel_slopes(region, share * program.multiplier[row] * time, place + 1)
    return weight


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
def _state_limit(region: Region, program: Program, y: Values, limit: int, stage: int) -> None:
    group, row, last = region.group, first_limit(region) + limit, program.unknowns - 1
    program.slack[row], weight = 0, 1.0
    for slot in range(region.slots):
        if region.slots > 1:
            group.member[0], group.count = slot, region.is_sum or slot == limit
        elif region.is_sum:
            _heaviest_first(region)
        else:
            group.count = 0
            for k in range(region.users):
                group.member[group.count] = k
                group.count += region.sets[limit] >> k & 1
        if group.count:
            total = _add_group(region, program, y, row, slot, stage)
            weight = 1.0 if region.is_sum else total
    region.rate = min(region.rate, program.slack[row] / weight)
    program.slack[row] -= weight * y[last]
    if stage > SLACKS:
        program.gradient[row, last] = -weight
        region.mass += weight * program.multiplier[row]


@kernel
def _reset_slopes(region: Region, program: Program) -> None:
    """Leave only those of the linear constraints."""
    users, time_row = region.users, region.users + region.slots
    for j in range(program.unknowns):
        program.ascent[j] = j == program.unknowns - 1
        for i in range(program.constraints):
            program.gradient[i, j] = 0
        for i in range(program.unknowns):
            program.curvature[i, j] = 0
    for k in range(users):
        program.gradient[k, k] = region.harvest[k] * (region.owed[k] > 0)
        region.by_energy[k] = region.by_slot[k] = region.by_weight[k] = region.mass = 0
        for m in range(region.link.rank):
            region.by_h[k, m] = 0
    for slot in range(region.slots):
        program.gradient[users + slot, users + 1 + slot] = 1
        program.gradient[time_row, users + 1 + slot] = -1
    program.gradient[time_row, users] = 0 if region.is_fixed else -1
    program.gradient[time_row + 1, users] = -1


@kernel
def state(region: Region, program: Program, y: Values, stage: int) -> None:
    """State the constraints at `y`, which past `SLACKS` must be the program's own point."""
    users, time_row = region.users, region.users + region.slots
    program.unknowns, program.constraints = time_row + 2, first_limit(region) + region.limits
    if stage > SLACKS:
        _reset_slopes(region, program)
    program.slack[time_row] = region.time - (0 if region.is_fixed else y[users])
    program.slack[time_row + 1], region.rate = 1 - y[users], np.inf
    for slot in range(region.slots):
        program.slack[users + slot] = y[users + 1 + slot]
        program.slack[time_row] -= y[users + 1 + slot]
    for k in range(users):
        energy = region.harvest[k] * y[k] - region.owed[k]
        program.slack[k] = energy if region.owed[k] > 0 else 1.0
        time = y[users + 1 + min(k, region.slots - 1)]
        region.group.snr[k] = max(energy, 0.0) * region.snr_per_watt[k] / time
    for limit in range(region.limits):
        _state_limit(region, program, y, limit, stage)
