"""One problem at one point: its rows, and the stopping test of `kernels/sqp` on sparse arrays."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from ...kernels.sqp._iteration import LARGE_GAIN
from ...kernels.sqp._residual import LENIENCE, is_held, squared_share, value_noise, value_unit
from ...kernels.sqp._scales import FEASIBLE, last_digits, tolerated_move
from ...kernels.sqp._state import Settings
from .._search_interface import Gradient
from ._sparsity import Pattern


@dataclass
class Scaling:
    """The bounds and the scales by which one problem is measured."""

    settings: Settings
    low: np.ndarray
    high: np.ndarray
    scale: np.ndarray  # of each unknown
    first_scale: np.ndarray = field(init=False)
    sensitivity: float = 0.0
    cancellation: float = 0.0  # the value's rounding, once a search has stalled within it of 0
    stiffness: np.ndarray | float = 0.0  # the last Hessian's size in each unknown


@dataclass
class Iterate:
    """One problem at one point, in the user's units."""

    scaling: Scaling
    point: np.ndarray
    rows: np.ndarray
    pattern: Pattern = field(init=False)
    entries: np.ndarray = field(init=False)  # of the Jacobian, once that has been asked for
    multipliers: np.ndarray = field(init=False)
    gradient: np.ndarray = field(init=False)  # of their Lagrangian

    @cached_property
    def value(self) -> float:
        """The objective: the least of its pieces."""
        return self.rows[: self.scaling.settings.pieces].min()

    @cached_property
    def has_values(self) -> bool:
        """Whether the objective and the constraints are finite."""
        return bool(np.isfinite(self.value) and np.isfinite(self.violation))

    @cached_property
    def is_usable(self) -> bool:
        """Whether the Jacobian is finite too, so that a search can go on from here."""
        return self.has_values and bool(np.isfinite(self.entries).all())

    @cached_property
    def violations(self) -> np.ndarray:
        """Each row's violation, which is 0 for a piece of the objective."""
        settings, found = self.scaling.settings, np.maximum(-self.rows, 0)
        found[: settings.pieces], first = 0, len(found) - settings.equalities
        found[first:] = abs(self.rows[first:])
        return np.where(np.isnan(found), np.inf, found)

    @cached_property
    def violation(self) -> float:
        """The worst violation of any constraint."""
        return self.violations.max()

    @cached_property
    def allowed_violations(self) -> np.ndarray:
        """Each row's violation that still counts as feasible, by the SQP's rule."""
        settings = self.scaling.settings
        moves = tolerated_move(self.point, self.scaling.scale)
        allowed = self.pattern.right_product(abs(self.entries), moves)
        first = len(self.rows) - settings.equalities
        allowed[:first] = np.minimum(allowed[:first], settings.most_violation)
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
        settings, (_, noise) = self.scaling.settings, self._gross_and_noise()
        # Far out, it may be of any size.
        noise = min(noise, settings.tol * self.scaling.sensitivity)
        by_violation = abs(self.multipliers * self.allowed_violations)[settings.pieces :].sum()
        lead = LARGE_GAIN * (settings.tol * abs(self.value) + noise) + LENIENCE * by_violation
        return bool(other.value > self.value + lead)

    def row_sizes(self) -> np.ndarray:
        """Return each row's typical size, |row| + Σ |gradient · x|."""
        return abs(self.rows) + self.pattern.right_product(abs(self.entries), abs(self.point))

    def sizes(self) -> np.ndarray:
        """Return each unknown's typical size."""
        return np.maximum(self.scaling.scale, abs(self.point))

    def gradient_kinds(self) -> np.ndarray:
        """Classify each unknown's gradient as usual, zero or not finite."""
        return Gradient.kinds(self.pattern.left_product(np.ones_like(self.rows), abs(self.entries)))

    def weigh(self, multipliers: np.ndarray) -> None:
        """Take these multipliers, as far as their signs are right."""
        settings, first = self.scaling.settings, len(self.rows) - self.scaling.settings.equalities
        own = np.concatenate([np.maximum(multipliers[:first], 0), multipliers[first:]])
        own[self.rows == np.inf] = 0
        if not own[: settings.pieces].sum() > 0:
            own[self.rows[: settings.pieces].argmin()] = 1
        self.multipliers = own / own[: settings.pieces].sum()
        self.gradient = self.pattern.left_product(self.multipliers, self.entries)

    def _gross_and_noise(self) -> tuple[np.ndarray, float]:
        """The sum of the sizes of the gradient's terms, and how much of the value is rounding."""
        scaling, settings = self.scaling, self.scaling.settings
        gross = self.pattern.left_product(abs(self.multipliers), abs(self.entries))
        # Repeated equalities can get huge multipliers that cancel, which must hide no gradient.
        gross = np.minimum(
            gross, (abs(self.value) + scaling.sensitivity) / (FEASIBLE * self.sizes())
        )
        noise = value_noise(gross, self.point, scaling.first_scale, settings).sum()
        # At a flat maximum.
        noise += (scaling.stiffness * (last_digits(settings) * self.point) ** 2).sum()
        return gross, noise + scaling.cancellation

    def _terms(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, float]:
        """The arguments of `squared_share`."""
        scaling, settings, (gross, noise) = (
            self.scaling,
            self.scaling.settings,
            self._gross_and_noise(),
        )
        gradient = self.gradient * (abs(self.gradient) > last_digits(settings) * gross)
        room = np.where(gradient > 0, scaling.high - self.point, self.point - scaling.low)
        return gradient, self.sizes(), room, value_unit(self.value, noise, scaling.sensitivity)

    def residual(self) -> float:
        """Return the KKT residual under the iterate's multipliers."""
        if not self.is_usable:
            return np.inf
        terms, spare = self._terms(), self.rows.copy()
        spare[: self.scaling.settings.pieces] -= self.value
        gap = abs(self.multipliers * spare)[self.multipliers != 0].sum()
        return float(np.sqrt(squared_share(*terms).sum() + gap / terms[-1]))

    def held(self) -> np.ndarray:
        """The Lagrangian's gradient in the unknowns that a bound holds, and else 0."""
        return np.where(is_held(*self._terms()), self.gradient, 0)
