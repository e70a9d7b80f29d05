"""A sample's channels and its energy beams."""

import numpy as np

from ..linalg._matrices import gram
from ..linalg._orthogonal import gram_schmidt, one_sided_jacobi
from ..linalg._vectors import abs2, copy, fill, inner, set_row
from ..runtime._compile import kernel
from ..runtime._records import ComplexMatrix, Rows, Vector

_ANCHOR = 1e-6  # of a beam's greatest squared entry; a smaller one does not fix its phase
_ROUNDING = 1e-14  # of a unit channel
_UNUSED = 1e-30  # of the power; a weaker beam is rounding


class Link:
    """The channels of the uplink or of the downlink."""

    antennas: int
    users: int
    gain: Vector  # ‖h_k‖²
    channel: Rows  # of norm 1, or zero
    gram: ComplexMatrix  # of those
    rank: int  # the size of `basis`; 0 until `find_basis` has run
    basis: Rows  # orthonormal
    reduced: ComplexMatrix  # row k is channel k in that basis


class BeamSet:
    """Energy beams, and what they deliver over the unit channels."""

    count: int
    beam: Rows
    received: Vector  # g_kᴴ S g_k


@kernel
def read_link(link: Link, channels: np.ndarray) -> bool:
    """Take in `channels` `(M, K)`. False if a user's is zero."""
    antennas, users = channels.shape
    link.antennas, link.users, link.rank = antennas, users, 0
    for m in range(antennas):
        for k in range(users):
            link.channel[k, m] = channels[m, k]
    is_whole = True
    for k in range(users):
        link.gain[k] = inner(link.channel, k, link.channel, k, antennas).real
        if link.gain[k] > 0:
            set_row(link.channel, k, 1 / np.sqrt(link.gain[k]), link.channel, k, antennas)
        else:
            is_whole = False
    gram(link.gram, link.channel, users, antennas)
    for k in range(users):
        link.gram[k, k] = 1
    return is_whole


@kernel
def find_basis(link: Link) -> None:
    """Find an orthonormal basis of the channels, for the work that the Gram matrix would blur."""
    if link.rank == 0:
        for k in range(link.users):
            set_row(link.basis, k, 1.0, link.channel, k, link.antennas)
        link.rank = gram_schmidt(link.reduced, link.basis, link.users, link.antennas, _ROUNDING)


@kernel
def amplitude(link: Link, k: int, beams: BeamSet, b: int) -> complex:
    """Return g_kᴴ v_b, the amplitude of beam b at user k."""
    return inner(link.channel, k, beams.beam, b, link.antennas)


@kernel
def beam_power(beams: BeamSet, b: int, link: Link) -> float:
    """Return ‖v_b‖², the power of beam b."""
    return inner(beams.beam, b, beams.beam, b, link.antennas).real


@kernel
def normalise_beams(beams: BeamSet, link: Link) -> float:
    """Scale the beams to a total power of 1, and find what users receive. Returns the old power."""
    power = 0.0
    for b in range(beams.count):
        power += beam_power(beams, b, link)
    fill(beams.received, 0.0, link.users)
    if power == 0:
        return power
    for b in range(beams.count):
        set_row(beams.beam, b, 1 / np.sqrt(power), beams.beam, b, link.antennas)
        for k in range(link.users):
            beams.received[k] += abs2(amplitude(link, k, beams, b))
    return power


@kernel
def copy_beams(target: BeamSet, source: BeamSet, link: Link) -> None:
    """target ← source."""
    target.count = source.count
    for b in range(source.count):
        set_row(target.beam, b, 1.0, source.beam, b, link.antennas)
    copy(target.received, source.received, link.users)


@kernel
def write_beams(beams: BeamSet, power: float, out: np.ndarray) -> None:
    """Fill the zeros `out` `(M, L)`: orthogonal, strongest first, each with a real first entry."""
    antennas, columns = out.shape
    one_sided_jacobi(beams.beam, beams.count, antennas)
    for b in range(min(beams.count, columns)):
        largest, anchor = 0.0, 0
        for m in range(antennas):
            largest = max(largest, abs2(beams.beam[b, m]))
        if largest > _UNUSED:
            for anchor in range(antennas):
                if abs2(beams.beam[b, anchor]) > _ANCHOR * largest:
                    break
            entry = beams.beam[b, anchor]
            turn = entry.conjugate() * np.sqrt(power / abs2(entry))
            for m in range(antennas):
                out[m, b] = turn * beams.beam[b, m]
