"""A harvester that is not linear, in the units of the normalised problem.

A user who needs the energy e must receive d = ψ(e), the inverse of its curve. ψ rises, and jumps
wherever the curve is flat. Arguments are `(..., B, K)`.
"""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from ..._batch import Batch
from ..._curves import Logistic, Piecewise
from ._matrices import dot

_MOST_STEPS = 60
_QUICK_STEPS = 6  # after these, every other step halves the bracket
_PRECISION = 1e-13
_JUST_UNDER = 1 - 2e-15  # keeps a bound at a flat part on the near side of ψ's jump
_BLOCKED = 1e-11  # a Newton step longer than this that cannot be taken has met a flat part


@dataclass
class Reach:
    """How far a line of energies can go before it costs 1."""

    length: Tensor  # (..., B, 1) 0 if even its start costs too much
    most: Tensor  # (..., B, 1) a ceiling on the length, should the search have been cut short
    energy: Tensor  # (..., B, K) e
    demand: Tensor  # (..., B, K) d
    slope: Tensor  # (..., B, K) ψ′
    bend: Tensor  # (..., B, K) ψ″
    price: Tensor  # (..., B, K) λ
    blocker: (
        Tensor  # (..., B, K) marks a user whose flat part stops the line while it costs under 1
    )


@dataclass
class Rectifier(Batch):
    """A curve with both powers in units of what each user could receive at most, P‖g_k‖²."""

    curve: Logistic | Piecewise
    unit: Tensor  # (B, K) in watts
    top: Tensor  # (B, K) the energy at full power

    @staticmethod
    def of(curve: Logistic | Piecewise, unit: Tensor) -> "Rectifier":
        """The `curve`, for users who can receive up to `unit` watts."""
        return Rectifier(curve, unit, curve(unit) / unit)

    def energy(self, received: Tensor) -> Tensor:
        """ψ⁻¹."""
        return self.curve(received * self.unit) / self.unit

    def demand(self, energy: Tensor) -> Tensor:
        """ψ, which stays at its last value past saturation; `top` rules those energies out."""
        return self.curve.inverse(energy * self.unit) / self.unit

    def slopes(self, energy: Tensor) -> tuple[Tensor, Tensor]:
        """ψ′ and ψ″."""
        slope, bend = self.curve.inverse_slopes(energy * self.unit)
        return slope, bend * self.unit

    def line_under(self, ends: Tensor) -> tuple[Tensor, Tensor]:
        """ψ at two energies `(2, ..., B, K)`, and how far under those a line stays under ψ."""
        watts = ends * self.unit
        needed = self.curve.inverse(watts)
        return needed / self.unit, self.curve.sag(watts, needed) / self.unit

    def reach(
        self,
        base: Tensor,
        direction: Tensor,
        price_of: Callable[[Tensor], Tensor],
        start: Tensor | None = None,
        limit: int = _MOST_STEPS,
    ) -> Reach:
        """The greatest z with λ·ψ(base + z direction) ≤ 1, where λ = `price_of(d)`.

        Each step shares out the gap to 1 as Newton would, but follows the users' own curves back
        to z, which is exact for one user and lands on a flat part at once.
        """

        def lengths(received: Tensor) -> Tensor:
            return (self.energy(received.clamp(0, 1)) * _JUST_UNDER - base) / direction

        high = ((self.top * _JUST_UNDER - base) / direction).amin(-1, keepdim=True).clamp(min=0)
        least = self.demand(base + 0 * direction)
        high = high * (dot(price_of(least), least) < 1)
        low, length = (
            torch.zeros_like(high),
            high if start is None else torch.where(start > 0, start.clamp(max=high), high),
        )
        tried = done = was_short = torch.zeros_like(high, dtype=torch.bool)
        for step in range(limit):
            energy = base.addcmul(length, direction)
            demand = self.demand(energy)
            price, (slope, bend) = price_of(demand), self.slopes(energy)
            gap, pull = 1 - dot(price, demand), slope * direction
            stiffness = dot(price, pull)
            aim = dot(price * pull, lengths(demand.addcmul(pull, gap / stiffness))) / stiffness
            # No user can take up more than the whole gap.
            bounds = lengths(demand + gap.abs() / price.clamp(min=1e-300))
            bound, over = bounds.amin(-1, keepdim=True), gap < 0
            tried = over | (tried & (bound >= high))
            low, high = (
                torch.where(over, low, length),
                torch.where(over, length, torch.minimum(high, bound)),
            )
            close = _PRECISION * length
            short = ~((aim - length).abs() > close)
            done = done | ~(high - low > close) | (short & (was_short | (gap > -_PRECISION)))
            if step + 1 == limit or done.all():
                break
            stray = (
                ~(aim > low) | (tried & (aim >= high)) | (step >= _QUICK_STEPS and step % 2 == 1)
            )
            middle = (low.clamp(min=high / 256) * high).sqrt()
            length = torch.where(
                done, length, torch.where(stray & ~short, middle, aim.clamp(max=high))
            )
            was_short = short
        stopped = (
            (bounds <= length + close) & (bounds == bound) & (gap > _BLOCKED * stiffness * length)
        )
        most = torch.where(done, length, high)
        return Reach(length, most, energy, demand, slope, bend, price, stopped)
