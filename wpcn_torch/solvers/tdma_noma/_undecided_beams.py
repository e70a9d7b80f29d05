"""Chooses beams that have a derivative, where many beams are optimal.

At τ = 0 the beams do not matter, so we take the one that the first moment of harvesting would. At a
fixed τ, users at their peak power may be unable to spend all that the beams could deliver.
"""

import torch
from torch import Tensor

from ...model._access import Allocation, Sdma
from ...model._limits import within_the_peak
from ...model._physics import abs2, objective, received_power, spare_energy
from ...model._problem import Problem
from ...support._ties import clamp
from ..common._numerics import at_power, strongest_beam
from ..least_power._least_power import LeastPower
from ._slots import BARRIER_SLOT, follow_slots, value_of_energy

_SURPLUS = 1e-6  # of the power
_LEAST_DEMAND = 1e-9  # of a whole beam, so that there are beams even if batteries pay for it all
_TOL = 1e-9


def cheapest_beams(problem: Problem, uplink: dict[str, Tensor]) -> tuple[Tensor, Tensor]:
    """Find the minimum-power beams that pay for this `uplink`, and scale them to full power.

    Also returns a mask `(B,)` of the samples in which they have power to spare.
    """
    tau, whole = uplink["tau"], problem.power[:, None] * abs2(problem.g).sum(-2)
    spent = uplink["powers"] * uplink["airtime"]
    if problem.objective == "sum":  # a slot that is only the barrier's must not steer the beams
        spent = spent * (uplink["airtime"] >= BARRIER_SLOT)
    needed = spent + problem.net_circuit()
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


def _value_at_once(access: Sdma, problem: Problem, energy: Tensor, tau: Tensor) -> Tensor:
    """`(B, K)` The rate's derivative in each user's energy under NOMA, up to a factor."""
    more, airtime = torch.zeros_like(energy).requires_grad_(), access.airtime(problem, tau, None)
    rate = objective(
        problem,
        access.rates(
            problem, within_the_peak(problem, energy / airtime + more), problem.h, airtime
        ),
    )
    return torch.autograd.grad(rate.sum(), more, create_graph=True)[0]


def first_beam(access: Sdma, problem: Problem, best: Allocation) -> Tensor:
    """`(B, N, 1)` The beam whose harvest is worth most, with its first derivative."""
    if problem.g.shape[1] == 1 or not best.beams.any():
        return best.beams * (problem.power / problem.power.detach()).sqrt()[:, None, None]
    received = received_power(problem.g, best.beams)
    energy = clamp(spare_energy(problem, best.tau, received), 0)
    if best.slots is None:
        value = _value_at_once(access, problem, energy, best.tau)
    else:
        slots = follow_slots(problem, best.tau, best.beams, best.slots)["airtime"]
        value = value_of_energy(problem, energy, slots)
    worth = value * problem.harvester.slope(received)
    gain = abs2(problem.g).sum(-2)
    worth = worth.where(worth.any(-1, keepdim=True), 1 / gain.where(gain > 0, 1))
    worth = clamp(worth / worth.detach().amax(-1, keepdim=True), 1e-100)
    return at_power(strongest_beam(problem.g, worth), problem.power)
