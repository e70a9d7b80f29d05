"""One network in normalised form, and the arrays that a batch comes in and goes out in.

With unit channels and tr S = 1, the level u at the odds ω = (1 − τ)/τ takes the energy
e_k = ω (cost_k q_k(u) + circuit_k) + circuit_k, and is feasible when g_kᴴ S g_k ≥ ψ_k(e_k).
"""

from typing import NamedTuple

import numpy as np

from ._compile import kernel
from ._harvest import LINEAR, LOGISTIC, Curve, harvested, needed
from ._links import Link, read_link
from ._records import Vector

# The codes of `Status`.
OK, NOT_CONVERGED, ZERO_CHANNEL, ENERGY_SHORTFALL, SOLVER_FAILED = 0, 1, 2, 3, 5
LN2 = float(np.log(2.0))
_ROUNDING = 1e-14  # relative, of a received power


class Given(NamedTuple):
    """B networks in SI units, and how to solve them."""

    h: np.ndarray  # (B, M, K)
    g: np.ndarray  # (B, N, K)
    power: np.ndarray  # (B,)
    noise: np.ndarray  # (B,)
    owed: np.ndarray  # (B, K) the circuit's energy less what is stored
    weights: np.ndarray  # (B, K), or empty
    tau: np.ndarray  # (B,), or empty to optimise it
    kind: int  # of the harvester
    first: np.ndarray  # (B, K) its efficiency or saturation, or (B, points) its inputs
    second: np.ndarray  # its steepness, or its outputs
    third: np.ndarray  # its midpoint
    is_single: bool  # whether τ must be a single-precision number
    tol: float
    limit: int  # on the steps of each stage


class Found(NamedTuple):
    """The allocations in SI units, and the gradient of their rates. All start as zeros."""

    status: np.ndarray  # (B,)
    ceiling: np.ndarray  # (B,) in bit/s/Hz
    tau: np.ndarray  # (B,)
    beams: np.ndarray  # (B, N, L)
    powers: np.ndarray  # (B, K)
    receivers: np.ndarray  # (B, M, K)
    # These are empty unless a gradient is wanted.
    by_h: np.ndarray  # (B, M, K)
    by_energy: np.ndarray  # (B, K) per joule
    by_received: np.ndarray  # (B, K) per watt
    by_weight: np.ndarray  # (B, K)


class Supply:
    """Where the users' energy comes from, in units of P‖g_k‖², times ε if that is constant."""

    users: int
    link: Link
    curve: Curve
    joules: Vector  # in that unit
    circuit: Vector  # E_k^c less the stored energy
    top: Vector  # what the whole beam would give, rounded up
    is_fixed: bool  # whether τ is
    odds: float  # ω, if so


@kernel
def read_table(curve: Curve, given: Given) -> None:
    """Take in what all the networks of a batch share of their harvester."""
    curve.kind = given.kind
    if given.kind > LOGISTIC:
        curve.points = given.first.shape[1]
        for point in range(curve.points):
            curve.inputs[point], curve.outputs[point] = (
                given.first[0, point],
                given.second[0, point],
            )


@kernel
def read_supply(supply: Supply, given: Given, b: int) -> bool:
    """Take in the downlink of network `b`. False if a user has no channel and no battery."""
    read_link(supply.link, given.g[b])
    whole, curve = True, supply.curve
    supply.users, supply.is_fixed = supply.link.users, len(given.tau) > 0
    if supply.is_fixed:
        supply.odds = (1 - given.tau[b]) / max(given.tau[b], 1e-100)
    for k in range(supply.users):
        gain = supply.link.gain[k]
        whole = whole and (gain > 0 or given.owed[b, k] < 0)
        supply.joules[k] = curve.unit[k] = given.power[b] * (gain if gain > 0 else 1.0)
        if curve.kind == LINEAR:
            supply.joules[k], curve.saturation[k] = given.first[b, k] * curve.unit[k], np.inf
        elif curve.kind == LOGISTIC:
            curve.saturation[k] = given.first[b, k] / curve.unit[k]
            curve.steepness[k] = given.second[b, k] * curve.unit[k]
            curve.rise[k] = given.second[b, k] * given.third[b, k]
            curve.foot[k] = np.exp(-curve.rise[k])
        else:
            curve.saturation[k] = curve.outputs[curve.points - 1] / curve.unit[k]
        supply.circuit[k] = given.owed[b, k] / supply.joules[k]
        supply.top[k] = harvested(curve, k, 1 + _ROUNDING) * (1 + _ROUNDING) if gain > 0 else 0.0
    return whole


@kernel
def sure_energy(supply: Supply, k: int, received: float, margins: int) -> float:
    """φ, less so many times its rounding error, which can exceed all that a user has to spare."""
    error = margins * 4e-15
    energy = harvested(supply.curve, k, max(received - error * np.sqrt(received), 0.0))
    return energy * (1 - error / 4)


@kernel
def upkeep(supply: Supply, k: int) -> float:
    """The energy that user k takes even if it sends nothing."""
    return supply.circuit[k] * (1 + supply.odds) if supply.is_fixed else supply.circuit[k]


@kernel
def headroom(supply: Supply, price: Vector) -> float:
    """The share of the priced power that circuits and dead zones leave; 1 if there are none."""
    room = 1.0
    for k in range(supply.users):
        if price[k] > 0 and supply.circuit[k] >= 0:
            room -= price[k] * needed(supply.curve, k, upkeep(supply, k))[0]
    return room


@kernel
def round_tau(tau: float, is_single: bool) -> float:
    """The next τ up that the caller's precision can hold, short of 1.

    Powers are then worked out for the τ that the caller gets: at low SNR, rounding it afterwards
    would change 1 − τ many times over.
    """
    if not is_single or tau == 0:
        return min(tau, 1 - 2.0**-53)
    held = np.float32(max(tau, 2.0**-126))
    above = held if held >= tau else np.nextafter(held, np.float32(2))
    return min(float(above), 1 - 2.0**-24)
