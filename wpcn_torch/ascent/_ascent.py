"""The main loop: one call of the function moves every problem that has not finished."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.linalg import vector_norm

from ..support._batch import Batch, where
from ._constraints import Penalty
from ._line_search import LineSearch, reach_of

_PROBE = 1e-3  # of the point's size
_LARGEST = 1e30  # an unknown that even single precision can hold


@dataclass
class Evaluation:
    """The function at b points."""

    value: Tensor  # (b,)
    slack: Tensor | None  # (b, C)
    gradient: Callable[[Tensor], Tensor]  # from (b,) numbers made of those two, to (b, n)


# From points (b, n) in double precision, and the rows (b,) of the batch that they belong to.
Evaluate = Callable[[Tensor, Tensor], Evaluation]


def differentiated(function: Callable[[Tensor, Tensor], tuple[Tensor, Tensor | None]]) -> Evaluate:
    """From a `function` of the points and their rows that gives the value and the slack."""

    def evaluate(points: Tensor, rows: Tensor) -> Evaluation:
        leaf = points.detach().requires_grad_()
        return Evaluation(
            *function(leaf, rows), lambda output: torch.autograd.grad(output.sum(), leaf)[0]
        )

    return evaluate


@dataclass
class Stopping:
    """When to stop."""

    tol: float  # a relative gain that no longer counts
    calls: int
    # From rows of the batch, to whether each is good enough as it is.
    suffices: Callable[[Tensor], Tensor] = lambda rows: rows < 0
    is_smooth: bool = False  # a function without kinks does with less memory


@dataclass
class Best(Batch):
    """The best points seen: the highest that are feasible, or else those that come closest."""

    point: Tensor  # (B, n)
    value: Tensor  # (B,)
    violation: Tensor  # (B,) 0 if it is feasible
    has_settled: Tensor  # (B,) whether the search ended on a feasible stationary point
    has_slope: Tensor  # (B,) whether it had a gradient to follow from the start

    def offer(self, rows: Tensor, point: Tensor, value: Tensor, violation: Tensor) -> None:
        """Keep those of the points that are better."""
        least = self.violation[rows]
        is_better = (violation < least) | ((violation == least) & (value > self.value[rows]))
        chosen = where(is_better & value.isfinite())
        rows = rows[chosen]
        self.point[rows], self.value[rows] = point[chosen], value[chosen]
        self.violation[rows] = violation[chosen]


@dataclass
class _Running(Batch):
    """The problems that have not finished."""

    rows: Tensor
    search: LineSearch
    penalty: Penalty | None = None
    slack: Tensor | None = None  # at the search's point
    is_stale: Tensor | None = None  # whether the merit has changed since it was found there


def _first_penalty(evaluate: Evaluate, running: _Running, slack: Tensor, tol: float) -> Penalty:
    """Sizes the constraints by one short step in a direction that favours no unknown."""
    search, unknowns = running.search, running.search.point.shape[-1]
    reach = reach_of(search.point)
    pattern = torch.arange(unknowns, dtype=reach.dtype, device=reach.device).square().cos()
    moved = evaluate(search.point + _PROBE * reach[:, None] * pattern, running.rows).slack
    assert moved is not None
    size = slack.abs().fmax((moved.detach() - slack).abs() / _PROBE)
    value_size = (vector_norm(search.gradient, dim=-1) * reach).nan_to_num(0, 0, 0)
    return Penalty.of(size, value_size.where(value_size > 0, 1), tol)


def _free_step(evaluate: Evaluate, running: _Running, best: Best, tol: float) -> Tensor:
    """One trial without constraints. Returns which problems have finished."""
    search = running.search
    point, found = _look(evaluate, running, search.trial())
    value = found.value.detach()
    best.offer(running.rows, point, value, torch.zeros_like(value))
    search.advance(value, found.gradient(found.value), value.new_tensor(tol))
    return search.is_settled()


def _constrained_step(evaluate: Evaluate, running: _Running, best: Best, tol: float) -> Tensor:
    """One trial on the merit, and a new round wherever its search has settled."""
    search, penalty, is_stale = running.search, running.penalty, running.is_stale
    assert penalty is not None and is_stale is not None and running.slack is not None
    search.length = search.length * ~is_stale
    point, found = _look(evaluate, running, search.trial())
    assert found.slack is not None
    merit, slack = penalty.merit(found.value, found.slack), found.slack.detach()
    merit, gradient = merit.detach(), found.gradient(merit)
    best.offer(running.rows, point, found.value.detach(), penalty.violation(slack))

    runs_away = penalty.rein_in(~is_stale & (merit > search.value), slack)
    search.advance(
        merit.where(~(is_stale | runs_away), torch.nan), gradient, penalty.round_tol(tol)
    )
    search.revalue(is_stale, merit, gradient)
    best.has_slope[running.rows] |= is_stale & gradient.any(-1)
    running.slack = slack.where((search.point == point).all(-1, keepdim=True), running.slack)

    is_settled = search.is_settled() & ~runs_away
    is_met = is_settled & penalty.is_met(running.slack, search.size(), tol)
    gives_up = penalty.is_exhausted() | ~best.has_slope[running.rows] | ~search.value.isfinite()
    search.is_blocked |= gives_up & ~is_met
    penalty.next_round(is_settled, running.slack)
    running.is_stale = is_settled | runs_away
    return is_met | gives_up


def _look(evaluate: Evaluate, running: _Running, trial: Tensor) -> tuple[Tensor, Evaluation]:
    """A trial that has left the numbers is never passed on. It counts as having no value."""
    is_sound = (trial.abs() < _LARGEST).all(-1)
    point = trial.where(is_sound[:, None], running.search.point)
    found = evaluate(point, running.rows)
    found.value = found.value.where(is_sound, torch.nan)
    return point, found


def _begin(
    evaluate: Evaluate, start: Tensor, first: Evaluation, stopping: Stopping
) -> tuple[_Running, Best]:
    value, gradient = first.value.detach(), first.gradient(first.value)
    rows = torch.arange(len(start), device=start.device)
    running = _Running(rows, LineSearch.at(start, value, gradient, stopping.is_smooth))
    violation, is_sound = torch.zeros_like(value), (value + gradient.sum(-1)).isfinite()
    if first.slack is not None:
        running.slack, running.is_stale = first.slack.detach(), torch.ones_like(is_sound)
        violation = (-running.slack).amax(-1).clamp(min=0)
        if stopping.calls > 1:
            running.penalty = _first_penalty(evaluate, running, running.slack, stopping.tol)
            violation = running.penalty.violation(running.slack)
    violation = violation.where(value.isfinite() & ~violation.isnan(), math.inf)
    has_slope = is_sound & gradient.any(-1)
    is_flat = is_sound & ~has_slope & (violation == 0)
    best = Best(start.clone(), value.clone(), violation, is_flat, has_slope)
    return running[is_sound & ~is_flat], best


def ascend(
    evaluate: Evaluate,
    start: Tensor,
    stopping: Stopping,
    first: Evaluation | None = None,
    after_call: Callable[[Best], None] = lambda _: None,
) -> Best:
    """The best points from `start` `(B, n)`.

    `first` is the function at the start, if that is known; it counts as a call.
    """
    first = first or evaluate(start, torch.arange(len(start), device=start.device))
    running, best = _begin(evaluate, start, first, stopping)
    step, made = (_free_step, 1) if running.penalty is None else (_constrained_step, 2)
    for _ in range(made):
        after_call(best)
    is_done = stopping.suffices(running.rows)
    for _ in range(stopping.calls - made):
        if is_done.all():
            break
        if is_done.any():
            running = running[~is_done]
        is_done = step(evaluate, running, best, stopping.tol)
        best.has_settled[running.rows] = is_done & ~running.search.is_blocked
        is_done = is_done | stopping.suffices(running.rows)
        after_call(best)
    return best
