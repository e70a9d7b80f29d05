"""The gradient of a maximum's point, by differentiating its KKT conditions on the active set.

With the level t, the conditions R are: the Lagrangian's gradient is 0 in each free unknown; each
active piece equals t, and each active constraint 0; and the pieces' multipliers sum to 1. Their
matrix K is symmetric, and singular wherever the point is not unique, as beams with a free phase are
not. A loss that is level along K's null space has the gradient −(K⁺ seed)ᵀ ∂R, and others none.
"""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ..kernels.sqp._state import Goal
from ..support._withheld import current_watch
from ._envelope import FirstDerivative, bound_change, withhold
from ._findings import Findings
from ._function import Call, UsersFunction
from ._second_derivatives import missing_second_derivatives

MOST_CONDITIONS = 4000  # unknowns and rows, since K is dense
_MOST_NEWTON_STEPS = 8  # a null eigenvalue is as large as the residual, so that must shrink
_EQUILIBRATIONS = 5
_MOST_NULL_SHARE = 1e-3  # of a seed; the point's own error explains less
_NO_GRADIENT = "did not converge, lie on a kink, or have a loss that varies among equal maxima"


def check_size(function: UsersFunction) -> None:
    """Before the search, which would be in vain."""
    if (size := function.low.shape[-1] + function.rows.count) > MOST_CONDITIONS:
        raise ValueError(
            f'differentiable="point" takes at most {MOST_CONDITIONS:,} unknowns and constraints '
            f"together, got {size:,}; differentiable=True gives the gradient of the value"
        )


class _Inverse(NamedTuple):
    """K⁺, from the eigenvectors of D K D."""

    units: Tensor  # (B, size) D; 0 for what is not in the active set
    vectors: Tensor
    inverses: Tensor  # (B, size) of the eigenvalues, or 0

    def solve(self, right: Tensor) -> tuple[Tensor, Tensor]:
        """K⁺ `right`, and the share `(B,)` of it that lies in the null space."""
        parts = (self.vectors.mT @ (self.units * right)[..., None])[..., 0]
        solution = self.units * (self.vectors @ (self.inverses * parts)[..., None])[..., 0]
        null = (parts * (self.inverses == 0)).norm(dim=-1) / parts.norm(dim=-1)
        return solution, null.nan_to_num(0)


@dataclass
class _ActiveSet:
    """The unknowns of K are the point, a multiplier for each row, and the level."""

    function: UsersFunction
    goal: Goal
    is_free: Tensor  # (B, n)
    is_active: Tensor  # (B, rows)
    sizes: Tensor  # (B, n)

    def _is_piece(self) -> Tensor:
        return (torch.arange(self.is_active.shape[-1], device="cpu") < self.goal.pieces).double()

    def conditions(
        self, rows: Tensor, gradient: Tensor, multipliers: Tensor, level: Tensor
    ) -> Tensor:
        """R, `(B, n + rows + 1)`."""
        is_piece = self._is_piece()
        spare = (rows - level * is_piece).where(self.is_active, 0)
        unused = 1 - (multipliers * is_piece).sum(-1, True)
        return torch.cat([gradient.where(self.is_free, 0), spare, unused], -1)

    def _matrix(self, hessian: Tensor, jacobian: Tensor) -> Tensor:
        """K, before anything is left out of it."""
        count, rows, size = jacobian.shape
        lower = hessian.new_zeros(count, size + rows + 1, size + rows + 1)
        lower[:, :size, :size], lower[:, size:-1, :size] = hessian / 2, jacobian
        lower[:, -1, size:-1] = -self._is_piece()
        return lower + lower.mT

    def _units(self, hessian: Tensor, jacobian: Tensor, multipliers: Tensor) -> Tensor:
        """A first D, under which the gradient's terms and a typical curvature are about 1."""
        sizes = self.sizes * self.is_free
        steepest = (jacobian * sizes[:, None]).abs().amax(-1)
        curvatures = (hessian.diagonal(0, 1, 2) * sizes**2).abs()
        typical = curvatures.where(self.is_free, torch.nan).nanmedian(-1, True).values
        of_value = (multipliers.abs() * steepest).amax(-1, True) + typical.nan_to_num(0)
        of_value = of_value.where(of_value > 0, curvatures.amax(-1, True)).clamp(min=1e-300)
        steepest = steepest.maximum(of_value * self._is_piece())
        of_rows = (1 / steepest).where(self.is_active & (steepest > 0), 0)
        return (
            torch.cat([sizes / of_value, of_rows, torch.ones_like(of_value)], -1) * of_value.sqrt()
        )

    def inverse(self, call: Call, gradient: Tensor, multipliers: Tensor) -> _Inverse:
        """Of K at the `call`, where the Lagrangian has this `gradient` with its graph."""
        hessian = self.function.jacobian(call, gradient).nan_to_num(0, 0, 0)
        jacobian = self.function.jacobian(call, call.rows).nan_to_num(0, 0, 0)
        matrix, units = self._matrix(hessian, jacobian), self._units(hessian, jacobian, multipliers)
        for _ in range(_EQUILIBRATIONS):  # only downward, since a row of rounding must stay small
            largest = (matrix * units[:, None] * units[..., None]).abs().amax(-1)
            units = units / largest.clamp(min=1).sqrt()
        scaled = (matrix * units[:, None] * units[..., None]).nan_to_num(0, 0, 0)
        values, vectors = torch.linalg.eigh(scaled)
        is_null = values.abs() <= self.goal.rounding**0.5
        return _Inverse(units, vectors, (1 / values).masked_fill(is_null, 0))

    def polished(
        self, points: Tensor, multipliers: Tensor, level: Tensor
    ) -> tuple[Tensor, Tensor, _Inverse, Tensor]:
        """The point and its multipliers after Newton's steps, K⁺ there, and whether R is then 0."""
        function, size = self.function, points.shape[-1]
        for step in range(_MOST_NEWTON_STEPS + 1):
            call = function(points)
            gradient = function.gradient(call, multipliers, True)
            inverse = self.inverse(call, gradient, multipliers)
            errors = self.conditions(call.rows, gradient, multipliers, level).detach()
            rest = (inverse.units * errors).norm(dim=-1) / inverse.units[:, -1]
            is_met = rest < self.goal.rounding**0.5 / 10  # well under what counts as null
            is_moving = (~is_met & rest.isfinite() & self.is_active.any(-1))[:, None]
            if step == _MOST_NEWTON_STEPS or not is_moving.any():
                break
            move = inverse.solve(-errors)[0].where(is_moving, 0)
            points = (points + move[:, :size]).clamp(function.low, function.high)
            multipliers, level = multipliers + move[:, size:-1], level + move[:, -1:]
        return points, multipliers, inverse, is_met


def _active_set(function: UsersFunction, goal: Goal, found: Findings) -> tuple[_ActiveSet, Tensor]:
    """And its multipliers. A row is active if its multiplier is a larger share than its slack."""
    multipliers = found.multipliers()
    spare = found.rows.clone()
    spare[:, : goal.pieces] -= spare[:, : goal.pieces].amin(-1, True)
    worth = (multipliers.abs() * found.row_sizes).nan_to_num(0)
    is_active = (multipliers != 0) & ~(worth / worth.amax(-1, True) < spare / found.row_sizes)
    is_active[:, len(spare.T) - goal.equalities :] = multipliers.any(-1, True)
    is_free = (found.held == 0) & (function.low < function.high) & multipliers.any(-1, True)
    return _ActiveSet(function, goal, is_free, is_active, found.sizes), multipliers * is_active


def point_change(
    function: UsersFunction, goal: Goal, found: Findings, has_converged: Tensor
) -> Tensor:
    """`(B, n)` Zeros with the point's gradient."""
    (active, multipliers), size = _active_set(function, goal, found), found.points.shape[-1]
    weights = multipliers.where(has_converged[:, None], 1.0)
    call, watch = function(found.points), current_watch.get()
    if lacking := missing_second_derivatives(function, goal, call, weights, found.sizes):
        raise ValueError(
            f'differentiable="point" needs the function\'s second derivatives, but {lacking} in it '
            "has none. Write it in torch ops or with wpcn.score, or use differentiable=True"
        )
    level = found.rows[:, : goal.pieces].amin(-1, True)
    points, multipliers, inverse, is_smooth = active.polished(found.points, multipliers, level)
    for _, of_another_side in found.mix[1:]:  # of a kink
        is_smooth &= ~of_another_side.any(-1)
    on_bounds = bound_change(function, found.held)
    moving = points.requires_grad_() + on_bounds
    rows = function.rows_at(moving)
    (gradient,) = torch.autograd.grad(rows, moving, multipliers, create_graph=True)

    def pull_back(seed: Tensor) -> Tensor:
        padding = 0, inverse.units.shape[-1] - size
        null = inverse.solve(torch.nn.functional.pad(seed, padding))[1]
        is_level = null < max(_MOST_NULL_SHARE, 30 * goal.rounding**0.5)
        seed = withhold(seed, has_converged & is_smooth & is_level, _NO_GRADIENT, watch)
        return torch.cat([-inverse.solve(torch.nn.functional.pad(seed, padding))[0], seed], -1)

    conditions = active.conditions(rows, gradient, multipliers, level)
    return FirstDerivative.apply(torch.cat([conditions, on_bounds], -1), pull_back, points.shape)
