"""`maximise`'s own method: the search of `kernels/sqp`, with a dense Jacobian from autograd."""

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from ..kernels.sqp._residual import is_held
from ..kernels.sqp._state import Purpose, Settings
from ..support._errors import OutOfRange
from ._function import Call, UserFunction
from ._search_interface import BatchSearch, BestSoFar, Gradient, SearchResult, culprits
from ._searches import Searches


class Sqp(BatchSearch):
    """One call of the function serves a trial of each problem."""

    def __init__(self, function: UserFunction, settings: Settings) -> None:
        self.function = function
        limits = function.low, function.high, function.scales
        self.searches = Searches(function.first.points, *limits, function.rows.count, settings)

    def _evaluated(self, call: Call) -> tuple[Tensor, Tensor, Tensor]:
        return call.points, call.rows.detach(), self.function.jacobian(call, call.rows)

    def _take_in(self, problems: np.ndarray, *evaluation: Tensor) -> None:
        if len(problems) < len(evaluation[0]):
            evaluation = tuple(part[torch.from_numpy(problems)] for part in evaluation)
        self.searches.advance(problems, *evaluation)

    def calls(self) -> Iterator[None]:
        searches, first = self.searches, self._evaluated(self.function.first)
        self._take_in(searches.running(), *first)
        yield
        # A refusal spoils the whole call. The next one is for the others, whose trials still stand.
        waiting = searches.running()
        while len(waiting):
            points, rows = searches.unknowns("best"), torch.from_numpy(waiting)
            points[rows] = searches.unknowns("trial")[rows]
            try:
                self._take_in(waiting, *self._evaluated(self.function(points)))
                waiting = searches.running()
            except OutOfRange as refusal:
                refused = culprits(refusal, len(points), waiting)
                self._take_in(refused, points, first[1] * torch.nan, first[2])
                others = np.setdiff1d(waiting, refused)
                waiting = others if len(others) else searches.running()
            yield

    def best_so_far(self) -> BestSoFar:
        progress = self.searches.state.progress
        best = (progress["best"][name].copy() for name in ("value", "violation", "is_feasible"))
        return BestSoFar(progress["ending"].copy(), *best)

    def search_result(self) -> SearchResult:
        searches, state = self.searches, self.searches.state
        unknowns, rows, jacobian = state.unknowns, state.rows["best_value"], state.best_jacobian
        with np.errstate(all="ignore"):
            sizes = np.abs(rows) + np.abs(jacobian * unknowns["best"][:, None]).sum(-1)
            steepest = np.abs(jacobian).max(1)
            gradient = np.einsum("bl,bln->bn", state.bundle.weights, state.bundle.gradients)
            point, unit = unknowns["best"], state.progress["stopping"]["unit"][:, None]
            room = np.where(gradient > 0, unknowns["high"] - point, point - unknowns["low"])
            reach = np.maximum(unknowns["scale"], np.abs(point))
            holds = is_held(gradient, reach, room, unit)
        residuals = np.where(np.isfinite(steepest).all(-1), searches.residuals(), np.inf)
        arrays = point.copy(), reach, residuals, rows.copy(), sizes, Gradient.kinds(steepest)
        return SearchResult.of(searches.stationary_mix(), *arrays, np.where(holds, gradient, 0))

    def describe(self, problem: int) -> str:
        progress = self.searches.state.progress[problem]
        task = "restoring" if progress["restoring"]["is_active"] else "optimising"
        return (
            f"{task}, iteration {progress['optimising']['iterations']}, merit "
            f"{progress['merit']:.9g}, last residual {progress['stopping']['residual']:.1e}, next "
            f"{Purpose(progress['purpose']).name.lower()} (step {progress['line']['length']:.2g})"
        )
