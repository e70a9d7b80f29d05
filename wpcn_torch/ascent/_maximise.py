"""`wpcn.maximise`."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from ..support._eager import eager
from ..support._progress import progress_bar
from ..support._scalars import as_scalar
from ._ascent import Best, Evaluation, Stopping, ascend
from ._unknowns import Layout, name_of, named_tensors

_TOL, _SINGLE_TOL = 1e-9, 1e-6
_CALLS = 2000

Point = Tensor | dict[str, Tensor]


@dataclass(frozen=True, eq=False)
class Maximum:
    """The result of `maximise`. Every tensor has the batch shape in front, and no graph.

    Attributes:
        point: The best point seen, shaped like `start`. If none was feasible, the closest one.
        value: `()` The function's value there.
        converged: `()` Whether the search ended on a feasible local maximum, as far as it can tell.
        history: `(calls,)` The value of the best point after each call of the function.
    """

    point: Point = field(repr=False)
    value: Tensor
    converged: Tensor
    history: Tensor = field(repr=False)
    _violation: Tensor = field(repr=False)  # 0 where the point is feasible

    def best(self, dim: int = 0) -> "Maximum":
        """The best of the restarts along the batch axis `dim`. Any feasible one beats the rest."""
        axes = self.value.ndim
        if not -max(axes, 1) <= dim < max(axes, 1):
            raise ValueError(f"the batch shape {tuple(self.value.shape)} has no axis {dim}")
        if not axes:
            return self
        dim %= axes
        is_rival = self._violation == self._violation.amin(dim, keepdim=True)
        index = self.value.where(is_rival & self.value.isfinite(), -torch.inf).argmax(dim, True)

        def pick(tensor: Tensor) -> Tensor:
            places = index.reshape(*index.shape, *[1] * (tensor.ndim - axes))
            return tensor.take_along_dim(places, dim).squeeze(dim)

        point = self.point
        point = pick(point) if isinstance(point, Tensor) else {k: pick(v) for k, v in point.items()}
        return Maximum(
            point, *map(pick, (self.value, self.converged, self.history, self._violation))
        )


def _checked(returned: Any, start: dict[Any, Tensor]) -> tuple[Tensor, Tensor | None]:
    """The value and the slack that the function returned."""
    value, slack = (
        returned if isinstance(returned, tuple) and len(returned) == 2 else (returned, None)
    )
    for name, part in (("value", value), *[("slack", slack)] * (slack is not None)):
        if not (isinstance(part, Tensor) and part.is_floating_point()):
            kind = part.dtype if isinstance(part, Tensor) else type(part).__name__
            raise ValueError(
                f"the function must return a real tensor, or a pair (value, slack) of them, but "
                f"its {name} is a {kind}"
            )
    if not value.requires_grad:
        raise ValueError(_NO_GRAPH)
    for key, tensor in start.items():
        if tensor.shape[: value.ndim] != value.shape:
            raise ValueError(
                f"the value has shape {tuple(value.shape)}, so that batch shape must lead "
                f"{name_of(key)}, which has shape {tuple(tensor.shape)}; expand the start, or "
                "reduce the value to one number for each problem"
            )
    if slack is not None and (slack.ndim != value.ndim + 1 or slack.shape[:-1] != value.shape):
        raise ValueError(
            f"the slack must have the value's shape {tuple(value.shape)} and one more axis, over "
            f"the constraints; got {tuple(slack.shape)}"
        )
    return value, slack if slack is not None and slack.shape[-1] else None


_NO_GRAPH = (
    "the value has no graph back to the function's argument; compute it from that argument in "
    "torch ops, without detach(), item(), NumPy or no_grad"
)


class _Function:
    """The user's function of all the problems, as one of the rows that are still running."""

    def __init__(self, function: Callable[[Any], Any], start: dict[Any, Tensor]) -> None:
        self.function, self.start = function, start
        leaves, value, slack = self._call([*start.values()])
        self.dtype, self.shapes = value.dtype, (value.shape, getattr(slack, "shape", None))
        self.layout = Layout([*start.values()], value.shape)
        self.points = self.layout.flatten([*start.values()])
        self.first = self._evaluation(leaves, value, slack, slice(None))

    def shaped(self, tensors: list[Tensor]) -> Point:
        """In the form of the user's start."""
        return tensors[0] if None in self.start else dict(zip(self.start, tensors, strict=True))

    def _call(self, tensors: list[Tensor]) -> tuple[list[Tensor], Tensor, Tensor | None]:
        leaves = [tensor.detach().requires_grad_() for tensor in tensors]
        returned = self.function(self.shaped([leaf.clone() for leaf in leaves]))
        return leaves, *_checked(returned, self.start)

    def _evaluation(
        self, leaves: list[Tensor], value: Tensor, slack: Tensor | None, rows: Tensor | slice
    ) -> Evaluation:
        def gradient(output: Tensor) -> Tensor:
            found = torch.autograd.grad(output.sum(), leaves, allow_unused=True)
            if all(part is None for part in found) and slack is None:
                raise ValueError(_NO_GRAPH)
            pairs = zip(found, leaves, strict=True)
            return self.layout.flatten([0 * x.detach() if by is None else by for by, x in pairs])[
                rows
            ]

        like = self.points
        flat_slack = None if slack is None else slack.to(like).reshape(len(like), -1)[rows]
        return Evaluation(value.to(like).reshape(-1)[rows], flat_slack, gradient)

    def __call__(self, points: Tensor, rows: Tensor) -> Evaluation:
        self.points = self.points.index_copy(0, rows, points)
        leaves, value, slack = self._call(self.layout.restore(self.points))
        if (value.shape, getattr(slack, "shape", None)) != self.shapes:
            raise ValueError("the function must return the same shapes at every call")
        return self._evaluation(leaves, value, slack, rows)


@eager
def maximise(
    function: Callable[[Any], Tensor | tuple[Tensor, Tensor]],
    start: Tensor | Mapping[str, Tensor],
    *,
    tol: float | None = None,
    max_iterations: int | None = None,
    progress: bool = False,
) -> Maximum:
    """Climb to a local maximum of each of a batch of problems. There is no learning rate.

    Args:
        function: Takes a point shaped like `start`, and returns the values in torch ops. Their
            shape is the batch shape, and each may depend only on its own problem's unknowns. It may
            return `(value, slack)`, where every entry of slack `(..., C)` must be at least 0.
        start: A real or complex tensor, or a dict of them, each with the batch shape in front.
            Restarts are one more batch axis.
        tol: A search stops when its last steps have together gained less than this share of the
            value. The default is 1e-9, or 1e-6 in single precision.
        max_iterations: The most calls of `function`; 2,000 by default.
        progress: Show a bar on stderr.

    Returns:
        A `Maximum`. A converged point meets its constraints within 1e-6.

    Example:
        >>> import torch
        >>> import wpcn_torch as wpcn
        >>> start = torch.zeros(2, dtype=torch.float64)
        >>> found = wpcn.maximise(lambda x: (x.sum(), 2 - x.square().sum(-1, keepdim=True)), start)
        >>> found.point.round(decimals=4).tolist(), bool(found.converged)
        ([1.0, 1.0], True)
    """
    tol, calls = as_scalar(tol), _CALLS if max_iterations is None else as_scalar(max_iterations)
    if tol is not None and not (isinstance(tol, float | int) and 0 < tol < 1):
        raise ValueError(f"tol must lie between 0 and 1, got {tol!r}")
    if not isinstance(calls, int) or calls < 1:
        raise ValueError(f"max_iterations must be a whole number, 1 or more, got {calls!r}")
    with (
        torch.inference_mode(False),
        torch.enable_grad(),
        progress_bar(progress, calls, "maximise", " calls") as bar,
    ):
        own = _Function(function, named_tensors(start))
        dtypes = {own.dtype, *(tensor.dtype.to_real() for tensor in own.start.values())}
        tol = tol or (_TOL if dtypes == {torch.float64} else _SINGLE_TOL)
        history: list[Tensor] = []

        def record(best: Best) -> None:
            history.append(best.value.to(own.dtype, copy=True))
            bar.update()

        best = ascend(own, own.points, Stopping(tol, calls), own.first, record)
    batch = own.layout.batch
    return Maximum(
        own.shaped(own.layout.restore(best.point)),
        best.value.to(own.dtype).reshape(batch),
        (best.has_settled & best.has_slope).reshape(batch),
        torch.stack(history, -1).reshape(*batch, -1),
        best.violation.reshape(batch),
    )
