"""All that the optimum depends on, free of units and of the array's orientation."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ...solvers.core._demand import Network

# Below this SNR (−108 dB) only the ratios between users matter, and single precision would fail.
_LEAST_LOG_SNR = -25.0


@dataclass(frozen=True, kw_only=True)
class Features:
    """What a predictor's network reads, for B networks of K users, in the network's precision.

    Attributes:
        downlink_gram: `(B, K, K)` complex; GᴴG for unit downlink channels.
        uplink_gram: `(B, K, K)` complex; HᴴH for unit uplink channels.
        log_snr: `(B, K)` ln(ε P ‖g_k‖² ‖h_k‖² / σ²), raised together to −25 or more.
        circuit_share: `(B, K)` E_k^c / (ε P ‖g_k‖²), cut off at 1.
    """

    downlink_gram: Tensor
    uplink_gram: Tensor
    log_snr: Tensor
    circuit_share: Tensor


def features_of(network: Network, precision: torch.dtype) -> Features:
    """The features of a normalised network, in the real dtype `precision`."""
    log_snr = -network.cost.log()
    log_snr = log_snr + (_LEAST_LOG_SNR - log_snr.amin(-1, keepdim=True)).clamp(min=0)
    return Features(
        downlink_gram=network.gram.to(precision.to_complex()),
        uplink_gram=network.uplink.gram.to(precision.to_complex()),
        log_snr=log_snr.to(precision),
        circuit_share=network.circuit.clamp(max=1).to(precision),
    )
