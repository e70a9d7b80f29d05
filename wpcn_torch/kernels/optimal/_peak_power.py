"""A limit on the users' transmit power.

The least powers that reach a level are least for every user at once. So a peak power does nothing
but put an upper bound on the level.
"""

import numpy as np

from ..linalg._vectors import copy
from ..runtime._compile import kernel
from ._ascent import ascend_from_here
from ._balanced_curve import balance, fit_within, level_range
from ._local_maximum import Ascent
from ._mmse import receive
from ._sample import Sample

_ROUNDING = 1e-12  # of a level


@kernel
def find_peak_limit(sample: Sample) -> None:
    """Balance the uplink with the peak powers as its budgets.

    To give every user more than it has there, every user would need more power.
    """
    uplink, peak_limit = sample.uplink, sample.peak_limit
    balance(uplink, sample.most_snr, sample.log)
    peak_limit.user = fit_within(uplink, sample.most_snr)
    receive(uplink.mmse)
    peak_limit.level = level_range(uplink, uplink.mmse.sinr, 1.0)[1] * (1 + _ROUNDING)
    copy(peak_limit.snr, uplink.mmse.snr, sample.users)


@kernel
def exceeds_peak_power(sample: Sample, factor: float) -> bool:
    """Tell whether the uplink's `snr` exceeds a peak power by `factor`, if the search has one."""
    for k in range(sample.users if sample.peak_limit.level < np.inf else 0):
        if sample.uplink.mmse.snr[k] > factor * sample.most_snr[k]:
            return True
    return False


@kernel
def ascend_at_peak_power(ascent: Ascent) -> None:
    """Find the best beams at the highest level that the peak powers allow."""
    copy(ascent.sample.uplink.mmse.snr, ascent.sample.peak_limit.snr, ascent.sample.users)
    ascend_from_here(ascent, False, 0.0)
    ascent.found.is_peak_limited = True


@kernel
def ascend_within_peak_power(ascent: Ascent, least_rate: float) -> None:
    """From the uplink's `snr`, find a local maximum within the peak powers."""
    ascend_from_here(ascent, True, least_rate)
    if exceeds_peak_power(ascent.sample, 1.0):
        ascend_at_peak_power(ascent)
