"""Warns of a function that would mislead any search."""

from collections.abc import Iterator

import torch
from torch import Tensor

from ..kernels.sqp._scales import FEASIBLE
from ..kernels.sqp._state import Settings
from ..support._errors import warn_user
from ._function import NO_GRAPH, UserFunction
from ._unknowns import generic_vector, name_of

_COUPLED = 1e-4  # of a problem's largest gradient: a change that no rounding explains
_DISTINCT_WEIGHTS = 13  # a prime, so that neighbours along any batch axis are likely to differ


class Checks:
    """Checks of the user's function. The constructor runs those that need no further call."""

    def __init__(self, function: UserFunction, settings: Settings) -> None:
        self.function, first, self.weights = (
            function,
            function.first,
            generic_vector(function.rows.count),
        )
        grad_outputs = self.weights.expand_as(first.rows)
        by_leaf = torch.autograd.grad(
            first.rows, first.leaves, grad_outputs, True, allow_unused=True
        )
        self.unreached = [k for k, by in zip(function.start, by_leaf, strict=True) if by is None]
        if len(self.unreached) == len(function.start):
            raise ValueError(NO_GRAPH)
        if len(first.rows) > 1:
            self._warn_if_coupled(function.flat(first, by_leaf))
        self.weights = self.weights * (
            torch.arange(len(self.weights), device="cpu") < settings.pieces
        )
        gradient = function.gradient(first, self.weights)
        self.suspects = (gradient == 0) & (function.low < function.high)
        self.points, self.rows = first.points, first.rows.detach()
        self.noise = max(FEASIBLE, 100 * settings.rounding)
        # By a gradient that is always 0.
        self.has_false_zero = torch.zeros_like(self.suspects[:, 0])

    def _warn_if_coupled(self, gradient: Tensor) -> None:
        """Warn if weighting one problem changes another's gradient. Powers of 2 scale exactly."""
        places = torch.arange(len(gradient), device="cpu")[:, None]
        factors = 2.0 ** (places % _DISTINCT_WEIGHTS).double()
        weighted = self.function.gradient(self.function.first, factors * self.weights)
        change = (weighted / factors - gradient).abs()
        if (change > _COUPLED * gradient.abs().amax(-1, keepdim=True)).any():
            warn_user(
                "the problems of the batch depend on each other's unknowns, so their answers will "
                "be wrong; look for a norm(), sum() or mean() without dim=, which runs over the "
                "whole batch. If they are one problem, return one value"
            )

    def _entries_of(self, keys: list) -> Tensor:
        marks = [torch.full_like(t, key in keys) for key, t in self.function.start.items()]
        return self.function.layout.flatten(marks) != 0

    def _try_move(self, shift: Tensor) -> tuple[Tensor, Tensor]:
        """Move by `shift`. Return which values change with no gradient, and which have one."""
        function, pieces = self.function, self.function.rows.pieces
        try:
            call = function((self.points + shift).clamp(function.low, function.high))
            has_gradient = function.gradient(call, self.weights) != 0
        except Exception:  # the search itself might never have come here
            return torch.zeros_like(self.has_false_zero), shift != 0
        differs = (call.rows - self.rows).abs() > self.noise * self.rows.abs()
        if (shift[~self._entries_of(self.unreached)] != 0).any():
            differs = differs[:, :pieces]  # a constraint may have a gradient that the value lacks
        return differs.any(-1) & ~(has_gradient & (shift != 0)).any(-1), has_gradient

    def _look_for_steps(self, keys: list) -> Iterator[None]:
        """Move the suspects among these tensors both ways, and past a whole number."""
        scales = self.function.scales * generic_vector(self.points.shape[-1])
        for length in (scales, -scales, *[scales.clamp(min=1)] * bool((scales < 1).any())):
            shift = length * (self.suspects & self._entries_of(keys))
            if not shift.any():
                return
            has_false_zero, has_gradient = self._try_move(shift)
            self.suspects &= ~(has_gradient & (shift != 0))
            yield
            if has_false_zero.any():
                for key in keys:
                    if (own := shift * self._entries_of([key])).any():
                        if not torch.equal(own, shift):
                            has_false_zero = self._try_move(own)[0]
                            yield
                        self._warn_of_steps(key, has_false_zero)
                return

    def _warn_of_steps(self, key: object, has_false_zero: Tensor) -> None:
        self.has_false_zero |= has_false_zero
        cause = (
            "has no graph back to it, so it stays where it is; use it in torch ops, without "
            "detach(), item() or NumPy"
            if key in self.unreached
            else "its gradient there is always 0, as under round(), sign() or a comparison, so it "
            "stays where it is; search over a smooth form, and round afterwards"
        )
        # That has its own warning.
        if has_false_zero.any() and not self.function.watch.has_missing_gradient:
            warn_user(
                f"the function depends on {name_of(key)}, but {cause}. To hold it fixed, take it "
                "out of start"
            )

    def calls(self) -> Iterator[None]:
        """Run the other checks, and yield after each call of the function."""
        change = (self.function(self.points).rows.detach() - self.rows).abs()
        is_random = bool((change > self.noise * self.rows.abs()).any())
        if is_random:
            warn_user(
                f"the function gave two values at one point, {change.nan_to_num(0).max():.1e} "
                "apart, so the search cannot tell a gain; draw any random numbers once, outside "
                "it, and put a neural network with dropout in eval mode"
            )
        yield
        if not is_random:
            yield from self._look_for_steps(self.unreached)
            yield from self._look_for_steps([*self.function.start.keys() - self.unreached])
