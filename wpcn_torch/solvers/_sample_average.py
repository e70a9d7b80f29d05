"""A robust design for imperfect CSI: stochastic gradient ascent on each sample's mean rate."""

import math
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from ..channels._estimation import draw_true_channels
from ..channels._scenario import seeded_generator
from ..model._physics import is_served, received_power, spare_energy, unit_columns
from ..model._problem import Problem
from ..model._solution import ALLOCATION_FIELDS
from ..model._system import DEFAULT_SYSTEM
from .common._numerics import at_power, round_tau, unit_power
from .engine._driver import run
from .engine._method import BASIC_FIELDS, EVERY_HARVESTER, Method, Outcome
from .optimal._balancing import Balancing
from .optimal._optimal import Optimal

_DRAWS = 16  # of the true channels, fresh at each step
_LEARNING_RATE = 0.15  # Adam's first step, for an error as strong as the channel
_SPREAD = 0.5  # of each user's own direction in the first beams, likewise


def _mean_rate(problem: Problem, tau: Tensor, beams: Tensor, generator: torch.Generator) -> Tensor:
    """`(B,)` The mean rate of a decision, over fresh draws of the true channels."""
    assert problem.channel_error is not None
    h, g = draw_true_channels(
        problem.h, None if problem.g is problem.h else problem.g,
        channel_error=problem.channel_error, generator=generator, draws=_DRAWS,
    )  # fmt: skip
    rows = torch.arange(len(problem), device=h.device).repeat(_DRAWS)
    h = h.flatten(0, 1)
    drawn = replace(
        problem[rows],
        h=h,
        g=h if g is None else g.flatten(0, 1),
        tau=tau[rows],
        beams=beams[rows],
        precision=torch.float64,
    )
    found = run(
        Balancing("sample-average", min(problem.g.shape[1:])),
        drawn,
        torch.Size([_DRAWS, len(problem)]),
        DEFAULT_SYSTEM,
    )
    return found.rate.mean(0)


@dataclass
class SampleAverage(Method):
    """Starts from the optimum of the estimate, which is the answer if there is no error."""

    # No seed that a user would pick for the draws that it is scored on.
    generator: torch.Generator = field(default_factory=lambda: seeded_generator(0, "beams", 1))
    max_iterations: int = 100
    name = "sample-average"
    tol = Optimal.tol
    balances = True
    fields = (*BASIC_FIELDS, "rate_weights")
    harvesters = EVERY_HARVESTER

    def chunk_size(self, problem: Problem) -> int:
        return max(1, super().chunk_size(problem) // _DRAWS)

    def _ascend(self, problem: Problem, tau: Tensor, beams: Tensor) -> tuple[Tensor, Tensor]:
        assert problem.channel_error is not None
        error_size = problem.channel_error.sqrt().clamp(max=1)
        own = unit_columns(problem.g)[0] * _SPREAD / math.sqrt(problem.g.shape[-1])
        start = torch.nn.functional.pad(unit_power(beams), (0, own.shape[-1] - beams.shape[-1]))
        # Both moves are in units of the error's size, so that one learning rate suits every sample.
        move, shift = own.clone().requires_grad_(), torch.zeros_like(tau).requires_grad_()
        optimiser = torch.optim.Adam([move], _LEARNING_RATE / math.sqrt(own.shape[-2]))
        optimiser.add_param_group({"params": [shift], "lr": _LEARNING_RATE})
        schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, self.max_iterations)

        def decision() -> tuple[Tensor, Tensor]:
            moved = round_tau((tau.logit() + error_size * shift).sigmoid(), problem.precision)
            return moved if problem.tau is None else tau, start + error_size[:, None, None] * move

        for _ in range(self.max_iterations):
            rate = _mean_rate(problem, *decision(), self.generator)
            optimiser.zero_grad()
            (-rate[rate > 0].log().sum()).backward()
            optimiser.step()
            schedule.step()
        tau, beams = (value.detach() for value in decision())
        # A compact form of the same covariance.
        left, strengths, _ = torch.linalg.svd(beams.nan_to_num(), full_matrices=False)
        return tau, left * strengths[:, None]

    def solve(self, problem: Problem) -> Outcome:
        exact = Optimal().solve(problem)
        if problem.channel_error is None:
            return exact
        tau, beams = exact.allocation.tau, exact.allocation.beams
        tau = tau.where(tau > 0, 0.5) if problem.tau is None else problem.tau
        with torch.inference_mode(False), torch.enable_grad():
            end_tau, end_beams = self._ascend(problem.map(torch.clone), tau.clone(), beams.clone())
        # Where no draw is served the ascent has no slope, so it can end worse than it began.
        received = received_power(problem.g, at_power(end_beams, problem.power))
        serves = is_served(problem, spare_energy(problem, end_tau, received))
        tau, beams = end_tau.where(serves, tau), end_beams.where(serves[:, None, None], beams)
        return Balancing(self.name, self.beam_columns(problem)).solve(
            replace(problem, tau=tau, beams=beams)
        )

    def differentiable(self, problem: Problem) -> tuple[str, ...]:
        return ALLOCATION_FIELDS if problem.channel_error is None else ()

    def linearise(self, problem: Problem, outcome: Outcome, wanted: set[str]) -> dict[str, Tensor]:
        return Optimal().linearise(problem, outcome, wanted)
