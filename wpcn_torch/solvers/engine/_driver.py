"""Makes any method one autograd node, whose gradients are whole or refused."""

import warnings
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from ..._problem import Problem
from ..._solution import ALLOCATION_FIELDS, Solution, Status
from ..._system import System
from ._chunks import solve_in_chunks
from ._method import Method, Outcome

_INPUTS = ("h", "g", "power", "efficiency", "noise", "circuit_energy", "tau", "beams", "receivers")
_OUTPUTS = (*ALLOCATION_FIELDS, "upper_bound", "history", "status")


def _assemble(inputs: dict[str, Any], precision: torch.dtype) -> Problem:
    reciprocal = {"g": inputs["h"]} if inputs["g"] is None else {}
    return Problem(**(inputs | reciprocal), precision=precision)


class _NoSecondDerivative(torch.autograd.Function):
    """Passes a gradient on, tied to all that it depends on, so that differentiating it raises."""

    @staticmethod
    def forward(ctx: Any, gradient: Tensor, *sources: Tensor) -> Tensor:
        return gradient.clone()

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> Any:
        raise RuntimeError("wpcn solvers give first derivatives only; a second one was asked for")


def _pull_back(
    method: Method,
    inputs: dict[str, Any],
    precision: torch.dtype,
    outcome: Outcome,
    seeds: dict[str, Tensor],
) -> tuple[dict[str, Tensor], Tensor]:
    """One chunk's gradients for the inputs that require them, and where `(B,)` they are finite."""
    leaves = {
        name: value for name, value in inputs.items() if value is not None and value.requires_grad
    }
    with torch.enable_grad():
        fields = method.linearise(_assemble(inputs, precision).in_double(), outcome, set(seeds))
        moving = [name for name in seeds if fields[name].requires_grad]
        found = torch.autograd.grad(
            [fields[name] for name in moving],
            list(leaves.values()),
            [seeds[name].to(fields[name].dtype) for name in moving],
            materialize_grads=True,
        )
    count = len(inputs["h"])
    finite = torch.stack([value.reshape(count, -1).sum(-1).isfinite() for value in found]).all(0)
    # NaN that comes from the caller's own loss is theirs to see.
    if not finite.all():
        for seed in seeds.values():
            finite |= ~seed.reshape(count, -1).sum(-1).isfinite()
    return dict(zip(leaves, found, strict=True)), finite


class _Solve(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any,
        method: Method,
        precision: torch.dtype,
        tracked: bool,
        progress: bool,
        *tensors: Any,
    ) -> tuple[Tensor | None, ...]:
        detached = [None if tensor is None else tensor.detach() for tensor in tensors]
        problem = _assemble(dict(zip(_INPUTS, detached, strict=True)), precision)
        fields, ctx.trace = solve_in_chunks(method, problem, tracked, progress)
        ctx.method, ctx.precision, ctx.allowed = method, precision, method.differentiable(problem)
        ctx.set_materialize_grads(False)
        if tracked:
            ctx.unconverged = int((fields["status"] == Status.NOT_CONVERGED).sum())
            ctx.save_for_backward(*tensors)
        return tuple(fields.get(name) for name in _OUTPUTS)

    @staticmethod
    def backward(ctx: Any, *incoming: Tensor | None) -> tuple[Tensor | None, ...]:
        seeds = {
            name: seed for name, seed in zip(_OUTPUTS, incoming, strict=True) if seed is not None
        }
        if refused := [name for name in seeds if name not in ctx.allowed]:
            raise RuntimeError(
                f"{ctx.method.name!r} gives no gradient for {', '.join(refused)} in this call, "
                "only "
                f"for {', '.join(ctx.allowed)}; detach() what should count as a constant"
            )
        inputs = dict(zip(_INPUTS, ctx.saved_tensors, strict=True))
        needed = [
            name for name, wanted in zip(_INPUTS, ctx.needs_input_grad[4:], strict=True) if wanted
        ]
        totals = {name: torch.zeros_like(inputs[name]) for name in needed}
        dropped = ctx.unconverged
        for rows, outcome in ctx.trace:
            if not len(rows) or not seeds:
                continue
            leaves = {
                name: None
                if value is None
                else value.detach().index_select(0, rows).requires_grad_(name in needed)
                for name, value in inputs.items()
            }
            chunk_seeds = {
                name: seed.detach().index_select(0, rows) for name, seed in seeds.items()
            }
            found, finite = _pull_back(ctx.method, leaves, ctx.precision, outcome, chunk_seeds)
            lost = rows[~finite]
            dropped += len(lost)
            for name, gradient in found.items():
                totals[name].index_copy_(0, rows, gradient).index_fill_(0, lost, 0)
        if dropped:
            warnings.warn(
                f"{ctx.method.name!r} has no trustworthy gradient for {dropped} sample(s) that did "
                "not converge or are numerically singular; theirs is zero",
                RuntimeWarning,
                stacklevel=2,
            )
        if torch.is_grad_enabled():
            sources = [*(inputs[name] for name in needed), *seeds.values()]
            totals = {
                name: _NoSecondDerivative.apply(total, *sources) for name, total in totals.items()
            }
        return (None, None, None, None, *(totals.get(name) for name in _INPUTS))


def run(
    method: Method, problem: Problem, batch: torch.Size, system: System, progress: bool = False
) -> Solution:
    """Solve `problem` with `method`, and give the result its `batch` shape back."""
    method.check(problem)
    inputs = replace(problem, g=None) if problem.g is problem.h else problem  # type: ignore[arg-type]
    tensors = [getattr(inputs, name) for name in _INPUTS]
    tracked = torch.is_grad_enabled() and any(t is not None and t.requires_grad for t in tensors)
    outputs = _Solve.apply(method, problem.precision, tracked, progress, *tensors)
    fields: dict[str, Any] = {
        name: None if value is None else value.reshape((*batch, *value.shape[1:]))
        for name, value in zip(_OUTPUTS, outputs, strict=True)
    }
    return Solution(**fields, method=method.name, system=system)
