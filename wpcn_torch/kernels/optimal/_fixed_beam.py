"""`zf-separate` and `zf-random`: one beam, and the best τ for it when users do not interfere."""

from typing import NamedTuple

import numpy as np

from ..inputs._batch import Given
from ..inputs._harvest import harvested
from ..inputs._links import BeamSet, normalise_beams, write_beams
from ..inputs._supply import EnergySupply, read_supply, read_table, round_tau
from ..linalg._orthogonal import one_sided_jacobi
from ..linalg._vectors import set_row
from ..runtime._compile import EntryPoint, kernel
from ..runtime._records import Vector

_SHORTEST, _LONGEST = 1e-16, 1e16  # t = τ/(1 − τ)
_BISECTIONS = 58  # of ln t, down to its last digit
LEAST_HARVEST = 1e-100  # watts; it keeps the weight of a user in a dead zone finite


class FixedBeam:
    """One sample. At t, user k has the SNR (earned_k − net_circuit_k) t − net_circuit_k."""

    supply: EnergySupply
    beams: BeamSet
    weight: Vector  # of each rate
    earned: Vector
    net_circuit: Vector


class Design(NamedTuple):
    """The inputs and outputs of `FIXED_BEAM`, for B samples."""

    gain: np.ndarray  # (B, K) behind the zero-forcing receivers
    aim: np.ndarray  # (B, N, 1) the beam, of any scale; or empty, for the most weighted energy
    beams: np.ndarray  # (B, N, L) zeros, to be filled
    tau: np.ndarray  # (B,) likewise


@kernel
def _steer(work: FixedBeam, design: Design, b: int) -> None:
    supply, link, rows = work.supply, work.supply.link, work.beams.beam
    if len(design.aim):
        for m in range(link.antennas):
            rows[0, m] = design.aim[b, m, 0]
    else:
        for k in range(link.users):
            most = max(supply.joules[k] * harvested(supply.curve, k, 1.0), LEAST_HARVEST)
            size = np.sqrt(work.weight[k] * link.gain[k] / (design.gain[b, k] * most))
            set_row(rows, k, size, link.channel, k, link.antennas)
        one_sided_jacobi(rows, link.users, link.antennas)
    work.beams.count = 1
    normalise_beams(work.beams, link)


@kernel
def _is_rising(work: FixedBeam, time: float) -> bool:
    """Whether the least of ln(1 + SNR_k) / (w_k (1 + t)) rises at t = `time`.

    It has one maximum.
    """
    least, is_rising = np.inf, True
    for k in range(work.supply.users):
        spare = work.earned[k] - work.net_circuit[k]
        snr = spare * time - work.net_circuit[k]
        if not snr > 0:
            return True
        nats = np.log1p(snr)
        if nats < least * work.weight[k]:
            least, is_rising = nats / work.weight[k], spare * (1 + time) > nats * (1 + snr)
    return is_rising


def design_each(work: np.ndarray, first: int, end: int, given: Given, design: Design) -> None:
    """Fill in the beam and τ of each sample from `first` up to `end`."""
    own, supply = work[0], work[0].supply
    read_table(supply.curve, given)
    for b in range(first, end):
        read_supply(supply, given, b)
        for k in range(supply.users):
            own.weight[k] = given.weights[b, k] if len(given.weights) else 1.0
        _steer(own, design, b)
        for k in range(supply.users):
            snr = supply.joules[k] * design.gain[b, k] / given.noise[b]
            own.earned[k] = snr * harvested(supply.curve, k, own.beams.received[k])
            own.net_circuit[k] = snr * supply.circuit[k]
        low, high = _SHORTEST, _LONGEST
        for _ in range(_BISECTIONS):
            middle = np.sqrt(low * high)
            low, high = (middle, high) if _is_rising(own, middle) else (low, middle)
        design.tau[b] = round_tau(high / (1 + high), given.is_single)
        write_beams(own.beams, given.power[b], design.beams[b])


FIXED_BEAM = EntryPoint(design_each, FixedBeam, "the solver of zf-separate and zf-random", 3)
