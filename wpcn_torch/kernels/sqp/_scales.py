"""What counts as large or small. Each measure here is the same in any units."""

from typing import Any

import numpy as np

from ..runtime._compile import kernel
from ._bfgs import forget
from ._merit import violation_of
from ._state import Goal, LocalSearch

_FIRST_STEP = 0.25  # of the scales
FEASIBLE = 1e-6  # of the unknowns: a constraint that so short a move would mend counts as met
LAST_DIGITS = 1e-12  # of a number: what a long computation in double precision leaves uncertain


@kernel
def last_digits(goal: Goal) -> float:
    """The same, in the problem's precision."""
    return max(LAST_DIGITS, 4 * goal.rounding)


@kernel
def size_of(unknown: np.record) -> float:
    """How far it might well move."""
    return max(unknown.scale, abs(unknown.point))


@kernel
def size_at_a_kink(unknown: np.record) -> float:
    """The steep sides of a ridge shrink the scales, though the way along it may be long."""
    return max(size_of(unknown), unknown.first_scale)


@kernel
def size_of_row(search: LocalSearch, j: int) -> float:
    """|row| + Σ |gradient · x| at the point."""
    size = abs(search.rows[j].value)
    for i, unknown in enumerate(search.unknowns):
        size += abs(search.jacobian[j, i] * unknown.point)
    return size


@kernel
def extent(search: LocalSearch) -> float:
    """The root mean square of the unknowns, in their first scales."""
    total = 0.0
    for unknown in search.unknowns:
        total += (unknown.point / unknown.first_scale) ** 2
    return np.sqrt(total / len(search.unknowns))


@kernel
def shrunk_scale(scale: Any, first_scale: Any, shrinkage: float) -> Any:
    """A start that was far too large tells no scale. It also takes arrays."""
    return np.minimum(scale, first_scale * shrinkage) if 0 < shrinkage < FEASIBLE else scale


@kernel
def fit_scales(search: LocalSearch) -> None:
    """Lower each scale that is out of proportion to the rows, as in an unknown of a tiny unit."""
    for j in range(len(search.rows)):
        size = size_of_row(search, j)
        if size > 0:
            for i, unknown in enumerate(search.unknowns):
                if abs(search.jacobian[j, i]) * unknown.scale > size:
                    unknown.scale = size / abs(search.jacobian[j, i])
    is_first = search.progress.starts == 0
    shrinkage = np.inf if is_first else extent(search) / search.progress.first_extent
    for unknown in search.unknowns:
        unknown.scale = shrunk_scale(unknown.scale, unknown.first_scale, shrinkage)
        unknown.scale = size_of(unknown)
        if unknown.high > unknown.low:
            unknown.scale = min(unknown.scale, unknown.high - unknown.low)
        if is_first:
            unknown.first_scale = unknown.scale
    if is_first:
        search.progress.first_extent = extent(search)


@kernel
def first_curvature(search: LocalSearch) -> None:
    """A diagonal H, whose step goes a short way up the least piece."""
    leader, steepness = 0, 0.0
    for k in range(search.progress.pieces):
        if search.rows[k].value < search.rows[leader].value:
            leader = k
    for i, unknown in enumerate(search.unknowns):
        steepness += (search.jacobian[leader, i] * unknown.scale) ** 2 / len(search.unknowns)
    factor = _FIRST_STEP / np.sqrt(steepness) if steepness > 0 else 1.0
    for i, unknown in enumerate(search.unknowns):
        search.curvature.diagonal[i] = factor * unknown.scale**2
    forget(search.curvature)


@kernel
def tolerated_move(place: Any, scale: Any) -> Any:
    """Of an unknown, to mend a constraint. It also takes arrays."""
    return FEASIBLE * np.abs(place) + LAST_DIGITS * scale


@kernel
def allowed_violation(
    search: LocalSearch, goal: Goal, j: int, gradient: np.ndarray, is_at_the_trial: bool
) -> float:
    """Of constraint `j`, where it has this `gradient`."""
    allowed = 0.0
    for i, unknown in enumerate(search.unknowns):
        place = unknown.trial if is_at_the_trial else unknown.point
        allowed += abs(gradient[i]) * tolerated_move(place, unknown.scale)
    return allowed if search.rows[j].is_equality else min(allowed, goal.most_violation)


@kernel
def relative_violation(search: LocalSearch, goal: Goal) -> float:
    """The worst at the point, as a share of its constraint's size; 0 if the point is feasible."""
    worst = 0.0
    for j in range(search.progress.pieces, len(search.rows)):
        violation = violation_of(search.rows[j], search.rows[j].value)
        if violation > 0 and violation > allowed_violation(
            search, goal, j, search.jacobian[j], False
        ):
            worst = max(worst, violation / size_of_row(search, j))
    return worst
