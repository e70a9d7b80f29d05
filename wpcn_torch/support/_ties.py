"""Clamps and minima whose gradients at a tie are the same in every torch.

Torch's own have changed: at its limit, `clamp` passed the whole gradient, and now passes none.
Use these wherever a gradient may pass. Users' copies of our networks import them from here.
"""

import torch
from torch import Tensor

_STEEP = 1e8  # for an infinite slope; its square still fits single precision


def clamp(value: Tensor, low: float | None = None, high: float | None = None) -> Tensor:
    """A value that sits on a limit keeps its gradient, as one just inside does."""
    held = value.detach().clamp(low, high)
    return value.where(value == held, held)


def minimum(first: Tensor, second: Tensor) -> Tensor:
    """Entry by entry. At a tie, each gets half the gradient."""
    return torch.where(first < second, first, second.where(second < first, (first + second) / 2))


def steep_root(value: Tensor) -> Tensor:
    """The square root, with a large finite slope at 0."""
    return value.where(value != 0, 1).sqrt().where(value != 0, _STEEP * value)


def _with_gradient_of_ties(extreme: Tensor, values: Tensor, keepdim: bool) -> Tensor:
    gap = values - extreme
    is_tied = gap == 0
    mean_gap = gap.where(is_tied, 0).sum(-1, True) / is_tied.sum(-1, True).clamp(min=1)
    return extreme + mean_gap if keepdim else (extreme + mean_gap)[..., 0]


def least(values: Tensor, keepdim: bool = False) -> Tensor:
    """Over the last axis. Tied entries share the gradient equally."""
    return _with_gradient_of_ties(values.detach().amin(-1, True), values, keepdim)


def greatest(values: Tensor, keepdim: bool = False) -> Tensor:
    """Likewise."""
    return _with_gradient_of_ties(values.detach().amax(-1, True), values, keepdim)
