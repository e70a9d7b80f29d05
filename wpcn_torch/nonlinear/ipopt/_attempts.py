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
from ._coroutine import Coroutine
from ._iterate import Iterate
from ._oracle import Oracle
from ._program import ScaledProgram
from ._solver import Solver

_ATTEMPTS = 4  # each in the units of the place where the one before ended


def _has_gradient(here: Iterate) -> bool:
    """Tell whether the least piece of the objective has a nonzero gradient."""
    least = here.pattern.rows == here.rows[: here.scaling.settings.pieces].argmin()
    return bool(here.entries[least].any())


class Attempts:
    """Solves one problem. Its `best` and its `ending` may be read whenever its thread waits."""

    def __init__(self, start: Iterate, solver: Callable[[], Solver]) -> None:
        self.scaling, self.solver = start.scaling, solver
        self.ending, self.iterations = Ending.RUNNING, 0
        self.scaling.first_scale = self.scaling.scale
        self._take_start(start)

    def _fit_scales(self, here: Iterate) -> None:
        """Fit the unknowns' scales by the SQP's rule, on a sparse Jacobian."""
        scaling, own, sizes = self.scaling, here.pattern, here.row_sizes()[here.pattern.rows]
        scale = scaling.scale.copy()
        np.fmin.at(scale, own.columns, np.where(sizes > 0, sizes / abs(here.entries), np.inf))
        extent = np.sqrt(np.mean((here.point / scaling.first_scale) ** 2))
        scale = shrunk_scale(scale, scaling.first_scale, extent)
        scale, width = np.maximum(scale, abs(here.point)), scaling.high - scaling.low
        scaling.scale = np.where(width > 0, np.minimum(scale, width), scale)
        self.best.judge_again()

    def _take_start(self, start: Iterate) -> None:
        self.start = self.best = start
        start.weigh(np.zeros_like(start.rows))
        if start.is_usable:
            self._fit_scales(start)
            self.scaling.first_scale = self.scaling.scale
            self.scaling.sensitivity = float(abs(start.gradient) @ start.sizes())

    def _note(self, here: Iterate) -> None:
        self.iterations += 1
        if is_better(here.value, here.violation, here.is_feasible, self.best):
            self.best = here

    def _moved(self, here: Iterate, is_moved: np.ndarray) -> Iterate | None:
        """Nudge the marked unknowns, as the SQP does. Return `None` if that point is unusable."""
        scaling, numbers = self.scaling, np.arange(len(here.point))
        point = nudged(here.point, scaling.low, scaling.high, scaling.scale * is_moved, numbers)
        found = None if (point == here.point).all() else self.oracle.evaluate(point)
        is_usable = found is not None and self.oracle.differentiate(found) and found.is_usable
        return found if is_usable else None

    def _has_converged(self, here: Iterate) -> bool:
        """Apply our stopping test with autograd's dense gradient, which no pattern can spoil."""
        if not (here.is_feasible and hasattr(here, "gradient")):
            return False
        gradient = self.oracle.gradient(here)
        here.gradient = here.gradient if gradient is None else gradient
        return gradient is not None and here.residual() <= most_residual(self.scaling.settings.tol)

    def _came_no_further(self, before: Iterate, after: Iterate) -> bool:
        if not after.is_feasible:
            return after.violation > before.violation / 2
        gain = after.value - before.value
        return before.is_feasible and gain <= self.scaling.settings.tol * abs(before.value)

    def _higher_than(self, maximum: Iterate) -> Iterate | None:
        """A feasible point that was seen on the way, if that is clearly higher."""
        for other in (self.oracle.highest, self.best):
            if other is not None and maximum.is_beaten_by(other):
                is_usable = self.oracle.differentiate(other) and other.is_usable
                if is_usable and other.is_feasible:
                    other.weigh(np.zeros_like(other.rows))
                    self.best = other if other.value > self.best.value else self.best
                    return self.best if self.best.is_feasible else other
        return None

    def _is_zero_by_cancellation(self, here: Iterate) -> bool:
        """Test for convergence again, if the value is 0 but for the rounding of its terms."""
        scaling = self.scaling
        noise = cancellation_noise(self.oracle.least_change, scaling.sensitivity)
        scaling.cancellation = noise if abs(here.value) <= noise else 0.0
        return scaling.cancellation > 0 and self._has_converged(here)

    def _ascend(self, here: Iterate) -> Iterate | None:
        """Run IPOPT from `here`, a few times if need be. Return a converged point or `None`."""
        attempt = 0
        while attempt < _ATTEMPTS and not self.oracle.coroutine.is_cancelled:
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

    def _leave_saddle(self, maximum: Iterate) -> tuple[Iterate, bool]:
        """Ascend again, if a nudge gives a gradient to unknowns that have none.

        Returns the higher of the two maxima, and whether the nudge found any gradient.
        """
        is_flat = maximum.gradient_kinds() == Gradient.ZERO
        if not (_has_gradient(maximum) or maximum.value > self.start.value):
            is_flat[:] = True  # a start on a maximum, or on a plateau
        moved = self._moved(maximum, is_flat)
        if moved is None or not (moved.gradient_kinds() != Gradient.ZERO)[is_flat].any():
            return maximum, False
        other, lead = self._ascend(moved), LENIENCE * self.scaling.settings.tol * abs(maximum.value)
        is_higher = other is not None and other.value > maximum.value + lead
        return other if other is not None and is_higher else maximum, _has_gradient(moved)

    def _end(self) -> Ending:
        if not self.start.is_usable:  # a gradient may be infinite on a bound alone
            point, scaling = self.start.point, self.scaling
            inside = self._moved(self.start, (point == scaling.low) | (point == scaling.high))
            if inside is None:
                return Ending.NO_SLOPE
            self._take_start(inside)
        if (maximum := self._ascend(self.start)) is None:
            return Ending.STALLED if self.best.is_feasible else Ending.INFEASIBLE
        maximum, has_gradient_nearby = self._leave_saddle(maximum)
        if self.oracle.coroutine.is_cancelled:
            return Ending.RUNNING
        if self._higher_than(maximum) is not None:
            return Ending.STALLED
        has_gained = not self.start.is_feasible or maximum.value > self.start.value
        if not (has_gained or has_gradient_nearby or _has_gradient(maximum)):
            return Ending.NO_SLOPE
        self.best = maximum
        return Ending.CONVERGED

    def run(self, coroutine: Coroutine) -> None:
        """Solve this problem. It runs in the problem's own thread."""
        self.oracle = Oracle(coroutine, self.scaling)
        with np.errstate(all="ignore"):
            ending = self._end()
        self.ending = Ending.RUNNING if coroutine.is_cancelled else ending
