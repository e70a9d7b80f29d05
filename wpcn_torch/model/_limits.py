"""What the hardware allows: the power of each group of antennas, a phase-only beam, a peak power.

A digital transmitter has a group for each beacon. The others have a group for each antenna.
"""

from dataclasses import replace

import torch
from torch import Tensor

from ..support._arrays import lesser
from ..support._ties import clamp
from ..support._transforms import is_mapped
from ._physics import abs2
from ._problem import Problem


def group_powers(problem: Problem, per_antenna: Tensor) -> Tensor:
    """`(B, J)` Each group's power over its limit P/J, from each antenna's watts `(B, N)`."""
    grouped = per_antenna.unflatten(-1, (problem.groups, -1)).sum(-1)
    return grouped * (problem.groups / problem.power[:, None])


def loads_of(problem: Problem, beams: Tensor) -> Tensor:
    """`(B, J)` Each group's power over its limit P/J, from the beams `(B, N, L)`."""
    return group_powers(problem, abs2(beams).sum(-1))


def scale_groups(matrix: Tensor, factors: Tensor) -> Tensor:
    """`matrix` `(B, N, L)`, with the rows of each group times its entry of `factors` `(B, J)`."""
    return (matrix.unflatten(1, (factors.shape[-1], -1)) * factors[..., None, None]).flatten(1, 2)


def at_the_limits(problem: Problem, beams: Tensor) -> Tensor:
    """Scale the beams until every group of antennas sends at its limit.

    A group that is silent stays so, unless the transmitter is analog.
    """
    if problem.is_analog:
        beams = _one_beam(beams)
    loads = loads_of(problem, beams)
    return scale_groups(beams, loads.where(loads > 0, 1).rsqrt())


def within_the_limits(problem: Problem, beams: Tensor) -> Tensor:
    """The nearest beams that the transmitter can send."""
    if problem.is_analog:
        return at_the_limits(problem, beams)
    return scale_groups(beams, clamp(loads_of(problem, beams), 1).rsqrt())


def most_received(problem: Problem) -> Tensor:
    """`(B, K)` The watts that each user would get if every group aimed at it alone."""
    gains = abs2(problem.g).unflatten(1, (problem.groups, -1)).sum(2)
    return problem.power[:, None] / problem.groups * gains.sqrt().sum(1).square()


def _one_beam(beams: Tensor) -> Tensor:
    """The one column that is in use, first and without a zero entry; then columns of zeros."""
    columns = beams.shape[-1]
    if columns > 1 and (is_mapped(beams) or (beams.any(1).sum(-1) > 1).any()):
        raise ValueError(
            f"an analog transmitter sends one beam, but beams has {columns} columns, and more "
            "than one is in use; pass one, like beams[..., :1]"
        )
    beam = beams.sum(-1, keepdim=True)
    return torch.nn.functional.pad(beam.where(beam != 0, 1), (0, columns - 1))


def transmitter_excess(problem: Problem, per_antenna: Tensor, beams: Tensor) -> Tensor:
    """`(B,)` The worst relative violation of the transmitter's limits.

    `per_antenna` `(B, N)` holds each antenna's power in watts.
    """
    loads = group_powers(problem, per_antenna)
    if not problem.is_analog:
        return loads.amax(-1) - 1
    # A transmitter that is switched off breaks nothing.
    uneven = (loads - 1).abs().amax(-1) * loads.any(-1)
    strengths = torch.linalg.svdvals(beams.nan_to_num()).square()
    return uneven.maximum(strengths[:, 1:].sum(-1) / problem.power)


def with_beams(problem: Problem, beams: Tensor, full_power: bool) -> Problem:
    """The problem for a method that scales `Problem.beams` to one power limit.

    That limit is what the beams take, once they are raised to the transmitter's limits if
    `full_power`, and else only held within them.
    """
    if full_power and problem.groups == 1 and not problem.is_analog:
        return replace(problem, beams=beams)
    beams = (at_the_limits if full_power else within_the_limits)(
        problem, beams.to(torch.complex128)
    )
    sent = abs2(beams).sum((-2, -1))
    power = sent.where(sent != 0, problem.power)
    return replace(problem, beams=beams, power=power, groups=1, is_analog=False)


def within_the_peak(problem: Problem, powers: Tensor) -> Tensor:
    """Uplink `powers` `(B, K)`, held to the peak power."""
    if problem.peak_power is None:
        return powers
    return lesser(powers, problem.peak_power)


def without_limits(problem: Problem) -> Problem:
    """Return the problem with a digital transmitter that has only a total power limit."""
    return replace(problem, groups=1, is_analog=False)
