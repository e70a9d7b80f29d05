"""Rules out one rate R̄ on cells of the level u, from one uplink point and dual-feasible prices.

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
from ._sample import Network

_ROUNDING = 4e-15  # of a circuit's energy; a ceiling must not gain from it


class Floor:
    """What one uplink point says of the loads at every level."""

    price: Vector
    level: float  # u°
    steepest: float  # max m
    lightest: float  # the least weight
    penalty: Vector  # q°/γ°, what interference multiplies the power by
    coupled: Vector  # F m
    circuit: Vector  # rounded down
    # Scratch
    sinr: Vector  # the targets of one level
    load: Vector  # a floor under each


@kernel
def lay_floor(floor: Floor, network: Network) -> None:
    """After `receive`, take the uplink's point, which then counts as on the balanced curve."""
    users, uplink = network.users, network.uplink
    couple(uplink)
    slope_at(uplink, level_range(uplink, uplink.mmse.sinr, 1.0)[1])
    fill(uplink.correction, 0.0, users)
    floor.level, floor.steepest, floor.lightest = (
        uplink.level,
        greatest(uplink.slope, users),
        np.inf,
    )
    for k in range(users):
        floor.lightest = min(floor.lightest, uplink.weight[k])
        floor.penalty[k] = uplink.mmse.snr[k] / uplink.target[k]
        floor.coupled[k] = uplink.excess[k] - uplink.extra[k]
        floor.circuit[k] = network.supply.circuit[k] - _ROUNDING * abs(network.supply.circuit[k])


@kernel
def offset(floor: Floor, level: float) -> float:
    """δ, with γ_k ≥ γ°_k (1 + δ η_k) for all users at `level`."""
    rise = np.expm1(min(floor.lightest * (level - floor.level), MOST_NATS))
    return rise / (floor.lightest * floor.level)


@kernel
def _penalty(floor: Floor, k: int, delta: float) -> float:
    """A floor under q_k/γ_k that is concave in δ; 0 where the point says nothing."""
    grown = 1 + delta * floor.steepest
    return floor.penalty[k] * grown / (grown - delta * floor.coupled[k]) if grown > 0 else 0.0


@kernel
def _least_loads(floor: Floor, network: Network, level: float) -> None:
    """A floor under the loads at `level`, and so at all levels above it."""
    targets(floor.sinr, network.uplink, level)
    delta = offset(floor, level)
    for k in range(network.users):
        floor.load[k] = network.cost[k] * floor.sinr[k] * max(1.0, _penalty(floor, k, delta))


@kernel
def _is_too_costly(floor: Floor, network: Network, odds: float) -> bool:
    """Whether the prices, or one user alone, rule out the floor's `load` at these `odds`."""
    supply, cost = network.supply, 0.0
    for k in range(network.users):
        energy = floor.circuit[k] + odds * (floor.load[k] + floor.circuit[k])
        if energy > supply.top[k]:
            return True
        if floor.price[k] > 0 and energy >= 0:
            cost += floor.price[k] * needed(supply.curve, k, energy)[0]
    return cost > 1


@kernel
def rules_out_any_rate(floor: Floor, network: Network) -> bool:
    """Whether the circuits alone cost too much."""
    fill(floor.load, 0.0, network.users)
    return _is_too_costly(floor, network, network.supply.odds)


@kernel
def rules_out_level(floor: Floor, network: Network, goal: float, level: float) -> bool:
    """Whether the rate `goal` is impossible at this one `level`."""
    _least_loads(floor, network, level)
    odds = network.supply.odds if network.supply.is_fixed else goal / (level - goal)
    return _is_too_costly(floor, network, odds)


@kernel
def least_level(floor: Floor, network: Network, goal: float) -> float:
    """Under this level, `goal` would leave too little time to harvest."""
    _least_loads(floor, network, goal)
    inverse_odds = 0.0
    for k in range(network.users):
        spent = floor.load[k] + floor.circuit[k]
        inverse_odds = max(inverse_odds, spent / (network.supply.top[k] - floor.circuit[k]))
    return goal * (1 + inverse_odds)


@kernel
def rules_out_tail(floor: Floor, network: Network, goal: float, edge: float, side: int) -> bool:
    """Whether `goal` is impossible at every level beyond `edge`, on the `side` ±1."""
    if side > 0:  # the load grows at least as u does, and ω > goal/u
        _least_loads(floor, network, edge)
        for k in range(network.users):
            floor.load[k] -= max(floor.circuit[k], 0.0)
        return _is_too_costly(floor, network, goal / edge)
    for k in range(network.users):  # even without interference q ≥ w u
        per_level = network.cost[k] * network.uplink.weight[k]
        is_rising = per_level * goal + floor.circuit[k] >= 0
        floor.load[k] = per_level * edge if is_rising else 0.0
    return _is_too_costly(floor, network, goal / (edge - goal))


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
def rules_out_cell(floor: Floor, network: Network, goal: float, low: float, high: float) -> bool:
    """Whether `goal` is impossible at every level from `low` to `high`."""
    supply, middle, half = network.supply, (low + high) / 2, (high - low) / 2
    delta = offset(floor, middle)
    spread = (delta * floor.lightest + 1 / floor.level) * half
    low_odds, high_odds, low_cost, high_cost = goal / (low - goal), goal / (high - goal), 0.0, 0.0
    targets(floor.sinr, network.uplink, middle)
    for k in range(network.users):
        # The chord of the penalty, or else 1, times the tangent of γ; then that product's tangent.
        below, above = _penalty(floor, k, delta - spread), _penalty(floor, k, delta + spread)
        mean, rise = ((below + above) / 2, (above - below) / 2) if below > 1 else (1.0, 0.0)
        sinr, circuit = floor.sinr[k], floor.circuit[k]
        swing = sinr * rise + (sinr + 1) * network.uplink.weight[k] * half * mean
        first = circuit + low_odds * (network.cost[k] * (sinr * mean - swing) + circuit)
        last = circuit + high_odds * (network.cost[k] * (sinr * mean + swing) + circuit)
        if first > supply.top[k] and last > supply.top[k]:
            return True
        if floor.price[k] == 0 or max(first, last) < 0:
            continue
        low_demand, high_demand = _least_demands(supply.curve, k, first, last, circuit)
        low_cost += floor.price[k] * low_demand
        high_cost += floor.price[k] * high_demand
    return low_cost > 1 and high_cost > 1
