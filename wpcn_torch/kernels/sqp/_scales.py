"""Scaling: what counts as large or small. Each measure here is independent of the units."""

from typing import Any

import numpy as np

from ..runtime._compile import kernel
from ._bfgs import forget
from ._merit import violation_of
from ._state import LocalSearch, Settings

_FIRST_STEP = 0.25  # of the scales
FEASIBLE = 1e-6  # of the unknowns: a constraint that so short a move would mend counts as met
LAST_DIGITS = 1e-12  # of a number: what a long computation in double precision leaves uncertain


@kernel
def last_digits(settings: Settings) -> float:
    """Return the relative uncertainty of a computed number, in the problem's precision."""
    return max(LAST_DIGITS, 4 * settings.rounding)


@kernel
def size_of(unknown: np.record) -> float:
    """Return an unknown's typical size: how far it might well move."""
    return max(unknown.scale, abs(unknown.point))


@kernel
def size_at_a_kink(unknown: np.record) -> float:
    """Return an unknown's size, but at least its first: a ridge's steep sides shrink scales."""
    return max(size_of(unknown), unknown.first_scale)


@kernel
def size_of_row(search: LocalSearch, j: int) -> float:
    """Return a row's typical size, |row| + Σ |gradient · x| at the point."""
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
    """Lower a scale if the point has shrunk far below the start. It also takes arrays."""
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
    """Return how far an unknown may have to move for a constraint to count as met."""
    return FEASIBLE * np.abs(place) + LAST_DIGITS * scale


@kernel
def allowed_violation(
    search: LocalSearch, settings: Settings, j: int, gradient: np.ndarray, is_at_the_trial: bool
) -> float:
    """Return the violation of constraint `j` that still counts as feasible."""
    allowed = 0.0
    for i, unknown in enumerate(search.unknowns):
        place = unknown.trial if is_at_the_trial else unknown.point
        allowed += abs(gradient[i]) * tolerated_move(place, unknown.scale)
    return allowed if search.rows[j].is_equality else min(allowed, settings.most_violation)


@kernel
def relative_violation(search: LocalSearch, settings: Settings) -> float:
    """Return the worst violation at the point over its constraint's size; 0 if it is feasible."""
    worst = 0.0
    for j in range(search.progress.pieces, len(search.rows)):
        violation = violation_of(search.rows[j], search.rows[j].value)
        if violation > 0 and violation > allowed_violation(
            search, settings, j, search.jacobian[j], False
        ):
            worst = max(worst, violation / size_of_row(search, j))
    return worst
