"""MMSE receivers and SINR balancing, in terms of each user's received SNR q_k = p_k‖h_k‖²/σ².

The level u is the common weighted rate per unit of uplink time, in nats. To reach it, user k needs
the SINR γ_k = exp(w_k u) − 1. The SNRs that just meet all those targets are called balanced, and
form a rising curve q(u).
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from ...model._physics import abs2, unit_columns
from ...support._batch import Batch, where
from ._matrices import apply, diagonal, inverse, real_product
from ._numerics import differential

_ILL_CONDITIONED = 1e4  # past this, the Gram matrix would cost more than 1e-12 of accuracy


def extra_elasticity(nats: Tensor) -> Tensor:
    """η − 1 for η = d ln γ / d ln u at `nats` = ln(1 + γ), accurate for small γ."""
    return torch.where(nats < 1e-3, nats * (nats / 12 + 0.5), -nats / (-nats).expm1() - 1)


@dataclass
class Uplink(Batch):
    """Uplink channels with unit columns."""

    h: Tensor  # (B, M, K)
    gram: Tensor  # (B, K, K)
    weights: Tensor | None  # (B, K)

    @staticmethod
    def of(h: Tensor, weights: Tensor | None) -> tuple["Uplink", Tensor]:
        """The normalised channels, and their gains ‖h_k‖² `(B, K)`."""
        unit, gain = unit_columns(h)
        return Uplink(unit, unit.mH @ unit, weights), gain

    def nats(self, level: Tensor) -> Tensor:
        """ln(1 + γ_k) at the `level` `(B, 1)`: `(B, K)`, or `(B, 1)` without weights."""
        return level if self.weights is None else level * self.weights

    def levels(self, sinr: Tensor) -> Tensor:
        """`(B, K)` The level u that each user reaches."""
        return sinr.log1p() if self.weights is None else sinr.log1p() / self.weights


@dataclass
class Reception(Batch):
    """What MMSE receivers achieve at given received SNRs."""

    snr: Tensor  # (B, K) q
    error: Tensor  # (B, K, K) C = (HᴴH + Q⁻¹)⁻¹; C_kk / q_k is user k's mean squared error
    sinr: Tensor  # (B, K)
    scale: Tensor  # (B, K) 1 / (C_kk (1 − mse_k))

    def coupling(self) -> Tensor:
        """`(B, K, K)` P_kj = −∂ ln γ_k / ∂ ln q_j: user j's share of what disturbs user k."""
        shares = abs2(self.error) * self.scale.unsqueeze(-1) * self.snr.reciprocal().unsqueeze(-2)
        diagonal(shares).zero_()
        return shares


def _needs_qr(error: Tensor) -> Tensor:
    variance = diagonal(error.detach()).real
    return where(~((variance.amax(-1) < _ILL_CONDITIONED) & (variance.amin(-1) > 0)))


def _square_root_form(h: Tensor, snr: Tensor) -> tuple[Tensor, Tensor]:
    """(H F, F) with F Fᴴ = C, from a QR factorisation that never squares H."""
    stacked = torch.cat([h, torch.diag_embed(snr.rsqrt()).to(h.dtype)], -2)
    basis = torch.linalg.qr(stacked)[0]
    return basis[:, : h.shape[-2]], basis[:, h.shape[-2] :] * snr.sqrt()[:, :, None]


def receive(uplink: Uplink, snr: Tensor) -> Reception:
    """Apply MMSE receivers at the received SNRs `(B, K)`."""
    error = inverse(uplink.gram, snr.reciprocal())
    hard = _needs_qr(error)
    if len(hard) and error.requires_grad:
        # A singular inverse would put NaN in the gradient even though it is replaced below.
        identity = torch.eye(snr.shape[-1], dtype=error.dtype, device=snr.device)
        error = inverse(uplink.gram.index_put((hard,), identity), snr.reciprocal())
    # This is 1 − mse, without the cancellation at low SNR.
    captured = real_product(uplink.gram, error).sum(-1)
    if len(hard):
        seen, factor = _square_root_form(uplink.h[hard], snr[hard])
        error = error.index_put((hard,), factor @ factor.mH)
        exact = real_product(uplink.h[hard], seen @ factor.mH).sum(-2)
        mse = abs2(factor).sum(-1) / snr[hard]
        captured = captured.index_put((hard,), torch.where(mse < 0.999, 1 - mse, exact))
    variance = diagonal(error).real
    return Reception(snr, error, captured * snr / variance, (captured * variance).reciprocal())


def mmse_receivers(uplink: Uplink, reception: Reception) -> Tensor:
    """`(B, M, K)` unit columns w_k ∝ (σ²I + Σ p_j h_j h_jᴴ)⁻¹ h_k."""
    receivers = uplink.h @ reception.error
    hard = _needs_qr(reception.error)
    if len(hard):
        seen, factor = _square_root_form(uplink.h[hard], reception.snr[hard])
        receivers = receivers.index_put((hard,), seen @ factor.mH)
    return unit_columns(receivers)[0]


def sinr_response(coupling: Tensor) -> Tensor:
    """`(B, K, K)` A⁻¹ for A = ∂ ln γ / ∂ ln q = I − P, kept finite if noise is rounded away."""
    return inverse(-coupling, (coupling.detach().sum(-1) + 1e-14).clamp(min=1))


def fit_within(values: Tensor, limits: Tensor) -> Tensor:
    """Scale each row of `values` until one entry meets its limit and none exceeds it."""
    return torch.minimum(values * (limits / values).amin(-1, keepdim=True), limits)


def follow_curve(uplink: Uplink, sinr: Tensor, coupling: Tensor) -> tuple[Tensor, Tensor]:
    """How a balanced point moves with the weights and with its `sinr` `(B, K)`, if u is to stay.

    Returns the change of ln q (zero, with its gradient) and the slope d ln q / d ln u.
    """
    response = sinr_response(coupling.detach())
    nats = uplink.nats(uplink.levels(sinr).detach().amin(-1, keepdim=True))
    elasticity = extra_elasticity(nats.detach()) + 1
    return apply(response, differential((nats.expm1() / sinr).log())), apply(response, elasticity)


def linearise_balance(
    uplink: Uplink, snr: Tensor, sinr: Tensor, coupling: Tensor, limits: Tensor
) -> Tensor:
    """Attach their first derivative to balanced `snr` `(B, K)`, of which one is at its limit.

    The `limits` and the `sinr` carry the gradients.
    """
    drift, slope = follow_curve(uplink, sinr, coupling)
    tight = (limits.detach() / snr).argmin(-1, keepdim=True)
    room = ((differential(limits.log()) - drift) / slope).gather(-1, tight)
    return snr * (drift + slope * room).exp()
