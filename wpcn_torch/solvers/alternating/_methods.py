"""Algorithm 1, and its downlink step alone, as methods that the engine can run."""

from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor

from ...model._physics import abs2, throughput, unit_columns
from ...model._problem import Problem
from ...model._solution import ALLOCATION_FIELDS, Status
from ...model._system import System, unsupported
from ...support._batch import Batch, where
from ...support._errors import Unsupported
from ..common._numerics import round_tau
from ..engine._method import BASIC_FIELDS, EXACT_FIELDS, Method, Outcome, status_of
from ._algorithm import algorithm_1, best_tau
from ._downlink_step import downlink_step
from ._gradient import linearise_at_best_tau, linearise_at_fixed_tau
from ._iterates import SOLVER_NOISE, BestIterate
from ._polishing import polish
from ._scaling import ScaledProblem, in_si_units, scale
from ._start import Start, papers_start, safest_beams
from ._uplink_step import BalancedUplink, balance, uplink_step

_MOST_LOSS = 1e-6  # a downlink step that ends this share of the SINR under its start has failed


@dataclass
class _Converged(Batch):
    """The point from which the gradient is taken."""

    beams: Tensor  # (B, n, n)
    uplink: BalancedUplink
    problem: ScaledProblem | None = None  # with `start`, for runs at other values of τ
    start: Start | None = None


class _ConeMethod(Method):
    """A method that calls the cone solver for each sample."""

    # Its uplink balances one common SINR, and a table's logarithm need not be concave.
    fields = BASIC_FIELDS
    harvesters = ("linear", "logistic")

    def refusal(self, what: str, system: System) -> Unsupported:
        if unsupported(system, EXACT_FIELDS, ("min",)):
            return super().refusal(what, system)
        return Unsupported(f"{self.name} does not support {what}; use the method 'optimal'")

    def chunk_size(self, problem: Problem) -> int:
        return max(1, min(64, 2**16 // problem.h.shape[-1] ** 3, super().chunk_size(problem)))


@dataclass
class Alternating(_ConeMethod):
    """The paper's optimal solution. `tol` is the ε of Algorithm 1, as a share of max_k ρ(A_k)."""

    tol: float = 1e-6
    max_iterations: int = 30
    start: str = "weighted"
    name = "alternating"

    def __post_init__(self) -> None:
        self.history_steps = self.max_iterations + 1

    def _solve_at(self, problem: ScaledProblem, start: Start, tau: Tensor) -> BestIterate:
        fixed = problem.at(tau)
        return algorithm_1(fixed, start.beams_for(fixed), self.tol, self.max_iterations)

    def solve(self, problem: Problem) -> Outcome:
        scaled, basis, watts = scale(problem)
        start = papers_start(problem, scaled, self.start)
        tau, hidden_rate = problem.tau, torch.zeros_like(problem.power)
        if tau is None:
            tau, hidden_rate = best_tau(scaled, start, self.tol, self.max_iterations)
            tau = round_tau(tau, problem.precision)
        found = self._solve_at(scaled, start, tau)
        beams, uplink = found.beams, found.uplink

        is_beaten = hidden_rate > throughput(uplink.sinr, 1 - tau) * (1 + SOLVER_NOISE)
        status = torch.where(found.converged & ~is_beaten, Status.OK, Status.NOT_CONVERGED)
        status[found.failed_at_once] = Status.SOLVER_FAILED
        status[start.least_tau >= tau] = Status.ENERGY_SHORTFALL

        if len(rows := where(status == Status.OK)):
            solved = scaled.at(tau)[rows]
            polished = polish(solved, beams[rows], uplink[rows], partial(uplink_step, solved))
            beams[rows], uplink[rows] = polished
        allocation = in_si_units(problem, tau, basis @ beams, uplink.snr * watts, uplink.receivers)
        saved = _Converged(beams, uplink, scaled, replace(start, preferred=beams))
        return Outcome(allocation, status, history=found.history, saved=saved)

    def differentiable(self, problem: Problem) -> tuple[str, ...]:
        if problem.tau is None:
            return ("rate", "user_rates")
        return tuple(name for name in ALLOCATION_FIELDS if name not in ("beams", "receivers"))

    def linearise(self, problem: Problem, outcome: Outcome, wanted: set[str]) -> dict[str, Tensor]:
        saved = outcome.saved
        if problem.tau is not None:
            return linearise_at_fixed_tau(problem, saved.beams, saved.uplink, wanted)
        solve_at = partial(self._solve_at, saved.problem, saved.start)
        return linearise_at_best_tau(problem, outcome.allocation.tau, saved.start, solve_at)


class Downlink(_ConeMethod):
    """The best covariance and powers for a given τ and `Problem.receivers`."""

    name = "downlink"

    def refusal(self, what: str, system: System) -> Unsupported:
        message = str(super().refusal(what, system))
        return Unsupported(message.replace(self.name, "DownlinkLayer", 1))

    def solve(self, problem: Problem) -> Outcome:
        assert problem.tau is not None and problem.receivers is not None
        scaled, basis, watts = scale(problem)
        h, receivers = scaled.normalised.uplink.h, unit_columns(problem.receivers)[0]
        beams, least_tau = safest_beams(scaled)
        budgets = scaled.budgets_under(beams)
        first = balance(h, receivers, budgets, budgets)
        beams, _ = downlink_step(scaled, first)
        rough = balance(h, receivers, scaled.budgets_under(beams), first.snr)

        def uplink_under(finer: Tensor) -> BalancedUplink:
            return balance(h, receivers, scaled.budgets_under(finer), rough.snr)

        beams, uplink = polish(scaled, beams, rough, uplink_under)
        is_served = ~(least_tau >= problem.tau)
        status = status_of(is_served)
        status[is_served & ~(uplink.sinr > first.sinr * (1 - _MOST_LOSS))] = Status.SOLVER_FAILED
        status[~(abs2((receivers.conj() * h).sum(-2)) > 0).all(-1)] = Status.ZERO_CHANNEL
        allocation = in_si_units(problem, problem.tau, basis @ beams, uplink.snr * watts, receivers)
        return Outcome(allocation, status, saved=_Converged(beams, uplink))

    def differentiable(self, problem: Problem) -> tuple[str, ...]:
        return tuple(name for name in ALLOCATION_FIELDS if name != "beams")

    def linearise(self, problem: Problem, outcome: Outcome, wanted: set[str]) -> dict[str, Tensor]:
        assert problem.receivers is not None
        uplink = replace(outcome.saved.uplink, receivers=unit_columns(problem.receivers)[0])
        return linearise_at_fixed_tau(problem, outcome.saved.beams, uplink, wanted)
