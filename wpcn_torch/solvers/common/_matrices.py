"""Batched linear algebra. Nothing raises on a bad sample: it gets NaN and the rest go on."""

import torch
from torch import Tensor


def dot(a: Tensor, b: Tensor) -> Tensor:
    """Σ a b over the last axis, which is kept."""
    return (a * b).sum(-1, keepdim=True)


def diagonal(matrix: Tensor) -> Tensor:
    """A view of the diagonal of each matrix."""
    return matrix.diagonal(dim1=-2, dim2=-1)


def add_diagonal(matrix: Tensor, entries: Tensor | float) -> Tensor:
    """matrix + diag(entries)."""
    result = matrix.clone()
    diagonal(result).add_(entries)
    return result


def apply(matrix: Tensor, vector: Tensor) -> Tensor:
    """matrix · vector: `(B, N, K)`, `(B, K)` to `(B, N)`."""
    return (matrix * vector.unsqueeze(-2)).sum(-1)


def real_product(a: Tensor, b: Tensor) -> Tensor:
    """Re(a · conj b), entry by entry."""
    return torch.addcmul(a.real * b.real, a.imag, b.imag)


def inverse(matrix: Tensor, shift: Tensor | float) -> Tensor:
    """(matrix + diag(shift))⁻¹, row-major like everything that it is combined with."""
    return torch.linalg.inv_ex(add_diagonal(matrix, shift).mT)[0].mT
