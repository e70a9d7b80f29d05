"""Branch and bound over the SINR: proves a peak global, or finds the higher one."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ..._batch import Batch, where
from ..core._demand import Network
from ..core._uplink import Reception, receive, settle
from ._bound import Cells, cover, rate_at_price
from ._peak import Peak, climb

_ROUNDS = 60
_MOST_GAPS = 64  # per sample; more means that rounding, not the search, keeps the gap open
_ROUNDING = 1e-10  # relative allowance for rounding in the ceilings


@dataclass
class _Gaps(Batch):
    """Intervals of γ in which a higher rate is not yet ruled out; several may share a sample."""

    sample: Tensor  # (N,)
    low: Tensor  # (N, 1)
    high: Tensor  # (N, 1)
    ceiling: Tensor  # (N,) the best ceiling known within the interval
    price: Tensor  # (N, K)
    below: Tensor  # (N, K) ln q of the nearest point tried below; NaN if there is none
    above: Tensor  # (N, K) and above
    probe: Tensor  # (N, K) ln q to try next


def _split(
    gaps: _Gaps, network: Network, reception: Reception, goal: Tensor, tol: float, stride: float
) -> tuple[_Gaps, Tensor]:
    """What stays open on each side of the probes, and the highest ceiling `(N,)` over what
    closed.
    """
    below, above, direction = cover(network, reception, gaps.price, tol)
    closed = torch.zeros_like(goal)

    def remainder(cells: Cells, upward: bool) -> _Gaps:
        nonlocal closed
        low, high = (cells.near, cells.far) if upward else (cells.far, cells.near)
        ceiling = cells.ceiling * ((high >= gaps.low) & (low <= gaps.high))
        is_open = ceiling > goal[:, None]
        closed = torch.maximum(closed, torch.where(is_open, 0, ceiling.nan_to_num(0)).amax(-1))
        rows = where(is_open.any(-1))
        part = gaps[rows]
        if not len(rows):
            return part
        is_open, point = is_open[rows], reception.snr[rows].log()
        part.low = (
            torch.where(is_open, low[rows], math.inf).amin(-1, keepdim=True).clamp(min=part.low)
        )
        part.high = torch.where(is_open, high[rows], 0).amax(-1, keepdim=True).clamp(max=part.high)
        part.ceiling = torch.minimum(part.ceiling, ceiling[rows].nan_to_num(0, math.inf).amax(-1))
        part.below, part.above = (point, part.above) if upward else (part.below, point)
        middle = (part.below + part.above) / 2
        outward = point + direction[rows] * (stride if upward else -stride)
        part.probe = torch.where(middle.isnan(), outward, middle)
        return part

    return remainder(below, upward=False).join(remainder(above, upward=True)), closed


def _keep_better(best: Peak, sample: Tensor, found: Peak) -> None:
    """Replace each sample's best point by the highest of those `found` for it, if higher."""
    highest = best.rate.scatter_reduce(0, sample, found.rate, "amax")
    wins = (found.rate > best.rate[sample]) & (found.rate == highest[sample])
    index = torch.arange(len(sample), device=sample.device)
    winner = torch.full_like(highest, -1, dtype=torch.long).scatter_reduce(
        0, sample[wins], index[wins], "amax"
    )
    rows = where(winner >= 0)
    best[rows] = found[winner[rows]]


def _try_probes(
    gaps: _Gaps, network: Network, g: Tensor, best: Peak, tol: float, limit: int
) -> Reception:
    """Evaluate the probes. Updates their prices, and `best` where one leads to a higher peak."""
    log_snr = settle(network.uplink, gaps.probe)
    reception = receive(network.uplink, log_snr.exp())
    # Putting the whole price on the costliest user is dual feasible too, and better far out.
    costliest = (network.cost * reception.snr).argmax(-1, keepdim=True)
    single = torch.zeros_like(gaps.price).scatter(-1, costliest, 1)
    inherited, alone = (rate_at_price(network, reception, price) for price in (gaps.price, single))
    gaps.price = torch.where((alone < inherited)[:, None], single, gaps.price)
    rows = where(torch.minimum(inherited, alone) > best.rate[gaps.sample] * (1 + tol / 3))
    if len(rows):
        sample = gaps.sample[rows]
        held = climb(network[rows], g[sample], log_snr[rows], tol, limit, free=False)
        gaps.price[rows] = held.price
        higher = rows[held.rate > best.rate[sample]]
        _keep_better(best, sample, held)
        if len(higher):
            sample = gaps.sample[higher]
            _keep_better(
                best, sample, climb(network[higher], g[sample], log_snr[higher], tol, limit)
            )
    return reception


def prove(network: Network, g: Tensor, best: Peak, tol: float, limit: int) -> Tensor:
    """`(B,)` A ceiling on the rate over all allocations. Improves `best` in place on the way."""
    if network.odds is not None:
        return rate_at_price(network, best.reception, best.price) * (1 + _ROUNDING)
    bound = torch.zeros_like(best.rate)
    unknown = torch.full_like(best.price, math.nan)
    everywhere = torch.full_like(bound, math.inf)
    samples = torch.arange(len(bound), device=bound.device)
    gaps = _Gaps(
        samples,
        bound[:, None],
        everywhere[:, None],
        everywhere,
        best.price,
        unknown,
        unknown,
        unknown,
    )
    local, reception = network, best.reception
    rounds = min(limit, _ROUNDS)
    for round_ in range(1, rounds + 1):
        owner = gaps.sample
        goal = best.rate[owner] * (1 + 0.7 * tol)
        gaps, closed = _split(gaps, local, reception, goal, tol, stride=0.5 * round_)
        bound = bound.scatter_reduce(0, owner, closed, "amax")
        if not len(gaps):
            break
        crowded = torch.bincount(gaps.sample, minlength=len(bound)) > _MOST_GAPS
        hopeless = (crowded | (best.rate == 0))[gaps.sample] | ~gaps.probe.isfinite().all(-1)
        done = (
            hopeless
            | (gaps.ceiling <= best.rate[gaps.sample] * (1 + 0.7 * tol))
            | (round_ == rounds)
        )
        bound = bound.scatter_reduce(0, gaps.sample[done], gaps.ceiling[done], "amax")
        gaps = gaps[~done]
        if not len(gaps):
            break
        local = network[gaps.sample]
        reception = _try_probes(gaps, local, g, best, tol, limit)
    return bound * (1 + _ROUNDING)
