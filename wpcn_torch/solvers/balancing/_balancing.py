"""The uplink alone: the best powers and receivers for a given τ and given beams."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ...kernels._balance import Work, balance_each
from ...model._access import Allocation
from ...model._curves import Linear
from ...model._limits import without_limits
from ...model._physics import is_served, power_budgets, received_power, shared_airtime, spare_energy
from ...model._problem import Array, Problem, as_matrix, attach, make_problem
from ...model._solution import Solution
from ...model._system import System
from ..core._numerics import at_power, orthogonal_beams, standard_beams
from ..core._uplink import Uplink, linearise_balance, mmse_receivers, receive
from ..engine._compiled import Compiled, as_array
from ..engine._driver import run
from ..engine._method import EXACT_FIELDS, EVERY_HARVESTER, Method, Outcome, status_of


@dataclass
class Balancing(Compiled):
    """Scales `Problem.beams` to the power limit, and balances the SINRs exactly."""

    name: str
    columns: int
    fields = EXACT_FIELDS
    harvesters = EVERY_HARVESTER

    def effort(self, problem: Problem) -> float:
        return 0.4

    def beam_columns(self, problem: Problem) -> int:
        return self.columns

    def solve(self, problem: Problem) -> Outcome:
        assert problem.beams is not None
        beams = as_array(problem.beams.to(torch.complex128))
        return replace(self.run_kernel(problem, balance_each, Work, beams), ceiling=None)

    def linearise(self, problem: Problem, outcome: Outcome, wanted: set[str]) -> dict[str, Tensor]:
        assert problem.tau is not None and problem.beams is not None
        assert outcome.allocation.powers is not None
        tau, beams = problem.tau, at_power(problem.beams, problem.power)
        uplink, gain = Uplink.of(problem.h, problem.weights)
        watts, received = problem.noise[:, None] / gain, received_power(problem.g, beams)
        limits = power_budgets(problem, tau, received, shared_airtime(problem, tau)) / watts
        reception = receive(uplink, outcome.allocation.powers / watts.detach())
        snr = linearise_balance(uplink, reception.snr, reception.sinr, reception.coupling(), limits)
        receivers = mmse_receivers(uplink, receive(uplink, snr))
        fields = self.access.score(problem, Allocation(tau, beams, snr * watts, receivers))
        if "beams" in wanted:
            fields["beams"] = standard_beams(orthogonal_beams(beams), self.columns)
        return fields


def on_energy(problem: Problem, tau: Tensor, energy: Tensor) -> Problem:
    """The problem for `Balancing` in which each user has just this `energy` `(B, K)` to send with."""
    ones = torch.ones_like(energy)
    return replace(
        without_limits(problem),
        g=ones[:, None].to(torch.complex128),
        power=ones[:, 0],
        harvester=Linear(ones),
        circuit_energy=0 * ones,
        stored_energy=energy,
        tau=tau,
        beams=0j * ones[:, :1, None],
    )


class Sending(Balancing):
    """The uplink under a predictor's decision: balanced, or for the sum with whole budgets."""

    objectives = ("min", "sum")

    def solve(self, problem: Problem) -> Outcome:
        if problem.objective == "min":
            return super().solve(problem)
        assert problem.tau is not None and problem.beams is not None
        beams = at_power(problem.beams, problem.power)
        spare = spare_energy(problem, problem.tau, received_power(problem.g, beams))
        beams = standard_beams(orthogonal_beams(beams), self.columns)
        return Outcome(
            Allocation(problem.tau, beams, None, None),
            status_of(is_served(problem, spare) | spare.isnan().any(-1)),
        )

    def linearise(self, problem: Problem, outcome: Outcome, wanted: set[str]) -> dict[str, Tensor]:
        return (Balancing if problem.objective == "min" else Method).linearise(
            self, problem, outcome, wanted
        )


def uplink_under(
    h: Array,
    g: Array | None,
    system: System,
    tau: float | Array,
    beams: Array,
    kind: type[Balancing] = Sending,
) -> Solution:
    """The uplink for `beams` `(..., N, L)` and `tau`; all the batch shapes broadcast."""
    problem, batch = make_problem(h, g, system, tau)
    problem, batch, flat = attach(problem, batch, beams=as_matrix(problem, beams, "beams"))
    _, antennas, users = problem.g.shape
    columns = min(antennas, max(flat["beams"].shape[2], users))
    return run(kind("uplink", columns), replace(problem, beams=flat["beams"]), batch, system)
