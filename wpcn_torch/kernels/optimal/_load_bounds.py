"""Rules out one rate R̄ on intervals (cells) of the level u, by weak duality.

On a cell, each user's load lies above a line in u. At the rate R̄ that makes its energy affine in
ω, and so is the cost under a line beneath ψ: the two ends decide. See docs/proof.md.
"""

import numpy as np

from ..inputs._batch import LINEAR
from ..inputs._harvest import ScaledCurve, line_under, needed
from ..linalg._vectors import fill, greatest
from ..runtime._compile import kernel
from ..runtime._records import Vector
from ._balanced_curve import MOST_NATS, couple, level_range, slope_at, targets
from ._sample import Sample

_ROUNDING = 4e-15  # of a circuit's energy; an upper bound must not gain from it


class LoadBounds:
    """Lower bounds on the users' loads at every level, from one uplink point."""

    dual: Vector
    level: float  # u°
    steepest: float  # max m
    lightest: float  # the least weight
    penalty: Vector  # q°/γ°, what interference multiplies the power by
    coupled: Vector  # F m
    circuit: Vector  # rounded down
    # Scratch
    sinr: Vector  # the targets of one level
    load: Vector  # a lower bound on each user's load


@kernel
def build_load_bounds(bounds: LoadBounds, sample: Sample) -> None:
    """After `receive`, build the bounds from the uplink's point, taken as a balanced one."""
    users, uplink = sample.users, sample.uplink
    couple(uplink)
    slope_at(uplink, level_range(uplink, uplink.mmse.sinr, 1.0)[1])
    fill(uplink.correction, 0.0, users)
    bounds.level, bounds.steepest, bounds.lightest = (
        uplink.level,
        greatest(uplink.slope, users),
        np.inf,
    )
    for k in range(users):
        bounds.lightest = min(bounds.lightest, uplink.weight[k])
        bounds.penalty[k] = uplink.mmse.snr[k] / uplink.target[k]
        bounds.coupled[k] = uplink.excess[k] - uplink.extra[k]
        bounds.circuit[k] = sample.supply.circuit[k] - _ROUNDING * abs(sample.supply.circuit[k])


@kernel
def offset(bounds: LoadBounds, level: float) -> float:
    """δ, with γ_k ≥ γ°_k (1 + δ η_k) for all users at `level`."""
    rise = np.expm1(min(bounds.lightest * (level - bounds.level), MOST_NATS))
    return rise / (bounds.lightest * bounds.level)


@kernel
def _penalty(bounds: LoadBounds, k: int, delta: float) -> float:
    """Return a lower bound on q_k/γ_k that is concave in δ, or 0 where there is none."""
    grown = 1 + delta * bounds.steepest
    return bounds.penalty[k] * grown / (grown - delta * bounds.coupled[k]) if grown > 0 else 0.0


@kernel
def _least_loads(bounds: LoadBounds, sample: Sample, level: float) -> None:
    """Compute lower bounds on the loads at `level`, which hold at all higher levels too."""
    targets(bounds.sinr, sample.uplink, level)
    delta = offset(bounds, level)
    for k in range(sample.users):
        bounds.load[k] = sample.cost[k] * bounds.sinr[k] * max(1.0, _penalty(bounds, k, delta))


@kernel
def _is_too_costly(bounds: LoadBounds, sample: Sample, time_ratio: float) -> bool:
    """Tell whether the multipliers, or one user alone, rule out the bounds' `load` at this ω."""
    supply, cost = sample.supply, 0.0
    for k in range(sample.users):
        energy = bounds.circuit[k] + time_ratio * (bounds.load[k] + bounds.circuit[k])
        if energy > supply.full_beam[k]:
            return True
        if bounds.dual[k] > 0 and energy >= 0:
            cost += bounds.dual[k] * needed(supply.curve, k, energy)[0]
    return cost > 1


@kernel
def rules_out_any_rate(bounds: LoadBounds, sample: Sample) -> bool:
    """Whether the circuits alone cost too much."""
    fill(bounds.load, 0.0, sample.users)
    return _is_too_costly(bounds, sample, sample.supply.time_ratio)


@kernel
def rules_out_level(bounds: LoadBounds, sample: Sample, target_rate: float, level: float) -> bool:
    """Whether the rate `target_rate` is impossible at this one `level`."""
    _least_loads(bounds, sample, level)
    time_ratio = (
        sample.supply.time_ratio if sample.supply.is_fixed else target_rate / (level - target_rate)
    )
    return _is_too_costly(bounds, sample, time_ratio)


@kernel
def least_level(bounds: LoadBounds, sample: Sample, target_rate: float) -> float:
    """Return the level under which `target_rate` would leave too little time to harvest."""
    _least_loads(bounds, sample, target_rate)
    inverse_ratio = 0.0
    for k in range(sample.users):
        spent = bounds.load[k] + bounds.circuit[k]
        inverse_ratio = max(inverse_ratio, spent / (sample.supply.full_beam[k] - bounds.circuit[k]))
    return target_rate * (1 + inverse_ratio)


@kernel
def rules_out_tail(
    bounds: LoadBounds, sample: Sample, target_rate: float, edge: float, side: int
) -> bool:
    """Whether `target_rate` is impossible at every level beyond `edge`, on the `side` ±1."""
    if side > 0:  # the load grows at least as u does, and ω > goal/u
        _least_loads(bounds, sample, edge)
        for k in range(sample.users):
            bounds.load[k] -= max(bounds.circuit[k], 0.0)
        return _is_too_costly(bounds, sample, target_rate / edge)
    for k in range(sample.users):  # even without interference q ≥ w u
        per_level = sample.cost[k] * sample.uplink.weight[k]
        is_rising = per_level * target_rate + bounds.circuit[k] >= 0
        bounds.load[k] = per_level * edge if is_rising else 0.0
    return _is_too_costly(bounds, sample, target_rate / (edge - target_rate))


@kernel
def _least_demands(
    curve: ScaledCurve, k: int, first: float, last: float, circuit: float
) -> tuple[float, float]:
    """The ends of a line under ψ, between these energies at the two ends of a cell."""
    if curve.kind == LINEAR:
        return first, last
    if min(first, last) < 0:  # without stored energy, a user still has its dead zone
        dead_zone = needed(curve, k, min(circuit, 0.0))[0]
        return dead_zone, dead_zone
    low, high = line_under(curve, k, min(first, last), max(first, last))
    return (low, high) if first < last else (high, low)


@kernel
def rules_out_cell(
    bounds: LoadBounds, sample: Sample, target_rate: float, low: float, high: float
) -> bool:
    """Whether `target_rate` is impossible at every level from `low` to `high`."""
    supply, middle, half = sample.supply, (low + high) / 2, (high - low) / 2
    delta = offset(bounds, middle)
    spread = (delta * bounds.lightest + 1 / bounds.level) * half
    low_ratio, high_ratio, low_cost, high_cost = (
        target_rate / (low - target_rate),
        target_rate / (high - target_rate),
        0.0,
        0.0,
    )
    targets(bounds.sinr, sample.uplink, middle)
    for k in range(sample.users):
        # The chord of the penalty, or else 1, times the tangent of γ; then that product's tangent.
        below, above = _penalty(bounds, k, delta - spread), _penalty(bounds, k, delta + spread)
        mean, rise = ((below + above) / 2, (above - below) / 2) if below > 1 else (1.0, 0.0)
        sinr, circuit = bounds.sinr[k], bounds.circuit[k]
        swing = sinr * rise + (sinr + 1) * sample.uplink.weight[k] * half * mean
        first = circuit + low_ratio * (sample.cost[k] * (sinr * mean - swing) + circuit)
        last = circuit + high_ratio * (sample.cost[k] * (sinr * mean + swing) + circuit)
        if first > supply.full_beam[k] and last > supply.full_beam[k]:
            return True
        if bounds.dual[k] == 0 or max(first, last) < 0:
            continue
        low_demand, high_demand = _least_demands(supply.curve, k, first, last, circuit)
        low_cost += bounds.dual[k] * low_demand
        high_cost += bounds.dual[k] * high_demand
    return low_cost > 1 and high_cost > 1
