"""The paper's Algorithm 1: alternate the uplink and downlink steps, under a search over τ."""

from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor

from ...model._physics import abs2, received_power, throughput
from ...model._problem import Problem
from ...model._solution import ALLOCATION_FIELDS, Status
from ...support._batch import Batch, iterate, where
from ..common._numerics import round_tau, strongest_beam, unit_power
from ..common._uplink import extra_elasticity
from ..engine._method import Outcome
from ._downlink import (
    ConeMethod,
    Reduced,
    allocate,
    best_covariance,
    eigenbeams,
    polish,
    reduce,
    safest_beams,
    through_the_layer,
)
from ._perron import UplinkState, uplink_step
from ._tau_search import MOST_VISITS, maximise

_SOLVER_NOISE = 1e-5  # a downlink step that loses more of the SINR than this has failed
_STRADDLE = 5e-4  # in logit τ; about the error of the search


@dataclass
class _Run(Batch):
    """The best iterate so far."""

    beams: Tensor  # (B, n, n)
    uplink: UplinkState
    history: Tensor  # (B, steps)
    steps: Tensor  # (B, 1)
    failed: Tensor  # (B,)
    elasticity: Tensor  # (B, K) d ln γ / d ln budget, from the last cone program


@dataclass
class _Setting(Batch):
    """What does not depend on τ."""

    reduced: Reduced
    start: Tensor  # (B, n, n) the paper's first beam, padded
    safest: Tensor  # (B, n, n) beams for where that one leaves a user with no energy
    least_tau: Tensor  # (B,)

    def tau_at(self, logit: Tensor) -> Tensor:
        return round_tau(self.least_tau + (1 - self.least_tau) * logit.sigmoid(), logit.dtype)

    def at(self, tau: Tensor) -> Reduced:
        time_ratio = ((1 - tau) / tau)[:, None]
        return Reduced(replace(self.reduced.scaled, time_ratio=time_ratio), self.reduced.g)


@dataclass
class _Saved(Batch):
    setting: _Setting
    uplink: UplinkState


def _uplink_under(reduced: Reduced, beams: Tensor) -> UplinkState:
    return uplink_step(reduced.scaled.uplink, reduced.limits(received_power(reduced.g, beams)))


def _upper_bound(setting: _Setting, logit: Tensor) -> Tensor:
    """`(B,)` The rate if every user had the whole beam."""
    tau, scaled = setting.tau_at(logit), setting.reduced.scaled
    limits = setting.at(tau).limits(torch.ones_like(scaled.cost))
    return throughput(uplink_step(scaled.uplink, limits).sinr, 1 - tau)


def _slope(setting: _Setting, tau: Tensor, run: _Run) -> Tensor:
    """`(B,)` d ln(rate) / d logit at the optimum for `tau`, from the cone program's multipliers."""
    budgets = setting.at(tau).budgets()
    circuits = budgets.floor * budgets.scale / run.uplink.limits  # over the energy that they leave
    growth = 1 + ((1 - tau)[:, None] * circuits)  # d ln budget / d logit τ
    by_sinr = (run.elasticity * growth).sum(-1) / (1 + extra_elasticity(run.uplink.sinr.log1p()))
    return (by_sinr - tau) * (tau - setting.least_tau) / (tau * (1 - setting.least_tau))


@dataclass
class Alternating(ConeMethod):
    """Stops when a round lowers max_k ρ(A_k) by less than `tol`, relatively."""

    tol: float = 1e-6
    max_iterations: int = 30
    start: str = "weighted"
    name = "alternating"

    def __post_init__(self) -> None:
        self.history_steps = self.max_iterations + 1

    def _round(self, reduced: Reduced, run: _Run) -> tuple[_Run, Tensor]:
        covariance, elasticity = best_covariance(reduced, run.uplink)
        beams = eigenbeams(reduced.g, covariance)
        state = _uplink_under(reduced, beams)
        gain = torch.where((state.limits > 0).all(-1), state.sinr / run.uplink.sinr - 1, -1)
        later = torch.arange(self.history_steps, device=gain.device) > run.steps
        history = torch.where(later, 1 / state.sinr[:, None], run.history)
        new = _Run(beams, state, history, run.steps + 1, run.failed.clone(), elasticity.clone())
        no_better = where(~(gain > 0))
        new[no_better] = run[no_better]
        new.failed, new.elasticity = ~(gain > -_SOLVER_NOISE), elasticity
        return new, ~(gain > self.tol)

    def _algorithm_1(self, setting: _Setting, tau: Tensor) -> tuple[_Run, Tensor]:
        """The last iterate at `tau`, and a mask of the samples that converged."""
        reduced = setting.at(tau)
        harvest = received_power(reduced.g, setting.start)
        usable = ((reduced.limits(harvest) > 0) & (harvest > 1e-12)).all(-1)
        beams = torch.where(usable[:, None, None], setting.start, setting.safest)
        state = _uplink_under(reduced, beams)
        history = (1 / state.sinr)[:, None].repeat(1, self.history_steps)
        first = _Run(
            beams,
            state,
            history,
            torch.zeros_like(history[:, :1]),
            torch.zeros_like(usable),
            state.limits,
        )
        run, stopped = iterate(self._round, reduced, first, self.max_iterations)
        return run, stopped & ~run.failed

    def _search(self, setting: _Setting) -> tuple[Tensor, Tensor]:
        """The best τ `(B,)`, and the most rate `(B,)` that an unconverged point may have hidden."""
        visits: list[tuple[Tensor, ...]] = []
        known = setting.start.repeat(MOST_VISITS, 1, 1, 1)  # the beams of each visit

        def rate(rows: Tensor, logit: Tensor, nearest: Tensor) -> tuple[Tensor, Tensor]:
            part = replace(setting[rows], start=known[nearest, rows])
            tau = part.tau_at(logit)
            run, converged = self._algorithm_1(part, tau)
            known[len(visits), rows] = run.beams
            visits.append((rows, tau, run.uplink.sinr, converged))
            return throughput(run.uplink.sinr, 1 - tau).log(), _slope(part, tau, run).nan_to_num(0)

        best = maximise(
            rate,
            lambda rows, logit: _upper_bound(setting[rows], logit),
            setting.least_tau,
            self.tol,
        )
        rows, tau, sinr, converged = (torch.cat(column) for column in zip(*visits, strict=True))
        # The best SINR rises with τ, so every converged point caps those below it.
        caps = (rows == rows[:, None]) & (tau >= tau[:, None]) & converged
        most = throughput(torch.where(caps, sinr, torch.inf).amin(-1), 1 - tau)
        hidden = torch.zeros_like(best).scatter_reduce(
            0, rows[~converged], most[~converged], "amax"
        )
        return setting.tau_at(best), hidden

    def solve(self, problem: Problem) -> Outcome:
        reduced, basis, watts = reduce(problem)
        weight = abs2(problem.g).sum(-2) if self.start == "equal" else 1 / abs2(problem.h).sum(-2)
        beam = unit_power(strongest_beam(reduced.g, weight))
        safest, least_tau = safest_beams(reduced)
        start = torch.nn.functional.pad(beam, (0, safest.shape[-1] - 1))
        setting = _Setting(reduced, start, safest, least_tau[:, 0])
        tau, hidden = problem.tau, torch.zeros_like(problem.power)
        if tau is None:
            tau, hidden = self._search(setting)
            tau = round_tau(tau, problem.precision)
        run, converged = self._algorithm_1(setting, tau)
        converged &= ~(hidden > throughput(run.uplink.sinr, 1 - tau) * (1 + _SOLVER_NOISE))
        status = torch.where(converged, Status.OK, Status.NOT_CONVERGED)
        status[run.failed & (run.steps[:, 0] == 0)] = Status.SOLVER_FAILED
        status[setting.least_tau >= tau] = Status.ENERGY_SHORTFALL
        beams, state, at_tau = run.beams, run.uplink, setting.at(tau)
        if len(rows := where(status == Status.OK)):
            beams[rows], state[rows] = polish(
                at_tau[rows], beams[rows], state[rows], partial(_uplink_under, at_tau[rows])
            )
        allocation = allocate(problem, tau, basis @ beams, state, watts)
        saved = _Saved(replace(setting, start=beams), state)
        return Outcome(allocation, status, history=run.history, saved=saved)

    def differentiable(self, problem: Problem) -> tuple[str, ...]:
        if problem.tau is None:
            return ("rate", "user_rates")
        return tuple(name for name in ALLOCATION_FIELDS if name not in ("beams", "receivers"))

    def linearise(self, problem: Problem, outcome: Outcome, wanted: set[str]) -> dict[str, Tensor]:
        # MMSE receivers are stationary, so holding them constant loses nothing to first order.
        if problem.tau is not None:
            return through_the_layer(
                problem, outcome.saved.uplink, outcome.saved.setting.start, wanted
            )
        # The search leaves τ a little off, and the maximum can be a corner. Either way the gradient
        # is the blend of those on its two sides in which the slope along τ cancels.
        setting: _Setting = outcome.saved.setting
        logit = ((outcome.allocation.tau - setting.least_tau) / (1 - outcome.allocation.tau)).log()
        rates, gradients = [], []
        for side in (-_STRADDLE, _STRADDLE):
            with torch.no_grad():
                tau = setting.tau_at(logit + side)
                run, _ = self._algorithm_1(setting, tau)
            rate = through_the_layer(
                replace(problem, tau=tau.requires_grad_()), run.uplink, run.beams, wanted
            )["rate"]
            rates.append(rate)
            gradients.append(torch.autograd.grad(rate.sum(), tau, retain_graph=True)[0])
        weight = (gradients[0] / (gradients[0] - gradients[1])).nan_to_num(0.5).clamp(-3, 4)
        rate = torch.lerp(rates[0], rates[1], weight)
        return {"rate": rate, "user_rates": rate[:, None].expand_as(problem.circuit_energy)}
