"""No method states its own rate. The model's equations score what it allocated."""

import math
from functools import partial

import numpy as np
import torch
from torch import Tensor

from ...model._access import Allocation
from ...model._curves import Linear
from ...model._problem import Problem
from ...support._arrays import copied, in_numpy, in_torch, suits_numpy
from ._method import Method, Outcome


def _is_all_well(method: Method, fields: dict[str, Tensor], outcome: Outcome) -> bool:
    """The usual case, told in few calls."""
    if outcome.status.any() or not math.isfinite(fields["budgets"].sum()):
        return False
    if outcome.ceiling is None:
        return bool(fields["rate"].min() > 0 and fields["rate"].max() < math.inf)
    gap, most = outcome.ceiling / fields["rate"], math.inf if method.is_local else 1 + method.tol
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
    return fields, _is_all_well(method, fields, outcome)


def rescore(method: Method, problem: Problem, outcome: Outcome) -> tuple[dict[str, Tensor], bool]:
    """The fields that the allocation achieves, and whether every sample has earned OK."""
    if not suits_numpy(problem.h):
        return _score(method, problem, outcome.allocation, outcome)
    plain, curve = in_numpy(problem), problem.harvester
    plain.harvester = in_numpy(curve) if isinstance(curve, Linear) else partial(in_torch, curve)
    with np.errstate(all="ignore"):
        arrays, is_well = _score(method, plain, in_numpy(outcome.allocation), in_numpy(outcome))
    return {name: torch.from_numpy(np.ascontiguousarray(v)) for name, v in arrays.items()}, is_well
