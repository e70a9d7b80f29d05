"""Lets code that branches on values work with `torch.compile`, `torch.func` and `vmap`."""

import sys
from collections.abc import Callable, Iterable
from functools import cache, wraps
from operator import attrgetter
from typing import Any, ParamSpec, TypeVar

import torch
from torch import Tensor

UNTRACEABLE = (
    "wpcn's solvers cannot be traced or exported, since their steps depend on the values; pass "
    "them a batch in eager mode, or use torch.compile, which runs them as they are"
)

_NO_HIGHER_DERIVATIVE = (
    "wpcn solvers give first derivatives only, and a higher one was asked for. Second ones exist "
    "for the rate and user_rates of UplinkLayer and Predictor.solve, under max-min SDMA at a given "
    "tau; wpcn.score has derivatives of every order"
)

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")
Backward = Callable[..., tuple[Tensor, ...]]

_MOST_LEVELS = 63  # of nested maps, in torch


def eager(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Keep `torch.compile` out of a function.

    It acts as `torch.compiler.disable`, without the second that importing the compiler takes.
    """

    disabled = cache(lambda: torch.compiler.disable(function))

    @wraps(function)
    def call(*arguments: Arguments.args, **options: Arguments.kwargs) -> Result:
        if "torch._dynamo" not in sys.modules:
            return function(*arguments, **options)
        if torch.compiler.is_exporting():
            raise RuntimeError(UNTRACEABLE)
        return (torch.compiler.disable(function) if torch.compiler.is_compiling() else disabled())(
            *arguments, **options
        )

    return call


def _private(name: str, fallback: Callable[..., bool]) -> Callable[..., Any]:
    """Look up a function of `torch._C`, with a cautious fallback for when torch renames it."""
    try:
        return attrgetter(name)(torch._C)
    except AttributeError:
        return fallback


_is_wrapped = _private("_functorch.is_gradtrackingtensor", lambda _: False)
_is_batched = _private("_functorch.is_batchedtensor", lambda _: False)
_is_batched_the_old_way = _private("_functorch.is_legacy_batchedtensor", lambda _: False)
_has_transforms = _private("_are_functorch_transforms_active", lambda: True)


def is_mapped(tensor: Tensor) -> bool:
    """Whether `tensor` is inside `torch.vmap`, where its values cannot be looked at."""
    while _is_wrapped(tensor):
        tensor = torch._C._functorch.get_unwrapped(tensor)
    return _is_batched(tensor)


def is_transformed() -> bool:
    """Whether a transform of `torch.func`, or forward-mode differentiation, may be under way."""
    return _has_transforms() or getattr(torch.autograd.forward_ad, "_current_level", 0) >= 0


def refuse_vmap(tensors: Iterable[Tensor]) -> None:
    """Raise under vmap: a solver's steps depend on the values of its inputs."""
    if is_transformed() and any(map(is_mapped, tensors)):
        raise RuntimeError(
            "wpcn solvers do not run under vmap; they take a batch, so pass h as (..., M, K)"
        )


def _row_by_row(
    backward: Backward, second: Backward | None, tensors: Iterable[Tensor], axes: Any, rows: int
) -> Any:
    pairs = list(zip(tensors, axes, strict=True))
    inputs = (
        [t if axis is None else t.select(axis, row) for t, axis in pairs] for row in range(rows)
    )
    found = [first_order(backward, *each, second=second) for each in inputs]
    return tuple(map(torch.stack, zip(*found, strict=True)))


class _FirstOrder(torch.autograd.Function):
    @staticmethod
    def forward(backward: Backward, _: Backward | None, *tensors: Tensor) -> tuple[Tensor, ...]:
        return backward(*(tensor.detach() for tensor in tensors))

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        _, ctx.second, *tensors = inputs
        if ctx.second is not None:
            ctx.save_for_backward(*tensors)

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> Any:
        if ctx.second is None:
            raise RuntimeError(_NO_HIGHER_DERIVATIVE)
        return None, None, *first_order(ctx.second, *ctx.saved_tensors, *gradients)

    @staticmethod
    def vmap(info: Any, axes: Any, backward: Backward, second: Any, *tensors: Tensor) -> Any:
        return _row_by_row(backward, second, tensors, axes[2:], info.batch_size), 0


def _innermost_level(tensor: Tensor) -> int:
    """Find how deeply a tensor is nested in torch's legacy vmap.

    Torch's own counter is no guide, since a GPU's backward pass runs on another thread.
    """
    for level in range(_MOST_LEVELS):
        if not _is_batched_the_old_way(tensor):
            return level
        rows = torch._remove_batch_dim(tensor, level + 1, 0, 0)  # none, if not of that level
        tensor = rows[0] if len(rows) else tensor
    raise RuntimeError("wpcn cannot batch these gradients; use torch.func.jacrev")


def _under_the_older_vmap(
    backward: Backward, second: Backward | None, tensors: tuple[Tensor, ...]
) -> tuple[Tensor, ...]:
    """Run `backward` row by row under torch's legacy vmap, which ignores our vmap rule.

    `is_grads_batched` and `jacobian(vectorize=True)` use that vmap.
    """
    levels = [*map(_innermost_level, tensors)]
    level = max(levels)
    axes = [0 if own == level else None for own in levels]
    plain = [
        t if axis is None else torch._remove_batch_dim(t, level, 0, 0)
        for t, axis in zip(tensors, axes, strict=True)
    ]
    found = _row_by_row(backward, second, plain, axes, len(plain[axes.index(0)]))
    return tuple(torch._add_batch_dim(gradient, 0, level) for gradient in found)


def first_order(
    backward: Backward, *tensors: Tensor, second: Backward | None = None
) -> tuple[Tensor, ...]:
    """Run a `backward` pass so that vmap can map it, and a derivative of it raises.

    If it has one, `second` gives it: from the `tensors` and then the gradients in the results of
    `backward`, it returns the gradients in the `tensors`.
    """
    if any(map(_is_batched_the_old_way, tensors)):
        return _under_the_older_vmap(backward, second, tensors)
    if torch.is_grad_enabled() or is_transformed():
        return _FirstOrder.apply(backward, second, *tensors)
    return backward(*tensors)
