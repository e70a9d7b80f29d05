"""A search over τ that does not assume one maximum, and spends few evaluations of a costly rate.

It walks a grid outward for as long as a cheap upper bound allows a higher rate. Then it goes to the
highest point of the cubics through the values and slopes that it has, until they promise no more.
"""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from ...support._batch import Batch, where

# For the samples `rows` (N,) at the points (N,), which are on a logit scale:
UpperBound = Callable[[Tensor, Tensor], Tensor]  # an upper bound on the rate
# and, given also the number (N,) of the nearest earlier visit, ln(rate) and its slope.
Objective = Callable[[Tensor, Tensor, Tensor], tuple[Tensor, Tensor]]

MOST_VISITS = 100
_LOWEST, _HIGHEST, _SPACING = -24.0, 30.0, 0.75
_MARGIN = 0.02  # of an interval: a new point keeps this far from its ends
_NARROWEST = 1e-7
_WORTHWHILE = 0.01  # of `tol`; at a corner a cubic promises less than there is


@dataclass
class _Visits(Batch):
    """`(B, V)` in the order that they were made; NaN where a sample had finished."""

    place: Tensor
    height: Tensor  # ln(rate)
    slope: Tensor


def _best_of_the_cubics(visits: _Visits) -> tuple[Tensor, Tensor]:
    """`(B, 1)` The highest maximum between two neighbouring visits: its place and its height."""
    place, order = visits.place.sort(-1)
    height, slope = visits.height.gather(-1, order), visits.slope.gather(-1, order)
    width, rise = place.diff(), height.diff()
    start, end = slope[:, :-1] * width, slope[:, 1:] * width
    square, cube = 3 * rise - 2 * start - end, start + end - 2 * rise
    root = (square * square - 3 * cube * start).sqrt()
    share = torch.where(square > 0, -(square + root) / (3 * cube), start / (root - square))
    peak = height[:, :-1] + share * (start + share * (square + share * cube))
    peak = torch.where((share > 0) & (share < 1) & (width > _NARROWEST), peak, -torch.inf)
    highest, index = peak.nan_to_num(-torch.inf).max(-1, keepdim=True)
    return (place[:, :-1] + width * share.clamp(_MARGIN, 1 - _MARGIN)).gather(-1, index), highest


def _next_place(visits: _Visits, grid: Tensor, upper_bound: Tensor, tol: float) -> Tensor:
    """`(B,)` Where to look next; NaN once there is nothing more to gain."""
    best, index = visits.height.nan_to_num(-torch.inf).max(-1, keepdim=True)
    offset = grid[:, None] - visits.place[:, None, :]  # (B, G, V)
    # A maximum needs a visit on each side, so an uphill neighbour counts whatever its upper bound.
    uphill = ((offset.abs() <= _SPACING) & (offset * visits.slope[:, None, :] > 0)).any(-1)
    wanted = ((upper_bound > best) | uphill) & ~(offset == 0).any(-1)
    distance = torch.where(wanted, (grid - visits.place.gather(-1, index)).abs(), torch.inf)
    on_grid = grid[distance.argmin(-1)]
    between = torch.full_like(best, torch.nan)
    if visits.place.shape[-1] > 1:
        place, promise = _best_of_the_cubics(visits)
        between = torch.where(promise > best + _WORTHWHILE * tol, place, between)
    return torch.where(wanted.any(-1), on_grid, between[:, 0])


def maximise(objective: Objective, upper_bound: UpperBound, like: Tensor, tol: float) -> Tensor:
    """`(B,)` The best point of the `objective`. `like` `(B,)` gives the size and the device."""
    grid = torch.arange(_LOWEST, _HIGHEST, _SPACING, dtype=like.dtype, device=like.device)
    rows = torch.arange(len(like), device=like.device)
    most = (
        upper_bound(rows.repeat_interleave(len(grid)), grid.repeat(len(like))).nan_to_num(0).log()
    )
    most = most.reshape(len(like), -1)
    visits = _Visits(*(like.new_full((len(like), MOST_VISITS), torch.nan) for _ in range(3)))
    place = grid[most.argmax(-1)]
    for number in range(MOST_VISITS):
        nearest = (visits.place[rows] - place[:, None]).abs().nan_to_num(torch.inf).argmin(-1)
        visits.place[rows, number] = place
        visits.height[rows, number], visits.slope[rows, number] = objective(rows, place, nearest)
        so_far = visits[rows].map(lambda column, count=number + 1: column[:, :count])  # type: ignore[misc]
        place = _next_place(so_far, grid, most[rows], tol)
        going = where(place.isfinite() & so_far.height.isfinite().any(-1))
        if not len(going):
            break
        rows, place = rows[going], place[going]
    return visits.place.gather(-1, visits.height.nan_to_num(-torch.inf).argmax(-1, keepdim=True))[
        :, 0
    ]
