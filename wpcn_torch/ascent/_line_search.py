"""BFGS with a weak Wolfe search, one trial at a time, so that each problem keeps its own pace.

That search lets BFGS converge on kinks: Lewis and Overton, Nonsmooth optimization via quasi-Newton
methods (2013).
"""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.linalg import vecdot, vector_norm

from ..support._batch import Batch
from ._curvature import Dense, Limited, first_curvature

_SUFFICIENT, _LEVELLED = 1e-4, 0.9  # Wolfe's shares of the first slope
_FIRST_STEP, _EXPANSION = 0.1, 4.0
_MOST_TRIALS = 50  # in one bracket
_PATIENCE = 20  # searches without a gain; each teaches BFGS one more side of a kink
_JUMP = 1e4  # times a negligible gain: a drop that the slopes cannot explain, and that is no noise
_NEAR_ZERO = 1e-3  # where the value is about 0, so much of Σ |slope · x| takes its place


@dataclass
class LineSearch(Batch):
    """Each problem's point, and its bracket along `direction`. `(B,)` unless marked."""

    point: Tensor  # (B, n)
    value: Tensor
    gradient: Tensor  # (B, n)
    sizes: Tensor  # (B, n) of the unknowns at the start
    curvature: Dense | Limited
    direction: Tensor  # (B, n)
    length: Tensor  # of the next trial
    low: Tensor
    high: Tensor
    trials: Tensor
    is_at_a_cliff: Tensor  # whether `high` gave no finite value, or lies past a jump
    mark: Tensor  # the value at the last gain that counted
    idle: Tensor  # the searches since then
    is_blocked: Tensor  # whether a cliff ended one of those

    @staticmethod
    def at(point: Tensor, value: Tensor, gradient: Tensor, is_smooth: bool) -> "LineSearch":
        """The first step goes straight up the gradient."""
        scale = (_FIRST_STEP * reach_of(point) / vector_norm(gradient, dim=-1)).nan_to_num(1, 1, 1)
        curvature = first_curvature(scale, point.shape[-1], is_smooth)
        zero, no = torch.zeros_like(value), torch.zeros_like(value, dtype=torch.bool)
        search = LineSearch(
            point=point,
            value=value,
            gradient=gradient,
            sizes=point.abs(),
            curvature=curvature,
            direction=gradient,
            length=zero,
            low=zero,
            high=zero,
            trials=zero,
            is_at_a_cliff=no,
            mark=value,
            idle=zero,
            is_blocked=no,
        )
        search.aim(~no)
        return search

    def trial(self) -> Tensor:
        """`(B, n)` Where to look next."""
        return self.point.addcmul(self.length[:, None], self.direction)

    def size(self) -> Tensor:
        """What a gain is measured against."""
        spread = vecdot(self.gradient.abs(), self.point.abs().maximum(self.sizes))
        return self.value.abs() + _NEAR_ZERO * spread

    def is_settled(self) -> Tensor:
        """Whether the last searches gained nothing, or there is no slope to follow."""
        return (self.idle >= min(_PATIENCE, self.point.shape[-1] + 3)) | ~self.gradient.any(-1)

    def aim(self, rows: Tensor) -> None:
        """Begin a new search in the masked `rows`."""
        self.direction = self.curvature.times(self.gradient)
        longest = reach_of(self.point) / vector_norm(self.direction, dim=-1)
        self.length = torch.where(rows, longest.clamp(max=1), self.length)
        self.low, self.trials = self.low * ~rows, self.trials * ~rows
        self.high, self.is_at_a_cliff = (
            self.high.where(~rows, torch.inf),
            self.is_at_a_cliff & ~rows,
        )

    def revalue(self, rows: Tensor, value: Tensor, gradient: Tensor) -> None:
        """In the masked `rows` the function has changed, and now has these at `point`."""
        self.value, self.mark = value.where(rows, self.value), value.where(rows, self.mark)
        self.gradient = gradient.where(rows[:, None], self.gradient)
        self.idle, self.is_blocked = self.idle * ~rows, self.is_blocked & ~rows
        self.aim(rows)

    def advance(self, value: Tensor, gradient: Tensor, tol: Tensor) -> None:
        """Take in what the `trial` gave, and choose the next."""
        negligible, gain = tol * self.size(), value - self.value
        first, last = vecdot(self.gradient, self.direction), vecdot(gradient, self.direction)
        is_finite = (value + last).isfinite()
        rises = is_finite & (gain >= _SUFFICIENT * self.length * first.abs())
        # Rounding can hide the gain of a short step, but not that it is still climbing.
        rises |= is_finite & (gain >= -negligible) & (last > _LEVELLED * first) & (first > 0)
        is_cliff = ~is_finite | (-gain > 10 * self.length * last.abs() + _JUMP * negligible)
        self.low, self.high = (
            self.length.where(rises, self.low),
            self.high.where(rises, self.length),
        )
        self.is_at_a_cliff = self.is_at_a_cliff.where(rises, is_cliff)
        self.trials = self.trials + (self.high < torch.inf)
        has_levelled = rises & (last <= _LEVELLED * first)
        has_closed = ~((self.high - self.low) * first > negligible / 10) & ~is_cliff
        ends = has_levelled | (rises & self.is_at_a_cliff) | has_closed
        ends |= self.trials >= _MOST_TRIALS

        step = self.length[:, None] * self.direction
        self._narrow(gain.where(~is_cliff, torch.nan), first)
        if ends.any():
            # A search that gains nothing still shows the other side of a kink.
            teaches, moves = (ends & ~is_cliff)[:, None], ends & is_finite & (gain >= 0)
            self.curvature.learn(
                step.where(teaches, 0), (self.gradient - gradient).where(teaches, 0)
            )
            self.point = self.point + step.where(moves[:, None], 0)
            self.value = value.where(moves, self.value)
            self.gradient = gradient.where(moves[:, None], self.gradient)
            self._count(ends, ends & self.is_at_a_cliff & ~has_levelled, negligible)
            self.aim(ends)

    def _narrow(self, gain: Tensor, slope: Tensor) -> None:
        """Expand until there is a bracket. Then take a parabola's peak, or the middle."""
        peak = (0.5 / (1 - gain / (self.length * slope))).nan_to_num(0.25).clamp(0.1, 0.5)
        within = torch.where(self.low > 0, (self.low + self.high) / 2, peak * self.high)
        self.length = torch.where(self.high < torch.inf, within, _EXPANSION * self.length)

    def _count(self, ends: Tensor, is_blocked: Tensor, negligible: Tensor) -> None:
        is_idle = ~(self.value - self.mark > negligible)
        self.mark = self.mark.where(is_idle, self.value)
        self.idle = (self.idle + ends) * is_idle
        self.is_blocked = (self.is_blocked | is_blocked) & is_idle


def reach_of(point: Tensor) -> Tensor:
    """`(B,)` The longest first trial: the point's distance from 0, or 1 if it lies there."""
    distance = vector_norm(point, dim=-1)
    return distance.where(distance > 0, 1)
