"""The sparse Jacobians and Hessians of the user's function, for a whole batch."""

import numpy as np
import torch
from torch import Tensor

from ...kernels.sqp._state import Settings
from .._function import Call, UserFunction
from .._second_derivatives import has_second_derivatives
from .._unknowns import generic_vector
from ._solver import Solver
from ._sparsity import Pattern, SparseMatrices, find_pattern


class Derivatives:
    """Sparse derivatives, whose patterns the constructor finds. `hessians` may be `None`."""

    def __init__(self, function: UserFunction, settings: Settings) -> None:
        self.function, self.settings, (count, size) = function, settings, function.low.shape
        call = function.near_the_start()  # its own zeros would hide entries of the patterns
        pattern = find_pattern(
            function.products(call, call.rows), (function.rows.count, size), count
        )
        self.jacobians, self.hessians = SparseMatrices(pattern, settings.rounding), None
        self._row_scales = 1 / self._row_sizes(call)
        weights = generic_vector(function.rows.count) * torch.from_numpy(self._row_scales)
        if has_second_derivatives(function, settings, call, weights, function.scales):
            products = function.products(call, function.gradient(call, weights, True))
            keys, diagonal = find_pattern(products, (size, size), count).keys, np.arange(size)
            pattern = Pattern(np.append(keys, diagonal * (size + 1)), (size, size), True)
            self.hessians = SparseMatrices(pattern, settings.rounding)
        self._solver = Solver(*self._patterns(), settings)

    def _row_sizes(self, call: Call) -> np.ndarray:
        """`(B, rows)` Positive numbers in the rows' units."""
        own, sizes = self.jacobians.pattern, np.zeros(call.rows.shape)
        entries = own.entries(self.function.products(call, call.rows), len(sizes))
        np.add.at(sizes.T, own.rows, abs(entries * self.function.scales.numpy()[:, own.columns]).T)
        return np.where((sizes > 0) & (sizes < np.inf), sizes, 1.0)

    def _patterns(self) -> tuple[Pattern, Pattern | None]:
        return self.jacobians.pattern, None if self.hessians is None else self.hessians.pattern

    def solver(self) -> Solver:
        """Return an IPOPT solver for the current sparsity patterns."""
        if (self._solver.jacobian, self._solver.hessian) != self._patterns():
            self._solver = Solver(*self._patterns(), self.settings)
        return self._solver

    def jacobian(self, call: Call, scales: np.ndarray) -> tuple[Pattern, np.ndarray]:
        """The pattern and its entries `(B, entries)`, for unknowns of these `scales` `(B, n)`."""
        products = self.function.products(call, call.rows)
        entries = self.jacobians.entries(products, self._row_scales, scales)
        pattern = self.jacobians.pattern  # perhaps widened by that
        entries[(call.rows == torch.inf).numpy()[:, pattern.rows]] = 0  # such a row never binds
        return pattern, entries

    def hessian(
        self, call: Call, gradient: Tensor, scales: np.ndarray
    ) -> tuple[Pattern, np.ndarray]:
        """Return the pattern and the entries `(B, entries)` of the Jacobian of `gradient`."""
        assert self.hessians is not None
        entries = self.hessians.entries(self.function.products(call, gradient), scales, scales)
        return self.hessians.pattern, entries
