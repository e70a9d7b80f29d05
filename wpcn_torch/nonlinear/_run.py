"""One call of `maximise`: its search and its checks, and the `Maximum` that they give."""

import logging
from collections.abc import Generator
from dataclasses import replace
from itertools import islice
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..kernels.sqp._state import Ending, Settings
from ..support._devices import moved
from ..support._errors import warn_user
from ..support._missing_gradients import current_watch
from ._checks import Checks
from ._envelope import FirstDerivative, usable_points, value_change, zero_untrusted
from ._explanation import FIND_A_GRADIENT
from ._function import UserFunction
from ._maximum import Maximum
from ._point_gradient import check_size, point_change
from ._search_interface import BatchSearch, Gradient, SearchResult
from ._sqp import Sqp

_BEFORE_THE_CHECKS = 10  # calls, so that a very short search spends none on them
_LOGGER = logging.getLogger("wpcn_torch")


def _search_by(method: str, function: UserFunction, settings: Settings) -> BatchSearch:
    if method == "sqp":
        return Sqp(function, settings)
    from .ipopt._search import Ipopt  # it needs CasADi

    return Ipopt(function, settings)


class Run:
    """Drives one search, keeps its history, and decides each final status."""

    def __init__(
        self, function: UserFunction, settings: Settings, method: str, moves_point: bool
    ) -> None:
        self.moves_point = moves_point  # whether the point is to have a gradient
        if moves_point:
            check_size(function)
        self.function, self.settings, self.method = function, settings, method
        self.checks, self.search = (
            Checks(function, settings),
            _search_by(method, function, settings),
        )
        self.values: list[np.ndarray] = []
        self.were_feasible: list[np.ndarray] = []
        self.running_calls = np.zeros(len(function.low), np.int64)  # after which it had not ended

    def calls(self) -> Generator[None, None, None]:
        """Yield after each call of the function. Closing it ends the search."""
        steps: Any = self.search.calls()
        try:
            yield from islice(steps, _BEFORE_THE_CHECKS)
            yield from self.checks.calls()
            yield from steps
        finally:
            steps.close()

    def record(self) -> None:
        """After a call, add to the history and the log."""
        now = self.search.best_so_far()
        self.values.append(now.value)
        self.were_feasible.append(now.is_feasible)
        self.running_calls += now.ending == Ending.RUNNING
        if _LOGGER.isEnabledFor(logging.DEBUG):
            shown = int((is_running := now.ending == Ending.RUNNING).argmax())
            _LOGGER.debug(
                "maximise, call %d: %d of %d running; problem %d: value %.9g, violation %.1e, %s",
                *(len(self.values), is_running.sum(), len(is_running), shown),
                *(now.value[shown], now.violation[shown], self.search.describe(shown)),
            )

    def search_result(self) -> SearchResult:
        """Return the search's result.

        A gradient that a solver inside could not give is not finite.
        """
        found, function = self.search.search_result(), self.function
        if function.watch.has_missing_gradient:
            function.watch.wants_nan = True
            for points, multipliers in [(found.points, found.rows.isfinite().double()), *found.mix]:
                is_lost = ~function.gradient(function(points), multipliers).isfinite()
                found.gradients[is_lost] = Gradient.NOT_FINITE
                found.residual[is_lost.any(-1)] = torch.inf
            function.watch.wants_nan = False
        return found

    def result(self, found: SearchResult, unfinished: Ending) -> Maximum:
        """Build the `Maximum`. A search that is still running gets the status `unfinished`."""
        function, now = self.function, self.search.best_so_far()
        ending, is_feasible = torch.from_numpy(now.ending), torch.from_numpy(now.is_feasible)
        ending[ending == Ending.RUNNING] = unfinished
        has_false_zero = self.checks.has_false_zero | found.residual.isinf()
        has_settled = (ending == Ending.CONVERGED) | (ending == Ending.STALLED)
        ending[has_settled & has_false_zero & is_feasible] = Ending.NO_SLOPE
        history, were_feasible = (
            torch.from_numpy(np.stack(each, -1)) for each in (self.values, self.were_feasible)
        )
        violation = torch.from_numpy(now.violation)
        each = {
            "value": history[:, -1].clone(),
            "converged": ending == Ending.CONVERGED,
            "history": history,
            "violation": violation,
            "feasible": is_feasible,
            "feasible_history": history.where(were_feasible, torch.nan),
            "residual": found.residual,
            "calls": torch.from_numpy(np.minimum(self.running_calls + 1, len(self.values))),
            "_violation": violation.masked_fill(is_feasible, 0),
            "_ending": ending,
        }
        shaped: dict[str, Any] = {
            name: self._delivered(v).reshape((*function.rows.batch, *v.shape[1:]))
            for name, v in each.items()
        }
        shaped |= self._by_constraint(found, each["converged"])
        return Maximum(
            function.shaped(function.layout.restore(found.points)),
            _gradients=function.shaped(function.layout.marks(found.gradients)),
            _method=self.method,
            _has_equalities=self.settings.equalities > 0,
            **shaped,
        )

    def warn_if_unmoved(self, result: Maximum) -> None:
        """Warn of problems that ended where they began, for want of a gradient."""
        if self.checks.has_false_zero.any() or self.function.watch.has_missing_gradient:
            return  # these have their own warnings
        is_flat = result._ending.flatten().cpu() == Ending.NO_SLOPE
        history = torch.from_numpy(np.stack(self.values, -1))
        if count := int((is_flat & ~(history[:, -1] > history[:, 0])).sum()):
            warn_user(
                f"{count} of {len(is_flat)} problem(s) ended no_slope without gaining anything: "
                f"the gradient at the start is zero or not finite. {FIND_A_GRADIENT}"
            )

    def so_far(self) -> Maximum:
        """Build the `Maximum` so far, for the callback."""
        return self.result(self.search.search_result(), Ending.STOPPED)

    def _delivered(self, tensor: Tensor) -> Tensor:
        dtype = self.function.rows.dtype if tensor.is_floating_point() else tensor.dtype
        return moved(tensor, self.function.layout.like[0].device, dtype)

    def _by_constraint(self, found: SearchResult, has_converged: Tensor) -> dict[str, Any]:
        violations, first = (-found.rows).clamp(min=0), len(found.rows.T) - self.settings.equalities
        violations[:, first:] = found.rows[:, first:].abs()
        each = {
            "multipliers": found.multipliers().where(has_converged[:, None], torch.nan),
            "_slacks": found.rows,
            "_relative_violations": (violations / found.row_sizes).where(violations != 0, 0),
        }
        return {n: self.function.rows.like_slacks(self._delivered(v)) for n, v in each.items()}

    def with_gradient(self, result: Maximum, found: SearchResult) -> Maximum:
        """Attach to `result` its gradient in the function's parameters and in the bounds."""
        function, watch = self.function, current_watch.get()
        has_converged, points = result.converged.cpu().flatten(), usable_points(function, found)
        change = FirstDerivative.apply(
            value_change(function, found, points),
            lambda grad_output: zero_untrusted(
                grad_output, has_converged, "did not converge", watch
            ),
            has_converged.shape,
        )
        result = replace(result, value=result.value + self._delivered(change).view_as(result.value))
        if not (self.moves_point and change.requires_grad):
            return result
        move = point_change(function, self.settings, replace(found, points=points), has_converged)
        return replace(result, point=function.shaped(function.layout.restore(found.points + move)))
