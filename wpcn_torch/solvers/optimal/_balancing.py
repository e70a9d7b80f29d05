"""The uplink alone: the best powers and receivers for a given τ and given beams."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ...kernels.optimal._balance import UPLINK
from ...model._access import Allocation
from ...model._limits import at_the_limits, within_the_peak
from ...model._physics import power_budgets, received_power, shared_airtime
from ...model._problem import Problem
from ...support._arrays import as_array
from ..common._numerics import orthogonal_beams, standard_beams
from ..common._uplink import Uplink, linearise_balance, mmse_receivers, receive
from ..engine._compiled import Compiled
from ..engine._method import EVERY_HARVESTER, EXACT_FIELDS, Outcome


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
        return replace(self.run_kernel(problem, UPLINK, beams), upper_bound=None)

    def linearise(self, problem: Problem, outcome: Outcome, wanted: set[str]) -> dict[str, Tensor]:
        assert problem.tau is not None and problem.beams is not None
        assert outcome.allocation.powers is not None
        tau, beams = problem.tau, at_the_limits(problem, problem.beams)
        uplink, gain = Uplink.of(problem.h, problem.weights)
        watts, received = problem.noise[:, None] / gain, received_power(problem.g, beams)
        budgets = power_budgets(problem, tau, received, shared_airtime(problem, tau))
        most_snr = within_the_peak(problem, budgets) / watts
        reception = receive(uplink, outcome.allocation.powers / watts.detach())
        snr = linearise_balance(
            uplink, reception.snr, reception.sinr, reception.coupling(), most_snr
        )
        receivers = mmse_receivers(uplink, receive(uplink, snr))
        fields = self.access.score(problem, Allocation(tau, beams, snr * watts, receivers))
        if "beams" in wanted:
            fields["beams"] = standard_beams(orthogonal_beams(beams), self.columns)
        return fields
