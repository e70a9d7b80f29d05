"""The example channel of Liu, Zhang and Chua."""

import torch
from torch import Tensor

_CHANNEL = [
    [0.0082 + 0.0085j, 0.01371 - 0.0022j, 0.0133 + 0.0077j, -0.0081 - 0.0004j],
    [0.0021 + 0.011j, 0.0383 + 0.0125j, 0.0162 + 0.0061j, 0.0113 - 0.0051j],
    [-0.0246 - 0.0104j, 0.0172 + 0.0271j, 0.0236 + 0.0125j, 0.0003 - 0.0136j],
    [-0.0184 - 0.0174j, -0.0364 + 0.0023j, 0.0194 + 0.0031j, -0.0131 - 0.011j],
    [0.0411 + 0.0017j, -0.0371 - 0.0106j, -0.0032 - 0.0064j, -0.0161 + 0.0009j],
    [-0.0002 + 0.0516j, -0.0172 - 0.016j, 0.0202 - 0.0014j, -0.0151 + 0.0075j],
]


def paper_channel(as_printed: bool = False) -> Tensor:
    """Return the paper's example channel: 6 antennas, and users at 1, 1.4, 1.8 and 2 m.

    Args:
        as_printed: The printed matrix has +0.0081 in row 1, column 4. Only −0.0081 reproduces the
            paper's own power table, so that is the default.

    Returns:
        Amplitude gains `(6, 4)`, complex128.

    Example:
        >>> import wpcn_torch as wpcn
        >>> tuple(wpcn.paper_channel().shape)
        (6, 4)
    """
    channel = torch.tensor(_CHANNEL, dtype=torch.complex128)
    if as_printed:
        channel[0, 3] = -channel[0, 3].conj()
    return channel
