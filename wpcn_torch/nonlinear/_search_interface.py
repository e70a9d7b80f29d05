"""What `maximise` needs of a search."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from enum import IntEnum

import numpy as np
import torch
from torch import Tensor

from ..support._arrays import as_array
from ..support._errors import OutOfRange

# Points `(B, n)` and multipliers `(B, rows)`, whose Lagrangians sum to a stationary one.
Mix = list[tuple[Tensor, Tensor]]


class Gradient(IntEnum):
    """Classifies an unknown's derivatives over all the rows."""

    USUAL = 0
    ZERO = 1
    NOT_FINITE = 2

    @staticmethod
    def kinds(sizes: np.ndarray) -> np.ndarray:
        """Classify unknowns from the `sizes` of their gradients, in any norm over the rows."""
        return Gradient.ZERO * (sizes == 0) + Gradient.NOT_FINITE * ~np.isfinite(sizes)


@dataclass
class BestSoFar:
    """The status of B problems so far, at the highest feasible or least infeasible point."""

    ending: np.ndarray
    value: np.ndarray
    violation: np.ndarray  # the worst, in its own unit
    is_feasible: np.ndarray


@dataclass
class SearchResult:
    """The best point of each problem, with its multipliers and residual, on the CPU."""

    mix: Mix  # its multipliers are 0 for a problem that has not converged
    points: Tensor  # (B, n)
    sizes: Tensor  # (B, n) about how far each unknown may move
    residual: Tensor  # (B,)
    rows: Tensor  # (B, rows)
    row_sizes: Tensor  # (B, rows) |row| + Σ |gradient · x|
    gradients: Tensor  # (B, n) of `Gradient`
    held: Tensor  # (B, n) that Lagrangian's gradient in the unknowns that a bound holds, else 0

    @staticmethod
    def of(mix: Mix, *arrays: np.ndarray) -> "SearchResult":
        """Build one from NumPy arrays of the fields after `mix`, in their order."""
        return SearchResult(mix, *map(torch.from_numpy, arrays))

    def multipliers(self) -> Tensor:
        """`(B, rows)` The maximum's multipliers: the sum of those in the `mix`."""
        return torch.stack([multipliers for _, multipliers in self.mix]).sum(0)


class BatchSearch(ABC):
    """The searches of a batch."""

    @abstractmethod
    def calls(self) -> Iterator[None]:
        """Advance until all have ended. Yield after each call of the function, the first too."""

    @abstractmethod
    def best_so_far(self) -> BestSoFar:
        """Return copies of each problem's status and best value. It is cheap."""

    @abstractmethod
    def search_result(self) -> SearchResult:
        """Return the full result so far, without calling the function."""

    @abstractmethod
    def describe(self, problem: int) -> str:
        """Describe the state of one problem's search, for the debug log."""


def culprits(refusal: OutOfRange, count: int, suspects: np.ndarray) -> np.ndarray:
    """Tell which of the `suspects` had a trial out of range: all, unless the error shows which."""
    if refusal.wrong is not None and refusal.wrong.numel() % count == 0:
        is_wrong = as_array(refusal.wrong.reshape(count, -1).any(-1))
        if is_wrong[suspects].any():
            return suspects[is_wrong[suspects]]
    return suspects
