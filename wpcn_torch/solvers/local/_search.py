"""What a local search provides, whatever its access scheme."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from ...kernels.local._formulation import MARGIN
from ...kernels.sqp._state import Settings
from ...model._access import Allocation, Sdma
from ...model._limits import without_limits
from ...model._physics import received_power
from ...model._problem import Problem
from ...nonlinear._searches import Searches
from ...support._batch import Batch
from ..common._numerics import round_tau
from ..engine._inner import solve_inside, with_one_antenna
from ._beam_space import BeamSpace
from ._exact import INNER_TOL, exact_method, is_exact


@dataclass
class InitialPoints:
    """R starts for each of B samples."""

    coefficients: Tensor  # (R, B, n)
    tau: Tensor  # (B,) a guess
    sends: Tensor | None = None  # (R, B, K) under SDMA's sum, who begins by sending


@dataclass
class LocalOptimum(Batch):
    """The highest maximum that a search reached in each sample."""

    allocation: Allocation
    rate: Tensor  # (B,)
    has_converged: Tensor  # (B,)
    saved: Any  # what the search's own `differential` needs


@dataclass
class BeamSearch(ABC):
    """A local search over the energy beams."""

    access: Sdma
    tol: float  # a relative gain that no longer counts
    most_calls: int  # from each start

    @abstractmethod
    def ascend(self, space: BeamSpace, starts: InitialPoints, enough: Tensor) -> LocalOptimum:
        """Search from the starts. Once one reaches the rate `enough` `(B,)`, the rest may stop."""

    @abstractmethod
    def differential(self, problem: Problem, optimum: LocalOptimum) -> Tensor:
        """`(B,)` Zeros with the rate's gradient, by the envelope theorem."""

    @abstractmethod
    def replace_optima(self, optimum: LocalOptimum, rows: Tensor, other: LocalOptimum) -> None:
        """Overwrite these `rows` of `optimum` with `other`."""

    def in_precision(self, problem: Problem, chosen: Allocation) -> Allocation:
        """Return the allocation with a τ that the problem's precision can hold."""
        if not is_exact(self.access, problem.objective, False, 1):
            rounded = round_tau(chosen.tau, problem.precision)
            return replace(chosen, tau=chosen.tau.where(chosen.tau == 0, rounded))
        return self.allocation_for(problem, chosen.beams)[0]

    def allocation_for(self, problem: Problem, beams: Tensor) -> tuple[Allocation, Tensor]:
        """The exact allocation under these beams, and its rate `(B,)`."""
        best = self.uplink_for(problem, received_power(problem.g, beams))
        if self.access.balances(problem.objective):
            return Allocation(best["tau"], beams, best["powers"], best["receivers"]), best["rate"]
        slots = best["airtime"] if self.access.has_slots else None
        return Allocation(best["tau"], beams, None, None, slots), best["rate"]

    def uplink_for(
        self, problem: Problem, received: Tensor, tol: float = INNER_TOL
    ) -> dict[str, Tensor]:
        """The exact solution where the users receive these watts `(B, K)`, as from one antenna."""
        problem = with_one_antenna(without_limits(problem), received)
        return solve_inside(exact_method(self.access, problem.objective, tol), problem)


def settings_for(pieces: int, tol: float) -> Settings:
    """Return the SQP's settings for a search in double precision."""
    return Settings(pieces, 0, tol, torch.finfo(torch.float64).eps, MARGIN)


def free_searches(start: Tensor, rows: int, settings: Settings) -> Searches:
    """Start unconstrained searches at `start` `(B, n)`, whose unknowns all have one unit."""
    scale = start.square().mean(-1, keepdim=True).sqrt()
    return Searches(start, scale - torch.inf, scale + torch.inf, scale, rows, settings)
