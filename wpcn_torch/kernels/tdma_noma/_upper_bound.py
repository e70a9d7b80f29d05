"""The upper bound that any interior point proves on the rate of TDMA or NOMA. See docs/proof.md."""

import numpy as np

from ..interior._program import Program
from ..linalg._vectors import copy, greatest, inner
from ..runtime._compile import kernel
from ..runtime._records import Vector
from ._rate_region import Region, has_energy, slot_of

ROUNDING = 1e-10  # relative allowance in the upper bound
MARGIN = 1e-14  # the rounding of an amplitude over a unit channel
_TIME_ROUNDING = 1e-15  # of the rate: the slope in NOMA's time is a difference
_NEWTON_STEPS = 5
# Times the root of the second highest SNR: the relative rounding of a capacity. One user alone
# shrinks only one direction, which loses nothing.
_WHITENING = 3e-19


class Hyperplane:
    """A supporting hyperplane: R · mass ≤ by_energy·E + by_time (1 − τ) for every allocation."""

    net_circuit: Vector  # the region's, without the margin
    snr_per_watt: Vector  # the region's, with nobody muted
    by_energy: Vector
    by_time: float
    # Scratch
    by_slot: Vector


@kernel
def _nats_in_a_slot(worth: float) -> float:
    """The x = ln(1 + SNR) at which more time gives `worth` = x − 1 + exp(−x), or a little less."""
    nats = worth + np.sqrt(2 * worth)
    for _ in range(_NEWTON_STEPS):
        missing = np.expm1(-nats)
        nats += (nats + missing - worth) / missing
    return nats * (1 - MARGIN) - MARGIN


@kernel
def _energy_multiplier(plane: Hyperplane, region: Region, k: int) -> float:
    """Under TDMA's sum: the least multiplier of user k's energy that is dual feasible."""
    weight, peak = region.weight[k] * region.mass, region.peak[k]
    nats = _nats_in_a_slot(plane.by_time / weight)
    if region.has_peak:
        at_peak = np.log1p(peak * plane.snr_per_watt[k]) * (1 + MARGIN)
        if at_peak < nats:
            return max(weight * at_peak - plane.by_time, 0.0) / peak
    return weight * plane.snr_per_watt[k] * np.exp(-nats)


@kernel
def _add_peak_limit(plane: Hyperplane, region: Region, program: Program, k: int) -> None:
    """Add μ (peak · t − e) ≥ 0, which moves a part of the energy's multiplier onto the slot's.

    The multiplier of the looser of the user's two limits is the one to trust.
    """
    multiplier, row = program.point.multiplier, region.at.peak_row + k
    if not has_energy(region, k):
        return
    if program.slack[row] < program.slack[k]:
        plane.by_energy[k] = multiplier[k]
    else:
        plane.by_energy[k] = max(region.by_energy[k] - multiplier[row], 0.0)
    moved = max(region.by_energy[k] - plane.by_energy[k], 0.0)
    plane.by_slot[slot_of(region, k)] += moved * region.peak[k]


@kernel
def find_supporting_hyperplane(plane: Hyperplane, region: Region, program: Program) -> None:
    """Compute the tangent plane of the capacities, weighted by their multipliers."""
    # From time's multiplier: a silent user has no SNR to read.
    if region.is_sum and region.slots > 1:
        plane.by_time = program.point.multiplier[region.at.time_row]
        for k in range(region.users):
            plane.by_energy[k] = _energy_multiplier(plane, region, k)
        return
    copy(plane.by_energy, region.by_energy, region.users)
    copy(plane.by_slot, region.by_slot, region.slots)
    for k in range(region.users if region.has_peak else 0):
        _add_peak_limit(plane, region, program, k)
    plane.by_time = greatest(plane.by_slot, region.slots)
    if region.slots == 1:
        uplink_time = program.point.y[region.at.slot]
        plane.by_time += _TIME_ROUNDING * region.mass * region.rate / uplink_time


@kernel
def upper_bound_on(plane: Hyperplane, region: Region, dual: np.ndarray) -> float:
    """Return the upper bound that the plane gives, from the interior point's `dual`."""
    # Z ≻ 0 bounds the top eigenvalue of the weighted channels; what exceeds a multiplier is added.
    beam, net_circuit, size = -dual[region.at.total_power], 0.0, 0.0
    for k in range(region.users):
        value = plane.by_energy[k]
        if plane.net_circuit[k] > 0:
            value = max(value, dual[k] / region.harvest[k])
        beam += max(value * region.harvest[k] - dual[k], 0.0)
        net_circuit, size = (
            net_circuit + value * plane.net_circuit[k],
            size + abs(value * plane.net_circuit[k]),
        )
    worth = beam + region.time * plane.by_time if region.is_fixed else max(beam, plane.by_time)
    upper_bound = (worth - net_circuit + MARGIN * size) / region.mass
    return upper_bound if upper_bound > 0 else np.inf


@kernel
def rounding_of_channels(region: Region) -> float:
    """What the rounding of the channels' directions could add. Near collinearity it counts."""
    total, first, second = 0.0, 0.0, 0.0
    for k in range(region.users):
        total += np.sqrt(inner(region.by_h, k, region.by_h, k, region.link.rank).real)
        if region.slots == 1 and region.link.rank > 1:
            snr = region.group.snr[k]
            first, second = max(first, snr), max(second, min(first, snr))
    return MARGIN * total / region.mass + _WHITENING * np.sqrt(second) * region.rate
