"""The arrays that a batch comes in and goes out in. The model reads this file without Numba."""

from typing import Any, NamedTuple

import numpy as np

# The codes of `Status`.
OK, NOT_CONVERGED, ZERO_CHANNEL, ENERGY_SHORTFALL, SOLVER_FAILED = 0, 1, 2, 3, 5
LINEAR, LOGISTIC, TABLE = 0, 1, 2  # the kinds of harvester
MAX_POINTS = 2**20  # of a harvester's table
MOST_FAIR_USERS = 16  # under NOMA's max-min rate, which looks at all 2^K sets of them
# Closer to saturation than this, double precision no longer resolves the logistic's inverse.
MOST_SATURATED = 1 - 1e-12

Array = Any  # NumPy's in a kernel, and a tensor once it is back


class Given(NamedTuple):
    """B samples in SI units, and how to solve them."""

    h: np.ndarray  # (B, M, K)
    g: np.ndarray  # (B, N, K)
    power: np.ndarray  # (B,)
    noise: np.ndarray  # (B,)
    net_circuit: np.ndarray  # (B, K) the circuit's energy less what is stored
    weights: np.ndarray  # (B, K), or empty
    peak: np.ndarray  # (B, K) the peak power, or empty
    tau: np.ndarray  # (B,), or empty to optimise it
    harvester: int  # its kind
    # The fields of its class in `model/_curves.py`, padded with empty arrays.
    curve: tuple[np.ndarray, np.ndarray, np.ndarray]
    is_single: bool  # whether τ must be a single-precision number
    tol: float
    max_steps: int  # of each stage


class RateGradient(NamedTuple):
    """The rate's partial derivatives. By the envelope theorem, they give its whole gradient."""

    by_h: Array  # (B, M, K)
    by_energy: Array  # (B, K) per joule that a user has
    by_received: Array  # (B, K) per watt that it receives; None if φ′ gives it
    by_weight: Array  # (B, K)
    by_peak: Array  # (B, K) per watt of peak power


class BatchOutputs(NamedTuple):
    """The arrays that a kernel fills with the allocations, in SI units. All start as zeros."""

    status: np.ndarray  # (B,)
    upper_bound: np.ndarray  # (B,) in bit/s/Hz
    tau: np.ndarray  # (B,)
    beams: np.ndarray  # (B, N, L)
    powers: np.ndarray  # (B, K)
    receivers: np.ndarray  # (B, M, K)
    gradients: RateGradient  # empty unless a gradient is wanted
    log: np.ndarray  # (B, searches, 2), or empty: each one's last `Stop`, and all its steps
