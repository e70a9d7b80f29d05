"""One problem at one point: its rows, and the stopping test of `kernels/sqp` on sparse arrays."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from ...kernels.sqp._iteration import LARGE_GAIN
from ...kernels.sqp._residual import LENIENCE, is_held, squared_share, value_noise, value_unit
from ...kernels.sqp._scales import FEASIBLE, last_digits, tolerated_move
from ...kernels.sqp._state import Goal
from .._search_interface import Gradient
from ._sparsity import Pattern


@dataclass
class Frame:
    """What one problem is measured in."""

    goal: Goal
    low: np.ndarray
    high: np.ndarray
    scale: np.ndarray  # of each unknown
    first_scale: np.ndarray = field(init=False)
    sensitivity: float = 0.0
    cancellation: float = 0.0  # the value's rounding, once a search has stalled within it of 0
    stiffness: np.ndarray | float = 0.0  # the last Hessian's size in each unknown


@dataclass
class Iterate:
    """In the user's units."""

    frame: Frame
    point: np.ndarray
    rows: np.ndarray
    pattern: Pattern = field(init=False)
    entries: np.ndarray = field(init=False)  # of the Jacobian, once that has been asked for
    multipliers: np.ndarray = field(init=False)
    gradient: np.ndarray = field(init=False)  # of their Lagrangian

    @cached_property
    def value(self) -> float:
        """The least piece."""
        return self.rows[: self.frame.goal.pieces].min()

    @cached_property
    def has_values(self) -> bool:
        """Whether its rows are of any use."""
        return bool(np.isfinite(self.value) and np.isfinite(self.violation))

    @cached_property
    def is_sound(self) -> bool:
        """Whether it can be climbed."""
        return self.has_values and bool(np.isfinite(self.entries).all())

    @cached_property
    def violations(self) -> np.ndarray:
        """Of each row; 0 for a piece."""
        goal, found = self.frame.goal, np.maximum(-self.rows, 0)
        found[: goal.pieces], first = 0, len(found) - goal.equalities
        found[first:] = abs(self.rows[first:])
        return np.where(np.isnan(found), np.inf, found)

    @cached_property
    def violation(self) -> float:
        """The worst."""
        return self.violations.max()

    @cached_property
    def allowed_violations(self) -> np.ndarray:
        """Of each row at a feasible point, by the same rule as in the SQP."""
        goal = self.frame.goal
        moves = tolerated_move(self.point, self.frame.scale)
        allowed = self.pattern.right_product(abs(self.entries), moves)
        first = len(self.rows) - goal.equalities
        allowed[:first] = np.minimum(allowed[:first], goal.most_violation)
        return allowed

    @cached_property
    def is_feasible(self) -> bool:
        """Whether each violation is within what is allowed."""
        return bool(((self.violations == 0) | (self.violations <= self.allowed_violations)).all())

    def judge_again(self) -> None:
        """Forget whether it is feasible, since the scales that decide it have changed."""
        for name in ("allowed_violations", "is_feasible"):
            vars(self).pop(name, None)

    def is_beaten_by(self, other: "Iterate") -> bool:
        """Whether `other` is higher by more than rounding and a tolerated violation explain."""
        goal, (_, noise) = self.frame.goal, self._gross_and_noise()
        noise = min(noise, goal.tol * self.frame.sensitivity)  # far out, it may be of any size
        by_violation = abs(self.multipliers * self.allowed_violations)[goal.pieces :].sum()
        lead = LARGE_GAIN * (goal.tol * abs(self.value) + noise) + LENIENCE * by_violation
        return bool(other.value > self.value + lead)

    def row_sizes(self) -> np.ndarray:
        """|row| + Σ |gradient · x|."""
        return abs(self.rows) + self.pattern.right_product(abs(self.entries), abs(self.point))

    def sizes(self) -> np.ndarray:
        """Of the unknowns."""
        return np.maximum(self.frame.scale, abs(self.point))

    def gradient_kinds(self) -> np.ndarray:
        """Of each unknown."""
        return Gradient.kinds(self.pattern.left_product(np.ones_like(self.rows), abs(self.entries)))

    def weigh(self, multipliers: np.ndarray) -> None:
        """Take these multipliers, as far as their signs are right."""
        goal, first = self.frame.goal, len(self.rows) - self.frame.goal.equalities
        own = np.concatenate([np.maximum(multipliers[:first], 0), multipliers[first:]])
        own[self.rows == np.inf] = 0
        if not own[: goal.pieces].sum() > 0:
            own[self.rows[: goal.pieces].argmin()] = 1
        self.multipliers = own / own[: goal.pieces].sum()
        self.gradient = self.pattern.left_product(self.multipliers, self.entries)

    def _gross_and_noise(self) -> tuple[np.ndarray, float]:
        """The sum of the sizes of the gradient's terms, and how much of the value is rounding."""
        frame, goal = self.frame, self.frame.goal
        gross = self.pattern.left_product(abs(self.multipliers), abs(self.entries))
        # Repeated equalities can get huge multipliers that cancel, which must hide no gradient.
        gross = np.minimum(gross, (abs(self.value) + frame.sensitivity) / (FEASIBLE * self.sizes()))
        noise = value_noise(gross, self.point, frame.first_scale, goal).sum()
        noise += (frame.stiffness * (last_digits(goal) * self.point) ** 2).sum()  # at a flat peak
        return gross, noise + frame.cancellation

    def _terms(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, float]:
        """The arguments of `squared_share`."""
        frame, goal, (gross, noise) = self.frame, self.frame.goal, self._gross_and_noise()
        gradient = self.gradient * (abs(self.gradient) > last_digits(goal) * gross)
        room = np.where(gradient > 0, frame.high - self.point, self.point - frame.low)
        return gradient, self.sizes(), room, value_unit(self.value, noise, frame.sensitivity)

    def residual(self) -> float:
        """Under its multipliers."""
        if not self.is_sound:
            return np.inf
        terms, spare = self._terms(), self.rows.copy()
        spare[: self.frame.goal.pieces] -= self.value
        gap = abs(self.multipliers * spare)[self.multipliers != 0].sum()
        return float(np.sqrt(squared_share(*terms).sum() + gap / terms[-1]))

    def held(self) -> np.ndarray:
        """The Lagrangian's gradient in the unknowns that a bound holds, and else 0."""
        return np.where(is_held(*self._terms()), self.gradient, 0)
