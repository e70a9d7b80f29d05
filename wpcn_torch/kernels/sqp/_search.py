"""The main loop: take in the function at the trial, and place the next trial or end."""

import numpy as np

from ..linalg._vectors import clamp
from ..runtime._compile import EntryPoint, kernel
from ._best import keep_if_best
from ._bundle import keep_point
from ._iteration import (
    LARGE_GAIN,
    PATIENCE,
    aim_inside,
    count_iteration,
    find_step,
    is_free,
    promised_gain,
    reset_search,
    value_at_point,
)
from ._line_search import judge_trial, open_line, skip_trial
from ._merit import lagrangian_of, least_piece, merit_of, move_to_trial
from ._probes import nudged, read_nudge, read_probe
from ._residual import size_up_value
from ._restoration import (
    MOST_RESTARTS,
    as_one_piece,
    begin_restoring,
    end_restoring,
    is_restored,
    is_stuck_outside,
    loosen_the_pull,
)
from ._scales import relative_violation
from ._stall_recovery import allow_for_cancellation, forget_a_far_start
from ._state import Bundle, Ending, InverseHessian, LocalSearch, Purpose, Settings, Subproblem
from ._stopping import conclude, is_stationary, measure_best


@kernel
def _is_steep(jacobian: np.ndarray, i: int) -> bool:
    total = 0.0
    for j in range(len(jacobian)):
        total += abs(jacobian[j, i])
    return not total < np.inf


@kernel
def leave_steep_bounds(
    search: LocalSearch, settings: Settings, values: np.ndarray, jacobian: np.ndarray
) -> bool:
    """Move the trial off bounds where the gradient is infinite, as that of √x is at 0.

    A start moves well inside, and any other trial by its last digit. Returns true if it moved.
    """
    is_start, has_any = search.progress.purpose == Purpose.START.value, False
    for i, unknown in enumerate(search.unknowns):
        place, is_free = unknown.trial, unknown.low < unknown.high
        if is_free and (place == unknown.low or place == unknown.high) and _is_steep(jacobian, i):
            if is_start:
                unknown.trial = nudged(place, unknown.low, unknown.high, unknown.scale, i)
            elif np.isfinite(values[0]) and not unknown.has_steep_bound:
                hair = settings.rounding * (abs(place) + settings.rounding * unknown.scale)
                if place == unknown.low:
                    unknown.low = min(place + hair, unknown.high)
                else:
                    unknown.high = max(place - hair, unknown.low)
                unknown.trial = clamp(place, unknown.low, unknown.high)
                unknown.has_steep_bound = True
            has_any = has_any or unknown.trial != place
    return has_any


@kernel
def open_search(search: LocalSearch, settings: Settings) -> None:
    """Initialise a search. Its unknowns must already have their bounds, `scale` and `trial`."""
    progress, stopping, best = search.progress, search.progress.stopping, search.progress.best
    progress.ending, progress.purpose = Ending.RUNNING.value, Purpose.START.value
    progress.starts, progress.has_moved, progress.has_dependent_equalities = 0, False, False
    progress.restoring.count, progress.optimising.has_reset = 0, False
    end_restoring(search, settings)
    stopping.residual, stopping.sensitivity, stopping.nudged_at = np.nan, 0.0, np.nan
    stopping.least_residual, stopping.least_at, stopping.smooth_at = np.inf, np.nan, np.nan
    stopping.least_change, stopping.cancellation = np.inf, 0.0
    best.value, best.violation, best.is_feasible = np.nan, np.inf, False
    for unknown in search.unknowns:
        unknown.point = unknown.best = unknown.trial
        unknown.has_steep_bound = False
    for j, row in enumerate(search.rows):
        row.is_equality = j >= len(search.rows) - settings.equalities
        row.is_redundant, row.least_penalty = False, 0.0


@kernel
def _is_usable(values: np.ndarray, jacobian: np.ndarray, settings: Settings) -> bool:
    """Tell whether the values and gradients are finite. A row at +∞ never binds, and is allowed."""
    for j in range(len(values)):
        total, never_binds = 0.0, values[j] == np.inf and j < len(values) - settings.equalities
        for i in range(jacobian.shape[1]):
            if never_binds:
                jacobian[j, i] = 0.0
            total += abs(jacobian[j, i])
        if not (never_binds or abs(values[j]) + total < np.inf):
            return False
    return values[least_piece(values, settings.pieces)] < np.inf


@kernel
def _step_or_stop(
    search: LocalSearch, work: Subproblem, settings: Settings, is_feasible: bool
) -> Ending:
    """After `find_step`: test the point if the step is not worth taking, or else open a line."""
    progress, value = search.progress, value_at_point(search, work)
    keep_point(search, lagrangian_of(search, work.offset))
    size_up_value(search, settings, value)
    gain, has_one_row = promised_gain(search, work, value), is_free(search)
    # A last step that gains next to nothing still gives the point more digits.
    is_settled = gain <= progress.stopping.negligible / LARGE_GAIN
    is_due = is_settled or progress.optimising.stalled_iterations > has_one_row
    is_pulled = progress.restoring.is_active and progress.restoring.pull > 0
    if is_feasible and not is_pulled and (is_due or progress.purpose == Purpose.PROBE.value):
        if is_stationary(search, work, settings, value):
            return conclude(search, settings, value)
        if progress.purpose == Purpose.PROBE.value:
            return Ending.RUNNING
    progress.purpose = Purpose.LINE.value
    open_line(search, settings, gain)
    return Ending.RUNNING


@kernel
def _iterate(search: LocalSearch, work: Subproblem, settings: Settings) -> Ending:
    """Start the next iteration. If there is no step or progress, restore feasibility or reset H."""
    optimising, restoring = search.progress.optimising, search.progress.restoring
    if restoring.is_active and restoring.pull > 0:
        loosen_the_pull(search, settings)
    for _ in range(MOST_RESTARTS + 4):  # each turn counts a restoration, or uses up a last resort
        violation = relative_violation(search, settings)
        if 0 < violation < settings.tol and optimising.stalled_iterations > 0:
            aim_inside(search, settings)
        has_stalled = optimising.stalled_iterations > PATIENCE
        is_stuck = has_stalled or is_stuck_outside(search.progress, violation)
        if not is_stuck and find_step(search, work, settings):
            return _step_or_stop(search, work, settings, violation == 0)
        if violation > 0 and restoring.count < MOST_RESTARTS:
            begin_restoring(search, work, settings)
        elif not optimising.has_reset:
            optimising.has_reset = True
            reset_search(search)
        elif allow_for_cancellation(search) or forget_a_far_start(search):
            reset_search(search)
        else:
            break
    is_infeasible = restoring.is_active and not search.progress.best.is_feasible
    return Ending.INFEASIBLE if is_infeasible else Ending.STALLED


@kernel
def _start_at_trial(search: LocalSearch, values: np.ndarray, jacobian: np.ndarray) -> None:
    move_to_trial(search, values, jacobian)
    reset_search(search)
    search.progress.starts += 1
    for unknown in search.unknowns:
        unknown.anchor = unknown.point


@kernel
def _take_in(
    search: LocalSearch, settings: Settings, values: np.ndarray, jacobian: np.ndarray
) -> bool:
    """Record a finite trial, and restate its rows during restoration. True if it is feasible."""
    progress, is_feasible = search.progress, keep_if_best(search, settings, values, jacobian)
    if progress.restoring.is_active:
        if is_feasible or is_restored(search, settings, values):
            end_restoring(search, settings)
            progress.purpose = Purpose.START.value
        else:
            as_one_piece(search, settings, values, jacobian)
    return is_feasible


@kernel
def advance(
    search: LocalSearch,
    work: Subproblem,
    settings: Settings,
    values: np.ndarray,
    jacobian: np.ndarray,
) -> None:
    """Take in the rows' `values` and `jacobian` at the trial. They are used as scratch."""
    progress, is_usable = search.progress, _is_usable(values, jacobian, settings)
    progress.has_moved = progress.has_moved or progress.purpose == Purpose.LINE.value
    if not is_usable and leave_steep_bounds(search, settings, values, jacobian):
        return
    is_feasible = is_usable and _take_in(search, settings, values, jacobian)
    if progress.purpose == Purpose.START.value:
        if not is_usable:
            keep_if_best(search, settings, values, jacobian)
            progress.ending = Ending.NO_SLOPE.value
            return
        _start_at_trial(search, values, jacobian)
    elif progress.purpose == Purpose.NUDGE.value:
        if is_usable and read_nudge(search, jacobian):
            progress.purpose = Purpose.START.value
            return
    elif progress.purpose == Purpose.PROBE.value:
        if is_usable:
            read_probe(search, work, settings, jacobian)
        if is_feasible and merit_of(search, values) > progress.merit:
            move_to_trial(search, values, jacobian)
    elif (
        judge_trial(search, work, settings, values, jacobian)
        if is_usable
        else skip_trial(search, settings)
    ):
        count_iteration(progress)
    else:
        return
    progress.ending = _iterate(search, work, settings).value


def advance_each(
    work: Subproblem,
    first: int,
    end: int,
    batch: LocalSearch,
    settings: Settings,
    problems: np.ndarray,
    values: np.ndarray,
    jacobians: np.ndarray,
    is_new: bool,
) -> None:
    """Advance the `problems` from `first` up to `end`, which have those rows of the evaluation.

    Without an evaluation, measure the residual of each one's best trial.
    """
    own, near = batch.curvature, batch.bundle
    for place in range(first, end):
        b = problems[place]
        search = LocalSearch(
            batch.progress[b], batch.unknowns[b], batch.rows[b], batch.jacobian[b],
            batch.best_jacobian[b],
            InverseHessian(
                own.matrix[b], own.diagonal[b], own.steps[b], own.changes[b], own.total[b]
            ),
            Bundle(
                near.points[b], near.gradients[b], near.multipliers[b], near.values[b],
                near.weights[b], near.is_needed[b], near.total[b],
            ),
        )  # fmt: skip
        if is_new:
            open_search(search, settings)
        if len(values):
            advance(search, work, settings, values[place], jacobians[place])
        else:
            search.progress.stopping.residual = measure_best(search, work, settings)


ADVANCE = EntryPoint(advance_each, None, "the search of maximise", 10)
