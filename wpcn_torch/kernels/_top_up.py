"""The shortest turn of the beams that gives a few users back the last digits of their power."""

import numpy as np

from ._compile import kernel
from ._linalg import add_row, factor_lu, inner, real_product, solve_lu
from ._links import Beams, Link, deliver
from ._records import ComplexMatrix, Indices, Matrix, Vector

_ROUNDING = 2e-15  # of an amplitude over a unit channel
_RIDGE = 1e-12  # for users with identical channels
_EXTRA_ROUNDS = 4


class TopUp:
    """The work of `top_up`."""

    held: Indices  # the users who have fallen short so far
    amplitudes: ComplexMatrix  # g_kᴴ v_b, with a row for each of those
    system: Matrix
    solution: Vector


@kernel
def _hold_the_short(work: TopUp, beams: Beams, users: int, least: Vector, count: int) -> int:
    """Add the user who is furthest short to the `count` held ones. Returns 0 if nobody is short."""
    worst, most = -1, _ROUNDING
    for k in range(users):
        short = np.sqrt(max(least[k], 0.0)) - np.sqrt(beams.received[k])
        if not short <= most:
            worst, most = k, short
    if worst < 0:
        return 0
    for i in range(count):
        if work.held[i] == worst:
            return count
    work.held[count] = worst
    return count + 1


@kernel
def _turn(work: TopUp, beams: Beams, link: Link, least: Vector, count: int) -> None:
    """One Gauss-Newton step. At unit power, r_k has the gradient 2 (g_k g_kᴴ − r_k I) V."""
    received = beams.received
    for i in range(count):
        k = work.held[i]
        work.solution[i] = (least[k] - received[k]) / 2
        for b in range(beams.count):
            work.amplitudes[i, b] = inner(link.channel, k, beams.beam, b, link.antennas)
        for place in range(i + 1):
            j, overlap = work.held[place], 0j
            for b in range(beams.count):
                overlap += work.amplitudes[i, b] * work.amplitudes[place, b].conjugate()
            entry = real_product(link.gram[k, j], overlap) - received[k] * received[j]
            work.system[i, place] = work.system[place, i] = entry
        work.system[i, i] += _RIDGE * received[k]
    factor_lu(work.system, count)
    solve_lu(work.system, count, work.solution)
    for i in range(count):
        for b in range(beams.count):
            share = work.solution[i] * work.amplitudes[i, b]
            add_row(beams.beam, b, share, link.channel, work.held[i], link.antennas)


@kernel
def top_up(work: TopUp, beams: Beams, link: Link, least: Vector) -> bool:
    """Turn `beams` until, at a total power of 1, each user receives its `least`. True if so."""
    count = 0
    for _ in range(link.users + _EXTRA_ROUNDS):
        deliver(beams, link)
        count = _hold_the_short(work, beams, link.users, least, count)
        if count == 0:
            return True
        _turn(work, beams, link, least, count)
    return False
