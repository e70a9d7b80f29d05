"""Finds a local maximum of the rate, by the cheapest search that works."""

from ..linalg._vectors import copy
from ..runtime._compile import kernel
from ._cuts import add_cut
from ._cutting_planes import by_cutting_planes
from ._local_maximum import Ascent
from ._newton import from_a_guess

_MOST_USERS_FOR_ONE_BEAM = 4  # with more, one beam is too rarely optimal to be worth trying
_GUESSES = 2


@kernel
def ascend_from_here(ascent: Ascent, is_free: bool, least_rate: float) -> None:
    """From the uplink's `snr`, find a local maximum; or, unless `is_free`, the best beams there.

    A positive `least_rate` is what the last ascent `found` at this very point.
    """
    users, snr = ascent.sample.users, ascent.sample.uplink.mmse.snr
    ascent.is_free, ascent.least_rate, ascent.cuts.count = is_free, least_rate, 0
    if least_rate > 0:  # its multipliers keep the first move from leaving the maximum behind
        add_cut(ascent.cuts, ascent.found.dual, users)
    copy(ascent.start, snr, users)
    least_effort = 0 if users <= _MOST_USERS_FOR_ONE_BEAM else 1
    for effort in range(least_effort, least_effort + _GUESSES):
        if from_a_guess(ascent, effort):
            return
        copy(snr, ascent.start, users)
    by_cutting_planes(ascent)
