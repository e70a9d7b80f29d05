"""Newton's step toward the central path of `_program.py`, in the frame where X = I.

X moves in the HKM direction: Helmberg, Rendl, Vanderbei and Wolkowicz, An interior-point method for
semidefinite programming, SIAM Journal on Optimization 6 (1996). The linearised conditions are

    ΔX = μZ⁻¹ − I + sym(Z⁻¹ Σ Δπ_k A_k)                                              (1)
    Δy_k = tr(A_k ΔX) = d_k + (M Δπ)_k,  d_k = μ tr(A_k Z⁻¹) − y_k,  for k ≤ K        (2)
    Δz = μ/c − z − D J Δy,  D = diag(z/c)                                            (3)
    (Δπ, 0) = ∇f + Jᵀ(z + Δz) − H Δy − (π, 0)                                        (4)

with the Schur complement M_jk = Re tr(A_j Z⁻¹ A_k) = (R Rᵀ)_jk. Let ξ = RᵀΔπ, let u be ξ followed
by the steps of the other unknowns, and T = diag(R, I). Then Δy = (d, 0) + T u, and (4) becomes

    (diag(I, 0) + Tᵀ(H + JᵀDJ)T) u = Tᵀ · (the right side of (4) at u = 0).          (5)

With nearly collinear users, M and the matrix of (5) are singular in double precision. So neither is
formed: each factor comes from orthogonalising a square root.
"""

from typing import Annotated

import numpy as np

from ..linalg._factorisations import cholesky, cholesky_solve, invert_lower, semidefinite_cholesky
from ..linalg._matrices import (
    congruence,
    lower_matvec,
    lower_transposed_matvec,
    matmul,
    outer_of_image,
    pack,
    symmetric_product,
    unpack_combination,
)
from ..linalg._orthogonal import real_gram_schmidt
from ..linalg._vectors import copy, fill, inner, max_norm, scaled
from ..runtime._compile import kernel
from ..runtime._records import MAX_USERS, ComplexMatrix
from ._program import MAX_CONSTRAINTS, MAX_UNKNOWNS, Program, Square, Values, dual_matrix

_RIDGE, _TINY = 1e-13, 1e-150  # for users with identical channels, and with none
_ROUGH_BARRIER = 1e-5  # of the power's worth; under it, each step is refined
_REFINEMENTS = 3


class Direction:
    """Newton's step in every primal and dual unknown."""

    y: Values
    slack: Values
    multiplier: Values
    dual: Values  # the right side of (4), whose later entries end as 0
    primal: ComplexMatrix  # ΔX
    dual_slack: ComplexMatrix  # ΔZ


class NewtonSystem:
    """The linear system of one step."""

    dual_factor: ComplexMatrix  # Cholesky's, of Z
    whitener: ComplexMatrix  # its inverse W, so that WᴴW = Z⁻¹
    whitened: ComplexMatrix  # W A_k, for one k at a time
    # Row k holds the real and imaginary parts of W A_k, and a ridge. Then it is orthonormalised.
    schur_root: Annotated[np.ndarray, "f8", (MAX_USERS + 1, 2 * MAX_USERS**2 + MAX_USERS + 4)]
    schur_factor: Square  # R
    drift: Values  # (d, 0)
    hessian: Square  # diag(I, 0) + Tᵀ H T
    # Its factor, and beside that Tᵀ Jᵀ √D.
    reduced_root: Annotated[np.ndarray, "f8", (MAX_UNKNOWNS, MAX_UNKNOWNS + MAX_CONSTRAINTS)]
    reduced_factor: Square  # Cholesky's, of the matrix of (5)
    column: Values  # of Tᵀ Jᵀ
    xi: Values  # ξ
    correction: Values  # of u
    y_correction: Values  # T times that
    whitened_step: ComplexMatrix  # W (μ I + Σ Δπ_k A_k)


@kernel
def _factor_schur_complement(system: NewtonSystem, program: Program, barrier: float) -> bool:
    """M = R Rᵀ, as the Gram matrix of the W A_k. Also finds d. False unless Z ≻ 0."""
    size, users, whitener, root = program.rank, program.users, system.whitener, system.schur_root
    if not cholesky(system.dual_factor, program.dual_slack, size):
        return False
    invert_lower(whitener, system.dual_factor, size)
    fill(system.drift, 0.0, program.unknowns)
    entries = 2 * size * size
    for k in range(users + 1):
        if k < users:
            trace = outer_of_image(system.whitened, whitener, program.amplitudes, k, size)
        else:
            matmul(system.whitened, whitener, program.power, size, size, size)
            trace = 0.0
            for i in range(size):
                trace += inner(whitener, i, system.whitened, i, size).real
        norm = pack(root, k, system.whitened, size)
        for j in range(users + 1):
            root[k, entries + j] = _RIDGE * norm + _TINY if j == k else 0.0
        system.drift[k] = barrier * trace - program.point.y[k]
    real_gram_schmidt(system.schur_factor, root, users + 1, entries + users + 1)
    return True


@kernel
def _factor_reduced_system(system: NewtonSystem, program: Program) -> None:
    """The matrix of (5) is the Gram matrix of the rows of [chol(diag(I, 0) + TᵀHT), TᵀJᵀ√D]."""
    count, powers = program.unknowns, program.users + 1
    root, column = system.reduced_root, system.column
    congruence(system.hessian, program.curvature, count, system.schur_factor, powers)
    for k in range(powers):
        system.hessian[k, k] += 1
    semidefinite_cholesky(root, system.hessian, count)
    length = count
    for i in range(program.constraints):
        for j in range(count):
            column[j] = program.gradient[i, j]
        if max_norm(column, count) == 0:  # a user without circuit energy adds no column
            continue
        if max_norm(column, powers) > 0:
            lower_transposed_matvec(column, system.schur_factor, powers)
        weight = np.sqrt(program.point.multiplier[i] / program.slack[i])
        for j in range(count):
            root[j, length] = weight * column[j]
        length += 1
    real_gram_schmidt(system.reduced_factor, root, count, length)


@kernel
def _move_y(step: Direction, program: Program, change: Values) -> None:
    """Add `change` to Δy, and bring (3) and (4) up to date."""
    count, point, gradient = program.unknowns, program.point, program.gradient
    for i in range(program.constraints):
        moved = 0.0
        for j in range(count):
            moved += gradient[i, j] * change[j]
        step.slack[i] += moved
        step.multiplier[i] -= moved * point.multiplier[i] / program.slack[i]
    for j in range(count):
        step.y[j] += change[j]
    for j in range(count):
        total = program.ascent[j] - (point.dual[j] if j <= program.users else 0.0)
        for i in range(program.constraints):
            total += (point.multiplier[i] + step.multiplier[i]) * gradient[i, j]
        for k in range(count):
            total -= program.curvature[j, k] * step.y[k]
        step.dual[j] = total


@kernel
def _begin_step(step: Direction, system: NewtonSystem, program: Program, barrier: float) -> None:
    """Set the step to its value for u = 0."""
    fill(system.xi, 0.0, program.users + 1)
    fill(step.y, 0.0, program.unknowns)
    for i in range(program.constraints):
        step.slack[i] = 0
        step.multiplier[i] = barrier / program.slack[i] - program.point.multiplier[i]
    _move_y(step, program, system.drift)


@kernel
def _refine(step: Direction, system: NewtonSystem, program: Program) -> None:
    """Solve (5) for its residual Tᵀ · (the right side of (4)) − (ξ, 0), and add that to u."""
    count, powers, correction = program.unknowns, program.users + 1, system.correction
    copy(correction, step.dual, count)
    lower_transposed_matvec(correction, system.schur_factor, powers)
    for k in range(powers):
        correction[k] -= system.xi[k]
    cholesky_solve(correction, system.reduced_factor, count)
    for k in range(powers):
        system.xi[k] += correction[k]
    copy(system.y_correction, correction, count)
    lower_matvec(system.y_correction, system.schur_factor, powers)
    _move_y(step, program, system.y_correction)


@kernel
def _find_matrix_steps(
    step: Direction, system: NewtonSystem, program: Program, barrier: float
) -> None:
    """Compute ΔX by (1), and ΔZ. W Σ Δπ_k A_k is the rows of `schur_root` combined by ξ."""
    size, whitened = program.rank, system.whitened_step
    unpack_combination(whitened, system.xi, system.schur_root, program.users + 1, size)
    for i in range(size):
        for j in range(i + 1):
            whitened[i, j] += scaled(barrier, system.whitener[i, j])
    symmetric_product(step.primal, system.whitener, whitened, size)
    for i in range(size):
        step.primal[i, i] -= 1
    dual_matrix(step.dual_slack, program, step.dual)


@kernel
def find_step(step: Direction, system: NewtonSystem, program: Program, barrier: float) -> bool:
    """Find Newton's step toward the central path at `barrier`. False if rounding prevents it."""
    if not _factor_schur_complement(system, program, barrier):
        return False
    _factor_reduced_system(system, program)
    _begin_step(step, system, program, barrier)
    worth_of_power = -program.point.dual[program.total_power] * program.point.y[program.total_power]
    for _ in range(1 if barrier > _ROUGH_BARRIER * worth_of_power else _REFINEMENTS):
        _refine(step, system, program)
    _find_matrix_steps(step, system, program, barrier)
    return abs(step.dual[0]) + abs(step.y[program.unknowns - 1]) < np.inf
