"""The paper's Proposition 1 as a `CvxpyLayer`: the best covariance for fixed receivers."""

import math
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import torch
from torch import Tensor

from ...model._curves import Logistic
from ...model._physics import received_from
from ...support._batch import Batch, where
from ..common._matrices import diagonal
from ..common._normalised import Rectifier
from ._backend import ATTEMPTS, BACK_END, SCS, ScaledCall, call, in_the_back_end

_MOST_GAP = 1e-5
# Crosstalk under this share of the noise is raised to it, and the noise lowered to match. That
# keeps the logarithms finite, and diffcp's linear system regular: with less, gradients at high SNR
# are off by 3e-3.
_FAINT, _FAINT_IF_FINAL = 1e-9, 1e-4
_LEAST_FLOOR = 1e-9  # of a logistic harvester's output, likewise


@dataclass
class Budgets(Batch):
    """User k can send with scale_k (φ_k(g_kᴴ S g_k) − floor_k)."""

    g: Tensor  # (B, n, K)
    scale: Tensor  # (B, K)
    floor: Tensor  # (B, K)
    rectifier: Rectifier | None  # a logistic φ, or None for φ(x) = x

    def harvest(self, covariance: Tensor) -> Tensor:
        """`(B, K)` g_kᴴ S g_k."""
        return received_from(self.g, covariance)

    def spare(self, harvest: Tensor) -> Tensor:
        """`(B, K)` The energy that the circuits leave."""
        return (harvest if self.rectifier is None else self.rectifier.energy(harvest)) - self.floor

    def parameters(self) -> list[Tensor]:
        """List the layer's parameters that follow the crosstalk."""
        outer = self.g.mT[..., :, None] * self.g.mH[..., None, :]
        outer = (outer.real + outer.imag).flatten(-2)
        if self.rectifier is None:
            return [outer, self.floor, self.scale.log()]
        curve, unit = self.rectifier.curve, self.rectifier.unit
        assert isinstance(curve, Logistic)
        # Inputs in units of 1/a, and outputs in units of the budget that gives a power of 1.
        floor = self.floor * self.scale
        log_floor = (floor + (_LEAST_FLOOR - floor).detach().clamp(min=0)).log()
        log_scale = (self.scale * curve.saturation / unit).log()
        return [
            outer * (curve.steepness * unit)[..., None],
            log_floor,
            curve.steepness * curve.midpoint,
            log_scale,
        ]


@lru_cache(maxsize=16)
def _layer(size: int, users: int, logistic: bool) -> Any:
    """The compiled program. It lives here, not in a module, so that modules copy and pickle."""
    with in_the_back_end():
        import cvxpy as cp
        from cvxpylayers.torch import CvxpyLayer

    # Complex variables are not supported: S = A + iB is PSD when [A −B; B A] is.
    packed = cp.Variable((size, size))
    symmetric, skew = (packed + packed.T) / 2, (packed - packed.T) / 2
    log_power, log_radius = cp.Variable(users), cp.Variable()
    # Row k holds ln X_kj, with ln y_k in place of the zero on the diagonal.
    log_terms = cp.Parameter((users, users))
    outer = cp.Parameter((users, size * size))
    floor, midpoint, log_scale = (cp.Parameter(users) for _ in range(3))
    harvest = outer @ cp.vec(packed, order="C")
    constraints = [cp.bmat([[symmetric, -skew], [skew, symmetric]]) >> 0, cp.trace(packed) <= 1]
    for user in range(users):
        others = [float(other != user) for other in range(users)]
        needed = cp.log_sum_exp(log_terms[user] + cp.multiply(others, log_power)) - log_radius
        # The budget row of A_k bounds the same sum as user k's own row, so the two are chained.
        constraints.append(needed <= log_power[user])
    if logistic:  # ln φ is concave; `floor` is a logarithm here
        log_budget = cp.Variable(users)
        log_output = cp.log(1 - cp.exp(-harvest)) - cp.logistic(midpoint - harvest) + log_scale
        constraints.append(cp.log_sum_exp(cp.vstack([log_budget, floor]), axis=0) <= log_output)
        budgets = log_power <= log_budget
    else:
        budgets = log_power <= cp.log(harvest - floor) + log_scale
    problem = cp.Problem(cp.Minimize(log_radius), [*constraints, budgets])
    parameters = [log_terms, outer, floor, *[midpoint] * logistic, log_scale]
    with torch.inference_mode(False), in_the_back_end():
        return CvxpyLayer(problem, parameters, [packed, budgets.dual_variables[0]], solver=BACK_END)


@torch.no_grad()
def _is_optimal(budgets: Budgets, covariance: Tensor, multipliers: Tensor) -> Tensor:
    """`(B,)` Whether S closes the duality gap. diffcp hides Clarabel's own status."""
    # A stalled solver can end just outside the cone, and only the part inside can be sent.
    values, vectors = torch.linalg.eigh(covariance.nan_to_num(0, 0, 0))
    covariance = covariance - (vectors * values.clamp(max=0)[:, None]) @ vectors.mH
    g, harvest = budgets.g, budgets.harvest(covariance)
    spare = budgets.spare(harvest)
    dual = multipliers / spare
    if budgets.rectifier is not None:
        dual = dual * budgets.rectifier.slope(harvest)
    most = torch.linalg.eigvalsh(((g * dual[:, None, :]) @ g.mH).nan_to_num(0, 0, 0))[:, -1]
    # The multipliers sum to d ln γ / d ln budgets, so the gap is the loss in ln γ.
    gap = most - (dual * harvest).sum(-1) / diagonal(covariance).real.sum(-1)
    return (gap < _MOST_GAP) & (spare > 0).all(-1)


def downlink_step(
    budgets: Budgets, x: Tensor, y: Tensor, final: bool = False
) -> tuple[Tensor, Tensor]:
    """The S `(B, n, n)` of trace 1 that minimises max_k ρ(A_k), and d ln γ / d ln budget `(B, K)`.

    Both are NaN where the solver fails. Scale `x` `(B, K, K)`, `y` `(B, K)` and the `budgets` so
    that the powers and the SINR are near 1. A `final` step starts from converged powers. It gives
    S to 1e-9, and has a gradient.
    """
    count, size, users = budgets.g.shape
    terms = x + torch.diag_embed(y)
    lift = ((_FAINT_IF_FINAL if final else _FAINT) * y[:, :, None] - terms).detach().clamp(min=0)
    parameters = [(terms + lift - torch.diag_embed(lift.sum(-1))).log(), *budgets.parameters()]
    rows = where(torch.stack([p.detach().flatten(1).sum(-1).isfinite() for p in parameters]).all(0))
    result, elasticity = (
        budgets.g.new_full((count, size, size), math.nan),
        torch.full_like(y, math.nan),
    )
    layer = _layer(size, users, budgets.rectifier is not None)
    for settings in [SCS] if final else ATTEMPTS:
        if not len(rows):
            break
        inputs = [parameter[rows].cpu() for parameter in parameters]
        tracked = final and any(parameter.requires_grad for parameter in inputs)
        found = (
            ScaledCall.apply(layer, size, *inputs)
            if tracked
            else call(layer, inputs, size, settings)
        )
        packed, multipliers = (part.to(y) for part in found)
        covariance = torch.complex(packed + packed.mT, packed - packed.mT) / 2
        optimal = _is_optimal(budgets[rows], covariance, multipliers)
        result = result.index_put(
            (rows,), covariance * torch.where(optimal, 1, math.nan)[:, None, None]
        )
        elasticity[rows[optimal]] = multipliers[optimal].detach()
        rows = rows[~optimal]
    return result, elasticity
