"""Upper bounds on the rate. Each is the optimum of a relaxation of the true problem."""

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
from ._joint import JointSearch
from ._nested import NestedSearch
from ._relaxation import CHANNEL_ROUNDING, Relaxation, relax
from ._search import BeamSearch

_ROUNDING = 1 + 1e-9  # of a rate in closed form


def _without_interference(problem: Problem, most: Tensor) -> Tensor:
    """`(B,)` A crude but finite bound: each user has the whole beam and the whole block."""
    energy = (problem.harvester(most) * _ROUNDING - problem.net_circuit()).clamp(min=0)
    snr = within_the_peak(problem, energy) * snr_per_watt(problem)
    return objective(problem, throughput(snr, torch.ones_like(snr))) * _ROUNDING


def relaxations(search: BeamSearch, problem: Problem) -> tuple[Tensor, list[Relaxation]]:
    """The lowest upper bound `(B,)`, and the relaxations whose beams are worth starting from."""
    most, method = (
        most_received(problem) * CHANNEL_ROUNDING,
        exact_method(search.access, problem.objective),
    )
    upper_bounds = [_without_interference(problem, most)]
    if method.access is not search.access:
        search = NestedSearch(method.access, search.tol, search.most_calls)
    if is_exact(method.access, problem.objective, problem.is_curved(), problem.g.shape[1]):
        found = [relax(search, problem)]
    else:
        assert not isinstance(problem.harvester, Linear)
        efficiency = problem.harvester.best_efficiency(most.clamp(min=1e-200)) * CHANNEL_ROUNDING
        found = [relax(search, replace(problem, harvester=Linear(efficiency.clamp(min=1e-200))))]
        # Only `optimal` takes the curve itself. Its beams serve everyone, if any beams can.
        fair = relax(
            JointSearch(SDMA, search.tol, search.most_calls), replace(problem, objective="min")
        )
        is_proof = (fair.upper_bound == 0) & (problem.objective == "min")
        found.append(replace(fair, upper_bound=fair.upper_bound.where(is_proof, math.inf)))
        upper_bounds.append(search.uplink_for(problem, most)["upper_bound"])
    upper_bounds += [relaxation.upper_bound for relaxation in found]
    return torch.stack(upper_bounds).nan_to_num(math.inf, math.inf).amin(0), found
