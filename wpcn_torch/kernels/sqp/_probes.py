"""A small gradient can mislead, and then only a move can tell.

An unknown may gain much over a way far longer than its size, as on a thin margin or in a huge unit.
Over a move s the Lagrangian's gradient falls by y. If it is a concave quadratic, Cauchy and Schwarz
give its second derivative in unknown i as at least y_i²/(s·y), which bounds that gain. Where the
trials so far show too little, a *probe* moves just the unknowns in doubt.

A gradient of exactly 0 may lie on a saddle, as that of an unused beam does. A *nudge* moves such
unknowns, and the search goes on from there if that gives them a gradient.
"""

from typing import Any

import numpy as np

from ..linalg._vectors import add_multiple, clamp
from ..runtime._compile import kernel
from ._bfgs import widen
from ._residual import LENIENCE, most_residual, room_of
from ._scales import extent, size_of
from ._state import LocalSearch, Purpose, Settings, Subproblem

NEARBY = 1e-2  # of the value: the most Σ |s · y| of a move that shows the point's curvature
NUDGE = 0.1  # of an unknown's size


@kernel
def observe(search: LocalSearch, work: Subproblem, jacobian: np.ndarray) -> bool:
    """Find the trial's `move` and `change`, and the curvature that they show. True if nearby."""
    size, stopping, product, spread = len(search.unknowns), search.progress.stopping, 0.0, 0.0
    for i, unknown in enumerate(search.unknowns):
        work.move[i], work.change[i] = unknown.trial - unknown.origin, unknown.gradient
    for j, row in enumerate(search.rows):
        if row.multiplier != 0:
            add_multiple(work.change, -row.multiplier, jacobian[j], size)
    for i in range(size):
        product += work.move[i] * work.change[i]
        spread += abs(work.move[i] * work.change[i])
    is_nearby = spread <= NEARBY * stopping.unit
    if product > 0 and (is_nearby or search.progress.purpose == Purpose.PROBE.value):
        counted = max(spread, stopping.negligible)  # so that rounding shows no curvature
        for i, unknown in enumerate(search.unknowns):
            unknown.least_curvature = max(unknown.least_curvature, work.change[i] ** 2 / counted)
    return is_nearby


@kernel
def forget_curvatures(search: LocalSearch) -> None:
    """Discard the curvature estimates, once the point has moved away from where they held."""
    for unknown in search.unknowns:
        unknown.least_curvature = 0.0


@kernel
def distrust_if_collapsed(search: LocalSearch, settings: Settings) -> None:
    """Demand a probe where a scale has shrunk so far that any gradient would pass the test.

    The curvatures may be those of a ridge's sides, and say nothing of the way along it.
    """
    for unknown in search.unknowns:
        if size_of(unknown) < most_residual(settings.tol) * unknown.first_scale:
            forget_curvatures(search)
            return


@kernel
def _allowed_gain(search: LocalSearch, settings: Settings) -> float:
    stopping = search.progress.stopping
    return LENIENCE * max(stopping.negligible, settings.tol * stopping.unit)


@kernel
def _is_in_doubt(unknown: np.record, gradient: float, allowed: float) -> bool:
    curvature = unknown.least_curvature
    is_flat = gradient != 0 and (curvature == 0 or gradient**2 > allowed * curvature)
    return is_flat and abs(gradient) * room_of(unknown, gradient) > allowed


@kernel
def aim_probe(search: LocalSearch, settings: Settings, gradient: np.ndarray) -> bool:
    """Move each unknown in doubt up its `gradient`, past any maximum nearby. False if none is."""
    allowed, has_any = _allowed_gain(search, settings), False
    for i, unknown in enumerate(search.unknowns):
        unknown.trial = unknown.point
        if _is_in_doubt(unknown, gradient[i], allowed):
            far_enough = allowed / abs(gradient[i])
            # A size that has collapsed gives way to that unknown's share of the allowed gain.
            shortest = min(far_enough / len(search.unknowns), unknown.first_scale)
            length = min(far_enough, max(size_of(unknown), shortest))
            place = unknown.point + np.sign(gradient[i]) * length
            unknown.trial, has_any = clamp(place, unknown.low, unknown.high), True
    return has_any


@kernel
def read_probe(
    search: LocalSearch, work: Subproblem, settings: Settings, jacobian: np.ndarray
) -> None:
    """Let H move the unknowns further whose gradient has lasted."""
    observe(search, work, jacobian)
    allowed = _allowed_gain(search, settings)
    for i, unknown in enumerate(search.unknowns):
        if work.move[i] * unknown.gradient > 0 and _is_in_doubt(unknown, unknown.gradient, allowed):
            widen(search.curvature, i, size_of(unknown) / abs(unknown.gradient))


@kernel
def has_gradient(jacobian: np.ndarray, i: int) -> bool:
    """Tell whether any row has a nonzero derivative in unknown `i`."""
    for j in range(len(jacobian)):  # noqa: SIM110  (Numba has no generators)
        if jacobian[j, i] != 0:
            return True
    return False


@kernel
def nudged(place: Any, low: Any, high: Any, scale: Any, i: Any) -> Any:
    """Return a point a little way from `place`, for unknown `i` or for arrays of unknowns."""
    shift = NUDGE * np.minimum(scale, high - low) * np.cos(1.0 * i * i)
    is_inside = (low <= place + shift) & (place + shift <= high)
    return np.minimum(np.maximum(place + (2 * is_inside - 1) * shift, low), high)


@kernel
def aim_nudge(search: LocalSearch, settings: Settings, value: float) -> bool:
    """Move each unknown that has no gradient.

    False if none can, or that was tried at this maximum.
    """
    stopping, has_any = search.progress.stopping, False
    if abs(value - stopping.nudged_at) <= _allowed_gain(search, settings):
        return False
    stopping.nudged_at = value
    growth = extent(search)  # beams that the function normalises grow, and leave the unused behind
    for i, unknown in enumerate(search.unknowns):
        unknown.trial = unknown.point
        if not has_gradient(search.jacobian, i):
            unknown.scale = max(unknown.scale, unknown.first_scale * growth)
            unknown.trial = nudged(unknown.point, unknown.low, unknown.high, unknown.scale, i)
        has_any = has_any or unknown.trial != unknown.point
    return has_any


@kernel
def read_nudge(search: LocalSearch, jacobian: np.ndarray) -> bool:
    """Put the unknowns back that still have no gradient. True if any are left."""
    has_any = False
    for i, unknown in enumerate(search.unknowns):
        if not has_gradient(jacobian, i):
            unknown.trial = unknown.point
        has_any = has_any or unknown.trial != unknown.point
    return has_any
