"""The `optimal` method."""

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from ...kernels.optimal._optimal import OPTIMAL, ActiveConditions
from ...model._physics import abs2, unit_columns
from ...model._problem import Problem
from ..common._numerics import strongest_beam
from ..engine._compiled import Compiled, as_tensors
from ..engine._method import EVERY_HARVESTER, EXACT_FIELDS, Outcome, linearise_by_case
from ._balancing import Balancing
from ._gradient import linearise_optimum

_FAINT = 1e-10  # of a user's battery: what a full beam gives it over that channel


def _room_for_conditions(count: int, users: int) -> ActiveConditions:
    duals, active_users = np.zeros((2, count, users)), np.zeros((3, count), np.int64)
    return ActiveConditions._make([*duals, np.ones(count), *active_users])


_NO_CONDITIONS = _room_for_conditions(0, 0)


def _within_reach(problem: Problem) -> Problem:
    """Give a faint downlink to each user who has a battery, but whom no beam can reach.

    The kernel measures energy in units of a full beam's harvest, which must not be 0. More energy
    keeps the upper bound valid, and the allocation is scored on the true channels.
    """
    if problem.stored_energy is None:
        return problem
    least_gain = (-_FAINT * problem.net_circuit() / problem.power[:, None]).detach().clamp(min=0)
    gain = abs2(problem.g.detach()).sum(-2)
    is_faint = (gain < least_gain) & (gain < _FAINT * gain.amax(-1, keepdim=True))
    is_faint |= (gain == 0) & (least_gain > 0)
    if not is_faint.any():
        return problem
    # Along its own direction if it has one, so that no beam gives it less than before.
    direction = torch.where(gain[:, None] > 0, problem.g.detach(), 1)
    faint = unit_columns(direction)[0] * least_gain.sqrt()[:, None]
    return replace(problem, g=torch.where(is_faint[:, None], faint, problem.g))


@dataclass
class Optimal(Compiled):
    """The global optimum, with an upper bound that proves it."""

    tol: float = 1e-6
    max_iterations: int = 100
    name = "optimal"
    proves = True
    fields = EXACT_FIELDS
    harvesters = EVERY_HARVESTER
    gives_received_gradient = True

    def solve(self, problem: Problem) -> Outcome:
        active_conditions = (
            _room_for_conditions(*problem.h.shape[::2]) if problem.is_tracked else _NO_CONDITIONS
        )
        outcome = self.run_kernel(_within_reach(problem), OPTIMAL, active_conditions)
        if problem.is_tracked:
            outcome.saved = ActiveConditions(*as_tensors(active_conditions, problem))
        return outcome

    def linearise(self, problem: Problem, outcome: Outcome, wanted: set[str]) -> dict[str, Tensor]:
        is_peak_limited = (outcome.saved.active_peak >= 0) & (problem.tau is not None)
        return linearise_by_case(is_peak_limited, self._peak_limited, self._free)(
            problem, outcome, wanted
        )

    def _free(self, problem: Problem, outcome: Outcome, wanted: set[str]) -> dict[str, Tensor]:
        linearise = linearise_by_case(
            outcome.allocation.tau > 0, self._with_harvesting, self._without_harvesting
        )
        return linearise(problem, outcome, wanted)

    def _peak_limited(
        self, problem: Problem, outcome: Outcome, wanted: set[str]
    ) -> dict[str, Tensor]:
        """Linearise where a peak power binds at a fixed τ. The beams ignore that limit."""
        free = replace(problem, peak_power=None, is_tracked=True)
        beams = self._free(free, self.solve(free.map(Tensor.detach)), {"beams"})["beams"]
        balancing = Balancing(self.name, self.beam_columns(problem))
        fields = balancing.linearise(replace(problem, beams=beams), outcome, wanted - {"beams"})
        return fields | {"beams": beams}

    def _with_harvesting(
        self, problem: Problem, outcome: Outcome, wanted: set[str]
    ) -> dict[str, Tensor]:
        return linearise_optimum(_within_reach(problem), outcome.allocation, outcome.saved, wanted)

    def _without_harvesting(
        self, problem: Problem, outcome: Outcome, wanted: set[str]
    ) -> dict[str, Tensor]:
        """Linearise at τ = 0, where the uplink runs on batteries alone."""
        tau = outcome.allocation.tau if problem.tau is None else problem.tau
        beams = strongest_beam(unit_columns(_within_reach(problem).g)[0], outcome.saved.dual)
        balancing = Balancing(self.name, self.beam_columns(problem))
        return balancing.linearise(replace(problem, tau=tau, beams=beams), outcome, wanted)
