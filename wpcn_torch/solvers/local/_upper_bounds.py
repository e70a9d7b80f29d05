"""Ceilings on the rate. Each is the optimum of a problem that allows more than the true one."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from ...model._access import SDMA
from ...model._curves import Linear
from ...model._limits import most_received, within_the_peak
from ...model._physics import objective, throughput
from ...model._problem import Problem
from ..tdma_noma._slots import snr_per_watt
from ._exact import exact_method, is_exact
from ._joint import JointClimb
from ._nested import NestedClimb
from ._relaxation import CHANNEL_ROUNDING, Relaxation, relax
from ._search import LocalClimb

_ROUNDING = 1 + 1e-9  # of a rate in closed form


def _without_interference(problem: Problem, most: Tensor) -> Tensor:
    """Each user has all the beam and the whole block. It is crude, but never infinite."""
    energy = (problem.harvester(most) * _ROUNDING - problem.owed()).clamp(min=0)
    snr = within_the_peak(problem, energy) * snr_per_watt(problem)
    return objective(problem, throughput(snr, torch.ones_like(snr))) * _ROUNDING


def relaxations(search: LocalClimb, problem: Problem) -> tuple[Tensor, list[Relaxation]]:
    """The lowest ceiling `(B,)`, and the relaxations whose beams are worth starting from."""
    most, method = (
        most_received(problem) * CHANNEL_ROUNDING,
        exact_method(search.access, problem.objective),
    )
    ceilings = [_without_interference(problem, most)]
    if method.access is not search.access:
        search = NestedClimb(method.access, search.tol, search.most_calls)
    if is_exact(method.access, problem.objective, problem.is_curved(), problem.g.shape[1]):
        found = [relax(search, problem)]
    else:
        efficiency = problem.harvester.best_efficiency(most.clamp(min=1e-200)) * CHANNEL_ROUNDING
        found = [relax(search, replace(problem, harvester=Linear(efficiency.clamp(min=1e-200))))]
        # Only `optimal` takes the curve itself. Its beams serve everyone, if any beams can.
        fair = relax(
            JointClimb(SDMA, search.tol, search.most_calls), replace(problem, objective="min")
        )
        is_proof = (fair.ceiling == 0) & (problem.objective == "min")
        found.append(replace(fair, ceiling=fair.ceiling.where(is_proof, math.inf)))
        ceilings.append(search.uplink_for(problem, most)["upper_bound"])
    ceilings += [relaxation.ceiling for relaxation in found]
    return torch.stack(ceilings).nan_to_num(math.inf, math.inf).amin(0), found
