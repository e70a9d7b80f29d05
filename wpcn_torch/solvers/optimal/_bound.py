"""Ceilings on the rate from one uplink point and dual-feasible prices; see docs/proof.md."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ..core._demand import Network, affordable_load
from ..core._numerics import apply, dot, inverse
from ..core._uplink import Reception, sinr_jacobian


def rate_at_price(network: Network, reception: Reception, price: Tensor) -> Tensor:
    """`(B,)` A ceiling in bit/s/Hz: for a fixed τ over all γ, for a free τ at the point's own γ."""
    sinr = reception.sinr.amax(-1, keepdim=True)
    load, room = dot(price, network.cost * reception.snr), affordable_load(network, price)
    if network.odds is None:
        nats = sinr.log1p() * room / (1 + load)
    else:
        nats = (sinr * (room / load).clamp(min=1)).log1p() * network.odds / (1 + network.odds)
    return torch.where(room <= 0, 0, nats / math.log(2))[:, 0]


@dataclass
class Cells:
    """Intervals of γ that run outward from a point, each with a ceiling on the rate within it."""

    near: Tensor  # (B, J) the end next to the point
    far: Tensor  # (B, J)
    ceiling: Tensor  # (B, J) in bit/s/Hz


def _ladder(tol: float, like: Tensor) -> Tensor:
    """Distances from the point, in ln q: fine next to it, where there is no room to spare."""
    rungs = max(0, math.ceil(math.log(0.125 / math.sqrt(tol), 2.5)))
    near = [0.125 * 2.5**-j for j in range(rungs, -1, -1)]
    return like.new_tensor([0.0, *near, 0.2, 0.3, 0.4, 0.55, 0.7, 0.9, 1.15, 1.5, 2.0, 3.0, 6.0])


def cover(
    network: Network, reception: Reception, price: Tensor, tol: float
) -> tuple[Cells, Cells, Tensor]:
    """Cells below and above the point that cover every γ > 0, for a free τ.

    Also returns the direction `(B, K)` of the balanced curve in ln q, with a largest entry of 1.
    """
    sinr = reception.sinr.amax(-1, keepdim=True)
    response = inverse(sinr_jacobian(reception.coupling()))
    slope = response.sum(-1)
    second = apply(response, slope)
    priced = price * network.cost * reception.snr
    load, steepest = priced.sum(-1, keepdim=True), slope.amax(-1, keepdim=True)
    mean_slope = dot(priced, slope) / load
    mean_ratio = dot(priced, second) / (load * mean_slope)
    least_ratio, greatest_ratio = (second / slope).aminmax(dim=-1, keepdim=True)
    scale = affordable_load(network, price) / math.log(2)

    def side(distance: Tensor, ratio: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        offset = distance.expm1() / steepest
        nodes = sinr + sinr * offset
        # Each node's floor under λ·load(γ) holds back to the point. It is concave in γ, so its
        # chord over the cell that ends at the node is a floor too.
        bend = mean_ratio / (1 - offset * (mean_ratio - ratio)).clamp(min=1e-300)
        bend = bend.clamp(mean_slope, steepest)

        def floor(at: Tensor, bent: Tensor) -> Tensor:
            return load * (1 + at * bent) / (1 + at * (bent - mean_slope))

        outer, inner = floor(offset, bend), floor(offset[:, :-1], bend[:, 1:])
        nats = nodes.log1p()
        # ln(1 + γ) is below its tangent, and a ratio of two linear functions peaks at an end.
        tangent = nats[:, :-1] + nodes.diff() / (1 + nodes[:, :-1])
        between = torch.maximum(nats[:, :-1] / (1 + inner), tangent / (1 + outer[:, 1:]))
        return nodes, outer, nats, between

    def cells(nodes: Tensor, between: Tensor, beyond: Tensor, end: float) -> Cells:
        beyond = beyond.cummin(-1).values
        ceiling = torch.cat([torch.minimum(between, beyond[:, :-1]), beyond[:, -1:]], -1) * scale
        far = torch.nn.functional.pad(nodes[:, 1:], (0, 1), value=end)
        return Cells(nodes, far, ceiling.nan_to_num(math.inf, math.inf))

    ladder = _ladder(tol, sinr)
    nodes, floor, nats, between = side(ladder, least_ratio)
    # Past a node the load grows at least in proportion to γ.
    above = cells(
        nodes, between, torch.maximum(nats / (1 + floor), nodes / ((1 + nodes) * floor)), math.inf
    )
    nodes, _, nats, between = side(-ladder, greatest_ratio)
    # Even without interference, q_k ≥ γ.
    below = cells(
        nodes, between, torch.minimum(nats, nodes / (1 + nodes * dot(price, network.cost))), 0
    )
    return below, above, slope / steepest
