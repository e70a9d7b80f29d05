"""Which values of τ to try. The search does not assume one maximum, and makes few trials.

It works on a logit scale. It walks a grid outward for as long as a cheap upper bound allows a
higher rate. Then it goes to the highest point of the cubics through the values and derivatives of
ln(rate) that it has, until they promise no more.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ...model._physics import throughput
from ...support._batch import Batch, where
from ..common._uplink import extra_elasticity
from ._iterates import BestIterate
from ._scaling import ScaledProblem
from ._start import Start
from ._uplink_step import best_uplink, uplink_step

_MOST_TRIALS = 100
_LOWEST, _HIGHEST, _SPACING = -24.0, 30.0, 0.75  # of the grid
_MARGIN = 0.02  # of an interval: a new point keeps this far from its ends
_NARROWEST = 1e-7
_SAFETY = 1.05  # on the SINR of a trial, which stops a little short of the optimum
_WORTHWHILE = 0.01  # of `tol`; at a corner a cubic promises less than there is


@dataclass
class Trial:
    """A value of τ for each sample that is still searching, and what Algorithm 1 needs there."""

    rows: Tensor  # (N,) those samples
    logit: Tensor  # (N,)
    tau: Tensor  # (N,)
    problem: ScaledProblem  # at that τ
    beams: Tensor  # (N, n, n) to start from: those of the nearest earlier trial


@dataclass
class _Results(Batch):
    """`(B, T)` What the trials found, in their order; NaN where a sample had finished."""

    logit: Tensor
    log_rate: Tensor
    derivative: Tensor  # of `log_rate` in `logit`
    tau: Tensor
    sinr: Tensor
    converged: Tensor  # 1 or 0


class TauSearch:
    """The state of the search for a batch. Ask it for trials, and tell it their results."""

    def __init__(self, problem: ScaledProblem, start: Start, tol: float) -> None:
        like = start.least_tau
        self.problem, self.start, self.tol = problem, start, tol
        self.grid = torch.arange(_LOWEST, _HIGHEST, _SPACING, dtype=like.dtype, device=like.device)
        self.rows = torch.arange(len(like), device=like.device)
        self.grid_tau = start.tau_at(self.grid[:, None]).T.contiguous()  # (B, G)
        self.log_bounds = _upper_bounds(problem, start, self.grid_tau).nan_to_num(0).log()
        self.results = _Results(*like.new_full((6, len(like), _MOST_TRIALS), torch.nan))
        self.beams = start.preferred.repeat(_MOST_TRIALS, 1, 1, 1)
        self.count = 0

    def _so_far(self) -> _Results:
        return self.results.map(lambda column: column[:, : self.count])

    def next_trial(self) -> Trial | None:
        """Choose where to look next, or return None once no sample has more to gain."""
        rows, logit = self.rows, self.grid[self.log_bounds.argmax(-1)]
        if self.count:
            results = self._so_far()[rows]
            logit = _next_logit(results, self.grid, self.log_bounds[rows], self.tol)
            going = where(logit.isfinite() & results.log_rate.isfinite().any(-1))
            rows, logit = rows[going], logit[going]
        if not len(rows) or self.count == _MOST_TRIALS:
            return None
        distance = (self.results.logit[rows] - logit[:, None]).abs().nan_to_num(torch.inf)
        start = replace(self.start[rows], preferred=self.beams[distance.argmin(-1), rows])
        tau = start.tau_at(logit)
        problem = self.problem[rows].at(tau)
        return Trial(rows, logit, tau, problem, start.beams_for(problem))

    def record(self, trial: Trial, rate: Tensor, found: BestIterate) -> None:
        """Take in the `rate` `(N,)` that Algorithm 1 `found` at a trial."""
        derivative = _derivative(trial, found, self.start.least_tau[trial.rows]).nan_to_num(0)
        converged = found.converged.to(rate.dtype)
        self.results[trial.rows, self.count] = _Results(  # type: ignore[index]
            trial.logit, rate.log(), derivative, trial.tau, found.uplink.sinr, converged
        )
        self.beams[self.count, trial.rows] = found.beams
        # The best SINR rises with τ, so a converged trial bounds the rate at every smaller τ.
        tau, bounds = self.grid_tau[trial.rows], self.log_bounds[trial.rows]
        bound = throughput(_SAFETY * found.uplink.sinr[:, None], 1 - tau).log()
        holds = found.converged[:, None] & (tau < trial.tau[:, None])
        self.log_bounds[trial.rows] = torch.where(holds, bounds.fmin(bound), bounds)
        self.rows, self.count = trial.rows, self.count + 1

    def best_tau(self) -> Tensor:
        """`(B,)` The τ of each sample's best trial."""
        best = self.results.log_rate.nan_to_num(-torch.inf).argmax(-1, keepdim=True)
        return self.results.tau.gather(-1, best)[:, 0]

    def hidden_rate(self) -> Tensor:
        """`(B,)` An upper bound on the rate at the trials that did not converge; 0 if all did."""
        results = self._so_far()
        # The best SINR rises with τ, so a converged trial bounds every one at a smaller τ.
        bounds = (results.tau[:, None] >= results.tau[..., None]) & (
            results.converged[:, None] == 1
        )
        sinr = torch.where(bounds, results.sinr[:, None], torch.inf).amin(-1)
        return torch.where(results.converged == 0, throughput(sinr, 1 - results.tau), 0).amax(-1)


def _upper_bounds(problem: ScaledProblem, start: Start, grid_tau: Tensor) -> Tensor:
    """`(B, G)` Bound the rates at `grid_tau` `(B, G)` by giving every user the whole beam."""
    samples, size = torch.arange(len(grid_tau), device=grid_tau.device), grid_tau.shape[1]
    rows, tau = samples.repeat_interleave(size), grid_tau.flatten()
    points = problem[rows].at(tau)
    budgets = points.budgets().at(torch.ones_like(points.normalised.cost))
    # Without interference the bound costs nothing, and it rules out most of the grid.
    bounds = throughput(budgets.amin(-1), 1 - tau).nan_to_num(0)
    likely = bounds.view_as(grid_tau).argmax(-1) + samples * size
    reached = uplink_step(points[likely], start.beams_for(points[likely])).sinr
    kept = where(~(bounds <= throughput(reached, 1 - tau[likely])[rows]))
    sinr = best_uplink(points.normalised.uplink[kept], budgets[kept]).sinr
    bounds[kept] = throughput(sinr, 1 - tau[kept])
    return bounds.view_as(grid_tau)


def _derivative(trial: Trial, found: BestIterate, least_tau: Tensor) -> Tensor:
    """`(N,)` d ln(rate) / d logit, from the cone program's multipliers by the envelope theorem."""
    tau, budgets = trial.tau, trial.problem.budgets()
    circuit_share = budgets.floor * budgets.scale / found.uplink.budgets  # of the energy left over
    growth = 1 + (1 - tau)[:, None] * circuit_share  # d ln P̄_k / d logit τ
    by_sinr = (found.multipliers * growth).sum(-1)
    by_sinr = by_sinr / (1 + extra_elasticity(found.uplink.sinr.log1p()))
    return (by_sinr - tau) * (tau - least_tau) / (tau * (1 - least_tau))


def _best_of_the_cubics(results: _Results) -> tuple[Tensor, Tensor]:
    """Find the highest maximum between neighbouring trials: its logit and ln(rate), `(N, 1)`."""
    logit, order = results.logit.sort(-1)
    height, derivative = results.log_rate.gather(-1, order), results.derivative.gather(-1, order)
    width, rise = logit.diff(), height.diff()
    # Hermite's cubic over each interval, in the `share` of the way across it.
    start, end = derivative[:, :-1] * width, derivative[:, 1:] * width
    square, cube = 3 * rise - 2 * start - end, start + end - 2 * rise
    root = (square * square - 3 * cube * start).sqrt()
    share = torch.where(square > 0, -(square + root) / (3 * cube), start / (root - square))
    top = height[:, :-1] + share * (start + share * (square + share * cube))
    top = torch.where((share > 0) & (share < 1) & (width > _NARROWEST), top, -torch.inf)
    highest, index = top.nan_to_num(-torch.inf).max(-1, keepdim=True)
    return (logit[:, :-1] + width * share.clamp(_MARGIN, 1 - _MARGIN)).gather(-1, index), highest


def _next_logit(results: _Results, grid: Tensor, log_bounds: Tensor, tol: float) -> Tensor:
    """`(N,)` Choose where to look next; NaN once there is nothing more to gain."""
    best, index = results.log_rate.nan_to_num(-torch.inf).max(-1, keepdim=True)
    offset = grid[:, None] - results.logit[:, None, :]  # (N, G, T)
    # A maximum needs a trial on each side, so an uphill neighbour counts whatever its upper bound.
    uphill = ((offset.abs() <= _SPACING) & (offset * results.derivative[:, None, :] > 0)).any(-1)
    wanted = ((log_bounds > best) | uphill) & ~(offset == 0).any(-1)
    distance = torch.where(wanted, (grid - results.logit.gather(-1, index)).abs(), torch.inf)
    on_grid = grid[distance.argmin(-1)]
    between = torch.full_like(best, torch.nan)
    if results.logit.shape[-1] > 1:
        logit, promise = _best_of_the_cubics(results)
        between = torch.where(promise > best + _WORTHWHILE * tol, logit, between)
    return torch.where(wanted.any(-1), on_grid, between[:, 0])
