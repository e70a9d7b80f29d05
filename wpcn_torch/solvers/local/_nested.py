"""The search of TDMA and NOMA: over the beams alone, with the exact solver for all the rest."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from ...kernels.local._formulation import MARGIN
from ...kernels.sqp._best import rank_of
from ...kernels.sqp._iteration import cannot_catch_up
from ...kernels.sqp._state import Ending
from ...model._limits import at_the_limits
from ...model._physics import received_power, spare_energy
from ...model._problem import Problem
from ...nonlinear._searches import Searches
from ...support._arrays import as_array
from ...support._batch import where
from ..common._numerics import differential
from ..engine._inner import on_energy, solve_inside
from ._beam_space import BeamSpace
from ._exact import exact_method
from ._search import BeamSearch, InitialPoints, LocalOptimum, free_searches, settings_for

# The `tol` of the solves inside. Their rate is still good to 1e-10, while the last barrier rounds
# a kink off widely enough that rounding cannot change the gradient there.
_ROUNDED_KINKS = 1e-6
_MOST_GRADIENT = 1e-2  # of the rate's logarithm in the beams, where multipliers are trusted


class _Sides(NamedTuple):
    """Points around a maximum whose Lagrangians sum to a stationary one. A kink has several."""

    beams: Tensor  # (B, sides, N, L)
    multipliers: Tensor  # (B, sides, rows)

    def padded(self, sides: int) -> "_Sides":
        """Pad to so many sides, with multipliers of 0."""
        more = sides - self.beams.shape[1]
        return _Sides(
            pad(self.beams, (0, 0, 0, 0, 0, more)), pad(self.multipliers, (0, 0, 0, more))
        )


def _has_jumps(problem: Problem) -> bool:
    """Tell whether the rate can jump: at a fixed τ, a sum is 0 once a circuit lacks energy.

    The circuit energies are then stated as constraints.
    """
    return (
        problem.objective == "sum"
        and problem.tau is not None
        and bool((problem.net_circuit() > 0).any())
    )


class NestedSearch(BeamSearch):
    """Runs all starts of all samples at once, and stops those that can no longer win."""

    def _rows(self, problem: Problem, beams: Tensor, has_jumps: bool) -> Tensor:
        """`(B, 1)` The logarithm of the rate, and then any slacks."""
        received = received_power(problem.g, beams)
        if not has_jumps:
            return self.uplink_for(problem, received, _ROUNDED_KINKS)["rate"].log()[:, None]
        assert problem.tau is not None
        spare, net_circuit = (
            spare_energy(problem, problem.tau, received),
            problem.net_circuit().detach(),
        )
        uplink = on_energy(problem, problem.tau, spare.detach().clamp(min=0) + differential(spare))
        rate = solve_inside(exact_method(self.access, problem.objective, _ROUNDED_KINKS), uplink)[
            "rate"
        ]
        slack = (spare / net_circuit.where(net_circuit > 0, 1) - 2 * MARGIN).where(
            net_circuit > 0, 1
        )
        return torch.cat([rate.log()[:, None], slack], -1)

    def _run_starts(
        self, space: BeamSpace, start: Tensor, enough: Tensor
    ) -> tuple[Searches, Tensor]:
        """The searches from `start` `(R · B, n)`, and the logarithms of their rates `(R, B)`."""
        has_jumps, part = _has_jumps(space.problem), space
        rows = 1 + space.problem.h.shape[-1] * has_jumps
        searches, offset = free_searches(start, rows, settings_for(1, self.tol)), None
        for running, beam_coefficients in searches.trials(self.most_calls):
            part = part if len(part) == len(running) else space[running]
            values = self._rows(part.problem, part.beams(beam_coefficients), has_jumps)
            if offset is None:  # so that each value starts at 1, of which `tol` is a share
                offset = values[:, 0].detach().nan_to_num(0, 0, 0) - 1
            values[:, 0] -= offset[running]
            searches.answer(running, beam_coefficients, values)
            is_feasible = searches.best("is_feasible")
            log_rates = (searches.best("value") + offset).where(is_feasible, -torch.inf)
            log_rates = log_rates.nan_to_num(-torch.inf, neginf=-torch.inf).view(-1, len(enough))
            self._stop_losing_starts(searches, log_rates, offset, enough, space.problem.is_tracked)
        # A start on a plateau, as under a saturated harvester, is stationary too.
        is_flat = (searches.endings() == Ending.NO_SLOPE) & log_rates.flatten().isfinite()
        has_finite_slope = np.isfinite(searches.state.best_jacobian).all((1, 2))
        is_flat &= torch.from_numpy(has_finite_slope).to(start.device)
        searches.end(where(is_flat), Ending.CONVERGED)
        return searches, log_rates

    def _stop_losing_starts(
        self,
        searches: Searches,
        log_rates: Tensor,
        offset: Tensor,
        enough: Tensor,
        is_tracked: bool,
    ) -> None:
        """Stop the starts that cannot beat their sample's best one.

        A gradient needs multipliers, so under autograd a start must converge before it stops the
        rest.
        """
        ending, best = searches.endings().view_as(log_rates), log_rates.amax(0)
        is_done = (
            ((ending == Ending.CONVERGED) | (not is_tracked)) & (log_rates >= enough.log())
        ).any(0)
        to_beat = as_array((best - offset.view_as(log_rates)).flatten())
        trails = torch.from_numpy(
            cannot_catch_up(searches.state.progress.view(np.recarray), to_beat)
        )
        is_beaten = is_done | (trails.to(best.device).view_as(log_rates) & (log_rates < best))
        searches.end(where((is_beaten & (ending == Ending.RUNNING)).flatten()), Ending.STOPPED)

    def ascend(self, space: BeamSpace, starts: InitialPoints, enough: Tensor) -> LocalOptimum:
        restarts, count, _ = starts.coefficients.shape
        searches, log_rates = self._run_starts(
            space.repeated(restarts), starts.coefficients.flatten(0, 1), enough
        )
        has_converged = searches.endings() == Ending.CONVERGED
        winner = rank_of(log_rates.exp(), has_converged.view_as(log_rates)).argmax(0)
        chosen = winner * count + torch.arange(count, device=winner.device)
        beams, beam_coefficients = (
            space.beams(searches.unknowns("best")[chosen]),
            searches.stationary_mix(chosen),
        )
        sides = _Sides(
            torch.stack([space.beams(points) for points, _ in beam_coefficients], 1),
            torch.stack([multipliers for _, multipliers in beam_coefficients], 1),
        )
        allocation, rate = self.allocation_for(space.problem, beams)
        return LocalOptimum(allocation, rate, has_converged[chosen], sides)

    def replace_optima(self, optimum: LocalOptimum, rows: Tensor, other: LocalOptimum) -> None:
        sides = max(each.saved.beams.shape[1] for each in (optimum, other))
        optimum.saved, other.saved = optimum.saved.padded(sides), other.saved.padded(sides)
        optimum[rows] = other

    def differential(self, problem: Problem, optimum: LocalOptimum) -> Tensor:
        total = torch.zeros_like(problem.power)
        shift = torch.zeros_like(optimum.allocation.beams, requires_grad=True)
        for beams, multipliers in zip(*(part.unbind(1) for part in optimum.saved), strict=True):
            if len(rows := where(multipliers.any(-1))):
                part, used = problem[rows], multipliers[rows]
                values = self._rows(
                    part, at_the_limits(part, beams[rows] + shift[rows]), used.shape[-1] > 1
                )
                total = total.index_add(0, rows, (used * differential(values)).sum(-1))
        if not total.requires_grad:
            return total
        (gradient,) = torch.autograd.grad(total.sum(), shift, retain_graph=True)
        is_stationary = gradient.flatten(1).norm(dim=-1) * problem.power.sqrt() < _MOST_GRADIENT
        return optimum.rate.where(is_stationary, torch.nan) * total
