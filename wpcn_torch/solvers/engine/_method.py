"""What a method must provide to be run by the driver."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal

import torch
from torch import Tensor

from ...kernels.inputs._batch import RateGradient
from ...model._access import SDMA, Allocation, Sdma
from ...model._problem import Problem
from ...model._solution import ALLOCATION_FIELDS, Status
from ...model._system import System, unsupported
from ...support._batch import Batch, where
from ...support._errors import Unsupported

BASIC_FIELDS = ("power", "efficiency", "noise", "circuit_energy", "harvester")
EXACT_FIELDS: tuple[str, ...] = (*BASIC_FIELDS, "rate_weights", "stored_energy", "peak_power")
EVERY_FIELD: tuple[str, ...] = (*EXACT_FIELDS, "transmitter", "beacons")
BOTH_OBJECTIVES = ("min", "sum")
EVERY_HARVESTER = ("linear", "logistic", "piecewise")
# How a method chooses its uplink. "standard" is that of `GivenBeams`: the best one, or under SDMA's
# sum MMSE receivers with whole budgets. A "power search" also chooses the powers for that sum.
UplinkKind = Literal["standard", "zero-forcing", "power search"]


@dataclass
class Scored(Batch):
    """What the engine found that an allocation achieves."""

    rate: Tensor  # (B,)
    sent: Tensor  # (B, K) in joules


@dataclass
class Outcome(Batch):
    """A method's answer for B samples. Only those that are served need be finite."""

    allocation: Allocation
    status: Tensor  # (B,)
    # (B,) OK stands only if the scored rate is within `tol` of it.
    upper_bound: Tensor | None = None
    history: Tensor | None = None  # (B, steps)
    saved: Any = None  # a tensor, `Batch` or named tuple that `linearise` needs
    gradients: RateGradient | None = None
    scored: Scored | None = None  # the engine's, where there will be a gradient


class Method(ABC):
    """A way to choose the allocation. It gets chunks of samples, in double precision."""

    name: str
    tol = 0.0
    proves = False  # whether its upper bound holds for every allocation of its access scheme
    is_local = False  # whether OK means stationary, however far off the upper bound is
    access: Sdma = SDMA
    uplink: UplinkKind = "standard"
    # What it takes of a system. The engine refuses the rest by name.
    fields: tuple[str, ...] = ()
    harvesters: tuple[str, ...] = ()
    objectives: tuple[str, ...] = ("min",)
    history_steps = 0
    balances = False  # whether every user's rate is its weight times the objective
    sees_zero_channels = False  # else it gets placeholders, and the engine flags the sample

    def check(self, problem: Problem, system: System) -> None:
        """Raise `Unsupported` if the method does not apply. Override it to refuse more."""
        refused = unsupported(system, self.fields, self.objectives)
        if system.harvester is not None and system.harvester._kind not in self.harvesters:
            refused.append(f"a {type(system.harvester).__name__}")
        if refused:
            raise self.refusal(" or ".join(refused), system)
        self.access.check(problem)

    def refusal(self, what: str, system: System) -> Unsupported:
        """The error for `what` it cannot do, which names a method that can."""
        advice = ""
        if not unsupported(system, EVERY_FIELD, BOTH_OBJECTIVES):
            advice = f"; use the method 'local-{self.access.name}', which finds a local optimum"
        return Unsupported(f"{self.name} does not support {what}{advice}")

    def suited_to(self, problem: Problem) -> "Method":
        """The method that is to do the work, where another has a better answer."""
        return self

    def prepare(self, problem: Problem) -> Problem:
        """The problem with what is decided for the whole batch at once, such as random draws."""
        return problem

    def beam_columns(self, problem: Problem) -> int:
        """How many columns its beams have."""
        return min(problem.g.shape[1:])

    def chunk_size(self, problem: Problem) -> int:
        """How many samples to take at once: enough to hide Python, few enough to stay in cache."""
        _, antennas, users = problem.h.shape
        return max(1, 2**18 // (users * max(antennas, problem.g.shape[1], users, 6)))

    @abstractmethod
    def solve(self, problem: Problem) -> Outcome:
        """Allocate. A sample that fails must not raise or touch the others."""

    def unserved_beams(self, problem: Problem, outcome: Outcome) -> Tensor | None:
        """`(B, N, L)` The beams of a method that sends them at `Problem.tau` whoever they serve."""
        return None

    def differentiable(self, problem: Problem) -> tuple[str, ...]:
        """List the fields whose exact gradient `linearise` gives. The rest are refused."""
        return ALLOCATION_FIELDS

    def linearise(self, problem: Problem, outcome: Outcome, wanted: set[str]) -> dict[str, Tensor]:
        """Return the `wanted` fields of OK samples as tensors that carry their first derivative.

        Only the gradients of these surrogates are used, and never their values. A field that the
        outcome's `gradients` give is never wanted. The covariance may be left to follow from
        "beams", of any rotation. The default suits a method that autograd can follow: it solves
        again.
        """
        return self.access.score(problem, self.solve(problem).allocation)

    def twice_differentiable(self, problem: Problem) -> tuple[str, ...]:
        """List the fields whose second derivatives `to_second_order` gives."""
        return ()

    def to_second_order(self, problem: Problem, outcome: Outcome) -> dict[str, Tensor]:
        """Return those fields of OK samples, as tensors that carry two exact derivatives."""
        raise NotImplementedError


def status_of(served: Tensor, converged: Tensor | None = None) -> Tensor:
    """`(B,)` Status codes from masks of the samples that have energy, and that converged."""
    status = torch.where(served, Status.OK, Status.ENERGY_SHORTFALL)
    return (
        status
        if converged is None
        else status.masked_fill(served & ~converged, Status.NOT_CONVERGED)
    )


Linearisation = Callable[[Problem, Outcome, set[str]], dict[str, Tensor]]


def linearise_by_case(
    is_first: Tensor, first: Linearisation, second: Linearisation
) -> Linearisation:
    """Linearise the samples in the mask `(B,)` by `first`, and the others by `second`.

    Samples of one batch may obey different optimality conditions, as those at τ = 0 do.
    """
    if is_first.all() or not is_first.any():
        return first if is_first.all() else second

    def linearise(problem: Problem, outcome: Outcome, wanted: set[str]) -> dict[str, Tensor]:
        rows, wanted = (where(is_first), where(~is_first)), wanted | {"beams"}
        one = first(problem[rows[0]], outcome[rows[0]], wanted)
        other = second(problem[rows[1]], outcome[rows[1]], wanted)
        order = torch.cat(rows).argsort()
        return {name: torch.cat([one[name], other[name]])[order] for name in one}

    return linearise
