"""The inputs of a predictor's neural network."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ..model._limits import at_the_limits, without_limits
from ..model._physics import abs2
from ..model._problem import Problem
from ..model._system import DEFAULT_SYSTEM
from ..solvers.common._normalised import Normalised
from ..solvers.common._numerics import unit_power
from ..solvers.engine._driver import run
from ..solvers.optimal._optimal import Optimal
from ..support._ties import clamp, least
from ..support._transforms import eager

# Below this SNR (−108 dB) only the ratios between users matter, and single precision would fail.
_LEAST_LOG_SNR = -25.0
_LEAST_EFFICIENCY = 1e-30  # for a user that no beam lifts out of its dead zone
_ABSENT: Any = None


def _unchanged(share: Tensor) -> Tensor:
    return share


@dataclass(frozen=True, kw_only=True)
class Features:
    """The inputs of a predictor's neural network, for B samples of K users, in its precision.

    A predictor fills in every field; the later ones are optional only in features made by hand.

    Attributes:
        downlink_gram: `(B, K, K)` complex; GᴴG for unit downlink channels.
        uplink_gram: `(B, K, K)` complex; HᴴH for unit uplink channels.
        log_snr: `(B, K)` ln(F_k ‖h_k‖² / σ²), raised together to −25 or more. F_k = φ_k(P ‖g_k‖²)
            is what user k would harvest with the whole beam.
        circuit_share: `(B, K)` E_k^c / F_k, cut off at 1.
        h: `(B, M, K)` complex; the uplink channels as they were passed.
        g: `(B, N, K)` complex; the downlink channels as they were passed.
        rate_weights: `(B, K)` w, all 1 if the system has none.
        channel_error: `(B,)` ν, 0 if the channels are exact.
        tau: `(B,)` if τ is fixed, and `None` if the network chooses it.
        harvested: The harvester as a function on `(B, K)`: from the share of P ‖g_k‖² that each
            user receives to the share of F_k that it harvests.
        needed: The inverse of `harvested`.
        to_limits: From beams `(..., N, L)` of any scale to the nearest that the transmitter can
            send, with a total power of 1. An analog transmitter leaves one column.
        unlimited: Solves the samples exactly as if the transmitter were digital. It returns τ
            `(B,)`, beams `(B, N, min(N, K))` of power 1, and the joules `(B, K)` that each user
            sends, over τ F_k.

    Example:
        >>> import torch
        >>> import wpcn_torch as wpcn
        >>> class TowardTheWeak(torch.nn.Module):
        ...     def forward(self, features: wpcn.Features):
        ...         weights = (-features.log_snr).softmax(-1)
        ...         return torch.zeros(len(weights)), weights[..., None]
        >>> float(wpcn.Predictor(TowardTheWeak()).solve(wpcn.paper_channel()).tau)
        0.5
    """

    downlink_gram: Tensor
    uplink_gram: Tensor
    log_snr: Tensor
    circuit_share: Tensor
    h: Tensor = _ABSENT
    g: Tensor = _ABSENT
    rate_weights: Tensor = _ABSENT
    channel_error: Tensor = _ABSENT
    tau: Tensor | None = None
    harvested: Callable[[Tensor], Tensor] = field(default=_unchanged, repr=False)
    needed: Callable[[Tensor], Tensor] = field(default=_unchanged, repr=False)
    to_limits: Callable[[Tensor], Tensor] = field(default=unit_power, repr=False)
    unlimited: Callable[[], tuple[Tensor, Tensor, Tensor]] = field(default=_ABSENT, repr=False)


def to_limits(problem: Problem, beams: Tensor) -> Tensor:
    """Project beams onto the transmitter's limits, at a total power of 1."""
    if problem.groups == 1 and not problem.is_analog:
        return unit_power(beams)
    flat = beams.flatten(0, -3)
    unit = replace(problem, power=beams.real.new_ones(flat.shape[0]))
    flat = at_the_limits(unit, flat.sum(-1, keepdim=True) if problem.is_analog else flat)
    return flat.unflatten(0, beams.shape[:-2])


@eager
def _unlimited(problem: Problem, precision: torch.dtype) -> tuple[Tensor, Tensor, Tensor]:
    free = replace(
        without_limits(problem), objective="min", channel_error=None, precision=torch.float64
    )
    found = run(Optimal(), free, torch.Size([len(problem)]), DEFAULT_SYSTEM)
    most = clamp(problem.harvester(problem.power[:, None] * abs2(problem.g).sum(-2)), 1e-200)
    sent = found.powers * found.airtime / (found.tau[:, None] * most)
    beams = found.beams * problem.power.rsqrt()[:, None, None]
    return found.tau.to(precision), beams.to(precision.to_complex()), sent.to(precision)


def features_of(problem: Problem, scaled: Normalised, precision: torch.dtype) -> Features:
    """The features of a problem and its normalised form, in the real dtype `precision`."""
    cost, circuit = scaled.cost, scaled.circuit
    curve: dict[str, Any] = {}
    if (rectifier := scaled.rectifier) is not None:
        top = clamp(rectifier.energy(torch.ones_like(cost)), _LEAST_EFFICIENCY)
        cost, circuit = cost / top, circuit / top
        curve = {
            "harvested": lambda share: (rectifier.energy(share.double()) / top).to(precision),
            "needed": lambda share: rectifier.demand(clamp(share.double(), high=1) * top).to(
                precision
            ),
        }
    log_snr = -cost.log()
    log_snr = log_snr + clamp(_LEAST_LOG_SNR - least(log_snr, keepdim=True), 0)
    weights, error = problem.weights, problem.channel_error
    tensors = {
        "downlink_gram": scaled.gram,
        "uplink_gram": scaled.uplink.gram,
        "log_snr": log_snr,
        "circuit_share": clamp(circuit, high=1),
        "h": problem.h,
        "g": problem.g,
        "rate_weights": torch.ones_like(cost) if weights is None else weights,
        "channel_error": torch.zeros_like(problem.power) if error is None else error,
    } | ({} if problem.tau is None else {"tau": problem.tau})
    as_complex = torch.promote_types(precision, torch.complex32)  # `to_complex` cannot be compiled
    # Row-major, since a network may well call `view`.
    fields: dict[str, Any] = {
        name: value.to(as_complex if value.is_complex() else precision).contiguous()
        for name, value in tensors.items()
    }
    limits: dict[str, Any] = {
        "to_limits": partial(to_limits, problem),
        "unlimited": partial(_unlimited, problem, precision),
    }
    return Features(**fields | curve | limits)
