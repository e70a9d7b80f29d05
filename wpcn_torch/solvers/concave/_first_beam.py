"""The beam at τ = 0: the one that the first moment of harvesting would take."""

import torch
from torch import Tensor

from ...model._access import Allocation, Sdma
from ...model._physics import abs2, objective, received_power, spare_energy, weights_of
from ...model._problem import Problem
from ..core._matrices import dot
from ..core._numerics import at_power, find_root, log_excess, strongest_beam
from ._slots import follow_slots


def _time_value(nats: Tensor) -> Tensor:
    """What more time gives a user who sends at `nats` = ln(1 + SNR)."""
    return log_excess(nats) * (-nats).exp()


def _value_in_turn(problem: Problem, energy: Tensor, slots: Tensor) -> Tensor:
    """`(B, K)` What a joule is worth under TDMA, in units of what time is worth."""
    gain, sends = abs2(problem.h).sum(-2) / problem.noise[:, None], slots > 0
    nats = torch.where(sends, energy * gain / slots.where(sends, 1), 1).log1p()
    if not sends.all():  # with a first joule, a silent user would send at the others' time value
        weights = weights_of(problem)
        worth = dot(slots, weights * _time_value(nats)) / slots.sum(-1, keepdim=True) / weights
        found = find_root(lambda x: _time_value(x) - worth, worth, worth + 2 * worth.sqrt() + 1)
        nats = nats.where(sends, found)
    return gain / log_excess(nats)


def _value_at_once(access: Sdma, problem: Problem, energy: Tensor, tau: Tensor) -> Tensor:
    """`(B, K)` The same under NOMA, up to a factor."""
    more, airtime = torch.zeros_like(energy).requires_grad_(), access.airtime(problem, tau, None)
    rate = objective(problem, access.rates(problem, energy / airtime + more, problem.h, airtime))
    return torch.autograd.grad(rate.sum(), more, create_graph=True)[0]


def first_beam(access: Sdma, problem: Problem, best: Allocation) -> Tensor:
    """`(B, N, 1)` The beam whose harvest is worth most, with its first derivative."""
    if problem.g.shape[1] == 1 or not best.beams.any():
        return best.beams * (problem.power / problem.power.detach()).sqrt()[:, None, None]
    received = received_power(problem.g, best.beams)
    energy = spare_energy(problem, best.tau, received).clamp(min=0)
    if best.slots is None:
        value = _value_at_once(access, problem, energy, best.tau)
    else:
        slots = follow_slots(problem, best.tau, best.beams, best.slots)
        value = _value_in_turn(problem, energy, slots)
    worth = value * problem.harvester.slope(received)
    worth = (worth / worth.detach().amax(-1, keepdim=True)).clamp(min=1e-100)
    return at_power(strongest_beam(problem.g, worth), problem.power)
