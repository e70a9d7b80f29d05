"""All the starts of all the networks climb at once. Those that can no longer win drop out."""

from dataclasses import replace

import torch
from torch import Tensor

from ...ascent._ascent import Stopping, ascend, differentiated
from ._landscape import SURE, Landscape

_HEAT = 40  # calls, after which a start may trail its network's leader by so much of the rate:
_FIRST_LAG = 0.1
_FINAL = 250  # calls, after which only the leader goes on


class Race:
    """Row i of the `landscape` is a start of the network `network[i]`, whose `goal` is enough."""

    def __init__(self, landscape: Landscape, network: Tensor, goal: Tensor) -> None:
        self.landscape, self.network, self.goal = landscape, network, goal
        self.running, self.calls = landscape, 0
        self.highest = torch.zeros_like(goal[network])  # each start's best feasible rate

    def _height(self, point: Tensor, rows: Tensor) -> tuple[Tensor, Tensor | None]:
        if len(rows) != len(self.running):
            self.running = self.landscape[rows]
        rate, slack = self.running.rate(point)
        reached = rate.detach() if slack is None else rate.detach() * (slack >= -SURE / 2).all(-1)
        self.highest[rows] = self.highest[rows].fmax(reached)
        if not self.calls:
            self.first = rate.detach()
        self.calls += 1
        # Under a steep curve, the rate can grow by many powers of ten.
        return 1 + (rate / self.first[rows]).log(), slack

    def _drops_out(self, rows: Tensor) -> Tensor:
        best, leader = self.highest.view(-1, len(self.goal)).max(0)
        network, own = self.network[rows], self.highest[rows]
        if self.calls > _FINAL:
            trails = (rows != leader[network] * len(self.goal) + network) & (best[network] > 0)
        else:
            lag = _FIRST_LAG * (_HEAT / self.calls) ** 2.5
            trails = (own > 0) & (own < best[network] * (1 - lag))
        return trails | (best >= self.goal)[network]

    def run(self, start: Tensor, stopping: Stopping) -> tuple[Tensor, Tensor]:
        """The points that the starts reach, and whether each is stationary."""
        best = ascend(
            differentiated(self._height), start, replace(stopping, suffices=self._drops_out)
        )
        return best.point, best.has_settled
