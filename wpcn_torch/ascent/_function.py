"""The user's function, as rows of pieces and slacks over flat points."""

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..support._devices import CPU, in_double
from ..support._ranges import OutOfRange
from ._jacobian import Differentiator
from ._unknowns import Layout, name_of

Point = Tensor | dict[str, Tensor]

_NO_GRAPH = (
    "the value has no graph back to the function's argument; compute it from that argument in "
    "torch ops, without detach(), item(), NumPy or no_grad"
)
_INFERENCE_MODE = (
    "maximise needs autograd, but the function uses a tensor that was made under "
    "torch.inference_mode, which autograd refuses. Use torch.no_grad in its place (in Lightning, "
    "Trainer(inference_mode=False)), or clone() that tensor inside the function"
)
_COUPLED = 1e-4  # of a problem's largest slope: a change that no rounding explains
_DISTINCT_WEIGHTS = 13  # a prime, so that neighbours along any batch axis are likely to differ


class Evaluation(NamedTuple):
    """The function at B points, in double precision."""

    points: Tensor  # (B, n) as the unknowns' precision has rounded them
    values: Tensor  # (B, rows) the pieces, and then the slacks
    jacobian: Tensor  # (B, rows, n)


def _value_and_slack(returned: Any) -> tuple[Tensor, Tensor | None]:
    is_pair = isinstance(returned, tuple) and len(returned) == 2
    value, slack = returned if is_pair else (returned, None)
    for name, part in (("value", value), *[("slack", slack)] * (slack is not None)):
        if not (isinstance(part, Tensor) and part.is_floating_point()):
            kind = part.dtype if isinstance(part, Tensor) else type(part).__name__
            raise ValueError(
                f"the function must return a real tensor, or a pair (value, slack) of them, but "
                f"its {name} is a {kind}"
            )
    return value, slack


def _batch_shape(
    value: Tensor, slack: Tensor | None, start: dict[Any, Tensor], least: bool
) -> torch.Size:
    """Once the shapes are known to fit."""
    if least and not (value.ndim and value.shape[-1]):
        raise ValueError(
            "with least=True the value needs a last axis, over which the least is taken; got "
            f"shape {tuple(value.shape)}"
        )
    batch = value.shape[:-1] if least else value.shape
    for key, tensor in start.items():
        if tensor.shape[: len(batch)] != batch:
            raise ValueError(
                f"the value has shape {tuple(value.shape)}, so the batch shape {tuple(batch)} must "
                f"lead {name_of(key)}, which has shape {tuple(tensor.shape)}; expand the start, or "
                "reduce the value to one number for each problem, as least=True does"
            )
    if slack is not None and (slack.ndim != len(batch) + 1 or slack.shape[:-1] != batch):
        raise ValueError(
            f"the slack must have the batch shape {tuple(batch)} and one more axis, over the "
            f"constraints; got {tuple(slack.shape)}"
        )
    return batch


class UsersFunction:
    """Making one calls the function at the `start`, which gives the `first` evaluation."""

    def __init__(
        self, function: Callable[[Any], Any], start: dict[Any, Tensor], least: bool
    ) -> None:
        self.function, self.start, self.differentiate = function, start, Differentiator()
        leaves = [tensor.detach().requires_grad_() for tensor in start.values()]
        value, slack = self._call(leaves)
        self.layout = Layout([*start.values()], _batch_shape(value, slack, start, least))
        self.dtype, self.pieces = value.dtype, value.shape[-1] if least else 1
        self.shapes = value.shape, getattr(slack, "shape", None)
        rows = self._as_rows(value, slack)
        if not value.requires_grad:
            raise ValueError(_NO_GRAPH)
        slopes = self.differentiate(rows, leaves)
        self.unreached = [key for key, slope in zip(start, slopes, strict=True) if slope is None]
        if len(self.unreached) == len(start):
            raise ValueError(_NO_GRAPH)
        self.first = self._evaluation(leaves, rows, slopes)
        if len(rows) > 1:
            self._warn_if_coupled(rows, leaves)

    def shaped(self, tensors: list[Tensor]) -> Point:
        """In the form of the user's start."""
        return tensors[0] if None in self.start else dict(zip(self.start, tensors, strict=True))

    def _call(self, tensors: list[Tensor]) -> tuple[Tensor, Tensor | None]:
        try:
            returned = self.function(self.shaped([tensor.clone() for tensor in tensors]))
        except RuntimeError as error:
            if "inference tensor" not in str(error).lower():
                raise
            raise RuntimeError(_INFERENCE_MODE) from error
        return _value_and_slack(returned)

    def _as_rows(self, value: Tensor, slack: Tensor | None) -> Tensor:
        if (value.shape, getattr(slack, "shape", None)) != self.shapes:
            raise ValueError("the function must return the same shapes at every call")
        count = self.layout.batch.numel()
        parts = [part for part in (value, slack) if part is not None and part.numel()]
        return torch.cat([in_double(p, CPU).reshape(count, -1) for p in parts], -1)

    def rows_at(self, tensors: list[Tensor]) -> Tensor:
        """`(B, rows)` With their graph."""
        return self._as_rows(*self._call(tensors))

    def _evaluation(
        self, leaves: list[Tensor], rows: Tensor, slopes: list[Tensor | None]
    ) -> Evaluation:
        count = rows.shape[-1]
        pairs = zip(slopes, leaves, strict=True)
        whole = [x.new_zeros(count, *x.shape) if slope is None else slope for slope, x in pairs]
        points = self.layout.flatten([leaf.detach() for leaf in leaves])
        return Evaluation(points, rows.detach(), self.layout.flatten(whole, count).transpose(0, 1))

    def __call__(self, points: Tensor) -> Evaluation:
        leaves = [tensor.requires_grad_() for tensor in self.layout.restore(points)]
        rows = self.rows_at(leaves)
        if not rows.requires_grad:
            raise ValueError(_NO_GRAPH)
        return self._evaluation(leaves, rows, self.differentiate(rows, leaves))

    def _warn_if_coupled(self, rows: Tensor, leaves: list[Tensor]) -> None:
        """Weighting a problem's rows must scale its own slopes alone. Powers of 2 do so exactly."""
        places = torch.arange(len(rows), device=rows.device)[:, None]
        weights = 2.0 ** (places % _DISTINCT_WEIGHTS).double()
        weighted = self._evaluation(leaves, rows, self.differentiate(rows, leaves, weights))
        change = (weighted.jacobian / weights[..., None] - self.first.jacobian).abs()
        if (change > _COUPLED * self.first.jacobian.abs().amax(-1, keepdim=True)).any():
            warnings.warn(
                "the problems of the batch depend on each other's unknowns, so their answers will "
                "be wrong; look for a norm(), sum() or mean() without dim=, which runs over the "
                "whole batch. If they are one problem, return one value",
                stacklevel=5,
            )

    def is_moved_without_a_graph(self, low: Tensor, high: Tensor) -> bool:
        """Whether the tensors that autograd does not reach matter all the same. It is one call."""
        marks = [torch.full_like(t, key in self.unreached) for key, t in self.start.items()]
        points, is_unreached = self.first.points, self.layout.flatten(marks) != 0
        shift = _uneven(points) * is_unreached * self.layout.scales(high - low)
        moved = torch.where(points + shift <= high, points + shift, points - shift).clamp(low, high)
        try:
            rows = self.rows_at([t.requires_grad_() for t in self.layout.restore(moved)]).detach()
        except OutOfRange:
            return True
        return not rows.allclose(self.first.values, 0, 0, equal_nan=True)


def _uneven(like: Tensor) -> Tensor:
    """Small positive shares that favour no direction, along the last axis."""
    return (2 + torch.arange(like.shape[-1], device=like.device).square().cos()) / 100
