"""The cutting-plane model of the rate, and its nearest local maximum.

A cut is a dual-feasible vector λ. It bounds the rate from above at every level.
"""

from typing import Annotated

import numpy as np

from ..linalg._vectors import clamp, copy, dot, greatest, set_unit_vector
from ..runtime._compile import kernel
from ..runtime._records import MAX_USERS, Vector
from ._balanced_curve import differentiate_slope, linearise, settle, travel
from ._energy_line import NOBODY, length_within, set_line, spend_all
from ._sample import Sample

MAX_CUTS = 40
# In ln q: the first and the widest search, the finest, and a move short enough to stop after.
FIRST_WIDTH, _WIDEST, _NARROWEST, SETTLED = 0.25, 2.0, 1e-12, 2e-5
_SHARPNESS = 1e-5  # of a move; the next round corrects the rest
_MOST_MOVES, _MOST_BISECTIONS = 50, 200
_OUTWEIGHS, _FINITE = 1e100, 1e200  # an overshoot that takes the whole blend, and the most of any


class Cuts:
    """The known cuts. A multiplier on one user alone is always a cut, and is not stored."""

    count: int
    duals: Annotated[np.ndarray, "f8", (MAX_CUTS, MAX_USERS)]
    binding: Vector  # the one that allows least, at the last load
    blend: Vector  # of those that bind at the maximum: under it, that level is the best
    last_move: float  # in ln q
    # Scratch
    candidate: Vector  # one of the multipliers
    rising: Vector  # the one that binds just before the maximum
    falling: Vector  # and just after it
    growth: Vector  # d ln(m − 1) per unit of the steepest user's ln q


@kernel
def add_cut(cuts: Cuts, dual: Vector, users: int) -> None:
    """Add the multipliers `dual`, which must be dual feasible, as a cut."""
    for k in range(users):
        cuts.duals[cuts.count, k] = dual[k]
    cuts.count += 1


@kernel
def spend_under_cuts(cuts: Cuts, sample: Sample) -> None:
    """Move the sample's line as far as every cut allows."""
    users, line, supply = sample.users, sample.line, sample.supply
    line.length, user = length_within(line, users, supply.full_beam)
    line.active_flat = NOBODY
    set_unit_vector(cuts.binding, user, users)
    if user == NOBODY:  # stored energy pays for it all
        return
    spend_all(line, supply, cuts.binding)
    for cut in range(cuts.count - 1, -1, -1):
        for k in range(users):
            cuts.candidate[k] = cuts.duals[cut, k]
        if dot(cuts.candidate, line.demand, users) > 1:
            copy(cuts.binding, cuts.candidate, users)
            spend_all(line, supply, cuts.binding)


@kernel
def _overshoot(cuts: Cuts, sample: Sample, distance: float) -> float:
    """Return ν·(b − e) at `distance` in ln q along a model of the balanced curve.

    Where it is positive, the cutting-plane model of the rate falls.
    """
    users, uplink, line = sample.users, sample.uplink, sample.line
    pace = distance / greatest(uplink.slope, users)
    for k in range(users):
        growth = np.exp(uplink.correction[k] + pace * uplink.slope[k])
        sample.load[k] = sample.cost[k] * uplink.mmse.snr[k] * growth
    set_line(line, sample.supply, sample.load)
    spend_under_cuts(cuts, sample)
    if sample.supply.is_fixed or line.length == np.inf:
        return 1 - line.length
    total = 0.0
    for k in range(users):
        if line.active_flat == NOBODY:
            value = cuts.binding[k] * line.slope[k]
        else:
            value = 1.0 if k == line.active_flat else 0.0
        if value != 0:
            marginal = sample.load[k] * uplink.excess[k] * np.exp(distance * cuts.growth[k])
            total += value * (marginal - line.energy[k])
    return total


@kernel
def _nearest_maximum(cuts: Cuts, sample: Sample, width: float) -> float:
    """The distance to the first maximum uphill, by bisection, and its `blend`."""
    users, distance = sample.users, 0.0
    low, high, rise, fall = -np.inf, np.inf, 0.0, 0.0
    for _ in range(_MOST_BISECTIONS):
        if not high - low > max(_SHARPNESS * abs(distance), _NARROWEST):
            break
        overshoot = _overshoot(cuts, sample, distance)
        # Where a flat part stops the line, its multiplier says nothing of the balance.
        size = abs(overshoot) if sample.line.active_flat == NOBODY else _OUTWEIGHS
        if overshoot < 0:
            low, rise = distance, min(size, _FINITE)
            copy(cuts.rising, cuts.binding, users)
        else:
            high, fall = distance, size
            copy(cuts.falling, cuts.binding, users)
        if high - low < np.inf:
            distance = (low + high) / 2
        elif abs(distance) >= _WIDEST:
            copy(cuts.blend, cuts.binding, users)
            return distance
        else:
            distance = clamp(distance + (width if overshoot < 0 else -width), -_WIDEST, _WIDEST)
            width *= 2
    share = rise / (rise + fall) if rise + fall > 0 else 1.0
    for k in range(users):
        cuts.blend[k] = cuts.rising[k] + share * (cuts.falling[k] - cuts.rising[k])
    return distance


@kernel
def move_to_maximum(cuts: Cuts, sample: Sample) -> None:
    """Move `snr` to the nearest maximum under the cuts."""
    users, uplink, width = (
        sample.users,
        sample.uplink,
        clamp(cuts.last_move, SETTLED, FIRST_WIDTH),
    )
    for _ in range(_MOST_MOVES):
        linearise(uplink)
        differentiate_slope(uplink)
        steepest = greatest(uplink.slope, users)
        for k in range(users):
            cuts.growth[k] = uplink.slope_derivative[k] / (uplink.excess[k] * steepest)
        distance = _nearest_maximum(cuts, sample, width)
        travel(uplink, distance)
        settle(uplink)
        cuts.last_move = abs(distance)
        if not cuts.last_move >= _WIDEST:
            return
