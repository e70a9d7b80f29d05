"""A search over τ that does not assume one peak."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from ..._batch import where

# The rate of the samples `rows` (N,) at the points (N,), on a logit scale.
Objective = Callable[[Tensor, Tensor], Tensor]

_COARSE_POINTS, _FINE_POINTS = 9, 17
_CONTENDER = 0.95  # of the best value; a coarse point this high may stand next to the true peak
_PEAKS = 2


def _on_grid(objective: Objective, grid: Tensor) -> Tensor:
    rows = torch.arange(len(grid), device=grid.device).repeat_interleave(grid.shape[-1])
    return objective(rows, grid.flatten()).nan_to_num(0).reshape(grid.shape)


def _zoom(grid: Tensor, keep: Tensor, points: int) -> Tensor:
    """`(B, points)` An even grid over the points to `keep`, and one step more on each side."""
    step = grid[:, 1:2] - grid[:, :1]
    low = torch.where(keep, grid, grid[:, -1:]).amin(-1, keepdim=True) - step
    high = torch.where(keep, grid, grid[:, :1]).amax(-1, keepdim=True) + step
    return low + (high - low) * torch.linspace(0, 1, points, dtype=grid.dtype, device=grid.device)


def maximise(
    objective: Objective, floor: Objective, ceiling: Objective, like: Tensor, tol: float
) -> Tensor:
    """`(B,)` The best point of a costly `objective` that lies between two cheap ones.

    Scans two grids, then refines the two highest peaks. `like` `(B,)` gives the size and device.
    """
    from scipy.optimize.elementwise import find_minimum

    grid = torch.arange(-24, 31).to(like).expand(len(like), -1)
    assured = _on_grid(floor, grid).amax(-1, keepdim=True)
    grid = _zoom(grid, _on_grid(ceiling, grid) >= assured * (1 - 1e-9), _COARSE_POINTS)
    values = _on_grid(objective, grid)
    grid = _zoom(grid, values >= _CONTENDER * values.amax(-1, keepdim=True), _FINE_POINTS)
    values = _on_grid(objective, grid)
    inner = values[:, 1:-1]
    heights, index = (inner * ((inner >= values[:, :-2]) & (inner > values[:, 2:]))).topk(_PEAKS)
    peaks = where(heights.flatten() > 0)
    points = torch.zeros_like(heights)
    if len(peaks):
        rows, left = peaks // _PEAKS, index.flatten()[peaks]

        def loss(at: np.ndarray, owners: np.ndarray) -> np.ndarray:
            owner = torch.tensor(owners, device=like.device).long()
            return -objective(owner, torch.tensor(at).to(like)).nan_to_num(0).cpu().numpy()

        found = find_minimum(
            loss,
            [grid[rows, left + offset].cpu().numpy() for offset in range(3)],
            args=(rows.cpu().numpy(),),
            tolerances={"xatol": tol * 10, "xrtol": 0, "fatol": 0, "frtol": tol / 100},
            maxiter=60,
        )
        points.view(-1)[peaks] = torch.tensor(found.x).to(like)
        heights.view(-1)[peaks] = -torch.tensor(found.f_x).to(like).nan_to_num(0)
    best = torch.cat([values, heights], -1).argmax(-1, keepdim=True)
    return torch.cat([grid, points], -1).gather(-1, best)[:, 0]
