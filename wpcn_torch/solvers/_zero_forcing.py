"""The paper's zero-forcing designs. Users do not interfere, so each sends with its whole budget."""

from abc import abstractmethod
from dataclasses import dataclass, field, replace

import numpy as np
import torch
from torch import Tensor

from ..kernels.optimal._fixed_beam import FIXED_BEAM, LEAST_HARVEST, Design
from ..kernels.runtime._threads import run_over
from ..model._access import Allocation
from ..model._physics import abs2, received_power, unit_columns
from ..model._problem import Problem
from ..model._solution import Status
from ..model._system import System
from ..support._arrays import as_array
from ..support._errors import Unsupported
from ..support._ties import clamp
from .common._numerics import (
    at_power,
    differential,
    orthogonal_beams,
    standard_beams,
    strongest_beam,
)
from .engine._compiled import Compiled, as_given, as_tensors, seconds_for
from .engine._envelope import rate_surrogate
from .engine._inner import on_harvest
from .engine._method import BASIC_FIELDS, EVERY_HARVESTER, EXACT_FIELDS, Method, Outcome
from .local._exact import exact_method
from .optimal._optimal import Optimal
from .tdma_noma._tdma_noma import curve_in_words

_TAU_TOL = 1e-9  # of the solve that gives the gradient of τ for fixed beams
_NO_BEAMS = np.zeros((0, 0, 0), complex)


def zero_force(problem: Problem) -> tuple[Tensor, Tensor, Tensor]:
    """Unit receivers `(B, M, K)`, gains h̃_k = |w_kᴴh_k|² `(B, K)`, and who is separable `(B,)`."""
    unit, gain = unit_columns(problem.h)
    basis, triangle = torch.linalg.qr(unit)
    # Solved column by column, so that each receiver leaks only its own rounding.
    identity = torch.eye(unit.shape[-1], dtype=unit.dtype, device=unit.device)
    receivers, spread = unit_columns(
        basis @ torch.linalg.solve_triangular(triangle.mH, identity, upper=False)
    )
    # Users this close to dependent differ by little more than the rounding of their channels.
    separable = (spread < torch.finfo(problem.precision).eps ** -1.5).all(-1)
    # As it will be scored: for nearly dependent users, gain / spread is rounded differently.
    kept = abs2(receivers.mH @ problem.h).diagonal(dim1=-2, dim2=-1)
    return receivers, torch.where(separable[:, None], kept, gain), separable


class _ZeroForcing(Method):
    fields: tuple[str, ...] = (*BASIC_FIELDS, "rate_weights")
    harvesters = EVERY_HARVESTER
    uplink = "zero-forcing"

    def check(self, problem: Problem, system: System) -> None:
        super().check(problem, system)
        _, antennas, users = problem.h.shape
        if users > antennas:
            raise Unsupported(
                f"{self.name} needs at least as many antennas as users, got M={antennas}, K={users}"
            )


def _without_interference(problem: Problem, gain: Tensor) -> Problem:
    """Return the problem after zero-forcing: the same downlink, and orthogonal uplinks."""
    return replace(problem, h=torch.diag_embed(gain.sqrt()).to(problem.h.dtype))


@dataclass
class ZfJoint(_ZeroForcing):
    """Suboptimal solution 1: the best τ and beams for zero-forcing receivers."""

    tol: float = 1e-6
    max_iterations: int = 100
    name = "zf-joint"
    fields = EXACT_FIELDS
    objectives = ("min", "sum")

    def check(self, problem: Problem, system: System) -> None:
        super().check(problem, system)
        if problem.is_curved() and not self._inner(problem).takes_curves(problem.g.shape[1]):
            raise self.refusal(f"the objective 'sum' under {curve_in_words(system)}", system)

    def solve(self, problem: Problem) -> Outcome:
        receivers, gain, separable = zero_force(problem)
        inner = self._inner(problem).solve(_without_interference(problem, gain))
        status = inner.status.masked_fill(~separable, Status.DEPENDENT_USERS)
        allocation = replace(inner.allocation, powers=None, receivers=receivers)
        return Outcome(allocation, status, inner.upper_bound, saved=inner)

    def _inner(self, problem: Problem) -> Compiled:
        # Users who do not interfere leave NOMA nothing to cancel.
        inner = exact_method(self.access, problem.objective, self.tol)
        inner.max_iterations = self.max_iterations
        return inner

    def linearise(self, problem: Problem, outcome: Outcome, wanted: set[str]) -> dict[str, Tensor]:
        receivers, gain, _ = zero_force(problem)
        simple, inner = _without_interference(problem, gain), outcome.saved
        fields = {"rate": rate_surrogate(simple, replace(inner, scored=outcome.scored))}
        if wanted == {"rate"}:
            return fields
        best = self._inner(problem).linearise(simple, inner, {"beams"})
        allocation = Allocation(best["tau"], best["beams"], None, receivers)
        return self.access.score(problem, allocation) | fields


def _best_tau(problem: Problem, gain: Tensor, received: Tensor) -> Tensor:
    """`(B,)` The best τ, with its gradient, for the `received` power `(B, K)` in watts."""
    simple = on_harvest(_without_interference(problem, gain), problem.harvester(received))
    exact = Optimal(_TAU_TOL)
    found = exact.solve(replace(simple.map(Tensor.detach), is_tracked=True))
    return exact.linearise(simple, found, {"tau"})["tau"]


class _FixedBeams(_ZeroForcing):
    """Chooses the beams with no regard for τ, then the best τ for them."""

    @abstractmethod
    def beam(self, problem: Problem, gain: Tensor) -> Tensor:
        """Choose the beams `(B, N, L)`, of any scale, given the zero-forcing gains `(B, K)`."""

    def _steered(self, problem: Problem, gain: Tensor) -> Tensor:
        beams = orthogonal_beams(at_power(self.beam(problem, gain), problem.power))
        return standard_beams(beams, self.beam_columns(problem))

    def _by_kernel(self, problem: Problem, gain: Tensor) -> list[Tensor]:
        """Compute the beams and the best τ for them, in the compiled kernel."""
        count, antennas, users = problem.g.shape
        aim = _NO_BEAMS if problem.beams is None else as_array(problem.beams)
        beams = np.zeros((count, antennas, self.beam_columns(problem)), complex)
        design = Design(as_array(gain), aim, beams, np.zeros(count))
        arguments, seconds = (as_given(problem, 0, 0), design), seconds_for(antennas, users) / 2
        run_over(FIXED_BEAM, arguments, count, seconds, torch.get_num_threads())
        return as_tensors((design.beams, design.tau), problem)

    def solve(self, problem: Problem) -> Outcome:
        receivers, gain, separable = zero_force(problem)
        if problem.tau is None:
            beams, tau = self._by_kernel(problem, gain)
        else:
            beams, tau = self._steered(problem, gain), problem.tau
        status = torch.where(separable, Status.OK, Status.DEPENDENT_USERS)
        return Outcome(Allocation(tau, beams, None, receivers), status)

    def unserved_beams(self, problem: Problem, outcome: Outcome) -> Tensor | None:
        return None if problem.tau is None else outcome.allocation.beams

    def linearise(self, problem: Problem, outcome: Outcome, wanted: set[str]) -> dict[str, Tensor]:
        receivers, gain, _ = zero_force(problem)
        beams, tau = self._steered(problem, gain), problem.tau
        if tau is None:
            best = _best_tau(problem, gain, received_power(problem.g, beams))
            tau = outcome.allocation.tau + differential(best)
        return self.access.score(problem, Allocation(tau, beams, None, receivers))


class ZfSeparate(_FixedBeams):
    """Suboptimal solution 2: the beam that maximises the weighted sum of harvested energy."""

    name = "zf-separate"

    def beam(self, problem: Problem, gain: Tensor) -> Tensor:
        # The paper's 1/(h̃_k ‖g_k‖²), with what a full beam would give in place of ‖g_k‖².
        most = problem.harvester(problem.power[:, None] * abs2(problem.g).sum(-2))
        weight = 1 / (gain * clamp(most, LEAST_HARVEST))
        return strongest_beam(
            problem.g, weight if problem.weights is None else weight * problem.weights
        )


class _GivenBeams(_FixedBeams):
    """Zero-forcing receivers, with the beams that are given in `Problem.beams`."""

    def beam_columns(self, problem: Problem) -> int:
        assert problem.beams is not None
        return max(problem.beams.shape[-1], super().beam_columns(problem))

    def beam(self, problem: Problem, gain: Tensor) -> Tensor:
        assert problem.beams is not None
        return problem.beams


class ZfUplink(_GivenBeams):
    """Zero-forcing receivers for given beams and a given τ."""

    name = "zero-forcing"
    fields = EXACT_FIELDS
    objectives = ("min", "sum")


@dataclass
class ZfRandom(_GivenBeams):
    """Zero-forcing receivers, with one random energy beam that is uniform on the sphere."""

    name = "zf-random"
    generator: torch.Generator = field(default_factory=lambda: torch.Generator().manual_seed(0))

    def prepare(self, problem: Problem) -> Problem:
        shape, source = (*problem.g.shape[:2], 1), self.generator
        beams = torch.randn(shape, dtype=torch.complex128, generator=source, device=source.device)
        return replace(problem, beams=beams.to(problem.h.device))
