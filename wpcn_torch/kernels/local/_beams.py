"""Beams from a mix C: the columns of basis · C, with each group of antennas at its limit.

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


class Mix:
    """At a total power of 1."""

    rank: int
    groups: int
    basis: Rows
    beams: BeamSet
    amplitudes: ComplexMatrix  # g_kᴴ v_b
    stretch: Annotated[np.ndarray, "f8", (MAX_ANTENNAS,)]  # what takes each group to its limit
    # Scratch
    pull: Rows  # the gradient of one user's received power in basis · C


@kernel
def width(mix: Mix) -> int:
    """How many unknowns C takes."""
    return 2 * mix.rank * mix.beams.count


@kernel
def form(mix: Mix, link: Link, point: np.ndarray) -> None:
    """The beams at `point`, and what they deliver."""
    beams, size = mix.beams, link.antennas // mix.groups
    for b in range(beams.count):
        for m in range(link.antennas):
            beams.beam[b, m] = 0
        for i in range(mix.rank):
            place = 2 * (i * beams.count + b)
            add_row(
                beams.beam, b, complex(point[place], point[place + 1]), mix.basis, i, link.antennas
            )
    for group in range(mix.groups):
        power = _SILENT
        for b in range(beams.count):
            for m in range(group * size, (group + 1) * size):
                power += abs2(beams.beam[b, m])
        mix.stretch[group] = 1 / np.sqrt(power * mix.groups)
        for b in range(beams.count):
            for m in range(group * size, (group + 1) * size):
                beams.beam[b, m] = scaled(mix.stretch[group], beams.beam[b, m])
    for k in range(link.users):
        beams.received[k] = 0
        for b in range(beams.count):
            mix.amplitudes[k, b] = amplitude(link, k, beams, b)
            beams.received[k] += abs2(mix.amplitudes[k, b])


@kernel
def write_gradient(out: np.ndarray, mix: Mix, link: Link, k: int, factor: float) -> None:
    """After `form`: out ← `factor` times the gradients of user k's received power in C."""
    beams, pull, size = mix.beams, mix.pull, link.antennas // mix.groups
    for group in range(mix.groups):
        along = 0.0  # the limit takes away the part along the group's own beams
        for b in range(beams.count):
            for m in range(group * size, (group + 1) * size):
                pull[b, m] = link.channel[k, m] * mix.amplitudes[k, b]
                along += real_product(pull[b, m], beams.beam[b, m]) * mix.groups
        for b in range(beams.count):
            for m in range(group * size, (group + 1) * size):
                pull[b, m] = scaled(
                    mix.stretch[group], pull[b, m] - scaled(along, beams.beam[b, m])
                )
    for i in range(mix.rank):
        for b in range(beams.count):
            place, gradient = 2 * (i * beams.count + b), inner(mix.basis, i, pull, b, link.antennas)
            out[place], out[place + 1] = 2 * factor * gradient.real, 2 * factor * gradient.imag
