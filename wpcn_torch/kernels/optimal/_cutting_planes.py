"""The reliable local ascent: Kelley's cutting planes (Journal of the SIAM 8, 1960).

Any dual-feasible multipliers bound the rate from above at every level. Move to the nearest local
maximum under the known bounds, and solve for the beams there: their multipliers give one more
bound. So the search cannot cycle, and the maximum may be a kink.
"""

import numpy as np

from ..beams._guess import from_beams
from ..inputs._batch import LINEAR
from ..inputs._links import copy_beams
from ..inputs._search_log import Search, Stop, log_end
from ..inputs._supply import headroom
from ..interior._least_power import least_power
from ..linalg._vectors import copy, dot
from ..runtime._compile import kernel
from ._balanced_curve import settle
from ._cuts import FIRST_WIDTH, MAX_CUTS, SETTLED, add_cut, move_to_maximum, spend_under_cuts
from ._energy_line import NOBODY, demand_with_back_off
from ._local_maximum import Ascent, record_result
from ._newton import NEWTON_STEPS, by_newton
from ._sample import set_line_from_uplink

_NEWTON_CUTS = 3  # after so many, a maximum is taken for a corner
_NEAR = 3e-3  # in ln q; a smooth maximum forgives so long a last move
_GAP, _MOST_GAP, _LEAST_GAP = 1e-3, 1e-9, 1e-12  # of the least power; the first is of `tol`


@kernel
def _cut(ascent: Ascent) -> bool:
    """Find the beams for the line's demand, and add their multipliers. True if those cut deeper."""
    sample, cuts, downlink, demand = ascent.sample, ascent.cuts, ascent.downlink, ascent.cut_demand
    users, line, supply = sample.users, sample.line, sample.supply
    gap = max(headroom(supply, cuts.blend) * min(_GAP * ascent.tol, _MOST_GAP), _LEAST_GAP)
    demand_with_back_off(demand, line, cuts.blend, sample.back_off, users)
    least_power(downlink, supply.link, demand, gap, sample.log)
    add_cut(cuts, downlink.dual, users)
    known = dot(cuts.blend, demand, users) if line.active_flat == NOBODY else 1.0
    return dot(downlink.dual, demand, users) > known + gap


@kernel
def _newton_finishes(ascent: Ascent) -> bool:
    """Try Newton's method from the last cut's beams. If it fails, go back to that cut."""
    sample, downlink, snr = ascent.sample, ascent.downlink, ascent.sample.uplink.mmse.snr
    copy(ascent.cut_snr, snr, sample.users)
    from_beams(ascent.iterate, sample.supply.link, downlink.beams, downlink.dual, ascent.cut_demand)
    if by_newton(ascent, NEWTON_STEPS):
        return True
    copy(snr, ascent.cut_snr, sample.users)
    return False


@kernel
def _move_and_cut(ascent: Ascent) -> Stop:
    """Do one round: move to the model's maximum, and add the cut there."""
    sample, cuts, supply = ascent.sample, ascent.cuts, ascent.sample.supply
    if ascent.is_free:
        move_to_maximum(cuts, sample)
    set_line_from_uplink(sample)
    spend_under_cuts(cuts, sample)
    if not sample.line.length < np.inf:
        return Stop.NEEDS_NO_BEAM
    if supply.is_fixed or not ascent.is_free:
        copy(cuts.blend, cuts.binding, sample.users)
    is_smooth = sample.line.active_flat == NOBODY
    is_deeper = _cut(ascent)
    if not headroom(supply, ascent.downlink.dual) > 0:
        return Stop.NO_HEADROOM
    if ascent.is_free and is_smooth and cuts.count <= _NEWTON_CUTS and _newton_finishes(ascent):
        return Stop.HANDED_OVER
    is_moving = cuts.last_move > (_NEAR if supply.curve.kind == LINEAR else SETTLED)
    if is_deeper or is_moving:
        return Stop.NONE
    # A sharp maximum only looks like a corner. From so close, Newton's method finds its last
    # digits.
    is_untried = ascent.is_free and is_smooth and cuts.count > _NEWTON_CUTS
    return Stop.HANDED_OVER if is_untried and _newton_finishes(ascent) else Stop.CONVERGED


@kernel
def _conclude(ascent: Ascent, stop: Stop) -> None:
    """Record the last cut's beams and multipliers as the ascent's result."""
    found, cuts, downlink = ascent.found, ascent.cuts, ascent.downlink
    if stop == Stop.NEEDS_NO_BEAM:
        found.rate = 0
        copy(found.dual, cuts.binding, ascent.sample.users)
    elif stop != Stop.HANDED_OVER:
        copy_beams(found.beams, downlink.beams, ascent.sample.supply.link)
        record_result(
            ascent, downlink.dual if stop == Stop.NO_HEADROOM else cuts.blend, downlink.dual
        )
    if stop == Stop.MAX_ITERATIONS:
        ascent.is_cut_short = True


@kernel
def by_cutting_planes(ascent: Ascent) -> None:
    """Ascend by cutting planes, from the uplink's `snr` and the cuts that are known."""
    ascent.cuts.last_move = FIRST_WIDTH if ascent.is_free else 0.0
    settle(ascent.sample.uplink)
    stop, rounds = Stop.NONE, 0
    for rounds in range(1, min(ascent.max_steps + 1, MAX_CUTS)):  # noqa: B007
        stop = _move_and_cut(ascent)
        if stop != Stop.NONE:
            break
    if stop == Stop.NONE:
        stop = Stop.MAX_ITERATIONS if rounds == ascent.max_steps else Stop.STEP_CAP
    _conclude(ascent, log_end(ascent.sample.log, Search.PEAK_BY_CUTTING_PLANES, stop, rounds))
