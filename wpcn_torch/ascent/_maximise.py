"""`wpcn.maximise`."""

import warnings
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from itertools import islice
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..kernels.sqp._state import Ending, Goal
from ..support._arrays import as_array
from ..support._devices import moved
from ..support._eager import eager
from ..support._progress import progress_bar
from ..support._ranges import OutOfRange
from ..support._scalars import as_scalar
from ._envelope import FirstDerivative, lagrangian_change
from ._function import Evaluation, UsersFunction
from ._maximum import Maximum
from ._searches import Searches
from ._unknowns import name_of, named_bounds, named_tensors

_TOL, _SINGLE_TOL = 1e-9, 1e-6
_CALLS = 2000
_MOST_SHORTFALL = 1e-6


def _blamed(refusal: OutOfRange, count: int, suspects: np.ndarray) -> np.ndarray:
    """Which of the `suspects` had a trial out of range: all, unless the check shows which."""
    if refusal.wrong is not None and refusal.wrong.numel() % count == 0:
        is_wrong = as_array(refusal.wrong.reshape(count, -1).any(-1))
        if is_wrong[suspects].any():
            return suspects[is_wrong[suspects]]
    return suspects


class _Run:
    """The searches of one call of `maximise`."""

    def __init__(
        self,
        function: UsersFunction,
        bounds: dict[Any, list[Tensor]],
        tol: float | None,
        exact: bool,
    ) -> None:
        self.function, first, layout = function, function.first, function.layout
        self.low, self.high = layout.limits([*map(bounds.get, function.start)])
        dtypes = function.dtype, *(tensor.dtype for tensor in layout.like)
        rounding = max(torch.finfo(dtype).eps for dtype in dtypes)
        usual = _TOL if rounding == torch.finfo(torch.float64).eps else _SINGLE_TOL
        tol = usual if tol is None else min(tol, usual) if exact else tol
        goal = Goal(function.pieces, float(tol), rounding, _MOST_SHORTFALL)
        low, high = self.low.detach(), self.high.detach()
        scales = layout.scales(high - low)
        self.searches = Searches(first.points, low, high, scales, first.values.shape[-1], goal)
        self.history: list[np.ndarray] = []
        self.lacks_a_graph = False

    def _take_in(self, problems: np.ndarray, found: Evaluation) -> None:
        if len(problems) < len(found.values):
            found = Evaluation(*(part[torch.from_numpy(problems)] for part in found))
        self.searches.advance(problems, *found)

    def _check_the_graph(self) -> None:
        function = self.function
        self.lacks_a_graph = function.is_moved_without_a_graph(
            self.low.detach(), self.high.detach()
        )
        if self.lacks_a_graph:
            warnings.warn(
                f"the function depends on {' or '.join(map(name_of, function.unreached))}, but has "
                "no graph back to it, so it stays where it is; use it in torch ops, without "
                "detach(), item() or NumPy. To hold it fixed, take it out of start",
                stacklevel=5,
            )

    def calls(self) -> Iterator[None]:
        """Advance the searches until all have ended, and yield after each call of the function."""
        searches, first = self.searches, self.function.first
        self._take_in(searches.running(), first)
        yield
        if self.function.unreached:
            self._check_the_graph()
            yield
        # A refusal spoils the whole call. The next one is for the others, whose trials still stand.
        waiting = searches.running()
        while len(waiting):
            points, rows = searches.unknowns("best"), torch.from_numpy(waiting)
            points[rows] = searches.unknowns("trial")[rows]
            try:
                self._take_in(waiting, self.function(points))
                waiting = searches.running()
            except OutOfRange as refusal:
                blamed = _blamed(refusal, len(points), waiting)
                self._take_in(blamed, Evaluation(points, first.values * torch.nan, first.jacobian))
                others = np.setdiff1d(waiting, blamed)
                waiting = others if len(others) else searches.running()
            yield

    def record(self) -> None:
        """Add the best values to the history."""
        self.history.append(self.searches.state.progress["best_value"].copy())

    def result(self, unfinished: Ending) -> Maximum:
        """What has been found so far."""
        searches, function, layout = self.searches, self.function, self.function.layout
        ending, violation = searches.progress("ending"), searches.progress("best_violation")
        ending[ending == Ending.RUNNING] = unfinished
        if self.lacks_a_graph:
            ending[ending == Ending.CONVERGED] = Ending.NO_SLOPE
        history = torch.from_numpy(np.stack(self.history, -1)).to(function.dtype)
        fields = {
            "value": history[:, -1].clone(),
            "converged": ending == Ending.CONVERGED,
            "history": history,
            "_violation": violation.masked_fill(searches.progress("is_best_feasible"), 0).to(
                function.dtype
            ),
            "violation": violation.to(function.dtype),
            "multipliers": searches.multipliers()[:, function.pieces :].to(function.dtype),
            "_ending": ending,
        }
        shaped = {
            name: v.reshape((*layout.batch, *v.shape[1:])).to(layout.like[0].device)
            for name, v in fields.items()
        }
        return Maximum(function.shaped(layout.restore(searches.unknowns("best"))), **shaped)

    def with_gradient(self, found: Maximum) -> Maximum:
        """The same, with the value's gradient in what the function and the bounds were made of."""
        change = lagrangian_change(
            lambda points: self.function.rows_at(self.function.layout.restore(points)),
            self.searches.stationary_mix(),
            self.low,
            self.high,
        )
        change = FirstDerivative.apply(change.reshape(found.value.shape), found.converged.cpu())
        return replace(
            found, value=found.value + moved(change, found.value.device, found.value.dtype)
        )


def _checked_options(tol: Any, calls: Any, callback: Any, **flags: Any) -> tuple[float | None, int]:
    tol, calls = as_scalar(tol), _CALLS if calls is None else as_scalar(calls)
    if tol is not None and not (isinstance(tol, float | int) and 0 < tol < 1):
        raise ValueError(f"tol must lie between 0 and 1, got {tol!r}")
    if not isinstance(calls, int) or calls < 1:
        raise ValueError(f"max_iterations must be a whole number, 1 or more, got {calls!r}")
    if callback is not None and not callable(callback):
        raise ValueError(f"callback must be a function of a Maximum, got {callback!r}")
    for name, flag in flags.items():
        if not isinstance(as_scalar(flag), bool):
            raise ValueError(f"{name} must be True or False, got {flag!r}")
    return tol, calls


@eager
def maximise(
    function: Callable[[Any], Tensor | tuple[Tensor, Tensor]],
    start: Tensor | Mapping[str, Tensor],
    *,
    bounds: Any = None,
    least: bool = False,
    differentiable: bool = False,
    callback: Callable[[Maximum], Any] | None = None,
    tol: float | None = None,
    max_iterations: int | None = None,
    progress: bool = False,
) -> Maximum:
    """Climb to a local maximum of each of a batch of problems. There is no learning rate.

    The method is sequential quadratic programming (SQP), with gradients from autograd.

    Args:
        function: Takes a point shaped like `start`, and returns the values in torch ops. Their
            shape is the batch shape, and each may depend only on its own problem's unknowns. It may
            return `(value, slack)`, where every entry of slack `(..., C)` must be at least 0. After
            the first call, a value that is not finite, or a number that wpcn refuses as out of
            range, only shortens the step.
        start: A real or complex tensor, or a dict of them, each with the batch shape in front.
            Restarts are one more batch axis.
        bounds: `(low, high)` for a real tensor, or a dict of such pairs for some of a dict's names.
            Each side broadcasts, or is `None`. The function is never called outside them, and the
            start is moved inside.
        least: The value has one more axis, and its least entry is maximised. For a max-min problem
            this converges far sooner than an `amin` in the function.
        differentiable: `Maximum.value` gets a first derivative in the bounds, and in the tensors
            that the function closes over. Where the search has not converged that is zero, and
            `backward` warns. It takes one more call, or one for each side of a kink.
        callback: Gets the `Maximum` so far after each call of the function. If it returns true,
            the search ends. Use it to keep the best point of a search that you may interrupt.
        tol: The share of the value that is not worth gaining. The default is 1e-9, or 1e-6 in
            single precision. A gradient needs that much, so `differentiable` takes no looser one.
        max_iterations: The most calls of `function`; 2,000 by default.
        progress: Show a bar on stderr.

    Returns:
        A `Maximum`. A converged point is stationary, and meets its constraints within 1e-6, both in
        each slack's unit and relative to the unknowns.

    Example:
        >>> import torch
        >>> import wpcn_torch as wpcn
        >>> start = torch.zeros(2, dtype=torch.float64)
        >>> found = wpcn.maximise(lambda x: (x.sum(), 2 - x.square().sum(-1, keepdim=True)), start)
        >>> found.point.round(decimals=4).tolist(), found.status_names()
        ([1.0, 1.0], ['converged'])
    """
    flags = {"least": least, "differentiable": differentiable}
    tol, most_calls = _checked_options(tol, max_iterations, callback, **flags)
    wants_gradient, unfinished = differentiable and torch.is_grad_enabled(), Ending.OUT_OF_CALLS
    with (
        torch.inference_mode(False),
        torch.enable_grad(),
        progress_bar(progress, most_calls, "maximise", " calls") as bar,
    ):
        tensors = named_tensors(start)
        limits = named_bounds(bounds, tensors)
        for key, (low, high) in limits.items():
            like = tensors[key]
            tensors[key] = like.clamp(
                *(moved(s.detach(), like.device, like.dtype) for s in (low, high))
            )
        run = _Run(UsersFunction(function, tensors, least), limits, tol, differentiable)
        for _ in islice(run.calls(), most_calls):
            run.record()
            bar.update()
            if callback is not None and callback(run.result(Ending.STOPPED)):
                unfinished = Ending.STOPPED
                break
        found = run.result(unfinished)
    return run.with_gradient(found) if wants_gradient else found
