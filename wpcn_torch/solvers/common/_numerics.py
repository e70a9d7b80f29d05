"""Beams, roots and implicit derivatives. A bad sample gets NaN, and the rest go on."""

from collections.abc import Callable

import torch
from torch import Tensor

from ...model._physics import abs2
from ...model._solution import round_up
from ...support._devices import in_eigensolver_batches
from ...support._ties import clamp


def unit_power(beams: Tensor) -> Tensor:
    """`(B, M, L)` beams scaled to a total power of 1."""
    return beams * abs2(beams).sum((-2, -1), keepdim=True).rsqrt()


def at_power(beams: Tensor, power: Tensor) -> Tensor:
    """Scale beams `(B, M, L)` to the total `power` `(B,)`."""
    return unit_power(beams) * power.sqrt()[:, None, None]


def differential(value: Tensor) -> Tensor:
    """Return zeros that carry the gradient of `value`.

    Adding a Newton step on such a residual to a solution leaves its value unchanged, and gives it
    the derivative of the implicit function theorem.
    """
    return value - value.detach()


def untrusted(value: Tensor, marks: Tensor) -> Tensor:
    """`value`, with a gradient of NaN for a loss that depends on the marked entries.

    The engine turns that into zero for the sample, with a warning.
    """
    if not (value.requires_grad and marks.any()):
        return value
    marked = value.clone()
    marked.register_hook(
        lambda grad_output: grad_output.masked_fill(marks & (grad_output != 0), torch.nan)
    )
    return marked


def eigen(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """Eigenvalues (no gradient) and eigenvectors of Hermitian matrices, largest first.

    The vectors' first derivative leaves out mixing between equal eigenvalues, where `eigh`
    would give NaN.
    """
    parts = map(torch.linalg.eigh, in_eigensolver_batches(matrix.detach().nan_to_num(0, 0, 0)))
    values, vectors = (torch.cat(each).flip(-1) for each in zip(*parts, strict=True))
    values, vectors = values.reshape(matrix.shape[:-1]), vectors.reshape(matrix.shape)
    if matrix.requires_grad:
        gaps = values[..., None, :] - values[..., :, None]
        distinct = gaps.abs() > 1e-12 * values[..., :1, None]
        mixing = (vectors.mH @ differential(matrix) @ vectors) * torch.where(distinct, 1 / gaps, 0)
        vectors = vectors + vectors @ mixing
    return values, vectors


def orthogonal_beams(beams: Tensor) -> Tensor:
    """`(B, M, L)` beams with the same covariance, orthogonal and strongest first."""
    if beams.shape[-1] == 1:
        return beams
    values, rotation = eigen(beams.mH @ beams)
    return (beams @ rotation) * (values > 1e-15 * values[:, :1])[:, None, :]


def round_tau(tau: Tensor, precision: torch.dtype) -> Tensor:
    """Round τ up to a number under 1 that `precision` can hold. The gradient passes through.

    Powers are then worked out for the τ that the caller gets: at low SNR, rounding it afterwards
    would change 1 − τ many times over.
    """
    held = round_up(tau.detach(), precision)
    limits = torch.finfo(precision)
    return held.clamp(limits.tiny, 1 - limits.eps / 2).to(tau.dtype) + differential(tau)


def standard_beams(beams: Tensor, columns: int) -> Tensor:
    """Pad or cut `(B, M, L)` beams to `columns`, and turn each so that its first entry is real.

    A fixed phase makes the beams a function of the inputs, with a gradient like any other.
    Entries that are nearly zero are passed over.
    """
    size = abs2(beams.detach())
    anchor = (size > 1e-6 * size.amax(-2, keepdim=True)).byte().argmax(-2, keepdim=True)
    entry = beams.gather(-2, anchor)
    turned = beams * torch.sgn(torch.where(entry == 0, 1, entry)).conj()
    return torch.nn.functional.pad(turned, (0, columns - beams.shape[-1]))


def log_excess(nats: Tensor) -> Tensor:
    """ξ = (1 + γ) ln(1 + γ) − γ at `nats` = ln(1 + γ), accurate for small γ."""
    small = clamp(nats, high=1e-3)
    series = small * small * (1 / 2 + small * (1 / 3 + small * (1 / 8 + small / 30)))
    return torch.where(nats < 1e-3, series, nats * nats.exp() - nats.expm1())


def find_root(function: Callable[[Tensor], Tensor], low: Tensor, high: Tensor) -> Tensor:
    """The root of an increasing, entrywise `function` between `low` and `high`.

    Regula falsi with the Anderson-Björck correction. The result has the implicit first
    derivative with respect to whatever `function` closes over.
    """
    with torch.no_grad():
        old, new = low.detach(), high.detach()
        old_value, new_value = function(old), function(new)
        for _ in range(100):
            step = new_value * (new - old) / (new_value - old_value)
            going = step.abs() > 1e-14 * (1 + new.abs())
            going &= step.isfinite()
            if not going.any():
                break
            trial = torch.where(going, new - step, new)
            value = function(trial)
            crossed = going & (value * new_value < 0)
            shrink = 1 - value / new_value
            shrink = torch.where(going, torch.where(shrink > 0, shrink, 0.5), 1)
            old = torch.where(crossed, new, old)
            old_value = torch.where(crossed, new_value, old_value * shrink)
            new, new_value = trial, value
    probe = new.clone().requires_grad_()
    value = function(probe)
    (slope,) = torch.autograd.grad(value.sum(), probe, retain_graph=True)
    # The probe is a leaf of its own, so only the closed-over tensors are reached through `value`.
    return new - differential(value) / slope


def strongest_beam(g: Tensor, weight: Tensor) -> Tensor:
    """`(B, M, 1)` The leading eigenvector of Σ weight_k g_k g_kᴴ, of any scale."""
    weighted = g * weight.sqrt()[:, None, :]
    return weighted @ eigen(weighted.mH @ weighted)[1][..., :1]
