"""First derivatives of the optimum's τ, slots, beams and powers under TDMA and NOMA.

They follow from the conditions of the kernel's last point, in the symbols of
`kernels/interior/_program.py`: the Lagrangian is stationary, and each z_i c_i is constant. With
δz = Δz/z, their changes obey

    −H Δy + Jᵀ diag(z) δz − (Δπ, 0) + drift = 0,    J Δy + diag(c) δz + drift = 0.

The kernel gives the matrices. Autograd gives the drift, which is how the conditions move with the
inputs, from the same constraints in torch ops. `kernels/tdma_noma/_layout.py` has their order.
"""

import math

import torch
from torch import Tensor

from ...kernels.tdma_noma._tdma_noma import InteriorSolution
from ...model._access import NOMA, Allocation, Sdma, unit_receivers
from ...model._cancellation import members
from ...model._physics import abs2, objective, received_power, unit_columns, weights_of
from ...model._problem import Problem
from ..common._implicit import Conditions, follow_optimum, used_beams
from ..common._matrices import dot
from ..common._numerics import differential


def _constraints(
    access: Sdma, problem: Problem, y: Tensor, point: InteriorSolution, rows: int
) -> Tensor:
    """`(B, rows)` The kernel's constraints at `y`, in joules, shares of the block and nats."""
    users = problem.h.shape[-1]
    spenders = 0 if problem.peak_power is None else users
    widths = [users, 1, y.shape[-1] - users - spenders - 2, spenders, 1]
    received, power, slots, spent, level = y.split(widths, -1)
    harvest = problem.harvester(problem.power[:, None] * abs2(problem.g).sum(-2)) * received
    tau = power if problem.tau is None else problem.tau[:, None]
    energy = (harvest if problem.tau is None else tau * harvest) - problem.net_circuit()
    airtime, weights = slots.expand_as(energy), weights_of(problem)
    time = 1 - tau - slots.sum(-1, keepdim=True)
    powers, linear = energy / airtime, [energy, slots, time, 1 - power]
    if problem.peak_power is not None:
        powers = spent * (point.gradient[:, :users, -users - 1 : -1].sum(-1) != 0) / airtime
        linear = [energy - spent, *linear[1:], problem.peak_power * airtime - spent, spent]
    elif access.mutes(problem.objective):  # the kernel may have muted some users
        powers = powers * (point.gradient[:, y.shape[-1], users + 1 : -1] != 0)
    if access.limits_groups(problem.objective):
        chosen = members(point.sets[:, : rows - y.shape[-1] - spenders], users)
        rates = NOMA.capacity(problem, powers, airtime, chosen)
        weights = (weights[:, None] * chosen).sum(-1)
    else:
        rates = access.rates(problem, powers, unit_receivers(problem.h), airtime)
    if problem.objective == "sum":
        rates, weights = objective(problem, rates)[:, None], torch.ones_like(level)
    return torch.cat([*linear, math.log(2) * rates - weights * level], -1)


def _drift(access: Sdma, problem: Problem, point: InteriorSolution, y: Tensor, rows: int) -> Tensor:
    """`(B, unknowns + rows)` Zeros, with the gradient of the conditions while the point is held."""
    multiplier, moving = point.multiplier[:, :rows], y.clone().requires_grad_()
    slack = _constraints(access, problem, moving, point, rows)
    (gradients,) = torch.autograd.grad((multiplier * slack).sum(), moving, create_graph=True)
    return differential(torch.cat([gradients, slack.where(multiplier > 0, 0)], -1))


def _kkt_matrix(point: InteriorSolution, rows: int) -> Tensor:
    """The conditions' derivatives in (Δy, δz). A row that a sample does not use says δz = 0."""
    multiplier, gradient = point.multiplier[:, :rows], point.gradient[:, :rows]
    slack = point.slack[:, :rows].where(multiplier > 0, 1)
    stationarity = torch.cat([-point.curvature, gradient.mT * multiplier[:, None]], -1)
    complementarity = torch.cat([gradient, torch.diag_embed(slack)], -1)
    return torch.cat([stationarity, complementarity], 1)


def _eliminate_power_multiplier(equations: Tensor, dual: Tensor) -> Tensor:
    """Eliminate Δπ_K: since π_k = −λ_k π_K, add λ_k times equation K to equation k."""
    users = dual.shape[-1]
    own, of_power, rest = equations.tensor_split([users, users + 1], 1)
    return torch.cat([own + dual[..., None] * of_power, rest], 1)


def _conditions(
    access: Sdma, problem: Problem, point: InteriorSolution, y: Tensor, dual: Tensor
) -> Conditions:
    """Build the linearised conditions, in Δλ and the relative changes of the slots, R and z."""
    users, rows = dual.shape[-1], int((point.multiplier > 0).sum(-1).max())
    drift = _eliminate_power_multiplier(_drift(access, problem, point, y, rows)[..., None], dual)
    matrix = _eliminate_power_multiplier(_kkt_matrix(point, rows), dual)
    by_received, by_power, by_others = matrix.tensor_split([users, users + 1], -1)
    received, power, others = y[:, None].tensor_split([users, users + 1], -1)
    # tr X = λ·r is no unknown of its own: it moves by r·Δλ + λ·Δr.
    by_dual, by_received = by_power * received, by_received + by_power * dual[:, None]
    by_dual[:, :users] += torch.diag_embed(point.dual[:, users:].expand_as(dual))
    by_relative_change = by_others * torch.nn.functional.pad(others, (0, rows), value=1.0)
    by_unknowns = torch.cat([by_dual, by_relative_change], -1)
    return Conditions(drift[..., 0], by_unknowns, by_received * power)


def follow_interior_point(
    access: Sdma, problem: Problem, best: Allocation, point: InteriorSolution
) -> tuple[Tensor, Tensor]:
    """The `best` τ > 0 `(B,)` and beams `(B, N, L)`, with their first derivative."""
    users = problem.g.shape[-1]
    g, held = unit_columns(problem.g)[0], used_beams(best.beams).nan_to_num()
    dual = -point.dual[:, :users] / point.dual[:, users:]
    received = received_power(g.detach(), held) * point.y[:, users, None]
    y = torch.cat([received, point.y[:, users:]], -1)
    beams, unknowns = follow_optimum(g, dual, held, _conditions(access, problem, point, y, dual))
    slots = 1 - best.tau[:, None] if best.slots is None else best.slots
    growth = unknowns[:, users : users + slots.shape[-1]]
    tau = best.tau - dot(slots, growth)[:, 0] if problem.tau is None else problem.tau
    return tau, beams * problem.power.sqrt()[:, None, None]
