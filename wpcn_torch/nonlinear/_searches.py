"""A batch of searches, as Python sees it: trials out, evaluations in."""

from collections import defaultdict
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from ..kernels.runtime._threads import run_over
from ..kernels.sqp._search import ADVANCE
from ..kernels.sqp._state import (
    MOST_ACTIVE_BOUNDS,
    Ending,
    LocalSearch,
    Settings,
    Subproblem,
    new_searches,
    new_subproblem,
)
from ..support._arrays import as_array
from ._jacobian import Differentiator

_SECONDS_PER_TERM, _LEAST_SECONDS, _MOST_TERMS = 1e-9, 2e-6, 500
_NO_EVALUATION = np.zeros((0, 0)), np.zeros((0, 0, 0))


class Searches:
    """B problems in n unknowns. The searches run on the CPU; tensors are on the start's device."""

    def __init__(
        self, start: Tensor, low: Tensor, high: Tensor, scale: Tensor, rows: int, settings: Settings
    ) -> None:
        """Start at `start` `(B, n)`, within bounds. `scale` is each unknown's typical move."""
        (count, size), self.device, self.settings = start.shape, start.device, settings
        self.state, self.is_new = new_searches(count, size, rows), True
        for name, value in {"trial": start, "low": low, "high": high, "scale": scale}.items():
            self.state.unknowns[name] = as_array(value)
        self.state.progress["ending"] = Ending.RUNNING
        limits = rows + 2 + int((low.isfinite() | high.isfinite()).sum(-1).max())
        terms = size * limits * min(size + limits, _MOST_TERMS)
        self.seconds = _LEAST_SECONDS + _SECONDS_PER_TERM * terms
        self.threads, self._differentiate = torch.get_num_threads(), Differentiator()
        self._works = defaultdict[int, Subproblem](lambda: new_subproblem(size, rows))

    def _tensor(self, array: np.ndarray) -> Tensor:
        return torch.from_numpy(np.array(array, order="C")).to(self.device)

    def running(self) -> np.ndarray:
        """The numbers of the problems that have not ended."""
        return np.flatnonzero(self.state.progress["ending"] == Ending.RUNNING)

    def end(self, problems: Tensor, ending: Ending) -> None:
        """End these `problems` where they are."""
        self.state.progress["ending"][as_array(problems)] = ending

    def unknowns(self, field: str) -> Tensor:
        """`(B, n)` The searches' "trial" points, or their "best" points."""
        return self._tensor(self.state.unknowns[field])

    def endings(self) -> Tensor:
        """`(B,)` Each search's `Ending`."""
        return self._tensor(self.state.progress["ending"])

    def best(self, field: str) -> Tensor:
        """`(B,)` A field of `Best`."""
        return self._tensor(self.state.progress["best"][field])

    def _run(self, state: LocalSearch, problems: np.ndarray, *evaluation: np.ndarray) -> None:
        arguments = state, self.settings, problems, *evaluation, self.is_new
        count, work_of = len(problems), lambda thread, _: self._works[thread]
        run_over(ADVANCE, arguments, count, self.seconds, self.threads, work_of)

    def advance(
        self, problems: np.ndarray, points: Tensor, values: Tensor, jacobian: Tensor
    ) -> None:
        """Take in `values` `(b, rows)` and `jacobian` `(b, rows, n)` of these `problems`.

        `points` `(b, n)` are their trials, as the function's precision has rounded them.
        """
        self.state.unknowns["trial"][problems] = as_array(points)
        given = [np.array(as_array(part), float, order="C") for part in (values, jacobian)]
        self._run(self.state, problems, *given)
        self.is_new = False
        if any(work.is_too_large[0] for work in self._works.values()):
            raise ValueError(
                f"a step of the SQP meets more than {MOST_ACTIVE_BOUNDS:,} bounds at once, "
                'which is its limit; use method="ipopt"'
            )

    def residuals(self) -> np.ndarray:
        """`(B,)` The KKT residual of each best point."""
        state = self.state
        others = np.flatnonzero(state.progress["ending"] != Ending.CONVERGED)
        if len(others):  # measuring spoils a search, which may have to go on
            parts = {name: getattr(state, name).copy() for name in ("progress", "unknowns", "rows")}
            small = {name: getattr(state.bundle, name).copy() for name in ("weights", "is_needed")}
            bundle = state.bundle._replace(**small)
            large = bundle.points, bundle.gradients, bundle.multipliers, bundle.values
            firsts = [part[:, 0].copy() for part in large]  # the only place that it overwrites
            state = state._replace(**parts, jacobian=state.best_jacobian, bundle=bundle)
            self._run(state, others, *_NO_EVALUATION)
            for part, first in zip(large, firsts, strict=True):
                part[:, 0] = first
        return np.nan_to_num(state.progress["stopping"]["residual"], nan=np.inf, posinf=np.inf)

    def trials(self, most_calls: int) -> Iterator[tuple[Tensor, Tensor]]:
        """The numbers `(b,)` of the running problems, and their trials `(b, n)` as leaves."""
        for _ in range(most_calls):
            if not len(problems := self.running()):
                return
            points = self._tensor(self.state.unknowns["trial"][problems])
            yield self._tensor(problems), points.requires_grad_()

    def answer(self, problems: Tensor, points: Tensor, values: Tensor) -> None:
        """`advance` after one of the `trials`, where `values` has a graph back to the `points`."""
        (slopes,) = self._differentiate(values, [points])
        assert slopes is not None
        self.advance(as_array(problems), points, values, slopes.transpose(0, 1))

    def stationary_mix(self, problems: Tensor | None = None) -> list[tuple[Tensor, Tensor]]:
        """Points `(B, n)` and multipliers `(B, rows)`, whose Lagrangians sum to a stationary one.

        A smooth maximum needs one pair, and a kink one for each side. The multipliers are 0 for a
        problem that has not converged, or needs no more pairs. It takes all `problems` by default.
        """
        bundle, progress = self.state.bundle, self.state.progress
        rows = np.arange(len(progress)) if problems is None else as_array(problems)
        weights = bundle.weights[rows] * (progress["ending"][rows] == Ending.CONVERGED)[:, None]
        sides = max(1, np.count_nonzero(weights, -1).max())
        mix = []
        for place in np.argsort(-weights, -1)[:, :sides].T:
            weight = np.take_along_axis(weights, place[:, None], -1)
            points = np.where(
                weight > 0, bundle.points[rows, place], self.state.unknowns["best"][rows]
            )
            multipliers = np.where(weight > 0, weight * bundle.multipliers[rows, place], 0)
            mix.append((self._tensor(points), self._tensor(multipliers)))
        return mix
