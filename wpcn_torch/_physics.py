"""The model's equations. Every method is scored by these and by nothing else."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ._batch import Batch
from ._problem import Array, Problem, make_problem
from ._solution import Solution, covariance_of


def abs2(x: Tensor) -> Tensor:
    """|x|² of a complex tensor: faster than `abs`, and smooth at zero."""
    real, imag = x.real, x.imag
    return torch.addcmul(real * real, imag, imag)


def received_power(g: Tensor, beams: Tensor) -> Tensor:
    """Σ_i |g_kᴴ v_i|² in watts: `(B, M, K)`, `(B, M, L)` to `(B, K)`."""
    return abs2(beams.mH @ g).sum(-2)


def harvested_energy(problem: Problem, tau: Tensor, received: Tensor) -> Tensor:
    """E_k = τ φ_k(g_kᴴ S g_k) in joules, from the `received` power `(B, K)`."""
    return tau[:, None] * problem.harvester(received)


def power_budgets(problem: Problem, tau: Tensor, received: Tensor, airtime: Tensor) -> Tensor:
    """P̄_k = (E_k − E_k^c) / airtime in watts, `(B, K)`; negative where the circuit takes more."""
    return (harvested_energy(problem, tau, received) - problem.circuit_energy) / airtime


def shared_airtime(problem: Problem, tau: Tensor) -> Tensor:
    """`(B, K)` Each user's uplink time when all send at once."""
    return (1 - tau)[:, None].expand_as(problem.circuit_energy)


def sinr(
    h: Tensor, powers: Tensor, receivers: Tensor, noise: Tensor, in_turn: bool = False
) -> Tensor:
    """γ_k = p_k |w_kᴴh_k|² / (Σ_{j≠k} p_j |w_kᴴh_j|² + σ²‖w_k‖²), `(B, K)`.

    Users that send `in_turn` do not interfere.
    """
    heard = abs2(receivers.mH @ h) * powers[:, None, :]
    disturbance = noise[:, None] * abs2(receivers).sum(-2)
    if not in_turn:
        # Masked, not subtracted: the signal can be 1e16 times the interference.
        others = 1 - torch.eye(h.shape[-1], dtype=heard.dtype, device=h.device)
        disturbance = disturbance + (heard * others).sum(-1)
    return heard.diagonal(dim1=-2, dim2=-1) / disturbance


def throughput(ratio: Tensor, airtime: Tensor) -> Tensor:
    """airtime · log₂(1 + SINR) in bit/s/Hz."""
    return airtime * torch.log1p(ratio) / math.log(2)


def weakest(user_rates: Tensor, weights: Tensor | None) -> Tensor:
    """The objective min_k R_k / w_k: `(B, K)` to `(B,)`."""
    return (user_rates if weights is None else user_rates / weights).amin(-1)


@dataclass
class Allocation(Batch):
    """What a method decides, in SI units."""

    tau: Tensor  # (B,)
    beams: Tensor  # (B, M, L)
    powers: Tensor | None  # (B, K); None spends every budget
    receivers: Tensor  # (B, M, K)
    slots: Tensor | None = None  # (B, K) if the users send in turn


def score(problem: Problem, allocation: Allocation) -> dict[str, Tensor]:
    """The fields of a `Solution` that follow from an allocation, all but the covariance."""
    tau, beams, slots = allocation.tau, allocation.beams, allocation.slots
    airtime = shared_airtime(problem, tau) if slots is None else slots
    budgets = power_budgets(problem, tau, received_power(problem.g, beams), airtime)
    powers = budgets if allocation.powers is None else allocation.powers
    ratio = sinr(problem.h, powers, allocation.receivers, problem.noise, slots is not None)
    user_rates = throughput(ratio, airtime)
    return {
        "rate": weakest(user_rates, problem.weights),
        "tau": tau,
        "beams": beams,
        "powers": powers,
        "budgets": budgets,
        "receivers": allocation.receivers,
        "user_rates": user_rates,
        "airtime": airtime,
    }


@dataclass(frozen=True, eq=False)
class Verdict:
    """The result of `verify`, with the batch shape.

    Attributes:
        rate: What the allocation achieves, in bit/s/Hz.
        violation: The largest relative excess over any constraint; 0 if all hold.
    """

    rate: Tensor
    violation: Tensor


def _audit_downlink(solution: Solution, problem: Problem) -> tuple[Tensor, Tensor]:
    """The power `(B, K)` that users receive, and the relative excess `(B,)` of S and the beams."""
    beams = solution.beams.to(torch.complex128).reshape(len(problem), *solution.beams.shape[-2:])
    if "covariance" not in vars(solution):  # then S is V Vᴴ, and need not be formed
        return received_power(problem.g, beams), abs2(beams).sum((-2, -1)) / problem.power - 1
    covariance = solution.covariance.to(beams.dtype).reshape(len(problem), *[beams.shape[1]] * 2)
    excesses = [
        covariance.diagonal(dim1=-2, dim2=-1).real.sum(-1) - problem.power,
        -torch.linalg.eigvalsh(covariance.nan_to_num())[:, 0],
        torch.linalg.matrix_norm(covariance - covariance_of(beams)),
    ]
    received = (problem.g.conj() * (covariance @ problem.g)).real.sum(-2)
    return received, torch.stack(excesses).amax(0) / problem.power


@torch.no_grad()
def verify(solution: Solution, h: Array, g: Array | None = None) -> Verdict:
    """Rescore `solution` in double precision from its τ, S, p and W (and TDMA slots) alone.

    The constraints are 0 < τ < 1, the length of the block, S ⪰ 0, tr S ≤ P, S = V Vᴴ, p ≥ 0 and
    each sending user's energy. `h` and `g` are the `(..., M, K)` channels that were solved.
    The rate takes the powers as given, so it can be achieved only if there is no violation.
    """
    tau = solution.tau.double()
    inside = (tau > 0) & (tau < 1)
    problem, batch = make_problem(h, g, solution.system, torch.where(inside, tau, 0.5))
    if batch != tau.shape or problem.h.shape[1:] != solution.receivers.shape[-2:]:
        raise ValueError(
            f"the solution is for shape {tuple(solution.receivers.shape)}, "
            f"the channels have {(*batch, *problem.h.shape[1:])}"
        )
    problem = problem.in_double()
    count, antennas, users = problem.h.shape
    tau = tau.reshape(count)
    receivers = solution.receivers.to(torch.complex128).reshape(count, antennas, users)
    powers = solution.powers.double().reshape(count, users)
    in_turn = solution.method == "tdma"
    airtime = (
        solution.airtime.double().reshape(count, users) if in_turn else shared_airtime(problem, tau)
    )
    ratio = sinr(problem.h, powers, receivers, problem.noise, in_turn)
    rate = weakest(throughput(ratio, airtime), problem.weights)

    received, downlink_excess = _audit_downlink(solution, problem)
    spent = powers * airtime + problem.circuit_energy
    overspent = 1 - harvested_energy(problem, tau, received) / spent
    excesses = [
        torch.where(powers == 0, 0, overspent).amax(-1),
        downlink_excess,
        tau + (airtime.sum(-1) if in_turn else airtime[:, 0]) - 1,
        ((powers < 0).any(-1) | (airtime < 0).any(-1) | ~inside.reshape(count)).double(),
    ]
    return Verdict(rate.reshape(batch), torch.stack(excesses).amax(0).reshape(batch))
