"""User selection for SDMA's sum rate. Each set of users has its own local maximum and start."""

import math
from itertools import combinations

import torch
from torch import Tensor

from ...model._limits import most_received, within_the_peak
from ...model._physics import abs2, unit_columns, weights_of
from ...model._problem import Problem
from ..common._numerics import strongest_beam
from ..tdma_noma._slots import snr_per_watt

_MOST_SETS = 31


def _lone_snr(problem: Problem, tau: Tensor) -> Tensor:
    """`(B, K)` Each user's SNR if it had the whole beam and the uplink to itself."""
    energy = tau[:, None] * problem.harvester(most_received(problem)) - problem.net_circuit()
    return within_the_peak(problem, energy.clamp(min=0) / (1 - tau[:, None])) * snr_per_watt(
        problem
    )


def _greedy_sets(problem: Problem, tau: Tensor, count: int) -> Tensor:
    """`(count, B, K)` Set i begins with the i-th best user.

    The next to join is whoever would have the highest rate on what the set leaves of its channel,
    as in semi-orthogonal user selection. Once every user has begun a set, the sets take a runner-up
    at one step; or, if all the users fit, they are smaller.
    """
    (_, antennas, users), weights = problem.h.shape, weights_of(problem)
    snr, places = _lone_snr(problem, tau), torch.arange(count, device=tau.device)
    entering = (weights * snr.log1p()).argsort(descending=True)[:, places % users].T
    rest = unit_columns(problem.h)[0].expand(count, -1, -1, -1)
    laps, most = places // users, min(antennas, max(users - 1, 1))
    sizes = (most // (1 + laps * (users <= antennas))).clamp(min=1)
    chosen, steps = torch.zeros_like(rest[..., 0, :], dtype=torch.bool), max(most - 1, 1)
    for size in range(most):
        joins = torch.nn.functional.one_hot(entering, users).bool() & (size < sizes)[:, None, None]
        axis = unit_columns((rest * joins[..., None, :]).sum(-1, keepdim=True))[0]
        chosen, rest = chosen | joins, rest - axis @ (axis.mH @ rest)
        gain = weights * (snr * abs2(rest).sum(-2) / (size + 2)).log1p()
        rank = ((laps - 1) // steps + 1) * (((laps - 1) % steps == size) & (users > antennas))
        order = gain.masked_fill(chosen, -1).argsort(descending=True)
        entering = order.take_along_dim(rank.clamp(0, users - 1)[:, None, None], -1)[..., 0]
    return chosen


def usual_sets(problem: Problem) -> int:
    """How many sets are worth a start."""
    _, antennas, users = problem.h.shape
    return min(users + (1 if users <= antennas else math.comb(users, antennas)), _MOST_SETS)


def sets_of_users(problem: Problem, tau: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """Choose `count` sets of users `(count, B, K)`, and a beam `(count, B, N, 1)` for each.

    After the greedy ones come all the sets of M users, if there is room for them.
    """
    (samples, antennas, users), sets = problem.h.shape, _greedy_sets(problem, tau, count)
    if users > antennas and (listed := math.comb(users, antennas)) <= count - users:
        members = torch.tensor([*combinations(range(users), antennas)], device=tau.device)
        sets[users : users + listed] = torch.nn.functional.one_hot(members, users).any(1)[:, None]
    channels = unit_columns(problem.g)[0].repeat(count, 1, 1)
    return sets, strongest_beam(channels, sets.flatten(0, 1).double()).unflatten(
        0, (count, samples)
    )
