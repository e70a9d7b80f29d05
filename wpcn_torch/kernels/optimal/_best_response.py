"""The level u and the τ that maximise the rate for fixed energy multipliers λ, under λ·d = 1.

Let ν = λψ′ be the value of harvested energy, and b = load · (m − 1) the marginal load. With τ free,
the rate is stationary in the level where

    Φ = ln(ν·b / ν·e) = 0.

As ln u moves, ω follows so that λ·d stays 1. So e moves by ω (load · m − direction · ρ), where
ρ = ν·(load · m) / ν·direction, and ν·e changes only through ν.
"""

import numpy as np

from ..beams._newton import Demand
from ..linalg._vectors import clamp, dot
from ..runtime._compile import kernel
from ..runtime._records import Vector
from ._balanced_curve import BalancedCurve, differentiate_slope, grow, linearise, longest_advance
from ._energy_line import NOBODY, demand_with_back_off, set_line, spend_all
from ._sample import Sample

_LEAST_GROWTH = 0.02  # of Φ in ln u, as a share of the mean slope
_TINY = 1e-300


class BestResponse:
    """Newton's step of the uplink, and what it asks of the downlink."""

    step: Vector  # the change of ln q, at unchanged multipliers
    demand: Demand
    # Scratch
    value: Vector  # ν
    load_slope: Vector  # load · m
    marginal_load: Vector  # b
    imbalance: Vector  # ∂Φ/∂ν = b / ν·b − e / ν·e


@kernel
def _weigh_the_load(response: BestResponse, sample: Sample, dual: Vector) -> None:
    """Spend all the power on the sample's `load`, and compute ν and load · m there."""
    set_line(sample.line, sample.supply, sample.load)
    spend_all(sample.line, sample.supply, dual)
    for k in range(sample.users):
        response.value[k] = dual[k] * sample.line.slope[k]
        response.load_slope[k] = sample.load[k] * sample.uplink.slope[k]


@kernel
def _derivative_in_the_level(response: BestResponse, sample: Sample, dual: Vector) -> float:
    """Return dΦ/d ln u = ν·b′ / ν·b + Σ imbalance · λψ″ e′."""
    users, uplink, line, value = sample.users, sample.uplink, sample.line, response.value
    differentiate_slope(uplink)
    weighted_slope = dot(value, response.load_slope, users)
    rho = weighted_slope / dot(value, line.direction, users)
    through_load, through_value = 0.0, 0.0
    for k in range(users):
        load_growth = uplink.slope_derivative[k] + uplink.slope[k] * uplink.excess[k]
        energy_growth = line.length * (response.load_slope[k] - line.direction[k] * rho)
        through_load += value[k] * sample.load[k] * load_growth
        through_value += response.imbalance[k] * dual[k] * line.second_derivative[k] * energy_growth
    derivative = through_load / dot(value, response.marginal_load, users) + through_value
    # Between two local maxima it is negative, and Newton's method would head for the minimum.
    return max(derivative, _LEAST_GROWTH * weighted_slope / dot(value, sample.load, users))


@kernel
def _find_sensitivity(
    response: BestResponse, sample: Sample, dual: Vector, derivative: float
) -> None:
    """−∂ ln u/∂λ_k = (∂Φ/∂λ_k) / `derivative`.

    A multiplier raises its own ν, and lowers ω by its d.
    """
    users, line, value = sample.users, sample.line, response.value
    through_value = 0.0
    for k in range(users):
        value_growth = dual[k] * line.second_derivative[k] * line.direction[k]
        through_value += response.imbalance[k] * value_growth
    by_cost = 1 / dot(value, line.energy, users) - through_value / dot(value, line.direction, users)
    for k in range(users):
        by_dual = response.imbalance[k] * line.slope[k] + line.demand[k] * by_cost
        response.demand.sensitivity[k] = by_dual / derivative


@kernel
def _advance_to_the_maximum(response: BestResponse, sample: Sample, dual: Vector) -> float:
    """Newton's step in ln u on Φ = 0. Also finds how the multipliers would move that root."""
    users, line, value = sample.users, sample.line, response.value
    for k in range(users):
        response.marginal_load[k] = sample.load[k] * sample.uplink.excess[k]
    marginal, energy = dot(value, response.marginal_load, users), dot(value, line.energy, users)
    for k in range(users):
        response.imbalance[k] = response.marginal_load[k] / marginal - line.energy[k] / energy
    derivative = _derivative_in_the_level(response, sample, dual)
    _find_sensitivity(response, sample, dual, derivative)
    return -np.log(marginal / energy) / derivative


@kernel
def _advance_to_full_power(response: BestResponse, sample: Sample) -> float:
    """Return Newton's step in ln u toward spending all the power (z = 1), at a fixed τ."""
    users, value, length = sample.users, response.value, sample.line.length
    sample.line.length = 1.0  # where the next search along the line begins
    mean_slope = dot(value, response.load_slope, users) / dot(value, sample.load, users)
    return np.log(max(length, _TINY)) / mean_slope


@kernel
def _linearise_demand(response: BestResponse, sample: Sample, dual: Vector, responds: bool) -> bool:
    """How the line's demand moves with its cost and, if that `responds`, with the level.

    False if more ω would cost nothing.
    """
    users, line, supply, demand = sample.users, sample.line, sample.supply, response.demand
    time_ratio = line.length * supply.time_ratio if supply.is_fixed else line.length
    by_time_ratio = dot(response.value, line.direction, users)
    by_level = time_ratio * dot(response.value, response.load_slope, users)
    for k in range(users):
        demand.nominal[k] = line.demand[k]
        demand.by_cost[k] = line.slope[k] * line.direction[k] / by_time_ratio
        at_fixed_ratio = line.slope[k] * time_ratio * response.load_slope[k]
        demand.by_level[k] = at_fixed_ratio - demand.by_cost[k] * by_level
        if not responds:
            demand.sensitivity[k] = 0
        elif supply.is_fixed:
            demand.sensitivity[k] = line.demand[k] / by_level
    demand_with_back_off(demand.amount, line, dual, sample.back_off, users)
    return by_time_ratio > 0


@kernel
def respond(response: BestResponse, sample: Sample, dual: Vector, is_free: bool) -> bool:
    """Find Newton's step toward the best level; unless `is_free`, onto the uplink's own level.

    False where a harvester's flat part stops the response: only cutting planes handle that.
    """
    users, uplink, load = sample.users, sample.uplink, sample.load
    linearise(uplink)
    for k in range(users):
        load[k] = sample.cost[k] * uplink.mmse.snr[k] * grow(uplink.correction[k])
    advance, longest = 0.0, longest_advance(uplink)
    if is_free:
        _weigh_the_load(response, sample, dual)
        if sample.supply.is_fixed:
            advance = _advance_to_full_power(response, sample)
        else:
            advance = _advance_to_the_maximum(response, sample, dual)
    responds = is_free and abs(advance) < longest
    advance = clamp(advance, -longest, longest)
    for k in range(users):
        response.step[k] = uplink.correction[k] + advance * uplink.slope[k]
        load[k] *= grow(advance * uplink.slope[k])
    _weigh_the_load(response, sample, dual)
    has_cost = _linearise_demand(response, sample, dual, responds)
    return has_cost and sample.line.active_flat == NOBODY


@kernel
def follow(uplink: BalancedCurve, response: BestResponse, lowering: float) -> float:
    """Take the response's step, with ln u lower by so much. Returns its longest part in ln q."""
    longest, size = longest_advance(uplink), 0.0
    lowering = clamp(lowering, -longest, longest)
    for k in range(uplink.users):
        step = response.step[k] - lowering * uplink.slope[k]
        uplink.mmse.snr[k] *= grow(step)
        size = max(size, abs(step))
    return size
