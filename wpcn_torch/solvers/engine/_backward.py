"""The backward pass of any method: each sample's gradient is exact, or zero with a warning."""

import cmath
import math
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import torch
from torch import Tensor

from ...model._physics import weights_of
from ...model._problem import Problem
from ...model._solution import covariance_of
from ...support._batch import where
from ...support._missing_gradients import (
    GradientWatch,
    current_watch,
    gradient_placeholder,
    note_missing_gradient,
)
from ._chunks import Trace
from ._envelope import rate_gradients, rate_surrogate
from ._method import Method, Outcome

Named = dict[str, Tensor]


@dataclass
class Job:
    """One solve, and what its backward pass will need of it."""

    method: Method
    template: Problem  # without its tensors
    names: tuple[str, ...]  # of those tensors
    progress: bool
    trace: Trace = field(default_factory=list)
    unconverged: Tensor | None = None  # (B,) if any sample did not end OK
    watch: GradientWatch | None = field(default_factory=current_watch.get)

    def problem(self, tensors: Sequence[Tensor]) -> Problem:
        """Rebuild the problem from these tensors, which are in the order of `names`."""
        return self.template.with_tensors(dict(zip(self.names, tensors, strict=True)))


def _in_closed_form(
    problem: Problem, outcome: Outcome, grad_output: Tensor, needed: Named
) -> Named:
    found = {}
    for name, slope in rate_gradients(problem.in_double(), outcome, needed).items():
        gradient = slope * grad_output.view(-1, *[1] * (slope.ndim - 1))
        found[name] = gradient if needed[name].is_complex() else gradient.real
    return found


def _surrogates(method: Method, problem: Problem, outcome: Outcome, wanted: set[str]) -> Named:
    rates = {}
    if outcome.gradients is not None:
        rates["rate"] = rate = rate_surrogate(problem, outcome)
        if method.balances and problem.objective == "min":
            rates["user_rates"] = rate[:, None] * weights_of(problem)
    rest = wanted - rates.keys()
    fields = (method.linearise(problem, outcome, rest) if rest else {}) | rates
    if "covariance" in wanted and "covariance" not in fields:
        fields["covariance"] = covariance_of(fields["beams"])
    return fields


def _by_autograd(
    method: Method, problem: Problem, outcome: Outcome, grad_outputs: Named, needed: Named
) -> Named:
    leaves = {
        name: value.detach().requires_grad_(name in needed)
        for name, value in problem.tensors().items()
    }
    with torch.enable_grad():
        fields = _surrogates(
            method, problem.with_tensors(leaves).in_double(), outcome, set(grad_outputs)
        )
        moving = [name for name in grad_outputs if fields[name].requires_grad]
        if not moving:
            return {}
        found = torch.autograd.grad(
            [fields[name] for name in moving],
            [leaves[name] for name in needed],
            [grad_outputs[name].to(fields[name].dtype) for name in moving],
            materialize_grads=True,
        )
    return dict(zip(needed, found, strict=True))


def _is_finite(tensors: Named) -> Tensor:
    """`(B,)` Whether all of a sample's entries in these tensors are finite."""
    sums = [value.reshape(len(value), -1).sum(-1).isfinite() for value in tensors.values()]
    return torch.stack(sums).all(0)


def _pull_back(
    job: Job, problem: Problem, outcome: Outcome, grad_outputs: Named, needed: Named
) -> tuple[Named, int]:
    """Return the gradients of samples that ended OK, and how many of them were not finite."""
    if outcome.gradients is not None and grad_outputs.keys() == {"rate"}:
        found = _in_closed_form(problem, outcome, grad_outputs["rate"], needed)
    else:
        found = _by_autograd(job.method, problem, outcome, grad_outputs, needed)
    if all(cmath.isfinite(value.sum().item()) for value in found.values()):
        return found, 0
    # NaN that comes from the caller's own loss is theirs to see.
    lost = where(~_is_finite(found) & _is_finite(grad_outputs))
    return {
        name: value.index_fill(0, lost, gradient_placeholder(job.watch))
        for name, value in found.items()
    }, len(lost)


def warn_of_missing_gradients(name: str, count: int, watch: GradientWatch | None) -> None:
    """Warn that `count` samples get a gradient of zero from the method `name`."""
    if count and note_missing_gradient(watch):
        warnings.warn(
            f"{name!r} has no trustworthy gradient for {count} sample(s) that did not converge "
            "or are numerically singular; theirs is zero",
            RuntimeWarning,
            stacklevel=3,
        )


def _served_chunks(job: Job, problem: Problem) -> Iterator[tuple[Tensor, Outcome]]:
    """Yield the rows of each chunk that ended OK, with their outcome."""
    for span, outcome, ok in job.trace:
        rows = torch.arange(len(problem), device=problem.h.device)[span]
        rows, outcome = (rows, outcome) if ok is None else (rows[ok], outcome[ok])
        if len(rows):
            yield rows, outcome


def backward(
    job: Job, inputs: Sequence[Tensor], grad_outputs: Named, names: Sequence[str]
) -> Named:
    """The gradients of the `inputs` of these `names`, from the `grad_outputs` of the outputs."""
    problem = job.problem([t.detach() if t.requires_grad else t for t in inputs])
    dropped = 0 if job.unconverged is None else int(job.unconverged.sum())
    needed = {name: value for name, value in zip(job.names, inputs, strict=True) if name in names}
    totals: Named = {}
    if len(job.trace) == 1 and job.trace[0][2] is None:  # the usual case, with nothing to gather
        totals, lost = _pull_back(job, problem, job.trace[0][1], grad_outputs, needed)
        dropped += lost
    else:
        for rows, outcome in _served_chunks(job, problem):
            part = {name: grad_output[rows] for name, grad_output in grad_outputs.items()}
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
    warn_of_missing_gradients(job.method.name, dropped, job.watch)
    if job.unconverged is not None and math.isnan(gradient_placeholder(job.watch)):
        has_grad_output = [
            grad_output.reshape(len(grad_output), -1).any(-1)
            for grad_output in grad_outputs.values()
        ]
        for total in totals.values():
            total[job.unconverged & torch.stack(has_grad_output).any(0)] = math.nan
    return totals


@torch.enable_grad()
def double_backward(
    job: Job, inputs: Sequence[Tensor], grad_outputs: Named, directions: Named
) -> tuple[Tensor, ...]:
    """Differentiate `backward`, whose results by name have the gradients `directions`.

    Return the gradients in the `inputs`, and then those in the `grad_outputs`.
    """
    given = [*inputs, *grad_outputs.values()]
    totals = [tensor.new_zeros(tensor.shape) for tensor in given]
    for rows, outcome in _served_chunks(job, job.problem(inputs)):
        leaves = [tensor.detach()[rows].requires_grad_() for tensor in given]
        own, incoming = leaves[: len(inputs)], leaves[len(inputs) :]
        fields = job.method.to_second_order(job.problem(own).in_double(), outcome)
        loss = sum((fields[n] * v).sum() for n, v in zip(grad_outputs, incoming, strict=True))
        moving = [own[job.names.index(name)] for name in directions]
        first = torch.autograd.grad(loss, moving, create_graph=True, materialize_grads=True)  # type: ignore[arg-type]
        pairs = zip(first, directions.values(), strict=True)
        along = sum((gradient.conj() * direction[rows]).real.sum() for gradient, direction in pairs)
        found = torch.autograd.grad(along, leaves, materialize_grads=True)  # type: ignore[arg-type]
        is_finite = _is_finite({str(place): value for place, value in enumerate(found)})
        lost = (
            ~is_finite
            & _is_finite(grad_outputs | {f"of {n}": v for n, v in directions.items()})[rows]
        )
        warn_of_missing_gradients(job.method.name, int(lost.sum()), job.watch)
        for total, value in zip(totals, found, strict=True):
            total[rows] = value.index_fill(0, where(lost), gradient_placeholder(job.watch))
    return tuple(totals)
