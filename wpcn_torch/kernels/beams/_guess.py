"""Beams that nearly meet a demand d at least power, as starts for Newton's method."""

import numpy as np

from ..inputs._links import BeamSet, Link, amplitude, beam_power
from ..linalg._factorisations import lu_factor, lu_solve
from ..linalg._matrices import add_weighted_product, normalise_columns
from ..linalg._vectors import abs2, column_inner, dot, fill, real_product, scaled
from ..runtime._compile import kernel
from ..runtime._records import ComplexMatrix, ComplexVector, Indices, Vector
from ._newton import ActiveSet, BeamIterate

_USERS_PER_BEAM = (1, 8, 32, 64)  # past each of these, the optimum often has one more beam
_SWEEPS = 3
_MOMENTUM = 0.7
_NO_PHASE = 1e-30  # gives a phase to a user whom no beam reaches
_RIDGE = 1e-9  # for users with identical channels
_FIRST_ACTIVE_SETS = 3
_LEAST_POWER = 1e-4  # of a beam that an interior point still has, for it to count


class Guess:
    """Working memory for the starting points."""

    neediest: Indices  # the users, by falling demand
    own: ComplexVector  # how much of each user's channel the one beam holds
    unreached: Vector  # the share of each channel that lies outside the beams so far
    phases: ComplexMatrix  # D: each user's amplitudes, at norm 1
    last_phases: ComplexMatrix  # without momentum
    strength: Vector  # s, in V = G diag(s) Dᵀ
    active: ActiveSet


@kernel
def usual_beams(link: Link, extra: int) -> int:
    """Estimate the rank of the optimal covariance, and add `extra` beams to it."""
    count = 1 + extra
    for users in _USERS_PER_BEAM:
        if link.users > users:
            count += 1
    return min(count, link.users, link.antennas)


@kernel
def _sort_by_need(order: Indices, demand: Vector, users: int) -> None:
    for k in range(users):
        place = k
        for _ in range(k):
            if not demand[order[place - 1]] < demand[k]:
                break
            order[place] = order[place - 1]
            place -= 1
        order[place] = k


@kernel
def one_beam(point: BeamIterate, guess: Guess, link: Link, demand: Vector) -> None:
    """Serve the neediest user, then give each in turn just what the others leave it short."""
    users, own, amplitudes = link.users, guess.own, point.amplitudes
    _sort_by_need(guess.neediest, demand, users)
    for k in range(users):
        own[k], amplitudes[0, k] = 0, 0
    for _ in range(_SWEEPS):
        for turn in range(users):
            k = guess.neediest[turn]
            others = amplitudes[0, k] - own[k] + _NO_PHASE
            wanted, point.dual[k] = 0j, 0
            if abs2(others) < demand[k]:
                point.dual[k] = 1 - np.sqrt(abs2(others) / demand[k])
                wanted = scaled(np.sqrt(demand[k] / abs2(others)) - 1, others)
            if wanted != own[k]:
                for j in range(users):
                    amplitudes[0, j] += (wanted - own[k]) * link.gram[j, k]
                own[k] = wanted
    point.beams = 1


@kernel
def first_beams(point: BeamIterate, guess: Guess, link: Link, demand: Vector, count: int) -> None:
    """Point each of `count` beams at whom the earlier ones reach least.

    That starts as well as the leading eigenvectors, at far less cost.
    """
    users, unreached, point.beams = link.users, guess.unreached, count
    fill(unreached, 1.0, users)
    for b in range(count):
        user = 0
        for k in range(users):
            if unreached[k] * demand[k] > unreached[user] * demand[user]:
                user = k
        scale = 1 / np.sqrt(unreached[user])
        for k in range(users):
            rest = link.gram[k, user] - column_inner(point.amplitudes, user, k, b)
            point.amplitudes[b, k] = scaled(scale, rest) + _NO_PHASE
            unreached[k] = max(unreached[k] - abs2(rest) * scale * scale, _RIDGE)


@kernel
def _meet_at_held_phases(point: BeamIterate, guess: Guess, link: Link, demand: Vector) -> None:
    """Give the active users just their demand: solve Re(GᴴG ∘ conj(DᵀD̄)) s = √d."""
    users, beams, active = link.users, point.beams, guess.active
    for i in range(active.count):
        k = active.user[i]
        for place in range(i):
            j = active.user[place]
            entry = real_product(link.gram[k, j], column_inner(guess.phases, j, k, beams))
            active.matrix[i, place] = active.matrix[place, i] = entry
        active.matrix[i, i], active.solution[i] = 1 + _RIDGE, np.sqrt(max(demand[k], 0.0))
    lu_factor(active.matrix, active.count)
    lu_solve(active.solution, active.matrix, active.count)
    for k in range(users):
        guess.strength[k] = 0
        for b in range(beams):
            point.amplitudes[b, k] = _NO_PHASE
    for i in range(active.count):
        guess.strength[active.user[i]] = active.solution[i]
    add_weighted_product(point.amplitudes, guess.phases, guess.strength, link.gram, beams, users)


@kernel
def _choose_active(point: BeamIterate, guess: Guess, demand: Vector, users: int) -> None:
    """Choose the active users: those whose coefficient s_k exceeds their surplus."""
    active = guess.active
    active.count = 0
    for k in range(users):
        got = 0.0
        for b in range(point.beams):
            got += real_product(point.amplitudes[b, k], guess.phases[b, k])
        if guess.strength[k] > got - np.sqrt(max(demand[k], 0.0)):
            active.user[active.count] = k
            active.count += 1


@kernel
def turn_beams(point: BeamIterate, guess: Guess, link: Link, demand: Vector, steps: int) -> None:
    """Hold each user's phases, find the least power that meets the demand with them, repeat."""
    users, beams, phases, last = link.users, point.beams, guess.phases, guess.last_phases
    guess.active.count = users
    for k in range(users):
        guess.active.user[k] = k
    for step in range(steps):
        normalise_columns(point.amplitudes, beams, users)
        for b in range(beams):
            for k in range(users):
                now = point.amplitudes[b, k]
                phases[b, k] = now + scaled(_MOMENTUM, now - last[b, k]) if step else now
                last[b, k] = now
        normalise_columns(phases, beams, users)
        for _ in range(1 if step else _FIRST_ACTIVE_SETS):
            _meet_at_held_phases(point, guess, link, demand)
            _choose_active(point, guess, demand, users)
    for k in range(users):
        received = column_inner(point.amplitudes, k, k, beams).real
        point.dual[k] = max(guess.strength[k], 0.0) / np.sqrt(received)


@kernel
def scale_amplitudes(point: BeamIterate, factor: float, users: int) -> None:
    """Y ← factor · Y."""
    for b in range(point.beams):
        for k in range(users):
            point.amplitudes[b, k] = scaled(factor, point.amplitudes[b, k])


@kernel
def to_full_power(point: BeamIterate, users: int) -> None:
    """Scale the amplitudes to those of beams with a total power of 1."""
    power = 0.0
    for k in range(users):
        power += point.dual[k] * column_inner(point.amplitudes, k, k, point.beams).real
    scale_amplitudes(point, 1 / np.sqrt(power), users)


@kernel
def from_beams(
    point: BeamIterate, link: Link, beams: BeamSet, dual: Vector, demand: Vector
) -> None:
    """Start from given orthogonal beams: drop the weak ones, and inactive users' multipliers."""
    point.beams = 0
    for b in range(beams.count):
        if beam_power(beams, b, link) > _LEAST_POWER:
            point.beams = b + 1
    power = dot(dual, demand, link.users)
    for k in range(link.users):
        point.dual[k] = dual[k] if dual[k] > beams.received[k] - demand[k] / power else 0.0
        for b in range(point.beams):
            point.amplitudes[b, k] = amplitude(link, k, beams, b)
