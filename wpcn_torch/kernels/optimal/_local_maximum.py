"""A peak of the rate, the work of climbing to one, and what beams or prices allow."""

import numpy as np

from ..beams._guess import Guess
from ..beams._newton import BeamIterate
from ..inputs._links import BeamSet, copy_beams
from ..inputs._supply import sure_energy
from ..interior._least_power import LeastPowerSearch
from ..linalg._vectors import copy
from ..runtime._compile import kernel
from ..runtime._records import Vector
from ._balanced_curve import level_range
from ._best_response import BestResponse
from ._cuts import Cuts
from ._energy_line import length_within, spend_all
from ._initial_point import Rough
from ._mmse import receive
from ._sample import Network, aim_at_the_uplink


class Peak:
    """A feasible point with dual-feasible prices."""

    rate: float  # achieved, in nats
    is_capped: bool  # whether a peak power holds it there
    snr: Vector
    beams: BeamSet
    price: Vector
    beam_price: Vector  # those of the beams alone, which differ if power is left over


class Climb:
    """A search for a peak."""

    network: Network
    tol: float
    max_steps: int  # of each stage
    is_cut_short: bool  # by that cap; no costlier search may then take over
    is_free: bool  # whether the level may move; if not, it looks only for the best beams
    least_rate: float  # a peak under this is one that Newton's method has strayed to
    found: Peak
    # Scratch
    start: Vector  # the SNRs that the climb began at
    harvest: Vector  # what given beams surely give each user
    rough: Rough
    guess: Guess
    iterate: BeamIterate
    response: BestResponse
    cuts: Cuts
    cut_snr: Vector  # where the last cut was made
    cut_demand: Vector  # and for what
    downlink: LeastPowerSearch


@kernel
def affordable_length(climb: Climb, beams: BeamSet) -> float:
    """The greatest z on the line of `snr` that `beams` pay for."""
    network = climb.network
    for k in range(network.users):
        climb.harvest[k] = sure_energy(network.supply, k, beams.received[k], 2.0)
    aim_at_the_uplink(network)
    return max(length_within(network.line, network.users, climb.harvest)[0], 0.0)


@kernel
def _rate_range(network: Network, length: float) -> tuple[float, float]:
    """The rate that z = `length` achieves, and about the most that it allows."""
    uplink, sinr, supply = network.uplink, network.uplink.mmse.sinr, network.supply
    if length == 0 and not supply.is_fixed:
        return 0.0, 0.0
    if not supply.is_fixed:
        lowest, highest = level_range(uplink, sinr, 1.0)
        return lowest / (1 + 1 / length), highest / (1 + 1 / length)
    # Scaling all powers by t < 1 scales no SINR by less than t, and by t > 1 none by more.
    lowest = level_range(uplink, sinr, min(length, 1.0))[0]
    highest = level_range(uplink, sinr, max(length, 1.0))[1]
    return lowest / (1 + 1 / supply.odds), highest / (1 + 1 / supply.odds)


@kernel
def rate_at_price(network: Network, price: Vector) -> float:
    """After `receive`, about the most that `price` allows: at this level if τ is free."""
    aim_at_the_uplink(network)
    spend_all(network.line, network.supply, price)
    return _rate_range(network, max(network.line.length, 0.0))[1]


@kernel
def assess(climb: Climb, price: Vector, beam_price: Vector) -> None:
    """Complete what was `found`, which has its beams, with the uplink's `snr` and these prices."""
    users, mmse, found = climb.network.users, climb.network.uplink.mmse, climb.found
    receive(mmse)
    rate = _rate_range(climb.network, affordable_length(climb, found.beams))[0]
    found.rate, found.is_capped = rate if 0 < rate < np.inf else 0.0, False
    copy(found.snr, mmse.snr, users)
    copy(found.price, price, users)
    copy(found.beam_price, beam_price, users)


@kernel
def keep(best: Peak, climb: Climb) -> None:
    """best ← what the climb found."""
    users, found, best.rate = climb.network.users, climb.found, climb.found.rate
    best.is_capped = found.is_capped
    copy_beams(best.beams, found.beams, climb.network.supply.link)
    copy(best.snr, found.snr, users)
    copy(best.price, found.price, users)
    copy(best.beam_price, found.beam_price, users)
