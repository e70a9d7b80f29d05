"""The problem without its units, for the work in torch ops. docs/proof.md has the notation.

Channels have norm 1, tr S = 1, and powers are received SNRs q. At the time ratio ω = (1 − τ)/τ,
user k needs the energy e_k = ω (cost_k q_k + circuit_k) + circuit_k. For that it must receive the
power ψ_k(e_k), where ψ is the inverse of its harvester's curve φ.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from ...model._curves import Linear, Logistic, Piecewise
from ...model._physics import unit_columns
from ...model._problem import Problem
from ...support._batch import Batch
from ._uplink import Uplink


@dataclass
class Rectifier(Batch):
    """A curve with both powers in units of what each user could receive at most, P‖g_k‖²."""

    curve: Logistic | Piecewise
    unit: Tensor  # (B, K) in watts

    def energy(self, received: Tensor) -> Tensor:
        """The harvested power φ(received)."""
        return self.curve(received * self.unit) / self.unit

    def slope(self, received: Tensor) -> Tensor:
        """The derivative φ′(received)."""
        return self.curve.slope(received * self.unit)

    def demand(self, energy: Tensor) -> Tensor:
        """The power ψ(energy) that must be received. It stays at its last value past saturation."""
        return self.curve.inverse(energy * self.unit) / self.unit


@dataclass
class Normalised(Batch):
    """B samples, with energy in units of ε P ‖g_k‖²; under a `rectifier` ε is 1."""

    uplink: Uplink
    gram: Tensor  # (B, K, K) of the unit downlink channels
    cost: Tensor  # (B, K) σ² / (ε P ‖g_k‖² ‖h_k‖²)
    circuit: Tensor  # (B, K) E_k^c / (ε P ‖g_k‖²)
    time_ratio: Tensor | None  # (B, 1) (1 − τ)/τ, if τ is fixed
    rectifier: Rectifier | None  # None if the harvester is linear

    def energy(self, received: Tensor) -> Tensor:
        """The energy e that users get from `received` = g_kᴴ S g_k."""
        return received if self.rectifier is None else self.rectifier.energy(received)

    def slope(self, received: Tensor) -> Tensor:
        """The derivative of `energy` in the received power."""
        return (
            torch.ones_like(received) if self.rectifier is None else self.rectifier.slope(received)
        )

    def demand(self, energy: Tensor) -> Tensor:
        """The least received power that gives `energy`."""
        return energy if self.rectifier is None else self.rectifier.demand(energy)

    def idle_energy(self) -> Tensor:
        """`(B, K)` The energy that each user needs even if it sends nothing."""
        return self.circuit if self.time_ratio is None else self.circuit * (1 + self.time_ratio)


def normalise(problem: Problem) -> tuple[Normalised, Tensor, Tensor]:
    """Normalise a problem.

    Also return its unit downlinks `(B, N, K)` and watts per SNR `(B, K)`.
    """
    uplink, uplink_gain = Uplink.of(problem.h, problem.weights)
    if problem.g is problem.h:
        g, downlink_gain, gram = uplink.h, uplink_gain, uplink.gram
    else:
        g, downlink_gain = unit_columns(problem.g)
        gram = g.mH @ g
    unit, rectifier = problem.power[:, None] * downlink_gain, None
    if isinstance(problem.harvester, Linear):
        unit = problem.harvester(unit)
    else:
        rectifier = Rectifier(problem.harvester, unit)
    watts = problem.noise[:, None] / uplink_gain
    time_ratio = None if problem.tau is None else ((1 - problem.tau) / problem.tau)[:, None]
    return (
        Normalised(uplink, gram, watts / unit, problem.net_circuit() / unit, time_ratio, rectifier),
        g,
        watts,
    )
