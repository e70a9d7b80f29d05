"""A gradient may be infinite on a bound, as that of √x is at 0. Just inside, it is not."""

import numpy as np

from ..linalg._vectors import clamp
from ..runtime._compile import kernel
from ._probes import nudged
from ._state import Goal, LocalSearch, Purpose


@kernel
def _is_steep(jacobian: np.ndarray, i: int) -> bool:
    total = 0.0
    for j in range(len(jacobian)):
        total += abs(jacobian[j, i])
    return not total < np.inf


@kernel
def leave_steep_bounds(
    search: LocalSearch, goal: Goal, values: np.ndarray, jacobian: np.ndarray
) -> bool:
    """Move the trial off such bounds: a start well inside, and else by a hair. True if it moved."""
    is_start, has_any = search.progress.purpose == Purpose.START.value, False
    for i, unknown in enumerate(search.unknowns):
        place, is_free = unknown.trial, unknown.low < unknown.high
        if is_free and (place == unknown.low or place == unknown.high) and _is_steep(jacobian, i):
            if is_start:
                unknown.trial = nudged(place, unknown.low, unknown.high, unknown.scale, i)
            elif np.isfinite(values[0]) and not unknown.has_steep_bound:
                hair = goal.rounding * (abs(place) + goal.rounding * unknown.scale)
                if place == unknown.low:
                    unknown.low = min(place + hair, unknown.high)
                else:
                    unknown.high = max(place - hair, unknown.low)
                unknown.trial = clamp(place, unknown.low, unknown.high)
                unknown.has_steep_bound = True
            has_any = has_any or unknown.trial != place
    return has_any
