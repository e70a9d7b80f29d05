"""The starting points of the local searches."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ...kernels.sqp._state import Ending
from ...model._limits import most_received
from ...model._physics import is_served, received_power, spare_energy, unit_columns
from ...model._problem import Problem
from ...support._batch import Batch, where
from ..common._numerics import unit_power
from ._beam_space import BeamSpace, beam_count
from ._search import free_searches, settings_for

_NUDGE = 1e-3  # a beam that is not in use is stationary, so it would never come in
_SCATTER = 0.3  # the random part of a later start
_CANDIDATES = 8  # for each later start, of which it takes the most promising
_SMALLEST_DEMAND = 1e-9  # of the most that a user could receive
_AMPLE = 1.5  # times what the circuits need
_SERVING_TOL, _SERVING_CALLS = 1e-10, 300  # circuits may take all but a millionth of the power


@dataclass
class Relaxed(Batch):
    """What a search may learn from a relaxation's optimum."""

    beams: Tensor  # (B, N, L) in the span of the channels, of any scale
    tau: Tensor  # (B,)
    demand: Tensor  # (B, K) the watts that each user's spending takes
    user_rates: Tensor  # (B, K)

    @staticmethod
    def of(problem: Problem, fields: dict[str, Tensor]) -> "Relaxed":
        needed = fields["powers"] * fields["airtime"] + problem.net_circuit()
        harvest = (needed / fields["tau"][:, None]).nan_to_num(0, 0, 0).clamp(min=0)
        demand = problem.harvester.inverse(harvest) * (harvest > 0)
        return Relaxed(fields["beams"], fields["tau"], demand, fields["user_rates"])


def random_coefficients(problem: Problem, restarts: int, generator: torch.Generator) -> Tensor:
    """Draw weights `(R, 2, candidates, K, L)` for a relaxation's beams and the channels.

    Every sample gets the same, so none depends on its batch. More restarts keep the earlier ones.
    """
    shape, source = (2, _CANDIDATES, problem.g.shape[-1], beam_count(problem)), generator.device
    drawn = [
        torch.randn(shape, dtype=torch.complex128, generator=generator, device=source)
        for _ in range(restarts)
    ]
    return torch.stack(drawn).to(problem.g.device)


def own_coefficients(space: BeamSpace, beams: Tensor) -> Tensor:
    """`(B, n)` The coefficients of the strongest of these `beams` `(B, N, L)`."""
    columns = beam_count(space.problem)
    left, strengths, _ = torch.linalg.svd(beams.nan_to_num(0), False)
    beams = unit_power((left * strengths[:, None])[..., :columns]).nan_to_num(0)
    # A direction that no two beams share, and that no group of antennas is likely to lack.
    phases = torch.arange(space.basis.shape[-1] * columns, device=beams.device).square().double()
    generic_vector = space.basis @ torch.polar(torch.ones_like(phases), phases).view(-1, columns)
    return space.coefficients_of(beams + _NUDGE * unit_power(generic_vector))


def _fit_to_demand(problem: Problem, relaxed: Relaxed, received: Tensor) -> Tensor:
    """`(..., B)` How well the `received` watts `(..., B, K)` meet the relaxation's demand."""
    shares = (received / relaxed.demand).where(relaxed.demand > 0, math.inf)
    if problem.objective == "min":
        return shares.amin(-1)
    return (relaxed.user_rates * shares.log().nan_to_num(0, 0)).sum(-1)


def scattered_coefficients(space: BeamSpace, relaxed: Relaxed, draws: Tensor) -> Tensor:
    """`(R, B, n)` For each of the `random_coefficients`, the most promising of its candidates."""
    of_beams, of_users = draws[:, 0, :, None, : relaxed.beams.shape[-1]], draws[:, 1, :, None]
    parts = [
        space.coefficients_of(relaxed.beams @ of_beams).nan_to_num(0),
        space.coefficients_of(unit_columns(space.problem.g)[0] @ of_users),
    ]
    coefficients = parts[0] + _SCATTER * parts[1]
    every = space.repeated(len(draws) * _CANDIDATES)
    received = received_power(every.problem.g, every.beams(coefficients.flatten(0, 2)))
    best = _fit_to_demand(
        space.problem, relaxed, received.view(*coefficients.shape[:3], -1)
    ).argmax(1, True)
    return coefficients.take_along_dim(best[..., None], 1)[:, 0]


def serve_everyone(space: BeamSpace, coefficients: Tensor) -> Tensor:
    """Move starts `(R, B, n)` until every user has its circuit energy, and a rate."""
    space, flat = space.repeated(len(coefficients)), coefficients.flatten(0, 1)
    problem = space.problem
    tau = torch.ones_like(problem.power) if problem.tau is None else problem.tau
    spare = spare_energy(problem, tau, received_power(problem.g, space.beams(flat)))
    if not len(rows := where(~is_served(problem, spare) & (tau > 0))):
        return coefficients
    space, net_circuit = space[rows], problem.net_circuit()[rows]
    needs = (net_circuit > 0) | ((net_circuit == 0) & (problem.objective == "min"))
    demand = space.problem.harvester.inverse(net_circuit.clamp(min=0) / tau[rows, None])
    demand = demand.maximum(_SMALLEST_DEMAND * most_received(space.problem)).clamp(min=1e-300)
    searches = free_searches(
        flat[rows], net_circuit.shape[-1], settings_for(net_circuit.shape[-1], _SERVING_TOL)
    )
    for among, beam_coefficients in searches.trials(_SERVING_CALLS):
        part = space[among]
        shares = received_power(part.problem.g, part.beams(beam_coefficients)) / demand[among]
        searches.answer(among, beam_coefficients, shares.where(needs[among], math.inf))
        searches.end(where(searches.best("value") > _AMPLE), Ending.STOPPED)
    return flat.index_copy(0, rows, searches.unknowns("best")).view_as(coefficients)
