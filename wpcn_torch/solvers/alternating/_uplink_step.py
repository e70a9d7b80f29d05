"""The uplink step, problem (18): the best receivers and powers for given power budgets.

For fixed receivers W, Theorem 1 gives the best common SINR as 1 / max_k ρ(A_k), and the powers as
that matrix's Perron vector. For fixed powers, the best receivers are the MMSE ones. The step
alternates between the two. Powers are received SNRs, as `_scaling.py` explains.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from ...model._physics import abs2
from ...support._batch import Batch, iterate
from ..common._matrices import apply, diagonal
from ..common._uplink import Uplink, fit_within, mmse_receivers, receive
from ._scaling import ScaledProblem

_MOST_ROUNDS = 200
_LEAST_GAIN = 1e-12  # of the SINR, relative


@dataclass
class BalancedUplink(Batch):
    """Receivers, and the powers within their budgets at which all users have the same SINR."""

    budgets: Tensor  # (B, K) P̄
    snr: Tensor  # (B, K) the powers p
    receivers: Tensor  # (B, M, K) W
    sinr: Tensor  # (B,) γ; NaN if a user has no power to spend

    @property
    def spectral_radius(self) -> Tensor:
        """`(B,)` max_k ρ(A_k), by (15)."""
        return 1 / self.sinr


def crosstalk(h: Tensor, receivers: Tensor) -> tuple[Tensor, Tensor]:
    """X = DΨ `(B, K, K)` and y = Dσ `(B, K)`, with which (7) is SINR_k = p_k / (X p + y)_k."""
    heard = abs2(receivers.mH @ h)
    own = diagonal(heard)
    others = 1 - torch.eye(h.shape[-1], dtype=own.dtype, device=h.device)
    return heard * others / own[:, :, None], abs2(receivers).sum(-2) / own


def extended_matrices(x: Tensor, y: Tensor, budgets: Tensor) -> Tensor:
    """`(B, K, K+1, K+1)` The matrices of (14): A_k = [X y; e_kᵀX / P̄_k, y_k / P̄_k]."""
    top = torch.cat([x, y[:, :, None]], -1)
    bottom = top / budgets[:, :, None]
    return torch.cat([top[:, None].expand(-1, x.shape[-1], -1, -1), bottom[:, :, None]], -2)


def perron_powers(x: Tensor, y: Tensor, budgets: Tensor, guess: Tensor) -> Tensor:
    """`(B, K)` The powers of Theorem 1: the Perron vector of the A_k with the largest ρ(A_k).

    Powers can span 30 decades, so the eigenproblem is posed relative to a `guess` of them.
    """
    relative = x * guess[:, None, :] / guess[:, :, None]
    matrices = extended_matrices(relative, y / guess, budgets / guess).nan_to_num(0, 0, 0)
    binding = torch.linalg.eigvals(matrices).real.amax(-1).argmax(-1)
    matrix = matrices[torch.arange(len(x), device=x.device), binding]
    values, vectors = torch.linalg.eig(matrix)
    leading = values.real.argmax(-1)[:, None, None].expand(-1, matrix.shape[-1], 1)
    # One more product makes every entry positive, even one that the eigensolver rounded to zero.
    vector = apply(matrix, vectors.gather(-1, leading)[..., 0].abs())
    return fit_within(guess * vector[:, :-1], budgets)


def balance(h: Tensor, receivers: Tensor, budgets: Tensor, guess: Tensor) -> BalancedUplink:
    """Solve (13), SINR balancing for fixed `receivers`, given a `guess` of the powers."""
    x, y = crosstalk(h, receivers)
    snr = perron_powers(x, y, budgets, guess)
    sinr = (snr / (apply(x, snr) + y)).amin(-1)
    return BalancedUplink(budgets, snr, receivers, sinr.where((budgets > 0).all(-1), torch.nan))


def _improve(channels: Uplink, last: BalancedUplink) -> tuple[BalancedUplink, Tensor]:
    """Update the receivers and then the powers. Also return which samples have converged."""
    receivers = mmse_receivers(channels, receive(channels, last.snr))
    new = balance(channels.h, receivers, last.budgets, last.snr)
    return new, ~(new.sinr > last.sinr * (1 + _LEAST_GAIN))


def best_uplink(channels: Uplink, budgets: Tensor) -> BalancedUplink:
    """Alternate MMSE receivers and Perron powers until the common SINR stops rising."""
    least = budgets.amin(-1, keepdim=True)
    no_sinr = torch.zeros_like(least[:, 0])
    start = BalancedUplink(budgets, least.expand_as(budgets), channels.h, no_sinr)
    return iterate(_improve, channels, start, _MOST_ROUNDS)[0]


def uplink_step(problem: ScaledProblem, beams: Tensor) -> BalancedUplink:
    """Find the best uplink within the budgets (4) that the energy `beams` `(B, n, n)` give."""
    return best_uplink(problem.normalised.uplink, problem.budgets_under(beams))
