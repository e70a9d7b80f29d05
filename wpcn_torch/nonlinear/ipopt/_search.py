"""The batch: answer what the problems' threads ask for, with one call of the function for all."""

from collections.abc import Iterator

import numpy as np
import torch

from ...kernels.sqp._state import Ending, Goal
from ...support._errors import OutOfRange
from .._function import UsersFunction
from .._search_interface import BatchSearch, Findings, Standings, blamed
from ._attempts import Attempts
from ._coroutine import Turn
from ._derivatives import Derivatives
from ._iterate import Frame, Iterate

MOST_PROBLEMS = 1024  # each has a thread

Turns = dict[int, Turn]  # by the problem's number


class Ipopt(BatchSearch):
    """A derivative waits until no problem wants anything cheaper, so each pass is used in full."""

    def __init__(self, function: UsersFunction, goal: Goal) -> None:
        if (count := len(function.low)) > MOST_PROBLEMS:
            raise ValueError(
                f'method="ipopt" takes at most {MOST_PROBLEMS:,} problems at once, got {count:,}; '
                'split the batch, or use method="sqp"'
            )
        self.function, self.derivatives = function, Derivatives(function, goal)
        self.call, self.problems = function.first, []  # the last call
        pattern, entries = self.derivatives.jacobian(self.call, function.scales.numpy())
        limits = [part.numpy() for part in (function.low, function.high, function.scales)]
        for b in range(count):
            start = Iterate(Frame(goal, *(part[b] for part in limits)), *self._evaluated(b))
            start.pattern, start.entries = pattern, entries[b]
            with np.errstate(all="ignore"):
                self.problems.append(Attempts(start, self.derivatives.solver))

    def _evaluated(self, b: int) -> tuple[np.ndarray, np.ndarray]:
        return self.call.points.numpy()[b].copy(), self.call.rows.detach().numpy()[b].copy()

    def _call_for(self, turns: Turns) -> None:
        """Call the function where these wait, and answer those that want its rows."""
        points = self.call.points.numpy().copy()
        points[[*turns]] = [turn.question.point for turn in turns.values()]
        trying = [b for b, turn in turns.items() if turn.question.wants == "rows"]
        try:
            self.call = self.function(torch.from_numpy(points))
        except OutOfRange as refusal:
            if not trying:
                raise
            for b in blamed(refusal, len(points), np.array(trying)):
                turns[b].resume((points[b], np.full(self.function.rows.count, np.nan)))
        else:
            for b in trying:
                turns[b].resume(self._evaluated(b))

    def _answer_from_the_graph(self, turns: Turns) -> None:
        """All wait at the last call's points, for a derivative."""
        wishes = {turn.question.wants for turn in turns.values()}
        wants = next(each for each in ("jacobian", "gradient", "hessian") if each in wishes)
        turns = {b: turn for b, turn in turns.items() if turn.question.wants == wants}
        scales = np.stack([problem.frame.scale for problem in self.problems])
        if wants == "jacobian":
            pattern, entries = self.derivatives.jacobian(self.call, scales)
        else:
            weights = np.zeros(self.call.rows.shape)
            weights[[*turns]] = [turn.question.weights for turn in turns.values()]
            gradient = self.function.gradient(
                self.call, torch.from_numpy(weights), wants == "hessian"
            )
            if wants == "hessian":
                pattern, entries = self.derivatives.hessian(self.call, gradient, scales)
        for b, turn in turns.items():
            turn.resume(
                gradient.numpy()[b].copy() if wants == "gradient" else (pattern, entries[b].copy())
            )

    def _needs_a_call(self, b: int, turn: Turn) -> bool:
        is_there = np.array_equal(turn.question.point, self.call.points.numpy()[b])
        return turn.question.wants == "rows" or not is_there

    def calls(self) -> Iterator[None]:
        every, unrecorded = [Turn(problem.run) for problem in self.problems], self.function.calls
        try:
            for turn in every:
                turn.resume()
            while turns := {b: turn for b, turn in enumerate(every) if turn.question is not None}:
                if waiting := {b: turn for b, turn in turns.items() if self._needs_a_call(b, turn)}:
                    yield from [None] * unrecorded  # now that all has been made of the last call
                    self._call_for(waiting)
                    unrecorded = 1
                else:
                    self._answer_from_the_graph(turns)
            yield from [None] * unrecorded
        finally:
            for turn in sorted(every, key=lambda turn: not turn.is_running):
                turn.cancel()

    def standings(self) -> Standings:
        with np.errstate(all="ignore"):
            each = [
                (own.ending, own.best.value, own.best.violation, own.best.is_feasible)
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
        hessian = "a limited-memory" if self.derivatives.hessians is None else "the exact"
        return f"iteration {self.problems[problem].iterations} of IPOPT with {hessian} Hessian"
