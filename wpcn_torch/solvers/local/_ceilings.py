"""Ceilings on the rate. Each is the optimum of a problem that allows more than the true one."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from ...model._access import NOMA, SDMA, TDMA, Sdma
from ...model._curves import Linear
from ...model._limits import within_the_peak, without_limits
from ...model._physics import abs2, objective, throughput, weights_of
from ...model._problem import Problem
from ..concave._concave import is_concave
from ..concave._slots import snr_per_watt
from ..engine._inner import solve_inside, with_one_antenna
from ..optimal._optimal import Optimal
from ._relaxation import CHANNEL_ROUNDING, Relaxation, relax
from ._uplink import exact_method, rate_at_powers

_ROUNDING = 1 + 1e-9  # of a rate in closed form


def most_received(problem: Problem) -> Tensor:
    """`(B, K)` The watts that each user would get if every group aimed at it alone."""
    gains = abs2(problem.g).unflatten(1, (problem.groups, -1)).sum(2)
    return problem.power[:, None] / problem.groups * gains.sqrt().sum(1).square() * CHANNEL_ROUNDING


def _without_interference(problem: Problem, most: Tensor) -> Tensor:
    """Each user has all the beam and the whole block. It is crude, but never infinite."""
    energy = (problem.harvester(most) * _ROUNDING - problem.owed()).clamp(min=0)
    snr = within_the_peak(problem, energy) * snr_per_watt(problem)
    return objective(problem, throughput(snr, torch.ones_like(snr))) * _ROUNDING


def _at_the_peak(access: Sdma, problem: Problem) -> Tensor:
    """Energy costs nothing, so every user sends with its peak power."""
    assert problem.peak_power is not None
    tau = torch.zeros_like(problem.power) if problem.tau is None else problem.tau
    if access is not TDMA:
        scheme = NOMA if problem.objective == "sum" else access
        rate = rate_at_powers(scheme, problem, tau, problem.peak_power, None)
        return rate.where(rate > 0, math.inf) * _ROUNDING
    alone = throughput(problem.peak_power * snr_per_watt(problem), 1 - tau[:, None])
    if problem.objective == "sum":
        return (weights_of(problem) * alone).amax(-1) * _ROUNDING
    return _ROUNDING / (weights_of(problem) / alone).sum(-1)


def relaxations(access: Sdma, problem: Problem) -> tuple[Tensor, list[Relaxation]]:
    """The lowest ceiling `(B,)`, and the relaxations whose beams are worth starting from."""
    most, method = most_received(problem), exact_method(access, problem)
    ceilings = [_without_interference(problem, most)]
    if problem.peak_power is not None:
        ceilings.append(_at_the_peak(access, problem))
    if isinstance(method, Optimal) or is_concave(problem):
        relaxed = [relax(access, problem)]
    else:
        efficiency = problem.harvester.best_efficiency(most.clamp(min=1e-200)) * CHANNEL_ROUNDING
        relaxed = [relax(access, replace(problem, harvester=Linear(efficiency.clamp(min=1e-200))))]
        # Only `optimal` takes the curve itself. Its beams serve everyone, if any beams can.
        fair = relax(SDMA, replace(problem, objective="min"))
        is_proof = (fair.ceiling == 0) & (problem.objective == "min")
        relaxed.append(replace(fair, ceiling=fair.ceiling.where(is_proof, math.inf)))
        whole = with_one_antenna(without_limits(problem), most)
        ceilings.append(solve_inside(method, whole)["upper_bound"])
    ceilings += [relaxation.ceiling for relaxation in relaxed]
    return torch.stack(ceilings).nan_to_num(math.inf, math.inf).amin(0), relaxed
