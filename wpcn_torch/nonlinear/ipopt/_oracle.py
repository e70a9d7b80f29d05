"""How one problem's thread reaches the function."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ._coroutine import Turn
from ._iterate import Frame, Iterate
from ._sparsity import Pattern


class Question(NamedTuple):
    """For the "rows" or their "jacobian", or the "gradient" or "hessian" of their weighted sum."""

    wants: str
    point: np.ndarray
    weights: np.ndarray | None = None


@dataclass
class Oracle:
    """Each answer is `None`, or false, once the search has been cancelled."""

    turn: Turn
    frame: Frame
    highest: Iterate | None = None  # of the points so far that break no constraint at all
    last_value: float = np.nan
    least_change: float = np.inf  # of the value between two calls, other than none

    def evaluate(self, point: np.ndarray) -> Iterate | None:
        """Without the Jacobian, which a trial that fails does not need."""
        answer = self.turn.ask(Question("rows", point))
        if answer is None:
            return None
        here = Iterate(self.frame, *answer)
        if 0 < abs(here.value - self.last_value) < self.least_change:
            self.least_change = abs(here.value - self.last_value)
        self.last_value = here.value
        is_higher = self.highest is None or here.value > self.highest.value
        if is_higher and here.has_values and here.violation == 0:
            self.highest = here
        return here

    def differentiate(self, here: Iterate) -> bool:
        """Give it its Jacobian."""
        if not hasattr(here, "entries"):
            if (answer := self.turn.ask(Question("jacobian", here.point))) is None:
                return False
            here.pattern, here.entries = answer
        return True

    def gradient(self, here: Iterate) -> np.ndarray | None:
        """Of its Lagrangian, straight from autograd."""
        return self.turn.ask(Question("gradient", here.point, here.multipliers))

    def hessian(self, here: Iterate, weights: np.ndarray) -> tuple[Pattern, np.ndarray] | None:
        """Its pattern and its entries."""
        return self.turn.ask(Question("hessian", here.point, weights))
