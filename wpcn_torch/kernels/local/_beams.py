"""Beams from coefficients C: the columns of basis · C, with each group of antennas at its limit.

`solvers/local/_beam_space.py` says why that loses nothing. C's real and imaginary parts are the
first unknowns, row by row.
"""

from typing import Annotated

import numpy as np

from ..inputs._links import BeamSet, Link, amplitude
from ..linalg._vectors import abs2, add_row, inner, real_product, scaled
from ..runtime._compile import kernel
from ..runtime._records import MAX_ANTENNAS, ComplexMatrix, Rows

_SILENT = 1e-300


class BeamCoefficients:
    """The basis and the beams that it gives, at a total power of 1."""

    rank: int
    groups: int
    basis: Rows
    beams: BeamSet
    amplitudes: ComplexMatrix  # g_kᴴ v_b
    stretch: Annotated[np.ndarray, "f8", (MAX_ANTENNAS,)]  # what takes each group to its limit
    # Scratch
    pull: Rows  # the gradient of one user's received power in basis · C


@kernel
def width(beam_coefficients: BeamCoefficients) -> int:
    """How many unknowns C takes."""
    return 2 * beam_coefficients.rank * beam_coefficients.beams.count


@kernel
def form(beam_coefficients: BeamCoefficients, link: Link, point: np.ndarray) -> None:
    """The beams at `point`, and what they deliver."""
    beams, size = beam_coefficients.beams, link.antennas // beam_coefficients.groups
    for b in range(beams.count):
        for m in range(link.antennas):
            beams.beam[b, m] = 0
        for i in range(beam_coefficients.rank):
            place = 2 * (i * beams.count + b)
            add_row(
                beams.beam,
                b,
                complex(point[place], point[place + 1]),
                beam_coefficients.basis,
                i,
                link.antennas,
            )
    for group in range(beam_coefficients.groups):
        power = _SILENT
        for b in range(beams.count):
            for m in range(group * size, (group + 1) * size):
                power += abs2(beams.beam[b, m])
        beam_coefficients.stretch[group] = 1 / np.sqrt(power * beam_coefficients.groups)
        for b in range(beams.count):
            for m in range(group * size, (group + 1) * size):
                beams.beam[b, m] = scaled(beam_coefficients.stretch[group], beams.beam[b, m])
    for k in range(link.users):
        beams.received[k] = 0
        for b in range(beams.count):
            beam_coefficients.amplitudes[k, b] = amplitude(link, k, beams, b)
            beams.received[k] += abs2(beam_coefficients.amplitudes[k, b])


@kernel
def write_gradient(
    out: np.ndarray, beam_coefficients: BeamCoefficients, link: Link, k: int, factor: float
) -> None:
    """After `form`: out ← `factor` times the gradients of user k's received power in C."""
    beams, pull, size = (
        beam_coefficients.beams,
        beam_coefficients.pull,
        link.antennas // beam_coefficients.groups,
    )
    for group in range(beam_coefficients.groups):
        along = 0.0  # the limit takes away the part along the group's own beams
        for b in range(beams.count):
            for m in range(group * size, (group + 1) * size):
                pull[b, m] = link.channel[k, m] * beam_coefficients.amplitudes[k, b]
                along += real_product(pull[b, m], beams.beam[b, m]) * beam_coefficients.groups
        for b in range(beams.count):
            for m in range(group * size, (group + 1) * size):
                pull[b, m] = scaled(
                    beam_coefficients.stretch[group], pull[b, m] - scaled(along, beams.beam[b, m])
                )
    for i in range(beam_coefficients.rank):
        for b in range(beams.count):
            place, gradient = (
                2 * (i * beams.count + b),
                inner(beam_coefficients.basis, i, pull, b, link.antennas),
            )
            out[place], out[place + 1] = 2 * factor * gradient.real, 2 * factor * gradient.imag
