"""Orthogonal rows: by Gram-Schmidt, which keeps their span, or by Jacobi, which keeps Σ v vᴴ."""

import numpy as np

from ..runtime._compile import kernel, summing_kernel
from ..runtime._records import ComplexMatrix, Rows
from ._vectors import abs2, add_row, inner, set_row

_JACOBI_SWEEPS = 30
_ORTHOGONAL = 1e-28  # the squared cosine between two rows that need no rotation
_NOISE = 1e-20  # of a row's squared norm: a weaker row has no direction
_LITTLE_LOST = 1e-6  # a row that keeps this share of its squared norm needs no second pass


@kernel
def gram_schmidt(parts: ComplexMatrix, rows: Rows, count: int, length: int, least: float) -> int:
    """Replace `rows` by an orthonormal basis of their span, and return its size.

    Old row k is Σ_i parts[k, i] · new row i. A row that leaves no more than `least` outside the
    span so far adds nothing. It runs twice, which makes it exact.
    """
    rank = 0
    for k in range(count):
        for i in range(count):
            parts[k, i] = 0
        for _ in range(2):
            for i in range(rank):
                part = inner(rows, i, rows, k, length)
                parts[k, i] += part
                add_row(rows, k, -part, rows, i, length)
        rest = np.sqrt(inner(rows, k, rows, k, length).real)
        if rest > least and rank < length:
            parts[k, rank] = rest
            set_row(rows, rank, 1 / rest, rows, k, length)
            rank += 1
    return rank


@summing_kernel
def real_gram_schmidt(lower: np.ndarray, rows: np.ndarray, count: int, length: int) -> None:
    """Orthonormalise real `rows` of full rank.

    `lower` becomes the Cholesky factor of their Gram matrix, without the digits that forming that
    matrix would lose.
    """
    for k in range(count):
        for i in range(k):
            lower[k, i] = 0
        kept = np.inf
        for _ in range(2):
            lost = 0.0
            for i in range(k):
                part = 0.0
                for m in range(length):
                    part += rows[i, m] * rows[k, m]
                for m in range(length):
                    rows[k, m] -= part * rows[i, m]
                lower[k, i] += part
                lost += part * part
            kept = 0.0
            for m in range(length):
                kept += rows[k, m] * rows[k, m]
            if kept > _LITTLE_LOST * lost:
                break
        lower[k, k] = np.sqrt(kept)
        scale = 1 / lower[k, k]
        for m in range(length):
            rows[k, m] *= scale


@kernel
def _rotate(rows: Rows, i: int, j: int, length: int) -> bool:
    """Make two rows orthogonal, with row i the stronger. False if they are so already."""
    first, second = inner(rows, i, rows, i, length).real, inner(rows, j, rows, j, length).real
    overlap, lead = inner(rows, i, rows, j, length), first - second
    if not (lead < 0 or abs2(overlap) > _ORTHOGONAL * first * (second + _NOISE * lead)):
        return False
    angle = np.arctan2(2 * abs(overlap), lead) / 2
    phase = overlap * (1 / abs(overlap)) if overlap != 0 else 1 + 0j
    cosine, sine = np.cos(angle), np.sin(angle) * phase
    for m in range(length):
        a, b = rows[i, m], rows[j, m]
        rows[i, m] = cosine * a + sine.conjugate() * b
        rows[j, m] = cosine * b - sine * a
    return True


@kernel
def one_sided_jacobi(rows: Rows, count: int, length: int) -> None:
    """Rotate `rows` until they are orthogonal and strongest first. Σ v vᴴ stays as it is."""
    for _ in range(_JACOBI_SWEEPS):
        is_settled = True
        for i in range(count):
            for j in range(i + 1, count):
                if _rotate(rows, i, j, length):
                    is_settled = False
        if is_settled:
            return
