"""The methods `local-sdma`, `local-tdma` and `local-noma`."""

import math
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from ...kernels.runtime._records import MAX_USERS
from ...kernels.sqp._best import rank_of
from ...model._access import NOMA, SDMA, TDMA
from ...model._limits import at_the_limits
from ...model._problem import Problem
from ...model._solution import Status
from ...support._batch import where
from ..common._numerics import orthogonal_beams, standard_beams
from ..engine._chunks import has_channels
from ..engine._method import BOTH_OBJECTIVES, EVERY_FIELD, EVERY_HARVESTER, Method, Outcome
from ._beam_space import BeamSpace, beam_count
from ._exact import exact_method, is_exact
from ._joint import JointSearch
from ._nested import NestedSearch
from ._relaxation import Relaxation
from ._search import BeamSearch, InitialPoints, LocalOptimum
from ._starts import (
    Relaxed,
    own_coefficients,
    random_coefficients,
    scattered_coefficients,
    serve_everyone,
)
from ._upper_bounds import relaxations
from ._user_selection import sets_of_users, usual_sets

_RESTARTS = 6  # where the rate has several maxima
_CALLS = 3000
_CLOSER, _FINER = 0.2, 1e-2  # of `tol`: the gap, and the gain, at which a search stops
_MOST_NUMBERS = 2**24  # in the matrices of BFGS, for one chunk


def _scatters(problem: Problem) -> tuple[float, ...]:
    """Return how much noise is added to each start that aims at one set of users.

    An analog beam's phases have many local maxima, so it gets more starts.
    """
    return (0.1, 1.0, 1.0) if problem.is_analog else (0.1,)


@dataclass
class _Local(Method):
    """Ascends over the beams, from those of a relaxation that also gives the upper bound."""

    tol: float = 1e-6
    max_iterations: int | None = None
    restarts: int | None = None
    generator: torch.Generator = field(default_factory=lambda: torch.Generator().manual_seed(0))
    proves = is_local = sees_zero_channels = True
    fields = EVERY_FIELD
    harvesters = EVERY_HARVESTER
    objectives = BOTH_OBJECTIVES

    def suited_to(self, problem: Problem) -> Method:
        # One antenna at full power obeys every transmitter.
        case = problem.objective, problem.is_curved(), problem.g.shape[1]
        if problem.groups > 1 or not is_exact(self.access, *case):
            return self
        exact = exact_method(self.access, problem.objective, self.tol)
        exact.name, exact.max_iterations = self.name, self.max_iterations or exact.max_iterations
        return exact

    def _search(self) -> BeamSearch:
        kind = JointSearch if self.access is SDMA else NestedSearch
        return kind(self.access, _FINER * self.tol, self.max_iterations or _CALLS)

    def _selects_users(self, problem: Problem) -> bool:
        """Tell whether this is SDMA's sum, in which each set of users has its own local maximum."""
        return not is_exact(self.access, problem.objective, False, 1)

    def _has_one_maximum(self, problem: Problem) -> bool:
        return not (problem.is_curved() or problem.is_analog or self._selects_users(problem))

    def prepare(self, problem: Problem) -> Problem:
        usual = 1 if self._has_one_maximum(problem) else _RESTARTS
        if self._selects_users(problem):
            usual = max(usual, 1 + usual_sets(problem) * len(_scatters(problem)))
        self._draws = random_coefficients(problem, self.restarts or usual, self.generator)
        return problem

    def chunk_size(self, problem: Problem) -> int:
        unknowns = min(2 * min(problem.g.shape[1:]) * beam_count(problem), 512)
        most = min(_MOST_NUMBERS // unknowns**2, super().chunk_size(problem) // 2)
        return max(torch.get_num_threads(), most // len(self._draws))

    def _initial_points(self, space: BeamSpace, sources: list[Relaxed]) -> InitialPoints:
        """Build the starts: the relaxations' beams, then random ones or those for user sets."""
        problem, tau = space.problem, sources[0].tau
        own = torch.stack(
            [own_coefficients(space, source.beams) for source in sources[: len(self._draws)]]
        )
        later, sends, coefficients = self._draws[len(own) :], None, [own]
        for index, source in enumerate(sources):
            if len(draws := later[index :: len(sources)]):
                coefficients.append(scattered_coefficients(space, source, draws))
        if self._selects_users(problem) and len(later):
            scatters = later.real.new_tensor(_scatters(problem))
            places = torch.arange(len(later), device=tau.device)
            sets, beam = sets_of_users(problem, tau, math.ceil(len(later) / len(scatters)))
            sets, beam = sets[places // len(scatters)], beam[places // len(scatters)]
            aimed = space.coefficients_of(
                torch.nn.functional.pad(beam, (0, beam_count(problem) - 1))
            )
            coefficients = [
                own,
                aimed + scatters[places % len(scatters), None, None] * torch.cat(coefficients[1:]),
            ]
            sends = torch.cat([torch.ones_like(sets[:1]).expand(len(own), -1, -1), sets])
        return InitialPoints(serve_everyone(space, torch.cat(coefficients)), tau, sends)

    def _highest(
        self, problem: Problem, upper_bound: Tensor, found: list[Relaxation]
    ) -> LocalOptimum:
        first = found[0].optimum
        if first is not None and self._has_one_maximum(problem) and len(self._draws) == 1:
            return first  # the relaxation has ascended this very problem
        space = BeamSpace.of(problem)
        starts = self._initial_points(space, [relaxation.relaxed for relaxation in found])
        enough = upper_bound / (1 + _CLOSER * self.tol)
        optimum = self._search().ascend(space, starts, enough)
        if problem.is_curved():
            self._try_aimed_beams(space, optimum, enough)
        if problem.is_analog and problem.g.shape[-1] < MAX_USERS:
            self._leave_silent_antennas(problem, optimum, enough)
        return optimum

    def _ascend_again(
        self,
        space: BeamSpace,
        start: InitialPoints,
        rows: Tensor,
        optimum: LocalOptimum,
        enough: Tensor,
    ) -> None:
        """Search again for these `rows` of the batch, and update their `optimum` where it gains."""
        other = self._search().ascend(space, start, enough[rows])
        before, after = (rank_of(each.rate, each.has_converged) for each in (optimum[rows], other))
        self._search().replace_optima(optimum, rows[after > before], other[after > before])

    def _leave_silent_antennas(
        self, problem: Problem, optimum: LocalOptimum, enough: Tensor
    ) -> None:
        """Restart analog searches that stalled where an antenna's weight is 0, and has no phase.

        With the beam as one more vector of the basis, the same point is smooth.
        """
        if len(rows := where(~optimum.has_converged & (optimum.rate > 0))):
            stalled = optimum.allocation[rows]
            space = BeamSpace.of(problem[rows], stalled.beams)
            start = InitialPoints(space.coefficients_of(stalled.beams)[None], stalled.tau)
            self._ascend_again(space, start, rows, optimum, enough)

    def _try_aimed_beams(self, space: BeamSpace, optimum: LocalOptimum, enough: Tensor) -> None:
        """Where a beam at one user beats the `optimum`, ascend from there.

        All the other starts may lie on one flat part of a curve, which only such a beam gets past.
        """
        search, users = self._search(), space.problem.g.shape[-1]
        every, aimed = space.repeated(users), space.problem.g.permute(2, 0, 1)[..., None]
        beams = at_the_limits(every.problem, aimed.flatten(0, 1))
        chosen = search.allocation_for(every.problem, beams)[0]
        rates = self.access.score(every.problem, chosen)["rate"].nan_to_num(0).view(users, -1)
        if len(rows := where(rates.amax(0) > optimum.rate * (1 + self.tol))):
            best = rates.argmax(0)[rows] * len(space) + rows
            start = InitialPoints(
                own_coefficients(space[rows], beams[best])[None], chosen.tau[best]
            )
            self._ascend_again(space[rows], start, rows, optimum, enough)

    def solve(self, problem: Problem) -> Outcome:
        with torch.inference_mode(False), torch.enable_grad():
            exact = replace(problem.map(torch.clone), precision=torch.float64)
            upper_bound, found = relaxations(self._search(), exact)
            optimum = self._highest(exact, upper_bound, found)
        is_ok = optimum.has_converged | (optimum.rate * (1 + self.tol) >= upper_bound)
        proved = torch.where(has_channels(problem), Status.ENERGY_SHORTFALL, Status.ZERO_CHANNEL)
        status = torch.where(is_ok, Status.OK, Status.NOT_CONVERGED).where(upper_bound > 0, proved)
        chosen = optimum.allocation
        if problem.precision != torch.float64 and problem.tau is None:
            chosen = self._search().in_precision(problem, chosen)
        beams = standard_beams(orthogonal_beams(chosen.beams), self.beam_columns(problem))
        return Outcome(replace(chosen, beams=beams), status, upper_bound, saved=optimum)

    def differentiable(self, problem: Problem) -> tuple[str, ...]:
        return ("rate",)

    def linearise(self, problem: Problem, outcome: Outcome, wanted: set[str]) -> dict[str, Tensor]:
        optimum: LocalOptimum = outcome.saved
        moved = self._search().differential(replace(problem, precision=torch.float64), optimum)
        # A sample without multipliers gets a gradient of NaN, for which the engine warns.
        unknown = torch.where(optimum.has_converged, 0.0, torch.nan)
        inputs = sum(t.real.reshape(len(t), -1).sum(-1) for t in problem.tensors().values())
        return {"rate": moved + unknown * inputs}


class LocalSdma(_Local):
    """The local search under SDMA: all users send at once, to MMSE receivers."""

    name, access, uplink = "local-sdma", SDMA, "power search"


class LocalTdma(_Local):
    """The local search under TDMA: the users send in turn."""

    name, access = "local-tdma", TDMA


class LocalNoma(_Local):
    """The local search under NOMA: all send at once, under successive cancellation."""

    name, access = "local-noma", NOMA
