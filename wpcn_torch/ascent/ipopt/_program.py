"""One run of IPOPT: the problem without its units, as a minimisation, from one start."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ...kernels.sqp._residual import most_residual
from ...kernels.sqp._scales import FEASIBLE, last_digits
from ._iterate import Iterate
from ._solver import Solver
from ._sparsity import Pattern

_NEVER_BINDS = 1e6  # stands for a row at +∞
# Noise can keep IPOPT from ending. After so many iterations without a gain, our test may end it,
# and after so many it has stalled.
_SETTLED, _STALLED = 4, 10


class Oracle(NamedTuple):
    """How a program reaches the function. The first two give `None` once it must end."""

    evaluate: Callable[[np.ndarray], Iterate | None]
    hessian: Callable[[Iterate, np.ndarray], tuple[Pattern, np.ndarray] | None]
    note: Callable[[Iterate], None]  # takes each iterate


def _row_units(start: Iterate, least_share: float) -> np.ndarray:
    """What each row is divided by. The value's may be that share of its steepest term."""
    own, pieces = start.pattern, start.frame.goal.pieces
    steepest = np.zeros_like(start.rows)
    np.maximum.at(steepest, own.rows, abs(start.entries) * start.sizes()[own.columns])
    units = np.maximum(steepest, np.nan_to_num(abs(start.rows), posinf=0))
    of_value = steepest[start.rows[:pieces].argmin()]
    units[:pieces] = np.clip(abs(start.value), least_share * of_value, of_value or np.inf)
    return np.where(units > 0, units, 1.0)


class Program:
    """Its methods are CasADi's callbacks, over the scaled unknowns z and perhaps the level."""

    def __init__(self, solver: Solver, oracle: Oracle, start: Iterate, attempt: int) -> None:
        """A later `attempt` weighs the value more, and aims just inside the constraints."""
        self.solver, self.oracle, self.frame = solver, oracle, start.frame
        self.last = self.latest = start  # iterate, and sound trial
        self.scale, self.units = start.sizes(), _row_units(start, FEASIBLE**attempt)
        self.margin = 10 * last_digits(start.frame.goal) * (attempt > 0)
        self.is_over = self.is_outgrown = False  # the latter, if a pattern has proved too small
        self.stalled, self.error = 0, None
        self._trial: tuple[bytes, Iterate | None] = b"", None

    def run(self) -> Iterate:
        """The last iterate."""
        frame, start, rows, level = self.frame, self.last, len(self.units), self.solver.has_level
        is_slack = np.arange(self.solver.first_row, rows) < rows - frame.goal.equalities
        self.solver.solve(
            self.serve,
            x0=np.append(start.point / self.scale, [start.value / self.units[0]] * level),
            lbx=np.append(frame.low / self.scale, [-np.inf] * level),
            ubx=np.append(frame.high / self.scale, [np.inf] * level),
            lbg=self.margin * is_slack,
            ubg=np.where(is_slack, np.inf, 0),
        )
        if self.error is not None:
            raise self.error
        return self.last

    def serve(self, name: str, *arrays: np.ndarray) -> Any:
        """That callback's results. CasADi would print an error and go on, so one is kept."""
        try:
            with np.errstate(all="ignore"):
                return getattr(self, f"_{name}")(*arrays)
        except Exception as error:
            self.error, self.is_over = error, True  # type: ignore[assignment]
            return [1.0] * (2 if name in ("values", "gradient", "jacobian") else 1)

    def _at(self, z: np.ndarray) -> Iterate | None:
        """`None` if that point is of no use."""
        z = z[: len(self.scale)]
        if self._trial[0] != z.tobytes():
            point = np.clip(z * self.scale, self.frame.low, self.frame.high)
            is_wanted = not self.is_over and np.isfinite(point).all()
            found = self.oracle.evaluate(point) if is_wanted else None
            self.is_over |= is_wanted and found is None
            self._trial = z.tobytes(), found if found is not None and found.is_sound else None
            self.latest = self._trial[1] or self.latest
        return self._trial[1]

    def _within(self, own: Pattern, pattern: Pattern, entries: np.ndarray) -> np.ndarray:
        """The `entries` of a pattern that may have been widened, in the solver's `own`."""
        if pattern is own:
            return entries
        kept = (
            entries[np.searchsorted(pattern.keys, own.keys)]
            if len(pattern.keys) >= len(own.keys)
            else None
        )
        if kept is None:
            kept = np.zeros(len(own.keys))
            kept[np.searchsorted(own.keys, pattern.keys)] = entries
        elif np.count_nonzero(kept) < np.count_nonzero(entries):
            self.is_over = self.is_outgrown = True
        return kept

    def _values(self, z: np.ndarray, _: Any) -> tuple[Any, Any]:
        if (here := self._at(z)) is None:
            return np.nan, np.nan
        rows = np.where(here.rows == np.inf, _NEVER_BINDS, here.rows / self.units)
        if not self.solver.has_level:
            return -rows[0], rows[1:]
        rows[: self.frame.goal.pieces] -= z[-1]
        return -z[-1], rows

    def _entries(self, z: np.ndarray) -> np.ndarray:
        here, own = self._at(z) or self.latest, self.solver.jacobian
        entries = self._within(own, here.pattern, here.entries)
        return entries * self.scale[own.columns] / self.units[own.rows]

    def _gradient(self, z: np.ndarray, _: Any) -> tuple[Any, Any]:
        gradient, own = np.zeros_like(z), ~self.solver.in_constraints
        gradient[self.solver.jacobian.columns[own]] = -self._entries(z)[own]
        gradient[-1] -= self.solver.has_level
        return self._values(z, _)[0], gradient

    def _jacobian(self, z: np.ndarray, _: Any) -> tuple[Any, Any]:
        of_level = [-1.0] * (self.frame.goal.pieces * self.solver.has_level)
        return self._values(z, _)[1], np.append(
            self._entries(z)[self.solver.in_constraints], of_level
        )

    def _weights(self, of_cost: Any, of_constraints: np.ndarray) -> np.ndarray:
        """Of the user's rows, in IPOPT's Lagrangian."""
        return np.append([] if self.solver.has_level else -of_cost, of_constraints) / self.units

    def _hessian(self, z: np.ndarray, _: Any, of_cost: Any, of_constraints: Any) -> list[Any]:
        here, own = self._at(z), self.solver.hessian
        assert own is not None
        found = here and self.oracle.hessian(here, self._weights(of_cost, of_constraints))
        if found is None:
            return [0.0]
        entries = self._within(own, *found) * self.scale[own.rows] * self.scale[own.columns]
        return [np.nan_to_num(entries[self.solver.in_upper], posinf=0, neginf=0)]

    def _iterate(self, z: np.ndarray, *rest: np.ndarray) -> list[bool]:
        """True ends the run."""
        if (here := self._at(z)) is not None:
            here.weigh(-self._weights(1.0, rest[3]))
            tol, gain = self.frame.goal.tol, abs(here.value - self.last.value)
            self.stalled = (self.stalled + 1) * (gain <= tol * abs(here.value) and here.is_feasible)
            if self.stalled >= _SETTLED:
                self.is_over |= self.stalled >= _STALLED or here.residual() <= most_residual(tol)
            self.last = here
            self.oracle.note(here)
        return [self.is_over]
