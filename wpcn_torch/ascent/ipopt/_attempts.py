"""One problem: run IPOPT, test where it ends, and run it again where that may help."""

from collections.abc import Callable

import numpy as np

from ...kernels.sqp._best import is_better
from ...kernels.sqp._probes import nudged
from ...kernels.sqp._residual import LENIENCE, most_residual
from ...kernels.sqp._scales import FEASIBLE, shrunk_scale
from ...kernels.sqp._state import Ending
from .._findings import Gradient
from ._iterate import Iterate
from ._oracle import Oracle
from ._program import ScaledProgram
from ._solver import Solver
from ._turns import Turn

_ATTEMPTS = 4  # each in the units of the place where the one before ended


class Attempts:
    """Its `best` and its `ending` may be read whenever it waits."""

    def __init__(self, start: Iterate, solver: Callable[[], Solver]) -> None:
        self.frame, self.solver = start.frame, solver
        self.ending, self.iterations = Ending.RUNNING, 0
        self.frame.first_scale = self.frame.scale
        self._take_start(start)

    def _fit_scales(self, here: Iterate) -> None:
        """As the SQP does, on a sparse Jacobian."""
        frame, own, sizes = self.frame, here.pattern, here.row_sizes()[here.pattern.rows]
        scale = frame.scale.copy()
        np.fmin.at(scale, own.columns, np.where(sizes > 0, sizes / abs(here.entries), np.inf))
        extent = np.sqrt(np.mean((here.point / frame.first_scale) ** 2))
        scale = shrunk_scale(scale, frame.first_scale, extent)
        scale, width = np.maximum(scale, abs(here.point)), frame.high - frame.low
        frame.scale = np.where(width > 0, np.minimum(scale, width), scale)

    def _take_start(self, start: Iterate) -> None:
        self.start = self.best = start
        start.weigh(np.zeros_like(start.rows))
        if start.is_sound:
            self._fit_scales(start)
            self.frame.first_scale = self.frame.scale
            self.frame.sensitivity = float(abs(start.gradient) @ start.sizes())

    def _note(self, here: Iterate) -> None:
        self.iterations += 1
        if is_better(here.value, here.violation, here.is_feasible, self.best):
            self.best = here

    def _moved(self, here: Iterate, is_moved: np.ndarray) -> Iterate | None:
        """With those unknowns nudged, as in the SQP; `None` if that gives nothing to climb."""
        frame, numbers = self.frame, np.arange(len(here.point))
        point = nudged(here.point, frame.low, frame.high, frame.scale * is_moved, numbers)
        found = None if (point == here.point).all() else self.oracle.evaluate(point)
        is_sound = found is not None and self.oracle.differentiate(found) and found.is_sound
        return found if is_sound else None

    def _has_converged(self, here: Iterate) -> bool:
        """On autograd's own gradient, so that no pattern can mislead."""
        if not (here.is_feasible and hasattr(here, "gradient")):
            return False
        gradient = self.oracle.gradient(here)
        here.gradient = here.gradient if gradient is None else gradient
        return gradient is not None and here.residual() <= most_residual(self.frame.goal.tol)

    def _came_no_further(self, before: Iterate, after: Iterate) -> bool:
        if not after.is_feasible:
            return after.violation > before.violation / 2
        gain = after.value - before.value
        return before.is_feasible and gain <= self.frame.goal.tol * abs(before.value)

    def _climb(self, here: Iterate) -> Iterate | None:
        """A converged point, if it reaches one."""
        attempt = 0
        while attempt < _ATTEMPTS and not self.oracle.turn.is_cancelled:
            self._fit_scales(here)
            program = ScaledProgram(self.solver(), self.oracle, here, attempt, self._note)
            before, here = here, program.run()
            if program.is_outgrown:
                continue
            if self._has_converged(here):
                return here
            if program.is_infeasible or (attempt > 0 and self._came_no_further(before, here)):
                break
            # On the way to a maximum of 0, each attempt can gain only so many digits.
            attempt += attempt == 0 or abs(here.value) >= FEASIBLE * abs(before.value)
        return None

    def _leave_saddle(self, peak: Iterate) -> Iterate:
        """Climb again, if a nudge gives a gradient to unknowns that have none."""
        is_level = peak.gradient_kinds() == Gradient.ZERO
        moved = self._moved(peak, is_level)
        if moved is None or not (moved.gradient_kinds() != Gradient.ZERO)[is_level].any():
            return peak
        other, lead = self._climb(moved), LENIENCE * self.frame.goal.tol * abs(peak.value)
        return other if other is not None and other.value > peak.value + lead else peak

    def _end(self) -> Ending:
        if not self.start.is_sound:  # a gradient may be infinite on a bound alone
            point, frame = self.start.point, self.frame
            inside = self._moved(self.start, (point == frame.low) | (point == frame.high))
            if inside is None:
                return Ending.NO_SLOPE
            self._take_start(inside)
        if (peak := self._climb(self.start)) is None:
            return Ending.STALLED if self.best.is_feasible else Ending.INFEASIBLE
        peak = self._leave_saddle(peak)
        if self.oracle.turn.is_cancelled:
            return Ending.RUNNING
        least = peak.pattern.rows == peak.rows[: self.frame.goal.pieces].argmin()
        has_gained = not self.start.is_feasible or peak.value > self.start.value
        if not (has_gained or peak.entries[least].any()):
            return Ending.NO_SLOPE
        self.best = peak
        return Ending.CONVERGED

    def run(self, turn: Turn) -> None:
        """In that thread."""
        self.oracle = Oracle(turn, self.frame)
        with np.errstate(all="ignore"):
            ending = self._end()
        self.ending = Ending.RUNNING if turn.is_cancelled else ending
