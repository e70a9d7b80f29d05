"""The paper's Proposition 1 as a `CvxpyLayer`: the best covariance for fixed receivers."""

import math
import warnings
from functools import lru_cache
from typing import Any

import torch
from torch import Tensor

from ..._batch import where
from ..core._matrices import diagonal, real_product

# One job each, since diffcp's pool resets the BLAS threads of the whole process.
_CLARABEL = {
    "solve_method": "Clarabel",
    "tol_gap_abs": 1e-10,
    "tol_gap_rel": 1e-10,
    "tol_feas": 1e-10,
    "n_jobs_forward": 1,
}
# Clarabel stalls on a few programs in a hundred, and seldom on the same one with other settings.
_CAUTIOUS, _UNSCALED = (
    {"max_step_fraction": 0.8},
    {"equilibrate_enable": False, "max_step_fraction": 0.9},
)
# Clarabel is quicker and surer, but diffcp's derivative of its solution is off by 20% or more.
_SCS = {"solve_method": "SCS", "eps": 1e-9, "max_iters": 100_000, "n_jobs_forward": 1}
# Unlike "dense", "lsmr" stays bounded where the optimum is not unique.
_DERIVATIVE = {"mode": "lsmr", "n_jobs_backward": 1}
_MOST_GAP = 1e-5
# Crosstalk under this share of the noise is raised to it, and the noise lowered to match. That
# keeps the logarithms finite, and diffcp's linear system regular: with less, gradients at high SNR
# are off by 3e-3.
_FAINT, _FAINT_IF_FINAL = 1e-9, 1e-4


@lru_cache(maxsize=16)
def _layer(size: int, users: int) -> Any:
    """The compiled program. It lives here, not in a module, so that modules copy and pickle."""
    import cvxpy as cp
    from cvxpylayers.torch import CvxpyLayer

    # Complex variables are not supported: S = A + iB is PSD when [A −B; B A] is.
    packed = cp.Variable((size, size))
    symmetric, skew = (packed + packed.T) / 2, (packed - packed.T) / 2
    log_power, log_radius = cp.Variable(users), cp.Variable()
    # Row k holds ln X_kj, with ln y_k in place of the zero on the diagonal.
    log_terms = cp.Parameter((users, users))
    outer = cp.Parameter((users, size * size))
    floor, log_scale = cp.Parameter(users), cp.Parameter(users)
    harvest = outer @ cp.vec(packed, order="C")
    constraints = [cp.bmat([[symmetric, -skew], [skew, symmetric]]) >> 0, cp.trace(packed) <= 1]
    for user in range(users):
        others = [float(other != user) for other in range(users)]
        needed = cp.log_sum_exp(log_terms[user] + cp.multiply(others, log_power)) - log_radius
        # The budget row of A_k bounds the same sum as user k's own row, so the two are chained.
        constraints.append(needed <= log_power[user])
    budgets = log_power <= cp.log(harvest - floor) + log_scale
    problem = cp.Problem(cp.Minimize(log_radius), [*constraints, budgets])
    with torch.inference_mode(False):
        return CvxpyLayer(
            problem,
            parameters=[log_terms, outer, floor, log_scale],
            variables=[packed, budgets.dual_variables[0]],
        )


def _call(parameters: list[Tensor], size: int, settings: dict[str, Any]) -> tuple[Tensor, Tensor]:
    """The layer's packed S and the budgets' multipliers; NaN for each sample on which it fails."""
    from diffcp import SolverError

    count, users = parameters[-1].shape
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("error", "Solved/Inaccurate")
            warnings.filterwarnings("ignore", "Sparse (CSR|invariant)")
            return _layer(size, users)(*parameters, solver_args=settings)
    except (SolverError, UserWarning):
        if count == 1:
            spoilt = math.nan * sum(parameter.sum() for parameter in parameters) * parameters[-1]
            return spoilt[:, :1, None].expand(1, size, size), spoilt
        # diffcp gives up on the whole batch, so halve it until the culprit is alone.
        halves = zip(*(parameter.tensor_split(2) for parameter in parameters), strict=True)
        packed, multipliers = zip(
            *(_call(list(half), size, settings) for half in halves), strict=True
        )
        return torch.cat(packed), torch.cat(multipliers)


class _ScaledLayer(torch.autograd.Function):
    """The layer, with each sample's incoming gradient scaled to 1 and back.

    diffcp takes one that is under 1e-8 for zero, and powers in watts are that small.
    """

    @staticmethod
    def forward(ctx: Any, size: int, *parameters: Tensor) -> tuple[Tensor, Tensor]:
        with torch.enable_grad():
            ctx.leaves = [parameter.detach().requires_grad_() for parameter in parameters]
            ctx.packed, multipliers = _call(ctx.leaves, size, _SCS | _DERIVATIVE)
        return ctx.packed.detach(), multipliers.detach()

    @staticmethod
    def backward(ctx: Any, seed: Tensor, _: Tensor) -> tuple[Tensor | None, ...]:
        scale = seed.abs().amax((-2, -1), keepdim=True).clamp(min=1e-300)
        found = torch.autograd.grad(
            ctx.packed, ctx.leaves, (seed / scale).nan_to_num(), retain_graph=True
        )
        return None, *(
            (gradient.reshape(len(seed), 1, -1) * scale).view_as(gradient) for gradient in found
        )


@torch.no_grad()
def _is_optimal(g: Tensor, covariance: Tensor, multipliers: Tensor, floor: Tensor) -> Tensor:
    """`(B,)` Whether S is the best at the solver's own prices. diffcp hides Clarabel's status."""
    harvest = real_product(g, covariance @ g).sum(-2)
    price = multipliers / (harvest - floor)
    most = torch.linalg.eigvalsh(((g * price[:, None, :]) @ g.mH).nan_to_num(0, 0, 0))[:, -1]
    # The multipliers sum to d ln γ / d ln budgets, so the gap is the loss in ln γ.
    gap = most - (price * harvest).sum(-1) / diagonal(covariance).real.sum(-1)
    return (gap < _MOST_GAP) & (harvest > floor).all(-1)


def downlink_step(
    g: Tensor, x: Tensor, y: Tensor, scale: Tensor, floor: Tensor, final: bool = False
) -> Tensor:
    """`(B, n, n)` The S of trace 1 that minimises max_k ρ(A_k); NaN where the solver fails.

    User k's budget is scale_k (g_kᴴ S g_k − floor_k), for the channels `g` `(B, n, K)`.
    Scale `x` `(B, K, K)` and `y` `(B, K)` so that the powers and the SINR are near 1.
    A `final` step starts from converged powers. It gives S to 1e-9, and has a gradient.
    """
    count, size, _ = g.shape
    outer = g.mT[..., :, None] * g.mH[..., None, :]
    terms = x + torch.diag_embed(y)
    lift = ((_FAINT_IF_FINAL if final else _FAINT) * y[:, :, None] - terms).detach().clamp(min=0)
    terms = terms + lift - torch.diag_embed(lift.sum(-1))
    parameters = [terms.log(), (outer.real + outer.imag).flatten(-2), floor, scale.log()]
    rows = where(torch.stack([p.detach().flatten(1).sum(-1).isfinite() for p in parameters]).all(0))
    result = g.new_full((count, size, size), math.nan)
    for settings in [_SCS] if final else [_CLARABEL, _CLARABEL | _CAUTIOUS, _CLARABEL | _UNSCALED]:
        if not len(rows):
            break
        inputs = [parameter[rows].cpu() for parameter in parameters]
        tracked = final and any(parameter.requires_grad for parameter in inputs)
        found = _ScaledLayer.apply(size, *inputs) if tracked else _call(inputs, size, settings)
        packed, multipliers = (part.to(y) for part in found)
        covariance = torch.complex(packed + packed.mT, packed - packed.mT) / 2
        optimal = _is_optimal(g[rows], covariance, multipliers, floor[rows])
        result = result.index_put(
            (rows,), covariance * torch.where(optimal, 1, math.nan)[:, None, None]
        )
        rows = rows[~optimal]
    return result
