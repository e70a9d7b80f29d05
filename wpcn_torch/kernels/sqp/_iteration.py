"""One iteration of SQP: the step, its multipliers, and whether the iterations still gain."""

from typing import Any

import numpy as np

from ..linalg._vectors import clamp, long_dot
from ..runtime._compile import kernel
from ._merit import least_piece, merit_of, update_penalties, violation_of
from ._probes import forget_curvatures
from ._redundancy import mark_redundant_equalities
from ._residual import take_multipliers
from ._scales import first_curvature, fit_scales, size_of_row
from ._state import LocalSearch, Settings, Subproblem
from ._subproblem import solve_subproblem

LARGE_GAIN = 1e3  # times a negligible one
PATIENCE = 20  # iterations without progress; each shows BFGS one more side of a kink
_FIRST_ITERATIONS, _PROMISES = 6, 100.0  # after those, a search seldom gains so many of its steps


@kernel
def reset_search(search: LocalSearch) -> None:
    """Forget H, the multipliers and the curvature that was seen."""
    own, stopping = search.progress.optimising, search.progress.stopping
    own.iterations, own.stalled_iterations, own.gained = 0, 0, 0.0
    stopping.probes = 0
    for row in search.rows:
        row.multiplier = row.penalty = row.margin = 0.0
    for unknown in search.unknowns:
        unknown.longest_move = 0.0
    forget_curvatures(search)
    fit_scales(search)
    first_curvature(search)


@kernel
def aim_inside(search: LocalSearch, settings: Settings) -> None:
    """Tighten the constraints by a small margin, when only rounding keeps them violated."""
    for j in range(search.progress.pieces, len(search.rows) - settings.equalities):
        row, most = search.rows[j], settings.tol * size_of_row(search, j)
        row.margin = min(2 * (row.margin - row.value) if row.value < 0 else row.margin / 2, most)


@kernel
def find_step(search: LocalSearch, work: Subproblem, settings: Settings) -> bool:
    """The subproblem's direction and multipliers at the point. False if it has none."""
    (rows, size), pieces = search.jacobian.shape, search.progress.pieces
    progress, is_consistent = search.progress, False
    for _ in range(2):  # again, if this is where the equalities first prove dependent
        is_pruned = progress.has_dependent_equalities and not progress.restoring.is_active
        if is_pruned:
            mark_redundant_equalities(search, work, settings)
        for j, row in enumerate(search.rows):
            row.is_redundant = row.is_redundant and is_pruned
            work.offset[j] = np.inf if row.is_redundant else row.value - row.margin
        is_consistent = solve_subproblem(
            work, search.unknowns, search.jacobian, search.curvature, pieces, settings.equalities
        )
        if progress.has_dependent_equalities or not work.has_dependent_equalities[0]:
            break
        progress.has_dependent_equalities = True
    if not (is_consistent and long_dot(work.step, work.step, size) < np.inf):
        return False
    take_multipliers(search, work)
    for i, unknown in enumerate(search.unknowns):
        low, high = unknown.low - unknown.point, unknown.high - unknown.point
        held = work.multiplier[rows + i] - work.multiplier[rows + size + i]
        work.step[i] = clamp(work.step[i], low, high) if held == 0 else low if held > 0 else high
        unknown.origin, unknown.direction = unknown.point, work.step[i]
        unknown.projected_gradient = unknown.gradient + held
    update_penalties(search)
    return True


@kernel
def value_at_point(search: LocalSearch, work: Subproblem) -> float:
    """Return the objective at the point, and leave all the rows' values in `offset`."""
    for j, row in enumerate(search.rows):
        work.offset[j] = row.value
    search.progress.merit = merit_of(search, work.offset)
    return work.offset[least_piece(work.offset, search.progress.pieces)]


@kernel
def promised_gain(search: LocalSearch, work: Subproblem, value: float) -> float:
    """After `find_step`: the merit's gain by the linear model, in terms that do not cancel."""
    gain, size = 0.0, len(search.unknowns)
    for j, row in enumerate(search.rows):
        spare = row.value - (value if j < search.progress.pieces else row.margin)
        if row.multiplier != 0:
            gain += row.multiplier * spare
        if j >= search.progress.pieces and violation_of(row, spare) > 0:
            can_mend = long_dot(search.jacobian[j], work.step, size) != 0
            gain += row.penalty * violation_of(row, spare) * can_mend
    for unknown in search.unknowns:
        gain += unknown.gradient * unknown.direction
    return abs(gain)


@kernel
def is_free(search: LocalSearch) -> bool:
    """Tell whether just one row is active, so that the step is an unconstrained one."""
    active = 0
    for row in search.rows:
        if row.multiplier != 0:
            active += 1
    return active == 1


@kernel
def count_iteration(progress: np.record) -> None:
    """Update the counts of iterations and of stalls, at the end of a line search."""
    own, stopping = progress.optimising, progress.stopping
    gain = progress.merit - progress.line.merit
    own.iterations, own.stalled_iterations = own.iterations + 1, own.stalled_iterations + 1
    own.gained += gain
    if own.gained > stopping.negligible:
        own.gained, own.stalled_iterations, own.has_reset = 0.0, 0, False
    if gain > LARGE_GAIN * stopping.negligible:
        stopping.probes = 0


@kernel
def cannot_catch_up(progress: Any, value: Any) -> Any:
    """Whether the steps promise far too little to reach this `value`. It also takes a batch."""
    is_under_way = progress.optimising.iterations >= _FIRST_ITERATIONS
    is_short = progress.merit + _PROMISES * progress.line.derivative < value
    return is_under_way & (progress.restoring.count == 0) & is_short
