"""A search may stall on the maximum itself, because it measures by the wrong size.

Each remedy here could also pass a point that is no maximum, so it serves only a search that has
stalled twice.
"""

import numpy as np

from ..runtime._compile import kernel
from ._scales import extent
from ._state import LocalSearch

# Of a term's size. In single precision, a steep function's rounding is as large as a real gain.
_CANCELLED_DIGITS, _DOUBLE_ROUNDING = 16.0, float(np.finfo(np.float64).eps)
_FAR = 1e-3  # of the start's size: unknowns that have all shrunk to this began far too large


@kernel
def cancellation_noise(least_change: float, sensitivity: float) -> float:
    """The rounding of a value whose terms cancel, as those of f(x) − f* do at the maximum.

    Such a value moves in steps of its terms' last digit, which the `least_change` among close
    trials shows. The `sensitivity` at the start bounds the size of those terms.
    """
    return _CANCELLED_DIGITS * min(least_change, _DOUBLE_ROUNDING * sensitivity)


@kernel
def allow_for_cancellation(search: LocalSearch) -> bool:
    """Count the value as 0 from now on, if it is no more than rounding. True if that is new."""
    best, stopping = search.progress.best, search.progress.stopping
    noise = cancellation_noise(stopping.least_change, stopping.sensitivity)
    if stopping.cancellation > 0 or not (best.is_feasible and abs(best.value) < noise):
        return False
    stopping.cancellation = noise
    return True


@kernel
def forget_a_far_start(search: LocalSearch) -> bool:
    """Rescale to the point, if it is a smooth maximum far smaller than the start. True if so.

    On a kink the start's size stays, since only so long a probe finds the way along a ridge.
    """
    progress, now = search.progress, extent(search)
    is_smooth = abs(progress.stopping.smooth_at - progress.merit) <= progress.stopping.negligible
    if not (is_smooth and 0 < now < _FAR * progress.first_extent):
        return False
    for unknown in search.unknowns:
        unknown.first_scale *= now / progress.first_extent
        unknown.scale = min(unknown.scale, unknown.first_scale)
    progress.stopping.sensitivity = 0.0
    return True
