"""The batch: answer what the problems' threads ask for, with one call of the function for all."""

from collections.abc import Iterator

import numpy as np
import torch

from ...kernels.sqp._state import Ending, Settings
from ...support._errors import OutOfRange
from .._function import UserFunction
from .._search_interface import BatchSearch, BestSoFar, SearchResult, culprits
from ._attempts import Attempts
from ._coroutine import Coroutine
from ._derivatives import Derivatives
from ._iterate import Iterate, Scaling

MOST_PROBLEMS = 1024  # each has a thread

Coroutines = dict[int, Coroutine]  # by the problem's number


class Ipopt(BatchSearch):
    """Serves a batch. Derivatives wait until no problem wants a value, to share passes."""

    def __init__(self, function: UserFunction, settings: Settings) -> None:
        if (count := len(function.low)) > MOST_PROBLEMS:
            raise ValueError(
                f'method="ipopt" takes at most {MOST_PROBLEMS:,} problems at once, got {count:,}; '
                'split the batch, or use method="sqp"'
            )
        self.function, self.derivatives = function, Derivatives(function, settings)
        self.call, self.problems = function.first, []  # the last call
        pattern, entries = self.derivatives.jacobian(self.call, function.scales.numpy())
        limits = [part.numpy() for part in (function.low, function.high, function.scales)]
        for b in range(count):
            start = Iterate(Scaling(settings, *(part[b] for part in limits)), *self._evaluated(b))
            start.pattern, start.entries = pattern, entries[b]
            with np.errstate(all="ignore"):
                self.problems.append(Attempts(start, self.derivatives.solver))

    def _evaluated(self, b: int) -> tuple[np.ndarray, np.ndarray]:
        return self.call.points.numpy()[b].copy(), self.call.rows.detach().numpy()[b].copy()

    def _call_for(self, coroutines: Coroutines) -> None:
        """Call the function where these wait, and answer those that want its rows."""
        points = self.call.points.numpy().copy()
        points[[*coroutines]] = [coroutine.question.point for coroutine in coroutines.values()]
        trying = [b for b, coroutine in coroutines.items() if coroutine.question.wants == "rows"]
        try:
            self.call = self.function(torch.from_numpy(points))
        except OutOfRange as refusal:
            if not trying:
                raise
            for b in culprits(refusal, len(points), np.array(trying)):
                coroutines[b].resume((points[b], np.full(self.function.rows.count, np.nan)))
        else:
            for b in trying:
                coroutines[b].resume(self._evaluated(b))

    def _answer_from_the_graph(self, coroutines: Coroutines) -> None:
        """Answer the problems that wait for a derivative at the last call's points."""
        wishes = {coroutine.question.wants for coroutine in coroutines.values()}
        wants = next(each for each in ("jacobian", "gradient", "hessian") if each in wishes)
        coroutines = {
            b: coroutine for b, coroutine in coroutines.items() if coroutine.question.wants == wants
        }
        scales = np.stack([problem.scaling.scale for problem in self.problems])
        if wants == "jacobian":
            pattern, entries = self.derivatives.jacobian(self.call, scales)
        else:
            weights = np.zeros(self.call.rows.shape)
            weights[[*coroutines]] = [
                coroutine.question.weights for coroutine in coroutines.values()
            ]
            gradient = self.function.gradient(
                self.call, torch.from_numpy(weights), wants == "hessian"
            )
            if wants == "hessian":
                pattern, entries = self.derivatives.hessian(self.call, gradient, scales)
        for b, coroutine in coroutines.items():
            coroutine.resume(
                gradient.numpy()[b].copy() if wants == "gradient" else (pattern, entries[b].copy())
            )

    def _needs_a_call(self, b: int, coroutine: Coroutine) -> bool:
        is_there = np.array_equal(coroutine.question.point, self.call.points.numpy()[b])
        return coroutine.question.wants == "rows" or not is_there

    def calls(self) -> Iterator[None]:
        every, unrecorded = (
            [Coroutine(problem.run) for problem in self.problems],
            self.function.calls,
        )
        try:
            for coroutine in every:
                coroutine.resume()
            while coroutines := {
                b: coroutine for b, coroutine in enumerate(every) if coroutine.question is not None
            }:
                if waiting := {
                    b: coroutine
                    for b, coroutine in coroutines.items()
                    if self._needs_a_call(b, coroutine)
                }:
                    yield from [None] * unrecorded  # now that all has been made of the last call
                    self._call_for(waiting)
                    unrecorded = 1
                else:
                    self._answer_from_the_graph(coroutines)
            yield from [None] * unrecorded
        finally:
            for coroutine in sorted(every, key=lambda coroutine: not coroutine.is_running):
                coroutine.cancel()

    def best_so_far(self) -> BestSoFar:
        with np.errstate(all="ignore"):
            each = [
                (own.ending, own.best.value, own.best.violation, own.best.is_feasible)
                for own in self.problems
            ]
        return BestSoFar(*map(np.array, zip(*each, strict=True)))

    def search_result(self) -> SearchResult:
        def fields(own: Attempts) -> tuple:
            best, has_converged = own.best, own.ending == Ending.CONVERGED
            multipliers = best.multipliers if has_converged else np.zeros_like(best.rows)
            rest = best.rows, best.row_sizes(), best.gradient_kinds(), best.held()
            return multipliers, best.point, best.sizes(), best.residual(), *rest

        with np.errstate(all="ignore"):
            multipliers, *arrays = map(np.array, zip(*map(fields, self.problems), strict=True))
        return SearchResult.of(
            [(torch.from_numpy(arrays[0]), torch.from_numpy(multipliers))], *arrays
        )

    def describe(self, problem: int) -> str:
        hessian = "a limited-memory" if self.derivatives.hessians is None else "the exact"
        return f"iteration {self.problems[problem].iterations} of IPOPT with {hessian} Hessian"
