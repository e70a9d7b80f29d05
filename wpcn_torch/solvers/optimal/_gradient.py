"""First derivatives of the optimum: the envelope theorem for the rate, and the linearised
optimality conditions for the rest. Nothing is unrolled; docs/gradients.md has the equations.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..._batch import Batch
from ..._physics import Allocation, abs2, received_power, score, throughput
from ..._problem import Problem
from ..core._demand import (
    Network,
    affordable_load,
    affordable_odds,
    demand_sensitivity,
    energy_demand,
    marginal_load,
    marginal_load_derivative,
    normalise,
)
from ..core._numerics import apply, change, dot, orthogonal_beams, standard_beams, unit_power
from ..core._uplink import follow_curve, mmse_receivers, receive, tangent
from ._newton import harvest_response, resolvent, solve_on_active

# I − GΛGᴴ is singular. The shift biases gradients by its own size, and rounding by 1e-16 over it.
_SHIFT = 1e-8


@dataclass
class Optimum(Batch):
    """A solution of the normalised problem."""

    snr: Tensor  # (B, K) q
    price: Tensor  # (B, K) λ
    beams: Tensor  # (B, M, L) of total power 1


def _advance_at_fixed_tau(network: Network, load: Tensor, slope: Tensor, price: Tensor) -> Tensor:
    """`(B, 1)` The change of ln γ that keeps λ·d at 1."""
    total = dot(price, load)
    mean_slope = (dot(price, load * slope) / total).detach()
    return change((affordable_load(network, price) / total).log()) / mean_slope


def _rate(
    network: Network, g: Tensor, optimum: Optimum, load: Tensor, slope: Tensor, sinr: Tensor
) -> Tensor:
    # Prices stay dual feasible if they shrink as the priced harvest of the fixed beams grows.
    price = optimum.price / (1 + change(dot(optimum.price, received_power(g, optimum.beams))))
    odds = network.odds
    if odds is None:
        odds = affordable_odds(network, load, price)
    else:
        sinr = sinr * _advance_at_fixed_tau(network, load, slope, price).exp()
    return throughput(sinr, odds / (1 + odds))[:, 0]


def _move_beams(
    network: Network, g: Tensor, optimum: Optimum, demand: Tensor, sensitivity: Tensor
) -> tuple[Tensor, Tensor]:
    """The beams, and the change of the prices, that keep (I − GΛGᴴ)V = 0 and tight users tight."""
    price, beams, fixed_g = optimum.price, optimum.beams, g.detach()
    with torch.no_grad():
        spread = resolvent(network.gram, price, _SHIFT)
        amplitudes = g.mH @ beams
        response = harvest_response(spread @ network.gram, amplitudes) + sensitivity
        tight = price > abs2(amplitudes).sum(-1) / demand - 1
    push = change(g @ (price[:, :, None] * (g.mH @ beams)))
    # (I − GΛGᴴ)⁻¹ = I + GΛ(I − GᴴGΛ)⁻¹Gᴴ, so only K×K matrices are inverted.
    moved = beams + (push + fixed_g @ (price[:, :, None] * (spread @ (fixed_g.mH @ push)))) / (
        1 + _SHIFT
    )
    price_step = torch.zeros_like(price)
    # How several beams share the power is lost in the resolvent's rounding; a second pass mends it.
    for _ in range(min(2, beams.shape[-1])):
        shortfall = change(demand - received_power(g, moved)) - apply(sensitivity, price_step)
        step = solve_on_active(response, tight, shortfall, torch.zeros_like(price))
        moved = moved + fixed_g @ (spread.mH @ (step[:, :, None] * amplitudes))
        price_step = price_step + step
    return unit_power(moved), price_step


def _move(
    network: Network, g: Tensor, optimum: Optimum, snr: Tensor, slope: Tensor, sinr: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """The optimal SNRs, odds and beams, from the `snr` that would keep the SINR as it is."""
    price, load = optimum.price, network.cost * snr
    if network.odds is None:
        reception = receive(network.uplink, snr)
        local = tangent(reception)
        marginal = marginal_load(load, local.excess, sinr)
        with torch.no_grad():
            growth = dot(price, marginal_load_derivative(load, marginal, reception, local))
            retreat = marginal / growth
        advance = -change(dot(price, marginal)) / growth
    else:
        advance = _advance_at_fixed_tau(network, load, slope, price)
        with torch.no_grad():
            retreat = energy_demand(network, load, network.odds) / (
                network.odds * dot(price, load * slope)
            )
    load = load * (slope * advance).exp()
    odds = affordable_odds(network, load, price)
    with torch.no_grad():
        sensitivity = demand_sensitivity(network, load, slope, price, odds, retreat)
    beams, price_step = _move_beams(
        network, g, optimum, energy_demand(network, load, odds), sensitivity
    )
    snr = snr * (slope * (advance - dot(retreat, price_step))).exp()
    return snr, affordable_odds(network, network.cost * snr, price + price_step), beams


def linearise_optimum(problem: Problem, optimum: Optimum, wanted: set[str]) -> dict[str, Tensor]:
    """Stand-ins for at least the `wanted` fields, with the first derivative of the optimum."""
    network, g, watts = normalise(problem)
    reception = receive(network.uplink, optimum.snr)
    with torch.no_grad():
        coupling, sinr = reception.coupling(), reception.sinr.amin(-1, keepdim=True)
    drift, slope = follow_curve(reception.sinr, coupling)
    snr = optimum.snr * drift.exp()
    rate = _rate(network, g, optimum, network.cost * snr, slope, sinr)
    rates = {"rate": rate, "user_rates": rate[:, None].expand_as(snr)}
    if wanted <= rates.keys():
        return rates
    snr, odds, beams = _move(network, g, optimum, snr, slope, sinr)
    tau = 1 / (1 + odds[:, 0]) if problem.tau is None else problem.tau
    beams = beams * problem.power.sqrt()[:, None, None]
    receivers = network.uplink.h
    if "receivers" in wanted:
        receivers = mmse_receivers(network.uplink, receive(network.uplink, snr))
    fields = score(problem, Allocation(tau, beams, snr * watts, receivers)) | rates
    if "beams" in wanted:
        fields["beams"] = standard_beams(orthogonal_beams(beams), min(g.shape[1:]))
    return fields
