"""The `tdma` and `noma` methods."""

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from ...kernels.runtime._records import MAX_USERS
from ...kernels.tdma_noma._tdma_noma import TDMA_AND_NOMA, InteriorSolution
from ...model._access import NOMA, TDMA, Allocation
from ...model._problem import Problem
from ...model._system import System
from ..common._numerics import at_power, orthogonal_beams, standard_beams
from ..engine._compiled import Compiled, as_tensors
from ..engine._method import EVERY_HARVESTER, EXACT_FIELDS, Outcome, linearise_by_case
from ._gradient import follow_interior_point
from ._slots import follow_slots
from ._undecided_beams import cheapest_beams, first_beam

_MOST_TOL_NEAR_TIES = 1e-6
_LEFT_BY_BARRIER = 1e-5  # of a user's energy; at the optimum that user has nothing left
_UNSPENT = 1e-3  # of the power, at the last interior point


def curve_in_words(system: System) -> str:
    """What a refusal calls the case that is not concave."""
    return f"a {type(system.harvester).__name__} with several transmit antennas"


def _power_binds(point: InteriorSolution, users: int) -> Tensor:
    """`(B,)` Whether the transmit power limits the rate, at a fixed τ.

    However little is unspent, it does not if its multiplier is smaller still.
    """
    unspent, multiplier, rate = 1 - point.y[:, users], -point.dual[:, users], point.y[:, -1]
    return (unspent < _UNSPENT) & (multiplier > unspent * rate)


@dataclass
class _TdmaOrNoma(Compiled):
    """The global optimum of its access scheme, with an upper bound that proves it."""

    tol: float = 1e-6
    max_iterations: int = 100
    proves = True
    fields = EXACT_FIELDS
    harvesters = EVERY_HARVESTER
    objectives = ("min", "sum")

    def check(self, problem: Problem, system: System) -> None:
        super().check(problem, system)
        if problem.is_curved() and not self.takes_curves(problem.g.shape[1]):
            raise self.refusal(curve_in_words(system), system)

    def takes_curves(self, antennas: int) -> bool:
        return antennas == 1  # which leaves no beam to choose

    def _has_sets(self, problem: Problem) -> bool:
        return self.access.limits_groups(problem.objective)

    def search_tol(self, problem: Problem) -> float:
        # TDMA's sum mutes users who add under a share of it, whom a gradient would then miss.
        # Under a peak power, a loose search cannot tell which of a user's two limits binds.
        has_ties = self.access.mutes(problem.objective) or problem.peak_power is not None
        return min(self.tol, _MOST_TOL_NEAR_TIES) if has_ties else self.tol

    def effort(self, problem: Problem) -> float:
        return 15 + 2 ** problem.h.shape[-1] / 100 if self._has_sets(problem) else 15

    def _run(self, problem: Problem, kept: int) -> tuple[Outcome, InteriorSolution]:
        """Run the kernel. Also return the last interior points, if `kept` is not 0."""
        users = problem.h.shape[-1]
        slots = np.zeros((len(problem), users if self.access.has_slots else 1))
        capacities = 1 if problem.objective == "sum" else slots.shape[1]
        capacities = min(2**users - 1, MAX_USERS) if self._has_sets(problem) else capacities
        spenders = 0 if problem.peak_power is None else users
        unknowns = users + slots.shape[1] + spenders + 2
        rows = unknowns + spenders + capacities
        shapes = [unknowns], [users + 1], [rows], [rows], [rows, unknowns], [unknowns] * 2
        arrays = [np.zeros((kept, *shape)) for shape in shapes]
        point = InteriorSolution._make([*arrays, np.zeros((kept, capacities), np.int64)])
        outcome = self.run_kernel(problem, TDMA_AND_NOMA, slots, problem.objective == "sum", point)
        taken = as_tensors([slots], problem)[0] if self.access.has_slots else None
        outcome.allocation = replace(outcome.allocation, powers=None, receivers=None, slots=taken)
        return outcome, point

    def solve(self, problem: Problem) -> Outcome:
        outcome = self._run(problem, 0)[0]
        if problem.peak_power is not None and problem.tau is not None:
            best = outcome.allocation
            beams, outcome.saved = cheapest_beams(problem, self.access.score(problem, best))
            best.beams = beams.where(outcome.saved[:, None, None], best.beams)
        return outcome

    def linearise(self, problem: Problem, outcome: Outcome, wanted: set[str]) -> dict[str, Tensor]:
        if outcome.saved is None:
            return self._spending(problem, outcome, wanted)
        linearise = linearise_by_case(outcome.saved, self._with_surplus, self._spending)
        return linearise(problem, outcome, wanted)

    def _with_surplus(
        self, problem: Problem, outcome: Outcome, wanted: set[str]
    ) -> dict[str, Tensor]:
        """Linearise where the peak powers decide the uplink, and the beams have power to spare."""
        assert problem.tau is not None
        held = at_power(outcome.allocation.beams, problem.power)
        uplink = self._fields(problem, outcome, problem.tau, held, set())
        return self._fields(
            problem, outcome, problem.tau, cheapest_beams(problem, uplink)[0], wanted
        )

    def _spending(self, problem: Problem, outcome: Outcome, wanted: set[str]) -> dict[str, Tensor]:
        linearise = linearise_by_case(
            outcome.allocation.tau > 0, self._with_harvesting, self._without_harvesting
        )
        return linearise(problem, outcome, wanted)

    def _with_harvesting(
        self, problem: Problem, outcome: Outcome, wanted: set[str]
    ) -> dict[str, Tensor]:
        # Solving again is cheap, and spares the usual backward pass the memory of the points.
        with torch.no_grad():
            point = InteriorSolution(*as_tensors(self._run(problem, len(problem))[1], problem))
        tau, beams = follow_interior_point(self.access, problem, outcome.allocation, point)
        if problem.peak_power is not None and problem.tau is not None and beams.shape[1] > 1:
            # Under NOMA's max-min rate, power can be left for users who do not limit it. Nothing
            # then decides the beams, so the engine gives them no gradient, with a warning.
            is_decided = _power_binds(point, problem.g.shape[-1])
            beams = beams * torch.where(is_decided, 1.0, torch.nan)[:, None, None]
        return self._fields(problem, outcome, tau, beams, wanted)

    def _without_harvesting(
        self, problem: Problem, outcome: Outcome, wanted: set[str]
    ) -> dict[str, Tensor]:
        tau = outcome.allocation.tau if problem.tau is None else problem.tau
        beams = first_beam(self.access, problem, replace(outcome.allocation, tau=tau))
        return self._fields(problem, outcome, tau, beams, wanted)

    def _fields(
        self, problem: Problem, outcome: Outcome, tau: Tensor, beams: Tensor, wanted: set[str]
    ) -> dict[str, Tensor]:
        """What follows from this τ and these beams, with the slots that are best for them."""
        if (slots := outcome.allocation.slots) is None:
            fields = self.access.score(problem, Allocation(tau, beams, None, None))
        else:
            fields = follow_slots(problem, tau, beams, slots)
        spent = fields["powers"] * fields["airtime"]
        fields["leftover"] = fields["leftover"] * (fields["leftover"] > _LEFT_BY_BARRIER * spent)
        if "beams" in wanted:
            fields["beams"] = standard_beams(orthogonal_beams(beams), self.beam_columns(problem))
        return fields


class OptimalTdma(_TdmaOrNoma):
    """The exact optimum under TDMA: the users send in turn, to matched filters."""

    name = "tdma"
    access = TDMA


class OptimalNoma(_TdmaOrNoma):
    """The exact optimum under NOMA: all send at once, under successive cancellation."""

    name = "noma"
    access = NOMA
