"""A user's tensors as one row of real numbers for each problem, and back."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..support._conversions import array_or_tensor
from ..support._devices import CPU, in_double, moved
from ..support._errors import warn_user

_NO_LIST = "Unlike SciPy, maximise takes all the lows and then all the highs, such as (0, 10)"
_WIDE = 1e3  # times the start: bounds so far apart are a safeguard, and tell no scale


def named_tensors(start: Any) -> dict[Any, Tensor]:
    """Copies of the tensors in `start`, once they are checked. A lone one has the key `None`."""
    given = dict(start) if isinstance(start, Mapping) else {None: start}
    for key, value in given.items():
        if not (isinstance(value, Tensor) and (value.is_floating_point() or value.is_complex())):
            kind = value.dtype if isinstance(value, Tensor) else type(value).__name__
            raise ValueError(f"{name_of(key)} must be a real or complex float tensor, got {kind}")
        if not value.isfinite().all():
            raise ValueError(f"{name_of(key)} holds NaN or infinity")
    if not any(value.numel() for value in given.values()):
        raise ValueError("start holds no unknowns")
    if len(devices := {str(value.device) for value in given.values()}) > 1:
        raise ValueError(f"start lies on several devices: {', '.join(sorted(devices))}")
    return {key: value.detach().clone() for key, value in given.items()}


def name_of(key: Any) -> str:
    """Return what an error message calls the start's tensor with this key."""
    return "start" if key is None else f"start[{key!r}]"


def _sides(pair: Any, key: Any, like: Tensor) -> list[Tensor]:
    """The low and the high bound of one tensor, in its shape, in float64 on the CPU."""
    name = name_of(key)
    if like.is_complex():
        raise ValueError(f"{name} is complex, and has no bounds; limit its size by a slack")
    if not isinstance(pair, tuple | list) or len(pair) != 2:
        raise ValueError(
            f"the bounds of {name} must be a pair (low, high), got {pair!r}. {_NO_LIST}"
        )
    sides = []
    for side, unbounded in zip(pair, (-math.inf, math.inf), strict=True):
        bound = unbounded if side is None else side
        if not isinstance(bound, Tensor):
            bound = array_or_tensor(bound, "bounds")
        if not isinstance(bound, Tensor) and bound.dtype.kind in "iuf":
            bound = torch.tensor(bound, device=CPU)
        if not isinstance(bound, Tensor) or bound.is_complex() or bound.isnan().any():
            raise ValueError(f"the bounds of {name} must be real numbers or None, got {side!r}")
        try:
            bound = in_double(bound, CPU).expand(like.shape)
        except RuntimeError:
            raise ValueError(
                f"a bound of shape {tuple(bound.shape)} does not broadcast to {name}, which has "
                f"shape {tuple(like.shape)}"
            ) from None
        sides.append(bound)
    if _is_scipys_form(pair):
        warn_user(
            f"the bounds {pair!r} of {name} are read as low = {pair[0]!r} and high = {pair[1]!r}. "
            + _NO_LIST
        )
    if ((sides[0] > sides[1]) | (sides[0] == math.inf) | (sides[1] == -math.inf)).any():
        raise ValueError(f"the bounds of {name} leave it no value; give them as (low, high)")
    return _rounded_inward(*sides, dtype=like.dtype)


def _is_scipys_form(pair: Any) -> bool:
    """Whether it looks like the `(min, max)` of each of two unknowns."""
    if not all(isinstance(s, tuple | list) and [*map(np.ndim, s)] == [0, 0] for s in pair):
        return False
    (first, second), (third, fourth) = pair
    is_list_of_tuples = isinstance(pair, list) and isinstance(pair[0], tuple)
    is_odd = is_list_of_tuples or first >= third or second >= fourth
    return bool(first < second and third < fourth and is_odd)


def _rounded_inward(*sides: Tensor, dtype: torch.dtype) -> list[Tensor]:
    """Round bounds inward to `dtype`, so that a rounded point cannot fall outside them."""
    low, high = (side.detach() for side in sides)
    near_low, near_high = low.to(dtype), high.to(dtype)
    up, down = torch.full_like(near_low, math.inf), torch.full_like(near_low, -math.inf)
    inner = [
        near_low.nextafter(up).where(near_low < low, near_low),
        near_high.nextafter(down).where(near_high > high, near_high),
    ]
    held = [side.where(inner[0] <= inner[1], near_low).double() for side in inner]
    return [
        own + (side - side.detach()).nan_to_num(0) if side.requires_grad else own
        for own, side in zip(held, sides, strict=True)
    ]


def named_bounds(bounds: Any, start: dict[Any, Tensor]) -> dict[Any, list[Tensor]]:
    """The two sides for each tensor of `start` that has any, once they are checked."""
    if bounds is None:
        return {}
    if isinstance(bounds, Mapping) == (None in start):
        raise ValueError(
            "bounds must be (low, high) for a tensor start, and a dict of such pairs for a dict"
        )
    given = dict(bounds) if isinstance(bounds, Mapping) else {None: bounds}
    if unknown := given.keys() - start.keys():
        raise ValueError(f"bounds names {unknown.pop()!r}, but start has only {[*start]}")
    return {key: _sides(pair, key, start[key]) for key, pair in given.items()}


def generic_vector(count: int) -> Tensor:
    """Return `count` fixed numbers from 0.5 to 1.5 that favour no direction."""
    return 1 + torch.arange(count, dtype=torch.float64, device="cpu").square().cos() / 2


@dataclass
class UnknownsLayout:
    """Tensors of these shapes and dtypes, each with the `batch` shape in front."""

    like: Sequence[Tensor]
    batch: torch.Size

    def _parts(self, tensors: Sequence[Tensor], leading: tuple[int, ...] = ()) -> list[Tensor]:
        shape = *leading, self.batch.numel()
        real = [torch.view_as_real(t.resolve_conj()) if t.is_complex() else t for t in tensors]
        return [in_double(t, CPU).reshape(*shape, t.numel() // math.prod(shape)) for t in real]

    def flatten(self, tensors: Sequence[Tensor], *leading: int) -> Tensor:
        """Join the tensors into real rows `(*leading, B, n)`, in double precision on the CPU."""
        return torch.cat(self._parts(tensors, leading), -1)

    def _split(self, rows: Tensor) -> tuple[Tensor, ...]:
        widths = [like.numel() * (1 + like.is_complex()) // len(rows) for like in self.like]
        return rows.split(widths, -1)

    def restore(self, rows: Tensor) -> list[Tensor]:
        """Split rows `(B, n)` into new tensors of the original shapes, dtypes and device."""
        tensors = []
        for part, like in zip(self._split(rows), self.like, strict=True):
            part = torch.complex(part[:, ::2], part[:, 1::2]) if like.is_complex() else part
            tensors.append(moved(part.reshape(like.shape), like.device, like.dtype).clone())
        return tensors

    def marks(self, rows: Tensor) -> list[Tensor]:
        """Small whole numbers `(B, n)`, in each tensor's shape. A complex entry needs two."""
        tensors = []
        for part, like in zip(self._split(rows), self.like, strict=True):
            if like.is_complex():
                part = part[:, ::2].maximum(part[:, 1::2]) * (part[:, ::2] * part[:, 1::2] != 0)
            tensors.append(moved(part.reshape(like.shape), like.device, torch.int8))
        return tensors

    def limits(self, bounds: Sequence[list[Tensor] | None]) -> list[Tensor]:
        """The low and the high bounds `(B, n)`, from the pair of each tensor that has one."""
        sides = []
        for side, unbounded in enumerate((-math.inf, math.inf)):
            free = [torch.full_like(part, unbounded) for part in self._parts(self.like)]
            pairs = zip(bounds, free, strict=True)
            parts = [no if pair is None else pair[side].reshape(no.shape) for pair, no in pairs]
            sides.append(torch.cat(parts, -1))
        return sides

    def scales(self, widths: Tensor) -> Tensor:
        """`(B, n)` A first guess of how far each unknown moves, where bounds leave these `widths`.

        The entries of one tensor are taken to have one unit. The search mends that if they do not.
        """
        parts = self._parts(self.like)
        sizes = torch.cat(
            [p.square().mean(-1, keepdim=True).sqrt().expand_as(p) for p in parts], -1
        )
        sizes = sizes.where(sizes > 0, 1.0)
        return widths.where((widths > 0) & (widths < _WIDE * sizes), sizes)
