"""A local maximum of the rate, the state of a search for one, and bounds on its rate."""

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
from ._initial_point import InitialPoint
from ._mmse import receive
from ._sample import Sample, set_line_from_uplink


class LocalMaximum:
    """A feasible point, with dual-feasible multipliers."""

    rate: float  # achieved, in nats
    is_peak_limited: bool  # whether a peak power holds it there
    snr: Vector
    beams: BeamSet
    dual: Vector
    beam_dual: Vector  # those of the beams alone, which differ if power is left over


class Ascent:
    """The state of a search for a local maximum."""

    sample: Sample
    tol: float
    max_steps: int  # of each stage
    is_cut_short: bool  # by that limit; no costlier search may then take over
    is_free: bool  # whether the level may move; if not, it looks only for the best beams
    least_rate: float  # a maximum under this is one that Newton's method has strayed to
    found: LocalMaximum
    # Scratch
    start: Vector  # the SNRs that the ascent began at
    harvest: Vector  # what given beams surely give each user
    initial: InitialPoint
    guess: Guess
    iterate: BeamIterate
    response: BestResponse
    cuts: Cuts
    cut_snr: Vector  # where the last cut was made
    cut_demand: Vector  # and for what
    downlink: LeastPowerSearch


@kernel
def affordable_length(ascent: Ascent, beams: BeamSet) -> float:
    """The greatest z on the line of `snr` that `beams` pay for."""
    sample = ascent.sample
    for k in range(sample.users):
        ascent.harvest[k] = sure_energy(sample.supply, k, beams.received[k], 2.0)
    set_line_from_uplink(sample)
    return max(length_within(sample.line, sample.users, ascent.harvest)[0], 0.0)


@kernel
def _rate_range(sample: Sample, length: float) -> tuple[float, float]:
    """The rate that z = `length` achieves, and about the most that it allows."""
    uplink, sinr, supply = sample.uplink, sample.uplink.mmse.sinr, sample.supply
    if length == 0 and not supply.is_fixed:
        return 0.0, 0.0
    if not supply.is_fixed:
        lowest, highest = level_range(uplink, sinr, 1.0)
        return lowest / (1 + 1 / length), highest / (1 + 1 / length)
    # Scaling all powers by t < 1 scales no SINR by less than t, and by t > 1 none by more.
    lowest = level_range(uplink, sinr, min(length, 1.0))[0]
    highest = level_range(uplink, sinr, max(length, 1.0))[1]
    return lowest / (1 + 1 / supply.time_ratio), highest / (1 + 1 / supply.time_ratio)


@kernel
def rate_bound_of_duals(sample: Sample, dual: Vector) -> float:
    """After `receive`, about the most that `dual` allows: at this level if τ is free."""
    set_line_from_uplink(sample)
    spend_all(sample.line, sample.supply, dual)
    return _rate_range(sample, max(sample.line.length, 0.0))[1]


@kernel
def record_result(ascent: Ascent, dual: Vector, beam_dual: Vector) -> None:
    """Complete the ascent's result, which has its beams, with the uplink's `snr` and duals."""
    users, mmse, found = ascent.sample.users, ascent.sample.uplink.mmse, ascent.found
    receive(mmse)
    rate = _rate_range(ascent.sample, affordable_length(ascent, found.beams))[0]
    found.rate, found.is_peak_limited = rate if 0 < rate < np.inf else 0.0, False
    copy(found.snr, mmse.snr, users)
    copy(found.dual, dual, users)
    copy(found.beam_dual, beam_dual, users)


@kernel
def keep_as_best(best: LocalMaximum, ascent: Ascent) -> None:
    """Copy the ascent's result into `best`."""
    users, found, best.rate = ascent.sample.users, ascent.found, ascent.found.rate
    best.is_peak_limited = found.is_peak_limited
    copy_beams(best.beams, found.beams, ascent.sample.supply.link)
    copy(best.snr, found.snr, users)
    copy(best.dual, found.dual, users)
    copy(best.beam_dual, found.beam_dual, users)
