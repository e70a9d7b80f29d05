"""Cholesky and LU factors, inverses, and substitution."""

import numpy as np

from ..runtime._compile import kernel, summing_kernel
from ..runtime._records import ComplexMatrix, ComplexVector, Matrix, Vector
from ._matrices import add_outer, mirror
from ._vectors import scaled

_LEAST_PIVOT = 1e-14  # of its diagonal entry; a smaller one is rounding


@kernel
def cholesky(lower: ComplexMatrix, matrix: ComplexMatrix, size: int) -> bool:
    """lower · lowerᴴ = matrix, perhaps in one array. False unless it is positive definite."""
    for i in range(size):
        for j in range(i + 1):
            rest = matrix[i, j]
            for k in range(j):
                rest -= lower[i, k] * lower[j, k].conjugate()
            if j < i:
                lower[i, j] = scaled(1 / lower[j, j].real, rest)
            elif rest.real > 0:
                lower[i, i] = np.sqrt(rest.real)
            else:
                return False
    return True


@kernel
def semidefinite_cholesky(lower: np.ndarray, matrix: np.ndarray, size: int) -> None:
    """Cholesky-factorise a real matrix that may be singular, with zeros above the diagonal.

    A pivot that is lost in rounding becomes tiny, and the rest of its column zero.
    """
    for j in range(size):
        pivot, least = matrix[j, j], _LEAST_PIVOT * matrix[j, j]
        for k in range(j):
            pivot -= lower[j, k] * lower[j, k]
        is_lost = not pivot > least
        lower[j, j] = np.sqrt(least if is_lost else pivot)
        for i in range(j + 1, size):
            rest = matrix[i, j]
            for k in range(j):
                rest -= lower[i, k] * lower[j, k]
            lower[i, j], lower[j, i] = 0.0 if is_lost else rest / lower[j, j], 0.0


@kernel
def cholesky_solve(vector: np.ndarray, lower: np.ndarray, size: int) -> None:
    """vector ← (lower · lowerᵀ)⁻¹ vector, by forward and back substitution."""
    for i in range(size):
        rest = vector[i]
        for j in range(i):
            rest -= lower[i, j] * vector[j]
        vector[i] = rest / lower[i, i]
    for i in range(size - 1, -1, -1):
        rest = vector[i]
        for j in range(size - 1, i, -1):
            rest -= lower[j, i] * vector[j]
        vector[i] = rest / lower[i, i]


@kernel
def invert_lower(inverse: ComplexMatrix, lower: ComplexMatrix, size: int) -> None:
    """inverse ← lower⁻¹ for a real diagonal, with zeros above it."""
    for i in range(size):
        scale = 1 / lower[i, i].real
        for j in range(i):
            rest = 0j
            for m in range(j, i):
                rest -= lower[i, m] * inverse[m, j]
            inverse[i, j], inverse[j, i] = scaled(scale, rest), 0
        inverse[i, i] = scale


@kernel
def invert_hermitian(matrix: ComplexMatrix, size: int, column: ComplexVector) -> bool:
    """matrix ← matrix⁻¹ in both triangles, by sweeps. False unless it is positive definite."""
    for p in range(size):
        if not matrix[p, p].real > 0:
            return False
        scale = 1 / matrix[p, p].real
        add_outer(matrix, p, -scale, size, column)
        for j in range(p):
            matrix[p, j] = scaled(scale, column[j])
        for i in range(p + 1, size):
            matrix[i, p] = scaled(scale, column[i].conjugate())
        matrix[p, p] = -scale
    mirror(matrix, size, -1.0)
    return True


@kernel
def lu_factor(matrix: Matrix, size: int) -> None:
    """L U in place, with U's diagonal inverted. Our matrices need no pivoting."""
    for p in range(size):
        matrix[p, p] = 1 / matrix[p, p]
        for i in range(p + 1, size):
            share = matrix[i, p] = matrix[i, p] * matrix[p, p]
            for j in range(p + 1, size):
                matrix[i, j] -= share * matrix[p, j]


@summing_kernel
def lu_solve(vector: Vector, factors: Matrix, size: int) -> None:
    """vector ← matrix⁻¹ vector, from the matrix's `lu_factor`."""
    for i in range(size):
        rest = vector[i]
        for j in range(i):
            rest -= factors[i, j] * vector[j]
        vector[i] = rest
    for i in range(size - 1, -1, -1):
        rest = vector[i]
        for j in range(i + 1, size):
            rest -= factors[i, j] * vector[j]
        vector[i] = rest * factors[i, i]
