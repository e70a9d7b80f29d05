"""Beams as unknowns that may take any value."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ...model._limits import at_the_limits
from ...model._physics import unit_columns
from ...model._problem import Problem
from ...support._batch import Batch


def beam_count(problem: Problem) -> int:
    """An optimum needs about √K beams at most. One more spares a search its saddles."""
    _, antennas, users = problem.g.shape
    return 1 if problem.is_analog else min(antennas, users, math.ceil(math.sqrt(users)) + 1)


@dataclass
class BeamSpace(Batch):
    """A mix `(B, n)` holds a complex matrix C, for the feasible beams nearest to `basis` C.

    Stationary beams are a mix of the channels, scaled group by group. So a basis of the channels
    loses nothing, and n does not grow with the antennas.
    """

    problem: Problem
    basis: Tensor  # (B, N, rank) with orthonormal columns

    @staticmethod
    def of(problem: Problem, *beams: Tensor) -> "BeamSpace":
        """The span of the channels, and of any `beams` `(B, N, L)`."""
        columns = unit_columns(torch.cat([problem.g, *beams], -1))[0]
        return BeamSpace(problem, torch.linalg.qr(columns)[0])

    def mix_of(self, beams: Tensor) -> Tensor:
        """`(..., B, n)` of norm 1, from `beams` `(..., B, N, L)` of any scale."""
        mix = torch.view_as_real((self.basis.mH @ beams).resolve_conj()).flatten(-3)
        return torch.nn.functional.normalize(mix, dim=-1, eps=1e-300)

    def beams(self, mix: Tensor) -> Tensor:
        """`(B, N, L)` At the transmitter's limits."""
        parts = mix.unflatten(-1, (self.basis.shape[-1], -1, 2))
        return at_the_limits(self.problem, self.basis @ torch.complex(parts[..., 0], parts[..., 1]))

    def repeated(self, times: int) -> "BeamSpace":
        """The whole batch, so many times over."""
        return (
            self
            if times == 1
            else self[torch.arange(len(self), device=self.basis.device).repeat(times)]
        )
