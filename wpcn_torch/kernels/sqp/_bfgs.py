"""BFGS estimates of minus the inverse Hessian (Nocedal and Wright, chapters 6 and 7)."""

import numpy as np

from ..linalg._vectors import add_multiple, clamp, copy, fill, long_dot
from ..runtime._compile import kernel
from ._state import InverseHessian, Subproblem

# An update soon mends an H that is too large, but not one that is too small. So all of H may grow
# at each step, while only the first may shrink it (their equation 6.20).
_MOST_GROWTH, _MOST_FIRST_FACTOR = 3.0, 100.0


@kernel
def forget(curvature: InverseHessian) -> None:
    """Reset H to its `diagonal`."""
    curvature.total[0] = 0
    for i in range(len(curvature.matrix)):
        fill(curvature.matrix[i], 0.0, len(curvature.matrix))
        curvature.matrix[i, i] = curvature.diagonal[i]


@kernel
def widen(curvature: InverseHessian, i: int, amount: float) -> None:
    """Add to H's diagonal, so that unknown `i` moves further."""
    curvature.diagonal[i] += amount
    if len(curvature.matrix):
        curvature.matrix[i, i] += amount


@kernel
def times(
    out: np.ndarray, curvature: InverseHessian, vector: np.ndarray, parts: np.ndarray
) -> None:
    """out ← H · vector."""
    size, room, count = len(curvature.diagonal), len(curvature.steps), curvature.total[0]
    if len(curvature.matrix):
        fill(out, 0.0, size)
        for i in range(size):
            if vector[i] != 0:
                add_multiple(out, vector[i], curvature.matrix[i], size)
        return
    copy(out, vector, size)
    for age in range(min(count, room)):
        place = (count - 1 - age) % room
        parts[place] = long_dot(curvature.steps[place], out, size)
        add_multiple(out, -parts[place], curvature.changes[place], size)
    for i in range(size):
        out[i] *= curvature.diagonal[i]
    for age in range(min(count, room) - 1, -1, -1):
        place = (count - 1 - age) % room
        part = parts[place] - long_dot(curvature.changes[place], out, size)
        add_multiple(out, part, curvature.steps[place], size)


@kernel
def _update_matrix(
    curvature: InverseHessian,
    step: np.ndarray,
    change: np.ndarray,
    image: np.ndarray,
    may_shrink: bool,
) -> None:
    """H ← (I − ρ s yᵀ) γH (I − ρ y sᵀ) + ρ s sᵀ, with ρ = 1/(s·y) and `image` = H y."""
    size, matrix = len(curvature.diagonal), curvature.matrix
    product, seen = long_dot(step, change, size), long_dot(change, image, size)
    if not seen > 0:  # rounding has made H indefinite, as a steep kink can
        forget(curvature)
        return
    growth = clamp((product / seen) ** 2, 1.0, _MOST_GROWTH)
    if curvature.total[0] == 0:
        least = 1 / _MOST_FIRST_FACTOR if may_shrink else 1.0
        growth = clamp(product / seen, least, _MOST_FIRST_FACTOR)
    for i in range(size):
        image[i] = ((1 + growth * seen / product) / 2 * step[i] - growth * image[i]) / product
    for i in range(size):
        row, own_step, own_image = matrix[i], step[i], image[i]
        for j in range(size):
            row[j] = growth * row[j] + (own_step * image[j] + own_image * step[j])


@kernel
def _keep_pair(
    curvature: InverseHessian, step: np.ndarray, change: np.ndarray, product: float
) -> None:
    place, unit, seen = curvature.total[0] % len(curvature.steps), 1 / np.sqrt(product), 0.0
    for i in range(len(curvature.diagonal)):
        curvature.steps[place, i], curvature.changes[place, i] = unit * step[i], unit * change[i]
        seen += curvature.diagonal[i] * change[i] * change[i]
    for i in range(len(curvature.diagonal)):
        curvature.diagonal[i] *= product / seen


@kernel
def update_bfgs(curvature: InverseHessian, work: Subproblem, may_shrink: bool) -> None:
    """Update H with the pair s = `move` and y = `change`, unless s·y is not positive."""
    step, change, image = work.move, work.change, work.image
    product = long_dot(step, change, len(curvature.diagonal))
    if not 0 < product < np.inf:
        return
    if len(curvature.matrix):
        times(image, curvature, change, work.parts)
        _update_matrix(curvature, step, change, image, may_shrink)
    else:
        _keep_pair(curvature, step, change, product)
    curvature.total[0] += 1
