"""Successive interference cancellation, by whitening: exact for collinear users at any SNR.

The users are sorted so that each suffers interference only from those before it. So the last one is
decoded first.
"""

import torch
from torch import Tensor

from ..support._arrays import column_products, detached, in_torch, library_of
from ._physics import abs2

_MOST_SETS = 2**16  # in memory at once


def _whiten(columns: Tensor, interferer: Tensor, snr: Tensor) -> Tensor:
    """Whiten `columns` `(..., M, n)` against the noise plus one interfering user.

    That user has the channel `interferer` `(..., M, 1)`, and `snr` = p/σ² `(..., 1, 1)`.
    """
    gain = column_products(interferer, interferer).real
    inverse = interferer * (1 / library_of(gain).where(gain > 0, gain, 1))
    along = column_products(inverse, columns)
    across = columns - interferer * along
    rounding = column_products(inverse, across)
    return across + interferer * (along * (1 + snr * gain) ** -0.5 - rounding)


def _whitened(h: Tensor, snr: Tensor) -> Tensor:
    """`(..., M, K)` Each user's channel, whitened against the users before it."""
    done = []
    for user in range(h.shape[-1] - 1):
        done.append(h[..., :1])
        h = _whiten(h[..., 1:], done[-1], snr[..., None, user, None])
    return library_of(h).concatenate([*done, h], -1)


def successive_sinr(h: Tensor, snr: Tensor) -> Tensor:
    """`(..., K)` Each user's SINR, for the channels `(..., M, K)` and `snr` = p/σ² `(..., K)`."""
    return snr * abs2(_whitened(h, snr)).sum(-2)


def successive_receivers(h: Tensor, snr: Tensor) -> Tensor:
    """`(..., M, K)` The MMSE receivers that achieve `successive_sinr`, of any scale."""
    white, join = _whitened(h, snr), library_of(h).concatenate
    later = white[..., -1:]
    for user in reversed(range(h.shape[-1] - 1)):
        own = white[..., user, None]
        later = join([own, _whiten(later, own, snr[..., None, user, None])], -1)
    return later


def members(sets: Tensor, users: int) -> Tensor:
    """`(..., K)` 1 for the users whose bits are set in the whole numbers `sets`."""
    return sets[..., None] // 2 ** library_of(sets).arange(users, device=sets.device) % 2


def _worst_set(h: Tensor, snr: Tensor, weights: Tensor) -> Tensor:
    library = library_of(h)
    if h.shape[-2] > 2 * h.shape[-1]:  # the shorter columns then pay for the factorisation
        h = in_torch(lambda tall: torch.linalg.qr(tall, "r")[1], h)
    columns, join = h[:, None], library.concatenate
    nats = total = library.zeros_like(snr[:, :1])
    for user in range(h.shape[-1]):  # each doubles the sets: those without it, then those with it
        own, rest, power = columns[..., :1], columns[..., 1:], snr[:, user, None]
        nats = join([nats, nats + library.log1p(power * abs2(own).sum((-2, -1)))], 1)
        total = join([total, total + weights[:, user, None]], 1)
        if rest.shape[-1]:
            columns = join([rest, _whiten(rest, own, power[..., None, None])], 1)
    return (nats[:, 1:] / total[:, 1:]).argmin(-1) + 1


def bottleneck(h: Tensor, snr: Tensor, weights: Tensor) -> Tensor:
    """`(B, K)` The `members` of the set with the least capacity for its total weight."""
    users = h.shape[-1]
    size = max(1, _MOST_SETS >> users)
    worst = [
        _worst_set(*(detached(value)[first : first + size] for value in (h, snr, weights)))
        for first in range(0, max(len(h), 1), size)
    ]
    return members(library_of(h).concatenate(worst), users)
