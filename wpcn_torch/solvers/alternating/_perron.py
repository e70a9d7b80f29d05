"""The paper's uplink: for fixed receivers, the best common SINR is 1 / max_k ρ(A_k).

Powers are received SNRs and channels have unit norm, so the noise is 1.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from ...model._physics import abs2
from ...support._batch import Batch, iterate
from ..common._matrices import apply, diagonal
from ..common._uplink import Uplink, fit_within, mmse_receivers, receive


def crosstalk(h: Tensor, receivers: Tensor) -> tuple[Tensor, Tensor]:
    """X `(B, K, K)` and y `(B, K)`, with which SINR_k = q_k / (X q + y)_k."""
    heard = abs2(receivers.mH @ h)
    own = diagonal(heard)
    others = 1 - torch.eye(h.shape[-1], dtype=own.dtype, device=h.device)
    return heard * others / own[:, :, None], abs2(receivers).sum(-2) / own


def extended_matrices(x: Tensor, y: Tensor, limits: Tensor) -> Tensor:
    """`(B, K, K+1, K+1)` A_k = [X y; e_kᵀX / P̄_k, y_k / P̄_k] for each user k."""
    largest = torch.cat([x, y[:, :, None]], -1)
    bottom = largest / limits[:, :, None]
    return torch.cat([largest[:, None].expand(-1, x.shape[-1], -1, -1), bottom[:, :, None]], -2)


def perron_powers(x: Tensor, y: Tensor, limits: Tensor, near: Tensor) -> Tensor:
    """`(B, K)` The Perron vector of the A_k with the largest spectral radius.

    Powers can span 30 decades, so the eigenproblem is posed relative to a guess `near`.
    """
    relative = x * near[:, None, :] / near[:, :, None]
    matrices = extended_matrices(relative, y / near, limits / near).nan_to_num(0, 0, 0)
    binding = torch.linalg.eigvals(matrices).real.amax(-1).argmax(-1)
    matrix = matrices[torch.arange(len(x), device=x.device), binding]
    values, vectors = torch.linalg.eig(matrix)
    leading = values.real.argmax(-1)[:, None, None].expand(-1, matrix.shape[-1], 1)
    # One more product makes every entry positive, even one that the eigensolver rounded to zero.
    vector = apply(matrix, vectors.gather(-1, leading)[..., 0].abs())
    return fit_within(near * vector[:, :-1], limits)


@dataclass
class UplinkState(Batch):
    """Powers within their limits, and receivers."""

    limits: Tensor  # (B, K)
    snr: Tensor  # (B, K)
    receivers: Tensor  # (B, M, K)
    sinr: Tensor  # (B,) the least


def fit_powers(h: Tensor, receivers: Tensor, limits: Tensor, near: Tensor) -> UplinkState:
    """The best powers for fixed `receivers`."""
    x, y = crosstalk(h, receivers)
    snr = perron_powers(x, y, limits, near)
    return UplinkState(limits, snr, receivers, (snr / (apply(x, snr) + y)).amin(-1))


def _alternate(uplink: Uplink, state: UplinkState) -> tuple[UplinkState, Tensor]:
    receivers = mmse_receivers(uplink, receive(uplink, state.snr))
    new = fit_powers(uplink.h, receivers, state.limits, state.snr)
    return new, ~(new.sinr > state.sinr * (1 + 1e-12))


def uplink_step(uplink: Uplink, limits: Tensor) -> UplinkState:
    """Alternate MMSE receivers and Perron powers until the common SINR stops rising."""
    level = limits.amin(-1, keepdim=True)
    start = UplinkState(limits, level.expand_as(limits), uplink.h, torch.zeros_like(level[:, 0]))
    return iterate(_alternate, uplink, start, 200)[0]
