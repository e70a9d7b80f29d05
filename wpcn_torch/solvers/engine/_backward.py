"""The backward pass of any method: each sample's gradient is whole, or zero with a warning."""

import cmath
import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field

import torch
from torch import Tensor

from ...model._physics import weights_of
from ...model._problem import Problem
from ...model._solution import covariance_of
from ...support._batch import where
from ...support._missing_gradients import Watch, current_watch, note_withheld, stand_in
from ._chunks import Trace
from ._envelope import rate_gradients, rate_surrogate
from ._method import Method, Outcome

Named = dict[str, Tensor]


@dataclass
class Job:
    """One solve, and what its backward pass will need of it."""

    method: Method
    template: Problem  # without its tensors
    names: tuple[str, ...]  # of those
    progress: bool
    trace: Trace = field(default_factory=list)
    unconverged: Tensor | None = None  # (B,) if any sample did not end OK
    watch: Watch | None = field(default_factory=current_watch.get)

    def problem(self, tensors: Sequence[Tensor]) -> Problem:
        """The problem that has these tensors."""
        return self.template.with_tensors(dict(zip(self.names, tensors, strict=True)))


def _in_closed_form(problem: Problem, outcome: Outcome, seed: Tensor, needed: Named) -> Named:
    found = {}
    for name, slope in rate_gradients(problem.in_double(), outcome, needed).items():
        gradient = slope * seed.view(-1, *[1] * (slope.ndim - 1))
        found[name] = gradient if needed[name].is_complex() else gradient.real
    return found


def _surrogates(method: Method, problem: Problem, outcome: Outcome, wanted: set[str]) -> Named:
    rates = {}
    if outcome.slopes is not None:
        rates["rate"] = rate = rate_surrogate(problem, outcome)
        if method.balances and problem.objective == "min":
            rates["user_rates"] = rate[:, None] * weights_of(problem)
    rest = wanted - rates.keys()
    fields = (method.linearise(problem, outcome, rest) if rest else {}) | rates
    if "covariance" in wanted and "covariance" not in fields:
        fields["covariance"] = covariance_of(fields["beams"])
    return fields


def _by_autograd(
    method: Method, problem: Problem, outcome: Outcome, seeds: Named, needed: Named
) -> Named:
    leaves = {
        name: value.detach().requires_grad_(name in needed)
        for name, value in problem.tensors().items()
    }
    with torch.enable_grad():
        fields = _surrogates(method, problem.with_tensors(leaves).in_double(), outcome, set(seeds))
        moving = [name for name in seeds if fields[name].requires_grad]
        if not moving:
            return {}
        found = torch.autograd.grad(
            [fields[name] for name in moving],
            [leaves[name] for name in needed],
            [seeds[name].to(fields[name].dtype) for name in moving],
            materialize_grads=True,
        )
    return dict(zip(needed, found, strict=True))


def _is_finite(tensors: Named) -> Tensor:
    """`(B,)` Whether all of a sample's entries are."""
    sums = [value.reshape(len(value), -1).sum(-1).isfinite() for value in tensors.values()]
    return torch.stack(sums).all(0)


def _pull_back(
    job: Job, problem: Problem, outcome: Outcome, seeds: Named, needed: Named
) -> tuple[Named, int]:
    """The gradients of samples that ended OK, and how many of them have none that is finite."""
    if outcome.slopes is not None and seeds.keys() == {"rate"}:
        found = _in_closed_form(problem, outcome, seeds["rate"], needed)
    else:
        found = _by_autograd(job.method, problem, outcome, seeds, needed)
    if all(cmath.isfinite(value.sum().item()) for value in found.values()):
        return found, 0
    # NaN that comes from the caller's own loss is theirs to see.
    lost = where(~_is_finite(found) & _is_finite(seeds))
    return {
        name: value.index_fill(0, lost, stand_in(job.watch)) for name, value in found.items()
    }, len(lost)


def warn_of_dropped(name: str, count: int, watch: Watch | None) -> None:
    """Say that so many samples get a gradient of zero."""
    if count and note_withheld(watch):
        warnings.warn(
            f"{name!r} has no trustworthy gradient for {count} sample(s) that did not converge "
            "or are numerically singular; theirs is zero",
            RuntimeWarning,
            stacklevel=3,
        )


def backward(job: Job, inputs: Sequence[Tensor], seeds: Named, names: Sequence[str]) -> Named:
    """The gradients of the `inputs` of these `names`, from the `seeds` of the outputs."""
    problem = job.problem([t.detach() if t.requires_grad else t for t in inputs])
    dropped = 0 if job.unconverged is None else int(job.unconverged.sum())
    needed = {name: value for name, value in zip(job.names, inputs, strict=True) if name in names}
    totals: Named = {}
    if len(job.trace) == 1 and job.trace[0][2] is None:  # the usual case, with nothing to gather
        totals, lost = _pull_back(job, problem, job.trace[0][1], seeds, needed)
        dropped += lost
    else:
        for span, outcome, ok in job.trace:
            rows = torch.arange(len(problem), device=problem.h.device)[span]
            rows, outcome = (rows, outcome) if ok is None else (rows[ok], outcome[ok])
            if len(rows):
                part = {name: seed[rows] for name, seed in seeds.items()}
                found, lost = _pull_back(job, problem[rows], outcome, part, needed)
                dropped += lost
                for name, value in found.items():
                    if name not in totals:
                        totals[name] = value.new_zeros(needed[name].shape)
                    totals[name][rows] = value
    totals = {
        name: totals[name].to(like.dtype) if name in totals else like.new_zeros(like.shape)
        for name, like in needed.items()
    }
    warn_of_dropped(job.method.name, dropped, job.watch)
    if job.unconverged is not None and math.isnan(stand_in(job.watch)):
        seeded = [seed.reshape(len(seed), -1).any(-1) for seed in seeds.values()]
        for total in totals.values():
            total[job.unconverged & torch.stack(seeded).any(0)] = math.nan
    return totals
