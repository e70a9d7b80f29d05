"""Clamps and minima whose gradients at a tie are the same in every version of torch.

Torch's own have changed: at its limit, `clamp` passed the whole gradient, and now passes none. Use
these wherever a gradient may pass. Users' copies of earlier releases' neural networks import this
module, so its path and its names must stay.
"""

import torch
from torch import Tensor

_STEEP = 1e8  # stands for an infinite derivative; its square fits float32


def clamp(value: Tensor, low: float | None = None, high: float | None = None) -> Tensor:
    """Clamp `value` to [low, high]. An entry that sits on a limit keeps its gradient."""
    held = value.detach().clamp(low, high)
    return value.where(value == held, held)


def minimum(first: Tensor, second: Tensor) -> Tensor:
    """Take the minimum entry by entry. At a tie, each argument gets half the gradient."""
    return torch.where(first < second, first, second.where(second < first, (first + second) / 2))


def steep_root(value: Tensor) -> Tensor:
    """Take the square root, with a large but finite derivative at 0."""
    return value.where(value != 0, 1).sqrt().where(value != 0, _STEEP * value)


def _with_gradient_of_ties(extreme: Tensor, values: Tensor, keepdim: bool) -> Tensor:
    gap = values - extreme
    is_tied = gap == 0
    mean_gap = gap.where(is_tied, 0).sum(-1, True) / is_tied.sum(-1, True).clamp(min=1)
    return extreme + mean_gap if keepdim else (extreme + mean_gap)[..., 0]


def least(values: Tensor, keepdim: bool = False) -> Tensor:
    """Take the minimum over the last axis. Tied entries share the gradient equally."""
    return _with_gradient_of_ties(values.detach().amin(-1, True), values, keepdim)


def greatest(values: Tensor, keepdim: bool = False) -> Tensor:
    """Take the maximum over the last axis. Tied entries share the gradient equally."""
    return _with_gradient_of_ties(values.detach().amax(-1, True), values, keepdim)
