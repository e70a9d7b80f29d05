"""The fast route: Newton's method on the optimality conditions, from a guess of the beams.

Beams live in the span of the downlink channels, V = G X, so only K×K matrices appear:
user k receives the amplitudes in column k of Y = (GᴴV)ᵀ, and at the optimum X = diag(λ) Yᵀ.
"""

import numpy as np

from ._compile import kernel
from ._linalg import abs2, add_outer, combine, dot, factor_lu, mirror, real_product, solve_lu
from ._links import Beams, Link, deliver
from ._records import ComplexMatrix, ComplexVector, Indices, Matrix, Vector
from ._reply import Demand

LAST_STEP = 3e-6  # convergence is quadratic, so this leaves an error of about 1e-11
_MOST_TURN = 0.3  # of any tight user's amplitudes in one step, relative to their size
_LEAST_SHIFT = 1e-8
_RIDGE = 1e-15  # splits the price evenly between users with identical channels


class Iterate:
    """A point of Newton's method."""

    beams: int
    amplitudes: ComplexMatrix  # Y, with a row for each beam
    price: Vector  # λ
    price_step: Vector  # the last change of λ
    # Scratch
    received: Vector
    transfer: ComplexMatrix  # Gᴴ((1 + shift) I − GΛGᴴ)⁻¹G
    move: ComplexMatrix  # the change of Y
    residual: ComplexMatrix
    tight: Indices
    system: Matrix
    solution: Vector
    column: ComplexVector


@kernel
def find_transfer(point: Iterate, link: Link, shift: float) -> bool:
    """The lower triangle of `transfer`. False unless (1 + shift) I − GΛGᴴ is positive definite."""
    users, transfer, scale = link.users, point.transfer, 1 / (1 + shift)
    for k in range(users):
        for j in range(k + 1):
            transfer[k, j] = complex(scale * link.gram[k, j].real, scale * link.gram[k, j].imag)
    for k in range(users):
        if point.price[k] != 0:
            pivot = 1 - point.price[k] * transfer[k, k].real
            if not pivot > 0:
                return False
            add_outer(transfer, k, point.price[k] / pivot, users, point.column)
    return True


@kernel
def spread(
    target: ComplexMatrix, matrix: ComplexMatrix, factor: Vector, source: ComplexMatrix,
    beams: int, users: int,
) -> None:  # fmt: skip
    """target[b] += matrix · (factor ∘ source[b]) for each beam, with a Hermitian `matrix`."""
    for j in range(users):
        if factor[j] != 0:
            for b in range(beams):
                share = complex(factor[j] * source[b, j].real, factor[j] * source[b, j].imag)
                for k in range(users):
                    target[b, k] += share * matrix[j, k].conjugate()


@kernel
def _move_at_held_prices(point: Iterate, link: Link) -> bool:
    """Set `move` to what brings Y onto GᴴGΛY. False at a saddle, where a beam is missing."""
    users, beams, price, residual = link.users, point.beams, point.price, point.residual
    for b in range(beams):
        for k in range(users):
            residual[b, k] = -point.amplitudes[b, k]
    spread(residual, link.gram, price, point.amplitudes, beams, users)
    size = 0.0
    for k in range(users):
        point.received[k] = 0
        for b in range(beams):
            size += price[k] * abs2(residual[b, k])
            point.received[k] += abs2(point.amplitudes[b, k])
    # I − GΛGᴴ is singular at the optimum. A shift as large as the residual pins the beams' phase
    # and keeps the convergence quadratic.
    least = shift = 2 * np.sqrt(size) + _LEAST_SHIFT
    for _ in range(5):
        if find_transfer(point, link, shift):
            break
        shift *= 4
        if not shift < min(300 * least, 1e3):
            return False
    if shift > least:  # well clear of the singularity that was just passed
        shift *= 2
        find_transfer(point, link, shift)
    mirror(point.transfer, users, 1.0)
    for b in range(beams):
        for k in range(users):
            point.move[b, k] = residual[b, k] = residual[b, k] * (1 / (1 + shift))
    spread(point.move, point.transfer, price, residual, beams, users)
    return True


@kernel
def _find_price_step(point: Iterate, users: int, demand: Demand) -> int:
    """The change of λ that keeps the tight users tight and frees the rest. Returns their number."""
    amplitudes, step, count = point.amplitudes, point.price_step, 0
    for k in range(users):
        step[k] = -point.price[k]
        if point.price[k] * abs(demand.amount[k]) > point.received[k] - demand.amount[k]:
            step[k], point.tight[count] = 0, k
            count += 1
    for j in range(users):  # what freeing a user does to the others
        if step[j] != 0:
            spread(point.move, point.transfer, step, amplitudes, point.beams, users)
            break
    cheaper, lower = dot(demand.demand, step, users), dot(demand.retreat, step, users)
    for i in range(count):
        k = point.tight[i]
        unmet = (
            demand.amount[k]
            - point.received[k]
            - demand.share[k] * cheaper
            - demand.shift[k] * lower
        )
        for b in range(point.beams):
            unmet -= 2 * real_product(amplitudes[b, k], point.move[b, k])
        point.solution[i] = unmet
        for place in range(count):
            j, overlap = point.tight[place], 0j
            for b in range(point.beams):
                overlap += amplitudes[b, k] * amplitudes[b, j].conjugate()
            point.system[i, place] = (
                2 * real_product(point.transfer[k, j], overlap)
                + demand.share[k] * demand.demand[j]
                + demand.shift[k] * demand.retreat[j]
            )
        point.system[i, i] *= 1 + _RIDGE
    factor_lu(point.system, count)
    solve_lu(point.system, count, point.solution)
    return count


@kernel
def newton_step(point: Iterate, link: Link, demand: Demand) -> float:
    """Move the beams and the prices toward meeting `demand` at least power.

    Returns the size of the full step, which is NaN if there is none.
    """
    users, step = link.users, point.price_step
    if not _move_at_held_prices(point, link):
        return np.nan
    count = _find_price_step(point, users, demand)
    for k in range(users):
        point.system[0, k] = 0
    change = point.system[0]
    for i in range(count):
        step[point.tight[i]] = change[point.tight[i]] = point.solution[i]
    spread(point.move, point.transfer, change, point.amplitudes, point.beams, users)
    turn, size = 0.0, 0.0
    for i in range(count):
        k, moved = point.tight[i], 0.0
        for b in range(point.beams):
            moved += abs2(point.move[b, k])
        turn = max(turn, moved / point.received[k])
    # The phase between nearly orthogonal users is almost free, and a full step can go anywhere.
    damping = _MOST_TURN / max(np.sqrt(turn), _MOST_TURN)
    for k in range(users):
        for b in range(point.beams):
            point.amplitudes[b, k] += damping * point.move[b, k]
        size += step[k] * step[k]
        step[k] = max(damping * step[k], -point.price[k])
        point.price[k] += step[k]
    return np.sqrt(size + turn) if count else np.nan


@kernel
def conclude(point: Iterate, link: Link, room: float, beams: Beams) -> bool:
    """Form the beams V = G Λ Yᵀ. True if the prices, lowered a little, are dual feasible."""
    for b in range(point.beams):
        for k in range(link.users):
            point.move[b, k] = point.amplitudes[b, k] * point.price[k]
    beams.count = point.beams
    combine(beams.beam, point.beams, point.move, link.channel, link.users, link.antennas)
    deliver(beams, link)
    slack = max(1e-10 * min(room, 1.0), 2e-13)
    is_feasible = find_transfer(point, link, slack / 2)
    for k in range(link.users):
        point.price[k] /= 1 + slack
    return is_feasible
