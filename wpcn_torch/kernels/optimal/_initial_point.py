"""Where a climb starts: a level, prices and a demand, as if curves were linear."""

import numpy as np

from ..inputs._batch import LINEAR
from ..inputs._harvest import harvested
from ..inputs._supply import EnergySupply
from ..linalg._vectors import abs2, clamp, dot, fill
from ..runtime._compile import kernel
from ..runtime._records import Vector
from ._balanced_curve import grow, level_range, linearise, longest_advance, targets
from ._energy_line import length_within, visit
from ._sample import Network, aim_at_the_uplink

_MOST_LEAD = 100.0  # of a user's first SNR over the pooled one
_ROUGH_HARVEST = 0.7  # of a full beam: about what the neediest user gets
_LEAST_TOP = 1e-30


class Rough:
    """The scratch of this file."""

    beam_cost: Vector  # of a unit of SNR, in whole beams
    beam_load: Vector  # that, times the SNR
    lone_snr: Vector
    price: Vector
    energy: Vector  # about what each user harvests


@kernel
def _lone_snr(supply: EnergySupply, budget: float) -> float:
    """About the best SNR of a lone user whom the whole block's beam would give `budget`."""
    if supply.is_fixed:
        return budget / supply.odds
    return np.sqrt(2 * budget) + budget / np.log(3 + budget)


@kernel
def _rough_prices(price: Vector, supply: EnergySupply, load: Vector) -> None:
    """Prices that favour the costliest users.

    They are dual feasible, since the weights are a positive eigenvector of Λ|GᴴG| for the value 1.
    """
    for k in range(supply.users):
        total = 0.0
        for j in range(supply.users):
            total += np.sqrt(abs2(supply.link.gram[k, j])) * load[j] * load[j]
        price[k] = load[k] * load[k] / total


@kernel
def _pooled_snr(rough: Rough, network: Network) -> None:
    """Set `snr` as if the users were one, who takes all their energy."""
    users, uplink, supply = network.users, network.uplink, network.supply
    total, is_weighted = 0.0, False
    for k in range(users):
        rough.beam_cost[k] = network.cost[k] / max(supply.top[k], _LEAST_TOP)
        total += rough.beam_cost[k]
        is_weighted = is_weighted or uplink.weight[k] != uplink.weight[0]
    pooled = _lone_snr(supply, 1 / total)
    fill(uplink.mmse.snr, pooled, users)
    if is_weighted:  # a strong user's interference falls on the weak ones, so it may not lead far
        for k in range(users):
            rough.lone_snr[k] = min(_lone_snr(supply, 1 / rough.beam_cost[k]), _MOST_LEAD * pooled)
        targets(uplink.mmse.snr, uplink, level_range(uplink, rough.lone_snr, 1.0)[0])


@kernel
def rough_start(rough: Rough, network: Network) -> None:
    """Set `snr` near its best: one Newton step from the pooled SNR, as if circuits were free."""
    users, uplink, supply, load = network.users, network.uplink, network.supply, rough.beam_load
    _pooled_snr(rough, network)
    linearise(uplink)
    for k in range(users):
        load[k] = rough.beam_cost[k] * uplink.mmse.snr[k] * grow(uplink.correction[k])
    _rough_prices(rough.price, supply, load)
    priced, marginal, growth = dot(rough.price, load, users), 0.0, 0.0
    for k in range(users):
        own = rough.price[k] * load[k] * uplink.excess[k]
        marginal, growth = marginal + own, growth + own * (2 * uplink.slope[k] - uplink.extra[k])
    if supply.is_fixed:
        advance = -np.log(priced * supply.odds) * priced / (priced + marginal)
    else:
        advance = -np.log(marginal) * marginal / growth
    longest = longest_advance(uplink)
    for k in range(users):
        step = uplink.correction[k] + uplink.slope[k] * clamp(advance, -longest, longest)
        uplink.mmse.snr[k] *= grow(step)


@kernel
def rough_demand(rough: Rough, network: Network) -> None:
    """Move the line to about the demand at `snr`, before there are any prices."""
    users, line, supply, price = network.users, network.line, network.supply, rough.price
    aim_at_the_uplink(network)
    if supply.is_fixed:
        length = 1.0
    elif supply.curve.kind == LINEAR:
        _rough_prices(price, supply, network.load)
        length = abs((1 - dot(price, line.origin, users)) / dot(price, line.direction, users))
    else:
        for k in range(users):
            rough.energy[k] = harvested(supply.curve, k, _ROUGH_HARVEST)
        length = max(length_within(line, users, rough.energy)[0], 0.0)
    visit(line, supply, length)
