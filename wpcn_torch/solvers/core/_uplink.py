"""MMSE receivers and SINR balancing, in terms of each user's received SNR q_k = p_k‖h_k‖²/σ².

The balanced points, where all users have one SINR γ, form a rising curve q(γ).
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..._batch import Batch, iterate, where
from ..._physics import abs2
from ._numerics import (
    add_diagonal,
    apply,
    change,
    diagonal,
    dot,
    inverse,
    real_product,
    unit_columns,
)

MAX_STEP = 2.5  # in ln q; Newton's model is not trusted further
_ILL_CONDITIONED = 1e4  # past this, the Gram matrix would cost more than 1e-12 of accuracy


@dataclass
class Uplink(Batch):
    """Uplink channels with unit columns."""

    h: Tensor  # (B, M, K)
    gram: Tensor  # (B, K, K)

    @staticmethod
    def of(h: Tensor) -> tuple["Uplink", Tensor]:
        """The normalised channels, and their gains ‖h_k‖² `(B, K)`."""
        unit, gain = unit_columns(h)
        return Uplink(unit, unit.mH @ unit), gain


@dataclass
class Reception(Batch):
    """What MMSE receivers achieve at given received SNRs."""

    snr: Tensor  # (B, K) q
    error: Tensor  # (B, K, K) C = (HᴴH + Q⁻¹)⁻¹; C_kk / q_k is user k's mean squared error
    sinr: Tensor  # (B, K)
    scale: Tensor  # (B, K) 1 / (C_kk (1 − mse_k))

    def coupling(self) -> Tensor:
        """`(B, K, K)` P_kj = −∂ ln γ_k / ∂ ln q_j: user j's share of what disturbs user k."""
        shares = abs2(self.error) * (self.scale[:, :, None] / self.snr[:, None, :])
        diagonal(shares).zero_()
        return shares


def _needs_qr(error: Tensor) -> Tensor:
    variance = diagonal(error.detach()).real
    return where(~((variance < _ILL_CONDITIONED) & (variance > 0)).all(-1))


def _square_root_form(h: Tensor, snr: Tensor) -> tuple[Tensor, Tensor]:
    """(H F, F) with F Fᴴ = C, from a QR factorisation that never squares H."""
    stacked = torch.cat([h, torch.diag_embed(snr.rsqrt()).to(h.dtype)], -2)
    basis = torch.linalg.qr(stacked)[0]
    return basis[:, : h.shape[-2]], basis[:, h.shape[-2] :] * snr.sqrt()[:, :, None]


def receive(uplink: Uplink, snr: Tensor) -> Reception:
    """Apply MMSE receivers at the received SNRs `(B, K)`."""
    regularised = add_diagonal(uplink.gram, 1 / snr)
    error = inverse(regularised)
    hard = _needs_qr(error)
    if len(hard) and error.requires_grad:
        # A singular inverse would put NaN in the gradient even though it is replaced below.
        identity = torch.eye(snr.shape[-1], dtype=error.dtype, device=snr.device)
        error = inverse(regularised.index_put((hard,), identity))
    # This is 1 − mse, without the cancellation at low SNR.
    captured = real_product(uplink.gram, error).sum(-1)
    if len(hard):
        seen, factor = _square_root_form(uplink.h[hard], snr[hard])
        error = error.index_put((hard,), factor @ factor.mH)
        exact = real_product(uplink.h[hard], seen @ factor.mH).sum(-2)
        mse = abs2(factor).sum(-1) / snr[hard]
        captured = captured.index_put((hard,), torch.where(mse < 0.999, 1 - mse, exact))
    variance = diagonal(error).real
    return Reception(snr, error, captured * snr / variance, 1 / (variance * captured))


def mmse_receivers(uplink: Uplink, reception: Reception) -> Tensor:
    """`(B, M, K)` unit columns w_k ∝ (σ²I + Σ p_j h_j h_jᴴ)⁻¹ h_k."""
    receivers = uplink.h @ reception.error
    hard = _needs_qr(reception.error)
    if len(hard):
        seen, factor = _square_root_form(uplink.h[hard], reception.snr[hard])
        receivers = receivers.index_put((hard,), seen @ factor.mH)
    return unit_columns(receivers)[0]


def sinr_jacobian(coupling: Tensor) -> Tensor:
    """`(B, K, K)` A = ∂ ln γ / ∂ ln q = I − P, kept invertible where noise is lost in rounding."""
    return add_diagonal(-coupling, (coupling.detach().sum(-1) + 1e-14).clamp(min=1))


@dataclass
class Tangent(Batch):
    """The balanced curve near a point: ln q(γ) ≈ ln q + correction + slope · (ln γ − log_sinr)."""

    coupling: Tensor  # (B, K, K) P
    response: Tensor  # (B, K, K) A⁻¹
    excess: Tensor  # (B, K) slope − 1, which is tiny at low SNR
    slope: Tensor  # (B, K) m = A⁻¹ 1
    correction: Tensor  # (B, K) the shortest step to the curve
    log_sinr: Tensor  # (B, 1)


def tangent(reception: Reception) -> Tangent:
    """Linearise the balanced curve at `reception`, which need not lie on it."""
    coupling = reception.coupling()
    response = inverse(sinr_jacobian(coupling))
    log_sinr = reception.sinr.log()
    lowest, highest = log_sinr.aminmax(dim=-1, keepdim=True)
    sides = torch.stack([coupling.sum(-1), highest - log_sinr], -2)
    excess, lift = (sides @ response.mT).unbind(-2)
    slope = 1 + excess
    along = dot(slope, lift) / dot(slope, slope)
    correction = limit_step(lift - slope * along)
    return Tangent(
        coupling, response, excess, slope, correction, (highest - along).clamp(min=lowest)
    )


def slope_derivative(reception: Reception, local: Tangent) -> Tensor:
    """`(B, K)` d slope / d ln γ along the balanced curve."""
    error, slope = reception.error, local.slope
    weight = slope / reception.snr
    cross = real_product((error * weight[:, None, :]) @ error, error)
    diagonal(cross).zero_()
    own = (reception.sinr - 1) / (reception.sinr + 1) - slope
    moved = 2 * reception.scale[:, None, :] * (weight[:, None, :] @ cross)
    moved = (
        moved[:, 0] + own * local.excess - ((slope * slope)[:, None, :] @ local.coupling.mT)[:, 0]
    )
    return (moved[:, None, :] @ local.response.mT)[:, 0]


def limit_step(step: Tensor) -> Tensor:
    """Shorten a step in ln q to at most `MAX_STEP` in every user."""
    return step * (MAX_STEP / step.abs().amax(-1, keepdim=True).clamp(min=MAX_STEP))


@dataclass
class _Point(Batch):
    log_snr: Tensor
    ceiling: Tensor | None


def _balancing_step(uplink: Uplink, point: _Point) -> tuple[_Point, Tensor]:
    local = tangent(receive(uplink, point.log_snr.exp()))
    step = local.correction
    if point.ceiling is not None:
        room = ((point.ceiling - point.log_snr - step) / local.slope).amin(-1, keepdim=True)
        step = step + limit_step(local.slope * room)
    # Convergence is quadratic: a step this short leaves an error of about 1e-10.
    return _Point(point.log_snr + step, point.ceiling), ~(step.abs().amax(-1) > 1e-5)


def settle(uplink: Uplink, log_snr: Tensor) -> Tensor:
    """`(B, K)` ln q of a balanced point near `log_snr`."""
    return iterate(_balancing_step, uplink, _Point(log_snr, None), 30)[0].log_snr


def balance(uplink: Uplink, limits: Tensor) -> tuple[Tensor, Tensor]:
    """The SNRs `(B, K)` within `limits` that maximise the least SINR, and who converged `(B,)`."""
    ceiling = limits.log()
    start = _Point(ceiling.amin(-1, keepdim=True).expand_as(ceiling), ceiling)
    point, converged = iterate(_balancing_step, uplink, start, 60)
    return fit_within(point.log_snr.exp(), limits), converged


def fit_within(values: Tensor, limits: Tensor) -> Tensor:
    """Scale each row of `values` until one entry meets its limit and none exceeds it."""
    return torch.minimum(values * (limits / values).amin(-1, keepdim=True), limits)


def follow_curve(sinr: Tensor, coupling: Tensor) -> tuple[Tensor, Tensor]:
    """How a balanced point moves with whatever its `sinr` `(B, K)` depends on, if γ is to stay.

    Returns the change of ln q (zero, with its gradient) and the slope d ln q / d ln γ.
    """
    response = inverse(sinr_jacobian(coupling.detach()))
    return -apply(response, change(sinr.log())), response.sum(-1)


def linearise_balance(snr: Tensor, sinr: Tensor, coupling: Tensor, limits: Tensor) -> Tensor:
    """Balanced `snr` at its `limits`, with the first derivative that they and `sinr` carry."""
    drift, slope = follow_curve(sinr, coupling)
    tight = (limits.detach() / snr).argmin(-1, keepdim=True)
    room = ((change(limits.log()) - drift) / slope).gather(-1, tight)
    return snr * (drift + slope * room).exp()
