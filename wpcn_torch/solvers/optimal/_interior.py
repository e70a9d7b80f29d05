"""The sure route: a primal-dual interior-point method for the energy SDP.

Mehrotra's predictor and corrector in the HKM direction. The demand is the uplink's best reply
to the current prices, so γ and τ converge along with S.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..._batch import Batch, iterate
from ..core._demand import Demand, Network, best_reply, headroom
from ..core._numerics import add_diagonal, dot, real_product
from ._schur import accurate_solver, quick_solver

_MOST_STEPS = 50
_RELEASE_GAP = 0.3  # the SINR stays put until the prices are good enough to steer it


@dataclass
class Sdp(Batch):
    """A network with its downlink in an orthonormal basis of n = min(M, K) vectors."""

    network: Network
    g: Tensor  # (B, n, K)
    free: Tensor  # (B, 1) whether the SINR may move
    target: Tensor  # (B, 1) the duality gap to stop at
    demand: Tensor | None = None  # (B, K) to meet in place of the uplink's best reply


@dataclass
class Interior(Batch):
    """A strictly interior point; the prices are dual feasible at every step."""

    log_snr: Tensor  # (B, K)
    price: Tensor  # (B, K) λ
    covariance: Tensor  # (B, n, n) S
    surplus: Tensor  # (B, K) g_kᴴ S g_k − d_k, once the point is primal feasible
    covariance_root: Tensor  # (B, n, n) Cholesky factor of S
    slack_root: Tensor  # (B, n, n) Cholesky factor of Z = I − GΛGᴴ


def _priced(g: Tensor, price: Tensor) -> Tensor:
    return (g * price[:, None, :]) @ g.mH


def dual_slack(g: Tensor, price: Tensor) -> Tensor:
    """`(B, n, n)` Z = I − Σ λ_k g_k g_kᴴ."""
    return add_diagonal(_priced(g, -price), 1.0)


def centre(sdp: Sdp, log_snr: Tensor) -> Interior:
    """A well-centred start."""
    price = 0.6 / sdp.network.gram.abs().sum(-1)
    root = torch.linalg.cholesky_ex(dual_slack(sdp.g, price))[0]
    level = 2 / sdp.g.shape[-2]
    covariance = level * torch.cholesky_inverse(root)
    return Interior(
        log_snr, price, covariance, level / price, torch.linalg.cholesky_ex(covariance)[0], root
    )


def _longest_step(whiten: Tensor, step: Tensor, vector: Tensor, vector_step: Tensor) -> Tensor:
    """`(B, 1)` How far a matrix (as its inverse Cholesky factor) and a vector stay positive."""
    matrix = torch.linalg.eigvalsh((whiten @ step @ whiten.mH).nan_to_num(0, 0, 0))[:, :1]
    steepest = torch.minimum(matrix, (vector_step / vector).amin(-1, keepdim=True))
    return -1 / steepest.clamp(max=-1e-3)


def _trace_product(a: Tensor, b: Tensor) -> Tensor:
    return real_product(a, b).sum((-2, -1))[:, None]


def _interior_step(sdp: Sdp, point: Interior) -> tuple[Interior, Tensor]:
    g, price, covariance, surplus = sdp.g, point.price, point.covariance, point.surplus
    size = g.shape[-2] + g.shape[-1]
    identity = torch.eye(g.shape[-2], dtype=g.dtype, device=g.device)
    whiten_primal = torch.linalg.solve_triangular(point.covariance_root, identity, upper=False)
    whiten_dual = torch.linalg.solve_triangular(point.slack_root, identity, upper=False)
    slack, slack_inverse = dual_slack(g, price), whiten_dual.mH @ whiten_dual
    gap = _trace_product(covariance, slack) + dot(surplus, price)

    resolved = slack_inverse @ g
    if sdp.demand is None:
        demand = best_reply(sdp.network, point.log_snr, price, sdp.free & (gap < _RELEASE_GAP))
        solve = quick_solver(g, covariance, resolved, surplus / price, demand.sensitivity)
    else:
        still = torch.zeros_like(price)
        demand = Demand(sdp.demand, still[:, :, None], still, still, still)
        solve = accurate_solver(g, point.covariance_root, whiten_dual, surplus / price)

    def direction(
        aim: Tensor, surplus_aim: Tensor
    ) -> tuple[Tensor, Tensor, Tensor, Tensor, Tensor]:
        d_price, move, surplus_move = solve(
            demand.amount - real_product(g, aim @ g).sum(-2) + surplus_aim
        )
        step = aim + move
        d_covariance = (step + step.mH) / 2 - covariance
        d_surplus = surplus_aim - surplus + surplus_move
        primal = _longest_step(whiten_primal, d_covariance, surplus, d_surplus)
        dual = _longest_step(whiten_dual, _priced(g, -d_price), price, d_price)
        return d_price, d_covariance, d_surplus, primal, dual

    d_price, d_covariance, d_surplus, primal, dual = direction(0 * covariance, 0 * surplus)
    primal, dual = primal.clamp(max=1), dual.clamp(max=1)
    trial_price = price + dual * d_price
    predicted = _trace_product(
        covariance + primal[..., None] * d_covariance, dual_slack(g, trial_price)
    )
    predicted = predicted + dot(surplus + primal * d_surplus, trial_price)
    aim = gap * (predicted / gap).clamp(0.05, 1) ** 2
    # The gap must not outrun the uplink: a point near the boundary cannot follow a moving demand.
    moving = demand.snr_step(dual * d_price).abs().amax(-1, keepdim=True).square()
    moving = moving * headroom(sdp.network, price)
    aim = torch.maximum(aim, torch.minimum(gap, 0.05 * moving))
    level = torch.maximum(aim, sdp.target / 2) / size
    curvature = (d_covariance @ (g * d_price[:, None, :])) @ resolved.mH
    trust = torch.minimum(primal, dual).sqrt()
    d_price, d_covariance, d_surplus, primal, dual = direction(
        level[..., None] * slack_inverse + trust[..., None] * curvature,
        (level - trust * d_surplus * d_price) / price,
    )
    caution = 0.9 + 0.08 * torch.minimum(primal, dual).clamp(max=1)
    primal, dual = (caution * primal).clamp(max=1), (caution * dual).clamp(max=1)

    price = price + dual * d_price
    covariance = covariance + primal[..., None] * d_covariance
    snr_step = demand.snr_step(dual * d_price)
    covariance_root, primal_fault = torch.linalg.cholesky_ex(covariance)
    slack_root, dual_fault = torch.linalg.cholesky_ex(dual_slack(g, price))
    new = Interior(
        point.log_snr + snr_step,
        price,
        covariance,
        surplus + primal * d_surplus,
        covariance_root,
        slack_root,
    )
    broken = (primal_fault != 0) | (dual_fault != 0) | ~(snr_step + price).isfinite().all(-1)
    if broken.any():
        new[broken] = point[broken]
    settled = (gap < sdp.target) & (primal > 0.9) & (moving < sdp.target)
    return new, broken | (settled | (headroom(sdp.network, new.price) <= 0))[:, 0]


def final_gap(network: Network, price: Tensor) -> Tensor:
    """`(B, 1)` A duality gap that costs well under the rate given up as caution."""
    return (headroom(network, price) * network.caution / 50).clamp(min=1e-12)


def follow_path(sdp: Sdp, start: Interior, limit: int) -> tuple[Interior, Tensor]:
    """Iterate to the target gap, or until the prices prove the circuit energy out of reach.

    The mask marks the samples that got as far as they can within the `limit`.
    """
    return iterate(_interior_step, sdp, start, min(limit, _MOST_STEPS))
