"""Feasible energy beams for step a) of Algorithm 1."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ...model._physics import abs2, received_power
from ...model._problem import Problem
from ...support._batch import Batch, where
from ..common._numerics import round_tau, strongest_beam, unit_power
from ._cone_program import Budgets, best_covariance
from ._downlink_step import eigenbeams
from ._scaling import ScaledProblem

_UNREACHED = 1e-12  # a user that receives less of the most that it could is in a null of the beams
_LEAST_NEED = 1e-6  # of the neediest user's, so that the safest beams reach every user


@dataclass
class Start(Batch):
    """The beams that Algorithm 1 may start from, and the values of τ that are feasible."""

    preferred: Tensor  # (B, n, n)
    safest: Tensor  # (B, n, n) for a τ at which the preferred beams leave a user with no energy
    least_tau: Tensor  # (B,) up to this τ, no beams cover every user's circuit energy

    def beams_for(self, problem: ScaledProblem) -> Tensor:
        """`(B, n, n)` Choose the preferred beams where they are feasible at the problem's τ."""
        received = received_power(problem.g, self.preferred)
        feasible = ((problem.budgets().at(received) > 0) & (received > _UNREACHED)).all(-1)
        return torch.where(feasible[:, None, None], self.preferred, self.safest)

    def tau_at(self, logit: Tensor) -> Tensor:
        """Map any real numbers `(B,)` to feasible values of τ, by a sigmoid."""
        return round_tau(self.least_tau + (1 - self.least_tau) * logit.sigmoid(), logit.dtype)


def papers_start(problem: Problem, scaled: ScaledProblem, weighting: str) -> Start:
    """Start from the beam of (25), which maximises a weighted sum of the users' energies.

    The weights are α_k = 1 if `weighting` is "equal", and otherwise 1 / (‖h_k‖² ‖g_k‖²).
    """
    # The scaled channels have norm 1, so each weight gains a factor ‖g_k‖².
    weights = abs2(problem.g).sum(-2) if weighting == "equal" else 1 / abs2(problem.h).sum(-2)
    beam = unit_power(strongest_beam(scaled.g, weights))
    safest, least_tau = safest_beams(scaled)
    return Start(torch.nn.functional.pad(beam, (0, safest.shape[-1] - 1)), safest, least_tau)


def safest_beams(problem: ScaledProblem) -> tuple[Tensor, Tensor]:
    """Find beams `(B, n, n)` that reach all users and cover their circuit energy soonest.

    Also return the τ `(B,)` at which they do.
    """
    count, size, _ = problem.g.shape
    identity = torch.eye(size, dtype=problem.g.dtype, device=problem.g.device)
    beams = unit_power(identity.repeat(count, 1, 1))
    circuit = problem.normalised.circuit
    rows = where((circuit > 0).any(-1))
    if len(rows):
        # With no crosstalk, Proposition 1 maximises the least ratio of harvest to need.
        need = (circuit[rows] / circuit[rows].amax(-1, keepdim=True)).clamp(min=_LEAST_NEED)
        zeros, g = torch.zeros_like(need), problem.g[rows]
        budgets = Budgets(g, 1 / need, zeros, problem.normalised[rows].rectifier)
        covariance, _ = best_covariance(budgets, torch.diag_embed(zeros), zeros + 1)
        beams[rows] = eigenbeams(g, covariance)
    harvested = problem.normalised.energy(received_power(problem.g, beams))
    return beams, (circuit / harvested).amax(-1)
