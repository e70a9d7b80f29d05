"""One method as a step of another, and the simpler problems that such steps solve."""

from dataclasses import replace

import torch
from torch import Tensor

from ...model._curves import Linear
from ...model._limits import without_limits
from ...model._problem import Problem
from ._chunks import solve_chunk
from ._envelope import rate_surrogate
from ._method import Method


def solve_inside(method: Method, problem: Problem) -> dict[str, Tensor]:
    """Solve and return the fields. Only the rate has a gradient, which is NaN where it is 0."""
    held = problem.map(Tensor.detach)
    held.is_tracked = torch.is_grad_enabled() and any(
        tensor.requires_grad for tensor in problem.tensors().values()
    )
    with torch.no_grad():
        fields, outcome, _ = solve_chunk(method, held)
    if held.is_tracked:
        fields["rate"] = rate_surrogate(problem, outcome).where(fields["rate"] > 0, 0)
    return fields


def on_harvest(problem: Problem, harvest: Tensor) -> Problem:
    """The problem in which the users harvest these watts `(B, K)`, with no beam left to choose."""
    ones = torch.ones_like(problem.power)
    return replace(
        without_limits(problem),
        g=(harvest > 0)[:, None].to(torch.complex128),
        power=ones,
        harvester=Linear(harvest.where(harvest > 0, 1)),
        beams=ones[:, None, None].to(torch.complex128),
    )


def with_one_antenna(problem: Problem, received: Tensor) -> Problem:
    """Replace fixed beams by one antenna that delivers the same `received` watts `(B, K)`."""
    gain = received / problem.power[:, None]
    g = (gain.where(gain > 0, 1).sqrt() * (gain > 0))[:, None].to(torch.complex128)
    return replace(problem, g=g, groups=1, is_analog=False, beams=None)


def on_energy(problem: Problem, tau: Tensor, energy: Tensor) -> Problem:
    """The problem in which each user has just this `energy` `(B, K)` to send with, and no beam."""
    ones = torch.ones_like(energy)
    return replace(
        without_limits(problem),
        g=0j * ones[:, None],
        power=ones[:, 0],
        harvester=Linear(ones),
        circuit_energy=0 * ones,
        stored_energy=energy,
        tau=tau,
        beams=0j * ones[:, :1, None],
    )
