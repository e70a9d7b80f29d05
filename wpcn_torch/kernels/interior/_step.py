"""How far to go along Newton's step, and which barrier to aim at next."""

from ..inputs._links import Link
from ..linalg._factorisations import cholesky
from ..linalg._matrices import lower_transposed_matmul, set_identity
from ..linalg._vectors import scaled
from ..runtime._compile import kernel
from ..runtime._records import ComplexMatrix
from ._newton_system import Direction, NewtonSystem
from ._program import Program, Values, mean_gap, measure

FIRST_LENGTH = 0.5  # what a search pretends that its last step had, before it has taken any
_KEEP = 0.02  # the least share of each slack and multiplier that a step leaves
_SHORTEN, _MOST_SHORTENINGS = 0.75, 96  # which leave about 1e-12 of a step
# The next barrier is at least this share of the mean gap: after a full step, and after any other.
_BOLDEST, _BOLD = 0.03, 0.15


class InteriorPoint:
    """Working memory of the interior-point method."""

    program: Program
    system: NewtonSystem
    step: Direction
    identity: ComplexMatrix  # X, in its own frame
    trial: ComplexMatrix  # the Cholesky factor of X or Z, a part of the way along the step


@kernel
def _factor_along(
    factor: ComplexMatrix, now: ComplexMatrix, share: float, step: ComplexMatrix, length: float,
    size: int,
) -> bool:  # fmt: skip
    """Cholesky's factor of share · now + length · step. False unless that is positive definite."""
    for i in range(size):
        for j in range(i + 1):
            factor[i, j] = scaled(share, now[i, j]) + scaled(length, step[i, j])
    return cholesky(factor, factor, size)


@kernel
def _longest(
    work: InteriorPoint, values: Values, steps: Values, matrix: ComplexMatrix, step: ComplexMatrix
) -> float:
    """The share of the step that leaves `_KEEP` of each of the values, and of the matrix."""
    length = 1.0
    for i in range(work.program.constraints):
        if length * steps[i] < (_KEEP - 1) * values[i]:
            length = (_KEEP - 1) * values[i] / steps[i]
    for _ in range(_MOST_SHORTENINGS):
        if _factor_along(work.trial, matrix, 1 - _KEEP, step, length, work.program.rank):
            break
        length *= _SHORTEN
    return length


@kernel
def longest_steps(work: InteriorPoint) -> tuple[float, float]:
    """How much of the step the primal and the dual unknowns can take, by the linear model."""
    program, step = work.program, work.step
    set_identity(work.identity, 1.0, program.rank)
    return (
        _longest(work, program.slack, step.slack, work.identity, step.primal),
        _longest(
            work, program.point.multiplier, step.multiplier, program.dual_slack, step.dual_slack
        ),
    )


@kernel
def take_step(work: InteriorPoint, link: Link, primal_length: float, dual_length: float) -> None:
    """After `longest_steps`, move by these shares of the step. L ← L · chol(I + primal · ΔX)."""
    program, point, step = work.program, work.program.point, work.step
    if _factor_along(work.trial, work.identity, 1.0, step.primal, primal_length, program.rank):
        lower_transposed_matmul(point.factor, work.trial, program.rank)
    for j in range(program.unknowns):
        point.y[j] += primal_length * step.y[j]
    for k in range(program.users + 1):
        point.dual[k] += dual_length * step.dual[k]
    for i in range(program.constraints):
        point.multiplier[i] += dual_length * step.multiplier[i]
    measure(program, link)


@kernel
def next_barrier(program: Program, length: float, least: float) -> float:
    """Aim low after a step of the full `length` 1, and at the centre after a short one."""
    share = max((1 - length) ** 2, _BOLD if length < 1 else _BOLDEST)
    return max(mean_gap(program) * share, least)
