"""Lagrangian relaxation of the per-group power limits.

Multipliers μ merge them into the one limit Σ μ_j P_j ≤ P, which an exact method can take. Every μ
gives an upper bound, and a descent over μ finds the lowest. For SDMA's max-min rate there is a
quicker way: the multipliers of the best beams within the true limits are the best μ.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ...kernels.sqp._state import Ending
from ...model._access import Sdma
from ...model._limits import loads_of, scale_groups, without_limits
from ...model._problem import Problem
from ...support._batch import Batch, where
from ..engine._inner import solve_inside
from ._beam_space import BeamSpace
from ._exact import exact_method
from ._joint import JointSearch
from ._search import BeamSearch, InitialPoints, LocalOptimum, free_searches, settings_for
from ._starts import Relaxed, own_coefficients, serve_everyone

CHANNEL_ROUNDING = 1 + 1e-14
_LEAST_MULTIPLIER = 1e-9  # of the mean μ
_LEAST_LOAD = 0.01  # of a group, in the first guess of μ
# Times a search's `tol`. On a kink of the upper bound, μ errs by the root of what an ascent leaves.
_FINER_ASCENT, _FINER_DESCENT, _CLOSED = 1e-4, 0.1, 20.0
_MET = 1e-7  # relaxed beams that exceed no limit by more than this leave nothing to descend
_MOST_DESCENT = 150  # exact solves


@dataclass
class Relaxation(Batch):
    """A relaxation's result, at the best multipliers that were found."""

    upper_bound: Tensor  # (B,)
    relaxed: Relaxed
    optimum: LocalOptimum | None  # within the groups' limits, where it has ascended


def _solve_relaxed(access: Sdma, problem: Problem, duals: Tensor) -> dict[str, Tensor]:
    """The exact solution under the one limit Σ μ_j P_j ≤ P, which all feasible beams meet."""
    g = scale_groups(problem.g, duals.rsqrt() * CHANNEL_ROUNDING)
    method = exact_method(access, problem.objective)
    return solve_inside(method, replace(without_limits(problem), g=g))


def _normalised_duals(sizes: Tensor) -> Tensor:
    """Scale `sizes` `(B, J)` to positive multipliers of mean 1. Unusable ones become equal."""
    sizes = sizes + _LEAST_MULTIPLIER * sizes.mean(-1, keepdim=True)
    duals = sizes / sizes.mean(-1, keepdim=True)
    return duals.where((duals > 0).all(-1, keepdim=True), 1.0)


@dataclass
class _DualBound(Batch):
    """The lowest upper bound so far."""

    upper_bound: Tensor  # (B,)
    duals: Tensor  # (B, J)
    beams: Tensor  # (B, N, L) times μ, which puts them in the span of the channels


def _descend(search: BeamSearch, problem: Problem, start: _DualBound, enough: Tensor) -> _DualBound:
    """Minimise the bound over μ, until it is `enough` `(B,)` or the relaxed beams are feasible."""
    searches = free_searches(start.duals.sqrt(), 1, settings_for(1, _FINER_DESCENT * search.tol))
    best = start.map(torch.clone)
    for rows, roots in searches.trials(_MOST_DESCENT):
        part, duals = problem[rows], _normalised_duals(roots.square())
        found = _solve_relaxed(search.access, part, duals)
        searches.answer(rows, roots, -found["rate"][:, None])
        duals, is_lower = duals.detach(), found["upper_bound"] <= best.upper_bound[rows]
        here = _DualBound(found["upper_bound"], duals, scale_groups(found["beams"], duals.sqrt()))
        best[rows[is_lower]] = here[is_lower]
        is_met = (loads_of(part, found["beams"]) / duals).amax(-1) < 1 + _MET
        searches.end(rows[is_met | (best.upper_bound[rows] <= enough[rows])], Ending.STOPPED)
    if len(sides := searches.stationary_mix()) > 1:
        rows = where(sides[1][1][:, 0] > 0)
        best.beams[rows] = _shared_between(
            search.access, problem[rows], [(r[rows], w[rows]) for r, w in sides]
        )
    return best


def _shared_between(access: Sdma, problem: Problem, sides: list[tuple[Tensor, Tensor]]) -> Tensor:
    """Combine the beams from the sides of a kink of the bound. None alone meets the limits."""
    duals = _normalised_duals(torch.cat([roots for roots, _ in sides]).square())
    weights = torch.cat([weight for _, weight in sides])
    rows = torch.arange(len(problem), device=duals.device).repeat(len(sides))
    beams = scale_groups(
        _solve_relaxed(access, problem[rows], duals)["beams"], (weights * duals).sqrt()
    )
    left, strengths, _ = torch.linalg.svd(torch.cat(beams.split(len(problem)), -1), False)
    return (left * strengths[:, None])[..., : beams.shape[-1]]


def _by_multipliers(
    search: JointSearch, problem: Problem, relaxed: Relaxed, free: _DualBound
) -> tuple[_DualBound, LocalOptimum]:
    """Find μ from the best feasible beams, which obey μ_j V_j = (Σ λ_k g_k g_kᴴ V)_j."""
    space = BeamSpace.of(problem)
    start = InitialPoints(
        serve_everyone(space, own_coefficients(space, relaxed.beams)[None]), relaxed.tau
    )
    optimum = replace(search, tol=_FINER_ASCENT * search.tol).ascend(space, start, free.upper_bound)
    amplitudes = problem.g.mH @ optimum.allocation.beams
    pull = problem.g @ (optimum.saved.by_received[..., None] * amplitudes)
    pull = torch.nn.functional.pad(pull, (0, free.beams.shape[-1] - pull.shape[-1]))
    has_multiplier = optimum.has_converged & (loads_of(problem, pull).sum(-1) > 0)
    duals = _normalised_duals(loads_of(problem, pull).sqrt()).where(
        has_multiplier[:, None], free.duals
    )
    upper_bound = free.upper_bound.fmin(
        _solve_relaxed(search.access, problem, duals)["upper_bound"]
    )
    return _DualBound(
        upper_bound, duals, pull.where(has_multiplier[:, None, None], free.beams)
    ), optimum


def relax(search: BeamSearch, problem: Problem) -> Relaxation:
    """Solve the relaxation. The search's scheme must have an exact method for this problem."""
    problem = replace(problem, is_analog=False)
    free = _solve_relaxed(search.access, problem, problem.power.new_ones(len(problem), 1))
    relaxed, optimum = Relaxed.of(problem, free), None
    if problem.groups == 1:
        return Relaxation(free["upper_bound"], relaxed, optimum)
    # At the optimum, μ_j is about the amplitude that an unlimited beam would have there.
    guess = _normalised_duals((loads_of(problem, free["beams"]) + _LEAST_LOAD).sqrt())
    best, enough = _DualBound(free["upper_bound"], guess, free["beams"]), 0 * free["rate"]
    if isinstance(search, JointSearch):
        best, optimum = _by_multipliers(search, problem, relaxed, best)
        enough = optimum.rate * (1 + _CLOSED * search.tol)
    if len(rows := where(best.upper_bound > enough)):
        lower = _descend(search, problem[rows], best[rows], enough[rows])
        best.upper_bound[rows] = lower.upper_bound
        if optimum is None:
            best.beams[rows] = lower.beams
    return Relaxation(best.upper_bound, replace(relaxed, beams=best.beams), optimum)
