"""BFGS estimates of minus the inverse Hessian, one for each problem.

Both kinds learn from a step s and the fall y of the gradient along it (Nocedal and Wright,
Numerical Optimization, chapters 6 and 7). Where s·y is 0, they stay as they are.
"""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.linalg import vecdot

from ..support._batch import Batch

_MOST_FOR_A_MATRIX = 512  # unknowns; a whole matrix is far better on kinks, but takes n² numbers
_PAIRS = 60
_LEAST_FIRST_GROWTH = 0.01


def _reciprocal(values: Tensor) -> Tensor:
    return torch.where(values > 0, 1 / values, 0)


@dataclass
class Dense(Batch):
    """The whole matrix."""

    matrix: Tensor  # (B, n, n)
    least_growth: Tensor  # (B, 1) only the first step may shrink all of it

    def times(self, vector: Tensor) -> Tensor:
        return (self.matrix @ vector[..., None])[..., 0]

    def learn(self, step: Tensor, fall: Tensor) -> None:
        """H ← (I − ρ s yᵀ) H (I − ρ y sᵀ) + ρ s sᵀ, with ρ = 1/(s·y)."""
        rho, seen = _reciprocal(vecdot(step, fall))[:, None], self.times(fall)
        # The update soon mends an H that is too large, but not one that is too small.
        growth = _reciprocal(rho * vecdot(fall, seen)[:, None]).maximum(self.least_growth)
        growth, self.least_growth = growth.where(rho > 0, 1), self.least_growth.where(rho == 0, 1)
        seen = growth * seen
        other = rho * ((1 + rho * vecdot(fall, seen)[:, None]) / 2 * step - seen)
        self.matrix.mul_(growth[..., None])
        self.matrix.baddbmm_(torch.stack([step, other], 2), torch.stack([other, step], 1))


@dataclass
class Limited(Batch):
    """The last pairs (s, y), in a ring."""

    steps: Tensor  # (B, pairs, n)
    falls: Tensor
    count: Tensor  # (B,) of all the pairs so far
    scale: Tensor  # (B,) of the identity that the pairs correct

    def times(self, vector: Tensor) -> Tensor:
        rows, undo = torch.arange(len(vector), device=vector.device), []
        for age in range(min(_PAIRS, int(self.count.max()))):
            place = rows, (self.count - 1 - age) % _PAIRS
            step, fall = self.steps[place], self.falls[place]
            part = vecdot(step, vector)[:, None]
            vector = vector - part * fall
            undo.append((place, part))
        vector = vector * self.scale[:, None]
        for place, part in reversed(undo):
            vector = (
                vector + (part - vecdot(self.falls[place], vector)[:, None]) * self.steps[place]
            )
        return vector

    def learn(self, step: Tensor, fall: Tensor) -> None:
        product = vecdot(step, fall)
        (rows,) = torch.where(product > 0)
        place, unit = (rows, self.count[rows] % _PAIRS), product[rows, None].rsqrt()
        self.steps[place], self.falls[place] = step[rows] * unit, fall[rows] * unit  # s·y = 1
        # A step across a kink says little of the other directions, so the scale falls slowly.
        scale = product[rows] / vecdot(fall, fall)[rows]
        self.scale[rows] = scale.maximum(self.scale[rows] / 2)
        self.count[rows] += 1


def first_curvature(scale: Tensor, unknowns: int, is_smooth: bool) -> Dense | Limited:
    """`scale` `(B,)` times the identity. Its kind does not depend on the size of the batch."""
    if unknowns <= (_PAIRS if is_smooth else _MOST_FOR_A_MATRIX):
        matrix = torch.diag_embed(scale[:, None].expand(-1, unknowns))
        return Dense(matrix, torch.full_like(scale[:, None], _LEAST_FIRST_GROWTH))
    steps, falls = scale.new_zeros(2, len(scale), _PAIRS, unknowns)
    return Limited(steps, falls, torch.zeros_like(scale, dtype=torch.long), scale.clone())
