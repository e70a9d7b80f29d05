"""Products of matrices and vectors."""

import numpy as np

from ..runtime._compile import kernel
from ..runtime._records import ComplexMatrix, ComplexVector, Rows, Vector
from ._vectors import abs2, column_inner, inner, scaled


@kernel
def matmul(out: Rows, left: ComplexMatrix, right: Rows, rows: int, depth: int, length: int) -> None:
    """out ← left · right, for `rows` × `depth` and `depth` × `length`. Zeros of left are free."""
    for i in range(rows):
        for m in range(length):
            out[i, m] = left[i, 0] * right[0, m]
        for j in range(1, depth):
            factor = left[i, j]
            if factor != 0:
                for m in range(length):
                    out[i, m] += factor * right[j, m]


@kernel
def gram(out: ComplexMatrix, rows: Rows, count: int, length: int) -> None:
    """out[i, j] ← rows[i]ᴴ rows[j], in both triangles."""
    for i in range(count):
        for j in range(i + 1):
            entry = inner(rows, i, rows, j, length)
            out[j, i], out[i, j] = entry.conjugate(), entry


@kernel
def add_weighted_product(
    out: ComplexMatrix, left: ComplexMatrix, weight: Vector, right: ComplexMatrix,
    rows: int, size: int,
) -> None:  # fmt: skip
    """out += left · diag(weight) · conj(right), for a square `right` with both triangles."""
    for j in range(size):
        if weight[j] != 0:
            for i in range(rows):
                share = scaled(weight[j], left[i, j])
                for k in range(size):
                    out[i, k] += share * right[j, k].conjugate()


@kernel
def add_outer(
    matrix: ComplexMatrix, pivot: int, factor: float, size: int, column: ComplexVector
) -> None:
    """Hermitian matrix += factor · c cᴴ for its `pivot` column c. conj(c) is left in `column`."""
    for j in range(size):
        column[j] = matrix[pivot, j] if j <= pivot else matrix[j, pivot].conjugate()
    for i in range(size):
        share = scaled(factor, column[i].conjugate())
        for j in range(i + 1):
            matrix[i, j] += share * column[j]


@kernel
def mirror(matrix: ComplexMatrix, size: int, sign: float) -> None:
    """Fill both triangles of the Hermitian matrix that has `sign` times this lower triangle."""
    for i in range(size):
        for j in range(i + 1):
            entry = scaled(sign, matrix[i, j])
            matrix[i, j], matrix[j, i] = entry, entry.conjugate()


@kernel
def set_identity(matrix: ComplexMatrix, factor: float, size: int) -> None:
    """matrix ← factor · I."""
    for i in range(size):
        for j in range(size):
            matrix[i, j] = 0
        matrix[i, i] = factor


@kernel
def normalise_columns(matrix: ComplexMatrix, rows: int, columns: int) -> None:
    """Scale each column to norm 1."""
    for k in range(columns):
        scale = 1 / np.sqrt(column_inner(matrix, k, k, rows).real)
        for i in range(rows):
            matrix[i, k] = scaled(scale, matrix[i, k])


@kernel
def lower_matvec(vector: np.ndarray, lower: np.ndarray, size: int) -> None:
    """vector ← lower · vector, for a real lower triangle."""
    for i in range(size - 1, -1, -1):
        total = lower[i, i] * vector[i]
        for j in range(i):
            total += lower[i, j] * vector[j]
        vector[i] = total


@kernel
def lower_transposed_matvec(vector: np.ndarray, lower: np.ndarray, size: int) -> None:
    """vector ← lowerᵀ · vector."""
    for j in range(size):
        total = 0.0
        for k in range(j, size):
            total += vector[k] * lower[k, j]
        vector[j] = total


@kernel
def congruence(
    out: np.ndarray, matrix: np.ndarray, size: int, lower: np.ndarray, leading: int
) -> None:
    """out ← Tᵀ · matrix · T, for a real symmetric matrix and T = diag(lower, I).

    `lower` has `leading` rows. Both triangles of the matrix are read.
    """
    for i in range(size):
        for j in range(size):
            out[i, j] = matrix[i, j]
        lower_transposed_matvec(out[i], lower, leading)
    for i in range(leading):
        for j in range(size):
            total = 0.0
            for k in range(i, leading):
                total += lower[k, i] * out[k, j]
            out[i, j] = total


@kernel
def outer_of_image(
    out: ComplexMatrix, lower: ComplexMatrix, rows: ComplexMatrix, k: int, size: int
) -> float:
    """out ← lower · a aᴴ, for the vector a = rows[k]. Returns ‖lower · a‖²."""
    squared_norm = 0.0
    for i in range(size):
        image = 0j
        for m in range(i + 1):
            image += lower[i, m] * rows[k, m]
        for j in range(size):
            out[i, j] = image * rows[k, j].conjugate()
        squared_norm += abs2(image)
    return squared_norm


@kernel
def symmetric_product(
    out: ComplexMatrix, lower: ComplexMatrix, matrix: ComplexMatrix, size: int
) -> None:
    """out ← the Hermitian part of lowerᴴ · matrix. `lower` has zeros above its diagonal."""
    for i in range(size):
        for j in range(i + 1):
            total = 0j
            for m in range(j, size):
                total += lower[m, i].conjugate() * matrix[m, j]
                total += matrix[m, i].conjugate() * lower[m, j]
            out[i, j] = scaled(0.5, total)


@kernel
def lower_transposed_matmul(matrix: ComplexMatrix, lower: ComplexMatrix, size: int) -> None:
    """matrix ← lowerᵀ · matrix."""
    for i in range(size):
        for m in range(size):
            total = 0j
            for j in range(i, size):
                total += lower[j, i] * matrix[j, m]
            matrix[i, m] = total


@kernel
def pack(rows: np.ndarray, k: int, matrix: ComplexMatrix, size: int) -> float:
    """rows[k] ← the real and imaginary parts of the matrix's entries. Returns their norm."""
    squared_norm = 0.0
    for i in range(size):
        for j in range(size):
            place, entry = 2 * (i * size + j), matrix[i, j]
            rows[k, place], rows[k, place + 1] = entry.real, entry.imag
            squared_norm += abs2(entry)
    return np.sqrt(squared_norm)


@kernel
def unpack_combination(
    out: ComplexMatrix, weight: np.ndarray, rows: np.ndarray, count: int, size: int
) -> None:
    """out ← Σ_k weight[k] · (the matrix that `pack` put into rows[k])."""
    for i in range(size):
        for j in range(size):
            place, total = 2 * (i * size + j), 0j
            for k in range(count):
                total += scaled(weight[k], complex(rows[k, place], rows[k, place + 1]))
            out[i, j] = total
