"""The fast route: guess the beams, then run Newton's method on the optimality conditions.

Beams live in the span of the downlink channels, V = G X, so only K×K matrices appear:
user k receives the amplitudes in row k of Y = GᴴG X, and at the optimum X = diag(λ) Y.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..._batch import Batch, iterate
from ..._physics import abs2
from ..core._demand import (
    Network,
    affordable_odds,
    best_reply,
    energy_demand,
    headroom,
    rough_price,
)
from ..core._numerics import add_diagonal, diagonal, dot, inverse, real_product, solve

_DUAL_SLACK = 1e-10
_SWEEPS = 3


@dataclass
class Iterate(Batch):
    """A point of Newton's method."""

    log_snr: Tensor  # (B, K)
    price: Tensor  # (B, K) λ
    amplitudes: Tensor  # (B, K, L) Y
    free: Tensor  # (B, 1) whether the SINR may move


def guess_one_beam(network: Network, log_snr: Tensor, free: Tensor) -> Iterate:
    """Serve the neediest user, then give each in turn just what the others leave it short."""
    snr = log_snr.exp()
    load = network.cost * snr
    odds = network.odds
    if odds is None:
        odds = affordable_odds(network, load, rough_price(network, snr)).abs()
    need, order = energy_demand(network, load, odds).sqrt().sort(-1, descending=True)
    users = need.shape[-1]
    rows = network.gram.gather(-2, order[:, :, None].expand(-1, -1, users))
    # Samples go last, so that each update below runs over contiguous memory.
    columns = rows.gather(-1, order[:, None, :].expand(-1, users, -1)).permute(2, 1, 0).contiguous()
    needs = need.T.contiguous()
    received = torch.zeros_like(columns[0])
    weights = list(torch.zeros_like(received))
    for user in list(range(users)) * _SWEEPS:
        # The offset gives a phase to a user whom the others do not reach at all.
        others = received[user] - weights[user] + 1e-150
        weight = others * (needs[user] * abs2(others).rsqrt() - 1).clamp(min=0)
        received.addcmul_(columns[user], weight - weights[user])
        weights[user] = weight
    back = order.argsort(-1)
    amplitudes, weighted = received.T.gather(-1, back), torch.stack(weights, -1).gather(-1, back)
    harvest = abs2(amplitudes)
    price = (abs2(weighted) / harvest).sqrt()
    return Iterate(log_snr, price, (amplitudes * dot(price, harvest).rsqrt())[:, :, None], free)


def resolvent(gram: Tensor, price: Tensor, shift: Tensor | float) -> Tensor:
    """`(B, K, K)` ((1 + shift) I − GᴴG Λ)⁻¹."""
    return inverse(add_diagonal(gram * -price[:, None, :], 1 + shift))


def harvest_response(transfer: Tensor, amplitudes: Tensor) -> Tensor:
    """`(B, K, K)` ∂(g_kᴴ S g_k)/∂λ_j, for `transfer` = Gᴴ(I − GΛGᴴ)⁻¹G."""
    return 2 * real_product(transfer, amplitudes @ amplitudes.mH)


def solve_on_active(matrix: Tensor, active: Tensor, target: Tensor, otherwise: Tensor) -> Tensor:
    """x with (matrix · x)_k = target_k for `active` users, and x_k = otherwise_k for the rest."""
    # Equilibrated rows keep a user with a tiny demand from being lost in the pivoting.
    scale = torch.where(active, 1 / diagonal(matrix).abs(), 0)
    system = matrix * scale[:, :, None]
    # The small ridge splits the price evenly between users with identical channels.
    diagonal(system).add_(torch.where(active, 1e-15, 1.0))
    return solve(system, torch.where(active, target * scale, otherwise))


def _newton_step(network: Network, point: Iterate) -> tuple[Iterate, Tensor]:
    price, amplitudes = point.price, point.amplitudes
    demand = best_reply(network, point.log_snr, price, point.free)
    # I − GΛGᴴ is singular at the optimum. A shift as large as the residual pins the beams' phase
    # and keeps the convergence quadratic.
    residual = amplitudes - network.gram @ (price[:, :, None] * amplitudes)
    shift = 2 * dot(price, abs2(residual).sum(-1)).sqrt() + 1e-8
    spread = resolvent(network.gram, price, shift)
    transfer, kept = spread @ network.gram, spread @ (amplitudes * shift[:, :, None])
    harvest = abs2(amplitudes).sum(-1)
    surplus = harvest / demand.amount - 1
    price_step = solve_on_active(
        harvest_response(transfer, amplitudes) + demand.sensitivity,
        price > surplus,
        demand.amount + harvest - 2 * real_product(amplitudes, kept).sum(-1),
        -price,
    )
    moved = kept + transfer @ (price_step[:, :, None] * amplitudes)
    new_price = (price + price_step).clamp(min=0)
    snr_step = demand.snr_step(new_price - price)
    turn = (abs2(moved - amplitudes).sum(-1) / harvest).sqrt()
    size = torch.maximum(torch.maximum(turn, snr_step.abs()), price_step.abs()).amax(-1)
    return Iterate(point.log_snr + snr_step, new_price, moved, point.free), ~(
        size > 3e-6 * headroom(network, new_price)[:, 0].clamp(1e-6, 1).sqrt()
    )


def refine(network: Network, start: Iterate, limit: int) -> tuple[Iterate, Tensor]:
    """Run Newton's method. The mask marks samples that converged, to dual-feasible prices."""
    point, converged = iterate(_newton_step, network, start, limit)
    point.price = point.price / (
        1 + (_DUAL_SLACK * headroom(network, point.price)).clamp(min=1e-13)
    )
    root = point.price.sqrt()
    slack = add_diagonal(network.gram * (-root[:, :, None] * root[:, None, :]), 1.0)
    feasible = (torch.linalg.cholesky_ex(slack)[1] == 0) & point.price.isfinite().all(-1)
    return point, converged & feasible
