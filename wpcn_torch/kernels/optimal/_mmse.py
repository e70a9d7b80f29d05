"""MMSE receivers, in terms of each user's received SNR q_k = p_k‖h_k‖²/σ².

With unit channels and C = (HᴴH + Q⁻¹)⁻¹, the receivers are H C, and C_kk / q_k is user k's mean
squared error.
"""

from typing import Annotated

import numpy as np

from ..inputs._links import Link, find_basis
from ..linalg._factorisations import invert_hermitian
from ..linalg._matrices import gram, matmul
from ..linalg._orthogonal import gram_schmidt
from ..linalg._vectors import inner, scaled
from ..runtime._compile import kernel
from ..runtime._records import MAX_USERS, ComplexMatrix, ComplexVector, Rows, Vector

_ILL_CONDITIONED = 1e4  # past this, the Gram matrix would cost more than 1e-12 of accuracy
_LOW_SNR_ERROR = 0.999  # past this mean squared error, 1 − mse loses its digits


class Mmse:
    """The uplink channels, and how they behave at the SNRs `snr`."""

    users: int
    link: Link
    snr: Vector  # q
    # From `receive`:
    error: ComplexMatrix  # C
    sinr: Vector
    scale: Vector  # 1 / (C_kk (1 − mse_k))
    is_ill_conditioned: bool
    reduced_receivers: ComplexMatrix  # if so, (H C)ᵀ in the link's basis
    # From `write_receivers`:
    receivers: Rows  # (H C)ᵀ
    # Scratch
    column: ComplexVector  # of C
    transposed: ComplexMatrix  # Cᵀ
    stacked: Annotated[np.ndarray, "c16", (MAX_USERS, 2 * MAX_USERS + 2)]  # [H; Q^(−1/2)]ᵀ
    triangle: ComplexMatrix  # of its QR factorisation
    root: ComplexMatrix  # conj(F), for F Fᴴ = C


@kernel
def _square_root_form(mmse: Mmse) -> None:
    """Find C and H C in a way that never squares H.

    Orthonormalising the columns of [H; Q^(−1/2)] gives [H F; Q^(−1/2) F], with F Fᴴ = C.
    """
    users, link, stacked = mmse.users, mmse.link, mmse.stacked
    find_basis(link)
    for k in range(users):
        for i in range(link.rank):
            stacked[k, i] = link.reduced[k, i]
        for j in range(users):
            stacked[k, link.rank + j] = 0
        stacked[k, link.rank + k] = 1 / np.sqrt(mmse.snr[k])
    gram_schmidt(mmse.triangle, stacked, users, link.rank + users, 0.0)
    for k in range(users):
        for i in range(users):
            mmse.root[k, i] = scaled(np.sqrt(mmse.snr[k]), stacked[i, link.rank + k].conjugate())
    gram(mmse.error, mmse.root, users, users)
    matmul(mmse.reduced_receivers, mmse.root, stacked, users, users, link.rank)


@kernel
def _captured(mmse: Mmse, k: int) -> float:
    """1 − mse_k. As h_kᴴ (H C)_k, it has no cancellation at low SNR."""
    link, variance = mmse.link, mmse.error[k, k].real
    if not mmse.is_ill_conditioned:
        return inner(link.gram, k, mmse.error, k, mmse.users).real
    if variance > _LOW_SNR_ERROR * mmse.snr[k]:
        return inner(link.reduced, k, mmse.reduced_receivers, k, link.rank).real
    return 1 - variance / mmse.snr[k]


@kernel
def receive(mmse: Mmse) -> None:
    """Apply MMSE receivers at `snr`."""
    users, error = mmse.users, mmse.error
    for k in range(users):
        for j in range(k):
            error[k, j] = mmse.link.gram[k, j]
        error[k, k] = 1 + 1 / mmse.snr[k]
    mmse.is_ill_conditioned = not invert_hermitian(error, users, mmse.column)
    for k in range(users):
        if error[k, k].real > _ILL_CONDITIONED:
            mmse.is_ill_conditioned = True
    if mmse.is_ill_conditioned:
        _square_root_form(mmse)
    for k in range(users):
        captured = _captured(mmse, k)
        mmse.scale[k] = 1 / (captured * error[k, k].real)
        mmse.sinr[k] = captured * captured * mmse.snr[k] * mmse.scale[k]


@kernel
def write_receivers(mmse: Mmse, out: np.ndarray) -> None:
    """After `receive`, find the `receivers`, and fill `out` `(M, K)` with them at norm 1."""
    users, link, receivers = mmse.users, mmse.link, mmse.receivers
    if mmse.is_ill_conditioned:
        matmul(receivers, mmse.reduced_receivers, link.basis, users, link.rank, link.antennas)
    else:
        for k in range(users):
            for j in range(users):
                mmse.transposed[k, j] = mmse.error[j, k]
        matmul(receivers, mmse.transposed, link.channel, users, users, link.antennas)
    for k in range(users):
        scale = 1 / np.sqrt(inner(receivers, k, receivers, k, link.antennas).real)
        for m in range(link.antennas):
            out[m, k] = scaled(scale, receivers[k, m])
