"""Makes any method one autograd node. Each output's gradient is exact, or refused by name."""

import inspect
from copy import copy
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from ...model._absent_users import Fields, has_absent_users, without_absent_users
from ...model._physics import sendable_energy
from ...model._problem import Problem
from ...model._solution import ALLOCATION_FIELDS, Solution, Status
from ...model._system import System
from ...support._transforms import first_order, is_transformed, refuse_vmap
from ._backward import Job, backward, double_backward
from ._chunks import solve_in_chunks
from ._method import Method

_OUTPUTS = (*ALLOCATION_FIELDS, "upper_bound", "history", "status")
_NOTHING = torch.empty(0, device="cpu")


class _Solve(torch.autograd.Function):
    @staticmethod
    def forward(job: Job, *tensors: Tensor) -> tuple[Tensor | None, ...]:
        problem = job.problem([t.detach() if t.requires_grad else t for t in tensors])
        fields, job.trace = solve_in_chunks(job.method, problem, job.progress)
        if any(ok is not None for *_, ok in job.trace):
            job.unconverged = fields["status"] == Status.NOT_CONVERGED
        # One zero in memory, which stands for the covariance in the graph.
        count, antennas, _ = problem.g.shape
        fields["covariance"] = fields["beams"].new_zeros(()).expand(count, antennas, antennas)
        return tuple(fields.get(name) for name in _OUTPUTS)

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        ctx.job, *tensors = inputs
        ctx.set_materialize_grads(False)
        ctx.save_for_backward(*tensors)

    @staticmethod
    def backward(ctx: Any, *incoming: Tensor | None) -> tuple[Tensor | None, ...]:
        job: Job = ctx.job
        grad_outputs = {
            name: grad_output
            for name, grad_output in zip(_OUTPUTS, incoming, strict=True)
            if grad_output is not None
        }
        allowed = job.method.differentiable(job.template)
        if refused := [name for name in grad_outputs if name not in allowed]:
            raise RuntimeError(
                f"{job.method.name!r} gives no gradient for {', '.join(refused)} in this call, "
                f"only for {', '.join(allowed) or 'nothing'}; detach() what should count "
                "as a constant"
            )
        names = [
            name
            for name, is_needed in zip(job.names, ctx.needs_input_grad[1:], strict=True)
            if is_needed
        ]

        def pull_back(*tensors: Tensor) -> tuple[Tensor, ...]:
            given = dict(zip(grad_outputs, tensors[len(job.names) :], strict=True))
            return tuple(backward(job, tensors[: len(job.names)], given, names).values())

        def second(*tensors: Tensor) -> tuple[Tensor, ...]:
            first, last = len(job.names), len(tensors) - len(names)
            given = dict(zip(grad_outputs, tensors[first:last], strict=True))
            directions = dict(zip(names, tensors[last:], strict=True))
            return double_backward(job, tensors[:first], given, directions)

        if not grad_outputs:
            return (None,) * (1 + len(job.names))
        is_smooth = grad_outputs.keys() <= {*job.method.twice_differentiable(job.template)}
        tensors = *ctx.saved_tensors, *grad_outputs.values()
        gradients = first_order(pull_back, *tensors, second=second if is_smooth else None)
        return None, *map(dict(zip(names, gradients, strict=True)).get, job.names)

    @staticmethod
    def jvp(ctx: Any, *tangents: Any) -> Any:
        raise RuntimeError("wpcn solvers have no forward mode; use backward, vjp or jacrev")


# `apply` would work it out at every call.
_Solve.forward.__signature__ = inspect.signature(_Solve.forward)  # type: ignore[attr-defined]


def _are_all_one(weights: Tensor | None) -> bool:
    """Tell whether the weights do nothing, beyond having said which users are present."""
    return weights is not None and not weights.requires_grad and bool((weights == 1).all())


def _solve(method: Method, problem: Problem, system: System, progress: bool) -> Fields:
    """Return the fields of the flat batch. The covariance's is the path of its gradient, if any."""
    if "rate_weights" not in method.fields and _are_all_one(problem.weights):
        problem, system = replace(problem, weights=None), replace(system, rate_weights=None)
    method.check(problem, system)
    tensors, method = problem.tensors(), method.suited_to(problem)
    refuse_vmap(tensors.values())
    if (prepared := method.prepare(problem)) is not problem:
        problem, tensors = prepared, prepared.tensors()
    problem.is_tracked = torch.is_grad_enabled() and any(t.requires_grad for t in tensors.values())
    fields: dict[str, Any]
    if problem.is_tracked or is_transformed():
        job = Job(method, problem.map(lambda _: _NOTHING), tuple(tensors), progress)
        fields = dict(zip(_OUTPUTS, _Solve.apply(job, *tensors.values()), strict=True))
    else:
        with torch.no_grad():
            fields = solve_in_chunks(method, problem, progress)[0]
    if problem.stored_energy is not None:  # a sample that is not served keeps its batteries
        kept = sendable_energy(problem, -problem.net_circuit()).to(problem.precision)
        fields["leftover"] = fields["leftover"].where(fields["rate"][:, None] > 0, kept)
    surrogate = fields.get("covariance")
    return fields | {"covariance": None if surrogate is None else lambda: surrogate}


def run(
    method: Method, problem: Problem, batch: torch.Size, system: System, progress: bool = False
) -> Solution:
    """Solve `problem` with `method`, and give the result its `batch` shape back."""
    if has_absent_users(problem):
        # A method may note a problem's sizes for its backward pass, so each gets a copy.
        fields = without_absent_users(
            problem,
            lambda part, _: _solve(copy(method), part, system, progress),
            min(problem.g.shape[1:]),
        )
    else:
        fields = _solve(method, problem, system, progress)
    path = flat_path = fields.pop("covariance")
    if len(batch) != 1:
        fields = {n: v.reshape((*batch, *v.shape[1:])) for n, v in fields.items() if v is not None}
        size = problem.g.shape[1]
        path = flat_path and (lambda: flat_path().reshape(*batch, size, size))
    return Solution._deferred(
        path, **fields, method=method.name, access=method.access.name, system=system
    )
