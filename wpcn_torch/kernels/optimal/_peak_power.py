"""A peak power. The least powers for a level are least for every user, so it caps the level."""

import numpy as np

from ..linalg._vectors import copy
from ..runtime._compile import kernel
from ._ascent import climb_from_here
from ._balanced_curve import balance, fit_within, level_range
from ._local_maximum import Climb
from ._mmse import receive
from ._sample import Network

_ROUNDING = 1e-12  # of a level


@kernel
def find_cap(network: Network) -> None:
    """Balance the uplink with the peak powers as its budgets.

    To give every user more than it has there, every user would need more power.
    """
    uplink, cap = network.uplink, network.cap
    balance(uplink, network.most_snr, network.journal)
    cap.user = fit_within(uplink, network.most_snr)
    receive(uplink.mmse)
    cap.level = level_range(uplink, uplink.mmse.sinr, 1.0)[1] * (1 + _ROUNDING)
    copy(cap.snr, uplink.mmse.snr, network.users)


@kernel
def is_past_the_cap(network: Network, factor: float) -> bool:
    """Whether the uplink's `snr` exceeds a peak power by this `factor`, where the search minds."""
    for k in range(network.users if network.cap.level < np.inf else 0):
        if network.uplink.mmse.snr[k] > factor * network.most_snr[k]:
            return True
    return False


@kernel
def climb_at_the_cap(climb: Climb) -> None:
    """Find the best beams there."""
    copy(climb.network.uplink.mmse.snr, climb.network.cap.snr, climb.network.users)
    climb_from_here(climb, False, 0.0)
    climb.found.is_capped = True


@kernel
def climb_up_to_the_cap(climb: Climb, least_rate: float) -> None:
    """From the uplink's `snr`, find a local peak; or the cap, if the peak lies past it."""
    climb_from_here(climb, True, least_rate)
    if is_past_the_cap(climb.network, 1.0):
        climb_at_the_cap(climb)
