"""One problem: run IPOPT, test where it ends, and run it again where that may help."""

from collections.abc import Callable

import numpy as np

from ...kernels.sqp._best import is_better
from ...kernels.sqp._probes import nudged
from ...kernels.sqp._residual import LENIENCE, most_residual
from ...kernels.sqp._scales import FEASIBLE, shrunk_scale
from ...kernels.sqp._stall_recovery import cancellation_noise
from ...kernels.sqp._state import Ending
from .._search_interface import Gradient
from ._coroutine import Turn
from ._iterate import Iterate
from ._oracle import Oracle
from ._program import ScaledProgram
from ._solver import Solver

_ATTEMPTS = 4  # each in the units of the place where the one before ended


def _has_gradient(here: Iterate) -> bool:
    """Whether the least piece has one."""
    least = here.pattern.rows == here.rows[: here.frame.goal.pieces].argmin()
    return bool(here.entries[least].any())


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
        self.best.judge_again()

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

    def _higher_than(self, peak: Iterate) -> Iterate | None:
        """A feasible point that was seen on the way, if that is clearly higher."""
        for other in (self.oracle.highest, self.best):
            if other is not None and peak.is_beaten_by(other):
                is_sound = self.oracle.differentiate(other) and other.is_sound
                if is_sound and other.is_feasible:
                    other.weigh(np.zeros_like(other.rows))
                    self.best = other if other.value > self.best.value else self.best
                    return self.best if self.best.is_feasible else other
        return None

    def _is_zero_by_cancellation(self, here: Iterate) -> bool:
        """As in the SQP: a last test, of a value that is 0 but for the rounding of its terms."""
        frame = self.frame
        noise = cancellation_noise(self.oracle.least_change, frame.sensitivity)
        frame.cancellation = noise if abs(here.value) <= noise else 0.0
        return frame.cancellation > 0 and self._has_converged(here)

    def _climb(self, here: Iterate) -> Iterate | None:
        """A converged point, if it reaches one."""
        attempt = 0
        while attempt < _ATTEMPTS and not self.oracle.turn.is_cancelled:
            self._fit_scales(here)
            program = ScaledProgram(self.solver(), self.oracle, here, attempt, self._note)
            before, here = here, program.run()
            if program.is_outgrown:
                continue
            if here.is_feasible and (higher := self._higher_than(here)) is not None:
                here, attempt = higher, attempt + 1
                continue
            if self._has_converged(here):
                return here
            if program.is_infeasible or (attempt > 0 and self._came_no_further(before, here)):
                break
            # On the way to a maximum of 0, each attempt can gain only so many digits.
            attempt += attempt == 0 or abs(here.value) >= FEASIBLE * abs(before.value)
        return here if self._is_zero_by_cancellation(here) else None

    def _leave_saddle(self, peak: Iterate) -> tuple[Iterate, bool]:
        """Climb again, if a nudge gives a gradient to unknowns that have none.

        Returns the higher of the two maxima, and whether the nudge found any gradient.
        """
        is_level = peak.gradient_kinds() == Gradient.ZERO
        if not (_has_gradient(peak) or peak.value > self.start.value):
            is_level[:] = True  # a start on a maximum, or on a plateau
        moved = self._moved(peak, is_level)
        if moved is None or not (moved.gradient_kinds() != Gradient.ZERO)[is_level].any():
            return peak, False
        other, lead = self._climb(moved), LENIENCE * self.frame.goal.tol * abs(peak.value)
        is_higher = other is not None and other.value > peak.value + lead
        return other if other is not None and is_higher else peak, _has_gradient(moved)

    def _end(self) -> Ending:
        if not self.start.is_sound:  # a gradient may be infinite on a bound alone
            point, frame = self.start.point, self.frame
            inside = self._moved(self.start, (point == frame.low) | (point == frame.high))
            if inside is None:
                return Ending.NO_SLOPE
            self._take_start(inside)
        if (peak := self._climb(self.start)) is None:
            return Ending.STALLED if self.best.is_feasible else Ending.INFEASIBLE
        peak, slopes_nearby = self._leave_saddle(peak)
        if self.oracle.turn.is_cancelled:
            return Ending.RUNNING
        if self._higher_than(peak) is not None:
            return Ending.STALLED
        has_gained = not self.start.is_feasible or peak.value > self.start.value
        if not (has_gained or slopes_nearby or _has_gradient(peak)):
            return Ending.NO_SLOPE
        self.best = peak
        return Ending.CONVERGED

    def run(self, turn: Turn) -> None:
        """In that thread."""
        self.oracle = Oracle(turn, self.frame)
        with np.errstate(all="ignore"):
            ending = self._end()
        self.ending = Ending.RUNNING if turn.is_cancelled else ending
