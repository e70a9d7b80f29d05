"""Climbs to a local peak of the rate: a cheap guess first, the interior-point method if needed."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..._batch import Batch, where
from ..._physics import abs2, received_power
from ..core._demand import Network, best_reply, headroom, rough_price, rough_snr, supported_rate
from ..core._numerics import eigen, orthogonal_beams, real_product, unit_power
from ..core._uplink import Reception, receive, settle
from ._bound import rate_at_price
from ._cutting import cut_planes
from ._interior import Interior, Sdp, centre, dual_slack, final_gap, follow_path
from ._newton import Iterate, guess_one_beam, refine

_MOST_USERS_FOR_ONE_BEAM = 20  # with more, one beam is too rarely optimal to be worth trying
_NEWTON_LIMIT = 10
_HANDOVER_GAP = 1e-5


@dataclass
class Peak(Batch):
    """A feasible point with dual-feasible prices."""

    reception: Reception
    price: Tensor  # (B, K)
    beams: Tensor  # (B, M, min(M, K)) orthogonal, strongest first, of total power 1
    rate: Tensor  # (B,) achieved, in bit/s/Hz
    solved: Tensor  # (B,) the prices allow no more than this rate, or none at all, at this SINR


def starting_point(network: Network) -> Tensor:
    """`(B, K)` ln q after two steps of the uplink at rough prices."""
    log_snr = rough_snr(network).log().expand_as(network.cost)
    free = torch.ones_like(log_snr[:, :1], dtype=torch.bool)
    # The rough prices may not afford the circuit energy, and it barely moves the best SINR.
    unloaded = replace(network, circuit=torch.zeros_like(network.circuit))
    for _ in range(2):
        log_snr = (
            log_snr + best_reply(unloaded, log_snr, rough_price(network, log_snr.exp()), free).step
        )
    return log_snr


def _assess(
    network: Network, g: Tensor, log_snr: Tensor, price: Tensor, beams: Tensor, tol: float
) -> Peak:
    beams = unit_power(beams)
    reception = receive(network.uplink, log_snr.exp())
    rate = supported_rate(network, reception.snr, reception.sinr, received_power(g, beams))
    solved = rate_at_price(network, reception, price) <= rate * (1 + tol / 5)
    padded = torch.nn.functional.pad(beams, (0, min(g.shape[-2:]) - beams.shape[-1]))
    return Peak(reception, price, padded, rate, solved)


def _by_newton(network: Network, g: Tensor, start: Iterate, tol: float, limit: int) -> Peak:
    point, trusted = refine(network, start, min(limit, _NEWTON_LIMIT))
    beams = orthogonal_beams(g @ (point.price[:, :, None] * point.amplitudes))
    peak = _assess(network, g, point.log_snr, point.price, beams, tol)
    peak.solved &= trusted
    return peak


def _handover(sdp: Sdp, point: Interior) -> Iterate:
    """Round an interior point to the beams and the tight users that it is heading for."""
    values, vectors = eigen(point.covariance)
    slack = real_product(vectors, dual_slack(sdp.g, point.price) @ vectors).sum(-2)
    used = values > slack
    used[:, 0] = True
    rank = int(where(used.any(0))[-1]) + 1
    beams = (vectors * (values.clamp(min=0) * used).sqrt()[:, None, :])[..., :rank]
    price = point.price * (point.price > point.surplus)
    return Iterate(point.log_snr, price, sdp.g.mH @ beams, sdp.free)


def _needed_beams(sdp: Sdp, point: Interior) -> Tensor:
    """`(B, n, n)` The eigenbeams of S, without the weak ones that no user would miss."""
    values, vectors = eigen(point.covariance)
    values = values.clamp(min=0)
    beams = vectors * values.sqrt()[:, None, :]
    harvest = abs2(sdp.g.mH @ beams).cumsum(-1)
    demand = (harvest[..., -1] - point.surplus).clamp(min=0)
    enough = (harvest >= ((1 - sdp.target) * demand)[..., None]).all(-2)
    return beams * (enough.cumsum(-1) - enough.long() == 0)[:, None, :]


def _keep_best(peak: Peak, rows: Tensor, found: Peak) -> None:
    """Take what a surer route `found` for `rows`: always its prices, and its point unless worse."""
    earlier = peak[rows]
    earlier.price = found.price
    better = where(~found.solved & (earlier.rate > found.rate))
    found[better] = earlier[better]
    peak[rows] = found


def _by_interior_point(
    network: Network, g: Tensor, log_snr: Tensor, free: Tensor, tol: float, limit: int
) -> Peak:
    basis, reduced = torch.linalg.qr(g)
    sdp = Sdp(network, reduced, free, torch.full_like(log_snr[:, :1], _HANDOVER_GAP))
    point, arrived = follow_path(sdp, centre(sdp, log_snr), limit)
    peak = _by_newton(network, g, _handover(sdp, point), tol, limit)

    def assess(rows: Tensor, point: Interior, price: Tensor) -> Peak:
        part = sdp[rows]
        part.target = final_gap(part.network, price)
        return _assess(
            part.network,
            g[rows],
            point.log_snr,
            price,
            basis[rows] @ _needed_beams(part, point),
            tol,
        )

    # Newton needs a unique optimum. Degenerate samples follow the central path to its end.
    if len(rest := where(~peak.solved)):
        point, arrived = point[rest], arrived[rest]
        if len(going := where(arrived & (headroom(network[rest], point.price)[:, 0] > 0))):
            deep = sdp[rest[going]]
            deep.target = final_gap(deep.network, point.price[going])
            point[going], arrived[going] = follow_path(deep, point[going], limit)
        found = assess(rest, point, point.price)
        found.solved &= arrived
        # Near a change of rank the first handover comes too soon. Gradients want Newton's accuracy.
        polished = _by_newton(network[rest], g[rest], _handover(sdp[rest], point), tol, limit)
        found[where(polished.solved)] = polished[polished.solved]
        _keep_best(peak, rest, found)
    # With circuit energy, the moving demand can lead the path round in circles.
    if len(rest := where(~peak.solved)):
        _keep_best(
            peak,
            rest,
            assess(
                rest, *cut_planes(sdp[rest], settle(network.uplink[rest], log_snr[rest]), limit)
            ),
        )
    return peak


def climb(
    network: Network, g: Tensor, log_snr: Tensor, tol: float, limit: int, free: bool = True
) -> Peak:
    """From ln q = `log_snr`, find a local peak; or, unless `free`, the best beams at that SINR.

    `g` holds the unit downlink channels `(B, M, K)`; `limit` caps each iterative stage.
    """
    moves = torch.full_like(log_snr[:, :1], free, dtype=torch.bool)
    if g.shape[-1] > _MOST_USERS_FOR_ONE_BEAM:
        return _by_interior_point(network, g, log_snr, moves, tol, limit)
    peak = _by_newton(network, g, guess_one_beam(network, log_snr, moves), tol, limit)
    rest = where(~peak.solved)
    if len(rest):
        sure = _by_interior_point(network[rest], g[rest], log_snr[rest], moves[rest], tol, limit)
        _keep_best(peak, rest, sure)
    return peak
