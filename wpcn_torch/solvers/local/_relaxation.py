"""The groups of antennas trade power at the prices μ, which leaves one limit and an exact method.

Every μ gives a ceiling, and a descent finds the lowest. For SDMA's least rate there is a quicker
way: the multipliers of the best beams within the true limits are the best μ.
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
from ._joint import JointClimb
from ._search import InitialPoints, LocalClimb, LocalOptimum, free_searches, goal_of
from ._starts import Relaxed, own_mix, serve_everyone

CHANNEL_ROUNDING = 1 + 1e-14
_LEAST_PRICE = 1e-9  # of the mean μ
_LEAST_LOAD = 0.01  # of a group, in the first guess of μ
# Times a search's `tol`. On a kink of the ceiling, μ errs by the root of what a climb leaves.
_FINER_CLIMB, _FINER_DESCENT, _CLOSED = 1e-4, 0.1, 20.0
_MET = 1e-7  # relaxed beams that exceed no limit by more than this leave nothing to descend
_MOST_DESCENT = 150  # exact solves


@dataclass
class Relaxation(Batch):
    """At the best prices that were found."""

    ceiling: Tensor  # (B,)
    relaxed: Relaxed
    optimum: LocalOptimum | None  # within the groups' limits, where it has climbed


def _at_prices(access: Sdma, problem: Problem, prices: Tensor) -> dict[str, Tensor]:
    """The exact solution under the one limit Σ μ_j P_j ≤ P, which all feasible beams meet."""
    g = scale_groups(problem.g, prices.rsqrt() * CHANNEL_ROUNDING)
    method = exact_method(access, problem.objective)
    return solve_inside(method, replace(without_limits(problem), g=g))


def _as_prices(sizes: Tensor) -> Tensor:
    """`(B, J)` Positive, and of mean 1. Equal ones stand in for sizes that are 0 or not finite."""
    sizes = sizes + _LEAST_PRICE * sizes.mean(-1, keepdim=True)
    prices = sizes / sizes.mean(-1, keepdim=True)
    return prices.where((prices > 0).all(-1, keepdim=True), 1.0)


@dataclass
class _Priced(Batch):
    """The lowest ceiling so far."""

    ceiling: Tensor  # (B,)
    prices: Tensor  # (B, J)
    beams: Tensor  # (B, N, L) times μ, which puts them in the span of the channels


def _descend(search: LocalClimb, problem: Problem, start: _Priced, enough: Tensor) -> _Priced:
    """Over μ, until the ceiling is down to `enough` `(B,)` or the relaxed beams meet the limits."""
    searches = free_searches(start.prices.sqrt(), 1, goal_of(1, _FINER_DESCENT * search.tol))
    best = start.map(torch.clone)
    for rows, roots in searches.trials(_MOST_DESCENT):
        part, prices = problem[rows], _as_prices(roots.square())
        found = _at_prices(search.access, part, prices)
        searches.answer(rows, roots, -found["rate"][:, None])
        prices, is_lower = prices.detach(), found["upper_bound"] <= best.ceiling[rows]
        here = _Priced(found["upper_bound"], prices, scale_groups(found["beams"], prices.sqrt()))
        best[rows[is_lower]] = here[is_lower]
        is_met = (loads_of(part, found["beams"]) / prices).amax(-1) < 1 + _MET
        searches.end(rows[is_met | (best.ceiling[rows] <= enough[rows])], Ending.STOPPED)
    if len(sides := searches.stationary_mix()) > 1:
        rows = where(sides[1][1][:, 0] > 0)
        best.beams[rows] = _shared_between(
            search.access, problem[rows], [(r[rows], w[rows]) for r, w in sides]
        )
    return best


def _shared_between(access: Sdma, problem: Problem, sides: list[tuple[Tensor, Tensor]]) -> Tensor:
    """On a kink of the ceiling no side's beams meet the limits, but their stationary mix does."""
    prices = _as_prices(torch.cat([roots for roots, _ in sides]).square())
    weights = torch.cat([weight for _, weight in sides])
    rows = torch.arange(len(problem), device=prices.device).repeat(len(sides))
    beams = scale_groups(
        _at_prices(access, problem[rows], prices)["beams"], (weights * prices).sqrt()
    )
    left, strengths, _ = torch.linalg.svd(torch.cat(beams.split(len(problem)), -1), False)
    return (left * strengths[:, None])[..., : beams.shape[-1]]


def _by_multipliers(
    search: JointClimb, problem: Problem, relaxed: Relaxed, free: _Priced
) -> tuple[_Priced, LocalOptimum]:
    """Climb within the groups' limits. Stationary beams have μ_j V_j = (Σ λ_k g_k g_kᴴ V)_j."""
    space = BeamSpace.of(problem)
    start = InitialPoints(serve_everyone(space, own_mix(space, relaxed.beams)[None]), relaxed.tau)
    optimum = replace(search, tol=_FINER_CLIMB * search.tol).climb(space, start, free.ceiling)
    amplitudes = problem.g.mH @ optimum.allocation.beams
    pull = problem.g @ (optimum.memo.by_received[..., None] * amplitudes)
    pull = torch.nn.functional.pad(pull, (0, free.beams.shape[-1] - pull.shape[-1]))
    is_priced = optimum.has_converged & (loads_of(problem, pull).sum(-1) > 0)
    prices = _as_prices(loads_of(problem, pull).sqrt()).where(is_priced[:, None], free.prices)
    ceiling = free.ceiling.fmin(_at_prices(search.access, problem, prices)["upper_bound"])
    return _Priced(ceiling, prices, pull.where(is_priced[:, None, None], free.beams)), optimum


def relax(search: LocalClimb, problem: Problem) -> Relaxation:
    """For a `search` whose scheme has an exact method for this objective and harvester."""
    problem = replace(problem, is_analog=False)
    free = _at_prices(search.access, problem, problem.power.new_ones(len(problem), 1))
    relaxed, optimum = Relaxed.of(problem, free), None
    if problem.groups == 1:
        return Relaxation(free["upper_bound"], relaxed, optimum)
    # At the optimum, μ_j is about the amplitude that an unlimited beam would have there.
    guess = _as_prices((loads_of(problem, free["beams"]) + _LEAST_LOAD).sqrt())
    best, enough = _Priced(free["upper_bound"], guess, free["beams"]), 0 * free["rate"]
    if isinstance(search, JointClimb):
        best, optimum = _by_multipliers(search, problem, relaxed, best)
        enough = optimum.rate * (1 + _CLOSED * search.tol)
    if len(rows := where(best.ceiling > enough)):
        lower = _descend(search, problem[rows], best[rows], enough[rows])
        best.ceiling[rows] = lower.ceiling
        if optimum is None:
            best.beams[rows] = lower.beams
    return Relaxation(best.ceiling, replace(relaxed, beams=best.beams), optimum)
