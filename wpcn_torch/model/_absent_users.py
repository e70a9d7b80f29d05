"""A user whose rate weight is 0 is absent, and the result is that of the problem without it.

Samples with the same number of users present form one smaller batch. No equation or solver ever
sees an absent user, and autograd gives it zero gradients.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..support._batch import where
from ..support._transforms import is_mapped
from ._curves import Piecewise
from ._problem import Problem

Fields = dict[str, Any]

_PER_USER_INPUTS = (
    "h",
    "g",
    "circuit_energy",
    "weights",
    "receivers",
    "stored_energy",
    "peak_power",
)
_PER_USER_RESULTS = ("powers", "budgets", "receivers", "user_rates", "airtime", "leftover")


def has_absent_users(problem: Problem) -> bool:
    """Tell whether any weight is 0."""
    weights = problem.weights
    return weights is not None and not is_mapped(weights) and not weights.all()


@dataclass
class Present:
    """N samples that have k users each."""

    rows: Tensor  # (N,) their places in the batch
    users: Tensor  # (N, k) their users' places, in rising order

    def _index(self, like: Tensor) -> Tensor:
        users = self.users if like.ndim == 2 else self.users[:, None]
        return users.expand(*like.shape[:-1], -1)

    def select(self, values: Tensor) -> Tensor:
        """Take these samples and users from `(B, K)` or `(B, M, K)` values."""
        values = values[self.rows]
        return values.gather(-1, self._index(values))

    def spread(self, values: Tensor, users: int) -> Tensor:
        """Put `(N, k)` or `(N, M, k)` values in their places among so many `users`, with zeros."""
        return values.new_zeros(*values.shape[:-1], users).scatter(-1, self._index(values), values)

    def problem(self, whole: Problem) -> Problem:
        """Make the smaller problem."""
        per_user = {*_PER_USER_INPUTS}
        if not isinstance(whole.harvester, Piecewise):  # all users share a table
            per_user |= vars(whole.harvester).keys()
        return whole.with_tensors(
            {
                name: self.select(value) if name in per_user else value[self.rows]
                for name, value in whole.tensors().items()
            }
        )


def groups_of(problem: Problem) -> Iterator[Present]:
    """Group the samples by how many users they have."""
    assert problem.weights is not None
    is_present = problem.weights != 0
    counts = is_present.sum(-1)
    for count in counts.unique().tolist():
        rows = where(counts == count)
        yield Present(rows, is_present[rows].nonzero()[:, 1].view(len(rows), count))


def _widened(name: str, value: Tensor, width: int) -> Tensor:
    """Pad beams with unused ones, and a history with its last value."""
    missing = width - value.shape[-1]
    if name == "history":
        return torch.cat([value, value[:, -1:].expand(-1, missing)], -1)
    return pad(value, (0, missing))


def without_absent_users(
    problem: Problem, function: Callable[[Problem, Present], Fields], least_beams: int = 0
) -> Fields:
    """Apply `function` to each smaller problem, and join its results in the whole batch's shape.

    A result may be `None`, or a function that makes its tensor on demand. The beams are padded to
    a common number of columns, and to at least `least_beams`.
    """
    groups, users = [*groups_of(problem)], problem.h.shape[-1]
    parts = [function(group.problem(problem), group) for group in groups]
    order = torch.cat([group.rows for group in groups]).argsort()

    def joined(name: str) -> Any:
        values = [part[name] for part in parts]
        if values[0] is None:
            return None
        if callable(values[0]):
            return lambda: torch.cat([make() for make in values])[order]
        if name in _PER_USER_RESULTS:
            values = [group.spread(v, users) for group, v in zip(groups, values, strict=True)]
        elif name in ("beams", "history"):
            width = max(least_beams * (name == "beams"), *(value.shape[-1] for value in values))
            values = [_widened(name, value, width) for value in values]
        return torch.cat(values)[order]

    return {name: joined(name) for name in parts[0]}
