"""First derivatives of the optimum's τ, slots, beams and powers under TDMA and NOMA.

They follow from the conditions of the kernel's last point: the Lagrangian is stationary, and each
multiplier times its slack is constant. The kernel gives their matrix. Autograd gives how they move
with the inputs, from the same constraints in torch ops; `kernels/_region.py` has their order.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ...model._access import NOMA, TDMA, Allocation, Sdma, unit_receivers
from ...model._cancellation import members
from ...model._physics import abs2, objective, received_power, weights_of
from ...model._problem import Problem
from ..core._implicit import Conditions, follow_optimum, used_beams
from ..core._matrices import dot
from ..core._numerics import change, unit_channels


@dataclass
class Point:
    """The kernel's `Stationary`. Rows that it did not use are zero."""

    y: Tensor
    price: Tensor
    multiplier: Tensor
    slack: Tensor
    gradient: Tensor
    curvature: Tensor
    sets: Tensor


def _constraints(access: Sdma, problem: Problem, y: Tensor, point: Point, rows: int) -> Tensor:
    """`(B, rows)` at `y`, in joules, shares of the block and nats."""
    users = problem.h.shape[-1]
    received, power, slots, level = y.split([users, 1, y.shape[-1] - users - 2, 1], -1)
    harvest = problem.harvester(problem.power[:, None] * abs2(problem.g).sum(-2)) * received
    tau = power if problem.tau is None else problem.tau[:, None]
    energy = (harvest if problem.tau is None else tau * harvest) - problem.owed()
    airtime, weights = slots.expand_as(energy), weights_of(problem)
    powers = energy / airtime
    if access is TDMA and problem.objective == "sum":  # the kernel may have muted some users
        powers = powers * (point.gradient[:, y.shape[-1], users + 1 : -1] != 0)
    if access is NOMA and problem.objective == "min":
        chosen = members(point.sets[:, : rows - y.shape[-1]], users)
        rates = NOMA.capacity(problem, powers, airtime, chosen)
        weights = (weights[:, None] * chosen).sum(-1)
    else:
        rates = access.rates(problem, powers, unit_receivers(problem.h), airtime)
    if problem.objective == "sum":
        rates, weights = objective(problem, rates)[:, None], torch.ones_like(level)
    time = 1 - tau - slots.sum(-1, keepdim=True)
    return torch.cat([energy, slots, time, 1 - power, math.log(2) * rates - weights * level], -1)


def _conditions(
    access: Sdma, problem: Problem, point: Point, y: Tensor, price: Tensor
) -> Conditions:
    """In the changes of the prices λ, and the relative ones of the slots, R and the multipliers."""
    users, rows = price.shape[-1], int((point.multiplier > 0).sum(-1).max())
    multiplier, slack, gradient = (
        v[:, :rows] for v in (point.multiplier, point.slack, point.gradient)
    )
    moving = y.clone().requires_grad_()
    values = _constraints(access, problem, moving, point, rows)
    (slopes,) = torch.autograd.grad((multiplier * values).sum(), moving, create_graph=True)
    drift = change(torch.cat([slopes, values * (multiplier > 0)], -1))
    stationary = torch.cat([-point.curvature, gradient.mT * multiplier[:, None]], -1)
    held = torch.cat([gradient, torch.diag_embed(slack.where(multiplier > 0, 1))], -1)
    matrix = torch.cat([stationary, held], 1)
    # tr X = λ·r is no unknown of its own, and its price is the unit of λ.
    matrix[:, :users] += price[..., None] * matrix[:, users, None]
    drift = torch.cat([drift[:, :users] + price * drift[:, users, None], drift[:, users + 1 :]], -1)
    matrix = torch.cat([matrix[:, :users], matrix[:, users + 1 :]], 1)
    by_received, by_power, by_rest = matrix.split([users, 1, matrix.shape[-1] - users - 1], -1)
    by_price = by_power * y[:, None, :users]
    by_price[:, :users] += torch.diag_embed(point.price[:, users:].expand_as(price))
    sizes = torch.cat([y[:, users + 1 :], torch.ones_like(multiplier)], -1)
    return Conditions(
        drift,
        torch.cat([by_price, by_rest * sizes[:, None]], -1),
        (by_received + by_power * price[:, None]) * y[:, users, None, None],
    )


def follow_interior_point(
    access: Sdma, problem: Problem, best: Allocation, point: Point
) -> tuple[Tensor, Tensor]:
    """The `best` τ > 0 `(B,)` and beams `(B, N, L)`, with their first derivative."""
    users = problem.g.shape[-1]
    g, held = unit_channels(problem.g)[0], used_beams(best.beams).nan_to_num()
    price = -point.price[:, :users] / point.price[:, users:]
    received = received_power(g.detach(), held) * point.y[:, users, None]
    y = torch.cat([received, point.y[:, users:]], -1)
    beams, unknowns = follow_optimum(g, price, held, _conditions(access, problem, point, y, price))
    slots = 1 - best.tau[:, None] if best.slots is None else best.slots
    growth = unknowns[:, users : users + slots.shape[-1]]
    tau = best.tau - dot(slots, growth)[:, 0] if problem.tau is None else problem.tau
    return tau, beams * problem.power.sqrt()[:, None, None]
