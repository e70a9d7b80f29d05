"""Newton's method on the optimality conditions of min tr S with g_kᴴ S g_k ≥ d_k.

They are V = GΛGᴴV for multipliers λ ≥ 0, and that each user with a multiplier gets just its demand.
Beams lie in the span of the channels, so only K×K matrices appear: with the amplitudes Y = (GᴴV)ᵀ,

    ΔYᵀ = (r + TΛr)/(1 + s) + T ΔΛ Yᵀ,    r = GᴴGΛYᵀ − Yᵀ,    T = Gᴴ((1 + s) I − GΛGᴴ)⁻¹G,

and Δλ solves ‖y_k‖² + 2 Re(y_kᴴ Δy_k) = d_k(λ + Δλ) for the active users.
"""

import numpy as np

from ..inputs._links import BeamSet, Link, normalise_beams
from ..linalg._factorisations import lu_factor, lu_solve
from ..linalg._matrices import add_outer, add_weighted_product, matmul, mirror
from ..linalg._vectors import column_inner, dot, fill, real_product, scaled
from ..runtime._compile import kernel
from ..runtime._records import ComplexMatrix, ComplexVector, Indices, Matrix, Vector

LAST_STEP = 3e-6  # convergence is quadratic, so this leaves an error of about 1e-11
_MOST_TURN = 0.3  # of any active user's amplitudes in one step, relative to their size
_LEAST_SHIFT, _MOST_SHIFT = 1e-8, 1e3
_SHIFTS, _SHIFT_GROWTH = 5, 4.0
_RIDGE = 1e-15  # splits the multiplier evenly between users with identical channels
# The final multipliers are lowered by this share of the headroom, and by more than rounding.
_LOWERING, _LEAST_LOWERING = 1e-10, 2e-13


class Demand:
    """The power that each user must receive, as an affine function of the multipliers' step Δλ.

    That is amount − by_cost (nominal·Δλ) − by_level (sensitivity·Δλ).
    """

    amount: Vector
    nominal: Vector  # the amount without its back-off, so that nominal·Δλ is the added cost
    by_cost: Vector
    sensitivity: Vector  # −∂ ln u/∂λ
    by_level: Vector


class ActiveSet:
    """The users who get just their demand, and a linear system with a row for each."""

    count: int
    user: Indices
    matrix: Matrix
    solution: Vector


class BeamIterate:
    """A point of Newton's method, and its step."""

    beams: int
    amplitudes: ComplexMatrix  # Y, with a row for each beam
    dual: Vector  # λ
    amplitude_step: ComplexMatrix  # ΔY
    dual_step: Vector  # Δλ
    # Scratch
    received: Vector  # ‖y_k‖²
    residual: ComplexMatrix  # rᵀ
    transfer: ComplexMatrix  # T
    column: ComplexVector  # of T
    active: ActiveSet
    active_step: Vector  # Δλ, with 0 for the other users
    coefficients: ComplexMatrix  # of the channels in each beam


@kernel
def hold_fixed(demand: Demand, users: int) -> None:
    """Make the amount independent of the multipliers."""
    for k in range(users):
        demand.nominal[k] = demand.by_cost[k] = demand.sensitivity[k] = demand.by_level[k] = 0


@kernel
def find_transfer(point: BeamIterate, link: Link, shift: float) -> bool:
    """Compute T's lower triangle. Return false unless (1 + s) I − GΛGᴴ is positive definite."""
    users, transfer = link.users, point.transfer
    for k in range(users):
        for j in range(k + 1):
            transfer[k, j] = scaled(1 / (1 + shift), link.gram[k, j])
    for k in range(users):
        if point.dual[k] != 0:
            pivot = 1 - point.dual[k] * transfer[k, k].real
            if not pivot > 0:
                return False
            add_outer(transfer, k, point.dual[k] / pivot, users, point.column)
    return True


@kernel
def _find_residual(point: BeamIterate, link: Link) -> float:
    """Find r and what the users receive. Returns the size of r, weighted by the multipliers."""
    users, beams, residual = link.users, point.beams, point.residual
    for b in range(beams):
        for k in range(users):
            residual[b, k] = -point.amplitudes[b, k]
    add_weighted_product(residual, point.amplitudes, point.dual, link.gram, beams, users)
    size = 0.0
    for k in range(users):
        size += point.dual[k] * column_inner(residual, k, k, beams).real
        point.received[k] = column_inner(point.amplitudes, k, k, beams).real
    return np.sqrt(size)


@kernel
def _find_shift(point: BeamIterate, link: Link, residual: float) -> float:
    """Find T, and return its s; NaN at a saddle, where a beam is missing.

    I − GΛGᴴ is singular at the optimum. A shift as large as the residual pins the beams' phase,
    and keeps the convergence quadratic.
    """
    shift = 2 * residual + _LEAST_SHIFT
    if find_transfer(point, link, shift):
        return shift
    for _ in range(_SHIFTS - 1):
        shift *= _SHIFT_GROWTH
        if not shift < _MOST_SHIFT:
            break
        if find_transfer(point, link, shift):
            find_transfer(point, link, 2 * shift)  # well clear of the singularity just passed
            return 2 * shift
    return np.nan


@kernel
def _step_at_fixed_duals(point: BeamIterate, link: Link) -> bool:
    """Compute the step ΔY for Δλ = 0. Return false if there is none."""
    users, beams, step = link.users, point.beams, point.amplitude_step
    shift = _find_shift(point, link, _find_residual(point, link))
    if not shift > 0:
        return False
    mirror(point.transfer, users, 1.0)
    for b in range(beams):
        for k in range(users):
            step[b, k] = point.residual[b, k]
    add_weighted_product(step, point.residual, point.dual, point.transfer, beams, users)
    for b in range(beams):
        for k in range(users):
            step[b, k] = scaled(1 / (1 + shift), step[b, k])
    return True


@kernel
def _add_to_step(point: BeamIterate, dual_step: Vector, users: int) -> None:
    """ΔYᵀ += T diag(price_step) Yᵀ."""
    step, amplitudes = point.amplitude_step, point.amplitudes
    add_weighted_product(step, amplitudes, dual_step, point.transfer, point.beams, users)


@kernel
def _choose_active(point: BeamIterate, demand: Demand, users: int) -> None:
    """Choose the active users. One whose surplus outweighs its multiplier gets λ_k = 0."""
    active = point.active
    active.count = 0
    for k in range(users):
        if point.dual[k] * abs(demand.amount[k]) > point.received[k] - demand.amount[k]:
            point.dual_step[k], active.user[active.count] = 0, k
            active.count += 1
        else:
            point.dual_step[k] = -point.dual[k]
    _add_to_step(point, point.dual_step, users)


@kernel
def _solve_for_dual_step(point: BeamIterate, demand: Demand, users: int) -> None:
    """Solve for the Δλ of the active users that gives each just its demand."""
    active, amplitudes = point.active, point.amplitudes
    added_cost = dot(demand.nominal, point.dual_step, users)
    lower = dot(demand.sensitivity, point.dual_step, users)
    for i in range(active.count):
        k = active.user[i]
        unmet = demand.amount[k] - point.received[k]
        unmet -= demand.by_cost[k] * added_cost + demand.by_level[k] * lower
        for b in range(point.beams):
            unmet -= 2 * real_product(amplitudes[b, k], point.amplitude_step[b, k])
        active.solution[i] = unmet
        for place in range(active.count):
            j = active.user[place]
            active.matrix[i, place] = (
                2 * real_product(point.transfer[k, j], column_inner(amplitudes, j, k, point.beams))
                + demand.by_cost[k] * demand.nominal[j]
                + demand.by_level[k] * demand.sensitivity[j]
            )
        active.matrix[i, i] *= 1 + _RIDGE
    lu_factor(active.matrix, active.count)
    lu_solve(active.solution, active.matrix, active.count)
    fill(point.active_step, 0.0, users)
    for i in range(active.count):
        point.dual_step[active.user[i]] = point.active_step[active.user[i]] = active.solution[i]
    _add_to_step(point, point.active_step, users)


@kernel
def newton_step(point: BeamIterate, link: Link, demand: Demand) -> float:
    """Move the beams and the multipliers, and leave the `dual_step` that was taken.

    Returns the size of the full step, which is NaN if there is none.
    """
    users, active = link.users, point.active
    if not _step_at_fixed_duals(point, link):
        return np.nan
    _choose_active(point, demand, users)
    _solve_for_dual_step(point, demand, users)
    turn, dual_change = 0.0, dot(point.dual_step, point.dual_step, users)
    for i in range(active.count):
        k = active.user[i]
        moved = column_inner(point.amplitude_step, k, k, point.beams).real
        turn = max(turn, moved / point.received[k])
    # The phase between nearly orthogonal users is almost free, and a full step can go anywhere.
    damping = _MOST_TURN / max(np.sqrt(turn), _MOST_TURN)
    for k in range(users):
        for b in range(point.beams):
            point.amplitudes[b, k] += scaled(damping, point.amplitude_step[b, k])
        point.dual_step[k] = max(damping * point.dual_step[k], -point.dual[k])
        point.dual[k] += point.dual_step[k]
    return np.sqrt(dual_change + turn) if active.count else np.nan


@kernel
def conclude(point: BeamIterate, link: Link, headroom: float, beams: BeamSet) -> bool:
    """Form the beams V = G Λ Yᵀ. True if the multipliers, lowered a little, are dual feasible."""
    for b in range(point.beams):
        for k in range(link.users):
            point.coefficients[b, k] = scaled(point.dual[k], point.amplitudes[b, k])
    beams.count = point.beams
    matmul(beams.beam, point.coefficients, link.channel, point.beams, link.users, link.antennas)
    normalise_beams(beams, link)
    lowering = max(_LOWERING * min(headroom, 1.0), _LEAST_LOWERING)
    is_feasible = find_transfer(point, link, lowering / 2)
    for k in range(link.users):
        point.dual[k] /= 1 + lowering
    return is_feasible
