"""How one problem's thread reaches the function."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ._coroutine import Coroutine
from ._iterate import Iterate, Scaling
from ._sparsity import Pattern


class Question(NamedTuple):
    """A request: the "rows", their "jacobian", or their weighted "gradient" or "hessian"."""

    wants: str
    point: np.ndarray
    weights: np.ndarray | None = None


@dataclass
class Oracle:
    """Evaluates the function for one problem. Answers are `None` or false once it is cancelled."""

    coroutine: Coroutine
    scaling: Scaling
    highest: Iterate | None = None  # of the points so far that break no constraint at all
    last_value: float = np.nan
    least_change: float = np.inf  # of the value between two calls, other than none

    def evaluate(self, point: np.ndarray) -> Iterate | None:
        """Evaluate the rows at `point`. A rejected trial needs no Jacobian, so that waits."""
        answer = self.coroutine.ask(Question("rows", point))
        if answer is None:
            return None
        here = Iterate(self.scaling, *answer)
        if 0 < abs(here.value - self.last_value) < self.least_change:
            self.least_change = abs(here.value - self.last_value)
        self.last_value = here.value
        is_higher = self.highest is None or here.value > self.highest.value
        if is_higher and here.has_values and here.violation == 0:
            self.highest = here
        return here

    def differentiate(self, here: Iterate) -> bool:
        """Give the iterate its Jacobian, unless it has one."""
        if not hasattr(here, "entries"):
            if (answer := self.coroutine.ask(Question("jacobian", here.point))) is None:
                return False
            here.pattern, here.entries = answer
        return True

    def gradient(self, here: Iterate) -> np.ndarray | None:
        """Return the gradient of the iterate's Lagrangian, straight from autograd."""
        return self.coroutine.ask(Question("gradient", here.point, here.multipliers))

    def hessian(self, here: Iterate, weights: np.ndarray) -> tuple[Pattern, np.ndarray] | None:
        """Return the pattern and the entries of the Hessian of the rows under `weights`."""
        return self.coroutine.ask(Question("hessian", here.point, weights))
