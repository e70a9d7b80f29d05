"""`wpcn.compare`: runs and times each method on the same channels."""

import statistics
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor
from tqdm import tqdm

from .._batch import Batch
from .._names import METHODS
from .._physics import verify
from .._problem import Array, Problem, make_problem
from .._solution import Solution
from .._system import DEFAULT_SYSTEM, System
from ..api._solve import checked_options, solve
from ..channels._scenario import seeded_generator
from ..learning.networks._predictor import Predictor
from ..plots._style import method_style
from ._comparison import Comparison
from ._report import Curve, Report, confidence_half_width, share_statistics

DEFAULT_METHODS = tuple(name for name in METHODS if name != "alternating")
_PATTERNS = 3
_TIMING_SECONDS = 1.0  # repeats stop once they have taken this long

_Solver = Callable[..., Solution]


@dataclass
class _Scores(Batch):
    rate: Tensor
    tau: Tensor
    ok: Tensor
    upper_bound: Tensor
    violation: Tensor


def _links(problem: Problem) -> tuple[Tensor, Tensor | None, System]:
    system = System(problem.power, problem.efficiency, problem.noise, problem.circuit_energy)
    return problem.h, None if problem.g is problem.h else problem.g, system


def _timed(solver: _Solver, problem: Problem, progress: bool = False) -> tuple[Solution, float]:
    arguments, start = _links(problem), time.perf_counter()
    solution = solver(*arguments, progress=progress)
    solution.rate.cpu()  # waits for a GPU
    return solution, time.perf_counter() - start


def _repeat(solver: _Solver, problems: Sequence[Problem], times: list[float]) -> list[float]:
    for problem in problems:
        if sum(times) < _TIMING_SECONDS:
            times.append(_timed(solver, problem)[1])
    return times


def _measure(solver: _Solver, problem: Problem, bar: tqdm) -> tuple[_Scores, Tensor, float, float]:
    """The scores, the first few networks' beams, and the seconds per sample, batched and alone."""
    alone = _repeat(solver, [problem[row : row + 1] for row in range(min(15, len(problem)))], [])
    size = max(1, min(8192, 2**22 // problem.h[0].numel()))
    parts, beams, seconds = [], [], 0.0
    for start in range(0, len(problem), size):
        chunk = problem[start : start + size]
        solution, elapsed = _timed(solver, chunk, progress=not bar.disable)
        # A short pass is at the mercy of whatever else the machine does.
        seconds += min(_repeat(solver, [chunk] * 4 * (len(problem) <= size), [elapsed]))
        violation = verify(solution, *_links(chunk)[:2]).violation
        rate = torch.where(solution.ok, solution.rate, 0)
        parts.append(_Scores(rate, solution.tau, solution.ok, solution.upper_bound, violation))
        beams.append(solution.beams[:_PATTERNS].clone())
        bar.update(len(chunk))
    scores = _Scores(
        *(
            torch.cat(column).cpu()
            for column in zip(*(vars(part).values() for part in parts), strict=True)
        )
    )
    return (
        scores,
        torch.cat(beams)[:_PATTERNS].cpu(),
        seconds / len(problem),
        statistics.median(alone),
    )


def _with_random_beams(
    seed: int, h: Tensor, g: Tensor | None, system: System, progress: bool = False
) -> Solution:
    # Seeded afresh, so that repeats for timing do not change the beams that are scored.
    return solve(
        h, g, system, "zf-random", generator=seeded_generator(seed, "beams"), progress=progress
    )


def _solvers(
    methods: Sequence[str], predictors: Mapping[str, Predictor], seed: int
) -> dict[str, _Solver]:
    named: dict[str, _Solver] = {}
    for method in ("optimal", *([methods] if isinstance(methods, str) else methods)):
        checked_options(method)
        named[method] = (
            partial(_with_random_beams, seed)
            if method == "zf-random"
            else partial(solve, method=method)
        )
    for name in predictors:
        if name in METHODS or not name.strip() or not name.isprintable():
            raise ValueError(
                f"{name!r} cannot name a predictor: it must be printable, and not a method's name"
            )
    return named | {name: predictor.solve for name, predictor in predictors.items()}


@torch.no_grad()
def compare(
    h: Array,
    g: Array | None = None,
    system: System = DEFAULT_SYSTEM,
    methods: Sequence[str] = DEFAULT_METHODS,
    predictors: Mapping[str, Predictor] | None = None,
    *,
    seed: int = 0,
    progress: bool = False,
) -> Comparison:
    """Score and time methods and predictors against the optimum, in double precision.

    Args:
        h: Uplink channels `(..., M, K)`.
        g: Downlink channels; `None` means `g = h`.
        system: As for `solve`.
        methods: Names from `METHODS`; `optimal` always comes first. The default leaves out only
            the slow `alternating`. One that does not apply is reported as skipped.
        predictors: More entrants, by name.
        seed: For the beams of `zf-random`.
        progress: Show bars on stderr.
    """
    solvers = _solvers(methods, predictors or {}, seed)
    problem = make_problem(h, g, system, None)[0].in_double()
    if not len(problem):
        raise ValueError("there are no channels to compare on")
    reports, curves = [], {}
    for name, solver in solvers.items():
        try:
            solver(*_links(problem[:1]))  # also warms up
        except ValueError as error:
            reports.append(Report(name=name, skipped=str(error)))
            continue
        with tqdm(
            total=len(problem), desc=name, unit=" networks", disable=not progress, leave=False
        ) as bar:
            scores, beams, batched, alone = _measure(solver, problem, bar)
        if name == "optimal":
            best = scores
            servable = best.upper_bound > 0
            # Where the gap is open, the ceiling stands in, so that no share is flattered.
            reference = torch.where(best.ok, best.rate, best.upper_bound)
        share = (scores.rate / reference)[servable]
        style = method_style(name if name in METHODS else list(predictors or {}).index(name))
        curves[name] = Curve(share, beams, style)
        reports.append(
            Report(
                name=name,
                rate_mean=float(scores.rate.mean()),
                rate_ci95=confidence_half_width(scores.rate),
                tau_error=float((scores.tau - best.tau)[servable].abs().mean())
                if len(share)
                else None,
                violation=float(scores.violation.max()),
                failures=int((~scores.ok).sum()),
                seconds_batched=batched,
                seconds_alone=alone,
                **share_statistics(share),
            )
        )
    count, antennas, users = problem.h.shape
    return Comparison(
        reports={report.name: report for report in reports},
        samples=count,
        antennas=antennas,
        users=users,
        unservable=int((~servable).sum()),
        system=system,
        _curves=curves,
    )
