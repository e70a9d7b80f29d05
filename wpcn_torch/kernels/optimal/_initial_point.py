"""The starting point of an ascent: a level, multipliers and a demand, as if curves were linear."""

import numpy as np

from ..inputs._batch import LINEAR
from ..inputs._harvest import harvested
from ..inputs._supply import EnergySupply
from ..linalg._vectors import abs2, clamp, dot, fill
from ..runtime._compile import kernel
from ..runtime._records import Vector
from ._balanced_curve import grow, level_range, linearise, longest_advance, targets
from ._energy_line import length_within, visit
from ._sample import Sample, set_line_from_uplink

_MOST_LEAD = 100.0  # of a user's first SNR over the pooled one
_TYPICAL_HARVEST = 0.7  # of a full beam: about what the neediest user gets
_LEAST_FULL_BEAM = 1e-30


class InitialPoint:
    """Working memory for the starting point."""

    beam_cost: Vector  # of a unit of SNR, in whole beams
    beam_load: Vector  # that, times the SNR
    lone_snr: Vector
    dual: Vector
    energy: Vector  # about what each user harvests


@kernel
def _lone_snr(supply: EnergySupply, budget: float) -> float:
    """About the best SNR of a lone user whom the whole block's beam would give `budget`."""
    if supply.is_fixed:
        return budget / supply.time_ratio
    return np.sqrt(2 * budget) + budget / np.log(3 + budget)


@kernel
def _initial_duals(dual: Vector, supply: EnergySupply, load: Vector) -> None:
    """Choose multipliers that favour the users with the largest `load`.

    They are dual feasible, since the weights are a positive eigenvector of Λ|GᴴG| for the value 1.
    """
    for k in range(supply.users):
        total = 0.0
        for j in range(supply.users):
            total += np.sqrt(abs2(supply.link.gram[k, j])) * load[j] * load[j]
        dual[k] = load[k] * load[k] / total


@kernel
def _pooled_snr(initial: InitialPoint, sample: Sample) -> None:
    """Set `snr` as if the users were one, who takes all their energy."""
    users, uplink, supply = sample.users, sample.uplink, sample.supply
    total, is_weighted = 0.0, False
    for k in range(users):
        initial.beam_cost[k] = sample.cost[k] / max(supply.full_beam[k], _LEAST_FULL_BEAM)
        total += initial.beam_cost[k]
        is_weighted = is_weighted or uplink.weight[k] != uplink.weight[0]
    pooled = _lone_snr(supply, 1 / total)
    fill(uplink.mmse.snr, pooled, users)
    if is_weighted:  # a strong user's interference falls on the weak ones, so it may not lead far
        for k in range(users):
            initial.lone_snr[k] = min(
                _lone_snr(supply, 1 / initial.beam_cost[k]), _MOST_LEAD * pooled
            )
        targets(uplink.mmse.snr, uplink, level_range(uplink, initial.lone_snr, 1.0)[0])


@kernel
def initial_snrs(initial: InitialPoint, sample: Sample) -> None:
    """Set `snr` near its best: one Newton step from the pooled SNR, as if circuits were free."""
    users, uplink, supply, load = sample.users, sample.uplink, sample.supply, initial.beam_load
    _pooled_snr(initial, sample)
    linearise(uplink)
    for k in range(users):
        load[k] = initial.beam_cost[k] * uplink.mmse.snr[k] * grow(uplink.correction[k])
    _initial_duals(initial.dual, supply, load)
    weighted, marginal, growth = dot(initial.dual, load, users), 0.0, 0.0
    for k in range(users):
        own = initial.dual[k] * load[k] * uplink.excess[k]
        marginal, growth = marginal + own, growth + own * (2 * uplink.slope[k] - uplink.extra[k])
    if supply.is_fixed:
        advance = -np.log(weighted * supply.time_ratio) * weighted / (weighted + marginal)
    else:
        advance = -np.log(marginal) * marginal / growth
    longest = longest_advance(uplink)
    for k in range(users):
        step = uplink.correction[k] + uplink.slope[k] * clamp(advance, -longest, longest)
        uplink.mmse.snr[k] *= grow(step)


@kernel
def initial_demand(initial: InitialPoint, sample: Sample) -> None:
    """Move the line to about the demand at `snr`, before there are any multipliers."""
    users, line, supply, dual = sample.users, sample.line, sample.supply, initial.dual
    set_line_from_uplink(sample)
    if supply.is_fixed:
        length = 1.0
    elif supply.curve.kind == LINEAR:
        _initial_duals(dual, supply, sample.load)
        length = abs((1 - dot(dual, line.origin, users)) / dot(dual, line.direction, users))
    else:
        for k in range(users):
            initial.energy[k] = harvested(supply.curve, k, _TYPICAL_HARVEST)
        length = max(length_within(line, users, initial.energy)[0], 0.0)
    visit(line, supply, length)
