"""The last resort: cutting planes. Slow, but each SDP has a fixed demand and so cannot cycle.

Every dual-feasible price caps the rate at every SINR. Go to the best SINR under all the caps so
far, solve the SDP there, and add its prices as one more cap.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..._batch import Batch, iterate, where
from ..core._demand import (
    Network,
    affordable_load,
    affordable_odds,
    cautious_demand,
    headroom,
    marginal_load,
)
from ..core._numerics import dot
from ..core._uplink import receive, settle, tangent
from ._interior import Interior, Sdp, centre, final_gap, follow_path

_ROUNDS = 40
_TRIALS = 17  # per pass of the search along the balanced curve
_WIDEST, _NARROWEST = 4.0, 1e-11  # in ln q


@dataclass
class _Caps(Batch):
    network: Network
    prices: Tensor  # (B, J, K)

    def binding(self, load: Tensor) -> Tensor:
        """`(B, K)` The prices that allow the least at this load."""
        count, cuts, users = self.prices.shape
        rows = torch.arange(count, device=load.device)
        each = rows.repeat_interleave(cuts)
        network, prices = _bare(self.network)[each], self.prices.reshape(-1, users)
        if network.odds is None:
            allowed = affordable_odds(network, load[each], prices)
        else:
            allowed = affordable_load(network, prices) / dot(prices, load[each])
        return self.prices[rows, allowed.reshape(count, cuts).nan_to_num(torch.inf).argmin(-1)]


def _bare(network: Network) -> Network:
    """`network` without its matrices, which are costly to repeat and which prices do not need."""
    return replace(
        network, uplink=network.uplink.map(lambda matrix: matrix[:, :0]), gram=network.gram[:, :0]
    )


@dataclass
class _Search(Batch):
    log_snr: Tensor  # (B, K)
    width: Tensor  # (B, 1)
    price: Tensor  # (B, K) the blend of binding caps under which this SINR is the best


def _narrow(caps: _Caps, search: _Search) -> tuple[_Search, Tensor]:
    """Try points on both sides, and close in on where the capped rate stops rising."""
    count, device = len(search), search.width.device
    rows = torch.arange(count, device=device)
    slope = tangent(receive(caps.network.uplink, search.log_snr.exp())).slope
    offsets = search.width * torch.linspace(-1, 1, _TRIALS, dtype=slope.dtype, device=device)
    trials = (
        search.log_snr[:, None]
        + offsets[..., None] * (slope / slope.amax(-1, keepdim=True))[:, None]
    )
    tried = caps[rows.repeat_interleave(_TRIALS)]
    network = tried.network
    log_snr = settle(network.uplink, trials.flatten(0, 1))
    load = network.cost * log_snr.exp()
    price = tried.binding(load)
    if network.odds is None:
        local = tangent(receive(network.uplink, log_snr.exp()))
        excess = dot(price, marginal_load(load, local.excess, local.log_sinr.exp())) - 1
    else:
        excess = dot(price, load) / affordable_load(network, price) - 1
    rising = (excess.reshape(count, _TRIALS) < 0).cumprod(-1).sum(-1)
    left, right = (rows * _TRIALS + index.clamp(0, _TRIALS - 1) for index in (rising - 1, rising))
    share = (excess[left] / (excess[left] - excess[right])).nan_to_num(0, 0, 0).clamp(0, 1)
    width = torch.where(
        (left == right)[:, None], (4 * search.width).clamp(max=_WIDEST), search.width / 12
    )
    found = _Search(
        (log_snr[left] + log_snr[right]) / 2, width, price[left].lerp(price[right], share)
    )
    return found, ~(width[:, 0] > _NARROWEST)


@dataclass
class _Round(Batch):
    prices: Tensor  # (B, J, K)
    point: Interior  # the last SDP's solution
    blend: Tensor  # (B, K)


def cut_planes(sdp: Sdp, log_snr: Tensor, limit: int) -> tuple[Interior, Tensor]:
    """The last SDP's solution at the peak near `log_snr`, and prices `(B, K)` that prove it."""

    def step(sdp: Sdp, state: _Round) -> tuple[_Round, Tensor]:
        network = sdp.network
        caps, log_snr = _Caps(network, state.prices), state.point.log_snr
        blend = caps.binding(network.cost * log_snr.exp())
        if len(rows := where((sdp.free & (headroom(network, blend) > 0))[:, 0])):
            start = _Search(log_snr, torch.full_like(sdp.target, 0.1), blend)
            found = iterate(_narrow, caps[rows], start[rows], min(limit, 40))[0]
            log_snr, blend[rows] = log_snr.index_put((rows,), found.log_snr), found.price
        load = network.cost * log_snr.exp()
        demand = cautious_demand(network, load, affordable_odds(network, load, blend), blend)
        fixed = replace(sdp, demand=demand, target=final_gap(network, blend) / 10)
        point = follow_path(fixed, centre(fixed, log_snr), limit)[0]
        no_deeper = ~(dot(point.price - blend, demand) > final_gap(network, blend))
        prices = torch.cat([state.prices[:, 1:], point.price[:, None]], 1)
        blend = torch.where(headroom(network, point.price) <= 0, point.price, blend)
        unservable = headroom(network, blend) <= 0
        return _Round(prices, point, blend), (unservable | no_deeper)[:, 0]

    users = log_snr.shape[-1]
    # The whole price on one user is always dual feasible. The repeats make room for new cuts.
    order = torch.arange(users + _ROUNDS, device=log_snr.device) % users
    singles = torch.eye(users, dtype=log_snr.dtype, device=log_snr.device)[order].repeat(
        len(log_snr), 1, 1
    )
    start = _Round(singles, centre(sdp, log_snr), singles[:, 0])
    state = iterate(step, sdp, start, min(limit, _ROUNDS))[0]
    return state.point, state.blend
