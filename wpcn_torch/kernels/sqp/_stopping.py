"""Whether the search ends at the point, and how."""

import numpy as np

from ..linalg._vectors import long_dot
from ..runtime._compile import kernel
from ._best import keep_point_as_best
from ._bundle import keep_mix, keep_point, residual_of_mix
from ._iteration import LARGE_GAIN, PATIENCE, value_at_point
from ._merit import lagrangian_of, violation_of
from ._probes import aim_nudge, aim_probe, distrust_if_collapsed
from ._residual import (
    LENIENCE,
    most_residual,
    net_gradient,
    residual_at_point,
    size_up_value,
    solve_for_least_residual,
    take_multipliers,
)
from ._restoration import MOST_RESTARTS, end_restoring
from ._scales import allowed_violation, fit_scales, size_of, tolerated_move
from ._state import Ending, LocalSearch, Purpose, Settings, Subproblem


@kernel
def _least_residual_near(stopping: np.record, value: float) -> float:
    """Return the least residual seen at this value. Not every test sees both sides of a kink."""
    is_as_high = abs(value - stopping.least_at) <= LARGE_GAIN * stopping.negligible
    return stopping.least_residual if is_as_high else np.inf


@kernel
def _is_worth_polishing(progress: np.record, settings: Settings) -> bool:
    """Tell whether a point that only just passes needs a reset: at a kink, H can collapse early."""
    own = progress.optimising
    has_had_its_chance = own.has_reset and own.stalled_iterations >= PATIENCE / 2
    return progress.stopping.residual**2 > settings.tol and not has_had_its_chance


@kernel
def is_stationary(search: LocalSearch, work: Subproblem, settings: Settings, value: float) -> bool:
    """Apply the stopping test at a feasible point. If only a move can tell, place a probe."""
    progress, stopping, most = (
        search.progress,
        search.progress.stopping,
        most_residual(settings.tol),
    )
    stopping.residual = residual_at_point(search, settings, value)
    stopping.smooth_at = value if stopping.residual <= most else stopping.smooth_at
    needs_mix = stopping.residual > most and progress.optimising.stalled_iterations > 0
    if needs_mix:
        stopping.residual = min(stopping.residual, residual_of_mix(search, work, settings, value))
    else:
        for i, unknown in enumerate(search.unknowns):
            work.normal[i] = net_gradient(unknown, settings)
    is_least = stopping.residual < _least_residual_near(stopping, value)
    if is_least and not progress.restoring.is_active:
        stopping.least_residual, stopping.least_at = stopping.residual, value
    was_probe, progress.purpose = progress.purpose == Purpose.PROBE.value, Purpose.LINE.value
    if not stopping.residual <= most:
        return False
    if not was_probe:
        if needs_mix and _is_worth_polishing(progress, settings):
            return False
        distrust_if_collapsed(search, settings)
    if aim_probe(search, settings, work.normal):
        if stopping.probes < PATIENCE and not was_probe:
            progress.purpose, stopping.probes = Purpose.PROBE.value, stopping.probes + 1
        return False
    if needs_mix:
        keep_mix(search, work)
    return True


@kernel
def _is_flat(search: LocalSearch, value: float) -> bool:
    """Whether a least piece has no gradient."""
    for k in range(search.progress.pieces):
        gradient = search.jacobian[k]
        if search.rows[k].value == value and long_dot(gradient, gradient, len(gradient)) == 0:
            return True
    return False


@kernel
def _is_best_still_feasible(search: LocalSearch, settings: Settings) -> bool:
    """Check the best trial again, since the tolerances shrink with the scales."""
    for j in range(settings.pieces, len(search.rows)):
        row, allowed = search.rows[j], 0.0
        for i, unknown in enumerate(search.unknowns):
            allowed += abs(search.best_jacobian[j, i]) * tolerated_move(unknown.best, unknown.scale)
        if violation_of(row, row.best_value) > allowed:
            return False
    return True


@kernel
def _was_higher_elsewhere(search: LocalSearch, settings: Settings, value: float) -> bool:
    """Whether a feasible trial led by more than rounding and a tolerated violation explain."""
    lead = LARGE_GAIN * search.progress.stopping.negligible
    for j in range(settings.pieces, len(search.rows)):
        row, allowed = (
            search.rows[j],
            allowed_violation(search, settings, j, search.jacobian[j], False),
        )
        lead += LENIENCE * abs(row.multiplier) * (allowed + row.margin)
    return search.progress.best.value > value + lead and _is_best_still_feasible(search, settings)


@kernel
def conclude(search: LocalSearch, settings: Settings, value: float) -> Ending:
    """End at this stationary point, unless a nudge or a higher trial may lead further."""
    progress = search.progress
    if aim_nudge(search, settings, value):
        progress.purpose = Purpose.NUDGE.value
        return Ending.RUNNING
    if _is_flat(search, value) and not progress.has_moved:
        return Ending.NO_SLOPE
    if progress.restoring.is_active:
        return Ending.STALLED if progress.best.is_feasible else Ending.INFEASIBLE
    is_beaten = _was_higher_elsewhere(search, settings, value)
    if is_beaten and progress.starts > MOST_RESTARTS:
        return Ending.STALLED
    lost_by_nudge = value < progress.best.value == progress.stopping.nudged_at
    if is_beaten or (lost_by_nudge and progress.starts <= MOST_RESTARTS):
        progress.purpose = Purpose.START.value
        for unknown in search.unknowns:
            unknown.trial = unknown.best
        return Ending.RUNNING
    keep_point_as_best(search, settings, value)
    return Ending.CONVERGED


@kernel
def measure_best(search: LocalSearch, work: Subproblem, settings: Settings) -> float:
    """The residual of the best trial, under the multipliers that suit it. It spoils the search.

    The search's `jacobian` must be its `best_jacobian`. A violated constraint counts as active.
    """
    progress, tested = search.progress, np.inf
    if progress.restoring.is_active:
        end_restoring(search, settings)
    else:
        tested = _least_residual_near(progress.stopping, progress.best.value)
    for unknown in search.unknowns:
        unknown.point = unknown.best
    for j, row in enumerate(search.rows):
        is_violated = j >= settings.pieces and (row.is_equality or row.best_value < 0)
        row.value = 0.0 if is_violated else row.best_value
    fit_scales(search)
    value = value_at_point(search, work)
    progress.stopping.unit = abs(value) if value != 0 else 1.0
    for i, unknown in enumerate(search.unknowns):
        work.metric[i] = size_of(unknown)
    if not solve_for_least_residual(
        search, work, search.jacobian, settings.pieces, settings.equalities
    ):
        return np.inf
    take_multipliers(search, work)
    size_up_value(search, settings, value)
    keep_point(search, lagrangian_of(search, work.offset))
    alone = residual_at_point(search, settings, value)
    return min(alone, residual_of_mix(search, work, settings, value), tested)
