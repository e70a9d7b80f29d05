"""What a decision that was made on estimates achieves on the true channels."""

from dataclasses import replace

import torch
from torch import Tensor

from .._problem import make_problem
from .._solution import Solution
from .._system import System
from ._balancing import balance_under
from .baselines._tdma import Tdma
from .baselines._zero_forcing import GivenBeams
from .engine._driver import run


@torch.no_grad()
def on_the_truth(decision: Solution, h: Tensor, g: Tensor | None, system: System) -> Solution:
    """Keep τ and the beams of `decision`, and redo the uplink with its own kind of receiver."""
    if decision.method != "tdma" and not decision.method.startswith("zf-"):
        return balance_under(h, g, system, decision.tau, decision.beams)
    problem, batch = make_problem(h, g, system, decision.tau)
    if decision.method == "tdma":
        return run(Tdma(), problem, batch, system)
    beams = decision.beams.reshape(len(problem), *decision.beams.shape[-2:])
    return run(GivenBeams(decision.method), replace(problem, beams=beams), batch, system)
