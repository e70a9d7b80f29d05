"""How TDMA's best slots move with the users' energies and the uplink's time."""

import torch
from torch import Tensor

from ...model._access import TDMA, Allocation
from ...model._physics import abs2, received_power, spare_energy, throughput, weights_of
from ...model._problem import Problem
from ..core._matrices import dot
from ..core._numerics import change, find_root, log_excess

_MOST_NATS = 600.0  # keeps exp finite


def snr_per_watt(problem: Problem) -> Tensor:
    """`(B, K)` At a matched receiver."""
    return abs2(problem.h).sum(-2) / problem.noise[:, None]


def _time_value(nats: Tensor) -> Tensor:
    """ln(1 + q) − q/(1 + q), what more time gives a user who sends at `nats` = ln(1 + q)."""
    return log_excess(nats) * (-nats).exp()


def nats_in_slots(problem: Problem, energy: Tensor, slots: Tensor) -> Tensor:
    """`(B, K)` ln(1 + q) in each slot; a silent user's is that of its first joule."""
    snr = energy * snr_per_watt(problem) / slots.where(slots > 0, 1)
    sends = (slots > 0) & (snr > 0)
    nats = snr.where(sends, 1).log1p()
    if sends.all():
        return nats
    weights, shares = weights_of(problem), (slots * sends).detach()
    worth = dot(shares, weights * _time_value(nats)) / shares.sum(-1, keepdim=True) / weights
    worth = worth.clamp(max=_MOST_NATS)
    found = find_root(lambda x: _time_value(x) - worth, worth, worth + 2 * worth.sqrt() + 1)
    return nats.where(sends, found)


def follow_slots(problem: Problem, tau: Tensor, beams: Tensor, slots: Tensor) -> dict[str, Tensor]:
    """The fields of the best `slots` `(B, K)` for this τ and these beams, with their derivatives.

    Under the least rate all users have one level t ln(1 + q)/w. Under the sum, all who send have
    one value of time. Either way the slots fill 1 − τ.
    """
    energy = spare_energy(problem, tau, received_power(problem.g, beams))
    nats, weights = nats_in_slots(problem, energy, slots), weights_of(problem)
    sends, time_value = (slots > 0) & (energy > 0), _time_value(nats)
    if problem.objective == "min":
        shared, elasticity = nats / weights, time_value / nats
    else:
        shared, elasticity = weights * time_value, -((-nats).expm1() ** 2) / time_value
    # A user with no energy at all joins in with its first joule.
    joins, snr = (energy == 0) & (snr_per_watt(problem) > 0), nats.detach().expm1()
    first_slots = change(energy) * (joins * snr_per_watt(problem).detach() / snr)
    # ln(shared) moves by `drift` at fixed slots, and by elasticity · dt/t with them.
    drift, give = change(shared.log()), (slots / elasticity).detach() * sends
    # Against the slot that gives most easily, whose own large terms would cancel.
    drift = drift - drift.gather(-1, give.abs().argmax(-1, keepdim=True))
    time_taken = change(tau)[:, None] + first_slots.sum(-1, keepdim=True)
    common = (dot(give, drift) - time_taken) / give.sum(-1, keepdim=True)
    moved = slots + torch.where(sends, give * (common - drift), first_slots)
    fields = TDMA.score(problem, Allocation(tau, beams, None, None, moved))
    fields["user_rates"] = fields["user_rates"] + throughput(snr, first_slots)
    return fields | {"leftover": fields["leftover"] * ~joins}
