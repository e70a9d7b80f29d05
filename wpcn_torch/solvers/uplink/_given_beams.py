"""The uplink of any access scheme, for a given τ and given beams."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ...model._access import SDMA, Allocation, Sdma
from ...model._limits import at_the_limits, with_beams
from ...model._physics import is_served, received_power, spare_energy
from ...model._problem import Array, Problem, as_matrix, attach, make_problem
from ...model._solution import Solution, Status
from ...model._system import System
from ..common._numerics import orthogonal_beams, standard_beams
from ..engine._chunks import has_channels
from ..engine._driver import run
from ..engine._inner import on_energy
from ..engine._method import BOTH_OBJECTIVES, EVERY_FIELD, EVERY_HARVESTER, Method, Outcome
from ..optimal._balancing import Balancing
from ..tdma_noma._slots import follow_slots
from ..tdma_noma._tdma_noma import OptimalTdma
from ._second_order import twice_differentiable_rates


@dataclass
class GivenBeams(Method):
    """The best powers, receivers and slots under `Problem.beams`, from `with_beams`.

    SDMA's sum has no exact uplink, so there every user spends its whole budget.
    """

    name: str
    access: Sdma = SDMA
    columns: int = 0
    fields = EVERY_FIELD
    harvesters = EVERY_HARVESTER
    objectives = BOTH_OBJECTIVES
    sees_zero_channels = balances = True

    def beam_columns(self, problem: Problem) -> int:
        return self.columns

    def solve(self, problem: Problem) -> Outcome:
        assert problem.tau is not None and problem.beams is not None
        if self.access.balances(problem.objective):
            return Balancing(self.name, self.columns).solve(problem)
        tau, beams = problem.tau, at_the_limits(problem, problem.beams)
        spare = spare_energy(problem, tau, received_power(problem.g, beams))
        chosen = Allocation(tau, standard_beams(orthogonal_beams(beams), self.columns), None, None)
        status = torch.zeros_like(tau, dtype=torch.long)
        if self.access.has_slots:
            found = OptimalTdma().solve(on_energy(problem, tau, spare.clamp(min=0).nan_to_num(0)))
            status, chosen.slots = found.status, found.allocation.slots
        has_links = has_channels(problem) | (problem.objective == "sum")
        unserved = torch.where(has_links, Status.ENERGY_SHORTFALL, Status.ZERO_CHANNEL)
        serves = has_links & (is_served(problem, spare) | spare.isnan().any(-1))
        return Outcome(chosen, status.where(serves, unserved))

    def unserved_beams(self, problem: Problem, outcome: Outcome) -> Tensor:
        assert problem.beams is not None
        return standard_beams(orthogonal_beams(at_the_limits(problem, problem.beams)), self.columns)

    def linearise(self, problem: Problem, outcome: Outcome, wanted: set[str]) -> dict[str, Tensor]:
        assert problem.tau is not None and problem.beams is not None
        if self.access.balances(problem.objective):
            return Balancing(self.name, self.columns).linearise(problem, outcome, wanted)
        if outcome.allocation.slots is None:
            return super().linearise(problem, outcome, wanted)
        beams = at_the_limits(problem, problem.beams)
        beams = standard_beams(orthogonal_beams(beams), self.columns)
        return follow_slots(problem, problem.tau, beams, outcome.allocation.slots)

    def twice_differentiable(self, problem: Problem) -> tuple[str, ...]:
        return ("rate", "user_rates") if self.access.balances(problem.objective) else ()

    def to_second_order(self, problem: Problem, outcome: Outcome) -> dict[str, Tensor]:
        assert outcome.allocation.powers is not None
        return twice_differentiable_rates(problem, outcome.allocation.powers)


def uplink_under(
    h: Array,
    g: Array | None,
    system: System,
    tau: float | Array,
    beams: Array,
    method: GivenBeams,
    full_power: bool = True,
) -> Solution:
    """The uplink for `beams` `(..., N, L)` and `tau`; all the batch shapes broadcast."""
    problem, batch = make_problem(h, g, system, tau)
    problem, batch, flat = attach(problem, batch, beams=as_matrix(problem, beams, "beams"))
    _, antennas, users = problem.g.shape
    method.columns = min(antennas, max(flat["beams"].shape[2], users))
    return run(method, with_beams(problem, flat["beams"], full_power), batch, system)
