"""Finds a maximum's active set and its last digits, by the primal-dual active set method.

A search leaves small multipliers on idle constraints, and small slacks on active ones. So neither
alone tells which is which. Here a constraint is active if, without its multiplier, a Newton step
would break it. Each step on that set gives a better guess at it, until the KKT conditions hold
with their signs (Hintermüller, Ito and Kunisch, SIAM Journal on Optimization 13, 2002).
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from ..kernels.sqp._state import Settings
from ..support._errors import OutOfRange
from ._function import Call, UserFunction
from ._kkt import (
    ActiveConstraints,
    KktInverse,
    QuadraticModel,
    factorise,
    kkt_conditions,
    piece_mask,
)
from ._search_interface import SearchResult

_MOST_STEPS = 20
# A scaled slack beyond this is idle, whatever its multiplier: on a kink, the search's are a mix.
_NEARBY = 1e-2
# These are of the square root of the rounding, under which an eigenvalue of K counts as null. One
# that should be null is as large as the residual, so that must be smaller.
_RESIDUAL = 0.1
# An active slack is aimed this far inside. A function may have a kink on its own constraint, as
# `score` has at the power limit, and its derivatives must be those of the feasible side.
_MARGIN = 0.01


class KktIterate(NamedTuple):
    """The unknowns of the KKT conditions."""

    points: Tensor  # (B, n)
    multipliers: Tensor  # (B, rows)
    level: Tensor  # (B, 1)


@dataclass
class KktPoint:
    """An iterate, with the function's derivatives there."""

    function: UserFunction
    at: KktIterate
    call: Call
    gradient_graph: Tensor  # (B, n) the Lagrangian's gradient, which autograd can differentiate
    model: QuadraticModel

    @staticmethod
    def of(function: UserFunction, settings: Settings, sizes: Tensor, at: KktIterate) -> "KktPoint":
        """Call the function at that iterate."""
        call = function(at.points)
        gradient = function.gradient(call, at.multipliers, True)
        matrices = (function.jacobian(call, of).nan_to_num(0, 0, 0) for of in (gradient, call.rows))
        model = QuadraticModel(settings, sizes, *matrices)
        return KktPoint(function, at._replace(points=call.points), call, gradient, model)

    @cached_property
    def tolerance(self) -> float:
        """The size under which a scaled slack or multiplier counts as 0."""
        return self.model.settings.rounding**0.5

    @cached_property
    def slacks(self) -> Tensor:
        """`(B, rows)` The rows, with the level taken from the pieces."""
        rows = self.call.rows.detach()
        return rows - self.at.level * piece_mask(self.model.settings, rows.shape[-1])

    @cached_property
    def is_movable(self) -> Tensor:
        """`(B, n)` False for an unknown whose two bounds are equal."""
        return self.function.low < self.function.high

    @cached_property
    def is_equality(self) -> Tensor:
        """`(rows,)` True for each equality constraint."""
        rows = self.slacks.shape[-1]
        return torch.arange(rows, device="cpu") >= rows - self.model.settings.equalities

    @cached_property
    def is_inequality(self) -> Tensor:
        """`(rows,)` True for each inequality constraint."""
        return ~self.is_equality & (piece_mask(self.model.settings, self.slacks.shape[-1]) == 0)

    @cached_property
    def scale(self) -> Tensor:
        """`(B, 1)` The typical size of a term of the Lagrangian."""
        return self.model.value_scale(self.at.multipliers, self.is_movable)

    @cached_property
    def lengths(self) -> Tensor:
        """`(B, n)` How far each unknown moves before the Lagrangian changes by about `scale`."""
        curvature = self.model.hessian.diagonal(0, 1, 2).abs()
        return self.model.sizes.minimum((self.scale / curvature).sqrt()) * self.is_movable

    @cached_property
    def row_lengths(self) -> Tensor:
        """`(B, rows)` How far each row changes when the unknowns move by their `lengths`."""
        of_level = self.scale * piece_mask(self.model.settings, self.slacks.shape[-1])
        return (self.model.jacobian * self.lengths[:, None]).norm(dim=-1) + of_level

    def is_finite(self) -> Tensor:
        """`(B,)` Whether the rows and the gradient are finite. A slack at +∞ is allowed."""
        has_rows = (self.call.rows > -torch.inf).all(-1)
        return has_rows & (self.gradient_graph.isfinite() | ~self.is_movable).all(-1)

    def active_set(self, least_multiplier: float) -> ActiveConstraints:
        """The constraints whose scaled multiplier exceeds their scaled slack by this much.

        A small negative `least_multiplier` takes all that bind. A positive one leaves out those
        that are only weakly active.
        """

        def holds(force: Tensor, slack: Tensor) -> Tensor:
            return (force - slack > least_multiplier) & (slack < _NEARBY)

        points, function = self.at.points, self.function
        pull = self.gradient_graph.detach() * self.lengths / self.scale
        is_high = holds(pull, (function.high - points) / self.lengths)
        is_low = holds(-pull, (points - function.low) / self.lengths) & ~is_high
        side = (is_high.long() - is_low.long()) * self.is_movable
        force = self.at.multipliers * self.row_lengths / self.scale
        is_active = holds(force, self.slacks / self.row_lengths) | self.is_equality
        is_free = self.is_movable & (side == 0)
        return ActiveConstraints(side, is_free, is_active & (self.row_lengths > 0))

    def newton_step(self) -> tuple[KktIterate, Tensor, ActiveConstraints, KktInverse]:
        """The next iterate, whether this one is a KKT point `(B,)`, and what the step took."""
        active, model = self.active_set(-self.tolerance), self.model
        points, given, level = self.at
        multipliers = given * active.is_active
        released = ((given - multipliers)[:, None] @ model.jacobian)[:, 0]
        bound = self.function.high.where(active.side > 0, self.function.low)
        to_bound = (bound - points).where(active.side != 0, 0)
        slacks = self.slacks - _MARGIN * self.tolerance * self.row_lengths * self.is_inequality
        # The conditions are linearised about the point, and taken on the active bounds.
        gradient = self.gradient_graph.detach() - released + _times(model.hessian, to_bound)
        slacks = slacks + _times(model.jacobian, to_bound)
        errors = kkt_conditions(model.settings, active, slacks, gradient, multipliers)
        inverse, size = factorise(model, active, multipliers), points.shape[-1]
        residuals = [
            inverse.units * errors / inverse.units[:, -1:],
            (slacks / self.row_lengths).where(active.is_active, 0),
            (to_bound / self.lengths).where(active.side != 0, 0),
        ]
        is_met = torch.cat(residuals, -1).abs().amax(-1) < _RESIDUAL * self.tolerance
        step = inverse.solve(-errors)
        moved = (points + to_bound + step[:, :size]).clamp(self.function.low, self.function.high)
        ahead = KktIterate(moved, multipliers + step[:, size:-1], level + step[:, -1:])
        return ahead, is_met, active, inverse


def _times(matrix: Tensor, vector: Tensor) -> Tensor:
    return (matrix @ vector[..., None])[..., 0]


def _choose(is_first: Tensor, first: KktIterate, second: KktIterate) -> KktIterate:
    return KktIterate(*(a.where(is_first[:, None], b) for a, b in zip(first, second, strict=True)))


def _halfway(first: KktIterate, second: KktIterate) -> KktIterate:
    return KktIterate(*((a + b) / 2 for a, b in zip(first, second, strict=True)))


class Refined(NamedTuple):
    """A KKT point, and its strongly active constraints."""

    point: KktPoint
    is_met: Tensor  # (B,) whether it is one
    binding: ActiveConstraints  # also has those that bind with a multiplier of 0
    active: ActiveConstraints
    inverse: KktInverse  # on the `active` set


def refine(
    function: UserFunction, settings: Settings, found: SearchResult, is_wanted: Tensor
) -> Refined:
    """Take Newton's steps from the search's answer, in the problems that are wanted `(B,)`."""
    level = found.rows[:, : settings.pieces].amin(-1, True)
    last_finite = trial = KktIterate(found.points, found.multipliers(), level)
    for steps_left in reversed(range(_MOST_STEPS)):
        try:
            point = KktPoint.of(function, settings, found.sizes, trial)
        except OutOfRange:  # the first trial is the search's own, so `point` exists by now
            trial = _halfway(last_finite, trial)
            continue
        ahead, is_met, binding, inverse = point.newton_step()
        is_finite = point.is_finite() & torch.cat(ahead, -1).isfinite().all(-1)
        is_met, last_finite = is_met & is_finite, _choose(is_finite, point.at, last_finite)
        # A step along a curved constraint can miss the margin, and end on a kink's other side.
        is_outside = ((point.slacks < 0) & point.is_inequality).any(-1)
        if not (is_moving := is_wanted & (~is_met | is_outside)).any():
            break
        # A step that leaves the function's domain is halved. The last call is at finite points.
        trial = _choose(is_finite, ahead, _halfway(last_finite, trial))
        trial = _choose(is_moving & (steps_left > 1), trial, last_finite)
    active = point.active_set(point.tolerance)
    if not all(map(torch.equal, active, binding)):
        inverse = factorise(point.model, active, point.at.multipliers * active.is_active)
    # Newton's method may have left for another KKT point.
    is_near = (point.at.level - level).abs() <= settings.tol**0.5 * (point.scale + level.abs())
    return Refined(point, is_met & is_near[:, 0], binding, active, inverse)
