"""Parametrises feasible beams by unconstrained coefficients."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ...model._limits import at_the_limits
from ...model._physics import unit_columns
from ...model._problem import Problem
from ...support._batch import Batch


def beam_count(problem: Problem) -> int:
    """Count the beams to search over: about √K are enough, and one more avoids saddle points."""
    _, antennas, users = problem.g.shape
    return 1 if problem.is_analog else min(antennas, users, math.ceil(math.sqrt(users)) + 1)


@dataclass
class BeamSpace(Batch):
    """Real coefficients `(B, n)` hold a complex matrix C; the beams are `basis` C, made feasible.

    Stationary beams are linear combinations of the channels, scaled group by group. So a basis of
    the channels loses nothing, and n does not grow with the antennas.
    """

    problem: Problem
    basis: Tensor  # (B, N, rank) with orthonormal columns

    @staticmethod
    def of(problem: Problem, *beams: Tensor) -> "BeamSpace":
        """Build the space that the channels span, together with any `beams` `(B, N, L)`."""
        columns = unit_columns(torch.cat([problem.g, *beams], -1))[0]
        return BeamSpace(problem, torch.linalg.qr(columns)[0])

    def coefficients_of(self, beams: Tensor) -> Tensor:
        """`(..., B, n)` The coefficients, at norm 1, of `beams` `(..., B, N, L)` of any scale."""
        beam_coefficients = torch.view_as_real((self.basis.mH @ beams).resolve_conj()).flatten(-3)
        return torch.nn.functional.normalize(beam_coefficients, dim=-1, eps=1e-300)

    def beams(self, beam_coefficients: Tensor) -> Tensor:
        """`(B, N, L)` The beams of these coefficients, at the transmitter's limits."""
        parts = beam_coefficients.unflatten(-1, (self.basis.shape[-1], -1, 2))
        return at_the_limits(self.problem, self.basis @ torch.complex(parts[..., 0], parts[..., 1]))

    def repeated(self, times: int) -> "BeamSpace":
        """Repeat the whole batch so many times, for as many starting points."""
        return (
            self
            if times == 1
            else self[torch.arange(len(self), device=self.basis.device).repeat(times)]
        )
