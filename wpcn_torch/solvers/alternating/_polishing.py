"""One more downlink step after convergence, which is solved more exactly and has a gradient.

The iterations leave the rate exact, but S good to only 1e-5. That is too rough for a derivative, or
for a user's finite differences.
"""

from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from ...model._physics import received_power
from ...model._solution import covariance_of
from ...support._batch import where
from ._cone_program import Budgets, best_covariance
from ._downlink_step import eigenbeams, relative_crosstalk
from ._scaling import ScaledProblem
from ._uplink_step import BalancedUplink

_SLACK = 1e-4  # a user that leaves this share of its budget unspent does not limit the rate
_TIGHT = 1e-6  # and one that leaves less than this share does
_SATURATED = 1e-6  # a harvester is saturated if twice the input adds less than this share
_ROUNDING = 1e-7  # the share of the SINR that a polished point may lose


def polish(
    problem: ScaledProblem,
    beams: Tensor,
    uplink: BalancedUplink,
    uplink_under: Callable[[Tensor], BalancedUplink],
) -> tuple[Tensor, BalancedUplink]:
    """Replace converged beams and their uplink by more exact ones, where those are no worse."""
    finer = eigenbeams(problem.g, exact_covariance(problem, beams, uplink))
    found = uplink_under(finer).map(torch.clone)
    worse = where(~(found.sinr > uplink.sinr * (1 - _ROUNDING)))
    finer[worse], found[worse] = beams[worse], uplink[worse]
    return finer, found


def exact_covariance(problem: ScaledProblem, beams: Tensor, uplink: BalancedUplink) -> Tensor:
    """`(B, n, n)` Solve Proposition 1 again at a converged point, to 1e-9 and with a gradient."""
    rectifier = problem.normalised.rectifier
    if rectifier is None:
        return _solve_again(problem, uplink)
    # Where every tight user is saturated the beams do not matter, and SCS would never settle.
    received = received_power(problem.g, beams).detach()
    saturated = rectifier.energy(2 * received) < rectifier.energy(received) * (1 + _SATURATED)
    rows = where(~(saturated | _is_slack(uplink)).all(-1))
    covariance = covariance_of(beams)
    if not len(rows):
        return covariance
    return covariance.index_put((rows,), _solve_again(problem[rows], uplink[rows]))


def _is_slack(uplink: BalancedUplink) -> Tensor:
    return uplink.budgets > uplink.snr * (1 + _SLACK)


def _solve_again(problem: ScaledProblem, uplink: BalancedUplink) -> Tensor:
    budgets, (x, y) = problem.budgets(), relative_crosstalk(problem, uplink)
    # SCS crawls unless each user's spare energy is near 1, and slack budgets are clearly slack.
    is_linear = budgets.rectifier is None
    unit = (uplink.budgets / budgets.scale).detach() if is_linear else torch.ones_like(y)
    budgets = Budgets(
        budgets.g * unit.rsqrt()[:, None, :],
        budgets.scale * unit / uplink.snr,
        budgets.floor / unit,
        budgets.rectifier,
    )
    slack = _is_slack(uplink)
    doubled = replace(budgets, scale=budgets.scale * (1 + slack))
    covariance, _ = best_covariance(doubled, x, y, final=True)
    # A user whose energy costs next to nothing can look slack and not be.
    reached = budgets.at(budgets.received(covariance))
    if len(rows := where((slack & (reached < 1 + _TIGHT)).any(-1))):
        again, _ = best_covariance(budgets[rows], x[rows], y[rows], final=True)
        covariance = covariance.index_put((rows,), again)
    return covariance
