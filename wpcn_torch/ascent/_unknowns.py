"""A user's tensors as one row of real numbers for each problem, and back."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor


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
    """What an error calls that tensor."""
    return "start" if key is None else f"start[{key!r}]"


@dataclass
class Layout:
    """Tensors of these shapes and dtypes, each with the `batch` shape in front."""

    like: Sequence[Tensor]
    batch: torch.Size

    def flatten(self, tensors: Sequence[Tensor]) -> Tensor:
        """`(B, n)` in double precision."""
        parts = [torch.view_as_real(t.resolve_conj()) if t.is_complex() else t for t in tensors]
        count = self.batch.numel()
        return torch.cat([t.double().reshape(count, t.numel() // count) for t in parts], -1)

    def restore(self, rows: Tensor) -> list[Tensor]:
        """New tensors, from `(B, n)`."""
        widths = [like.numel() * (1 + like.is_complex()) // len(rows) for like in self.like]
        tensors = []
        for part, like in zip(rows.split(widths, -1), self.like, strict=True):
            part = torch.complex(part[:, ::2], part[:, 1::2]) if like.is_complex() else part
            tensors.append(part.reshape(like.shape).to(like.dtype, copy=True))
        return tensors
