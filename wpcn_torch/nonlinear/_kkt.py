"""The KKT matrix of a batch of problems on their active sets, and its pseudo-inverse.

The unknowns are the point, a multiplier for each row, and the level t of the least piece. The KKT
conditions R are: the Lagrangian's gradient is 0 in each free unknown; each active piece equals t,
and each active constraint 0; and the pieces' multipliers sum to 1. Their Jacobian K is symmetric.
It is singular wherever the point is not unique, as beams with a free phase are not, and wherever
constraints repeat each other.
"""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ..kernels.sqp._state import Settings

_EQUILIBRATIONS = 5


class ActiveConstraints(NamedTuple):
    """The bounds and the rows that are held as equalities."""

    side: Tensor  # (B, n) −1 for an unknown on its lower bound, 1 on its upper, and else 0
    is_free: Tensor  # (B, n) neither on a bound, nor fixed by two equal ones
    is_active: Tensor  # (B, rows)


@dataclass
class QuadraticModel:
    """The function's derivatives at one point of each problem."""

    settings: Settings
    sizes: Tensor  # (B, n) about how far each unknown may move
    hessian: Tensor  # (B, n, n) of the Lagrangian
    jacobian: Tensor  # (B, rows, n)

    def value_scale(self, multipliers: Tensor, is_free: Tensor) -> Tensor:
        """`(B, 1)` What a typical term of the Lagrangian changes by, as the free unknowns move."""
        sizes = self.sizes * is_free
        steepest = (self.jacobian * sizes[:, None]).abs().amax(-1)
        curvatures = (self.hessian.diagonal(0, 1, 2) * sizes**2).abs()
        typical = curvatures.where(is_free, torch.nan).nanmedian(-1, True).values
        scale = (multipliers.abs() * steepest).amax(-1, True) + typical.nan_to_num(0)
        scale = scale.where(scale > 0, curvatures.amax(-1, True))
        return scale.where(scale > 0, 1.0)


def piece_mask(settings: Settings, rows: int) -> Tensor:
    """`(rows,)` 1 for each piece of the value, and 0 for each constraint."""
    return (torch.arange(rows, device="cpu") < settings.pieces).double()


def kkt_conditions(
    settings: Settings,
    active: ActiveConstraints,
    slacks: Tensor,
    gradient: Tensor,
    multipliers: Tensor,
) -> Tensor:
    """R `(B, n + rows + 1)`, from the rows less the level, and the Lagrangian's `gradient`."""
    unused = 1 - (multipliers * piece_mask(settings, slacks.shape[-1])).sum(-1, True)
    parts = [gradient.where(active.is_free, 0), slacks.where(active.is_active, 0), unused]
    return torch.cat(parts, -1)


class KktInverse(NamedTuple):
    """K⁺, from the eigenvectors of the equilibrated matrix D K D."""

    units: Tensor  # (B, size) D; 0 for what is not in the active set
    vectors: Tensor
    inverses: Tensor  # (B, size) of the eigenvalues, or 0 for those that count as null

    def solve(self, right: Tensor) -> Tensor:
        """`(B, size)` K⁺ `right`."""
        parts = (self.vectors.mT @ (self.units * right)[..., None])[..., 0]
        return self.units * (self.vectors @ (self.inverses * parts)[..., None])[..., 0]

    def is_in_range(self, right: Tensor, share: float, noise: Tensor) -> Tensor:
        """`(B,)` Whether `right` is orthogonal to the null space.

        Its terms along each null vector must cancel to that `share` of themselves, whatever their
        units, or to the `noise` `(B, 1)` times its own norm.
        """
        scaled, across = (self.units * right)[..., None], self.vectors.mT
        net, gross = (across @ scaled)[..., 0], (across.abs() @ scaled.abs())[..., 0]
        allowed = share * gross + noise * scaled.norm(dim=1)
        return ((net.abs() <= allowed) | (self.inverses != 0)).all(-1)


def _first_units(model: QuadraticModel, active: ActiveConstraints, multipliers: Tensor) -> Tensor:
    """A first D, under which the gradient's terms and a typical curvature are about 1."""
    sizes, scale = model.sizes * active.is_free, model.value_scale(multipliers, active.is_free)
    steepest = (model.jacobian * sizes[:, None]).abs().amax(-1)
    steepest = steepest.maximum(scale * piece_mask(model.settings, steepest.shape[-1]))
    of_rows = (1 / steepest).where(active.is_active & (steepest > 0), 0)
    return torch.cat([sizes / scale, of_rows, torch.ones_like(scale)], -1) * scale.sqrt()


def factorise(model: QuadraticModel, active: ActiveConstraints, multipliers: Tensor) -> KktInverse:
    """Factorise the KKT matrix at the model's point."""
    count, rows, size = model.jacobian.shape
    lower = model.hessian.new_zeros(count, size + rows + 1, size + rows + 1)
    lower[:, :size, :size], lower[:, size:-1, :size] = model.hessian / 2, model.jacobian
    lower[:, -1, size:-1] = -piece_mask(model.settings, rows)
    matrix, units = lower + lower.mT, _first_units(model, active, multipliers)
    for _ in range(_EQUILIBRATIONS):  # only downward, since a row of rounding must stay small
        largest = (matrix * units[:, None] * units[..., None]).abs().amax(-1)
        units = units / largest.clamp(min=1).sqrt()
    scaled = (matrix * units[:, None] * units[..., None]).nan_to_num(0, 0, 0)
    values, vectors = torch.linalg.eigh(scaled)
    is_null = values.abs() <= model.settings.rounding**0.5
    return KktInverse(units.nan_to_num(0, 0, 0), vectors, (1 / values).masked_fill(is_null, 0))
