"""The Lagrange multipliers at the optimum. By the envelope theorem they give the rate's gradient.

Two conditions fix the level u and the time ratio ω. As a rule they are that all power is spent, and
that the rate is stationary in u. A user on a flat part of its curve can be the active constraint in
place of the first, and a user on a corner in place of the second. So can a peak power.
"""

import numpy as np

from ..inputs._batch import LINEAR, LOGISTIC
from ..inputs._harvest import ScaledCurve, harvested, line_at_input, needed
from ..inputs._supply import LN2
from ..linalg._vectors import copy, set_unit_vector
from ..runtime._compile import kernel
from ..runtime._records import Indices, Vector
from ._energy_line import NOBODY
from ._local_maximum import LocalMaximum
from ._sample import Sample, set_line_from_uplink

_NEAR = 1e-6  # the relative distance within which a user sits on a corner, or has no surplus
_SATURATED = 1 - 1e-9
_NEGLIGIBLE_MULTIPLIER = 1e-7
_WITH_SURPLUS, _RISING, _ON_A_CORNER, _ON_A_FLAT = 0, 1, 2, 3


class Multipliers:
    """The multipliers of one optimum, in bit/s/Hz."""

    of_snr: Vector  # the rate lost per unit of each user's ln q
    of_peak: float  # the part of that which the capped user's peak power accounts for
    of_received: Vector  # the rate gained per unit of received power
    used: float  # the share of the power that is needed
    active_flat: int  # the user whose flat part leaves power over, or NOBODY
    active_corner: int  # the user whose corner holds the level, or NOBODY
    # Scratch
    place: Indices  # of each user on its curve
    value: Vector  # ν, up to a factor


@kernel
def _place(curve: ScaledCurve, k: int, received: float, near: float) -> int:
    """Classify where on its harvester's curve a user without spare energy is.

    That is told from what it receives, since its energy may lie on either side of a jump of ψ.
    """
    energy = harvested(curve, k, received)
    if curve.kind == LOGISTIC:
        return _ON_A_FLAT if energy > _SATURATED * curve.saturation[k] else _RISING
    if harvested(curve, k, received * (1 - _NEAR)) == energy:
        return _ON_A_FLAT
    end = line_at_input(curve, k, received)
    low, high = curve.outputs[end - 1] / curve.unit[k], curve.outputs[end] / curve.unit[k]
    return _ON_A_CORNER if high - energy < near or 0 < low > energy - near else _RISING


@kernel
def _find_places(known: Multipliers, sample: Sample, best: LocalMaximum, time_ratio: float) -> None:
    """Find each user's `place`, any active flat part, and ν under the first condition."""
    users, curve, received = sample.users, sample.supply.curve, best.beams.received
    is_spent, known.used, nearest = False, 0.0, np.inf
    for k in range(users):
        load, circuit = sample.load[k], sample.supply.circuit[k]
        energy, near = (
            circuit + time_ratio * (load + circuit),
            _NEAR * time_ratio * (load + abs(circuit)),
        )
        got = harvested(curve, k, received[k])
        place = _place(curve, k, received[k], near) if got - energy < near else _WITH_SURPLUS
        before_any_jump = near if place in (_ON_A_CORNER, _ON_A_FLAT) else 0.0
        demand, slope, _ = needed(curve, k, min(got, energy + near) - before_any_jump)
        known.place[k], known.value[k] = place, slope * best.dual[k]
        if curve.kind == LOGISTIC:  # it has no jump, but near saturation `near` is a long way
            demand = needed(curve, k, energy)[0]
        known.used += best.beam_dual[k] * demand
        is_spent = is_spent or place in (_RISING, _ON_A_CORNER)
        if place == _ON_A_FLAT and (got - energy) / near < nearest:
            known.active_flat, nearest = k, (got - energy) / near
    if is_spent or known.active_flat == NOBODY:
        known.active_flat, known.used = NOBODY, 1.0
    else:
        set_unit_vector(known.value, known.active_flat, users)


@kernel
def _is_pinned(known: Multipliers, best: LocalMaximum, k: int) -> bool:
    has_multiplier = best.dual[k] * best.beams.received[k] > _NEGLIGIBLE_MULTIPLIER
    return known.place[k] == _ON_A_FLAT or (known.place[k] == _ON_A_CORNER and has_multiplier)


@kernel
def find_multipliers(known: Multipliers, sample: Sample, best: LocalMaximum, tau: float) -> None:
    """Compute the multipliers at the maximum `best`. The uplink must be at its SNRs."""
    users, slope, load, supply = sample.users, sample.uplink.slope, sample.load, sample.supply
    rate, time_ratio = (1 - tau) * sample.uplink.level / LN2, (1 - tau) / tau
    is_curved = tau > 0 and supply.curve.kind != LINEAR
    set_line_from_uplink(sample)
    copy(known.value, best.dual, users)
    known.active_flat, known.active_corner, known.used = NOBODY, NOBODY, 1.0
    if is_curved:
        _find_places(known, sample, best, time_ratio)
    # With ν = ω · the value of energy, the rate is stationary where these two sums are as wanted.
    by_level, by_time_ratio = 0.0, 0.0
    for k in range(users):
        by_level += known.value[k] * load[k] * slope[k]
        by_time_ratio += known.value[k] * (load[k] + supply.circuit[k])
    scale, of_corner, known.of_peak = rate / by_level, 0.0, 0.0
    if best.is_peak_limited:
        scale = rate * tau / by_time_ratio if tau > 0 else 0.0
        known.of_peak = (rate - scale * by_level) / slope[sample.peak_limit.user]
    for k in range(users if is_curved and not (supply.is_fixed or best.is_peak_limited) else 0):
        own_level, own_time_ratio = load[k] * slope[k], load[k] + supply.circuit[k]
        determinant = by_level * own_time_ratio - by_time_ratio * own_level
        # A pin that says the same as the first condition cannot fix a second unknown.
        if _is_pinned(known, best, k) and abs(determinant) > _NEAR * abs(by_level * own_time_ratio):
            scale = rate * (own_time_ratio - tau * own_level) / determinant
            of_corner, known.active_corner = (
                rate * (tau * by_level - by_time_ratio) / determinant,
                k,
            )
            break
    for k in range(users):
        own = of_corner if k == known.active_corner else 0.0
        known.of_snr[k] = (scale * known.value[k] + own) * load[k]
        known.of_received[k] = (
            scale * best.dual[k] / time_ratio if known.active_flat == NOBODY else 0.0
        )
    if best.is_peak_limited:
        known.of_snr[sample.peak_limit.user] += known.of_peak
