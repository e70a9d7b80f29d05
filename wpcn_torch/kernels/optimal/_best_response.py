"""The uplink's best response to energy prices: the level and τ of the highest rate with λ·d = 1.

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
from ._energy_line import NOBODY, aim_line, demand_with_back_off, spend_all
from ._sample import Network

_LEAST_GROWTH = 0.02  # of Φ in ln u, as a share of the mean slope
_TINY = 1e-300


class BestResponse:
    """Newton's step of the uplink, and what it asks of the downlink."""

    step: Vector  # the change of ln q, at unchanged prices
    demand: Demand
    # Scratch
    value: Vector  # ν
    load_slope: Vector  # load · m
    marginal_load: Vector  # b
    imbalance: Vector  # ∂Φ/∂ν = b / ν·b − e / ν·e


@kernel
def _price_the_load(response: BestResponse, network: Network, price: Vector) -> None:
    """Spend all the power on the network's `load`, and find ν and load · m there."""
    aim_line(network.line, network.supply, network.load)
    spend_all(network.line, network.supply, price)
    for k in range(network.users):
        response.value[k] = price[k] * network.line.slope[k]
        response.load_slope[k] = network.load[k] * network.uplink.slope[k]


@kernel
def _derivative_in_the_level(response: BestResponse, network: Network, price: Vector) -> float:
    """dΦ/d ln u = ν·b′ / ν·b + Σ imbalance · λψ″ e′."""
    users, uplink, line, value = network.users, network.uplink, network.line, response.value
    differentiate_slope(uplink)
    priced_slope = dot(value, response.load_slope, users)
    rho = priced_slope / dot(value, line.direction, users)
    through_load, through_value = 0.0, 0.0
    for k in range(users):
        load_growth = uplink.slope_derivative[k] + uplink.slope[k] * uplink.excess[k]
        energy_growth = line.length * (response.load_slope[k] - line.direction[k] * rho)
        through_load += value[k] * network.load[k] * load_growth
        through_value += (
            response.imbalance[k] * price[k] * line.second_derivative[k] * energy_growth
        )
    derivative = through_load / dot(value, response.marginal_load, users) + through_value
    # Between two peaks it is negative, and Newton's method would head for the valley.
    return max(derivative, _LEAST_GROWTH * priced_slope / dot(value, network.load, users))


@kernel
def _find_sensitivity(
    response: BestResponse, network: Network, price: Vector, derivative: float
) -> None:
    """−∂ ln u/∂λ_k = (∂Φ/∂λ_k) / `derivative`. A price raises its own ν, and lowers ω by its d."""
    users, line, value = network.users, network.line, response.value
    through_value = 0.0
    for k in range(users):
        value_growth = price[k] * line.second_derivative[k] * line.direction[k]
        through_value += response.imbalance[k] * value_growth
    by_cost = 1 / dot(value, line.energy, users) - through_value / dot(value, line.direction, users)
    for k in range(users):
        by_price = response.imbalance[k] * line.slope[k] + line.demand[k] * by_cost
        response.demand.sensitivity[k] = by_price / derivative


@kernel
def _advance_to_the_peak(response: BestResponse, network: Network, price: Vector) -> float:
    """Newton's step in ln u on Φ = 0. Also finds how the prices would move that root."""
    users, line, value = network.users, network.line, response.value
    for k in range(users):
        response.marginal_load[k] = network.load[k] * network.uplink.excess[k]
    marginal, energy = dot(value, response.marginal_load, users), dot(value, line.energy, users)
    for k in range(users):
        response.imbalance[k] = response.marginal_load[k] / marginal - line.energy[k] / energy
    derivative = _derivative_in_the_level(response, network, price)
    _find_sensitivity(response, network, price, derivative)
    return -np.log(marginal / energy) / derivative


@kernel
def _advance_to_full_power(response: BestResponse, network: Network) -> float:
    """With τ fixed: Newton's step in ln u on z = 1."""
    users, value, length = network.users, response.value, network.line.length
    network.line.length = 1.0  # where the next search along the line begins
    mean_slope = dot(value, response.load_slope, users) / dot(value, network.load, users)
    return np.log(max(length, _TINY)) / mean_slope


@kernel
def _linearise_demand(
    response: BestResponse, network: Network, price: Vector, responds: bool
) -> bool:
    """How the line's demand moves with its cost and, if that `responds`, with the level.

    False if more ω would cost nothing.
    """
    users, line, supply, demand = network.users, network.line, network.supply, response.demand
    odds = line.length * supply.odds if supply.is_fixed else line.length
    by_odds = dot(response.value, line.direction, users)
    by_level = odds * dot(response.value, response.load_slope, users)
    for k in range(users):
        demand.nominal[k] = line.demand[k]
        demand.by_cost[k] = line.slope[k] * line.direction[k] / by_odds
        at_held_odds = line.slope[k] * odds * response.load_slope[k]
        demand.by_level[k] = at_held_odds - demand.by_cost[k] * by_level
        if not responds:
            demand.sensitivity[k] = 0
        elif supply.is_fixed:
            demand.sensitivity[k] = line.demand[k] / by_level
    demand_with_back_off(demand.amount, line, price, network.back_off, users)
    return by_odds > 0


@kernel
def respond(response: BestResponse, network: Network, price: Vector, is_free: bool) -> bool:
    """Find Newton's step toward the best level; unless `is_free`, onto the uplink's own level.

    False where a harvester's flat part stops the response: only cutting planes handle that.
    """
    users, uplink, load = network.users, network.uplink, network.load
    linearise(uplink)
    for k in range(users):
        load[k] = network.cost[k] * uplink.mmse.snr[k] * grow(uplink.correction[k])
    advance, longest = 0.0, longest_advance(uplink)
    if is_free:
        _price_the_load(response, network, price)
        if network.supply.is_fixed:
            advance = _advance_to_full_power(response, network)
        else:
            advance = _advance_to_the_peak(response, network, price)
    responds = is_free and abs(advance) < longest
    advance = clamp(advance, -longest, longest)
    for k in range(users):
        response.step[k] = uplink.correction[k] + advance * uplink.slope[k]
        load[k] *= grow(advance * uplink.slope[k])
    _price_the_load(response, network, price)
    has_cost = _linearise_demand(response, network, price, responds)
    return has_cost and network.line.active_flat == NOBODY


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
