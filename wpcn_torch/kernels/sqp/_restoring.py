"""Where the constraints' tangents contradict each other, or their violation stops shrinking, the
search restores feasibility first. That is the same search, with the constraints as its pieces. If
it ends on a maximum under 0, the problem is infeasible as far as a local search can tell.
"""

import numpy as np

from ..runtime._compile import kernel
from ._merit import violation_of
from ._optimising import begin_afresh
from ._scales import size_of_row
from ._state import Goal, LocalSearch, Subproblem

MOST_RESTARTS = 8  # restorations, and likewise new starts
_MOST_UNMENDED = 12  # iterations
_NEARLY_FEASIBLE = 1e-3  # a relative violation that calls for no restoration, and that ends one


@kernel
def as_pieces(search: LocalSearch, goal: Goal, values: np.ndarray, jacobian: np.ndarray) -> None:
    """Put the constraints in their units. A constant 0 replaces the pieces: more is no better."""
    for j, row in enumerate(search.rows):
        is_piece = j < goal.pieces
        unit = -row.unit if row.is_equality and values[j] > 0 else row.unit
        values[j] = 0.0 if is_piece else values[j] / unit
        for i in range(jacobian.shape[1]):
            jacobian[j, i] = 0.0 if is_piece else jacobian[j, i] / unit


@kernel
def begin_restoring(search: LocalSearch, work: Subproblem, goal: Goal) -> None:
    """From the point."""
    own = search.progress.restoring
    for j, row in enumerate(search.rows):
        size = size_of_row(search, j)
        row.unit, work.offset[j] = size if 0 < size < np.inf else 1.0, row.value
    as_pieces(search, goal, work.offset, search.jacobian)
    own.is_active, own.count, own.violation = True, own.count + 1, 0.0
    for j, row in enumerate(search.rows):
        row.value, own.violation = work.offset[j], max(own.violation, -work.offset[j])
    search.progress.pieces, search.bundle.total[0] = len(search.rows), 0
    begin_afresh(search)


@kernel
def is_restored(search: LocalSearch, goal: Goal, values: np.ndarray) -> bool:
    """Whether little is left of the violation, at these `values` of the rows."""
    allowed = _NEARLY_FEASIBLE * search.progress.restoring.violation
    for j in range(goal.pieces, len(values)):
        if violation_of(search.rows[j], values[j]) > allowed * search.rows[j].unit:
            return False
    return True


@kernel
def end_restoring(search: LocalSearch, goal: Goal) -> None:
    """Make the pieces the problem's own."""
    own, search.progress.pieces, search.bundle.total[0] = search.progress.restoring, goal.pieces, 0
    own.is_active, own.violation, own.merit, own.iterations = False, np.inf, np.inf, 0


@kernel
def is_stuck_outside(progress: np.record, violation: float) -> bool:
    """Count the iterations that neither halve the relative `violation` nor raise the merit.

    Where the constraints cannot be met, their penalties grow and the merit falls.
    """
    own = progress.restoring
    if own.is_active:
        return False
    own.iterations += 1
    if violation < max(own.violation / 2, _NEARLY_FEASIBLE):
        own.iterations, own.violation = 0, max(violation, _NEARLY_FEASIBLE)
    if progress.merit > own.merit + _NEARLY_FEASIBLE * progress.stopping.unit:
        own.iterations, own.merit = 0, progress.merit
    if own.iterations == 1:
        own.merit = progress.merit
    return own.iterations > _MOST_UNMENDED
