"""A maximum's gradient, by the envelope theorem: that of its Lagrangian, with the point held."""

import warnings
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import torch
from torch import Tensor

from ..support._errors import OutOfRange
from ..support._missing_gradients import GradientWatch, gradient_placeholder, note_missing_gradient
from ..support._transforms import first_order
from ._function import UserFunction
from ._search_interface import Gradient, SearchResult


def _stand_ins(function: UserFunction, points: Tensor, is_usable: Tensor) -> Iterator[Tensor]:
    """Yield points `(B, n)` borrowed from usable problems: along each batch axis, then from any."""
    numbers = torch.arange(len(points), device="cpu").view(function.rows.batch)
    marked = numbers.where(is_usable.view_as(numbers), -1)
    for donors in (*(marked.amax(axis, True) for axis in range(marked.ndim)), marked.amax()):
        donors = donors.expand_as(numbers).flatten()
        yield points[donors].clamp(function.low, function.high)


def usable_points(function: UserFunction, found: SearchResult) -> Tensor:
    """`(B, n)` The points, with another problem's in place of any whose gradient is not finite.

    Such a problem gets no gradient, but 0 times NaN would still spoil that of all shared
    parameters.
    """
    is_usable = (found.gradients != Gradient.NOT_FINITE).all(-1) & ~found.rows.isnan().any(-1)
    points = found.points
    for others in _stand_ins(function, points, is_usable) if is_usable.any() else ():
        if is_usable.all():
            break
        with suppress(OutOfRange), torch.inference_mode(False):
            call = function(points.where(is_usable[:, None], others))
            gradient = function.gradient(call, torch.ones_like(call.rows))
            is_mended = gradient.isfinite().all(-1) & ~call.rows.isnan().any(-1) & ~is_usable
            points, is_usable = call.points.where(is_mended[:, None], points), is_usable | is_mended
    return points


def bound_change(function: UserFunction, held: Tensor) -> Tensor:
    """`(B, n)` Zeros with the gradient of the bound that holds each unknown, if one does."""
    low, high = function.bounds
    bound = high.where(held > 0, low.where(held < 0, 0))
    return bound - bound.detach()


def value_change(function: UserFunction, found: SearchResult, points: Tensor) -> Tensor:
    """`(B,)` Zeros that carry the value's gradient. A problem without multipliers uses `points`."""
    total = (found.held.nan_to_num(0, 0, 0) * bound_change(function, found.held)).sum(-1)
    for side, multipliers in found.mix:
        rows = function.rows_at(side.where(multipliers.any(-1, keepdim=True), points))
        total = total + (multipliers * (rows - rows.detach())).sum(-1)
    return total


def zero_untrusted(
    grad_output: Tensor, is_trusted: Tensor, cause: str, watch: GradientWatch | None
) -> Tensor:
    """Zero the incoming gradient `(B, ...)` of the problems that are not trusted, and warn."""
    is_trusted = is_trusted.view(-1, *[1] * (grad_output.ndim - 1))
    is_lost = (grad_output != 0) & ~is_trusted
    if (lost := int(is_lost.reshape(len(grad_output), -1).any(-1).sum())) and note_missing_gradient(
        watch
    ):
        warnings.warn(
            f"maximise has no trustworthy gradient for {lost} problem(s) that {cause}; theirs is "
            "zero",
            RuntimeWarning,
            stacklevel=2,
        )
    return grad_output.masked_fill(is_lost, gradient_placeholder(watch))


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
    def backward(ctx: Any, grad_output: Tensor) -> Any:
        return (
            *first_order(lambda s, _: (ctx.pull_back(s),), grad_output, *ctx.saved_tensors),
            None,
            None,
        )

    @staticmethod
    def jvp(ctx: Any, *tangents: Any) -> Any:
        raise RuntimeError("maximise has no forward mode; use backward")
