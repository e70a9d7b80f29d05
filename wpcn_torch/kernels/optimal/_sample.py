"""One sample of the SDMA problem: how it is read in, and how its answer is written out."""

import numpy as np

from ..inputs._batch import BatchOutputs, Given
from ..inputs._links import BeamSet, read_link, write_beams
from ..inputs._search_log import SearchLog, clear_log
from ..inputs._supply import LN2, EnergySupply, read_supply, sure_energy
from ..linalg._factorisations import lu_factor, lu_solve
from ..linalg._vectors import copy, fill, scaled
from ..runtime._compile import kernel
from ..runtime._records import Matrix, Vector
from ._balanced_curve import BalancedCurve, diagonal_of_balance
from ._energy_line import EnergyLine, set_line
from ._mmse import write_receivers


class PeakPowerLimit:
    """The balanced point at which a user reaches its peak power. No higher level can be had."""

    level: float  # rounded up; infinite if the search can ignore it
    user: int
    snr: Vector


class Sample:
    """Both links, and the line of energies that ties them."""

    users: int
    uplink: BalancedCurve
    supply: EnergySupply
    cost: Vector  # the energy that a unit of SNR takes
    most_snr: Vector  # at the peak power; infinite if there is none
    peak_limit: PeakPowerLimit
    load: Vector  # cost · q, for the q that the line is aimed at
    line: EnergyLine
    back_off: float  # the share of the rate that may be given up as a margin for circuit energy
    log: SearchLog


class UplinkGradient:
    """The input and the working memory of `write_gradient`."""

    snr_multiplier: Vector  # its input: the bits that the rate loses per unit of each ln q
    peak_multiplier: Vector  # likewise, the part of that which a peak power would win back
    sinr_multiplier: Vector  # β
    factors: Matrix  # LU of (I − F)ᵀ


@kernel
def read_sample(sample: Sample, given: Given, b: int) -> bool:
    """Take in sample `b`. False if a user lacks a channel that it needs."""
    uplink, link, supply = sample.uplink, sample.uplink.mmse.link, sample.supply
    has_uplinks, has_energy = read_link(link, given.h[b]), read_supply(supply, given, b)
    sample.users = uplink.users = uplink.mmse.users = supply.users
    sample.line.length, sample.peak_limit.level = 0, np.inf
    clear_log(sample.log)
    for k in range(sample.users):
        uplink.weight[k] = given.weights[b, k] if len(given.weights) else 1.0
        sample.cost[k] = given.noise[b] / (link.gain[k] * supply.joules[k])
        peak = given.peak[b, k] if len(given.peak) else np.inf
        sample.most_snr[k] = peak * link.gain[k] / given.noise[b]
    return has_uplinks and has_energy


@kernel
def set_line_from_uplink(sample: Sample) -> None:
    """Set the energy line to the load of the uplink's `snr`."""
    for k in range(sample.users):
        sample.load[k] = sample.cost[k] * sample.uplink.mmse.snr[k]
    set_line(sample.line, sample.supply, sample.load)


@kernel
def find_budgets(budgets: Vector, sample: Sample, beams: BeamSet, tau: float) -> bool:
    """The most SNR that each user can pay for, and may send. False unless all are positive."""
    is_served = True
    for k in range(sample.users):
        energy = tau * sure_energy(sample.supply, k, beams.received[k], 1.0)
        budgets[k] = (energy - sample.supply.circuit[k]) / ((1 - tau) * sample.cost[k])
        budgets[k] = min(budgets[k], sample.most_snr[k])
        is_served = is_served and budgets[k] > 0
    return is_served


@kernel
def write_allocation(
    sample: Sample, beams: BeamSet, given: Given, found: BatchOutputs, b: int
) -> None:
    """After `receive`, write out the beams, the powers and the receivers."""
    mmse = sample.uplink.mmse
    write_beams(beams, given.power[b], found.beams[b])
    write_receivers(mmse, found.receivers[b])
    for k in range(sample.users):
        found.powers[b, k] = mmse.snr[k] * given.noise[b] / mmse.link.gain[k]


@kernel
def write_gradient(
    work: UplinkGradient, uplink: BalancedCurve, found: BatchOutputs, b: int
) -> None:
    """After `write_allocation` and `slope_at`, write out the rate's gradient in the uplink.

    The multipliers of the SINR constraints solve (I − F)ᵀ β = `snr_multiplier`, and Σ β_k ln γ_k
    has the gradient 2 H C diag(β · scale) C.
    """
    users, mmse, link, gradients = uplink.users, uplink.mmse, uplink.mmse.link, found.gradients
    for k in range(users):
        for j in range(users):
            work.factors[j, k] = -uplink.coupling[k, j]
        work.factors[k, k] = diagonal_of_balance(uplink, k)
    lu_factor(work.factors, users)
    copy(work.sinr_multiplier, work.snr_multiplier, users)
    lu_solve(work.sinr_multiplier, work.factors, users)
    for k in range(users):
        gradients.by_weight[b, k] = (
            -work.sinr_multiplier[k] * (uplink.extra[k] + 1) / uplink.weight[k]
        )
        of_energy = work.snr_multiplier[k] - work.peak_multiplier[k]
        gradients.by_energy[b, k] = of_energy / (found.powers[b, k] * (1 - found.tau[b]))
        gradients.by_peak[b, k] = work.peak_multiplier[k] / found.powers[b, k]
        length = 2 / np.sqrt(link.gain[k])
        for j in range(users):
            share = scaled(length * work.sinr_multiplier[j] * mmse.scale[j], mmse.error[j, k])
            for m in range(link.antennas):
                gradients.by_h[b, m, k] += share * mmse.receivers[j, m]


@kernel
def charge_one_user(work: UplinkGradient, uplink: BalancedCurve, user: int, tau: float) -> None:
    """After `slope_at`, set the multipliers for when only this `user`'s energy binds."""
    fill(work.snr_multiplier, 0.0, uplink.users)
    fill(work.peak_multiplier, 0.0, uplink.users)
    work.snr_multiplier[user] = (1 - tau) * uplink.level / (LN2 * uplink.slope[user])
