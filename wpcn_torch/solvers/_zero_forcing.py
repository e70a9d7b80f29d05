"""The paper's zero-forcing designs. Users do not interfere, so each sends with its whole budget."""

from abc import abstractmethod
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from ..model._access import Allocation
from ..model._physics import abs2, is_served, received_power, spare_energy, unit_columns
from ..model._problem import Problem
from ..model._solution import Status
from ..model._system import System
from ..support._ties import clamp, greatest
from .concave._concave import curve_in_words
from .core._numerics import (
    at_power,
    change,
    find_root,
    log_excess,
    orthogonal_beams,
    round_tau,
    standard_beams,
    strongest_beam,
)
from .engine._compiled import Compiled
from .engine._envelope import rate_surrogate
from .engine._method import BASIC_FIELDS, EVERY_HARVESTER, EXACT_FIELDS, Method, Outcome, status_of
from .local._exact import exact_method

_BISECTIONS = 58  # of ln u
_SIDE = 1e-12  # far enough from a crossing to tell which user needs most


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

    def check(self, problem: Problem, system: System) -> None:
        super().check(problem, system)
        _, antennas, users = problem.h.shape
        if users > antennas:
            raise ValueError(
                f"{self.name} needs at least as many antennas as users, got M={antennas}, K={users}"
            )


def _without_interference(problem: Problem, gain: Tensor) -> Problem:
    """What zero-forcing leaves: the same downlink, and orthogonal uplink channels."""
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
        return Outcome(allocation, status, inner.ceiling, memo=inner)

    def _inner(self, problem: Problem) -> Compiled:
        # Users who do not interfere leave NOMA nothing to cancel.
        inner = exact_method(self.access, problem.objective, self.tol)
        inner.max_iterations = self.max_iterations
        return inner

    def linearise(self, problem: Problem, outcome: Outcome, wanted: set[str]) -> dict[str, Tensor]:
        receivers, gain, _ = zero_force(problem)
        simple, inner = _without_interference(problem, gain), outcome.memo
        fields = {"rate": rate_surrogate(simple, replace(inner, scored=outcome.scored))}
        if wanted == {"rate"}:
            return fields
        best = self._inner(problem).linearise(simple, inner, {"beams"})
        allocation = Allocation(best["tau"], best["beams"], None, receivers)
        return self.access.score(problem, allocation) | fields


def best_tau(earned: Tensor, owed: Tensor, weights: Tensor | None) -> Tensor:
    """`(B,)` The τ that maximises min_k (1 − τ) log(1 + (earned_k τ − owed_k) / (1 − τ)) / w_k.

    To reach the level u, user k needs τ/(1 − τ) ≥ (exp(w_k u) − 1 + owed_k)/(earned_k − owed_k).
    The best u is one user's own peak, or the point where the neediest user changes.
    """
    weights, spare = torch.ones_like(earned) if weights is None else weights, earned - owed

    def need(level: Tensor) -> Tensor:
        return ((weights * level).expm1() + owed) / spare

    log_earned = earned.log()
    peaks = (
        find_root(
            lambda log_nats: log_excess(log_nats.exp()).log() - log_earned,
            earned.sqrt().log1p().log(),
            torch.minimum((2 * earned).sqrt(), 2 + earned.log1p()).log(),
        ).exp()
        / weights
    )
    with torch.no_grad():
        low, high = peaks.amin(-1, keepdim=True), peaks.amax(-1, keepdim=True)
        for _ in range(_BISECTIONS):
            middle = (low * high).sqrt()
            rising = middle < peaks.gather(-1, need(middle).argmax(-1, keepdim=True))
            low, high = torch.where(rising, middle, low), torch.where(rising, high, middle)
        before, after = (
            need(end).argmax(-1, keepdim=True) for end in (low * (1 - _SIDE), high * (1 + _SIDE))
        )
        pace = weights * (weights * low).exp() / spare
        closing = torch.where(before == after, 1, pace.gather(-1, after) - pace.gather(-1, before))
    crossing = low + change(need(low).gather(-1, before) - need(low).gather(-1, after)) / closing
    needs = greatest(need(torch.where(before == after, peaks.gather(-1, before), crossing)))
    return needs / (1 + needs)


class _FixedBeams(_ZeroForcing):
    """Chooses the beams with no regard for τ, then the best τ for them."""

    @abstractmethod
    def beam(self, problem: Problem, gain: Tensor) -> Tensor:
        """`(B, M, L)` of any scale, given the zero-forcing gains `(B, K)`."""

    def solve(self, problem: Problem) -> Outcome:
        receivers, gain, separable = zero_force(problem)
        beam = at_power(self.beam(problem, gain), problem.power)
        received = received_power(problem.g, beam)
        tau = problem.tau
        if tau is None:
            snr_per_joule = gain / problem.noise[:, None]
            earned = problem.harvester(received) * snr_per_joule
            tau = round_tau(
                best_tau(earned, problem.circuit_energy * snr_per_joule, problem.weights),
                problem.precision,
            )
        status = status_of(is_served(problem, spare_energy(problem, tau, received))).masked_fill(
            ~separable, Status.DEPENDENT_USERS
        )
        beams = standard_beams(orthogonal_beams(beam), self.beam_columns(problem))
        return Outcome(Allocation(tau, beams, None, receivers), status)


class ZfSeparate(_FixedBeams):
    """Suboptimal solution 2: the beam that maximises the weighted sum of harvested energy."""

    name = "zf-separate"

    def beam(self, problem: Problem, gain: Tensor) -> Tensor:
        # The paper's 1/(h̃_k ‖g_k‖²), with what a full beam would give in place of ‖g_k‖².
        most = problem.harvester(problem.power[:, None] * abs2(problem.g).sum(-2))
        weight = 1 / (gain * clamp(most, 1e-100))
        return strongest_beam(
            problem.g, weight if problem.weights is None else weight * problem.weights
        )


class _GivenBeams(_FixedBeams):
    """The beams in `Problem.beams`."""

    def beam_columns(self, problem: Problem) -> int:
        assert problem.beams is not None
        return max(problem.beams.shape[-1], super().beam_columns(problem))

    def beam(self, problem: Problem, gain: Tensor) -> Tensor:
        assert problem.beams is not None
        return problem.beams


class ZfUplink(_GivenBeams):
    """Zero-forcing under a given τ as well."""

    name = "zero-forcing"
    fields = EXACT_FIELDS
    objectives = ("min", "sum")


@dataclass
class ZfRandom(_GivenBeams):
    """One isotropic random beam."""

    name = "zf-random"
    generator: torch.Generator = field(default_factory=lambda: torch.Generator().manual_seed(0))

    def prepare(self, problem: Problem) -> Problem:
        shape, source = (*problem.g.shape[:2], 1), self.generator
        beams = torch.randn(shape, dtype=torch.complex128, generator=source, device=source.device)
        return replace(problem, beams=beams.to(problem.h.device))
