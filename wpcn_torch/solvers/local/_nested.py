"""The search of TDMA and NOMA: over the beams alone, with the exact solver for all the rest."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from ...kernels.local._formulation import MARGIN
from ...kernels.sqp._best import standing
from ...kernels.sqp._iteration import is_outrun
from ...kernels.sqp._state import Ending
from ...model._limits import at_the_limits
from ...model._physics import received_power, spare_energy
from ...model._problem import Problem
from ...nonlinear._searches import Searches
from ...support._arrays import as_array
from ...support._batch import where
from ..common._numerics import change
from ..engine._inner import on_energy, solve_inside
from ._beam_space import BeamSpace
from ._exact import exact_method
from ._search import InitialPoints, LocalClimb, LocalOptimum, free_searches, goal_of

# The `tol` of the solves inside. Their rate is still good to 1e-10, while the last barrier rounds
# a kink off widely enough that rounding cannot change the gradient there.
_ROUNDED_KINKS = 1e-6
_MOST_GRADIENT = 1e-2  # of the rate's logarithm in the beams, where multipliers are trusted


class _Sides(NamedTuple):
    """Points around a peak, whose Lagrangians sum to a stationary one. A smooth peak has one."""

    beams: Tensor  # (B, sides, N, L)
    multipliers: Tensor  # (B, sides, rows)

    def padded(self, sides: int) -> "_Sides":
        """With so many sides, of which the new ones count for nothing."""
        more = sides - self.beams.shape[1]
        return _Sides(
            pad(self.beams, (0, 0, 0, 0, 0, more)), pad(self.multipliers, (0, 0, 0, more))
        )


def _has_cliffs(problem: Problem) -> bool:
    """At a fixed τ, a sum drops to 0 where a circuit goes unpaid. The circuits are then slacks."""
    return (
        problem.objective == "sum" and problem.tau is not None and bool((problem.owed() > 0).any())
    )


class NestedClimb(LocalClimb):
    """All the starts of all the networks climb at once. Those that can no longer win drop out."""

    def _rows(self, problem: Problem, beams: Tensor, has_cliffs: bool) -> Tensor:
        """`(B, 1)` The logarithm of the rate, and then any slacks."""
        received = received_power(problem.g, beams)
        if not has_cliffs:
            return self.uplink_for(problem, received, _ROUNDED_KINKS)["rate"].log()[:, None]
        assert problem.tau is not None
        spare, owed = spare_energy(problem, problem.tau, received), problem.owed().detach()
        uplink = on_energy(problem, problem.tau, spare.detach().clamp(min=0) + change(spare))
        rate = solve_inside(exact_method(self.access, problem.objective, _ROUNDED_KINKS), uplink)[
            "rate"
        ]
        slack = (spare / owed.where(owed > 0, 1) - 2 * MARGIN).where(owed > 0, 1)
        return torch.cat([rate.log()[:, None], slack], -1)

    def _race(self, space: BeamSpace, start: Tensor, enough: Tensor) -> tuple[Searches, Tensor]:
        """The searches from `start` `(R · B, n)`, and the logarithms of their rates `(R, B)`."""
        has_cliffs, part = _has_cliffs(space.problem), space
        rows = 1 + space.problem.h.shape[-1] * has_cliffs
        searches, offset = free_searches(start, rows, goal_of(1, self.tol)), None
        for running, mix in searches.trials(self.most_calls):
            part = part if len(part) == len(running) else space[running]
            values = self._rows(part.problem, part.beams(mix), has_cliffs)
            if offset is None:  # so that each value starts at 1, of which `tol` is a share
                offset = values[:, 0].detach().nan_to_num(0, 0, 0) - 1
            values[:, 0] -= offset[running]
            searches.answer(running, mix, values)
            is_feasible = searches.best("is_feasible")
            heights = (searches.best("value") + offset).where(is_feasible, -torch.inf)
            heights = heights.nan_to_num(-torch.inf, neginf=-torch.inf).view(-1, len(enough))
            self._drop_the_beaten(searches, heights, offset, enough, space.problem.is_tracked)
        # A start on level ground, as under a saturated harvester, is stationary too.
        is_level = (searches.endings() == Ending.NO_SLOPE) & heights.flatten().isfinite()
        has_finite_slope = np.isfinite(searches.state.best_jacobian).all((1, 2))
        is_level &= torch.from_numpy(has_finite_slope).to(start.device)
        searches.end(where(is_level), Ending.CONVERGED)
        return searches, heights

    def _drop_the_beaten(
        self, searches: Searches, heights: Tensor, offset: Tensor, enough: Tensor, is_tracked: bool
    ) -> None:
        """A gradient needs multipliers, so then a start must also converge to end the race."""
        ending, best = searches.endings().view_as(heights), heights.amax(0)
        is_done = (
            ((ending == Ending.CONVERGED) | (not is_tracked)) & (heights >= enough.log())
        ).any(0)
        to_beat = as_array((best - offset.view_as(heights)).flatten())
        trails = torch.from_numpy(is_outrun(searches.state.progress.view(np.recarray), to_beat))
        is_beaten = is_done | (trails.to(best.device).view_as(heights) & (heights < best))
        searches.end(where((is_beaten & (ending == Ending.RUNNING)).flatten()), Ending.STOPPED)

    def climb(self, space: BeamSpace, starts: InitialPoints, enough: Tensor) -> LocalOptimum:
        restarts, count, _ = starts.mixes.shape
        searches, heights = self._race(space.repeated(restarts), starts.mixes.flatten(0, 1), enough)
        has_converged = searches.endings() == Ending.CONVERGED
        winner = standing(heights.exp(), has_converged.view_as(heights)).argmax(0)
        chosen = winner * count + torch.arange(count, device=winner.device)
        beams, mix = space.beams(searches.unknowns("best")[chosen]), searches.stationary_mix(chosen)
        sides = _Sides(
            torch.stack([space.beams(points) for points, _ in mix], 1),
            torch.stack([multipliers for _, multipliers in mix], 1),
        )
        allocation, rate = self.allocation_for(space.problem, beams)
        return LocalOptimum(allocation, rate, has_converged[chosen], sides)

    def replace_peaks(self, optimum: LocalOptimum, rows: Tensor, other: LocalOptimum) -> None:
        sides = max(each.memo.beams.shape[1] for each in (optimum, other))
        optimum.memo, other.memo = optimum.memo.padded(sides), other.memo.padded(sides)
        optimum[rows] = other

    def change(self, problem: Problem, optimum: LocalOptimum) -> Tensor:
        total = torch.zeros_like(problem.power)
        shift = torch.zeros_like(optimum.allocation.beams, requires_grad=True)
        for beams, multipliers in zip(*(part.unbind(1) for part in optimum.memo), strict=True):
            if len(rows := where(multipliers.any(-1))):
                part, used = problem[rows], multipliers[rows]
                values = self._rows(
                    part, at_the_limits(part, beams[rows] + shift[rows]), used.shape[-1] > 1
                )
                total = total.index_add(0, rows, (used * change(values)).sum(-1))
        if not total.requires_grad:
            return total
        (gradient,) = torch.autograd.grad(total.sum(), shift, retain_graph=True)
        is_stationary = gradient.flatten(1).norm(dim=-1) * problem.power.sqrt() < _MOST_GRADIENT
        return optimum.rate.where(is_stationary, torch.nan) * total
