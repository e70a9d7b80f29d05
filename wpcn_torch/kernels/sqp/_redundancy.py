"""Equalities that imply each other, as those of a matrix that is both unitary and symmetric do.

On the feasible set their gradients are linearly dependent. At a distance δ from it they are
independent by about δ, so their tangents seem to forbid every step along that set. Once the
equalities have proved dependent, the subproblem therefore gets only a well-conditioned subset of
them, chosen by a QR factorisation with pivoting. All of them still count for feasibility.
"""

from typing import Any

import numpy as np

from ..linalg._vectors import add_multiple, long_dot
from ..runtime._compile import kernel
from ._scales import size_of
from ._state import LocalSearch, Settings, Subproblem

_LEAST_SINE, _MOST_SINE = 1e-6, 0.1


@kernel
def least_sine(distance: Any) -> Any:
    """The sine between a gradient and the span of others, under which it counts as dependent.

    It lies midway, in decades, between 1 and the relative `distance` to those others' zeros.
    """
    return np.minimum(np.maximum(np.sqrt(distance), _LEAST_SINE), _MOST_SINE)


@kernel
def _scale_row(out: np.ndarray, search: LocalSearch, j: int) -> float:
    """`out` ← the gradient of row `j` in the unknowns' sizes, at norm 1. Returns its old norm."""
    size = len(search.unknowns)
    for i, unknown in enumerate(search.unknowns):
        out[i] = search.jacobian[j, i] * size_of(unknown) * (unknown.low < unknown.high)
    norm = np.sqrt(long_dot(out, out, size))
    for i in range(size if norm > 0 else 0):
        out[i] /= norm
    return norm


@kernel
def mark_redundant_equalities(search: LocalSearch, work: Subproblem, settings: Settings) -> None:
    """Set `is_redundant` in each equality, for the Jacobian at the point."""
    (rows, size), basis, squared_sines = search.jacobian.shape, work.images, work.offset
    first, distance = rows - settings.equalities, 0.0
    for j in range(first, rows):
        search.rows[j].is_redundant = True
        squared_sines[j] = 1.0 if _scale_row(work.normal, search, j) > 0 else 0.0
    for rank in range(min(settings.equalities, size)):
        pivot = first
        for j in range(first, rows):
            pivot = j if squared_sines[j] > squared_sines[pivot] else pivot
        if not squared_sines[pivot] > least_sine(distance) ** 2:
            return
        norm = _scale_row(basis[rank], search, pivot)
        search.rows[pivot].is_redundant = False
        distance = max(distance, abs(search.rows[pivot].value) / norm)
        for before in range(rank):
            part = long_dot(basis[before], basis[rank], size)
            add_multiple(basis[rank], -part, basis[before], size)
        length = np.sqrt(long_dot(basis[rank], basis[rank], size))
        for i in range(size):
            basis[rank, i] /= length
        for j in range(first, rows):
            if squared_sines[j] > 0:
                _scale_row(work.normal, search, j)
                squared_sines[j] -= long_dot(work.normal, basis[rank], size) ** 2
