"""The stopping test: a feasible point has converged when its residual is at most √(10 `tol`).

Let g be the Lagrangian's gradient, s the unknowns' sizes and u the size of the value. Then

    residual² = Σ_i (g_i s_i / u)² + gap / u.

The sum is the squared share of the value that the tangent plane gains over a move of relative
length 1. The gap is what the multipliers miss of complementarity. An unknown near a bound counts
only with what it gains on its way there. At a kink, g is the least in the convex hull of the
gradients nearby, and the gap also has what their tangent planes miss the value by.
"""

from typing import Any

import numpy as np

from ..runtime._compile import kernel
from ._scales import last_digits, size_of
from ._state import InverseHessian, LocalSearch, Settings, Subproblem
from ._subproblem import solve_subproblem

LENIENCE = 10.0  # times `tol`: the most that a converged point may still promise


@kernel
def most_residual(tol: float) -> float:
    """Return the largest residual that a converged point may have."""
    return np.sqrt(LENIENCE * tol)


@kernel
def squared_share(gradient: Any, size: Any, room: Any, unit: Any) -> Any:
    """One unknown's term, where it has so much `room` uphill. It also takes arrays."""
    return np.fmin((gradient * (size / unit)) ** 2, np.abs(gradient) * (room / unit))


def is_held(gradient: Any, size: Any, room: Any, unit: Any) -> Any:
    """Tell whether an unknown's term of the residual is small only because a bound holds it."""
    return room * unit < np.abs(gradient) * size**2


@kernel
def value_noise(gross_gradient: Any, point: Any, first_scale: Any, settings: Settings) -> Any:
    """Estimate the objective's rounding error that comes from one unknown.

    An unknown at 0 has no last digit, so its scale at the start counts too.
    """
    return gross_gradient * (
        last_digits(settings) * np.abs(point) + settings.rounding**1.1 * first_scale
    )


@kernel
def value_unit(value: float, noise: float, sensitivity: float) -> float:
    """Return u, the objective's size; or its `sensitivity`, if it is 0 to within rounding."""
    unit = abs(value) if abs(value) > noise else max(abs(value), sensitivity)
    return unit if unit > 0 else 1.0


@kernel
def room_of(unknown: np.record, gradient: float) -> float:
    """Return how far the bounds let an unknown move along its `gradient`."""
    return unknown.high - unknown.point if gradient > 0 else unknown.point - unknown.low


@kernel
def net_gradient(unknown: np.record, settings: Settings) -> float:
    """Return the Lagrangian's gradient in an unknown, or 0 if its terms cancel to rounding."""
    is_rounding = abs(unknown.gradient) <= last_digits(settings) * unknown.gross_gradient
    return 0.0 if is_rounding else unknown.gradient


@kernel
def take_multipliers(search: LocalSearch, work: Subproblem) -> None:
    """Adopt the subproblem's multipliers, and compute the Lagrangian's gradient."""
    for unknown in search.unknowns:
        unknown.gradient = unknown.gross_gradient = 0.0
    for j, row in enumerate(search.rows):
        row.multiplier = work.multiplier[j]
        if row.multiplier != 0:
            for i, unknown in enumerate(search.unknowns):
                unknown.gradient += row.multiplier * search.jacobian[j, i]
                unknown.gross_gradient += abs(row.multiplier * search.jacobian[j, i])


@kernel
def size_up_value(search: LocalSearch, settings: Settings, value: float) -> None:
    """Compute the objective's `unit`, and the gain in it that is `negligible`."""
    stopping, noise = search.progress.stopping, search.progress.stopping.cancellation
    for unknown in search.unknowns:
        if unknown.low < unknown.point < unknown.high:  # a bound is met exactly
            noise += value_noise(
                unknown.gross_gradient, unknown.point, unknown.first_scale, settings
            )
    if stopping.sensitivity == 0 and not search.progress.restoring.is_active:
        # Of the pieces alone: far from feasibility, a constraint's multiplier may have any size.
        for k in range(settings.pieces):
            for i, unknown in enumerate(search.unknowns):
                share = search.rows[k].multiplier * abs(search.jacobian[k, i])
                stopping.sensitivity += share * size_of(unknown)
    stopping.unit = value_unit(value, noise, stopping.sensitivity)
    stopping.negligible = settings.tol * abs(value) + noise


@kernel
def residual_at_point(search: LocalSearch, settings: Settings, value: float) -> float:
    """Return the KKT residual at the point, under the rows' multipliers."""
    unit, total = search.progress.stopping.unit, 0.0
    for j, row in enumerate(search.rows):
        if row.multiplier != 0:
            spare = row.value - value if j < search.progress.pieces else row.value
            total += abs(row.multiplier * spare) / unit
    for unknown in search.unknowns:
        gradient = net_gradient(unknown, settings)
        total += squared_share(gradient, size_of(unknown), room_of(unknown, gradient), unit)
    return np.sqrt(total)


@kernel
def solve_for_least_residual(
    search: LocalSearch, work: Subproblem, gradients: np.ndarray, pieces: int, equalities: int
) -> bool:
    """Find the multipliers of least residual: those of the subproblem under H = 2 diag(s²)/u."""
    size, own = len(search.unknowns), search.curvature
    for i in range(size):
        work.metric[i] *= 2 * work.metric[i] / search.progress.stopping.unit  # it held s
    diagonal = InverseHessian(
        own.matrix[:0], work.metric[:size], own.steps[:0], own.steps[:0], own.total
    )
    return solve_subproblem(work, search.unknowns, gradients, diagonal, pieces, equalities)
