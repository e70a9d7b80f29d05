"""SDMA's search, in which a kernel moves the beams, τ and the powers together."""

import numpy as np
import torch
from torch import Tensor

from ...kernels.local._multistart import LOCAL_SDMA, LocalOptima, LocalWork, Starts
from ...kernels.runtime._threads import run_over
from ...kernels.sqp._state import new_search, new_subproblem
from ...model._access import SDMA, Allocation, unit_receivers
from ...model._limits import at_the_limits
from ...model._physics import objective, received_power, spare_energy, weights_of
from ...model._problem import Problem
from ...support._arrays import as_array
from ...support._batch import where
from ..common._numerics import differential
from ..engine._compiled import as_given, as_tensors
from ._beam_space import BeamSpace
from ._search import BeamSearch, InitialPoints, LocalOptimum, settings_for

_SECONDS_PER_TERM = 2e-8  # of one start, for each row and pair of unknowns
# The exact uplink may differ so much from the search's, as a share of the rate.
_SAME_MAXIMUM = 1e-6
_AT_THE_PEAK = 1 - 1e-12


class JointSearch(BeamSearch):
    """Searches jointly. Under max-min, the uplink is then solved exactly for the final beams."""

    def _run(self, space: BeamSpace, starts: InitialPoints, enough: Tensor) -> LocalOptima:
        problem, (restarts, count, width) = space.problem, starts.coefficients.shape
        users, is_sum = problem.h.shape[-1], not self.access.balances(problem.objective)
        sends = (
            torch.ones(1, 1, 1, dtype=torch.bool, device="cpu")
            if starts.sends is None
            else starts.sends
        )
        arrays = (
            space.basis,
            starts.coefficients.transpose(0, 1),
            sends.expand(restarts, count, users).transpose(0, 1),
            starts.tau,
            enough,
        )
        given = Starts._make([*map(as_array, arrays), problem.groups, is_sum])
        found = LocalOptima(
            np.zeros(count),
            np.zeros(count, bool),
            np.zeros((count, width)),
            np.zeros(count),
            *np.zeros((4, count, users)),
        )
        pieces, unknowns = 1 if is_sum else users, width + 1 + users
        rows = pieces + users

        def work_of(_: int, record: np.ndarray) -> LocalWork:
            search, subproblem = new_search(unknowns, rows), new_subproblem(unknowns, rows)
            scratch = np.zeros(unknowns), np.zeros(rows), np.zeros((rows, unknowns))
            return LocalWork(record, search, subproblem, *scratch)

        arguments = (
            as_given(problem, _SAME_MAXIMUM, self.most_calls),
            given,
            settings_for(pieces, self.tol),
            found,
        )
        seconds = _SECONDS_PER_TERM * restarts * rows * unknowns**2
        run_over(LOCAL_SDMA, arguments, count, seconds, torch.get_num_threads(), work_of)
        found_tensors = LocalOptima(*as_tensors(found, problem))
        # A sample that no start serves keeps its first, which is at least a feasible beam.
        beam_coefficients = found_tensors.beam_coefficients.where(
            found_tensors.rate[:, None] > 0, starts.coefficients[0]
        )
        return found_tensors._replace(beam_coefficients=beam_coefficients)

    def _optimum(self, space: BeamSpace, found: LocalOptima) -> LocalOptimum:
        problem, beams = space.problem, space.beams(found.beam_coefficients)
        if not self.access.balances(problem.objective):
            tau = found.tau if problem.tau is None else problem.tau
            chosen = Allocation(tau, beams, found.powers, None)
            return LocalOptimum(chosen, found.rate, found.has_converged, found)
        chosen, rate = self.allocation_for(problem, beams)
        is_same = (rate - found.rate).abs() <= max(_SAME_MAXIMUM, self.tol) * found.rate
        return LocalOptimum(chosen, rate, found.has_converged & is_same, found)

    def ascend(self, space: BeamSpace, starts: InitialPoints, enough: Tensor) -> LocalOptimum:
        found = self._run(space, starts, enough)
        optimum = self._optimum(space, found)
        # The exact uplink may know a higher maximum over τ, for which other beams are best.
        if len(rows := where(optimum.rate > found.rate * (1 + _SAME_MAXIMUM))):
            again = InitialPoints(found.beam_coefficients[None, rows], optimum.allocation.tau[rows])
            better = self._optimum(space[rows], self._run(space[rows], again, enough[rows]))
            is_better = better.rate >= optimum.rate[rows] * (1 - self.tol)
            optimum[rows[is_better]] = better[is_better]
        return optimum

    def replace_optima(self, optimum: LocalOptimum, rows: Tensor, other: LocalOptimum) -> None:
        # Its coefficients may belong to another basis, and are not needed again.
        other.saved = other.saved._replace(beam_coefficients=optimum.saved.beam_coefficients[rows])
        optimum[rows] = other

    def differential(self, problem: Problem, optimum: LocalOptimum) -> Tensor:
        found: LocalOptima = optimum.saved
        tau, powers = found.tau if problem.tau is None else problem.tau, found.powers
        if problem.peak_power is not None:
            powers = problem.peak_power.where(powers > _AT_THE_PEAK * problem.peak_power, powers)
        airtime = SDMA.airtime(problem, tau, None)
        # The best receivers are stationary, so no gradient need pass through them.
        receivers = unit_receivers(SDMA.receivers(problem, powers).detach())
        rates = SDMA.rates(problem, powers, receivers, airtime)
        if self.access.balances(problem.objective):
            rate = (found.by_rate * rates / weights_of(problem)).sum(-1)
        else:
            rate = objective(problem, rates)
        received = received_power(problem.g, at_the_limits(problem, optimum.allocation.beams))
        unspent = spare_energy(problem, tau, received.detach()) - powers * airtime
        return differential(
            rate + (found.by_energy * unspent + found.by_received * received).sum(-1)
        )
