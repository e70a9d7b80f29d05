"""The step d: the best of the linear model, less ½ dᵀH⁻¹d.

Let g be the gradient of the least piece, the leader, and let s ≤ 0 be how far the least of the
pieces ends under the leader. Then d and s solve

    maximise g·d + s − ½ dᵀH⁻¹d − ½ s²/M
    subject to  f_k − f_leader + (g_k − g)·d − s ≥ 0,   c_j + J_j·d ≥ 0,   low ≤ x + d ≤ high.

A large M only makes that strictly concave. Goldfarb and Idnani's dual method solves it
(Mathematical Programming 27, 1983): start without constraints, and take in the violated ones in
turn. An equality enters as the inequality that the step violates, and never leaves.
"""

from typing import NamedTuple

import numpy as np

from ..linalg._factorisations import cholesky_solve
from ..linalg._vectors import add_multiple, copy, fill, long_dot
from ..runtime._compile import kernel
from ._bfgs import times
from ._merit import least_piece
from ._state import MOST_ACTIVE_BOUNDS, InverseHessian, Subproblem

NOBODY = -1
_LEVEL_SOFTNESS = 100.0  # M, over the gain of the leader's own step
_ROUNDING = 1e-13  # of a constraint's terms; a smaller violation is none
_REDUNDANT = 1e-7  # of them: the violation of a constraint that only repeats active ones
_DEPENDENT = 1e-13  # the squared sine between a normal and the span of the active ones
_ROUNDS_PER_CONSTRAINT = 3


class Model(NamedTuple):
    """The linear model, whose values are in `Subproblem.offset`."""

    unknowns: np.ndarray
    jacobian: np.ndarray
    pieces: int
    first_equality: int
    leader: int
    side: np.ndarray


@kernel
def _is_equality(model: Model, constraint: int) -> bool:
    return model.first_equality <= constraint < len(model.jacobian)


@kernel
def _along(model: Model, constraint: int, vector: np.ndarray) -> float:
    """Return the inner product of the constraint's normal with `vector`."""
    rows, size = model.jacobian.shape
    if constraint >= rows + size:
        return -vector[constraint - rows - size]
    if constraint >= rows:
        return vector[constraint - rows]
    own = long_dot(model.jacobian[constraint], vector, size)
    if constraint >= model.pieces:
        return own * model.side[constraint]
    return own - long_dot(model.jacobian[model.leader], vector, size) - vector[size]


@kernel
def _offset(work: Subproblem, model: Model, constraint: int) -> float:
    """The constraint's value at the step 0."""
    rows, size = model.jacobian.shape
    if constraint < model.pieces:
        return work.offset[constraint] - work.offset[model.leader]
    if constraint < rows:
        return work.offset[constraint] * model.side[constraint]
    unknown = model.unknowns[(constraint - rows) % size]
    if constraint < rows + size:
        return unknown.point - unknown.low
    return unknown.high - unknown.point


@kernel
def _violation(work: Subproblem, model: Model, constraint: int) -> float:
    """How far under 0 the step leaves the constraint."""
    return -_offset(work, model, constraint) - _along(model, constraint, work.step)


@kernel
def _relative_violation(work: Subproblem, model: Model, constraint: int) -> float:
    """How far the step violates the constraint, as a share of its terms; 0 if it holds."""
    (rows, size), offset = model.jacobian.shape, _offset(work, model, constraint)
    if offset == np.inf:
        return 0.0
    change = _along(model, constraint, work.step)
    if offset + change >= 0:
        return 0.0
    terms = abs(offset) + abs(change)
    if constraint < rows:
        for i in range(size):
            terms += abs(model.jacobian[constraint, i] * work.step[i])
    return -(offset + change) / terms


@kernel
def _most_violated(work: Subproblem, model: Model) -> int:
    rows, size = model.jacobian.shape
    worst, most = NOBODY, _ROUNDING
    for constraint in range(rows + 2 * size):
        is_left_out = constraint < rows and work.offset[constraint] == np.inf
        if not (work.is_taken[constraint] or is_left_out):
            if _is_equality(model, constraint) and _violation(work, model, constraint) < 0:
                model.side[constraint] *= -1
            violation = _relative_violation(work, model, constraint)
            if violation > most:
                worst, most = constraint, violation
    return worst


@kernel
def _find_image(
    work: Subproblem, model: Model, curvature: InverseHessian, softness: float, constraint: int
) -> None:
    """`image` ← H times the constraint's normal."""
    rows, size = model.jacobian.shape
    fill(work.normal, 0.0, size)
    if constraint < rows:
        add_multiple(work.normal, model.side[constraint], model.jacobian[constraint], size)
    else:
        work.normal[(constraint - rows) % size] = 1.0 if constraint < rows + size else -1.0
    if constraint < model.pieces:
        add_multiple(work.normal, -1.0, model.jacobian[model.leader], size)
    times(work.image, curvature, work.normal, work.parts)
    work.image[size] = -softness if constraint < model.pieces else 0.0


@kernel
def _project(work: Subproblem, model: Model, count: int, length: float) -> float:
    """Find the entering one's `column` and `shift`. Returns the rest of its squared `length`."""
    for a in range(count):
        rest = _along(model, work.active[a], work.image) - long_dot(work.factor[a], work.column, a)
        work.column[a] = work.shift[a] = rest / work.factor[a, a]
    for a in range(count - 1, -1, -1):
        work.shift[a] /= work.factor[a, a]
        add_multiple(work.shift, -work.shift[a], work.factor[a], a)
    return length - long_dot(work.column, work.column, count)


@kernel
def _release(work: Subproblem, place: int, count: int) -> None:
    """Take a constraint out of the `count` active ones. Rotations keep the factor triangular."""
    factor = work.factor
    work.multiplier[work.active[place]], work.is_taken[work.active[place]] = 0.0, False
    for a in range(place, count - 1):
        work.active[a] = work.active[a + 1]
        copy(work.images[a], work.images[a + 1], len(work.step))
        copy(factor[a], factor[a + 1], a + 2)
    for a in range(place, count - 1):
        norm = np.hypot(factor[a, a], factor[a, a + 1])
        cosine, sine = factor[a, a] / norm, factor[a, a + 1] / norm
        for below in range(a, count - 1):
            left, right = factor[below, a], factor[below, a + 1]
            factor[below, a] = cosine * left + sine * right
            factor[below, a + 1] = cosine * right - sine * left


@kernel
def _add_to_multiplier(work: Subproblem, model: Model, constraint: int, amount: float) -> None:
    least = -np.inf if _is_equality(model, constraint) else 0.0
    work.multiplier[constraint] = max(work.multiplier[constraint] + amount, least)


@kernel
def _refine(work: Subproblem, model: Model, count: int) -> None:
    """Meet the active constraints again, which rounding has moved the step off."""
    for a in range(count):
        work.column[a] = _violation(work, model, work.active[a])
    cholesky_solve(work.column, work.factor, count)
    for a in range(count):
        add_multiple(work.step, work.column[a], work.images[a], len(work.step))
        _add_to_multiplier(work, model, work.active[a], work.column[a])


@kernel
def _first_to_leave(work: Subproblem, model: Model, count: int) -> tuple[int, float]:
    """The place whose multiplier runs out first as the entering one's rises, and that rise."""
    place, rise = NOBODY, np.inf
    for a in range(count):
        if _is_equality(model, work.active[a]):
            continue
        if work.shift[a] > 0 and work.multiplier[work.active[a]] < rise * work.shift[a]:
            place, rise = a, work.multiplier[work.active[a]] / work.shift[a]
    return place, rise


@kernel
def _enter(
    work: Subproblem, model: Model, entering: int, count: int, softness: float
) -> tuple[int, bool]:
    """After `_find_image`, meet the `entering` one. Returns the active count, and if it can."""
    width, length = len(work.step), _along(model, entering, work.image)
    work.is_taken[entering] = True
    if not length > 0:
        return count, True  # it has no gradient, so no step can mend it
    for _ in range(count + 1):  # each pass but the last releases a constraint
        rest = _project(work, model, count, length)
        needed = np.inf
        if rest > _DEPENDENT * length and count < len(work.active) - 1:
            needed = _violation(work, model, entering) / rest
        elif work.multiplier[entering] == 0:
            work.has_dependent_equalities[0] |= _is_equality(model, entering)
            _refine(work, model, count)
            # Its terms may all be 0, as an equality's are. The free step's rounding remains.
            noise = _ROUNDING * np.sqrt(length * softness)
            if (
                _relative_violation(work, model, entering) < _REDUNDANT
                or _violation(work, model, entering) < noise
            ):
                return count, True
        leaving, allowed = _first_to_leave(work, model, count)
        rise = max(min(needed, allowed), 0.0)
        if not rise < np.inf:
            return count, False
        work.multiplier[entering] += rise
        add_multiple(work.step, rise, work.image, width)
        for a in range(count):
            _add_to_multiplier(work, model, work.active[a], -rise * work.shift[a])
            add_multiple(work.step, -rise * work.shift[a], work.images[a], width)
        if needed <= allowed:
            work.active[count], work.factor[count, count] = entering, np.sqrt(rest)
            copy(work.factor[count], work.column, count)
            copy(work.images[count], work.image, width)
            return count + 1, True
        _release(work, leaving, count)
        count -= 1
    return count, False


@kernel
def _free_step(work: Subproblem, model: Model, curvature: InverseHessian) -> float:
    """The step without constraints. Returns M."""
    size = len(model.unknowns)
    times(work.step, curvature, model.jacobian[model.leader], work.parts)
    gain = long_dot(work.step, model.jacobian[model.leader], size)
    work.step[size] = _LEVEL_SOFTNESS * gain if gain > 0 else 1.0
    return work.step[size]


@kernel
def _bounds_in_the_way(work: Subproblem, unknowns: np.ndarray) -> int:
    count = 0
    for i, unknown in enumerate(unknowns):
        if not unknown.low - unknown.point <= work.step[i] <= unknown.high - unknown.point:
            count += 1
    return count


@kernel
def solve_subproblem(
    work: Subproblem, unknowns: np.ndarray, jacobian: np.ndarray, curvature: InverseHessian,
    pieces: int, equalities: int,
) -> bool:  # fmt: skip
    """Find the `step` and each `multiplier`, for the rows' `offset`. False if no step fits."""
    (rows, size), leader = jacobian.shape, least_piece(work.offset, pieces)
    model = Model(unknowns, jacobian, pieces, max(pieces, rows - equalities), leader, work.side)
    fill(work.side, 1.0, rows)
    work.has_dependent_equalities[0] = False
    for constraint in range(rows + 2 * size):
        work.multiplier[constraint], work.is_taken[constraint] = 0.0, False
    softness = _free_step(work, model, curvature)
    entering, count, is_consistent = leader, 0, True
    is_too_large = size > MOST_ACTIVE_BOUNDS < _bounds_in_the_way(work, unknowns)
    for _ in range(_ROUNDS_PER_CONSTRAINT * (rows + size)):
        if is_too_large or count > rows + MOST_ACTIVE_BOUNDS:
            work.is_too_large[0] = True
            return False
        _find_image(work, model, curvature, softness, entering)
        count, is_met = _enter(work, model, entering, count, softness)
        is_consistent = is_consistent and is_met
        entering = _most_violated(work, model)
        if entering == NOBODY:
            _refine(work, model, count)
            entering = _most_violated(work, model)
        if entering == NOBODY:
            break
    total = 0.0
    for k in range(pieces):
        total += work.multiplier[k]
    for constraint in range(rows + 2 * size):
        work.multiplier[constraint] /= total * (work.side[constraint] if constraint < rows else 1.0)
    return is_consistent and total > 0
