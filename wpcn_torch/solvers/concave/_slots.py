"""How TDMA's best slots move with the users' energies and the uplink's time."""

import torch
from torch import Tensor

from ...model._physics import abs2, received_power, spare_energy, weights_of
from ...model._problem import Problem
from ..core._matrices import dot
from ..core._numerics import change, log_excess


def follow_slots(problem: Problem, tau: Tensor, beams: Tensor, slots: Tensor) -> Tensor:
    """The best `slots` `(B, K)` for this τ and these beams, with their first derivative.

    Under the least rate all users have one level t ln(1 + q)/w. Under the sum, all who send have
    one value of time, w (ln(1 + q) − q/(1 + q)). Either way the slots fill 1 − τ.
    """
    sends, weights = slots > 0, weights_of(problem)
    energy = spare_energy(problem, tau, received_power(problem.g, beams))
    snr = energy * abs2(problem.h).sum(-2) / (problem.noise[:, None] * slots.where(sends, 1))
    sends = sends & (snr > 0)
    snr = snr.where(sends, 1)
    nats = snr.log1p()
    time_value = log_excess(nats) / (1 + snr)
    if problem.objective == "min":
        shared, elasticity = nats / weights, time_value / nats
    else:
        shared, elasticity = weights * time_value, -((snr / (1 + snr)) ** 2) / time_value
    # ln(shared) moves by `drift` at fixed slots, and by elasticity · dt/t with them.
    drift, give = change(shared.log()), (slots / elasticity).detach() * sends
    # Against the slot that gives most easily, whose own large terms would cancel.
    drift = drift - drift.gather(-1, give.abs().argmax(-1, keepdim=True))
    common = (dot(give, drift) - change(tau)[:, None]) / give.sum(-1, keepdim=True)
    return slots + torch.where(sends, give * (common - drift), 0)
