"""Moves between devices, one of which may be Apple's MPS, which has no double precision."""

import torch
from torch import Tensor

CPU = torch.device("cpu")
_MOST_EIGENPROBLEMS = 2**14  # in one call; CUDA is reported to refuse some 32,000


def moved(tensor: Tensor, device: torch.device, dtype: torch.dtype) -> Tensor:
    """Do `tensor.to(device, dtype)` in two steps, with the cast on the CPU's side.

    From MPS, both at once can silently write nothing (pytorch issue 197715).
    """
    return tensor.to(dtype).to(device) if tensor.is_cpu else tensor.to(device).to(dtype)


def in_double(value: Tensor | float, device: torch.device | None = None) -> Tensor:
    """A real number or tensor as float64 on `device`; by default where it is, if that can be."""
    if not isinstance(value, Tensor):
        return torch.scalar_tensor(value, dtype=torch.float64, device=device or CPU)
    return moved(value, device or (CPU if value.is_mps else value.device), torch.float64)


def in_eigensolver_batches(matrices: Tensor) -> tuple[Tensor, ...]:
    """Split `(..., n, n)` matrices into flat batches that CUDA's eigensolver accepts."""
    return matrices.reshape(-1, *matrices.shape[-2:]).split(_MOST_EIGENPROBLEMS)


def least_eigenvalues(matrices: Tensor) -> Tensor:
    """`(...)` The least eigenvalue of each Hermitian matrix `(..., n, n)`."""
    least = [torch.linalg.eigvalsh(part)[:, 0] for part in in_eigensolver_batches(matrices)]
    return torch.cat(least).reshape(matrices.shape[:-2])


def lacks_double(device: torch.device) -> bool:
    """Tell whether the device has no float64, which is so of Apple's MPS."""
    return torch.empty(0, dtype=torch.float32, device=device).is_mps


def unrounded_on(tensor: Tensor, device: torch.device) -> Tensor:
    """Move a tensor to `device`, or to the CPU if that device cannot hold its precision."""
    return tensor.to(CPU if tensor.dtype == torch.float64 and lacks_double(device) else device)


def refuse_mps(tensor: Tensor, name: str) -> None:
    """Raise if the argument `name` is on MPS, where its double-precision results cannot be."""
    if tensor.is_mps:
        raise ValueError(f"Apple's MPS has no double precision, which is needed; use {name}.cpu()")
