"""One SDMA network: how it is read in, and how its answer is written out."""

import numpy as np

from ..inputs._batch import Found, Given
from ..inputs._links import BeamSet, read_link, write_beams
from ..inputs._search_log import Journal, open_journal
from ..inputs._supply import LN2, EnergySupply, read_supply, sure_energy
from ..linalg._factorisations import lu_factor, lu_solve
from ..linalg._vectors import copy, fill, scaled
from ..runtime._compile import kernel
from ..runtime._records import Matrix, Vector
from ._balanced_curve import BalancedCurve, diagonal_of_balance
from ._energy_line import Line, aim_line
from ._mmse import write_receivers


class Cap:
    """The balanced point at which a user reaches its peak power. No higher level can be had."""

    level: float  # rounded up; infinite if the search need not mind it
    user: int
    snr: Vector


class Network:
    """Both links, and the line of energies that ties them."""

    users: int
    uplink: BalancedCurve
    supply: EnergySupply
    cost: Vector  # the energy that a unit of SNR takes
    most_snr: Vector  # at the peak power; infinite if there is none
    cap: Cap
    load: Vector  # cost · q, for the q that the line is aimed at
    line: Line
    back_off: float  # the share of the rate that may be given up so that circuits are surely paid
    journal: Journal


class UplinkGradient:
    """The work of `write_gradient`."""

    snr_multiplier: Vector  # its input: the bits that the rate loses per unit of each ln q
    peak_multiplier: Vector  # likewise, the part of that which a peak power would win back
    sinr_multiplier: Vector  # β
    factors: Matrix  # LU of (I − F)ᵀ


@kernel
def read_network(network: Network, given: Given, b: int) -> bool:
    """Take in network `b`. False if a user lacks a channel that it needs."""
    uplink, link, supply = network.uplink, network.uplink.mmse.link, network.supply
    has_uplinks, has_energy = read_link(link, given.h[b]), read_supply(supply, given, b)
    network.users = uplink.users = uplink.mmse.users = supply.users
    network.line.length, network.cap.level = 0, np.inf
    open_journal(network.journal)
    for k in range(network.users):
        uplink.weight[k] = given.weights[b, k] if len(given.weights) else 1.0
        network.cost[k] = given.noise[b] / (link.gain[k] * supply.joules[k])
        peak = given.peak[b, k] if len(given.peak) else np.inf
        network.most_snr[k] = peak * link.gain[k] / given.noise[b]
    return has_uplinks and has_energy


@kernel
def aim_at_the_uplink(network: Network) -> None:
    """Make the line that of the uplink's `snr`."""
    for k in range(network.users):
        network.load[k] = network.cost[k] * network.uplink.mmse.snr[k]
    aim_line(network.line, network.supply, network.load)


@kernel
def find_budgets(budgets: Vector, network: Network, beams: BeamSet, tau: float) -> bool:
    """The most SNR that each user can pay for, and may send. False unless all are positive."""
    is_paid = True
    for k in range(network.users):
        energy = tau * sure_energy(network.supply, k, beams.received[k], 1.0)
        budgets[k] = (energy - network.supply.circuit[k]) / ((1 - tau) * network.cost[k])
        budgets[k] = min(budgets[k], network.most_snr[k])
        is_paid = is_paid and budgets[k] > 0
    return is_paid


@kernel
def write_allocation(network: Network, beams: BeamSet, given: Given, found: Found, b: int) -> None:
    """After `receive`, write out the beams, the powers and the receivers."""
    mmse = network.uplink.mmse
    write_beams(beams, given.power[b], found.beams[b])
    write_receivers(mmse, found.receivers[b])
    for k in range(network.users):
        found.powers[b, k] = mmse.snr[k] * given.noise[b] / mmse.link.gain[k]


@kernel
def write_gradient(work: UplinkGradient, uplink: BalancedCurve, found: Found, b: int) -> None:
    """After `write_allocation` and `slope_at`, write out the rate's gradient in the uplink.

    The multipliers of the SINR constraints solve (I − F)ᵀ β = `snr_multiplier`, and Σ β_k ln γ_k
    has the gradient 2 H C diag(β · scale) C.
    """
    users, mmse, link, slopes = uplink.users, uplink.mmse, uplink.mmse.link, found.slopes
    for k in range(users):
        for j in range(users):
            work.factors[j, k] = -uplink.coupling[k, j]
        work.factors[k, k] = diagonal_of_balance(uplink, k)
    lu_factor(work.factors, users)
    copy(work.sinr_multiplier, work.snr_multiplier, users)
    lu_solve(work.sinr_multiplier, work.factors, users)
    for k in range(users):
        slopes.by_weight[b, k] = -work.sinr_multiplier[k] * (uplink.extra[k] + 1) / uplink.weight[k]
        of_energy = work.snr_multiplier[k] - work.peak_multiplier[k]
        slopes.by_energy[b, k] = of_energy / (found.powers[b, k] * (1 - found.tau[b]))
        slopes.by_peak[b, k] = work.peak_multiplier[k] / found.powers[b, k]
        length = 2 / np.sqrt(link.gain[k])
        for j in range(users):
            share = scaled(length * work.sinr_multiplier[j] * mmse.scale[j], mmse.error[j, k])
            for m in range(link.antennas):
                slopes.by_h[b, m, k] += share * mmse.receivers[j, m]


@kernel
def charge_one_user(work: UplinkGradient, uplink: BalancedCurve, user: int, tau: float) -> None:
    """After `slope_at`, the multipliers where this `user`'s energy alone holds the level back."""
    fill(work.snr_multiplier, 0.0, uplink.users)
    fill(work.peak_multiplier, 0.0, uplink.users)
    work.snr_multiplier[user] = (1 - tau) * uplink.level / (LN2 * uplink.slope[user])
