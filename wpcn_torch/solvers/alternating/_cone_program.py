"""The convex program (19) of Proposition 1 as a `CvxpyLayer`: the best S for fixed receivers."""

import math
import threading
import warnings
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

_MOST_GAP = 1e-5  # the duality gap, as a share of the SINR, at which a solution is accepted
# Crosstalk under this share of the noise is raised to it, and the noise lowered to match. That
# keeps the logarithms finite, and the derivative's linear system well conditioned.
_FAINT, _FAINT_IF_FINAL = 1e-9, 1e-4
_LEAST_FLOOR = 1e-9  # of a logistic harvester's output, likewise

_CLARABEL = {"solver": "clarabel", "tol_gap_abs": 1e-10, "tol_gap_rel": 1e-10, "tol_feas": 1e-10}
# Clarabel stalls on a few programs in a hundred, and seldom on the same one with other settings.
ATTEMPTS = (
    _CLARABEL | {"equilibrate_enable": False, "iterative_refinement_enable": False},  # quickest
    _CLARABEL,
    _CLARABEL | {"max_step_fraction": 0.8},
    _CLARABEL | {"equilibrate_enable": False, "max_step_fraction": 0.9},
    {"solver": "scs", "eps_abs": 1e-8, "eps_rel": 1e-8},
)
# An interior-point method leaves S good to only the square root of its gap, so SCS has the last
# word.
_FINAL_ATTEMPTS = ({"solver": "scs", "eps_abs": 1e-9, "eps_rel": 1e-9},)
_BUILDING = threading.Lock()  # `catch_warnings` cannot serve two threads at once


@dataclass
class Budgets(Batch):
    """The power budgets (4) as functions of S: P̄_k = scale_k (φ_k(g_kᴴ S g_k) − floor_k)."""

    g: Tensor  # (B, n, K)
    scale: Tensor  # (B, K)
    floor: Tensor  # (B, K) the circuit energy
    rectifier: Rectifier | None  # a logistic φ, or None for the paper's φ(x) = x

    def received(self, covariance: Tensor) -> Tensor:
        """`(B, K)` The received powers g_kᴴ S g_k, which the paper writes Tr(G_k S)."""
        return received_from(self.g, covariance)

    def spare(self, received: Tensor) -> Tensor:
        """`(B, K)` The harvested energy (3), less what the circuits use."""
        harvested = received if self.rectifier is None else self.rectifier.energy(received)
        return harvested - self.floor

    def at(self, received: Tensor) -> Tensor:
        """`(B, K)` The budgets at these received powers."""
        return self.scale * self.spare(received)

    def parameters(self) -> list[Tensor]:
        """List the values of the program's parameters that describe the budgets."""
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


def _program(size: int, users: int, logistic: bool) -> tuple[Any, list[Any], list[Any]]:
    """Write (19) in CVXPY. Return the problem, its parameters, and the layer's outputs."""
    import cvxpy as cp

    # A layer's variables are real. S = A + iB is packed as A + B, and is PSD when [A −B; B A] is.
    packed = cp.Variable((size, size))
    symmetric, skew = (packed + packed.T) / 2, (packed - packed.T) / 2
    log_power, log_radius = cp.Variable(users), cp.Variable()  # the paper's q̃ and θ̃
    # Row k holds ln X_kj, with ln y_k in place of the zero on the diagonal.
    log_terms = cp.Parameter((users, users))
    outer = cp.Parameter((users, size * size))  # row k is G_k = g_k g_kᴴ, packed like S
    floor, midpoint, log_scale = (cp.Parameter(users) for _ in range(3))
    received = outer @ cp.vec(packed, order="C")

    constraints = [cp.bmat([[symmetric, -skew], [skew, symmetric]]) >> 0, cp.trace(packed) <= 1]
    for user in range(users):  # (X p + y)_k ≤ ρ p_k: every SINR is at least 1/ρ
        others = [float(other != user) for other in range(users)]
        needed = cp.log_sum_exp(log_terms[user] + cp.multiply(others, log_power)) - log_radius
        constraints.append(needed <= log_power[user])
    # The second line of (19) bounds the same sum (X p + y)_k / ρ, so it becomes p_k ≤ P̄_k(S).
    if logistic:  # ln φ is concave; `floor` is a logarithm here
        log_budget = cp.Variable(users)
        log_output = cp.log(1 - cp.exp(-received)) - cp.logistic(midpoint - received) + log_scale
        constraints.append(cp.log_sum_exp(cp.vstack([log_budget, floor]), axis=0) <= log_output)
        budgets = log_power <= log_budget
    else:
        budgets = log_power <= cp.log(received - floor) + log_scale

    problem = cp.Problem(cp.Minimize(log_radius), [*constraints, budgets])
    parameters = [log_terms, outer, floor, *[midpoint] * logistic, log_scale]
    return problem, parameters, [packed, budgets.dual_variables[0]]


@lru_cache(maxsize=16)
def _layer(size: int, users: int, logistic: bool) -> Any:
    """Compile the program. The layer is kept here, not in a module, so that modules pickle."""
    with _BUILDING, warnings.catch_warnings(), torch.inference_mode(False):
        # diffcp's docstrings warn of this. As an error, it would make CVXPY take diffcp for
        # missing.
        warnings.filterwarnings("ignore", ".*invalid escape sequence")
        warnings.filterwarnings("ignore", "Sparse (CSR|invariant)", UserWarning)
        from cvxpylayers.torch import CvxpyLayer

        from ._cone_solver import ConeSolver

        return CvxpyLayer(*_program(size, users, logistic), solver=ConeSolver())


@torch.no_grad()
def _is_optimal(budgets: Budgets, covariance: Tensor, multipliers: Tensor) -> Tensor:
    """`(B,)` Whether S closes the duality gap. A solver that stalls has often done so."""
    # A stalled solver can end just outside the cone, and only the part inside can be sent.
    values, vectors = torch.linalg.eigh(covariance.nan_to_num(0, 0, 0))
    inside = covariance - (vectors * values.clamp(max=0)[:, None]) @ vectors.mH
    g, received = budgets.g, budgets.received(inside)
    spare = budgets.spare(received)
    dual = multipliers / spare
    if budgets.rectifier is not None:
        dual = dual * budgets.rectifier.slope(received)
    most = torch.linalg.eigvalsh(((g * dual[:, None, :]) @ g.mH).nan_to_num(0, 0, 0))[:, -1]
    # What one user gains by that move does not make up for what another loses.
    sure = torch.minimum(
        received / diagonal(inside).real.sum(-1, True), budgets.received(covariance)
    )
    # The multipliers sum to d ln γ / d ln budgets, so the gap is the loss in ln γ.
    return (most - (dual * sure).sum(-1) < _MOST_GAP) & (spare > 0).all(-1)


def best_covariance(
    budgets: Budgets, x: Tensor, y: Tensor, final: bool = False
) -> tuple[Tensor, Tensor]:
    """Find the S `(B, n, n)` of trace 1 that minimises max_k ρ(A_k), and d ln γ / d ln P̄ `(B, K)`.

    Both are NaN where the solver fails. Scale `x` `(B, K, K)`, `y` `(B, K)` and the `budgets` so
    that the powers and the SINR are near 1. A `final` step starts from converged powers. It gives
    S to 1e-9, and has a gradient.
    """
    count, size, users = budgets.g.shape
    terms = x + torch.diag_embed(y)
    lift = ((_FAINT_IF_FINAL if final else _FAINT) * y[:, :, None] - terms).detach().clamp(min=0)
    parameters = [(terms + lift - torch.diag_embed(lift.sum(-1))).log(), *budgets.parameters()]
    rows = where(torch.stack([p.detach().flatten(1).sum(-1).isfinite() for p in parameters]).all(0))
    result = budgets.g.new_full((count, size, size), math.nan)
    multipliers = torch.full_like(y, math.nan)
    layer = _layer(size, users, budgets.rectifier is not None)
    for settings in _FINAL_ATTEMPTS if final else ATTEMPTS:
        if not len(rows):
            break
        found = layer(*(parameter[rows].cpu() for parameter in parameters), solver_args=settings)
        packed, duals = (part.to(y) for part in found)
        covariance = torch.complex(packed + packed.mT, packed - packed.mT) / 2
        optimal = _is_optimal(budgets[rows], covariance, duals)
        covariance = covariance * torch.where(optimal, 1, math.nan)[:, None, None]
        result = result.index_put((rows,), covariance)
        multipliers[rows[optimal]] = duals[optimal].detach()
        rows = rows[~optimal]
    return result, multipliers
