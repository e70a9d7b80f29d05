"""Numbers, vectors, and single rows or columns of a matrix."""

from ..runtime._compile import kernel, summing_kernel
from ..runtime._records import ComplexMatrix, Rows, Vector


@kernel
def abs2(z: complex) -> float:
    """|z|²."""
    return z.real * z.real + z.imag * z.imag


@kernel
def real_product(a: complex, b: complex) -> float:
    """Re(a · conj b)."""
    return a.real * b.real + a.imag * b.imag


@kernel
def scaled(factor: float, z: complex) -> complex:
    """factor · z, in two multiplications where Numba would take four."""
    return complex(factor * z.real, factor * z.imag)


@kernel
def clamp(value: float, low: float, high: float) -> float:
    """The nearest number from `low` to `high`."""
    return min(max(value, low), high)


@kernel
def dot(a: Vector, b: Vector, count: int) -> float:
    """Σ a b."""
    total = 0.0
    for k in range(count):
        total += a[k] * b[k]
    return total


@summing_kernel
def long_dot(a: Vector, b: Vector, count: int) -> float:
    """Σ a b, summed in an order that lets long vectors use the processor's vector units."""
    total = 0.0
    for k in range(count):
        total += a[k] * b[k]
    return total


@kernel
def add_multiple(target: Vector, factor: float, source: Vector, count: int) -> None:
    """target += factor · source."""
    for k in range(count):
        target[k] += factor * source[k]


@kernel
def copy(target: Vector, source: Vector, count: int) -> None:
    """target ← source."""
    for k in range(count):
        target[k] = source[k]


@kernel
def fill(target: Vector, value: float, count: int) -> None:
    """target ← value."""
    for k in range(count):
        target[k] = value


@kernel
def set_unit_vector(target: Vector, place: int, count: int) -> None:
    """target ← 1 at `place`, and 0 elsewhere."""
    for k in range(count):
        target[k] = 1.0 if k == place else 0.0


@kernel
def greatest(values: Vector, count: int) -> float:
    """max values."""
    largest = values[0]
    for k in range(count):
        largest = max(largest, values[k])
    return largest


@kernel
def max_norm(values: Vector, count: int) -> float:
    """max |values|."""
    largest = 0.0
    for k in range(count):
        largest = max(largest, abs(values[k]))
    return largest


@summing_kernel
def inner(left: Rows, i: int, right: Rows, j: int, length: int) -> complex:
    """left[i]ᴴ right[j]."""
    total = 0j
    for m in range(length):
        total += left[i, m].conjugate() * right[j, m]
    return total


@kernel
def column_inner(matrix: ComplexMatrix, i: int, j: int, rows: int) -> complex:
    """matrix[:, i]ᴴ matrix[:, j]."""
    total = 0j
    for row in range(rows):
        total += matrix[row, i].conjugate() * matrix[row, j]
    return total


@kernel
def add_row(target: Rows, i: int, factor: complex, source: Rows, j: int, length: int) -> None:
    """target[i] += factor · source[j]."""
    for m in range(length):
        target[i, m] += factor * source[j, m]


@kernel
def set_row(target: Rows, i: int, factor: float, source: Rows, j: int, length: int) -> None:
    """target[i] ← factor · source[j]."""
    for m in range(length):
        target[i, m] = scaled(factor, source[j, m])
