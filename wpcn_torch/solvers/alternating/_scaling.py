"""The problem in the units and the basis in which Algorithm 1 works, and the way back to SI.

Channels have norm 1, tr S = 1, and a user's power is the SNR that it gives at the access point, so
the noise is 1. The best beams lie in the span of the downlink channels, so S is written in an
orthonormal basis of n = min(M, K) vectors.
"""

from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from ...model._access import Allocation
from ...model._physics import power_budgets, received_power, shared_airtime
from ...model._problem import Problem
from ...support._batch import Batch
from ..common._normalised import Normalised, normalise
from ..common._numerics import differential, standard_beams
from ._cone_program import Budgets

# Channels span no direction with a singular value under this share of the largest.
_DEPENDENT = 1e-9


@dataclass
class ScaledProblem(Batch):
    """B samples without units, with their downlink channels in the small basis."""

    normalised: Normalised
    g: Tensor  # (B, n, K)

    def at(self, tau: Tensor) -> Self:
        """The same samples at the downlink shares `tau` `(B,)`."""
        time_ratio = ((1 - tau) / tau)[:, None]
        return replace(self, normalised=replace(self.normalised, time_ratio=time_ratio))

    def budgets(self) -> Budgets:
        """The power budgets P̄_k of (4), as functions of S. τ must be fixed."""
        units = self.normalised
        assert units.time_ratio is not None
        scale = 1 / (units.time_ratio * units.cost)
        return Budgets(self.g, scale, units.idle_energy(), units.rectifier)

    def budgets_under(self, beams: Tensor) -> Tensor:
        """`(B, K)` The power budgets P̄_k that the `beams` `(B, n, L)` give."""
        return self.budgets().at(received_power(self.g, beams))


def scale(problem: Problem) -> tuple[ScaledProblem, Tensor, Tensor]:
    """Return the scaled problem, its basis `(B, M, n)`, and the watts per unit of SNR `(B, K)`."""
    normalised, g, watts = normalise(problem)
    basis, triangle = torch.linalg.qr(g.detach().nan_to_num())
    if g.requires_grad:
        # QR's own derivative is infinite for dependent users. Only the turn of the span matters.
        outside = differential(g) - basis @ (basis.mH @ differential(g))
        basis = basis + outside @ torch.linalg.pinv(triangle, rtol=_DEPENDENT)
    return ScaledProblem(normalised, basis.mH @ g), basis, watts


def in_si_units(
    problem: Problem, tau: Tensor, beams: Tensor, powers: Tensor, receivers: Tensor
) -> Allocation:
    """Make the allocation from `beams` `(B, M, n)` of total power 1, and `powers` in watts."""
    beams = standard_beams(beams * problem.power.sqrt()[:, None, None], beams.shape[-1])
    received = received_power(problem.g, beams)
    budgets = power_budgets(problem, tau, received, shared_airtime(problem, tau))
    return Allocation(tau, beams, torch.minimum(powers, budgets), receivers)
