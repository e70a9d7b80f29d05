"""Converts what users pass: NumPy and torch scalars, and lists such as `(x, 0, 2)` of tensors."""

from functools import reduce
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ._devices import CPU, lacks_double, moved


def as_scalar(value: Any) -> Any:
    """Convert a NumPy or torch scalar to a Python number. Anything else is returned as it is."""
    if not isinstance(value, np.generic | np.ndarray | Tensor) or value.ndim:
        return value
    number = np.asarray(value.numpy(force=True) if isinstance(value, Tensor) else value)[()]
    # Through its digits, so that a single-precision 0.1 is not just over a limit of 0.1.
    return float(str(number)) if isinstance(number, np.floating) else np.asarray(number).item()


def _first_tensor(value: Any) -> Tensor | None:
    if isinstance(value, list | tuple):
        return next((found for each in value if (found := _first_tensor(each)) is not None), None)
    return value if isinstance(value, Tensor) else None


def _stacked(value: Any, device: torch.device) -> tuple[Tensor, int]:
    """Stack nested lists into a tensor, and count the trailing axes that came from lists."""
    if not isinstance(value, list | tuple):
        leaf = value if isinstance(value, Tensor) else torch.tensor(np.asarray(value), device=CPU)
        return leaf, leaf.ndim
    parts, depths = zip(*(_stacked(each, device) for each in value), strict=True)
    dtype, depth = reduce(torch.promote_types, (part.dtype for part in parts)), min(depths)
    if dtype.to_real() == torch.float64 and lacks_double(device):
        device = CPU
    aligned = torch.broadcast_tensors(*(moved(part, device, dtype) for part in parts))
    if any(p.shape[p.ndim - depth :] != aligned[0].shape[aligned[0].ndim - depth :] for p in parts):
        raise ValueError("its rows differ in length")
    return torch.stack(aligned, -1 - depth), depth + 1


def array_or_tensor(value: Any, name: str) -> np.ndarray | Tensor:
    """NumPy's reading of `value`, or else the stack of the tensors and numbers in its lists.

    A tensor that stands beside plain numbers is one number for each entry of a batch.
    """
    try:
        return np.asarray(value)
    except (RuntimeError, TypeError, ValueError) as error:
        if (tensor := _first_tensor(value)) is None:
            raise ValueError(f"{name} must be a number or an array of them: {error}") from error
    try:
        return _stacked(value, tensor.device)[0]
    except (RuntimeError, TypeError, ValueError) as error:
        raise ValueError(f"the entries of {name} do not stack: {error}") from error
