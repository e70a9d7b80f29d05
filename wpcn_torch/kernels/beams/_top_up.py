"""Corrects beams by the smallest change that restores the last digits of a few users' power."""

import numpy as np

from ..inputs._links import BeamSet, Link, amplitude, normalise_beams
from ..inputs._search_log import Search, SearchLog, Stop, log_end
from ..linalg._factorisations import lu_factor, lu_solve
from ..linalg._vectors import add_row, column_inner, real_product, scaled
from ..runtime._compile import kernel
from ..runtime._records import ComplexMatrix, Vector
from ._newton import ActiveSet

_ROUNDING = 2e-15  # of an amplitude over a unit channel
_RIDGE = 1e-12  # for users with identical channels
_EXTRA_STEPS = 4


class TopUp:
    """Working memory of `top_up`."""

    active: ActiveSet  # the users who have fallen short so far
    amplitudes: ComplexMatrix  # g_kᴴ v_b, with a column for each of those


@kernel
def _activate_the_shortest(active: ActiveSet, beams: BeamSet, least: Vector, users: int) -> bool:
    """Add the user who is furthest short. False if nobody is short."""
    worst, most = -1, _ROUNDING
    for k in range(users):
        short = np.sqrt(max(least[k], 0.0)) - np.sqrt(beams.received[k])
        if not short <= most:
            worst, most = k, short
    if worst < 0:
        return False
    for i in range(active.count):
        if active.user[i] == worst:
            return True
    active.user[active.count] = worst
    active.count += 1
    return True


@kernel
def _turn(work: TopUp, beams: BeamSet, link: Link, least: Vector) -> None:
    """One Gauss-Newton step. At unit power, r_k has the gradient 2 (g_k g_kᴴ − r_k I) V."""
    active, received = work.active, beams.received
    for i in range(active.count):
        k = active.user[i]
        active.solution[i] = (least[k] - received[k]) / 2
        for b in range(beams.count):
            work.amplitudes[b, i] = amplitude(link, k, beams, b)
        for place in range(i + 1):
            j, overlap = active.user[place], column_inner(work.amplitudes, place, i, beams.count)
            entry = real_product(link.gram[k, j], overlap) - received[k] * received[j]
            active.matrix[i, place] = active.matrix[place, i] = entry
        active.matrix[i, i] += _RIDGE * received[k]
    lu_factor(active.matrix, active.count)
    lu_solve(active.solution, active.matrix, active.count)
    for i in range(active.count):
        for b in range(beams.count):
            share = scaled(active.solution[i], work.amplitudes[b, i])
            add_row(beams.beam, b, share, link.channel, active.user[i], link.antennas)


@kernel
def top_up(work: TopUp, beams: BeamSet, link: Link, least: Vector, log: SearchLog) -> Stop:
    """Turn `beams` until, at a total power of 1, each user receives its `least`."""
    work.active.count, most_steps = 0, link.users + _EXTRA_STEPS
    for step in range(most_steps):
        normalise_beams(beams, link)
        if not _activate_the_shortest(work.active, beams, least, link.users):
            return log_end(log, Search.DROPPING_GHOST_BEAMS, Stop.CONVERGED, step)
        _turn(work, beams, link, least)
    return log_end(log, Search.DROPPING_GHOST_BEAMS, Stop.STEP_CAP, most_steps)
