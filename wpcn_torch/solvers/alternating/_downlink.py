"""The downlink step of Algorithm 1 around the cone program, and its gradient."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ...model._access import SDMA, Allocation
from ...model._physics import (
    abs2,
    power_budgets,
    received_power,
    shared_airtime,
    sinr,
    throughput,
    unit_columns,
)
from ...model._problem import Problem
from ...model._solution import ALLOCATION_FIELDS, Status, covariance_of
from ...model._system import System
from ...support._batch import Batch, where
from ...support._errors import Unsupported
from ...support._ties import least
from ..common._matrices import apply
from ..common._normalised import Normalised, normalise
from ..common._numerics import differential, eigen, standard_beams, unit_power
from ..common._uplink import linearise_balance
from ..engine._method import BASIC_FIELDS, Method, Outcome, status_of
from ._cone import Budgets, downlink_step
from ._perron import UplinkState, crosstalk, fit_powers

_SLACK, _SATURATED = 1e-4, 1e-6  # relative: a budget to spare, and the gain from twice the power


@dataclass
class Reduced(Batch):
    """A sample with its downlink in an orthonormal basis of n = min(M, K) vectors."""

    scaled: Normalised
    g: Tensor  # (B, n, K)

    def budgets(self) -> Budgets:
        """The SNRs that the users can reach, at the sample's fixed τ."""
        scaled = self.scaled
        assert scaled.time_ratio is not None
        return Budgets(
            self.g, 1 / (scaled.time_ratio * scaled.cost), scaled.idle_energy(), scaled.rectifier
        )

    def limits(self, harvest: Tensor) -> Tensor:
        """`(B, K)` The budgets as SNRs."""
        budgets = self.budgets()
        return budgets.scale * budgets.spare(harvest)


def reduce(problem: Problem) -> tuple[Reduced, Tensor, Tensor]:
    """The reduced sample, its basis `(B, M, n)`, and watts per unit of SNR `(B, K)`."""
    scaled, g, watts = normalise(problem)
    basis, triangle = torch.linalg.qr(g.detach().nan_to_num())
    if g.requires_grad:
        # QR's own derivative is infinite for dependent users. Only the turn of the span matters.
        outside = differential(g) - basis @ (basis.mH @ differential(g))
        basis = basis + outside @ torch.linalg.pinv(triangle, rtol=1e-9)
    return Reduced(scaled, basis.mH @ g), basis, watts


def _scaled_crosstalk(reduced: Reduced, state: UplinkState) -> tuple[Tensor, Tensor]:
    """X and y in units of the powers and the SINR of `state`."""
    x, y = crosstalk(reduced.scaled.uplink.h, state.receivers)
    row_scale = state.sinr[:, None] / state.snr
    return x * row_scale[:, :, None] * state.snr[:, None, :], y * row_scale


def best_covariance(reduced: Reduced, state: UplinkState) -> tuple[Tensor, Tensor]:
    """Proposition 1 for the receivers of `state`, as from `downlink_step`."""
    budgets = reduced.budgets()
    return downlink_step(
        replace(budgets, scale=budgets.scale / state.snr), *_scaled_crosstalk(reduced, state)
    )


def final_covariance(reduced: Reduced, state: UplinkState, beams: Tensor) -> Tensor:
    """`(B, n, n)` Solve Proposition 1 again at convergence: more exactly, with a gradient."""
    rectifier = reduced.scaled.rectifier
    if rectifier is None:
        return _solve_again(reduced, state)
    # Where every tight user is saturated the beams do not matter, and SCS would never settle.
    harvest = received_power(reduced.g, beams).detach()
    saturated = rectifier.energy(2 * harvest) < rectifier.energy(harvest) * (1 + _SATURATED)
    rows = where(~(saturated | _is_slack(state)).all(-1))
    covariance = covariance_of(beams)
    return (
        covariance.index_put((rows,), _solve_again(reduced[rows], state[rows]))
        if len(rows)
        else covariance
    )


def _is_slack(state: UplinkState) -> Tensor:
    return state.limits > state.snr * (1 + _SLACK)


def _solve_again(reduced: Reduced, state: UplinkState) -> Tensor:
    budgets, (x, y) = reduced.budgets(), _scaled_crosstalk(reduced, state)
    # SCS crawls unless each user's spare energy is near 1, and slack budgets are clearly slack.
    unit = (
        (state.limits / budgets.scale).detach() if budgets.rectifier is None else torch.ones_like(y)
    )
    budgets = Budgets(
        budgets.g * unit.rsqrt()[:, None, :],
        budgets.scale * unit / state.snr,
        budgets.floor / unit,
        budgets.rectifier,
    )
    slack = _is_slack(state)
    covariance, _ = downlink_step(
        replace(budgets, scale=budgets.scale * (1 + slack)), x, y, final=True
    )
    # A user whose energy costs next to nothing can look slack and not be.
    reached = budgets.scale * budgets.spare(budgets.harvest(covariance))
    if len(rows := where((slack & (reached < 1 + 1e-6)).any(-1))):
        again, _ = downlink_step(budgets[rows], x[rows], y[rows], final=True)
        covariance = covariance.index_put((rows,), again)
    return covariance


def eigenbeams(g: Tensor, covariance: Tensor) -> Tensor:
    """`(B, n, n)` The beams of S at full power, without those that are the solver's residue."""
    values, vectors = eigen(covariance)
    beams = vectors * values.clamp(min=0).sqrt()[:, None, :]
    delivered = abs2(g.mH @ beams)
    matters = (delivered > 1e-8 * delivered.sum(-1, keepdim=True)).any(-2)
    return unit_power(beams * (matters.flip(-1).cumsum(-1).flip(-1) > 0)[:, None, :])


def polish(
    reduced: Reduced, beams: Tensor, state: UplinkState, fit: Callable[[Tensor], UplinkState]
) -> tuple[Tensor, UplinkState]:
    """One final step, kept where it is no worse; `fit` gives the uplink for its beams.

    The earlier steps leave the rate exact but S good to only 1e-5, too rough to take differences.
    """
    finer = eigenbeams(reduced.g, final_covariance(reduced, state, beams))
    found = fit(finer)
    worse = where(~(found.sinr > state.sinr * (1 - 1e-7)) | ~(found.limits > 0).all(-1))
    found = found.map(torch.clone)
    finer[worse], found[worse] = beams[worse], state[worse]
    return finer, found


def safest_beams(reduced: Reduced) -> tuple[Tensor, Tensor]:
    """Beams `(B, n, n)` that reach all and pay the circuits soonest, and that least τ `(B, 1)`."""
    count, size, _ = reduced.g.shape
    identity = torch.eye(size, dtype=reduced.g.dtype, device=reduced.g.device)
    beams = unit_power(identity.repeat(count, 1, 1))
    circuit = reduced.scaled.circuit
    rows = where((circuit > 0).any(-1))
    if len(rows):
        # With no crosstalk, Proposition 1 maximises the least ratio of harvest to need.
        need = (circuit[rows] / circuit[rows].amax(-1, keepdim=True)).clamp(min=1e-6)
        none, g = torch.zeros_like(need), reduced.g[rows]
        budgets = Budgets(g, 1 / need, none, reduced.scaled[rows].rectifier)
        covariance, _ = downlink_step(budgets, torch.diag_embed(none), none + 1)
        beams[rows] = eigenbeams(g, covariance)
    return beams, (circuit / reduced.scaled.energy(received_power(reduced.g, beams))).amax(
        -1, keepdim=True
    )


def allocate(
    problem: Problem, tau: Tensor, beams: Tensor, state: UplinkState, watts: Tensor
) -> Allocation:
    """The allocation in SI units, from `(B, M, n)` beams of total power 1."""
    beams = standard_beams(beams * problem.power.sqrt()[:, None, None], beams.shape[-1])
    budgets = power_budgets(
        problem, tau, received_power(problem.g, beams), shared_airtime(problem, tau)
    )
    return Allocation(tau, beams, torch.minimum(state.snr * watts, budgets), state.receivers)


def through_the_layer(
    problem: Problem, state: UplinkState, beams: Tensor, wanted: set[str]
) -> dict[str, Tensor]:
    """Fields whose gradient flows through one more downlink step, from a converged `state`."""
    assert problem.tau is not None
    reduced, basis, watts = reduce(problem)
    covariance = final_covariance(reduced, state, beams)
    limits = reduced.limits(reduced.budgets().harvest(covariance))
    x, y = crosstalk(reduced.scaled.uplink.h, state.receivers)
    disturbance = apply(x, state.snr) + y
    coupling = x * state.snr[:, None, :] / disturbance[:, :, None]
    powers = (
        linearise_balance(
            reduced.scaled.uplink, state.snr, state.snr / disturbance, coupling, limits
        )
        * watts
    )
    airtime = shared_airtime(problem, problem.tau)
    user_rates = throughput(sinr(problem.h, powers, state.receivers, problem.noise), airtime)
    fields = {
        "rate": least(user_rates),
        "tau": problem.tau,
        "powers": powers,
        "budgets": limits * watts,
        "receivers": state.receivers,
        "user_rates": user_rates,
        "airtime": airtime,
        "leftover": SDMA.leftover(limits * watts * airtime, limits * watts - powers, airtime),
    }
    if "covariance" in wanted:
        fields["covariance"] = basis @ covariance @ basis.mH * problem.power[:, None, None]
    return fields


@dataclass
class Converged(Batch):
    """What the gradient starts from."""

    uplink: UplinkState
    beams: Tensor  # (B, n, n)


class ConeMethod(Method):
    """A method that calls the cone solver sample by sample."""

    # Its uplink balances one common SINR, and a table's logarithm need not be concave.
    fields = BASIC_FIELDS
    harvesters = ("linear", "logistic")

    def chunk_size(self, problem: Problem) -> int:
        return max(1, min(64, 2**16 // problem.h.shape[-1] ** 3, super().chunk_size(problem)))


class Downlink(ConeMethod):
    """The best covariance and powers for a given τ and `Problem.receivers`."""

    name = "downlink"

    def refusal(self, what: str, system: System) -> Unsupported:
        return Unsupported(
            str(super().refusal(what, system)).replace(self.name, "DownlinkLayer", 1)
        )

    def solve(self, problem: Problem) -> Outcome:
        assert problem.tau is not None and problem.receivers is not None
        reduced, basis, watts = reduce(problem)
        h, receivers = reduced.scaled.uplink.h, unit_columns(problem.receivers)[0]
        beams, least_tau = safest_beams(reduced)
        deaf = ~(abs2((receivers.conj() * h).sum(-2)) > 0).all(-1)

        def fit(beams: Tensor, near: Tensor | None = None) -> UplinkState:
            limits = reduced.limits(received_power(reduced.g, beams))
            return fit_powers(h, receivers, limits, limits if near is None else near)

        state = fit(beams)
        beams = eigenbeams(reduced.g, best_covariance(reduced, state)[0])
        rough = fit(beams, state.snr)
        beams, final = polish(reduced, beams, rough, lambda finer: fit(finer, rough.snr))
        short = least_tau[:, 0] >= problem.tau
        status = status_of(~short).masked_fill(
            ~short & ~(final.sinr > state.sinr * (1 - 1e-6)), Status.SOLVER_FAILED
        )
        allocation = allocate(problem, problem.tau, basis @ beams, final, watts)
        return Outcome(
            allocation, status.masked_fill(deaf, Status.ZERO_CHANNEL), saved=Converged(final, beams)
        )

    def differentiable(self, problem: Problem) -> tuple[str, ...]:
        return tuple(name for name in ALLOCATION_FIELDS if name != "beams")

    def linearise(self, problem: Problem, outcome: Outcome, wanted: set[str]) -> dict[str, Tensor]:
        assert problem.receivers is not None
        state = replace(outcome.saved.uplink, receivers=unit_columns(problem.receivers)[0])
        return through_the_layer(problem, state, outcome.saved.beams, wanted)
