"""The shortest vector in a convex hull, by Wolfe's method (Mathematical Programming 11, 1976)."""

import torch
from torch import Tensor
from torch.linalg import vector_norm

from ..support._batch import where

_RIDGE = 1e-12  # for vectors that repeat


def _affine_minimum(vectors: Tensor, is_used: Tensor) -> Tensor:
    """The weights of the shortest mix of the used vectors, if weights may be negative."""
    extended = torch.nn.functional.pad(vectors, (1, 0), value=1.0).where(is_used[..., None], 0)
    matrix = torch.cat([extended, torch.diag_embed(_RIDGE + (~is_used).double())], -1).mT
    basis, triangle = torch.linalg.qr(matrix)
    weights = torch.linalg.solve_triangular(triangle, basis[:, 0, :, None], upper=True)[..., 0]
    return weights * is_used / (weights * is_used).sum(-1, keepdim=True)


def take_in(vectors: Tensor, weights: Tensor, newcomer: Tensor) -> Tensor:
    """The weights `(B, m)` once the vector `newcomer` `(B,)` has joined those that have any."""
    is_used = (weights > 0).scatter(-1, newcomer[:, None], True)
    weights, rows = weights.clone(), torch.arange(len(weights), device=weights.device)
    for _ in range(weights.shape[-1]):  # each time, one vector whose weight runs out leaves
        now, aim = weights[rows], _affine_minimum(vectors[rows], is_used[rows])
        room, first = torch.where(aim < 0, now / (now - aim), 1).min(-1)
        weights[rows] = now.lerp(aim, room[:, None]).clamp(min=0)
        rows, first = rows[room < 1], first[room < 1]
        weights[rows, first], is_used[rows, first] = 0, False
        if not len(rows):
            break
    return weights


def mixed(vectors: Tensor, weights: Tensor) -> Tensor:
    """`(B, m, n)` and `(B, m)` to `(B, n)`."""
    return (weights[:, None] @ vectors)[:, 0]


def shortest_mix(vectors: Tensor) -> Tensor:
    """The weights `(B, m)`, of sum 1, that give the shortest mix of the `vectors` `(B, m, n)`."""
    shortest = vector_norm(vectors, dim=-1).argmin(-1, keepdim=True)
    weights = torch.zeros_like(vectors[..., 0]).scatter(-1, shortest, 1)
    rows = torch.arange(len(vectors), device=vectors.device)
    for _ in range(vectors.shape[1]):
        mix = mixed(vectors[rows], weights[rows])
        along = (vectors[rows] @ mix[..., None])[..., 0].where(weights[rows] == 0, torch.inf)
        least, newcomer = along.min(-1)
        if not len(helps := where(least < 0.999 * mix.square().sum(-1) - _RIDGE**2)):
            break
        rows = rows[helps]
        weights[rows] = take_in(vectors[rows], weights[rows], newcomer[helps])
    return weights
