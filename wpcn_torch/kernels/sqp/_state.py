"""What a search remembers. Python makes it for a batch, and a kernel takes one problem of that."""

from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np

from ..runtime._records import allocate, zeros

_MOST_FOR_A_MATRIX = 512  # unknowns; a whole matrix is far better on kinks, but takes n² numbers
_PAIRS = 60  # that stand in for it
_MOST_IN_A_BUNDLE = 100
MOST_ACTIVE_BOUNDS = 2048  # the subproblem's time grows with their cube


class Ending(IntEnum):
    """Why a search ended. The names are those of `Maximum.status_names`."""

    CONVERGED = 0
    INFEASIBLE = 1
    OUT_OF_CALLS = 2
    STALLED = 3
    NO_SLOPE = 4
    STOPPED = 5
    RUNNING = 6


class Purpose(IntEnum):
    """What the trial is for."""

    START = 0
    LINE = 1
    PROBE = 2
    NUDGE = 3


class Settings(NamedTuple):
    """The shape and the tolerances that all problems of a batch share."""

    pieces: int  # the first rows; the rest are constraints
    equalities: int  # the last rows
    tol: float  # a relative gain that no longer counts
    rounding: float  # of the unknowns and the function, relatively
    most_violation: float  # of a slack at a feasible point, in its own unit


class Unknown:
    """One real unknown."""

    low: float
    high: float
    has_steep_bound: bool  # the gradient is infinite there, so it was moved in by its last digit
    trial: float  # where the function is wanted next
    point: float  # where the search stands
    best: float  # what it would return now
    scale: float  # about how far it moves in a long step
    first_scale: float
    anchor: float  # where the optimisation last began
    longest_move: float  # of a line's first trial
    origin: float  # a line's trials are origin + t · direction + t² · correction
    direction: float
    correction: float
    gradient: float  # of the Lagrangian at the origin
    projected_gradient: float  # that, less what a bound holds back
    gross_gradient: float  # the sum of the sizes of the gradient's terms
    least_curvature: float  # what nearby trials show of the Lagrangian's second derivative


class Row:
    """A piece or a constraint."""

    value: float  # at the point
    best_value: float
    is_equality: bool
    is_redundant: bool  # an equality that the others imply, and that the subproblem leaves out
    multiplier: float  # those of the pieces sum to 1
    penalty: float  # what the merit charges for a unit of violation
    margin: float  # a slack aims this far over 0, where rounding would break it
    unit: float  # what a constraint is divided by, while feasibility is restored
    least_penalty: float  # per unit of the value, once the merit has led away from feasibility


class Bracket:
    """The state of one line search."""

    merit: float  # at the origin
    derivative: float  # the merit's directional derivative there
    length: float  # t, of the trial
    low: float  # the bracket of t
    high: float
    longest: float
    trials: int
    is_past_the_domain: bool  # whether `high` gave no finite value
    may_correct: bool


class Optimising:
    """Counts of the iterations since the search was last reset."""

    iterations: int
    stalled_iterations: int  # since the last gain that counted
    gained: float  # in those
    has_reset: bool  # whether H has been forgotten since the last gain that counted


class Restoring:
    """The state of the feasibility restoration phase."""

    is_active: bool  # whether the violation is the one piece for now, until the constraints hold
    count: int  # how many times it has been active
    violation: float  # relative: when it last became active, or else last halved
    iterations: int  # since then, or since the merit rose
    merit: float  # in the first of those
    pull: float  # ζ, toward the anchor


class Stopping:
    """The state of the stopping test."""

    residual: float
    least_residual: float  # of the points tested at nearly one value
    least_at: float  # that value
    smooth_at: float  # the last value at which it was small enough without a mix of gradients
    unit: float  # of the value
    sensitivity: float  # Σ |gradient| · size, where that was first more than 0
    negligible: float  # a gain that does not count
    probes: int  # since the last large gain
    least_change: float  # of the value from the best trial's, other than none
    cancellation: float  # the value's rounding, once the search has stalled within it of 0
    nudged_at: float  # the value at the last nudge


class Best:
    """The highest feasible trial, or else the least infeasible."""

    value: float
    violation: float  # the worst, in its own unit
    is_feasible: bool


class Progress:
    """The scalar state of one search."""

    ending: int
    purpose: int
    pieces: int
    starts: int  # how many times it was placed on a point without a line search
    has_moved: bool
    has_dependent_equalities: bool  # whether that has been seen at any point
    first_extent: float
    merit: float  # at the point
    line: Bracket
    optimising: Optimising
    restoring: Restoring
    stopping: Stopping
    best: Best


class InverseHessian(NamedTuple):
    """H, the estimate of minus the Lagrangian's inverse Hessian."""

    matrix: np.ndarray  # (n, n), or empty if the last pairs and the diagonal stand for it
    diagonal: np.ndarray  # (n,)
    steps: np.ndarray  # (pairs, n) a ring
    changes: np.ndarray  # y: how far the gradient fell over each
    total: np.ndarray  # (1,) of all the pairs so far


class Bundle(NamedTuple):
    """The Lagrangian at the point, and then a ring of the last trials near it."""

    points: np.ndarray  # (L, n)
    gradients: np.ndarray  # (L, n)
    multipliers: np.ndarray  # (L, rows)
    values: np.ndarray  # (L,)
    weights: np.ndarray  # (L,) of the mix that is stationary, once the search has converged
    is_needed: np.ndarray  # (L,) by the last mix, and so not to be overwritten
    total: np.ndarray  # (1,) of all the places that the ring has passed


class LocalSearch(NamedTuple):
    """One problem's state; or a batch's, with one more axis in front of every array."""

    progress: Any  # `Progress`
    unknowns: np.ndarray  # (n,) of `Unknown`
    rows: np.ndarray  # (rows,) of `Row`
    jacobian: np.ndarray  # (rows, n) at the point
    best_jacobian: np.ndarray
    curvature: InverseHessian
    bundle: Bundle


class Subproblem(NamedTuple):
    """A thread's scratch. The vectors over the unknowns have one more entry, for the level."""

    offset: np.ndarray  # each row's value at the step 0
    step: np.ndarray
    multiplier: np.ndarray  # of each row, then of each lower and each upper bound
    side: np.ndarray  # of each row: −1 if it is an equality that was entered from above, else 1
    is_too_large: np.ndarray  # (1,) whether a step has met more than `MOST_ACTIVE_BOUNDS`
    has_dependent_equalities: np.ndarray  # (1,) whether the last one met any
    is_taken: np.ndarray  # of those: whether it is active, or has been given up
    active: np.ndarray  # their numbers, in the order of `factor`
    images: np.ndarray  # H times each active normal
    factor: np.ndarray  # Cholesky's, of the normals' Gram matrix under H
    column: np.ndarray  # of that factor, for an entering constraint
    shift: np.ndarray  # how its multiplier lowers the active ones
    normal: np.ndarray
    image: np.ndarray
    move: np.ndarray  # from the origin to the trial
    change: np.ndarray  # y: how far the Lagrangian's gradient fell over that move
    metric: np.ndarray  # a diagonal H, for the residual
    parts: np.ndarray  # of a vector along each of H's pairs


def _bundle_size(unknowns: int) -> int:
    return min(2 * unknowns + 10, _MOST_IN_A_BUNDLE)


def new_searches(count: int, unknowns: int, rows: int) -> LocalSearch:
    """Allocate the state of `count` searches, which `open_search` then fills."""
    size, pairs = (unknowns, 0) if unknowns <= _MOST_FOR_A_MATRIX else (0, _PAIRS)
    kept = _bundle_size(unknowns)

    def each(*shape: int, dtype: type = float) -> np.ndarray:
        return zeros((count, *shape), dtype)

    curvature = InverseHessian(
        each(size, size),
        each(unknowns),
        each(pairs, unknowns),
        each(pairs, unknowns),
        each(1, dtype=np.int64),
    )
    bundle = Bundle(
        each(kept, unknowns),
        each(kept, unknowns),
        each(kept, rows),
        each(kept),
        each(kept),
        each(kept, dtype=bool),
        each(1, dtype=np.int64),
    )
    records = allocate(Unknown, (count, unknowns)), allocate(Row, (count, rows))
    jacobians = each(rows, unknowns), each(rows, unknowns)
    return LocalSearch(allocate(Progress, (count,)), *records, *jacobians, curvature, bundle)


def new_search(unknowns: int, rows: int) -> LocalSearch:
    """Allocate the state of one search."""
    *arrays, curvature, bundle = new_searches(1, unknowns, rows)
    parts = InverseHessian(*(part[0] for part in curvature)), Bundle(*(part[0] for part in bundle))
    return LocalSearch._make([*(array[0] for array in arrays), *parts])


def new_subproblem(unknowns: int, rows: int) -> Subproblem:
    """Allocate one thread's working memory for the quadratic subproblem."""
    rows, width = max(rows, _bundle_size(unknowns)), unknowns + 1
    most_active = min(width, rows + MOST_ACTIVE_BOUNDS + 1) + 1
    return Subproblem(
        offset=zeros((rows,)),
        multiplier=zeros((rows + 2 * unknowns,)),
        side=zeros((rows,)),
        is_too_large=zeros((1,), bool),
        has_dependent_equalities=zeros((1,), bool),
        is_taken=zeros((rows + 2 * unknowns,), bool),
        active=zeros((most_active,), np.int64),
        images=zeros((most_active, width)),
        factor=zeros((most_active, most_active)),
        column=zeros((most_active,)),
        shift=zeros((most_active,)),
        parts=zeros((_PAIRS,)),
        **{n: zeros((width,)) for n in ("step", "normal", "image", "move", "change", "metric")},
    )
