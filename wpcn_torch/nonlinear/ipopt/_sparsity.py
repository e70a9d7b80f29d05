"""A batch of sparse matrices A, known only by the products wᵀA that backward passes give.

Rows that share no column can share a pass (Gebremedhin, Manne and Pothen, What color is your
Jacobian?, SIAM Review 47, 2005). All the problems of a batch have one pattern.
"""

from collections.abc import Callable, Iterator
from functools import cached_property

import casadi
import numpy as np
import torch
from torch import Tensor

from .._unknowns import generic_vector

# From the weights `(passes, 1 or B, rows)` to the products `(passes, B, columns)`.
Products = Callable[[Tensor], Tensor]

_MOST_NUMBERS = 2**20  # in the products of one batched pass


def _in_colours(
    products: Products, colours: np.ndarray, weights: Tensor, numbers: int
) -> Iterator[tuple[int, np.ndarray]]:
    """A few colours at a time: the first, and their products. A pass gives so many `numbers`."""
    step, count = max(1, _MOST_NUMBERS // numbers), colours.max() + 1
    for first in range(0, count, step):
        is_in = torch.from_numpy(np.arange(first, min(first + step, count))[:, None] == colours)
        yield first, products(is_in[:, None] * weights).numpy()


class Pattern:
    """Where a matrix of this `shape` may be nonzero, column by column."""

    def __init__(
        self, keys: np.ndarray, shape: tuple[int, int], is_symmetric: bool = False
    ) -> None:
        """Build a pattern from its entries' `keys`, each of which is column · rows + row."""
        if is_symmetric:
            keys = np.concatenate([keys, keys % shape[0] * shape[0] + keys // shape[0]])
        self.keys, self.shape, self.is_symmetric = np.unique(keys), shape, is_symmetric
        self.columns, self.rows = np.divmod(self.keys, max(shape[0], 1))

    def __or__(self, other: "Pattern") -> "Pattern":
        return Pattern(np.concatenate([self.keys, other.keys]), self.shape, self.is_symmetric)

    def sparsity(self) -> casadi.Sparsity:
        """Convert the pattern to CasADi's type."""
        starts = np.searchsorted(self.columns, np.arange(self.shape[1] + 1))
        return casadi.Sparsity(*self.shape, starts.tolist(), self.rows.tolist())

    @cached_property
    def colours(self) -> np.ndarray:
        """The colour of each row. In a symmetric matrix, an entry may be read from its mirror."""
        own = self.sparsity()
        found = own.star_coloring() if self.is_symmetric else own.T.uni_coloring(own)
        colours = np.zeros(self.shape[0], np.int64)
        colours[found.row()] = found.get_col()
        return colours

    @cached_property
    def _sources(self) -> tuple[np.ndarray, np.ndarray]:
        """The colour and the column that hold each entry alone."""
        places = self.colours[self.rows] * self.shape[1] + self.columns
        _, group, counts = np.unique(places, return_inverse=True, return_counts=True)
        mirrored = (
            self.colours[self.columns] * self.shape[1] + self.rows if self.is_symmetric else 0
        )
        return np.divmod(np.where(counts[group] == 1, places, mirrored), self.shape[1])

    def entries(self, products: Products, count: int) -> np.ndarray:
        """`(B, entries)` Recover the nonzeros of the `count` matrices from their `products`."""
        found, (colours, columns) = np.zeros((count, len(self.keys))), self._sources
        ones = torch.ones((), dtype=torch.float64, device="cpu")
        for first, part in _in_colours(products, self.colours, ones, count * self.shape[1]):
            own = (colours >= first) & (colours < first + len(part))
            found[:, own] = part[colours[own] - first, :, columns[own]].T
        return found

    def left_product(self, weights: np.ndarray, entries: np.ndarray) -> np.ndarray:
        """wᵀA, for one matrix."""
        return np.bincount(self.columns, weights[self.rows] * entries, self.shape[1])

    def right_product(self, entries: np.ndarray, vector: np.ndarray) -> np.ndarray:
        """A v, for one matrix."""
        return np.bincount(self.rows, entries * vector[self.columns], self.shape[0])


def find_pattern(products: Products, shape: tuple[int, int], count: int) -> Pattern:
    """Halve blocks of rows until they are single. Blocks that share no column are probed at once.

    For a banded matrix the passes grow with the logarithm of the rows.
    """
    rows, columns = map(int, shape)
    blocks, weights = Pattern(np.arange(columns), (1, columns)), generic_vector(rows)
    for level in reversed(range(max(1, (rows - 1).bit_length()))):
        halves, keys = np.arange(rows) >> level, []
        colours = 2 * blocks.colours[halves // 2] + halves % 2
        size = halves[-1] + 1
        for first, part in _in_colours(products, colours, weights, count * columns):
            is_nonzero = ((part != 0) & np.isfinite(part)).any(1)
            for half in (0, 1):
                place = 2 * blocks.colours[blocks.rows] + half - first
                own = np.flatnonzero((place >= 0) & (place < len(part)))
                own = own[is_nonzero[place[own], blocks.columns[own]]]
                own = own[2 * blocks.rows[own] + half < size]
                keys.append(blocks.columns[own] * size + 2 * blocks.rows[own] + half)
        blocks = Pattern(np.concatenate(keys), (size, columns))
    return blocks


class SparseMatrices:
    """A pattern that is checked at each use, and widened where it has missed an entry."""

    def __init__(self, pattern: Pattern, rounding: float) -> None:
        self.pattern, self.tolerance = pattern, rounding**0.5

    def _errors(
        self, entries: np.ndarray, weights: np.ndarray, true: np.ndarray, scales: np.ndarray
    ) -> np.ndarray:
        """`(B,)` By how much the `entries` miss one more product, as a share of its terms."""
        own = self.pattern
        terms = (weights[:, own.rows] * entries).ravel()
        places = (np.arange(len(entries))[:, None] * own.shape[1] + own.columns).ravel()
        net, gross = (
            np.bincount(places, t, true.size).reshape(true.shape) for t in (terms, abs(terms))
        )
        with np.errstate(all="ignore"):
            errors = (abs(net - true) * scales).max(-1) / ((gross + abs(true)) * scales).max(-1)
        return np.nan_to_num(errors)

    def entries(self, products: Products, row_scales: np.ndarray, scales: np.ndarray) -> np.ndarray:
        """`(B, entries)` The nonzeros. Their check is scaled by `(B, rows)` and `(B, columns)`."""
        weights = row_scales * generic_vector(self.pattern.shape[0]).numpy()
        true = products(torch.from_numpy(weights)[None])[0].numpy()
        entries = self.pattern.entries(products, len(scales))
        if self._errors(entries, weights, true, scales).max() > self.tolerance:
            self.pattern |= find_pattern(products, self.pattern.shape, len(scales))
            entries = self.pattern.entries(products, len(scales))
            # What is left is the function's own rounding, which no search for entries can mend.
            left = self._errors(entries, weights, true, scales).max()
            self.tolerance = max(self.tolerance, 2 * left)
        return entries
