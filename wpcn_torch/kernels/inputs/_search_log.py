"""How each search of one sample ended, and how many steps it took."""

from enum import IntEnum
from typing import Annotated

import numpy as np

from ..runtime._compile import kernel


class Search(IntEnum):
    """The searches that the debug log names. Where one gives up, the next of its kind runs."""

    PEAK_BY_NEWTON = 0  # for a local maximum of the rate
    PEAK_BY_CUTTING_PLANES = 1
    PROOF_BY_CELLS = 2
    CEILING_BY_BISECTION = 3  # for the lowest upper bound
    LEAST_POWER_BY_NEWTON = 4
    LEAST_POWER_BY_INTERIOR_POINT = 5
    CENTRAL_PATH = 6
    DROPPING_GHOST_BEAMS = 7  # the weak beams that an interior point leaves
    BALANCING_SLOTS = 8
    BALANCING_SINRS = 9


class Stop(IntEnum):
    """Why a search ended."""

    NONE = 0  # it has not, or it never ran
    CONVERGED = 1
    WITHIN_TOL = 2  # it got no further, but far enough
    HANDED_OVER = 3  # another search finished its work
    HIGHER_PEAK = 4  # the proof found a higher local maximum, and starts again from there
    MAX_ITERATIONS = 5  # the caller's limit; no costlier search may then take over
    STEP_CAP = 6  # the search's own limit
    NO_STEP = 7  # a saddle, a singular system, or rounding
    FLAT_HARVESTER = 8  # a user is on a flat part of its curve, which Newton's method cannot take
    NOT_DUAL_FEASIBLE = 9  # its multipliers prove nothing
    GAP_OPEN = 10  # its multipliers allow a better point
    NO_HEADROOM = 11  # circuits and dead zones take all the power
    NEEDS_NO_BEAM = 12  # stored energy pays for it all


_SEARCHES = len(Search)


class SearchLog:
    """How each `Search` of one sample ended, and how many steps it took."""

    stop: Annotated[np.ndarray, "i8", (_SEARCHES,)]  # of its last run
    steps: Annotated[np.ndarray, "i8", (_SEARCHES,)]  # of all its runs


@kernel
def clear_log(log: SearchLog) -> None:
    """Reset the log for a new sample."""
    for search in range(_SEARCHES):
        log.stop[search], log.steps[search] = Stop.NONE.value, 0


@kernel
def log_end(log: SearchLog, search: Search, stop: Stop, steps: int) -> Stop:
    """Record a run, and return its `stop`."""
    log.stop[search.value] = stop.value
    log.steps[search.value] += steps
    return stop


@kernel
def write_log(log: SearchLog, out: np.ndarray, b: int) -> None:
    """Fill row `b` of `out`, unless that is empty."""
    if len(out):
        for search in range(_SEARCHES):
            out[b, search, 0], out[b, search, 1] = log.stop[search], log.steps[search]
