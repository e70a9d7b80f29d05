"""Shares of NOMA's decoding orders that give every user its rate.

    maximise t  subject to  Σ_j share_j · x_j ≥ t for every user,  Σ share = 1,  share ≥ 0,

where x_j holds each user's rate under order j, over the rate that it wants. The simplex method
keeps K unknowns beside t, so at most K orders. It need not list the K! of them: for any
multipliers, the best order decodes the user with the largest one last (column generation).
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from ...model._cancellation import successive_sinr
from ...support._arrays import take_columns
from ...support._batch import Batch, iterate

_ENOUGH = 1 - 1e-10  # of every user's rate
_LEAST_GAIN, _LEAST_PIVOT = 1e-12, 1e-11
_PIVOTS_PER_PAIR = 40


@dataclass
class RateDemand(Batch):
    """The rates that the users must get from time sharing, and their channels."""

    h: Tensor  # (B, M, K)
    snr: Tensor  # (B, K) p/σ²
    nats: Tensor  # (B, K) that each user wants in a unit of the uplink's time

    def reached(self, row: Tensor) -> Tensor:
        """`(B, K)` x for the users in this `row`, whose last is decoded first."""
        sinr = successive_sinr(take_columns(self.h, row), take_columns(self.snr, row))
        nats = take_columns(sinr.log1p(), row.argsort())
        return (nats / self.nats).where(self.nats > 0, 2.0)


@dataclass
class _Basis(Batch):
    """K unknowns, each an order's share or a user's surplus."""

    columns: Tensor  # (B, K + 1, K) over the users, and then the sum of the shares
    rows: Tensor  # (B, K, K) each one's users; of a surplus, any

    def inverse(self) -> Tensor:
        """Invert the basis, with t last.

        The last column is the solution, the last row the duals.
        """
        level = torch.nn.functional.pad(-torch.ones_like(self.columns[:, 1:, :1]), (0, 0, 0, 1))
        return torch.linalg.inv_ex(torch.cat([self.columns, level], -1))[0]


def _with_sum(entries: Tensor, total: float) -> Tensor:
    return torch.nn.functional.pad(entries, (0, 1), value=total)


def _pivot(demand: RateDemand, basis: _Basis) -> tuple[_Basis, Tensor]:
    """Take one simplex step. Also return a mask of the samples that were already optimal."""
    inverse, users = basis.inverse(), demand.snr.shape[-1]
    values, level, dual = inverse[:, :-1, -1], inverse[:, -1, -1], -inverse[:, -1, :-1]
    row = (dual / demand.nats).nan_to_num(0, 0, 0).argsort(descending=True)
    reached, (lowest, cheapest) = demand.reached(row), dual.min(-1)
    is_surplus = lowest < -_LEAST_GAIN
    surplus = -torch.nn.functional.one_hot(cheapest, users + 1).to(dual)
    column = surplus.where(is_surplus[:, None], _with_sum(reached, 1.0))
    fall = (inverse[:, :-1] @ column[..., None])[..., 0]
    is_falling = fall > _LEAST_PIVOT * (inverse[:, :-1].abs() @ column.abs()[..., None])[..., 0]
    leaver = (values.clamp(min=0) / fall).where(is_falling, torch.inf).argmin(-1)
    gains = is_surplus | ((dual * reached).sum(-1) > level + _LEAST_GAIN)
    is_done = (level >= _ENOUGH) | ~gains
    is_replaced = torch.nn.functional.one_hot(leaver, users).bool() & ~is_done[:, None]
    columns = column[..., None].where(is_replaced[:, None], basis.columns)
    return _Basis(columns, row[:, None].where(is_replaced[..., None], basis.rows)), is_done


def share_time(demand: RateDemand, first_row: Tensor) -> tuple[Tensor, Tensor]:
    """Find K reversed decoding orders `(B, K, K)` and their time shares `(B, K)`, largest first."""
    users, reached = first_row.shape[-1], demand.reached(first_row)
    surpluses = -torch.eye(users + 1, users, dtype=reached.dtype, device=reached.device)
    is_least = torch.nn.functional.one_hot(reached.argmin(-1), users).bool()
    columns = _with_sum(reached, 1.0)[..., None].where(is_least[:, None], surpluses)
    start = _Basis(columns, first_row[:, None].expand(-1, users, -1))
    basis, _ = iterate(_pivot, demand, start, _PIVOTS_PER_PAIR * users**2)
    shares = basis.inverse()[:, :-1, -1].clamp(min=0) * basis.columns[:, -1]
    shares, places = (shares / shares.sum(-1, keepdim=True)).sort(descending=True)
    return basis.rows.take_along_dim(places[..., None], 1), shares
