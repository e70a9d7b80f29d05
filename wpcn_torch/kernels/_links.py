"""A network's channels and its energy beams."""

import numpy as np

from ._compile import kernel
from ._linalg import abs2, inner, orthogonalise, orthonormalise, set_row
from ._records import ComplexMatrix, Rows, Vector

_ANCHOR = 1e-6  # of a beam's greatest squared entry; a smaller one does not fix its phase
_ROUNDING = 1e-14  # of a unit channel
_UNUSED = 1e-30  # of the power; a weaker beam is rounding


class Link:
    """The uplink or the downlink."""

    antennas: int
    users: int
    gain: Vector  # ‖h_k‖²
    channel: Rows  # of norm 1, or zero
    gram: ComplexMatrix  # of those
    rank: int  # the size of `basis`; 0 until `reduce` has run
    basis: Rows  # orthonormal
    reduced: ComplexMatrix  # row k is channel k in that basis


class Beams:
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
    whole = True
    for k in range(users):
        link.gain[k] = inner(link.channel, k, link.channel, k, antennas).real
        if link.gain[k] > 0:
            set_row(link.channel, k, complex(1 / np.sqrt(link.gain[k])), link.channel, k, antennas)
        else:
            whole = False
        for j in range(k):
            link.gram[k, j] = inner(link.channel, k, link.channel, j, antennas)
            link.gram[j, k] = link.gram[k, j].conjugate()
        link.gram[k, k] = 1
    return whole


@kernel
def reduce(link: Link) -> None:
    """Find an orthonormal basis of the channels, for the work that the Gram matrix would blur."""
    if link.rank == 0:
        for k in range(link.users):
            set_row(link.basis, k, 1 + 0j, link.channel, k, link.antennas)
        link.rank = orthonormalise(link.basis, link.users, link.antennas, link.reduced, _ROUNDING)


@kernel
def deliver(beams: Beams, link: Link) -> float:
    """Scale the beams to a total power of 1, and find what users receive. Returns the old power."""
    power = 0.0
    for b in range(beams.count):
        power += inner(beams.beam, b, beams.beam, b, link.antennas).real
    for k in range(link.users):
        beams.received[k] = 0
    for b in range(beams.count):
        set_row(beams.beam, b, complex(1 / np.sqrt(power)), beams.beam, b, link.antennas)
        for k in range(link.users):
            beams.received[k] += abs2(inner(link.channel, k, beams.beam, b, link.antennas))
    return power


@kernel
def copy_beams(target: Beams, source: Beams, link: Link) -> None:
    """target ← source."""
    target.count = source.count
    for b in range(source.count):
        set_row(target.beam, b, 1 + 0j, source.beam, b, link.antennas)
    for k in range(link.users):
        target.received[k] = source.received[k]


@kernel
def write_beams(beams: Beams, power: float, out: np.ndarray) -> None:
    """Fill the zeros `out` `(M, L)`: orthogonal, strongest first, each with a real first entry."""
    antennas, columns = out.shape
    orthogonalise(beams.beam, beams.count, antennas)
    for b in range(min(beams.count, columns)):
        top, anchor = 0.0, 0
        for m in range(antennas):
            top = max(top, abs2(beams.beam[b, m]))
        if top > _UNUSED:
            for anchor in range(antennas):
                if abs2(beams.beam[b, anchor]) > _ANCHOR * top:
                    break
            entry = beams.beam[b, anchor]
            turn = entry.conjugate() * np.sqrt(power / abs2(entry))
            for m in range(antennas):
                out[m, b] = turn * beams.beam[b, m]
