"""What Algorithm 1 remembers from one iteration to the next."""

from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from ...support._batch import Batch, where
from ._uplink_step import BalancedUplink

SOLVER_NOISE = 1e-5  # a downlink step that loses more of the SINR than this has failed


@dataclass
class BestIterate(Batch):
    """The best point that Algorithm 1 has reached, and how it got there."""

    beams: Tensor  # (B, n, n) V, of total power 1
    uplink: BalancedUplink
    multipliers: Tensor  # (B, K) d ln γ / d ln P̄_k, from the last cone program
    history: Tensor  # (B, max_iterations + 1) max_k ρ(A_k) after each iteration
    converged: Tensor  # (B,)
    failed_at_once: Tensor  # (B,) whether the cone solver failed in the first iteration

    @classmethod
    def first(cls, beams: Tensor, uplink: BalancedUplink, max_iterations: int) -> Self:
        """Make the iterate of step a). It owns its tensors, since `record` writes into them."""
        history = uplink.spectral_radius[:, None].repeat(1, max_iterations + 1)
        no = torch.zeros_like(uplink.sinr, dtype=torch.bool)
        multipliers = torch.zeros_like(uplink.snr)
        return cls(beams.clone(), uplink.map(torch.clone), multipliers, history, ~no, no)

    def record(
        self,
        iteration: int,
        rows: Tensor,
        beams: Tensor,
        uplink: BalancedUplink,
        multipliers: Tensor,
        progress: Tensor,
    ) -> None:
        """Take in an iteration of the samples `rows`, and move those that it improved."""
        failed = ~(progress > -SOLVER_NOISE)  # NaN too
        self.multipliers[rows], self.converged[rows] = multipliers, ~failed
        if iteration == 1:
            self.failed_at_once[rows] = failed
        better = where(progress > 0)
        moved, uplink = rows[better], uplink[better]
        self.beams[moved], self.uplink[moved] = beams[better], uplink
        self.history[moved, iteration:] = uplink.spectral_radius[:, None]
