"""The feasibility restoration phase.

It takes over where the linearised constraints are inconsistent, or their violation stops
shrinking. It is the same search, with one smooth piece:

    −Σ_j (violation_j / unit_j)² − ζ · mean_i ((x_i − anchor_i) / first_scale_i)².

The anchor is where the optimisation last began. As in IPOPT, the second term keeps the search from
running far into the feasible set. It also pulls it off a saddle of the violation, such as beams
that have shrunk to 0. ζ falls whenever it holds the search back. A maximum under 0 at ζ = 0 means
that the problem is infeasible, as far as a local search can tell.
"""

import numpy as np

from ..linalg._vectors import add_multiple, fill
from ..runtime._compile import kernel
from ._iteration import reset_search
from ._merit import violation_of
from ._scales import size_of_row
from ._state import LocalSearch, Settings, Subproblem

MOST_RESTARTS = 8  # restorations, and likewise new starts
_MOST_UNMENDED = 12  # iterations
_NEARLY_FEASIBLE = 1e-3  # a relative violation that calls for no restoration, and that ends one
_LOOSENING = 10.0  # of ζ


@kernel
def _add_pull(search: LocalSearch, gradient: np.ndarray, weight: float, is_at_trial: bool) -> float:
    """Add the `gradient` of the second term under this `weight`, and return its value."""
    value, weight = 0.0, weight / len(search.unknowns)
    for i, unknown in enumerate(search.unknowns):
        place = unknown.trial if is_at_trial else unknown.point
        distance = (place - unknown.anchor) / unknown.first_scale
        value -= weight * distance**2
        gradient[i] -= 2 * weight * distance / unknown.first_scale
    return value


@kernel
def as_one_piece(
    search: LocalSearch, settings: Settings, values: np.ndarray, jacobian: np.ndarray
) -> None:
    """Put the restoration's piece at the trial in the first row, and +∞ in the others."""
    size, total = len(search.unknowns), 0.0
    fill(jacobian[0], 0.0, size)
    for j in range(settings.pieces, len(search.rows)):
        row = search.rows[j]
        if violation_of(row, values[j]) > 0:
            total -= (values[j] / row.unit) ** 2
            add_multiple(jacobian[0], -2 * values[j] / row.unit**2, jacobian[j], size)
    values[0] = total + _add_pull(search, jacobian[0], search.progress.restoring.pull, True)
    for j in range(1, len(search.rows)):
        values[j] = np.inf
        fill(jacobian[j], 0.0, size)


@kernel
def begin_restoring(search: LocalSearch, work: Subproblem, settings: Settings) -> None:
    """Begin restoration at the point, and raise the penalties of its violated constraints."""
    own, distance = search.progress.restoring, 0.0
    own.is_active, own.count, own.violation = True, own.count + 1, 0.0
    for j, row in enumerate(search.rows):
        size = size_of_row(search, j)
        row.unit, work.offset[j] = size if 0 < size < np.inf else 1.0, row.value
        if j >= settings.pieces and violation_of(row, row.value) > 0:
            own.violation = max(own.violation, violation_of(row, row.value) / row.unit)
            row.least_penalty = max(2 * row.least_penalty, 1 / row.unit)
    for unknown in search.unknowns:
        unknown.trial = unknown.point
        distance += ((unknown.point - unknown.anchor) / unknown.first_scale) ** 2
    own.pull = own.violation**2 / max(distance / len(search.unknowns), 1.0) / _LOOSENING
    as_one_piece(search, settings, work.offset, search.jacobian)
    for j, row in enumerate(search.rows):
        row.value = work.offset[j]
    own.iterations, own.merit = 0, work.offset[0]
    search.progress.pieces, search.bundle.total[0] = len(search.rows), 0
    reset_search(search)


@kernel
def loosen_the_pull(search: LocalSearch, settings: Settings) -> None:
    """Lower ζ at the point, if the last iterations have gained little."""
    own, optimising, piece = search.progress.restoring, search.progress.optimising, search.rows[0]
    own.iterations += 1
    if piece.value > own.merit / 2:
        own.iterations, own.merit = 0, piece.value
    if own.iterations > _MOST_UNMENDED or optimising.stalled_iterations > 0:
        pull = own.pull / _LOOSENING if own.pull > settings.tol * -piece.value else 0.0
        piece.value += _add_pull(search, search.jacobian[0], pull - own.pull, False)
        own.pull, own.iterations, own.merit = pull, 0, piece.value
        optimising.stalled_iterations, search.bundle.total[0] = 0, 0


@kernel
def is_restored(search: LocalSearch, settings: Settings, values: np.ndarray) -> bool:
    """Whether little is left of the violation, at these `values` of the rows."""
    allowed = _NEARLY_FEASIBLE * search.progress.restoring.violation
    for j in range(settings.pieces, len(values)):
        if violation_of(search.rows[j], values[j]) > allowed * search.rows[j].unit:
            return False
    return True


@kernel
def end_restoring(search: LocalSearch, settings: Settings) -> None:
    """End restoration, and return to the problem's own objective."""
    own, search.progress.pieces, search.bundle.total[0] = (
        search.progress.restoring,
        settings.pieces,
        0,
    )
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
