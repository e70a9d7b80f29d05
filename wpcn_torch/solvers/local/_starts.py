"""Where the local searches start."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ...ascent._ascent import Stopping, ascend, differentiated
from ...model._limits import scale_groups
from ...model._physics import is_served, received_power, spare_energy, unit_columns
from ...model._problem import Problem
from ...support._batch import where
from ..core._numerics import unit_power
from ._ceilings import most_received
from ._landscape import Landscape
from ._relaxation import Relaxation, usual_beams

_MOST_FREE_PHASES = 64  # past this, an analog beam too is sought in the span of the channels
_NUDGE = 1e-5  # a beam that is not in use is stationary, so it would never come in
_SCATTER = 0.3  # the random part of a later start
_CANDIDATES = 8  # for each later start
_FULL_SHARE, _SILENT_BELOW = 0.95, -0.3  # a later start of SDMA's sum nearly mutes a third
_SMALLEST_DEMAND = 1e-9  # of the most that a user could receive
_TO_SERVE = Stopping(1e-6, 300)
_AMPLE = 1.5  # times what the circuits need


@dataclass
class Draws:
    """The random part of R starts. Every network gets the same, so none depends on its batch."""

    of_beams: Tensor  # (R, candidates, min(N, K), L) mixes of a relaxation's beams
    of_users: Tensor  # (R, candidates, K, L) mixes of the users' channels
    shares: Tensor  # (R, K) of SDMA's budgets

    @staticmethod
    def of(problem: Problem, restarts: int, generator: torch.Generator) -> "Draws":
        """One start after another, so that more restarts keep the earlier ones."""
        _, antennas, users = problem.g.shape
        shape, source = (3, _CANDIDATES, users, beam_count(problem)), generator.device
        drawn = torch.stack(
            [
                torch.randn(shape, dtype=torch.complex128, generator=generator, device=source)
                for _ in range(restarts)
            ]
        ).to(problem.g.device)
        sends = drawn[:, 2, 0, :, 0].real > _SILENT_BELOW
        sends[0] = True
        shares = torch.where(sends, _FULL_SHARE, 1 - _FULL_SHARE).double()
        return Draws(drawn[:, 0, :, :antennas], drawn[:, 1], shares)


def beam_count(problem: Problem) -> int:
    """How many beams a search moves."""
    return 1 if problem.is_analog else usual_beams(problem)


def basis_for(problem: Problem) -> Tensor | None:
    """A stationary V is a mix of the channels, scaled group by group, whatever N is."""
    _, antennas, users = problem.g.shape
    if antennas <= (max(users, _MOST_FREE_PHASES) if problem.is_analog else users):
        return None
    return torch.linalg.qr(unit_columns(problem.g)[0])[0]


def _best_of(landscape: Landscape, candidates: Tensor) -> Tensor:
    """`(B, n)` The mix of the best of the beams `(candidates, B, N, L)`."""
    rows = torch.arange(len(landscape), device=candidates.device)
    every = landscape[rows.repeat(len(candidates))]
    mixes = every.mix_of(candidates.flatten(0, 1))
    rates = every.best_uplink(every.beams(mixes))["rate"].view(len(candidates), -1)
    return mixes[rates.argmax(0) * len(rows) + rows]


def starting_mixes(landscape: Landscape, relaxed: list[Relaxation], draws: Draws) -> Tensor:
    """`(R · B, n)` Each relaxation's own beams, and then the best of a few random mixes of them."""
    unit, starts = unit_columns(landscape.problem.g)[0], []
    for index, (of_beams, of_users) in enumerate(zip(draws.of_beams, draws.of_users, strict=True)):
        source = relaxed[index % len(relaxed)]
        # Times μ, they lie in the span of the channels, and still have the same nearest beams.
        beams = unit_power(scale_groups(source.beams, source.prices)).nan_to_num(0)
        if index < len(relaxed):
            own, scatter = beams[..., : landscape.columns], unit_power(unit @ of_users[0])
            nudge = _NUDGE * scatter.nan_to_num(0) * ~own.any(1, keepdim=True)
            starts.append(landscape.mix_of(own + nudge))
        else:
            mixed = unit_power(beams @ of_beams[:, None]).nan_to_num(0)
            scatter = unit_power(unit @ of_users[:, None]).nan_to_num(0)
            starts.append(_best_of(landscape, mixed + _SCATTER * scatter))
    return torch.cat(starts)


def serve_everyone(landscape: Landscape, mix: Tensor) -> Tensor:
    """The rate is flat where a user is not served. From there, raise the neediest's power."""
    problem = landscape.problem
    tau = torch.ones_like(problem.power) if problem.tau is None else problem.tau
    spare = spare_energy(problem, tau, received_power(problem.g, landscape.beams(mix)))
    if not len(rows := where(~is_served(problem, spare) & (tau > 0))):
        return mix
    part, most = landscape[rows], most_received(problem[rows])
    owed = part.problem.owed()
    needs = (owed > 0) | ((owed == 0) & (problem.objective == "min"))
    demand = part.problem.harvester.inverse(owed.clamp(min=0) / tau[rows, None])
    demand, surplus = demand.maximum(_SMALLEST_DEMAND * most), torch.zeros_like(tau[rows])

    def least_share(point: Tensor, among: Tensor) -> tuple[Tensor, None]:
        received = received_power(part.problem.g[among], part[among].beams(point))
        least = (received / demand[among].clamp(min=1e-300)).where(needs[among], math.inf).amin(-1)
        surplus[among] = surplus[among].fmax(least.detach())
        return least, None

    stopping = replace(_TO_SERVE, suffices=lambda among: surplus[among] > _AMPLE)
    return mix.index_copy(0, rows, ascend(differentiated(least_share), mix[rows], stopping).point)
