"""The ℓ1 merit function of the line search: the least piece, less a penalty on each violation."""

import numpy as np

from ..linalg._vectors import copy, long_dot
from ..runtime._compile import kernel
from ._state import LocalSearch

_PENALTY_FACTOR = 1.1  # a penalty over its multiplier; at 1, mending a slack would gain nothing


@kernel
def least_piece(values: np.ndarray, pieces: int) -> int:
    """Return the index of the least of the objective's pieces."""
    least = 0
    for k in range(pieces):
        if values[k] < values[least]:
            least = k
    return least


@kernel
def violation_of(row: np.record, value: float) -> float:
    """Return by how much a constraint with this `value` is violated."""
    return abs(value) if row.is_equality else max(-value, 0.0)


@kernel
def merit_of(search: LocalSearch, values: np.ndarray) -> float:
    """Return the merit function for these `values` of the rows."""
    merit = values[least_piece(values, search.progress.pieces)]
    for j in range(search.progress.pieces, len(search.rows)):
        row = search.rows[j]
        merit -= row.penalty * violation_of(row, values[j] - row.margin)
    return merit


@kernel
def derivative_of_merit(
    search: LocalSearch, values: np.ndarray, jacobian: np.ndarray, heading: np.ndarray
) -> float:
    """Return the merit function's directional derivative along `heading`."""
    size, pieces = len(search.unknowns), search.progress.pieces
    derivative = long_dot(jacobian[least_piece(values, pieces)], heading, size)
    for j in range(pieces, len(search.rows)):
        row, excess = search.rows[j], values[j] - search.rows[j].margin
        if violation_of(row, excess) > 0:
            derivative -= row.penalty * np.sign(excess) * long_dot(jacobian[j], heading, size)
    return derivative


@kernel
def lagrangian_of(search: LocalSearch, values: np.ndarray) -> float:
    """Return the Lagrangian, Σ multiplier · value over the rows."""
    total = 0.0
    for j, row in enumerate(search.rows):
        if row.multiplier != 0:
            total += row.multiplier * values[j]
    return total


@kernel
def update_penalties(search: LocalSearch) -> None:
    """Powell's rule: each rises with its multiplier at once, and falls slowly."""
    value = np.inf
    for k in range(search.progress.pieces):
        value = min(value, search.rows[k].value)
    for row in search.rows:
        wanted = max(_PENALTY_FACTOR * abs(row.multiplier), row.least_penalty * abs(value))
        row.penalty = max(wanted, (row.penalty + wanted) / 2)


@kernel
def move_to_trial(search: LocalSearch, values: np.ndarray, jacobian: np.ndarray) -> None:
    """Accept the trial as the current point."""
    for unknown in search.unknowns:
        unknown.point = unknown.trial
    for j, row in enumerate(search.rows):
        row.value = values[j]
        copy(search.jacobian[j], jacobian[j], len(search.unknowns))
    search.progress.merit = merit_of(search, values)
