"""A primal-dual interior-point method for concave programs over an energy covariance X ⪰ 0.

The unknowns y are what the K users receive, g_kᴴ X g_k, then tr X, then any others. The caller
states constraints c_i(y) ≥ 0 and an objective, with their slopes and curvature, and every iterate
is strictly feasible. X moves in the HKM direction. It is kept as a factor L Lᴴ, and each step is
solved by orthogonalising square roots: with nearly collinear users, the usual Schur complement is
singular in double precision.
"""

from typing import Annotated

import numpy as np

from ._compile import kernel, summing_kernel
from ._linalg import abs2, cholesky, combine, orthogonalise
from ._links import Beams, Link, deliver, reduce
from ._records import MAX_USERS, ComplexMatrix

MAX_UNKNOWNS = 2 * MAX_USERS + 2
MAX_CONSTRAINTS = 3 * MAX_USERS + 4
Values = Annotated[np.ndarray, "f8", (MAX_CONSTRAINTS,)]
Table = Annotated[np.ndarray, "f8", (MAX_CONSTRAINTS, MAX_UNKNOWNS)]
Roots = Annotated[np.ndarray, "f8", (MAX_UNKNOWNS, 2 * MAX_USERS**2 + MAX_USERS + 4)]

_KEEP = 0.02  # the least share of each slack and multiplier that a step leaves
_SHORTEN = 0.75
_RIDGE = 1e-13  # for users with identical channels
_LEAST_PIVOT = 1e-14  # of its diagonal entry
_ROUGH_BARRIER = 1e-5  # relative; under it, each step is refined


class Program:
    """A program at its current point."""

    users: int
    rank: int
    unknowns: int
    constraints: int
    y: Values
    # What the caller states:
    slack: Values  # c_i(y)
    gradient: Table  # a row for each constraint
    ascent: Values  # the objective's gradient
    curvature: Table  # minus the Hessian of the objective and of Σ multiplier_i c_i
    # The rest of the point:
    multiplier: Values
    price: Values  # of each user's power, and minus that of tr X; Z = −Σ price_i A_i ≻ 0
    factor: ComplexMatrix  # Lᵀ: its rows are beams, in the link's basis
    amplitudes: ComplexMatrix  # row k is Lᴴ g_k
    dual: ComplexMatrix  # Lᴴ Z L
    # A step, with those of X and Z in the frame where X = I:
    step: Values
    slack_step: Values
    multiplier_step: Values
    price_step: Values
    primal_step: ComplexMatrix
    dual_step: ComplexMatrix
    # Scratch
    power: ComplexMatrix  # Lᴴ L
    whitener: ComplexMatrix
    trial: ComplexMatrix
    roots: Roots
    stacked: Roots
    schur: Table
    system: Table
    bent: Table
    solution: Values
    correction: Values


@summing_kernel
def _triangulate(rows: Roots, count: int, length: int, parts: Table) -> None:
    """Orthonormalise `rows`, so that old row k is Σ_i parts[k, i] · new row i."""
    for k in range(count):
        for i in range(k):
            parts[k, i] = 0
        length_squared = np.inf
        for _ in range(2):  # again, unless little of the row was lost
            lost = 0.0
            for i in range(k):
                part = 0.0
                for m in range(length):
                    part += rows[i, m] * rows[k, m]
                for m in range(length):
                    rows[k, m] -= part * rows[i, m]
                parts[k, i], lost = parts[k, i] + part, lost + part * part
            length_squared = 0.0
            for m in range(length):
                length_squared += rows[k, m] * rows[k, m]
            if length_squared > 1e-6 * lost:
                break
        parts[k, k] = np.sqrt(length_squared)
        scale = 1 / parts[k, k]
        for m in range(length):
            rows[k, m] *= scale


@kernel
def _priced(program: Program, price: Values, out: ComplexMatrix) -> None:
    """The lower triangle of −Lᴴ (Σ price_i A_i) L."""
    size, users = program.rank, program.users
    for i in range(size):
        for j in range(i + 1):
            out[i, j] = -price[users] * program.power[i, j]
        for k in range(users):
            share = price[k] * program.amplitudes[k, i]
            for j in range(i + 1):
                out[i, j] -= share * program.amplitudes[k, j].conjugate()


@kernel
def measure(program: Program, link: Link) -> None:
    """Bring what follows from `factor` and `price` up to date."""
    size, users, factor = program.rank, program.users, program.factor
    for k in range(users + 1):
        program.y[k] = 0
    for i in range(size):
        for k in range(users + i + 1):
            total = 0j
            for m in range(size):
                other = link.reduced[k, m] if k < users else factor[k - users, m]
                total += factor[i, m].conjugate() * other
            if k < users:
                program.amplitudes[k, i] = total
                program.y[k] += abs2(total)
            else:
                program.power[i, k - users], program.power[k - users, i] = total, total.conjugate()
        program.y[users] += program.power[i, i].real
    _priced(program, program.price, program.dual)


@kernel
def begin(program: Program, link: Link, power: float) -> None:
    """Start from X = power · I / n, with no constraint stated and no price on any user."""
    reduce(link)
    program.users, program.rank, program.constraints = link.users, max(link.rank, 1), 0
    for i in range(program.rank):
        for j in range(program.rank):
            program.factor[i, j] = np.sqrt(power / program.rank) if i == j else 0.0
    for k in range(link.users + 1):
        program.price[k] = 0
    measure(program, link)


@kernel
def centre(program: Program, link: Link, barrier: float) -> None:
    """Give the stated point the multipliers of the central path at this `barrier`."""
    for i in range(program.constraints):
        program.multiplier[i] = barrier / program.slack[i]
    program.price[program.users] = -barrier * program.rank / program.y[program.users]
    measure(program, link)


@kernel
def copy_point(target: Program, source: Program) -> None:
    """All that `measure` and the caller need to state the point again."""
    target.rank, target.constraints = source.rank, source.constraints
    for i in range(source.constraints):  # there are no fewer of these than unknowns
        target.y[i], target.price[i] = source.y[i], source.price[i]
        target.multiplier[i] = source.multiplier[i]
    for i in range(source.rank):
        for j in range(source.rank):
            target.factor[i, j] = source.factor[i, j]


@kernel
def mean_gap(program: Program) -> float:
    """The duality gap over the number of its terms."""
    total = 0.0
    for i in range(program.rank):
        total += program.dual[i, i].real
    for i in range(program.constraints):
        total += program.multiplier[i] * program.slack[i]
    return total / (program.rank + program.constraints)


@kernel
def _find_roots(program: Program, barrier: float) -> bool:
    """Factorise the Schur complement tr(A_i Z⁻¹ A_j X) as `schur` `schur`ᵀ.

    Also sets `correction` to how the powers would move at unchanged prices.
    """
    size, users, white, roots = program.rank, program.users, program.whitener, program.roots
    for i in range(size):
        for j in range(i + 1):
            program.trial[i, j] = program.dual[i, j]
    if not cholesky(program.trial, size):
        return False
    for i in range(size):  # the inverse of that factor
        for j in range(size):
            rest = complex(1.0 * (i == j))
            for m in range(j, i):
                rest -= program.trial[i, m] * white[m, j]
            white[i, j] = rest * (1 / program.trial[i, i].real)
    for k in range(users + 1):  # the entries of whitener · A_k
        squares, trace = 0.0, 0.0
        for i in range(size):
            seen = 0j
            for m in range(i + 1):
                seen += white[i, m] * program.amplitudes[min(k, users - 1), m]
            for j in range(size):
                entry = seen * program.amplitudes[min(k, users - 1), j].conjugate()
                if k == users:
                    entry = 0j
                    for m in range(i + 1):
                        entry += white[i, m] * program.power[m, j]
                    trace += (entry * white[i, j].conjugate()).real
                roots[k, 2 * (i * size + j)], roots[k, 2 * (i * size + j) + 1] = (
                    entry.real,
                    entry.imag,
                )
                squares += abs2(entry)
            trace += abs2(seen) if k < users else 0.0
        for j in range(users + 1):
            roots[k, 2 * size * size + j] = _RIDGE * np.sqrt(squares) + 1e-150 if j == k else 0.0
        program.correction[k] = barrier * trace - program.y[k]
    _triangulate(roots, users + 1, 2 * size * size + users + 1, program.schur)
    return True


@kernel
def _to_frame(program: Program, table: Table, row: int) -> None:
    """Restate a gradient in y for the unknowns ξ, with y's powers moved by `schur` · ξ."""
    for j in range(program.users + 1):
        total = 0.0
        for k in range(j, program.users + 1):
            total += table[row, k] * program.schur[k, j]
        table[row, j] = total


@kernel
def _factorise_system(program: Program) -> None:
    """Factorise Newton's matrix for (ξ, the other unknowns) as `system` `system`ᵀ."""
    count, bent, system, stacked = program.unknowns, program.bent, program.system, program.stacked
    for j in range(count):
        for k in range(count):
            system[j, k] = program.curvature[j, k]
        _to_frame(program, system, j)
    for j in range(count):
        for k in range(count):
            bent[j, k] = system[k, j]
        _to_frame(program, bent, j)
        bent[j, j] += 1.0 if j <= program.users else 0.0
        for k in range(count):  # Cholesky's method, for a matrix that may be singular
            rest = bent[j, k] if k <= j else 0.0
            for m in range(k if k <= j else 0):
                rest -= stacked[j, m] * stacked[k, m]
            if k == j:
                least = _LEAST_PIVOT * bent[j, j]  # one that is lost is marked by its sign
                stacked[j, j] = np.sqrt(rest) if rest > least else -np.sqrt(least)
            else:
                stacked[j, k] = rest / stacked[k, k] if k < j and stacked[k, k] > 0 else 0.0
    for i in range(program.constraints):
        weight = np.sqrt(program.multiplier[i] / program.slack[i])
        for j in range(count):
            bent[0, j] = weight * program.gradient[i, j]
        _to_frame(program, bent, 0)
        for j in range(count):
            stacked[j, count + i] = bent[0, j]
    _triangulate(stacked, count, count + program.constraints, system)


@kernel
def _substitute(lower: Table, size: int, vector: Values, is_transposed: bool) -> None:
    """vector ← lower⁻¹ vector, or lower⁻ᵀ vector."""
    for turn in range(size):
        i = size - 1 - turn if is_transposed else turn
        for done in range(turn):
            j = size - 1 - done if is_transposed else done
            vector[i] -= (lower[j, i] if is_transposed else lower[i, j]) * vector[j]
        vector[i] /= lower[i, i]


@kernel
def _find_matrix_steps(program: Program, barrier: float) -> None:
    """X's step is barrier · Z⁻¹ − I + sym(Z⁻¹ Σ Δprice_i A_i), and Z's follows from the prices."""
    size, white, moved = program.rank, program.whitener, program.trial
    for i in range(size):
        for j in range(size):
            place, total = 2 * (i * size + j), barrier * white[i, j]
            for k in range(program.users + 1):
                total += program.solution[k] * complex(
                    program.roots[k, place], program.roots[k, place + 1]
                )
            moved[i, j] = total
    for i in range(size):
        for j in range(i + 1):
            total = complex(-2.0 * (i == j))
            for m in range(j, size):
                total += (
                    white[m, i].conjugate() * moved[m, j] + moved[m, i].conjugate() * white[m, j]
                )
            program.primal_step[i, j] = total * 0.5
    _priced(program, program.price_step, program.dual_step)


@kernel
def _add_to_step(program: Program, change: Values) -> None:
    """Move the step of y by `change`, and those of the slacks, multipliers and prices with it."""
    for i in range(program.constraints):
        moved = 0.0
        for j in range(program.unknowns):
            moved += program.gradient[i, j] * change[j]
        program.slack_step[i] += moved
        program.multiplier_step[i] -= moved * program.multiplier[i] / program.slack[i]
    for j in range(program.unknowns):
        program.step[j] += change[j]
    for j in range(program.unknowns):  # the Lagrangian's slope, which is a price or should be 0
        total = program.ascent[j] - (program.price[j] if j <= program.users else 0.0)
        for i in range(program.constraints):
            total += (program.multiplier[i] + program.multiplier_step[i]) * program.gradient[i, j]
        for k in range(program.unknowns):
            total -= program.curvature[j, k] * program.step[k]
        program.price_step[j] = total


@kernel
def find_step(program: Program, barrier: float) -> bool:
    """Newton's step toward the central path at `barrier`. False if rounding has won."""
    count, powers, correction = program.unknowns, program.users + 1, program.correction
    if not _find_roots(program, barrier):
        return False
    _factorise_system(program)
    for j in range(count):
        program.step[j], program.solution[j] = 0, 0
        correction[j] = correction[j] if j < powers else 0.0
    for i in range(program.constraints):
        program.slack_step[i] = 0
        program.multiplier_step[i] = barrier / program.slack[i] - program.multiplier[i]
    _add_to_step(program, correction)
    for _ in range(
        1 if barrier > -_ROUGH_BARRIER * program.price[powers - 1] * program.y[powers - 1] else 3
    ):
        for j in range(count):
            program.bent[0, j] = program.price_step[j]
        _to_frame(program, program.bent, 0)
        for j in range(count):
            correction[j] = program.bent[0, j] - (program.solution[j] if j < powers else 0.0)
        _substitute(program.system, count, correction, False)
        _substitute(program.system, count, correction, True)
        for j in range(powers - 1, -1, -1):
            program.solution[j] += correction[j]
            correction[j] *= program.schur[j, j]
            for k in range(j):
                correction[j] += program.schur[j, k] * correction[k]
        _add_to_step(program, correction)
    _find_matrix_steps(program, barrier)
    return abs(program.price_step[0]) + abs(program.step[count - 1]) < np.inf


@kernel
def _stays_positive(program: Program, is_primal: bool, keep: float, length: float) -> bool:
    """Whether X or Z, less the share `keep` of it, does. Leaves its Cholesky factor in `trial`."""
    for i in range(program.rank):
        for j in range(i + 1):
            now = complex(1.0 * (i == j)) if is_primal else program.dual[i, j]
            step = program.primal_step[i, j] if is_primal else program.dual_step[i, j]
            program.trial[i, j] = (1 - keep) * now + length * step
    return cholesky(program.trial, program.rank)


@kernel
def longest_step(program: Program, is_primal: bool) -> float:
    """How much of the step the primal or the dual unknowns can take, by the linear model."""
    length = 1.0
    for i in range(program.constraints):
        now = program.slack[i] if is_primal else program.multiplier[i]
        step = program.slack_step[i] if is_primal else program.multiplier_step[i]
        if length * step < (_KEEP - 1) * now:
            length = (_KEEP - 1) * now / step
    for _ in range(100):
        if not length > 1e-12 or _stays_positive(program, is_primal, _KEEP, length):
            break
        length *= _SHORTEN
    return length


@kernel
def take_step(program: Program, link: Link, primal: float, dual: float) -> None:
    """Move by those shares of the step."""
    size, factor = program.rank, program.factor
    if _stays_positive(program, True, 0.0, primal):
        for i in range(size):
            for m in range(size):
                total = 0j
                for j in range(i, size):
                    total += program.trial[j, i] * factor[j, m]
                factor[i, m] = total
    for j in range(program.unknowns):
        program.y[j] += primal * program.step[j]
        if j <= program.users:
            program.price[j] += dual * program.price_step[j]
    for i in range(program.constraints):
        program.multiplier[i] += dual * program.multiplier_step[i]
    measure(program, link)


@kernel
def next_barrier(program: Program, length: float, least: float) -> float:
    """Aim low after a step of the full `length` 1, and at the centre after a short one."""
    return max(mean_gap(program) * max(0.03, (1 - length) ** 2, 0.15 * (length < 1)), least)


@kernel
def form_beams(program: Program, link: Link, beams: Beams) -> None:
    """The orthogonal beams of X at full power, strongest first."""
    beams.count = program.rank
    combine(beams.beam, program.rank, program.factor, link.basis, program.rank, link.antennas)
    orthogonalise(beams.beam, program.rank, link.antennas)
    deliver(beams, link)
