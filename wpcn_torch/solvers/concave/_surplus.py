"""At a fixed τ, users at their peak power may leave the beams more than they can spend."""

from torch import Tensor

from ...model._physics import abs2
from ...model._problem import Problem
from ...support._ties import clamp
from ..balancing._energy_beams import LeastPower
from ..core._numerics import at_power

_SURPLUS = 1e-6  # of the power
_LEAST_DEMAND = 1e-9  # of a whole beam, so that there are beams even if batteries pay for it all
_TOL = 1e-9


def cheapest_beams(problem: Problem, uplink: dict[str, Tensor]) -> tuple[Tensor, Tensor]:
    """The least beams that pay for this `uplink`, raised to full power; and where that raises them.

    Many beams are optimal there, and these are the ones that have a derivative.
    """
    tau, whole = uplink["tau"], problem.power[:, None] * abs2(problem.g).sum(-2)
    needed = uplink["powers"] * uplink["airtime"] + problem.owed()
    harvest = clamp(needed, 0) / tau.where(tau > 0, 1)[:, None]
    demand = (problem.harvester.inverse(harvest) * (needed > 0) + _LEAST_DEMAND * whole) * (
        whole > 0
    )
    power, beams, _, is_proved, _ = LeastPower.apply(problem.g, demand.nan_to_num(0, 0), _TOL)
    is_served = (tau > 0) & (power > 0) & (uplink["rate"] > 0)
    # A user who spends all that it happens to receive says nothing of what it needs.
    is_settled = (uplink["leftover"] > 0) | (uplink["powers"] == 0) | (whole == 0)
    is_served &= is_settled.all(-1) | (problem.g.shape[1] == 1)
    has_surplus = is_proved & is_served & (power < (1 - _SURPLUS) * problem.power)
    return at_power(beams, problem.power), has_surplus
