"""Constraints c ≥ 0 by an augmented Lagrangian (Nocedal and Wright, section 17.4).

Each round maximises f − Σ (max(0, λ − ρc)² − λ²) / 2ρ. Then λ takes the value of that maximum, and
ρ grows wherever a constraint has not come much closer to holding.
"""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.linalg import vecdot

from ..support._batch import Batch

_MOST_SHORTFALL = 1e-6  # in the slack's own unit, or of its size if that is less
_FIRST_PENALTY, _GROWTH = 10.0, 10.0
_ENOUGH_PROGRESS = 0.25
_FIRST_TOL, _TIGHTENING = 1e-4, 1e-2  # early rounds need not be exact
_MOST_ROUNDS = 30
_RUNAWAY = 10.0  # a constraint broken by so many times its size holds the point too weakly


@dataclass
class Penalty(Batch):
    """`(B, C)` unless marked."""

    size: Tensor  # how much each slack varies
    margin: Tensor  # we aim this far inside, so that the last error breaks nothing
    weight: Tensor  # ρ
    multiplier: Tensor  # λ
    shortfall: Tensor  # at the end of the last round
    rounds: Tensor  # (B,)

    @staticmethod
    def of(size: Tensor, value_size: Tensor, tol: float) -> "Penalty":
        """For slacks and values that vary by about so much."""
        size = size.where(size.isfinite() & (size > 0), 1)
        weight = _FIRST_PENALTY * value_size[:, None] / size**2
        margin, zero = min(tol, _MOST_SHORTFALL) * size, torch.zeros_like(size)
        return Penalty(size, margin, weight, zero, zero + torch.inf, torch.zeros_like(value_size))

    def _pull(self, slack: Tensor) -> Tensor:
        return (self.multiplier - self.weight * (slack - self.margin)).clamp(min=0)

    def merit(self, value: Tensor, slack: Tensor) -> Tensor:
        """`(B,)` What a round maximises."""
        return value - ((self._pull(slack) ** 2 - self.multiplier**2) / (2 * self.weight)).sum(-1)

    def violation(self, slack: Tensor) -> Tensor:
        """`(B,)` 0 for a feasible point, and else how many sizes its worst constraint is short."""
        allowed = _MOST_SHORTFALL * self.size.clamp(max=1)
        return torch.where(slack >= -allowed, 0, -slack / self.size).amax(-1)

    def round_tol(self, tol: float) -> Tensor:
        """`(B,)` The relative gain at which this round ends."""
        return (_FIRST_TOL * _TIGHTENING**self.rounds).clamp(min=tol)

    def is_met(self, slack: Tensor, value_size: Tensor, tol: float) -> Tensor:
        """`(B,)` Whether this round ends feasible, and held back by no loose constraint."""
        pull = self._pull(slack)
        forgone = vecdot(pull, slack.where(pull > 0, 0).abs())
        is_tight = forgone <= 10 * max(tol, _MOST_SHORTFALL) * value_size + vecdot(
            pull, self.margin
        )
        return (self.violation(slack) == 0) & is_tight & (self.round_tol(tol) <= tol)

    def is_exhausted(self) -> Tensor:
        """`(B,)` Whether to give up."""
        return self.rounds >= _MOST_ROUNDS

    def next_round(self, rows: Tensor, slack: Tensor) -> None:
        """In the masked `rows`, whose round ended with this `slack`."""
        pull, chosen = self._pull(slack), rows[:, None]
        shortfall = (pull - self.multiplier).abs() / self.weight
        is_slow = shortfall > (_ENOUGH_PROGRESS * self.shortfall).maximum(self.margin)
        self.weight = self.weight.where(~(chosen & is_slow), _GROWTH * self.weight)
        self.multiplier = pull.where(chosen, self.multiplier)
        self.shortfall, self.rounds = shortfall.where(chosen, self.shortfall), self.rounds + rows

    def rein_in(self, rows: Tensor, slack: Tensor) -> Tensor:
        """Raise ρ where the masked `rows` gain by running far outside. Returns those that do."""
        is_far = rows[:, None] & (slack < -_RUNAWAY * self.size)
        self.weight = self.weight.where(~is_far, _GROWTH * self.weight)
        return is_far.any(-1)
