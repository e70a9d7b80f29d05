"""A concave program over an energy covariance, and its current point.

    maximise f(y)  subject to  c_i(y) ≥ 0,  X ⪰ 0,  y_k = tr(A_k X) for k = 0 … K

A_k = g_k g_kᴴ, so y begins with what the K users receive. A_K = I, so y_K = tr X. Any other
unknowns follow. With multipliers z ≥ 0 for c, and π for the equalities, the central path at the
barrier parameter μ is

    ∇f + Σ z_i ∇c_i = (π, 0),    z_i c_i = μ,    X Z = μ I,    Z = −Σ π_k A_k ≻ 0.

The caller states f and c with their derivatives, and every iterate is strictly feasible. X is kept
as a factor L Lᴴ, and each matrix M is seen as Lᴴ M L, in the frame where X = I.
"""

from typing import Annotated

import numpy as np

from ..inputs._links import BeamSet, Link, find_basis, normalise_beams
from ..linalg._matrices import gram, matmul, set_identity
from ..linalg._orthogonal import one_sided_jacobi
from ..linalg._vectors import abs2, copy, dot, fill, inner, scaled, set_row
from ..runtime._compile import kernel
from ..runtime._records import MAX_USERS, ComplexMatrix

MAX_UNKNOWNS = 3 * MAX_USERS + 2
MAX_CONSTRAINTS = 5 * MAX_USERS + 4
Values = Annotated[np.ndarray, "f8", (MAX_CONSTRAINTS,)]
Table = Annotated[np.ndarray, "f8", (MAX_CONSTRAINTS, MAX_UNKNOWNS)]
Square = Annotated[np.ndarray, "f8", (MAX_UNKNOWNS, MAX_UNKNOWNS)]


class PrimalDual:
    """A primal-dual iterate."""

    y: Values
    factor: ComplexMatrix  # Lᵀ: its rows are beams, in the link's basis
    multiplier: Values  # z
    dual: Values  # π: of each user's power, and minus that of tr X


class Program:
    """A program at its current point."""

    users: int
    total_power: int  # the place of tr X in y and in π
    rank: int  # the size of X
    unknowns: int
    constraints: int
    point: PrimalDual
    # What the caller states:
    slack: Values  # c_i(y)
    gradient: Table  # J, with a row for each constraint
    ascent: Values  # ∇f
    curvature: Square  # H, minus the Hessian of f + Σ z_i c_i
    # From `measure`:
    amplitudes: ComplexMatrix  # row k is Lᴴ g_k
    power: ComplexMatrix  # Lᴴ L
    dual_slack: ComplexMatrix  # Lᴴ Z L


@kernel
def dual_matrix(out: ComplexMatrix, program: Program, dual: Values) -> None:
    """The lower triangle of −Lᴴ (Σ price_k A_k) L."""
    size, users = program.rank, program.users
    for i in range(size):
        for j in range(i + 1):
            out[i, j] = scaled(-dual[program.total_power], program.power[i, j])
        for k in range(users):
            share = scaled(dual[k], program.amplitudes[k, i])
            for j in range(i + 1):
                out[i, j] -= share * program.amplitudes[k, j].conjugate()


@kernel
def measure(program: Program, link: Link) -> None:
    """Recompute what depends on L and π, including the first K + 1 entries of y."""
    size, users, point = program.rank, program.users, program.point
    gram(program.power, point.factor, size, size)
    fill(point.y, 0.0, users + 1)
    for i in range(size):
        for k in range(users):
            program.amplitudes[k, i] = inner(point.factor, i, link.reduced, k, size)
            point.y[k] += abs2(program.amplitudes[k, i])
        point.y[program.total_power] += program.power[i, i].real
    dual_matrix(program.dual_slack, program, point.dual)


@kernel
def begin(program: Program, link: Link, power: float) -> None:
    """Start from X = power · I / n, with no constraint stated and no multiplier."""
    find_basis(link)
    program.users, program.rank, program.constraints = link.users, max(link.rank, 1), 0
    program.total_power = link.users
    set_identity(program.point.factor, np.sqrt(power / program.rank), program.rank)
    fill(program.point.dual, 0.0, link.users + 1)
    measure(program, link)


@kernel
def centre(program: Program, link: Link, barrier: float) -> None:
    """Give the stated point the multipliers of the central path at this `barrier`."""
    point = program.point
    for i in range(program.constraints):
        point.multiplier[i] = barrier / program.slack[i]
    point.dual[program.total_power] = -barrier * program.rank / point.y[program.total_power]
    measure(program, link)


@kernel
def copy_point(target: PrimalDual, source: PrimalDual, program: Program) -> None:
    """target ← source."""
    copy(target.y, source.y, program.unknowns)
    copy(target.multiplier, source.multiplier, program.constraints)
    copy(target.dual, source.dual, program.users + 1)
    for i in range(program.rank):
        set_row(target.factor, i, 1.0, source.factor, i, program.rank)


@kernel
def gap_terms(program: Program) -> int:
    """Count the terms of the duality gap. On the central path each equals the barrier μ."""
    return program.rank + program.constraints


@kernel
def mean_gap(program: Program) -> float:
    """The duality gap tr(XZ) + z·c, over the number of its terms."""
    total = dot(program.point.multiplier, program.slack, program.constraints)
    for i in range(program.rank):
        total += program.dual_slack[i, i].real
    return total / gap_terms(program)


@kernel
def form_beams(program: Program, link: Link, beams: BeamSet) -> None:
    """The orthogonal beams of X at full power, strongest first."""
    beams.count = rank = program.rank
    matmul(beams.beam, program.point.factor, link.basis, rank, rank, link.antennas)
    one_sided_jacobi(beams.beam, rank, link.antennas)
    normalise_beams(beams, link)
