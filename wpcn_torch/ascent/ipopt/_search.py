"""The batch: answer what the problems' threads ask for, with one call of the function for all."""

from collections.abc import Iterator
from contextlib import suppress

import numpy as np
import torch

from ...kernels.sqp._state import Ending, Goal
from ...support._ranges import OutOfRange
from .._checks import uneven
from .._findings import Findings, Search, Standings, blamed
from .._function import Call, UsersFunction
from .._second_derivatives import missing_second_derivatives
from ._attempts import Attempts
from ._iterate import Frame, Iterate
from ._solver import Solver
from ._sparsity import Pattern, SparseMatrices, find_pattern
from ._turns import Turn

MOST_PROBLEMS = 1024  # each has a thread
_JITTER = 1e-2  # of the scales: a start's own zeros would hide entries of the patterns


class Ipopt(Search):
    """Making one finds the patterns."""

    def __init__(self, function: UsersFunction, goal: Goal) -> None:
        self.function, self.goal, (count, size) = function, goal, function.low.shape
        if count > MOST_PROBLEMS:
            raise ValueError(
                f'method="ipopt" takes at most {MOST_PROBLEMS:,} problems at once, got {count:,}; '
                'split the batch, or use method="sqp"'
            )
        probed, self.hessians, self._solver = self._near_the_start(), None, None
        shape = function.rows.count, size
        pattern = find_pattern(function.products(probed, probed.rows), shape, count)
        self.jacobians = SparseMatrices(pattern, goal.rounding)
        weights = uneven(function.rows.count) / self._row_sizes(probed, pattern)
        if missing_second_derivatives(function, goal, probed, weights, function.scales) is None:
            products = function.products(probed, function.gradient(probed, weights, True))
            keys = np.append(
                find_pattern(products, (size, size), count).keys, np.arange(size) * (size + 1)
            )
            self.hessians = SparseMatrices(Pattern(keys, (size, size), True), goal.rounding)
        limits = (part.numpy() for part in (function.low, function.high, function.scales))
        self.frames = [Frame(goal, *own) for own in zip(*limits, strict=True)]
        self.call, self.asked = function.first, function.first.points.numpy().copy()
        with np.errstate(all="ignore"):
            self.problems = [Attempts(start, self.solver) for start in self._iterates(range(count))]

    def _near_the_start(self) -> Call:
        function, start = self.function, self.function.first.points
        shift = _JITTER * function.scales * uneven(start.shape[-1])
        points = (start + shift).where(start + shift < function.high, start - shift)
        with suppress(OutOfRange):
            return function(points.clamp(function.low, function.high))
        return function.first

    def _row_sizes(self, call: Call, pattern: Pattern) -> torch.Tensor:
        """`(B, rows)` Positive numbers in the rows' units."""
        entries = abs(pattern.entries(self.function.products(call, call.rows), len(call.rows)))
        sizes = np.zeros(call.rows.shape)
        np.add.at(
            sizes.T, pattern.rows, (entries * self.function.scales.numpy()[:, pattern.columns]).T
        )
        self.row_sizes = np.where((sizes > 0) & (sizes < np.inf), sizes, 1.0)
        return torch.from_numpy(self.row_sizes)

    def solver(self) -> Solver:
        """For the patterns as they are now."""
        patterns = self.jacobians.pattern, self.hessians and self.hessians.pattern
        if self._solver is None or (self._solver.jacobian, self._solver.hessian) != patterns:
            self._solver = Solver(*patterns, self.goal)  # type: ignore[arg-type,assignment]
        return self._solver  # type: ignore[return-value]

    def _scales(self) -> np.ndarray:
        return np.stack([frame.scale for frame in self.frames])

    def _iterates(self, problems: range | list[int]) -> list[Iterate]:
        """At the last call."""
        call, products = self.call, self.function.products(self.call, self.call.rows)
        entries = self.jacobians.entries(products, 1 / self.row_sizes, self._scales())
        pattern, rows, points = (
            self.jacobians.pattern,
            call.rows.detach().numpy(),
            call.points.numpy(),
        )
        entries[(rows == np.inf)[:, pattern.rows]] = 0  # such a row never binds
        return [
            Iterate(self.frames[b], points[b].copy(), rows[b].copy(), pattern, entries[b].copy())
            for b in problems
        ]

    def _call_for(self, turns: dict[int, Turn], waiting: list[int]) -> None:
        """Call the function where these wait, and answer those that want its rows."""
        points = self.asked.copy()
        points[waiting] = [turns[b].question.point for b in waiting]
        try:
            self.call, self.asked = self.function(torch.from_numpy(points)), points
        except OutOfRange as refusal:
            trying = np.array([b for b in waiting if turns[b].question.wants == "rows"])
            for b in blamed(refusal, len(points), trying):
                unsound = self.problems[b].start
                turns[b].resume(
                    Iterate(
                        self.frames[b],
                        points[b],
                        unsound.rows * np.nan,
                        unsound.pattern,
                        unsound.entries,
                    )
                )
            return
        if served := [b for b in waiting if turns[b].question.wants == "rows"]:
            for b, found in zip(served, self._iterates(served), strict=True):
                turns[b].resume(found)

    def _answer_from_the_graph(self, turns: dict[int, Turn]) -> None:
        """All wait at the last call's points, for a derivative of their weighted rows."""
        weights, call = np.zeros(self.call.rows.shape), self.call
        weights[[*turns]] = [turn.question.weights for turn in turns.values()]
        has_hessians = any(turn.question.wants == "hessian" for turn in turns.values())
        gradient = self.function.gradient(call, torch.from_numpy(weights), has_hessians)
        if has_hessians:
            assert self.hessians is not None
            scales = self._scales()
            entries = self.hessians.entries(self.function.products(call, gradient), scales, scales)
        for b, turn in turns.items():
            if turn.question.wants == "gradient":
                turn.resume(gradient[b].detach().numpy().copy())
            else:
                turn.resume((self.hessians.pattern, entries[b]))  # type: ignore[union-attr]

    def _is_at_the_call(self, b: int, turn: Turn) -> bool:
        point = turn.question.point
        return turn.question.wants != "rows" and np.array_equal(point, self.call.points[b].numpy())

    def calls(self) -> Iterator[None]:
        every = [Turn(problem.run) for problem in self.problems]
        try:
            yield from [None] * self.function.calls
            for turn in every:
                turn.resume()
            is_recorded = False
            while turns := {b: turn for b, turn in enumerate(every) if turn.question is not None}:
                # Hessians wait until all want one, so that each pass is used in full.
                waiting = [b for b, turn in turns.items() if not self._is_at_the_call(b, turn)]
                if waiting:
                    if is_recorded:
                        yield
                    self._call_for(turns, waiting)
                    is_recorded = True
                else:
                    self._answer_from_the_graph(turns)
            if is_recorded:
                yield
        finally:
            for turn in sorted(every, key=lambda turn: not turn.is_running):
                turn.cancel()

    def standings(self) -> Standings:
        with np.errstate(all="ignore"):
            each = [
                (own.ending, own.best.value, own.best.violations.max(), own.best.is_feasible)
                for own in self.problems
            ]
        return Standings(*map(np.array, zip(*each, strict=True)))

    def findings(self) -> Findings:
        def fields(own: Attempts) -> tuple:
            best, has_converged = own.best, own.ending == Ending.CONVERGED
            multipliers = best.multipliers if has_converged else np.zeros_like(best.rows)
            rest = best.rows, best.row_sizes(), best.gradient_kinds(), best.held()
            return multipliers, best.point, best.sizes(), best.residual(), *rest

        with np.errstate(all="ignore"):
            multipliers, *arrays = map(np.array, zip(*map(fields, self.problems), strict=True))
        return Findings.of([(torch.from_numpy(arrays[0]), torch.from_numpy(multipliers))], *arrays)

    def describe(self, problem: int) -> str:
        hessian = "a limited-memory" if self.hessians is None else "the exact"
        return f"iteration {self.problems[problem].iterations} of IPOPT with {hessian} Hessian"
