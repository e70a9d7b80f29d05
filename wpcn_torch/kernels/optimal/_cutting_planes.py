"""The sure climb: Kelley's cutting planes (Journal of the SIAM 8, 1960).

Every dual-feasible price caps the rate at every level. Move to the nearest peak under the known
caps, and solve for the beams there: their prices are one more cap. So the search cannot cycle, and
the peak may be a corner.
"""

import numpy as np

from ..beams._guess import from_beams
from ..inputs._batch import LINEAR
from ..inputs._links import copy_beams
from ..inputs._search_log import Search, Stop, ended
from ..inputs._supply import headroom
from ..interior._least_power import least_power
from ..linalg._vectors import copy, dot
from ..runtime._compile import kernel
from ._balanced_curve import settle
from ._cuts import FIRST_WIDTH, MAX_CUTS, SETTLED, add_cut, move_to_peak, spend_under_cuts
from ._energy_line import NOBODY, demand_with_back_off
from ._local_maximum import Climb, assess
from ._newton import NEWTON_STEPS, by_newton
from ._sample import aim_at_the_uplink

_NEWTON_CUTS = 3  # after so many, a peak is taken for a corner
_NEAR = 3e-3  # in ln q; a smooth peak forgives so long a last move
_GAP, _MOST_GAP, _LEAST_GAP = 1e-3, 1e-9, 1e-12  # of the least power; the first is of `tol`


@kernel
def _cut(climb: Climb) -> bool:
    """Find the beams for the line's demand, and add their prices. True if those cut deeper."""
    network, cuts, downlink, demand = climb.network, climb.cuts, climb.downlink, climb.cut_demand
    users, line, supply = network.users, network.line, network.supply
    gap = max(headroom(supply, cuts.blend) * min(_GAP * climb.tol, _MOST_GAP), _LEAST_GAP)
    demand_with_back_off(demand, line, cuts.blend, network.back_off, users)
    least_power(downlink, supply.link, demand, gap, network.journal)
    add_cut(cuts, downlink.price, users)
    known = dot(cuts.blend, demand, users) if line.active_flat == NOBODY else 1.0
    return dot(downlink.price, demand, users) > known + gap


@kernel
def _newton_finishes(climb: Climb) -> bool:
    """Try Newton's method from the last cut's beams. If it fails, go back to that cut."""
    network, downlink, snr = climb.network, climb.downlink, climb.network.uplink.mmse.snr
    copy(climb.cut_snr, snr, network.users)
    from_beams(climb.iterate, network.supply.link, downlink.beams, downlink.price, climb.cut_demand)
    if by_newton(climb, NEWTON_STEPS):
        return True
    copy(snr, climb.cut_snr, network.users)
    return False


@kernel
def _move_and_cut(climb: Climb) -> Stop:
    """One round."""
    network, cuts, supply = climb.network, climb.cuts, climb.network.supply
    if climb.is_free:
        move_to_peak(cuts, network)
    aim_at_the_uplink(network)
    spend_under_cuts(cuts, network)
    if not network.line.length < np.inf:
        return Stop.NEEDS_NO_BEAM
    if supply.is_fixed or not climb.is_free:
        copy(cuts.blend, cuts.binding, network.users)
    is_smooth = network.line.active_flat == NOBODY
    is_deeper = _cut(climb)
    if not headroom(supply, climb.downlink.price) > 0:
        return Stop.NO_HEADROOM
    if climb.is_free and is_smooth and cuts.count <= _NEWTON_CUTS and _newton_finishes(climb):
        return Stop.HANDED_OVER
    is_moving = cuts.last_move > (_NEAR if supply.curve.kind == LINEAR else SETTLED)
    if is_deeper or is_moving:
        return Stop.NONE
    # A sharp peak only looks like a corner. From so close, Newton's method finds its last digits.
    is_untried = climb.is_free and is_smooth and cuts.count > _NEWTON_CUTS
    return Stop.HANDED_OVER if is_untried and _newton_finishes(climb) else Stop.CONVERGED


@kernel
def _conclude(climb: Climb, stop: Stop) -> None:
    """Make the last cut what the climb `found`."""
    found, cuts, downlink = climb.found, climb.cuts, climb.downlink
    if stop == Stop.NEEDS_NO_BEAM:
        found.rate = 0
        copy(found.price, cuts.binding, climb.network.users)
    elif stop != Stop.HANDED_OVER:
        copy_beams(found.beams, downlink.beams, climb.network.supply.link)
        assess(climb, downlink.price if stop == Stop.NO_HEADROOM else cuts.blend, downlink.price)
    if stop == Stop.MAX_ITERATIONS:
        climb.is_cut_short = True


@kernel
def by_cutting_planes(climb: Climb) -> None:
    """From the uplink's `snr`, and the cuts that are known."""
    climb.cuts.last_move = FIRST_WIDTH if climb.is_free else 0.0
    settle(climb.network.uplink)
    stop, rounds = Stop.NONE, 0
    for rounds in range(1, min(climb.max_steps + 1, MAX_CUTS)):  # noqa: B007
        stop = _move_and_cut(climb)
        if stop != Stop.NONE:
            break
    if stop == Stop.NONE:
        stop = Stop.MAX_ITERATIONS if rounds == climb.max_steps else Stop.STEP_CAP
    _conclude(climb, ended(climb.network.journal, Search.PEAK_BY_CUTTING_PLANES, stop, rounds))
