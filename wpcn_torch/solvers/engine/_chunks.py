"""Runs a method chunk by chunk, and scores its allocations with the model's equations.

No method states its own rate. A sample that cannot be served gets an allocation of zeros.
"""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

from ...model._access import Allocation
from ...model._curves import Linear
from ...model._physics import abs2
from ...model._problem import Problem
from ...model._solution import Status, round_up
from ...support._arrays import copied, in_numpy, in_torch, suits_numpy
from ...support._batch import where
from ...support._printing import progress_bar
from ._method import Method, Outcome, Scored

# Per chunk: where it lies, its outcome, and which of its samples ended OK (None if all did).
Trace = list[tuple[slice, Outcome, Tensor | None]]

keeps_unserved_beams = ContextVar("keeps_unserved_beams", default=False)


def _are_all_ok(method: Method, fields: dict[str, Tensor], outcome: Outcome) -> bool:
    """Tell in a few array operations whether every sample is OK, which is the usual case."""
    if outcome.status.any() or not math.isfinite(fields["budgets"].sum()):
        return False
    if outcome.upper_bound is None:
        return bool(fields["rate"].min() > 0 and fields["rate"].max() < math.inf)
    gap, most = (
        outcome.upper_bound / fields["rate"],
        math.inf if method.is_local else 1 + method.tol,
    )
    return bool(((gap > 1) & (gap < most)).all())


def _score(
    method: Method, problem: Problem, allocation: Allocation, outcome: Outcome
) -> tuple[dict[str, Tensor], bool]:
    fields = method.access.score(problem, allocation, capped=True)
    # No output may share memory with another, with an input, or with what the gradient will read.
    shared = ["tau"] if allocation.slots is None else ["tau", "airtime"]
    if fields["powers"] is fields["budgets"]:
        shared.append("powers")
    if problem.is_tracked:
        shared += ["beams", "receivers"]
    fields |= {name: copied(fields[name]) for name in shared}
    return fields, _are_all_ok(method, fields, outcome)


def rescore(method: Method, problem: Problem, outcome: Outcome) -> tuple[dict[str, Tensor], bool]:
    """The fields that the allocation achieves, and whether every sample has earned OK."""
    if not suits_numpy(problem.h):
        return _score(method, problem, outcome.allocation, outcome)
    plain, curve = in_numpy(problem), problem.harvester
    plain.harvester = in_numpy(curve) if isinstance(curve, Linear) else partial(in_torch, curve)
    with np.errstate(all="ignore"):
        arrays, are_ok = _score(method, plain, in_numpy(outcome.allocation), in_numpy(outcome))
    return {name: torch.from_numpy(np.ascontiguousarray(v)) for name, v in arrays.items()}, are_ok


@contextmanager
def keeping_unserved_beams() -> Iterator[None]:
    """Keep given or predicted beams even where they seem to serve nobody.

    This is for decisions on estimated channels: the same beams may well serve the true ones.
    """
    token = keeps_unserved_beams.set(True)
    try:
        yield
    finally:
        keeps_unserved_beams.reset(token)


def has_channels(problem: Problem) -> Tensor:
    """`(B,)` False where a present user has no uplink, or neither a downlink nor a battery."""
    reached = abs2(problem.h).sum(-2) > 0
    if problem.g is not problem.h:
        reached &= (abs2(problem.g).sum(-2) > 0) | (problem.net_circuit() < 0)
    return (reached if problem.weights is None else reached | (problem.weights == 0)).all(-1)


def with_placeholders(problem: Problem) -> tuple[Problem, Tensor]:
    """Replace the channels of samples that lack one. Also return a mask of the other samples."""
    alive = has_channels(problem)
    if problem.objective == "sum":  # it can do without a user whom no beam reaches
        alive |= (abs2(problem.h).sum(-2) > 0).all(-1) & problem.g.flatten(1).any(-1)
    if torch.compiler.is_compiling() or not alive.all():
        h, g = (torch.where(alive[:, None, None], link, 1) for link in (problem.h, problem.g))
        problem = replace(problem, h=h, g=g)
    return problem, alive


def _blank(fields: dict[str, Tensor], rows: Tensor, method: Method, problem: Problem) -> None:
    """Give `rows` the allocation that sends nothing."""
    for name in fields.keys() - {"status", "upper_bound"}:
        fields[name][rows] = 0
    unserved = problem[rows]
    tau = torch.full_like(unserved.power, 0.5)
    if unserved.tau is not None:
        tau = torch.where((unserved.tau >= 0) & (unserved.tau < 1), unserved.tau, tau)
    fields["tau"][rows] = tau
    fields["airtime"][rows] = method.access.airtime(unserved, tau, None)
    fields["receivers"][rows, 0] = 1


def _earned_status(method: Method, outcome: Outcome, fields: dict[str, Tensor]) -> Tensor:
    """Correct each status by the scored rate, and drop upper bounds that rounding has spoilt."""
    rate, status = fields["rate"], outcome.status
    if outcome.upper_bound is not None:
        closed = rate > 0 if method.is_local else outcome.upper_bound <= rate * (1 + method.tol)
        if method.proves:
            # An upper bound under an achieved rate has been spoilt by rounding, and proves nothing.
            is_valid = ~(outcome.upper_bound < rate) & ~outcome.upper_bound.isnan()
            closed &= is_valid
            fields["upper_bound"] = torch.where(is_valid, outcome.upper_bound, math.inf)
        status = status.masked_fill((status == Status.OK) & ~closed, Status.NOT_CONVERGED)
    status = status.masked_fill((status == Status.OK) & (rate <= 0), Status.ENERGY_SHORTFALL)
    finite = (rate + fields["budgets"].sum(-1)).isfinite()
    return status.masked_fill((status <= Status.NOT_CONVERGED) & ~finite, Status.SOLVER_FAILED)


def solve_chunk(
    method: Method, problem: Problem
) -> tuple[dict[str, Tensor], Outcome, Tensor | None]:
    """Solve and score one chunk, in double precision.

    Returns the solution's fields, the method's outcome, and a mask of the samples that are OK,
    which is `None` if all are.
    """
    if method.sees_zero_channels:
        outcome = method.solve(problem)
    else:
        problem, alive = with_placeholders(problem)
        outcome = method.solve(problem)
        outcome.status = outcome.status.masked_fill(~alive, Status.ZERO_CHANNEL)
    fields, are_all_ok = rescore(method, problem, outcome)
    if problem.is_tracked:
        outcome.scored = Scored(fields["rate"].clone(), fields["powers"] * fields["airtime"])
    upper_bound = outcome.upper_bound if method.proves else None
    fields["upper_bound"] = (
        torch.full_like(fields["rate"], math.inf) if upper_bound is None else upper_bound
    )
    if outcome.history is not None:
        fields["history"] = outcome.history
    if are_all_ok:
        return fields | {"status": outcome.status}, outcome, None
    fields["status"] = status = _earned_status(method, outcome, fields)
    unserved = where((status > Status.NOT_CONVERGED) | ~(fields["rate"] > 0))
    beams = method.unserved_beams(problem, outcome) if keeps_unserved_beams.get() else None
    kept = None if beams is None else beams[unserved].nan_to_num(0, 0, 0)
    _blank(fields, unserved, method, problem)
    if kept is not None:
        fields["beams"][unserved] = kept
    return fields, outcome, status == Status.OK


def _in_precision(fields: dict[str, Tensor], real: torch.dtype) -> dict[str, Tensor]:
    if real == torch.float64:
        return fields
    kept = {"status": fields["status"], "upper_bound": round_up(fields["upper_bound"], real)}
    return {
        name: v.to(real.to_complex() if v.is_complex() else real) for name, v in fields.items()
    } | kept


def _of_no_samples(method: Method, problem: Problem) -> dict[str, Tensor]:
    beams = problem.g.new_zeros(0, problem.g.shape[1], method.beam_columns(problem))
    fields = method.access.score(problem, Allocation(problem.power, beams, None, problem.h))
    fields |= {"upper_bound": problem.power, "status": problem.power.long()}
    return fields | ({"history": problem.power[:, None]} if method.history_steps else {})


def solve_in_chunks(
    method: Method, problem: Problem, progress: bool
) -> tuple[dict[str, Tensor], Trace]:
    """The fields of the solution over the flat batch, and what their gradient will need."""
    count, size = len(problem), method.chunk_size(problem)
    whole: dict[str, Tensor] = {}
    trace: Trace = []
    if not count:
        return _in_precision(_of_no_samples(method, problem.in_double()), problem.precision), trace
    with progress_bar(progress, count, method.name, " samples", delay=1) as bar:
        for start in range(0, count, size):
            span = slice(start, start + size)
            chunk = (problem if count <= size else problem[span]).in_double()
            fields, outcome, ok = solve_chunk(method, chunk)
            fields = _in_precision(fields, problem.precision)
            if count <= size:
                whole = fields
            else:
                whole = whole or {n: v.new_empty(count, *v.shape[1:]) for n, v in fields.items()}
                for name, value in fields.items():
                    whole[name][span] = value
            if problem.is_tracked:
                trace.append((span, outcome, ok))
            bar.update(len(chunk))
    if "history" in whole:
        changes = where((whole["history"].diff() != 0).any(0))
        whole["history"] = whole["history"][
            :, : int(changes[-1]) + 2 if len(changes) else 1
        ].clone()
    return whole, trace
