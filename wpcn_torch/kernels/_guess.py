"""Beams that nearly meet a demand d at least power, as starts for Newton's method."""

import numpy as np

from ._compile import kernel
from ._linalg import abs2, factor_lu, inner, real_product, solve_lu
from ._links import Beams, Link
from ._newton import Iterate, spread
from ._records import Vector

_SWEEPS = 3
_MOMENTUM = 0.7
_NO_PHASE = 1e-30  # gives a phase to a user whom no beam reaches
_RIDGE = 1e-9  # for users with identical channels
_FIRST_ACTIVE_SETS = 3
_LEAST_POWER = 1e-4  # of a beam that an interior point still has, for it to count


@kernel
def usual_beams(link: Link, extra: int) -> int:
    """How many beams the optimum usually has at most, and so many more."""
    users = link.users
    count = 1 + int(users > 1) + int(users > 8) + int(users > 32) + int(users > 64)
    return min(count + extra, users, link.antennas)


@kernel
def one_beam(point: Iterate, link: Link, demand: Vector) -> None:
    """Serve the neediest user, then give each in turn just what the others leave it short."""
    users, order, own, received = link.users, point.tight, point.column, point.amplitudes
    for k in range(users):
        place = k
        for _ in range(k):
            if not demand[order[place - 1]] < demand[k]:
                break
            order[place] = order[place - 1]
            place -= 1
        order[place], own[k], received[0, k] = k, 0, 0
    for _ in range(_SWEEPS):
        for turn in range(users):
            k = order[turn]
            others = received[0, k] - own[k] + _NO_PHASE
            point.price[k] = (
                1 - np.sqrt(abs2(others) / demand[k]) if abs2(others) < demand[k] else 0
            )
            wanted = others * (np.sqrt(demand[k] / abs2(others)) - 1) if point.price[k] else 0j
            if wanted != own[k]:
                for j in range(users):
                    received[0, j] += (wanted - own[k]) * link.gram[j, k]
                own[k] = wanted
    point.beams = 1


@kernel
def first_beams(point: Iterate, link: Link, demand: Vector, count: int) -> None:
    """Point each of `count` beams at whom the earlier ones reach least.

    Such a pivoted Cholesky factor starts as well as the leading eigenvectors, at far less cost.
    """
    users, left, point.beams = link.users, point.received, count
    for k in range(users):
        left[k] = 1
    for b in range(count):
        user = 0
        for k in range(users):
            if left[k] * demand[k] > left[user] * demand[user]:
                user = k
        scale = 1 / np.sqrt(left[user])
        for k in range(users):
            rest = link.gram[k, user]
            for earlier in range(b):
                rest -= point.amplitudes[earlier, k] * point.amplitudes[earlier, user].conjugate()
            point.amplitudes[b, k] = rest * scale + _NO_PHASE
            left[k] = max(left[k] - abs2(rest) * scale * scale, _RIDGE)


@kernel
def _unit_columns(matrix: np.ndarray, beams: int, users: int) -> None:
    for k in range(users):
        total = 0.0
        for b in range(beams):
            total += abs2(matrix[b, k])
        scale = 1 / np.sqrt(total)
        for b in range(beams):
            matrix[b, k] *= scale


@kernel
def _meet_at_held_phases(point: Iterate, link: Link, demand: Vector, count: int) -> int:
    """Give the `count` tight users just their demand, with the phases D in `move`.

    That solves A s = √d, where A = Re(GᴴG ∘ conj(DᵀD̄)). Returns how many are tight next.
    """
    users, beams, heading, strength = link.users, point.beams, point.move, point.price
    for i in range(count):
        k = point.tight[i]
        for place in range(i):
            j, overlap = point.tight[place], 0j
            for b in range(beams):
                overlap += heading[b, k] * heading[b, j].conjugate()
            point.system[i, place] = point.system[place, i] = real_product(link.gram[k, j], overlap)
        point.system[i, i], point.solution[i] = 1 + _RIDGE, np.sqrt(max(demand[k], 0.0))
    factor_lu(point.system, count)
    solve_lu(point.system, count, point.solution)
    for k in range(users):
        strength[k] = 0
        for b in range(beams):
            point.amplitudes[b, k] = _NO_PHASE
    for i in range(count):
        strength[point.tight[i]] = point.solution[i]
    spread(point.amplitudes, link.gram, strength, heading, beams, users)
    count = 0
    for k in range(users):
        got = 0.0
        for b in range(beams):
            got += real_product(point.amplitudes[b, k], heading[b, k])
        if strength[k] > got - np.sqrt(max(demand[k], 0.0)):
            point.tight[count] = k
            count += 1
    return count


@kernel
def turn_beams(point: Iterate, link: Link, demand: Vector, steps: int) -> None:
    """Hold each user's phases, find the least power that meets the demand with them, repeat."""
    users, beams, heading, before = link.users, point.beams, point.move, point.residual
    count = users
    for k in range(users):
        point.tight[k] = k
    for step in range(steps):
        _unit_columns(point.amplitudes, beams, users)
        for b in range(beams):
            for k in range(users):
                now = point.amplitudes[b, k]
                heading[b, k] = now + _MOMENTUM * (now - before[b, k]) if step else now
                before[b, k] = now
        _unit_columns(heading, beams, users)
        for _ in range(1 if step else _FIRST_ACTIVE_SETS):
            count = _meet_at_held_phases(point, link, demand, count)
    for k in range(users):
        received = 0.0
        for b in range(beams):
            received += abs2(point.amplitudes[b, k])
        point.price[k] = max(point.price[k], 0.0) / np.sqrt(received)


@kernel
def to_full_power(point: Iterate, users: int) -> None:
    """Scale the amplitudes to those of beams with a total power of 1."""
    power = 0.0
    for b in range(point.beams):
        for k in range(users):
            power += point.price[k] * abs2(point.amplitudes[b, k])
    for b in range(point.beams):
        for k in range(users):
            point.amplitudes[b, k] *= 1 / np.sqrt(power)


@kernel
def from_beams(point: Iterate, link: Link, beams: Beams, price: Vector, demand: Vector) -> None:
    """Round orthogonal beams that meet `demand` to those that matter, and the tight users."""
    point.beams = 0
    for b in range(beams.count):
        if inner(beams.beam, b, beams.beam, b, link.antennas).real > _LEAST_POWER:
            point.beams = b + 1
            for k in range(link.users):
                point.amplitudes[b, k] = inner(link.channel, k, beams.beam, b, link.antennas)
    power = 0.0
    for k in range(link.users):
        power += price[k] * demand[k]
    for k in range(link.users):
        point.price[k] = price[k] if price[k] > beams.received[k] - demand[k] / power else 0.0
