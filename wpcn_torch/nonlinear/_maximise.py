"""`wpcn.maximise`."""

from collections.abc import Callable, Iterable, Mapping
from contextlib import closing
from itertools import islice
from typing import Any, Literal

import torch
from torch import Tensor

from ..kernels.sqp._state import Ending
from ..support._conversions import as_scalar
from ..support._devices import moved
from ..support._printing import progress_bar
from ..support._transforms import eager
from ._function import UserFunction
from ._maximum import Maximum
from ._run import Run
from ._unknowns import named_bounds, named_tensors

_CALLS = 2000
_METHODS = "sqp", "ipopt"


def _checked_limits(tol: Any, calls: Any) -> tuple[float | None, int]:
    tol, calls = as_scalar(tol), _CALLS if calls is None else as_scalar(calls)
    if tol is not None and not (isinstance(tol, float | int) and 0 < tol < 1):
        raise ValueError(f"tol must lie between 0 and 1, got {tol!r}")
    if not isinstance(calls, int) or calls < 1:
        raise ValueError(f"max_iterations must be a whole number, 1 or more, got {calls!r}")
    return tol, calls


def _check_choices(callback: Any, least: Any, differentiable: Any, method: Any) -> None:
    if callback is not None and not callable(callback):
        raise ValueError(f"callback must be a function of a Maximum, got {callback!r}")
    if not isinstance(as_scalar(least), bool):
        raise ValueError(f"least must be True or False, got {least!r}")
    if not (isinstance(as_scalar(differentiable), bool) or differentiable == "point"):
        raise ValueError(
            f'differentiable must be True or False, or "point", got {differentiable!r}'
        )
    if method not in _METHODS:
        raise ValueError(f'method must be "sqp" or "ipopt", got {method!r}')


def _checked_names(equalities: Any) -> tuple[str, ...]:
    names = tuple(equalities) if isinstance(equalities, Iterable) else (equalities,)
    if not all(isinstance(name, str) for name in names):
        raise ValueError(f"equalities must be the names of slacks, got {equalities!r}")
    return (equalities,) if isinstance(equalities, str) else names


@eager
def maximise(
    function: Callable[[Any], Tensor | tuple[Tensor, Tensor | Mapping[str, Tensor]]],
    start: Tensor | Mapping[str, Tensor],
    *,
    bounds: Any = None,
    least: bool = False,
    equalities: Iterable[str] = (),
    method: Literal["sqp", "ipopt"] = "sqp",
    differentiable: bool | Literal["point"] = False,
    callback: Callable[[Maximum], Any] | None = None,
    tol: float | None = None,
    max_iterations: int | None = None,
    progress: bool = False,
) -> Maximum:
    """Find a local maximum of each of a batch of nonlinear programs, written in torch ops.

    It maximises f(x), or min_k f_k(x), subject to c(x) ≥ 0, to equalities and to bounds on x.
    Derivatives come from autograd, and there is no learning rate.

    Args:
        function: Takes a point shaped like `start`, and returns the values in torch ops. Their
            shape is the batch shape, and each may depend only on its own problem's unknowns. It may
            return `(value, slack)`, where every entry of slack `(..., C)` must be at least 0; or
            `(value, {name: slack})`, where each slack has the batch shape in front. After the
            first call, a value that is not finite, or a number that wpcn refuses as out of range,
            only shortens the step.
        start: A real or complex tensor, or a dict of them, each with the batch shape in front.
            Restarts are one more batch axis.
        bounds: `(low, high)` for a real tensor, or a dict of such pairs for some of a dict's names.
            Each side broadcasts, or is `None`. The function is never called outside them, and the
            start is moved inside.
        least: The value has one more axis, and its least entry is maximised. For a max-min problem
            this converges far sooner than an `amin` in the function.
        equalities: The names of the slacks that must be 0. These may be complex, and may repeat
            each other, as the entries of `X - X.mT` do.
        method: "sqp" is sequential quadratic programming with BFGS. "ipopt" is the interior-point
            solver IPOPT with sparse exact Hessians, for smooth problems of hundreds of unknowns or
            more. It needs the extra `ipopt`.
        differentiable: With `True`, `Maximum.value` gets a first derivative in the bounds, and in
            the tensors that the function closes over. `Maximum.point` stays a constant, so a loss
            of both gets only a part of its gradient. With "point", the point has a gradient too;
            the function then needs second derivatives. Where there is no trustworthy gradient, as
            where the search has not converged, it is zero and `backward` warns. These take a few
            more calls.
        callback: Gets the `Maximum` so far after each call of the function. If it returns true,
            the search ends. Use it to keep the best point of a search that you may interrupt.
        tol: The share of the value that is not worth gaining. The default is 1e-9, or 1e-6 in
            single precision. A gradient needs that much, so `differentiable` takes no looser one.
        max_iterations: The most calls of `function`; 2,000 by default.
        progress: Show a bar on stderr.

    Returns:
        A `Maximum`. A converged point is `feasible`, and its `residual` is at most √(10 `tol`).

    Raises:
        ValueError: If an argument is wrong, or the function's result has the wrong shape or no
            gradient.
        RuntimeError: If IPOPT itself fails.

    Notes:
        With the Lagrangian's gradient g, the unknowns' sizes s, the value f and the complementarity
        gap c, the residual is `√(Σ_i (g_i s_i / f)² + c / |f|)`. An unknown at a bound counts only
        if it can gain. At a kink, the SQP takes for g the shortest convex combination of the
        gradients nearby. A value that is 0 to its last digits is measured against the gradient at
        the start.

        A small gradient can mislead. So before a search ends, it tries a move in each unknown whose
        gradient is exactly 0. The SQP also tries those in which it has seen too little curvature to
        rule out a large gain. A search does not converge while a solver inside lacks a gradient.

        To be feasible, an inequality must also hold to 1e-6 in its own unit. The SQP refuses a step
        that meets more than 2,048 bounds. IPOPT takes up to 1,024 problems at once, and its points
        end just inside their bounds. `differentiable="point"` takes up to 4,000 unknowns and
        constraints. A constraint that binds with a multiplier of 0 is a kink for it, if that
        matters to the loss.

    Example:
        >>> import torch
        >>> import wpcn_torch as wpcn
        >>> start = torch.zeros(2, dtype=torch.float64)
        >>> found = wpcn.maximise(lambda x: (x.sum(), 2 - x.square().sum(-1, keepdim=True)), start)
        >>> found.point.round(decimals=4).tolist(), found.status_names()
        ([1.0, 1.0], ['converged'])
    """
    _check_choices(callback, least, differentiable, method)
    (tol, most_calls), names = _checked_limits(tol, max_iterations), _checked_names(equalities)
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
        own = UserFunction(function, tensors, limits, least, names)
        run = Run(own, own.settings(tol, bool(differentiable)), method, differentiable == "point")
        with closing(run.calls()) as calls:
            for _ in islice(calls, most_calls):
                run.record()
                bar.update()
                if callback is not None and callback(run.so_far()):
                    unfinished = Ending.STOPPED
                    break
        found = run.search_result()
        result = run.result(found, unfinished)
    run.warn_if_unmoved(result)
    return run.with_gradient(result, found) if wants_gradient else result
