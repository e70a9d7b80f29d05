"""Ceilings on the rate. Each is the optimum of a problem that allows more than the true one."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ...ascent._ascent import Limits, ascend, differentiated
from ...model._access import NOMA, SDMA, TDMA, Sdma
from ...model._curves import Linear
from ...model._limits import loads_of, scale_groups, within_the_peak, without_limits
from ...model._physics import abs2, objective, throughput, weights_of
from ...model._problem import Problem
from ..concave._concave import is_concave
from ..concave._slots import snr_per_watt
from ..engine._inner import solve_inside, with_one_antenna
from ..optimal._optimal import Optimal
from ._uplink import exact_method, rate_at_powers

_ROUNDING = 1 + 1e-9  # of a rate in closed form
_CHANNEL_ROUNDING = 1 + 1e-14
_LEAST_PRICE = 1e-9  # of the mean μ
_DESCENT = Limits(1e-9, 150, is_smooth=True)
_MET = 1e-7  # relaxed beams that exceed no limit by more than this leave nothing to descend


@dataclass
class Relaxation:
    """The optimum when the groups of antennas may trade power at the prices μ."""

    ceiling: Tensor  # (B,)
    prices: Tensor  # (B, J) μ, of mean 1
    beams: Tensor  # (B, N, L) which may break the limits


def most_received(problem: Problem) -> Tensor:
    """`(B, K)` The watts that each user would get if every group aimed at it alone."""
    gains = abs2(problem.g).unflatten(1, (problem.groups, -1)).sum(2)
    return problem.power[:, None] / problem.groups * gains.sqrt().sum(1).square() * _CHANNEL_ROUNDING


def at_prices(access: Sdma, problem: Problem, prices: Tensor) -> dict[str, Tensor]:
    """The exact solution under the one limit Σ μ_j P_j ≤ P, which all feasible beams meet."""
    factors = prices.rsqrt()
    g = scale_groups(problem.g, factors * _CHANNEL_ROUNDING)
    fields = solve_inside(exact_method(access, problem), replace(without_limits(problem), g=g))
    return fields | {"beams": scale_groups(fields["beams"], factors.detach())}


def _prices_from(roots: Tensor) -> Tensor:
    squares = roots.square()
    squares = squares + _LEAST_PRICE * squares.mean(-1, keepdim=True)
    return squares / squares.mean(-1, keepdim=True)


def relax(access: Sdma, problem: Problem) -> Relaxation:
    """Descend over μ. Every μ on the way gives a ceiling, so the lowest is kept."""
    prices = problem.power.new_ones(len(problem), problem.groups)
    first = at_prices(access, problem, prices)
    best = Relaxation(first["upper_bound"], prices, first["beams"])
    if problem.groups == 1:
        return best
    loads = loads_of(problem, best.beams)
    excess = loads.amax(-1) - 1

    def cost(roots: Tensor, rows: Tensor) -> tuple[Tensor, None]:
        part, tried = problem[rows], _prices_from(roots)
        found = at_prices(access, part, tried)
        best.ceiling[rows] = best.ceiling[rows].minimum(found["upper_bound"])
        over = loads_of(part, found["beams"]).amax(-1) - 1
        is_closer = (over < excess[rows]) & (found["rate"] > 0)
        closer = rows[is_closer]
        excess[closer], best.beams[closer] = over[is_closer], found["beams"][is_closer]
        best.prices[closer] = tried.detach()[is_closer]
        return -found["rate"], None

    limits = replace(_DESCENT, suffices=lambda rows: (excess[rows] < _MET) | (best.ceiling[rows] == 0))
    # At the optimum, μ_j is about the amplitude that an unlimited beam would have there.
    ascend(differentiated(cost), (loads + 0.01) ** 0.25, limits)
    return best


def _without_interference(access: Sdma, problem: Problem, most: Tensor) -> Tensor:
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
    ceilings = [_without_interference(access, problem, most)]
    if problem.peak_power is not None:
        ceilings.append(_at_the_peak(access, problem))
    if isinstance(method, Optimal) or is_concave(problem):
        relaxed = [relax(access, problem)]
    else:
        efficiency = problem.harvester.best_efficiency(most.clamp(min=1e-200)) * _CHANNEL_ROUNDING
        relaxed = [relax(access, replace(problem, harvester=Linear(efficiency.clamp(min=1e-200))))]
        # Only `optimal` takes the curve itself. Its beams serve everyone, if any beams can.
        fair = relax(SDMA, replace(problem, objective="min"))
        is_proof = (fair.ceiling == 0) & (problem.objective == "min")
        relaxed.append(replace(fair, ceiling=fair.ceiling.where(is_proof, math.inf)))
        whole = with_one_antenna(without_limits(problem), most)
        ceilings.append(solve_inside(method, whole)["upper_bound"])
    ceilings += [relaxation.ceiling for relaxation in relaxed]
    return torch.stack(ceilings).nan_to_num(math.inf, math.inf).amin(0), relaxed
