"""The problem in normalised form, and the energy that the uplink demands of the downlink.

With unit channels and tr S = 1, an SINR γ at the odds ω = (1 − τ)/τ is feasible when
g_kᴴ S g_k ≥ d_k = ω (cost_k q_k(γ) + circuit_k) + circuit_k. At energy prices λ (the dual
variables of those constraints) the best γ and ω satisfy λ·d = 1. docs/proof.md has the rest.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ..._batch import Batch
from ..._problem import Problem
from ._numerics import dot, log_excess, unit_columns
from ._uplink import (
    MAX_STEP,
    Reception,
    Tangent,
    Uplink,
    limit_step,
    receive,
    slope_derivative,
    tangent,
)

# Aim this far above each demand, so that rounding in S cannot starve a user who needs next to none.
_DEMAND_MARGIN = 1e-13


@dataclass
class Network(Batch):
    """B networks without units."""

    uplink: Uplink
    gram: Tensor  # (B, K, K) of the unit downlink channels
    cost: Tensor  # (B, K) σ² / (ε P ‖g_k‖² ‖h_k‖²)
    circuit: Tensor  # (B, K) E_k^c / (ε P ‖g_k‖²)
    odds: Tensor | None  # (B, 1) (1 − τ)/τ, if τ is fixed
    caution: float = 0.0  # the share of the rate to give up so that circuits are surely paid


def normalise(problem: Problem) -> tuple[Network, Tensor, Tensor]:
    """The network, its unit downlink channels `(B, M, K)`, and watts per unit of SNR `(B, K)`."""
    uplink, uplink_gain = Uplink.of(problem.h)
    if problem.g is problem.h:
        g, downlink_gain, gram = uplink.h, uplink_gain, uplink.gram
    else:
        g, downlink_gain = unit_columns(problem.g)
        gram = g.mH @ g
    most = (problem.efficiency * problem.power)[:, None] * downlink_gain
    watts = problem.noise[:, None] / uplink_gain
    odds = None if problem.tau is None else ((1 - problem.tau) / problem.tau)[:, None]
    return Network(uplink, gram, watts / most, problem.circuit_energy / most, odds), g, watts


def energy_demand(network: Network, load: Tensor, odds: Tensor) -> Tensor:
    """`(B, K)` d for the `load` cost · q at the odds ω."""
    return odds * (load + network.circuit) + network.circuit


def cautious_demand(network: Network, load: Tensor, odds: Tensor, price: Tensor) -> Tensor:
    """`(B, K)` d at the same λ·d, with a little energy moved from the loads to the circuits.

    A user whose circuit takes nearly all it harvests would lose its rate to the least error in S.
    """
    spare = network.caution * odds * (load + network.circuit if network.odds is None else load)
    return (energy_demand(network, load, odds) - spare) / (1 - dot(price, spare)) + _DEMAND_MARGIN


def affordable_odds(network: Network, load: Tensor, price: Tensor) -> Tensor:
    """`(B, 1)` The ω at which the demand costs exactly 1 at `price`."""
    return (1 - dot(price, network.circuit)) / dot(price, load + network.circuit)


def affordable_load(network: Network, price: Tensor) -> Tensor:
    """`(B, 1)` The λ·load that a fixed τ pays for; for a free τ only its sign has a meaning."""
    room = headroom(network, price)
    return room if network.odds is None else room / network.odds


def headroom(network: Network, price: Tensor) -> Tensor:
    """`(B, 1)` The share of the priced energy that the circuits leave; 1 without them."""
    return 1 - dot(price, network.circuit) * (1 if network.odds is None else 1 + network.odds)


def supported_rate(network: Network, snr: Tensor, sinr: Tensor, harvest: Tensor) -> Tensor:
    """`(B,)` A rate in bit/s/Hz that `harvest` = g_kᴴ S g_k achieves with powers along `snr`."""
    load, least = network.cost * snr, sinr.amin(-1, keepdim=True)
    if network.odds is None:
        odds = supported_odds(network, load, harvest).clamp(min=0)
    else:
        odds = network.odds
        spare = (harvest - (1 + odds) * network.circuit) / (odds * load)
        # Scaling all powers by t < 1 scales no SINR by less than t.
        least = least * spare.amin(-1, keepdim=True).clamp(0, 1)
    return (odds / (1 + odds) * least.log1p() / math.log(2))[:, 0].nan_to_num(0, 0, 0)


def supported_odds(network: Network, load: Tensor, harvest: Tensor) -> Tensor:
    """`(B, 1)` The largest ω at which `harvest` meets the demand."""
    return ((harvest - network.circuit) / (load + network.circuit)).amin(-1, keepdim=True)


def marginal_load(load: Tensor, excess: Tensor, sinr: Tensor) -> Tensor:
    """`(B, K)` b: the rate is stationary in γ where λ·b = 1, and rising where it is less."""
    return load * (excess + (1 + excess) * (log_excess(sinr.log1p()) / sinr))


def marginal_load_derivative(
    load: Tensor, marginal: Tensor, reception: Reception, local: Tangent
) -> Tensor:
    """`(B, K)` d b / d ln γ, where `marginal` is b."""
    sinr = local.log_sinr.exp()
    nats = sinr.log1p()
    inverse_elasticity = nats + nats / sinr
    bend = slope_derivative(reception, local) * inverse_elasticity
    return local.slope * marginal + load * (bend + local.slope * (1 - nats / sinr).clamp(min=0))


@dataclass
class Demand(Batch):
    """Newton's model of the uplink's best reply to prices λ + dλ."""

    amount: Tensor  # (B, K) d at dλ = 0
    sensitivity: Tensor  # (B, K, K) −∂d/∂λ
    step: Tensor  # (B, K) the change of ln q at dλ = 0
    slope: Tensor  # (B, K) d ln q / d ln γ
    retreat: Tensor  # (B, K) −∂ ln γ / ∂λ

    @staticmethod
    def fixed(amount: Tensor) -> "Demand":
        """A demand `(B, K)` that does not answer to prices."""
        still = torch.zeros_like(amount)
        return Demand(amount, still[:, :, None], still, still, still)

    def snr_step(self, price_step: Tensor) -> Tensor:
        """`(B, K)` The change of ln q that goes with a change of the prices."""
        return self.step - limit_step(self.slope * dot(self.retreat, price_step))


def demand_sensitivity(
    network: Network, load: Tensor, slope: Tensor, price: Tensor, odds: Tensor, retreat: Tensor
) -> Tensor:
    """`(B, K, K)` −∂d/∂λ, as γ follows `retreat` and ω keeps λ·d at 1."""
    spent, growth = load + network.circuit, odds * load * slope
    share = spent / dot(price, spent)
    through_sinr = growth - share * dot(price, growth)
    amount = energy_demand(network, load, odds)
    return torch.stack([share, through_sinr], -1) @ torch.stack([amount, retreat], -2)


def best_reply(network: Network, log_snr: Tensor, price: Tensor, free: Tensor) -> Demand:
    """One Newton step of the uplink toward its best SINR at `price`.

    Where `free` `(B, 1)` is false the point is only balanced, and stays at its SINR.
    """
    reception = receive(network.uplink, log_snr.exp())
    local = tangent(reception)
    slope = local.slope
    load = network.cost * (log_snr + local.correction).exp()
    total = dot(price, load)
    mean_slope = dot(price, load * slope) / total
    if network.odds is None:
        marginal = marginal_load(load, local.excess, local.log_sinr.exp())
        balance = dot(price, marginal)
        growth = dot(price, marginal_load_derivative(load, marginal, reception, local)) / balance
        # Between two peaks the true growth is negative, and Newton would head for the valley.
        growth = torch.maximum(growth, 0.02 * mean_slope)
        advance, retreat = -balance.log() / growth, marginal / (balance * growth)
    else:
        advance = (affordable_load(network, price).clamp(min=1e-300) / total).log() / mean_slope
    reach = MAX_STEP / slope.amax(-1, keepdim=True)
    travel = slope * (advance.clamp(-reach, reach) * free)
    load = load * travel.exp()
    odds = affordable_odds(network, load, price)
    if network.odds is not None:
        retreat = energy_demand(network, load, odds) / (odds * dot(price, load * slope))
    # A step that was cut short would not move with the prices.
    retreat = retreat * (free & (advance.abs() < reach))
    sensitivity = demand_sensitivity(network, load, slope, price, odds, retreat)
    return Demand(
        cautious_demand(network, load, odds, price),
        sensitivity,
        local.correction + travel,
        slope,
        retreat,
    )


def rough_price(network: Network, snr: Tensor) -> Tensor:
    """`(B, K)` Prices that favour the costliest users. They sum to 1, so they are dual feasible."""
    load = network.cost * snr
    weight = (load / load.amax(-1, keepdim=True)).square()
    return weight / weight.sum(-1, keepdim=True)


def rough_snr(network: Network) -> Tensor:
    """`(B, 1)` About the best received SNR if there were no interference."""
    snr = 1 / network.cost.sum(-1, keepdim=True)
    if network.odds is not None:
        return snr / network.odds
    return (2 * snr).sqrt() + snr / (3 + snr).log()
