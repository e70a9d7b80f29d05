"""The capacity of a set of users, C = t ln det(I + Σ q_k h_k h_kᴴ), by successive whitening.

No Gram matrix is formed, so it stays exact for collinear users at any SNR.
"""

from typing import Annotated

import numpy as np

from ..inputs._batch import MOST_FAIR_USERS
from ..inputs._links import Link
from ..linalg._vectors import add_row, inner, set_row
from ..runtime._compile import kernel
from ..runtime._records import ComplexMatrix, Indices, Vector


class Group:
    """A set of users, sorted so that each suffers interference only from those before it."""

    count: int
    member: Indices
    snr: Vector  # q, by user
    nats: Vector  # ln(1 + SINR), by place
    whitened: ComplexMatrix  # the members' channels in the link's basis, by place
    axis: ComplexMatrix  # each place shrinks the space along this unit vector
    shrink: Vector  # by this factor


class Subsets:
    """Working memory of `worst_subsets`. A set of users is the bits of a number."""

    worst: Indices  # for each size, the set with the least nats per weight
    level: Vector  # that ratio
    # By the number of users taken so far:
    bits: Indices
    following: Indices  # the next user to try
    nats: Vector
    weight: Vector
    # For each of those depths, a row for each user: its whitened channel, or its axis once taken.
    stack: Annotated[np.ndarray, "c16", (MOST_FAIR_USERS * (MOST_FAIR_USERS + 1), MOST_FAIR_USERS)]


@kernel
def shrink_along(
    rows: ComplexMatrix, j: int, axes: ComplexMatrix, i: int, factor: float, length: int
) -> None:
    """Scale the part of rows[j] along the unit axes[i]. A second pass removes the rounding."""
    along = inner(axes, i, rows, j, length)
    add_row(rows, j, -along, axes, i, length)
    add_row(rows, j, factor * along - inner(axes, i, rows, j, length), axes, i, length)


@kernel
def _find_axis(
    axes: ComplexMatrix, i: int, rows: ComplexMatrix, j: int, snr: float, length: int
) -> float:
    """Set axes[i] to the direction of rows[j], and return that user's SINR."""
    gain = inner(rows, j, rows, j, length).real
    set_row(axes, i, 1 / np.sqrt(gain) if gain > 0 else 0.0, rows, j, length)
    return snr * gain


@kernel
def line_up(group: Group, link: Link) -> None:
    """Reset the members' channels to their values before whitening."""
    for place in range(group.count):
        set_row(group.whitened, place, 1.0, link.reduced, group.member[place], link.rank)


@kernel
def take_in(group: Group, link: Link, place: int, first: int) -> None:
    """Count the member at `place` as noise, for the members from the place `first` on."""
    snr = group.snr[group.member[place]]
    sinr = _find_axis(group.axis, place, group.whitened, place, snr, link.rank)
    group.nats[place], group.shrink[place] = np.log1p(sinr), 1 / np.sqrt(1 + sinr)
    for other in range(first, group.count):
        shrink_along(group.whitened, other, group.axis, place, group.shrink[place], link.rank)


@kernel
def worst_subsets(sets: Subsets, link: Link, snr: Vector, weight: Vector) -> None:
    """For each size, find the set of users with the least capacity per weight, depth first."""
    users, length, stack, depth = link.users, link.rank, sets.stack, 0
    for k in range(users):
        sets.level[k] = np.inf
        for m in range(length):
            stack[k, m] = link.reduced[k, m]
    sets.bits[0], sets.following[0], sets.nats[0], sets.weight[0] = 0, 0, 0, 0
    for _ in range(2 ** (users + 1) - 1):  # into each set, and out of it
        k, here, there = sets.following[depth], depth * users, (depth + 1) * users
        if k == users:
            depth -= 1
            continue
        sinr = _find_axis(stack, there + k, stack, here + k, snr[k], length)
        for j in range(k + 1, users):
            set_row(stack, there + j, 1.0, stack, here + j, length)
            shrink_along(stack, there + j, stack, there + k, 1 / np.sqrt(1 + sinr), length)
        nats, total = sets.nats[depth] + np.log1p(sinr), sets.weight[depth] + weight[k]
        bits = sets.bits[depth] | 1 << k
        if nats < sets.level[depth] * total:
            sets.level[depth], sets.worst[depth] = nats / total, bits
        sets.following[depth] = sets.following[depth + 1] = k + 1
        depth += 1
        sets.bits[depth], sets.nats[depth], sets.weight[depth] = bits, nats, total
