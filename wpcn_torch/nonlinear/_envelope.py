"""A maximum's gradient, by the envelope theorem: that of its Lagrangian, with the point held."""

import warnings
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import torch
from torch import Tensor

from ..support._errors import OutOfRange
from ..support._missing_gradients import Watch, note_withheld, stand_in
from ..support._transforms import first_order
from ._function import UsersFunction
from ._search_interface import Findings, Gradient


def _stand_ins(function: UsersFunction, points: Tensor, is_sound: Tensor) -> Iterator[Tensor]:
    """For each problem, the point of a sound one: along each batch axis, and then of any."""
    numbers = torch.arange(len(points), device="cpu").view(function.rows.batch)
    marked = numbers.where(is_sound.view_as(numbers), -1)
    for donors in (*(marked.amax(axis, True) for axis in range(marked.ndim)), marked.amax()):
        donors = donors.expand_as(numbers).flatten()
        yield points[donors].clamp(function.low, function.high)


def sound_points(function: UsersFunction, found: Findings) -> Tensor:
    """`(B, n)` The points, but another's for a problem whose own gives no finite gradient.

    Its seed is 0, but 0 times NaN would still spoil the gradient of all that the problems share.
    """
    is_sound = (found.gradients != Gradient.NOT_FINITE).all(-1) & ~found.rows.isnan().any(-1)
    points = found.points
    for others in _stand_ins(function, points, is_sound) if is_sound.any() else ():
        if is_sound.all():
            break
        with suppress(OutOfRange), torch.inference_mode(False):
            call = function(points.where(is_sound[:, None], others))
            gradient = function.gradient(call, torch.ones_like(call.rows))
            is_mended = gradient.isfinite().all(-1) & ~call.rows.isnan().any(-1) & ~is_sound
            points, is_sound = call.points.where(is_mended[:, None], points), is_sound | is_mended
    return points


def bound_change(function: UsersFunction, held: Tensor) -> Tensor:
    """`(B, n)` Zeros with the gradient of the bound that holds each unknown, if one does."""
    low, high = function.bounds
    bound = high.where(held > 0, low.where(held < 0, 0))
    return bound - bound.detach()


def value_change(function: UsersFunction, found: Findings, points: Tensor) -> Tensor:
    """`(B,)` Zeros with that gradient. Where a problem has no multipliers, it is at `points`."""
    total = (found.held.nan_to_num(0, 0, 0) * bound_change(function, found.held)).sum(-1)
    for side, multipliers in found.mix:
        rows = function.rows_at(side.where(multipliers.any(-1, keepdim=True), points))
        total = total + (multipliers * (rows - rows.detach())).sum(-1)
    return total


def withhold(seed: Tensor, is_trusted: Tensor, cause: str, watch: Watch | None) -> Tensor:
    """The `seed` `(B, ...)`, with zeros and a warning for the problems that are not trusted."""
    is_trusted = is_trusted.view(-1, *[1] * (seed.ndim - 1))
    is_lost = (seed != 0) & ~is_trusted
    if (lost := int(is_lost.reshape(len(seed), -1).any(-1).sum())) and note_withheld(watch):
        warnings.warn(
            f"maximise has no trustworthy gradient for {lost} problem(s) that {cause}; theirs is "
            "zero",
            RuntimeWarning,
            stacklevel=2,
        )
    return seed.masked_fill(is_lost, stand_in(watch))


class FirstDerivative(torch.autograd.Function):
    """Zeros, whose gradient goes through `pull_back` to the `change`. It refuses a higher one."""

    @staticmethod
    def forward(change: Tensor, pull_back: Any, shape: torch.Size) -> Tensor:
        return change.new_zeros(shape)

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        ctx.save_for_backward(inputs[0])
        ctx.pull_back = inputs[1]

    @staticmethod
    def backward(ctx: Any, seed: Tensor) -> Any:
        return *first_order(lambda s, _: (ctx.pull_back(s),), seed, *ctx.saved_tensors), None, None

    @staticmethod
    def jvp(ctx: Any, *tangents: Any) -> Any:
        raise RuntimeError("maximise has no forward mode; use backward")
