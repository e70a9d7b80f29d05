"""Each user's energy budget, without units. docs/proof.md has the notation.

Channels have norm 1, and tr S = 1. The level u is the common weighted rate per unit of uplink time,
and q_k(u) the SNR that user k needs for it. At the time ratio ω = (1 − τ)/τ, that takes the energy
e_k = ω (cost_k q_k(u) + circuit_k) + circuit_k, which is feasible when g_kᴴ S g_k ≥ ψ_k(e_k).
"""

import numpy as np

from ..runtime._compile import kernel
from ..runtime._records import Vector
from ._batch import LINEAR, LOGISTIC, TABLE, Given
from ._harvest import ScaledCurve, harvested, needed
from ._links import Link, read_link

LN2 = float(np.log(2.0))
_ROUNDING = 1e-14  # relative, of a received power
_AMPLITUDE_ERROR = 4e-15  # over a unit channel
_LEAST_TAU = 1e-100  # keeps the time ratio finite
# The last τ under 1 in double and in single precision, and the first over 0 in single.
_LAST_DOUBLE, _LAST_SINGLE, _FIRST_SINGLE = 1 - 2.0**-53, 1 - 2.0**-24, 2.0**-126


class EnergySupply:
    """The downlink and the users' energies, in units of P‖g_k‖², times ε if that is constant."""

    users: int
    link: Link  # the downlink
    curve: ScaledCurve
    joules: Vector  # in that unit
    circuit: Vector  # E_k^c less the stored energy
    full_beam: Vector  # what the whole beam would give, rounded up
    is_fixed: bool  # whether τ is given
    time_ratio: float  # ω, if so


@kernel
def read_table(curve: ScaledCurve, given: Given) -> None:
    """Take in what all the samples of a batch share of their harvester."""
    curve.kind = given.harvester
    if curve.kind == TABLE:
        inputs, outputs, _ = given.curve
        curve.points = inputs.shape[1]
        for point in range(curve.points):
            curve.inputs[point], curve.outputs[point] = inputs[0, point], outputs[0, point]


@kernel
def _read_harvester(supply: EnergySupply, given: Given, b: int, k: int) -> None:
    curve, unit = supply.curve, supply.curve.unit[k]
    supply.joules[k] = unit
    if curve.kind == LINEAR:
        efficiency = given.curve[0]
        supply.joules[k], curve.saturation[k] = efficiency[b, k] * unit, np.inf
    elif curve.kind == LOGISTIC:
        saturation, steepness, midpoint = given.curve
        curve.saturation[k], curve.steepness[k] = saturation[b, k] / unit, steepness[b, k] * unit
        curve.rise[k] = steepness[b, k] * midpoint[b, k]
        curve.foot[k] = np.exp(-curve.rise[k])
    else:
        curve.saturation[k] = curve.outputs[curve.points - 1] / unit


@kernel
def read_supply(supply: EnergySupply, given: Given, b: int) -> bool:
    """Take in the downlink of sample `b`. False if a user has no channel and no battery."""
    read_link(supply.link, given.g[b])
    supply.users, supply.is_fixed, supply.time_ratio = supply.link.users, len(given.tau) > 0, 0.0
    if supply.is_fixed:
        supply.time_ratio = (1 - given.tau[b]) / max(given.tau[b], _LEAST_TAU)
    is_whole = True
    for k in range(supply.users):
        gain = supply.link.gain[k]
        supply.curve.unit[k] = given.power[b] * (gain if gain > 0 else 1.0)
        _read_harvester(supply, given, b, k)
        supply.circuit[k], supply.full_beam[k] = given.net_circuit[b, k] / supply.joules[k], 0.0
        if gain > 0:
            supply.full_beam[k] = harvested(supply.curve, k, 1 + _ROUNDING) * (1 + _ROUNDING)
        elif not given.net_circuit[b, k] < 0:
            is_whole = False
    return is_whole


@kernel
def sure_energy(supply: EnergySupply, k: int, received: float, margins: float) -> float:
    """Return φ(received), less `margins` times its rounding error.

    That error can exceed all the energy that a user has to spare.
    """
    error = margins * _AMPLITUDE_ERROR
    energy = harvested(supply.curve, k, max(received - error * np.sqrt(received), 0.0))
    return energy * (1 - error / 4)


@kernel
def idle_energy(supply: EnergySupply, k: int) -> float:
    """The energy that user k takes even if it sends nothing."""
    return supply.circuit[k] * (1 + supply.time_ratio) if supply.is_fixed else supply.circuit[k]


@kernel
def headroom(supply: EnergySupply, dual: Vector) -> float:
    """Return 1 − λ·ψ(idle energy): the share of the power that circuits and dead zones leave."""
    room = 1.0
    for k in range(supply.users):
        if dual[k] > 0 and supply.circuit[k] >= 0:
            room -= dual[k] * needed(supply.curve, k, idle_energy(supply, k))[0]
    return room


@kernel
def round_tau(tau: float, is_single: bool) -> float:
    """Round τ up to a number under 1 that the caller's precision can hold.

    Powers are then worked out for the τ that the caller gets: at low SNR, rounding it afterwards
    would change 1 − τ many times over.
    """
    if not is_single or tau == 0:
        return min(tau, _LAST_DOUBLE)
    held = np.float32(max(tau, _FIRST_SINGLE))
    above = held if held >= tau else np.nextafter(held, np.float32(2))
    return min(float(above), _LAST_SINGLE)
