"""One run of IPOPT: the problem without its units, as a minimisation, from one start."""

from collections.abc import Callable
from copy import copy
from typing import Any

import numpy as np
import scipy.linalg

from ...kernels.sqp._redundancy import least_sine
from ...kernels.sqp._residual import most_residual
from ...kernels.sqp._scales import FEASIBLE
from ._iterate import Iterate
from ._oracle import Oracle
from ._solver import Solver
from ._sparsity import Pattern

# IPOPT's options for the barrier parameter μ.
_MONOTONE = {"mu_strategy": "monotone"}
_WARM_START = _MONOTONE | {"mu_init": 1e-4}  # keeps a start that is close
_ADAPTIVE = {"mu_strategy": "adaptive", "mu_min": 1e-16}
_NEVER_BINDS = 1e6  # stands for a row at +∞
# Noise can keep IPOPT from ending. After so many iterations without a gain, our test may end it,
# and after so many it has stalled. One with a long line search counts as several.
_SETTLED, _STALLED = 4, 10


def _barrier_options(attempt: int, start: Iterate) -> dict[str, Any]:
    """Choose IPOPT's rule for the barrier parameter.

    The monotone rule comes first, since the adaptive one can leap to where a softmax is flat. But
    the monotone rule can crawl near the maximum of a problem that is not convex, so the second
    attempt takes the other one if it starts from a feasible point.
    """
    if attempt == 0:
        return _MONOTONE
    return _ADAPTIVE if attempt == 1 and start.is_feasible else _WARM_START


def _units(start: Iterate, least_share: float) -> tuple[float, np.ndarray]:
    """What the value and each row are divided by. The value's may be that share of its terms."""
    own, pieces = start.pattern, start.scaling.settings.pieces
    steepest = np.zeros_like(start.rows)
    np.maximum.at(steepest, own.rows, abs(start.entries) * start.sizes()[own.columns])
    units = np.maximum(steepest, np.nan_to_num(abs(start.rows), posinf=0))
    least = start.rows[:pieces].argmin()
    of_value = np.clip(abs(start.value), least_share * steepest[least], steepest[least] or np.inf)
    # A piece far above the least is a constraint like any other, whose curvature must not swamp it.
    units[:pieces] *= of_value / (units[least] or 1.0)
    units[:pieces] = np.maximum(units[:pieces], of_value)
    return float(of_value or 1.0), np.where(units > 0, units, 1.0)


def _redundant_equalities(here: Iterate) -> np.ndarray:
    """The numbers of the equalities that the others imply near this point, by a pivoted QR."""
    own, scaling = here.pattern, here.scaling
    first = len(here.rows) - scaling.settings.equalities
    normals, is_own = np.zeros((scaling.settings.equalities, len(here.point))), own.rows >= first
    normals[own.rows[is_own] - first, own.columns[is_own]] = here.entries[is_own]
    normals *= here.sizes() * (scaling.low < scaling.high)
    lengths = np.linalg.norm(normals, axis=1)
    lengths[lengths == 0] = np.inf
    triangle, order = scipy.linalg.qr((normals / lengths[:, None]).T, mode="r", pivoting=True)
    distances = np.maximum.accumulate(abs(here.rows[first:] / lengths)[order])
    sines = abs(triangle.diagonal())
    is_kept = np.minimum.accumulate(sines > least_sine(np.append(0, distances)[: len(sines)]))
    return first + order[is_kept.sum() :]


class ScaledProgram:
    """One run of IPOPT. Its methods are CasADi's callbacks, over the scaled unknowns z."""

    def __init__(
        self,
        solver: Solver,
        oracle: Oracle,
        start: Iterate,
        attempt: int,
        note: Callable[[Iterate], None],
    ) -> None:
        """Scale the problem at `start`. Each iterate of the run is passed to `note`.

        A later `attempt` weighs the objective more, and from an infeasible start it aims just
        inside the constraints.
        """
        self.solver, self.oracle, self.scaling = solver, oracle, start.scaling
        self.last, self.note, self.most_residual = start, note, 0.0
        self.scale, (self.value_unit, self.units) = start.sizes(), _units(start, FEASIBLE**attempt)
        self.by_level = -self.value_unit / self.units[: self.scaling.settings.pieces]
        self.margin = solver.tol * (attempt > 0 and not start.is_feasible)
        self.attempt = attempt
        self.barrier = _barrier_options(attempt, start)
        self.is_over = self.is_outgrown = False  # the latter, if a pattern has proved too small
        self.stalled = self.trials = 0  # iterations; and points since the last of them
        self.error: Exception | None = None
        self.maximum: Iterate | None = None  # the last that passed our test, at the present value
        self._trial: tuple[bytes, Iterate | None] = b"", None

    def run(self) -> Iterate:
        """Run IPOPT. Return the last iterate that passed our test, or else the last of all."""
        scaling, start, rows, level = (
            self.scaling,
            self.last,
            len(self.units),
            self.solver.has_level,
        )
        is_slack = np.arange(self.solver.first_row, rows) < rows - scaling.settings.equalities
        low, high = self.margin * is_slack, np.where(is_slack, np.inf, 0)
        # IPOPT bears a few repeated equalities, but refuses more of them than it has unknowns.
        most = 0 if self.attempt else np.count_nonzero(scaling.low < scaling.high) - 1
        if scaling.settings.equalities > max(most, 1):
            left_out = _redundant_equalities(start) - self.solver.first_row
            low[left_out], high[left_out] = -np.inf, np.inf
        status = self.solver.solve(
            self.serve,
            barrier=self.barrier,
            x0=np.append(start.point / self.scale, [start.value / self.value_unit] * level),
            lbx=np.append(scaling.low / self.scale, [-np.inf] * level),
            ubx=np.append(scaling.high / self.scale, [np.inf] * level),
            lbg=low,
            ubg=high,
        )
        self.is_infeasible = status == "Infeasible_Problem_Detected"
        if self.error is not None:
            raise self.error
        return self.maximum or self.last

    def serve(self, name: str, *arrays: np.ndarray) -> Any:
        """Answer the callback `name`.

        An error is kept for later, since CasADi would only print it.
        """
        try:
            with np.errstate(all="ignore"):
                return getattr(self, f"_{name}")(*arrays)
        except Exception as error:
            self.error, self.is_over = error, True
            return [1.0] * (2 if name in ("values", "gradient", "jacobian") else 1)

    def _at(self, z: np.ndarray) -> Iterate | None:
        """Evaluate the function at z, or return `None` if it has no finite value there."""
        z = z[: len(self.scale)]
        if self._trial[0] != z.tobytes():
            point = np.clip(z * self.scale, self.scaling.low, self.scaling.high)
            is_wanted = not self.is_over and np.isfinite(point).all()
            found = self.oracle.evaluate(point) if is_wanted else None
            self.is_over |= is_wanted and found is None
            self.trials += 1
            self._trial = z.tobytes(), found if found is not None and found.has_values else None
        return self._trial[1]

    def _usable_at(self, z: np.ndarray) -> Iterate | None:
        """Evaluate the function and its Jacobian at z. If either is not finite, end the run."""
        here = self._at(z)
        if here is not None and self.oracle.differentiate(here) and here.is_usable:
            return here
        self.is_over = True
        return None

    def _within(self, own: Pattern, pattern: Pattern, entries: np.ndarray) -> np.ndarray:
        """The `entries` of a pattern that may have been widened, in the solver's `own`."""
        if pattern is own:
            return entries
        _, ours, theirs = np.intersect1d(own.keys, pattern.keys, True, return_indices=True)
        kept = np.zeros(len(own.keys))
        kept[ours] = entries[theirs]
        if np.count_nonzero(kept) < np.count_nonzero(entries):
            self.is_over = self.is_outgrown = True
        return kept

    def _values(self, z: np.ndarray, _: Any) -> tuple[Any, Any]:
        if (here := self._at(z)) is None:
            return np.nan, np.nan
        rows = np.where(here.rows == np.inf, _NEVER_BINDS, here.rows / self.units)
        if not self.solver.has_level:
            return -rows[0], rows[1:]
        rows[: self.scaling.settings.pieces] += self.by_level * z[-1]
        return -z[-1], rows

    def _entries(self, z: np.ndarray) -> np.ndarray:
        here, own = self._usable_at(z) or self.last, self.solver.jacobian
        entries = self._within(own, here.pattern, here.entries)
        return entries * self.scale[own.columns] / self.units[own.rows]

    def _gradient(self, z: np.ndarray, _: Any) -> tuple[Any, Any]:
        gradient, own = np.zeros_like(z), ~self.solver.in_constraints
        gradient[self.solver.jacobian.columns[own]] = -self._entries(z)[own]
        gradient[-1] -= self.solver.has_level
        return self._values(z, _)[0], gradient

    def _jacobian(self, z: np.ndarray, _: Any) -> tuple[Any, Any]:
        of_level = self.by_level if self.solver.has_level else []
        entries = np.append(self._entries(z)[self.solver.in_constraints], of_level)
        return self._values(z, _)[1], entries

    def _weights(self, of_cost: Any, of_constraints: np.ndarray) -> np.ndarray:
        """Convert IPOPT's multipliers to weights on the user's rows."""
        return np.append([] if self.solver.has_level else -of_cost, of_constraints) / self.units

    def _hessian(self, z: np.ndarray, _: Any, of_cost: Any, of_constraints: Any) -> list[Any]:
        here, own = self._usable_at(z), self.solver.hessian
        assert own is not None
        weights = self._weights(of_cost, of_constraints)
        if here is None or (found := self.oracle.hessian(here, weights)) is None:
            return [0.0]
        entries = self._within(own, *found) * self.scale[own.rows] * self.scale[own.columns]
        entries = np.nan_to_num(entries, posinf=0, neginf=0)
        stiffness = own.right_product(abs(entries), np.ones_like(self.scale))
        self.scaling.stiffness = stiffness * self.value_unit / self.scale**2
        # Along a direction that changes nothing, such as a softmax's shift, the gradient and the
        # curvature are both rounding. Their ratio would be a step of any length. With this term, a
        # gradient that cancels to `tol` of its terms moves an unknown by about its size.
        gross = here.pattern.left_product(abs(weights), abs(here.entries))
        damping = self.solver.tol * gross * self.scale**2 / here.sizes()
        entries = entries + damping[own.rows] * (own.rows == own.columns)
        return [entries[self.solver.in_upper]]

    def _has_another_value(self, here: Iterate, before: Iterate) -> bool:
        return abs(here.value - before.value) > self.scaling.settings.tol * abs(here.value)

    def _is_progress(self, here: Iterate, residual: float) -> bool:
        has_gained = self._has_another_value(here, self.last)
        has_moved = (abs(here.point - self.last.point) > FEASIBLE * self.scale).any()
        is_waking = has_moved and residual > self.most_residual  # as on the side of a far bump
        self.most_residual = residual if has_gained else max(residual, self.most_residual)
        return has_gained or is_waking or not here.is_feasible

    def _iterate(self, z: np.ndarray, *rest: np.ndarray) -> list[bool]:
        """Test each of IPOPT's iterates. Returning true ends the run."""
        if (here := self._usable_at(z)) is not None:
            here.weigh(-self._weights(1.0, rest[3]))
            residual = here.residual()
            self.stalled += 1 + self.trials // _STALLED
            if self._is_progress(here, residual):
                self.stalled = 0
            is_stationary = residual <= most_residual(self.scaling.settings.tol)
            self.is_over |= self.stalled >= (_SETTLED if is_stationary else _STALLED)
            if is_stationary and here.is_feasible:
                self.maximum = copy(here)  # the next may be this point, with other multipliers
            elif self.maximum is not None and self._has_another_value(here, self.maximum):
                self.maximum = None
            self.last, self.trials = here, 0
            self.note(here)
        return [self.is_over]
