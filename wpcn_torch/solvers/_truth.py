"""What a decision that was made on estimates achieves on the true channels."""

from dataclasses import replace

import torch
from torch import Tensor

from ..model._physics import abs2, received_power
from ..model._problem import allows_tau, make_problem
from ..model._solution import Solution
from ..model._system import System
from ._zero_forcing import ZfUplink
from .balancing._balancing import Sending
from .concave._concave import Noma, Tdma
from .core._numerics import unit_power
from .engine._driver import run


@torch.no_grad()
def on_the_truth(decision: Solution, h: Tensor, g: Tensor | None, system: System) -> Solution:
    """Keep τ and the beams of `decision`, and redo the uplink with its own kind of receiver."""
    # A broken sample gets stand-ins, so that it cannot fail its batch.
    tau = torch.where(allows_tau(system, decision.tau), decision.tau, 0.5)
    beams = decision.beams.nan_to_num(0, 0, 0).to(torch.complex128)
    problem, batch = make_problem(h, g, system, tau)
    problem, beams = problem.in_double(), beams.reshape(len(problem), *beams.shape[-2:])
    # The uplink's solvers scale beams to the power limit, so that is lowered to what was sent.
    sent = abs2(beams).sum((-2, -1))
    problem = replace(problem, power=problem.power.minimum(sent.where(sent > 0, problem.power)))
    if decision.access == "sdma":
        columns = max(beams.shape[-1], min(problem.g.shape[1:]))
        method = ZfUplink() if decision.method.startswith("zf-") else Sending("uplink", columns)
        return run(method, replace(problem, beams=beams), batch, system)
    # Fixed beams act like one antenna.
    g = received_power(problem.g, unit_power(beams)).nan_to_num().sqrt()[:, None].to(beams.dtype)
    return run(
        Tdma() if decision.access == "tdma" else Noma(), replace(problem, g=g), batch, system
    )
