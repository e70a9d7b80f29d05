"""The best trial of a search, and the best of several searches."""

from typing import Any

import numpy as np

from ..linalg._vectors import copy
from ..runtime._compile import kernel
from ._merit import least_piece, violation_of
from ._scales import FEASIBLE, allowed_violation
from ._state import LocalSearch, Settings


@kernel
def rank_of(value: Any, has_converged: Any) -> Any:
    """Return the score that feasible restarts are ranked by, for numbers or tensors.

    One that has not converged must lead by more than rounding or a tolerated violation explains.
    """
    return value + FEASIBLE * abs(value) * has_converged


@kernel
def is_better(value: float, violation: float, is_feasible: bool, best: Any) -> bool:
    """Tell whether a trial beats `best`: feasibility comes first, and then the value."""
    if best.is_feasible:
        return is_feasible and value > best.value
    return is_feasible or violation <= best.violation


@kernel
def keep_if_best(
    search: LocalSearch, settings: Settings, values: np.ndarray, jacobian: np.ndarray
) -> bool:
    """Record the trial if it is the best so far. Return true if it is feasible."""
    best, value = search.progress.best, values[least_piece(values, settings.pieces)]
    worst, is_feasible, stopping = 0.0, True, search.progress.stopping
    if 0 < abs(value - best.value) < stopping.least_change:
        stopping.least_change = abs(value - best.value)
    for j in range(settings.pieces, len(values)):
        violation = np.inf if np.isnan(values[j]) else violation_of(search.rows[j], values[j])
        if violation > 0:
            allowed = allowed_violation(search, settings, j, jacobian[j], True)
            worst, is_feasible = max(worst, violation), is_feasible and violation <= allowed
    if is_better(value, worst, is_feasible, best):
        best.value, best.violation, best.is_feasible = value, worst, is_feasible
        for unknown in search.unknowns:
            unknown.best = unknown.trial
        for j, row in enumerate(search.rows):
            row.best_value = values[j]
            copy(search.best_jacobian[j], jacobian[j], len(search.unknowns))
    return is_feasible


@kernel
def keep_point_as_best(search: LocalSearch, settings: Settings, value: float) -> None:
    """Record the current, feasible point as the best, even if a trial was slightly higher."""
    best = search.progress.best
    best.value, best.violation, best.is_feasible = value, 0.0, True
    for unknown in search.unknowns:
        unknown.best = unknown.point
    for j, row in enumerate(search.rows):
        row.best_value = row.value
        copy(search.best_jacobian[j], search.jacobian[j], len(search.unknowns))
        if j >= settings.pieces:
            best.violation = max(best.violation, violation_of(row, row.value))
