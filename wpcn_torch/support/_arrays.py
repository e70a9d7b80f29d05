"""Lets one equation take tensors or NumPy arrays, whose small operations are several times quicker.

An equation asks `library_of` its input, and uses only what both libraries spell alike. The
functions here cover the rest.
"""

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

from . import _ties
from ._transforms import is_transformed

# Up to here NumPy is as quick as torch, whose idle threads would also spin against the kernels'.
_MOST_ENTRIES = 2**16


def library_of(array: Any) -> Any:
    """Return the module that `array` belongs to: `torch` or `numpy`."""
    return np if type(array) is np.ndarray else torch


def as_array(tensor: Tensor) -> np.ndarray:
    """Convert a tensor to a NumPy array on the CPU, which may share its memory."""
    return tensor.numpy(force=True)


def in_numpy(record: Any) -> Any:
    """Copy a dataclass with its own tensors as NumPy arrays. Nested dataclasses keep theirs."""
    result = object.__new__(type(record))
    result.__dict__ = {
        n: as_array(v) if isinstance(v, Tensor) else v for n, v in vars(record).items()
    }
    return result


def suits_numpy(tensor: Tensor) -> bool:
    """Tell whether NumPy is quicker for this tensor: it is small, on the CPU and not traced."""
    return tensor.is_cpu and tensor.numel() <= _MOST_ENTRIES and not is_transformed()


def adjoint(matrix: Tensor) -> Tensor:
    """The conjugate transpose."""
    return matrix.conj().mT


def column_products(left: Tensor, right: Tensor) -> Tensor:
    """`(..., 1, n)` The inner products of the columns `(..., M, n)`, which broadcast."""
    if type(left) is np.ndarray:
        return np.vecdot(left, right, axis=-2, keepdims=True)
    return (left.conj() * right).sum(-2, keepdim=True)


def copied(array: Tensor) -> Tensor:
    """Copy an array into new, row-major memory."""
    if type(array) is np.ndarray:
        return array.copy()
    return array.clone(memory_format=torch.contiguous_format)


def detached(array: Tensor) -> Tensor:
    """Return the array without its gradient."""
    return array if type(array) is np.ndarray else array.detach()


def not_negative(array: Tensor) -> Tensor:
    """max(array, 0)."""
    return np.maximum(array, 0) if type(array) is np.ndarray else _ties.clamp(array, 0)


def least(array: Tensor) -> Tensor:
    """The minimum over the last axis."""
    return array.min(-1) if type(array) is np.ndarray else _ties.least(array)


def lesser(first: Tensor, second: Tensor) -> Tensor:
    """Take the minimum of two arrays, entry by entry."""
    return (np.minimum if type(first) is np.ndarray else _ties.minimum)(first, second)


@cache
def _off_diagonal(size: int) -> Any:
    return 1 - np.eye(size)


def off_diagonal(like: Tensor) -> Tensor:
    """Return a mask of ones with a zero diagonal, for the real square matrices `like`."""
    if type(like) is np.ndarray:
        return _off_diagonal(like.shape[-1])
    return 1 - torch.eye(like.shape[-1], dtype=like.dtype, device=like.device)


def repeated(array: Tensor, times: int) -> Tensor:
    """Copy `(B,)` into each column of a new `(B, times)` array."""
    if type(array) is np.ndarray:
        return array[:, None].repeat(times, 1)
    return array[:, None].repeat(1, times)


def take_columns(array: Tensor, order: Tensor) -> Tensor:
    """Permute each sample's last axis by its own `order` `(B, K)`."""
    index = order if array.ndim == 2 else order[:, None]
    if type(array) is np.ndarray:
        return np.take_along_axis(array, index, -1)
    return array.take_along_dim(index, -1)


def in_torch(function: Callable[..., Tensor], *arrays: Tensor) -> Tensor:
    """Apply a torch `function` to tensors or NumPy arrays, and return the same kind."""
    if type(arrays[0]) is np.ndarray:
        return as_array(function(*map(torch.from_numpy, arrays)))
    return function(*arrays)


def quickly(
    equation: Callable[..., Tensor], *tensors: Tensor, like: Tensor | None = None
) -> Tensor:
    """Evaluate `equation` without gradients, in NumPy if `like` or the first input is small."""
    if not suits_numpy(tensors[0] if like is None else like):
        return equation(*tensors)
    with np.errstate(all="ignore"):
        return torch.from_numpy(equation(*map(as_array, tensors)))
