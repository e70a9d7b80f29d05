"""Statistics of rates as fractions of the optimum, which files and logs call `share`."""

import torch
from torch import Tensor

from ._errors import warn_user

# With fewer samples, there is over a 5% chance that none lies in the worst 1% of all channels.
_ENOUGH_FOR_THE_TAIL = 300


def warn_if_too_few(samples: int) -> None:
    """Warn if a test set of this size says little about the worst channels."""
    if samples < _ENOUGH_FOR_THE_TAIL:
        warn_user(
            f"{samples} test samples are too few for the tail: share_p5, share_p1 and share_worst "
            f"will tend to look better than they are. At least {_ENOUGH_FOR_THE_TAIL} are needed, "
            "and the test gets a tenth of stored channels, up to validation_samples. Or test on "
            "fresh draws, with compare or `wpcn eval`"
        )


def share_statistics(share: Tensor) -> dict[str, float]:
    """Return the mean and the tail of the fractions `(N,)`, or nothing if there are none."""
    if not len(share):
        return {}
    p5, p1 = torch.quantile(share, share.new_tensor([0.05, 0.01]))
    found = {"mean": share.mean(), "p5": p5, "p1": p1, "worst": share.min()}
    return {f"share_{name}": float(value) for name, value in found.items()}
