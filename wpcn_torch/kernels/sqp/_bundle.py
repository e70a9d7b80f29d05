"""A bundle of nearby gradients: at a kink none is 0, but a convex combination of them is.

We call that combination the *mix*. The same mix of the multipliers gives those of the maximum, and
the same mix of the derivatives in a parameter is the maximum's derivative in it.
"""

import numpy as np

from ..linalg._vectors import add_multiple, fill
from ..runtime._compile import kernel
from ._residual import most_residual, room_of, solve_for_least_residual, squared_share
from ._scales import size_at_a_kink
from ._state import LocalSearch, Settings, Subproblem

_LAST_DIGIT = 1e-3  # of the digits that are taken to be uncertain


@kernel
def _is_nearby(unknown: np.record, settings: Settings, move: float) -> bool:
    return abs(move) <= most_residual(settings.tol) * size_at_a_kink(unknown)


@kernel
def _keep_multipliers(search: LocalSearch, place: int, lagrangian: float) -> None:
    search.bundle.values[place] = lagrangian
    for j, row in enumerate(search.rows):
        search.bundle.multipliers[place, j] = row.multiplier


@kernel
def keep_trial(
    search: LocalSearch, work: Subproblem, settings: Settings, lagrangian: float
) -> None:
    """After `observe`, add the trial to the bundle's ring buffer if it is near the point."""
    for i, unknown in enumerate(search.unknowns):
        if not _is_nearby(unknown, settings, work.move[i]):
            return
    bundle = search.bundle
    ring, place = len(bundle.values) - 1, 1
    for _ in range(ring):
        place = 1 + bundle.total[0] % ring
        bundle.total[0] += 1
        if bundle.total[0] <= ring or not bundle.is_needed[place]:
            break
    bundle.is_needed[place] = False
    _keep_multipliers(search, place, lagrangian)
    for i, unknown in enumerate(search.unknowns):
        bundle.points[place, i] = unknown.trial
        bundle.gradients[place, i] = unknown.gradient - work.change[i]


@kernel
def keep_point(search: LocalSearch, lagrangian: float) -> None:
    """Store the current point first in the bundle, with a weight of 1."""
    bundle = search.bundle
    _keep_multipliers(search, 0, lagrangian)
    fill(bundle.weights, 0.0, len(bundle.weights))
    bundle.weights[0] = 1.0
    for i, unknown in enumerate(search.unknowns):
        bundle.points[0, i], bundle.gradients[0, i] = unknown.point, unknown.gradient


@kernel
def _linearisation_error(
    search: LocalSearch, settings: Settings, place: int, value: float
) -> float:
    """How far that trial's tangent misses the `value`; infinite if the trial is not nearby."""
    bundle = search.bundle
    tangent = bundle.values[place]
    for i, unknown in enumerate(search.unknowns):
        move = unknown.point - bundle.points[place, i]
        if not _is_nearby(unknown, settings, move):
            return np.inf
        tangent += bundle.gradients[place, i] * move
    return abs(tangent - value)


@kernel
def residual_of_mix(
    search: LocalSearch, work: Subproblem, settings: Settings, value: float
) -> float:
    """After `keep_point`, return the least residual of any mix of the bundle's gradients.

    It leaves the weights in `multiplier`, and the mixed gradient in `normal`.
    """
    bundle, size, unit = search.bundle, len(search.unknowns), search.progress.stopping.unit
    # Steep sides blur the value widely, so here it counts as 0 only to its very last digit.
    if abs(value) > _LAST_DIGIT * search.progress.stopping.negligible:
        unit = abs(value)
    count = min(1 + bundle.total[0], len(bundle.values))
    for place in range(count):
        work.offset[place] = _linearisation_error(search, settings, place, value)
    for i, unknown in enumerate(search.unknowns):
        work.metric[i] = size_at_a_kink(unknown)
    if not solve_for_least_residual(search, work, bundle.gradients[:count], count, 0):
        return np.inf
    total = 0.0
    fill(work.normal, 0.0, size)
    for place in range(count):
        bundle.is_needed[place] = work.multiplier[place] > 0
        if bundle.is_needed[place]:
            total += work.multiplier[place] * work.offset[place] / unit
            add_multiple(work.normal, work.multiplier[place], bundle.gradients[place], size)
    for i, unknown in enumerate(search.unknowns):
        room = room_of(unknown, work.normal[i])
        total += squared_share(work.normal[i], size_at_a_kink(unknown), room, unit)
    return np.sqrt(total)


@kernel
def keep_mix(search: LocalSearch, work: Subproblem) -> None:
    """After `residual_of_mix`, make its weights those of the maximum."""
    bundle = search.bundle
    for place in range(min(1 + bundle.total[0], len(bundle.values))):
        bundle.weights[place] = work.multiplier[place]
