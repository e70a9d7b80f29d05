"""How one problem's thread reaches the function."""

from typing import NamedTuple

import numpy as np

from ._iterate import Frame, Iterate
from ._sparsity import Pattern
from ._turns import Turn


class Question(NamedTuple):
    """For the "rows" or their "jacobian", or the "gradient" or "hessian" of their weighted sum."""

    wants: str
    point: np.ndarray
    weights: np.ndarray | None = None


class Oracle(NamedTuple):
    """Each answer is `None`, or false, once the search has been cancelled."""

    turn: Turn
    frame: Frame

    def evaluate(self, point: np.ndarray) -> Iterate | None:
        """Without the Jacobian, which a trial that fails does not need."""
        answer = self.turn.ask(Question("rows", point))
        return None if answer is None else Iterate(self.frame, *answer)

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
