"""Harvester curves φ, from received to harvested watts, with their derivatives and inverses.

Parameters have a sample axis in front. Arguments are `(..., B, K)`.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..kernels.inputs._batch import MOST_SATURATED
from ..support._batch import Batch
from ..support._ties import clamp

_BISECTIONS = 60
_WELL_PAST = 40.0  # in a (x − b), from where the logistic is flat


@dataclass
class Linear(Batch):
    """φ(x) = ε x."""

    efficiency: Tensor  # (B, K)

    def __call__(self, received: Tensor) -> Tensor:
        return self.efficiency * received

    def slope(self, received: Tensor) -> Tensor:
        """The derivative φ′ at the `received` power."""
        return self.efficiency

    def inverse(self, output: Tensor) -> Tensor:
        """The least input that gives `output`."""
        return output / self.efficiency


@dataclass
class Logistic(Batch):
    """φ(x) = M (1 − e^(−ax)) / (1 + e^(−a(x − b)))."""

    saturation: Tensor  # (B, K) M
    steepness: Tensor  # (B, K) a
    midpoint: Tensor  # (B, K) b

    def __call__(self, received: Tensor) -> Tensor:
        rise = -(-self.steepness * received).expm1()
        return self.saturation * rise * (self.steepness * (received - self.midpoint)).sigmoid()

    def slope(self, received: Tensor) -> Tensor:
        """The derivative φ′ at the `received` power."""
        past = self.steepness * (received - self.midpoint)
        lift = 1 + (-self.steepness * self.midpoint).exp()
        return self.saturation * self.steepness * lift * past.sigmoid() * (-past).sigmoid()

    def inverse(self, output: Tensor) -> Tensor:
        """The least input that gives `output`."""
        share = output / self.saturation
        share = share.where(share <= MOST_SATURATED, MOST_SATURATED)
        share = share.detach().clamp(min=1e-300) + (share - share.detach())  # keeps a gradient at 0
        lift = torch.nn.functional.softplus(self.steepness * self.midpoint + share.log(), 1, 40)
        return (lift - (-share).log1p()) / self.steepness

    def best_efficiency(self, most: Tensor) -> Tensor:
        """The greatest φ(x)/x up to the input `most`, rounded up.

        φ is convex and then concave, so that ratio rises until φ′ falls to it, and then falls.
        """
        high = most.minimum(2 * self.midpoint + _WELL_PAST / self.steepness)
        low = high * 2.0**-_BISECTIONS
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            rises = self.slope(middle) * middle > self(middle)
            low, high = middle.where(rises, low), high.where(rises, middle)
        return self(high) / low


def _pick(table: Tensor, index: Tensor) -> Tensor:
    # The rows are copies, kept apart only so that each sample has a gradient of its own.
    if table.requires_grad and len(table) > 1:
        return table.gather(-1, index)
    return table[:1].flatten()[index]


def _count_below(table: Tensor, values: Tensor) -> Tensor:
    return torch.searchsorted(table[:1].detach().flatten(), values.detach().contiguous())


@dataclass
class Piecewise(Batch):
    """Straight lines through the points, of which the first is (0, 0), and flat after the last."""

    inputs: Tensor  # (B, N)
    outputs: Tensor  # (B, N)

    def _line(self, end: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """The input and output at both ends of the lines that end at the points `end`."""
        end = end.clamp(1, self.inputs.shape[-1] - 1)
        start = end - 1
        return (
            _pick(self.inputs, start),
            _pick(self.outputs, start),
            _pick(self.inputs, end),
            _pick(self.outputs, end),
        )

    def __call__(self, received: Tensor) -> Tensor:
        x0, y0, x1, y1 = self._line(_count_below(self.inputs, received))
        return y0.lerp(y1, clamp((received - x0) / (x1 - x0), 0, 1))

    def slope(self, received: Tensor) -> Tensor:
        """The derivative φ′ at the `received` power, taken from the left at a corner."""
        x0, y0, x1, y1 = self._line(_count_below(self.inputs, received))
        return (y1 - y0) / (x1 - x0) * (received <= x1)

    def inverse(self, output: Tensor) -> Tensor:
        """The least input that gives `output`. It jumps across each flat part."""
        # Any output at all needs the end of the dead zone, and none needs more than saturation.
        most = self.outputs[:, -1:].detach()
        held = output.detach().clamp(min=1e-300).minimum(most)
        x0, y0, x1, y1 = self._line(_count_below(self.outputs, held))
        return x0.lerp(x1, clamp((output - y0) / (y1 - y0), 0, 1))

    def best_efficiency(self, most: Tensor) -> Tensor:
        """The greatest φ(x)/x up to the input `most`. It lies at a point, or at `most` itself."""
        so_far = (self.outputs[0] / self.inputs[0]).nan_to_num(0).cummax(0).values
        return so_far[(_count_below(self.inputs, most) - 1).clamp(min=0)].maximum(self(most) / most)


Curve = Linear | Logistic | Piecewise
