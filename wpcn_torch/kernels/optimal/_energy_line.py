"""Finds how much energy the users can ask for before their demand takes all the power.

The line is e = origin + z · direction. With τ free z is ω, and with τ fixed a factor on the load.
"""

import numpy as np

from ..inputs._batch import LINEAR, TABLE
from ..inputs._harvest import line_at_output, most_energy, needed
from ..inputs._supply import EnergySupply, idle_energy
from ..linalg._vectors import clamp, dot
from ..runtime._compile import kernel
from ..runtime._records import Vector

NOBODY = -1
_MOST_STEPS = 100
_UNSPENT = 1e-11  # a line that stops with more than this share of the power left is blocked
_LAST_STEP = 1e-7  # relative; the rest of the way is as good as straight
_DEMAND_MARGIN = 1e-13  # so that rounding in S cannot starve a user who needs next to none
_FIRST_TRIAL = 0.7  # of the z at which a user needs the whole beam
_TABLE_ROUNDING, _ROUNDING = 1e-14, 1e-15  # relative, of z
_DEEPEST_CUT = 256.0  # a bracket from 0 is bisected as if it began this many times under its end
_PLAIN_STEP = 0.3  # of the way to either end of the logit; a shorter step is taken in z itself
_MOST_LOGIT_STEP = 30.0
_PAST_SATURATION = 1 + 1e-12  # where the logit has its pole


class EnergyLine:
    """A line of energies, and its point at `length`."""

    origin: Vector
    direction: Vector
    length: float  # z
    active_flat: int  # the user whose flat part stops the line while it costs under 1, or NOBODY
    energy: Vector  # e
    demand: Vector  # d = ψ(e)
    slope: Vector  # ψ′
    second_derivative: Vector  # ψ″
    # Scratch
    saturation: Vector  # the most energy that may be asked of each user


@kernel
def set_line(line: EnergyLine, supply: EnergySupply, load: Vector) -> None:
    """Set the line's origin and direction for the `load` cost · q."""
    for k in range(supply.users):
        line.origin[k] = idle_energy(supply, k)
        line.direction[k] = (
            load[k] * supply.time_ratio if supply.is_fixed else load[k] + supply.circuit[k]
        )


@kernel
def length_within(line: EnergyLine, users: int, energy: Vector) -> tuple[float, int]:
    """The greatest z at which no user needs more than its `energy`, and who needs just that."""
    length, user = np.inf, NOBODY
    for k in range(users):
        if line.direction[k] > 0 and energy[k] - line.origin[k] < length * line.direction[k]:
            length, user = (energy[k] - line.origin[k]) / line.direction[k], k
    return length, user


@kernel
def visit(line: EnergyLine, supply: EnergySupply, length: float) -> None:
    """Move to z = `length`."""
    line.length = length
    for k in range(supply.users):
        line.energy[k] = line.origin[k] + length * line.direction[k]
        line.demand[k], line.slope[k], line.second_derivative[k] = needed(
            supply.curve, k, line.energy[k]
        )


@kernel
def _cost_at(
    line: EnergyLine, supply: EnergySupply, dual: Vector, length: float
) -> tuple[float, float]:
    """Move to z = `length`. Returns the cost λ·d there, and its derivative."""
    visit(line, supply, length)
    pace = 0.0
    for k in range(supply.users):
        pace += dual[k] * line.slope[k] * line.direction[k]
    return dot(dual, line.demand, supply.users), pace


@kernel
def _slide(line: EnergyLine, users: int, step: float) -> None:
    """Go on by `step` as if every ψ were straight."""
    line.length += step
    for k in range(users):
        line.energy[k] += step * line.direction[k]
        line.demand[k] += step * line.direction[k] * line.slope[k]


@kernel
def _straight_part(line: EnergyLine, supply: EnergySupply) -> tuple[float, float, int]:
    """The z between which no user passes a corner of the table, and who passes the next."""
    curve, begin, end, user = supply.curve, 0.0, np.inf, NOBODY
    for k in range(supply.users):
        if line.direction[k] > 0:
            low, high = -np.inf, 0.0
            if line.energy[k] >= 0:
                point = line_at_output(curve, k, line.energy[k])
                low = curve.outputs[point - 1] / curve.unit[k]
                high = curve.outputs[point] / curve.unit[k]
            begin = max(begin, (low - line.origin[k]) / line.direction[k])
            if high - line.origin[k] < end * line.direction[k]:
                end, user = (high - line.origin[k]) / line.direction[k], k
    return min(begin, line.length), max(end, line.length), user


@kernel
def _along_a_table(
    line: EnergyLine, supply: EnergySupply, dual: Vector, most: float, trial: float
) -> None:
    """Bracket z by whole straight parts. A part's end is reached from within, short of any jump."""
    low, high, inside, active = 0.0, most, 0.0, NOBODY
    for _ in range(_MOST_STEPS):
        cost, pace = _cost_at(line, supply, dual, trial)
        begin, end, user = _straight_part(line, supply)
        root = trial + (1 - cost) / pace
        if root > end:
            low, inside, active = end, trial, user
        elif root >= begin:
            _slide(line, supply.users, root - trial)
            return
        else:
            high = begin
        if not high - low > _TABLE_ROUNDING * high:
            break
        trial = root if low < root < high else np.sqrt(max(low, high / _DEEPEST_CUT) * high)
    cost, pace = _cost_at(line, supply, dual, inside)
    _slide(line, supply.users, low - inside)
    if cost + pace * (low - inside) < 1 - _UNSPENT:
        line.active_flat = active


@kernel
def _along_a_logistic(
    line: EnergyLine, supply: EnergySupply, dual: Vector, most: float, trial: float
) -> bool:
    """Newton's method in the logit of z / `most`, in which ψ is about straight at both its ends.

    False if the power is not all spent at z = `most`, where a user saturates.
    """
    low, high, pole = 0.0, np.inf, most * _PAST_SATURATION
    for _ in range(_MOST_STEPS):
        cost, pace = _cost_at(line, supply, dual, trial)
        step = (1 - cost) / pace
        low, high = (trial, high) if cost <= 1 else (low, trial)
        if low >= most and cost < 1 - _UNSPENT:
            return False
        if abs(step) <= max(_LAST_STEP * min(trial, pole - trial), _ROUNDING * trial):
            _slide(line, supply.users, step)  # near saturation e no longer resolves d
            return True
        span = trial * (1 - trial / pole)
        if abs(step) < _PLAIN_STEP * span:
            trial += step
        else:
            shift = -np.log(cost) * cost / (pace * span) if pace > 0 else _MOST_LOGIT_STEP
            time_ratio = (
                trial / (pole - trial) * np.exp(clamp(shift, -_MOST_LOGIT_STEP, _MOST_LOGIT_STEP))
            )
            trial = pole * time_ratio / (1 + time_ratio)
        trial = min(trial, most)
        if not low < trial < high:
            largest = min(high, most)
            time_ratio = np.sqrt(
                max(low, largest / _DEEPEST_CUT) * largest / ((pole - low) * (pole - largest))
            )
            trial = pole * time_ratio / (1 + time_ratio)
        if not high - low > _ROUNDING * low:
            break
    return True


@kernel
def spend_all(line: EnergyLine, supply: EnergySupply, dual: Vector) -> None:
    """Move to the greatest z with λ·ψ(e) ≤ 1. The search begins at the last `length`."""
    users, curve, line.active_flat = supply.users, supply.curve, NOBODY
    if curve.kind == LINEAR:
        length = (1 - dot(dual, line.origin, users)) / max(dot(dual, line.direction, users), 0.0)
        for k in range(users):
            line.demand[k] = line.energy[k] = line.origin[k] + length * line.direction[k]
            line.slope[k], line.second_derivative[k] = 1, 0
        line.length = length
        return
    for k in range(users):
        line.saturation[k] = most_energy(curve, k)
    most, saturated = length_within(line, users, line.saturation)
    if not 0 < most < np.inf:
        visit(line, supply, max(most, 0.0))
        return
    trial = line.length
    if not 0 < trial < most:
        trial = _FIRST_TRIAL * length_within(line, users, supply.full_beam)[0]
    if curve.kind == TABLE:
        _along_a_table(line, supply, dual, most, trial)
    elif not _along_a_logistic(line, supply, dual, most, trial):
        line.active_flat = saturated


@kernel
def _backed_off(line: EnergyLine, k: int, back_off: float) -> float:
    return back_off * max(min(line.slope[k] * line.length * line.direction[k], line.demand[k]), 0.0)


@kernel
def demand_with_back_off(
    out: Vector, line: EnergyLine, dual: Vector, back_off: float, users: int
) -> None:
    """Compute the line's demand, with the share `back_off` of the loads kept as a safety margin.

    Its cost λ·d stays the same. Without the margin, a user whose circuit or dead zone takes nearly
    all that it receives would lose its rate to the least error in S.
    """
    saved = 0.0
    for k in range(users):
        saved += dual[k] * _backed_off(line, k, back_off)
    scale = 1 / (1 - saved)
    for k in range(users):
        out[k] = (line.demand[k] - _backed_off(line, k, back_off)) * scale + _DEMAND_MARGIN
