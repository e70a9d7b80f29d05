"""Harvesters, with both powers in units of what each user could receive at most, P‖g_k‖².

A user who needs the energy e must receive d = ψ(e), the inverse of its curve φ. ψ rises, and jumps
wherever the curve is flat. A linear harvester's efficiency is in the unit of e, so that ψ(e) = e.
"""

from typing import Annotated

import numpy as np

from ..linalg._vectors import clamp
from ..runtime._compile import kernel
from ..runtime._records import Vector
from ._batch import LINEAR, LOGISTIC, MAX_POINTS, MOST_SATURATED, TABLE

_BISECTIONS = MAX_POINTS.bit_length()
_TINY = 1e-300
_LEAST_FOOT = 1e-250  # that can be divided by


class ScaledCurve:
    """The harvester's curve φ of each user."""

    kind: int
    unit: Vector  # P‖g_k‖² in watts
    saturation: Vector  # the most energy that any power gives
    steepness: Vector  # a, of a logistic
    rise: Vector  # a b
    foot: Vector  # exp(−a b)
    points: int  # of a table, in watts; the first is (0, 0)
    inputs: Annotated[np.ndarray, "f8", (MAX_POINTS,)]
    outputs: Annotated[np.ndarray, "f8", (MAX_POINTS,)]


@kernel
def _first_at_least(values: np.ndarray, count: int, value: float) -> int:
    """The first point, from 1 to the last, that is no less than `value`."""
    low, high = 0, count - 1
    for _ in range(_BISECTIONS):
        if high - low <= 1:
            break
        middle = (low + high) // 2
        if values[middle] < value:
            low = middle
        else:
            high = middle
    return high


@kernel
def line_at_input(curve: ScaledCurve, k: int, received: float) -> int:
    """Find the segment of a piecewise curve that holds this input. Return its end's index."""
    return _first_at_least(curve.inputs, curve.points, received * curve.unit[k])


@kernel
def line_at_output(curve: ScaledCurve, k: int, energy: float) -> int:
    """Find the rising segment that holds this output. Return its end's index."""
    output = clamp(energy * curve.unit[k], _TINY, curve.outputs[curve.points - 1])
    return _first_at_least(curve.outputs, curve.points, output)


@kernel
def _line(curve: ScaledCurve, end: int) -> tuple[float, float, float, float]:
    """The two inputs, and the two outputs, of the table's line that ends at the point `end`."""
    return curve.inputs[end - 1], curve.inputs[end], curve.outputs[end - 1], curve.outputs[end]


@kernel
def harvested(curve: ScaledCurve, k: int, received: float) -> float:
    """Return the harvested power φ(received) of user k."""
    if curve.kind == LINEAR:
        return received
    if curve.kind == LOGISTIC:
        scaled = curve.steepness[k] * received
        return -curve.saturation[k] * np.expm1(-scaled) / (1 + np.exp(curve.rise[k] - scaled))
    x0, x1, y0, y1 = _line(curve, line_at_input(curve, k, received))
    along = min((received * curve.unit[k] - x0) / (x1 - x0), 1.0)
    return (y0 + along * (y1 - y0)) / curve.unit[k]


@kernel
def harvest_slope(curve: ScaledCurve, k: int, received: float) -> float:
    """Return the derivative φ′(received) of user k, from the left at a corner."""
    if curve.kind == LINEAR:
        return 1.0
    if curve.kind == LOGISTIC:
        fade = np.exp(-abs(curve.rise[k] - curve.steepness[k] * received))
        return (
            curve.saturation[k] * curve.steepness[k] * (1 + curve.foot[k]) * fade / (1 + fade) ** 2
        )
    x0, x1, y0, y1 = _line(curve, line_at_input(curve, k, received))
    return (y1 - y0) / (x1 - x0) if received * curve.unit[k] <= x1 else 0.0


@kernel
def needed(curve: ScaledCurve, k: int, energy: float) -> tuple[float, float, float]:
    """Return ψ(energy), the power that user k must receive, and its derivatives ψ′ and ψ″.

    ψ stays at its last value past saturation, and is 0 for a negative energy.
    """
    if curve.kind == LINEAR:
        return energy, 1.0, 0.0
    if energy < 0:
        return 0.0, 0.0, 0.0
    if curve.kind == TABLE:
        x0, x1, y0, y1 = _line(curve, line_at_output(curve, k, energy))
        slope = (x1 - x0) / (y1 - y0)
        return clamp(x0 + slope * (energy * curve.unit[k] - y0), x0, x1) / curve.unit[k], slope, 0.0
    share, foot = clamp(energy / curve.saturation[k], _TINY, MOST_SATURATED), curve.foot[k]
    low, high = 1 / (share + foot), 1 / (1 - share)
    if foot > _LEAST_FOOT:
        scaled = np.log1p(share * (1 + foot) * high / foot)
    else:
        scaled = np.logaddexp(0.0, curve.rise[k] + np.log(share)) + np.log(high)
    slope = (low + high) / (curve.steepness[k] * curve.saturation[k])
    return scaled / curve.steepness[k], slope, slope * (high - low) / curve.saturation[k]


@kernel
def most_energy(curve: ScaledCurve, k: int) -> float:
    """The most that a search may ask of user k, whatever it receives."""
    return curve.saturation[k] * (MOST_SATURATED if curve.kind == LOGISTIC else 1.0)


@kernel
def line_under(curve: ScaledCurve, k: int, low: float, high: float) -> tuple[float, float]:
    """The ends of a line under ψ between the energies 0 ≤ `low` ≤ `high`: its chord, lowered."""
    first, last = needed(curve, k, low)[0], needed(curve, k, high)[0]
    slope, sag = (last - first) / (high - low), 0.0
    if not slope > 0:
        return first, first
    if curve.kind == TABLE:
        for point in range(line_at_output(curve, k, low), line_at_output(curve, k, high) + 1):
            corner = curve.outputs[point] / curve.unit[k]
            if corner <= high:
                under = first + slope * (corner - low) - curve.inputs[point] / curve.unit[k]
                sag = max(sag, under)
    else:  # the furthest point has the chord's slope, and lies in the convex half
        span = 1 + curve.foot[k]
        spread = span / (slope * curve.steepness[k] * curve.saturation[k])
        rest = 2 * spread / (span + np.sqrt(max(span * span - 4 * spread, 0.0)))
        furthest = curve.saturation[k] * (1 - rest)
        if low < furthest < high:
            sag = max(sag, first + slope * (furthest - low) - needed(curve, k, furthest)[0])
    # Where the chord says little, ψ's least value will do.
    return (first - sag, last - sag) if 2 * sag < last - first else (first, first)
