"""The user's function, as rows of pieces and constraints over flat points."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..kernels.sqp._scales import LAST_DIGITS
from ..kernels.sqp._state import Settings
from ..support._errors import OutOfRange
from ..support._missing_gradients import GradientWatch
from ._jacobian import Differentiator
from ._rows import Named, Rows
from ._unknowns import UnknownsLayout, generic_vector, name_of

NO_GRAPH = (
    "the value has no graph back to the function's argument; compute it from that argument in "
    "torch ops, without detach(), item(), NumPy or no_grad"
)
_INFERENCE_MODE = (
    "maximise needs autograd, but the function uses a tensor that was made under "
    "torch.inference_mode, which autograd refuses. Use torch.no_grad in its place (in Lightning, "
    "Trainer(inference_mode=False)), or clone() that tensor inside the function"
)
_TOL, _SINGLE_TOL = 1e-9, 1e-6
_MOST_VIOLATION = 1e-6
_JITTER = 1e-2  # of the scales: how far a point near the start lies from it


class Call(NamedTuple):
    """The function at B points."""

    leaves: list[Tensor]  # the unknowns, as the function got them
    points: Tensor  # (B, n) the same, flat and without a graph
    rows: Tensor  # (B, rows) with their graph


class UserFunction:
    """The user's function on flat points. The constructor makes the `first` call, at `start`."""

    def __init__(
        self,
        function: Callable[[Any], Any],
        start: dict[Any, Tensor],
        bounds: dict[Any, list[Tensor]],
        least: bool,
        equalities: tuple[str, ...],
    ) -> None:
        self.function, self.start, self.watch = function, start, GradientWatch()
        self.calls, self._differentiate = 0, Differentiator()
        leaves = [tensor.detach().requires_grad_() for tensor in start.values()]
        with self.watch.watching():
            returned = self._call(leaves)
        self.rows = Rows(returned, least, equalities)
        for key, tensor in start.items():
            if tensor.shape[: len(self.rows.batch)] != self.rows.batch:
                raise ValueError(
                    f"the value has shape {tuple(self.rows.value_shape)}, so the batch shape "
                    f"{tuple(self.rows.batch)} must lead {name_of(key)}, which has shape "
                    f"{tuple(tensor.shape)}; expand the start, or reduce the value to one number "
                    "for each problem, as least=True does"
                )
        if not (returned[0] if isinstance(returned, tuple) else returned).requires_grad:
            raise ValueError(NO_GRAPH)
        self.layout = UnknownsLayout([*start.values()], self.rows.batch)
        self.bounds = self.layout.limits([*map(bounds.get, start)])  # with their graph
        self.low, self.high = (side.detach() for side in self.bounds)
        self.scales = self.layout.scales(self.high - self.low)
        dtypes = self.rows.dtype, *(tensor.dtype for tensor in self.layout.like)
        self.rounding = max(torch.finfo(dtype).eps for dtype in dtypes)
        self.first = self._as_call(leaves, self.rows.flatten(returned))
        if self.rows.complex_keys:
            self._silence_rounding()
            self.first = self._as_call(leaves, self.rows.flatten(returned))

    def near_the_start(self) -> Call:
        """Call the function at a generic point near the start, or else return the first call."""
        start = self.first.points
        shift = _JITTER * self.scales * generic_vector(start.shape[-1])
        points = (start + shift).where(start + shift < self.high, start - shift)
        with suppress(OutOfRange):
            return self(points.clamp(self.low, self.high))
        return self.first

    def _silence_rounding(self) -> None:
        """Find the parts of complex equalities that are 0 but for rounding, as Im (XᴴX)ᵢᵢ is.

        No move can mend such a part, and in its own unit it would look badly broken.
        """
        here, near = self.first.rows.detach(), self.near_the_start().rows.detach()
        sizes = here.abs() + (near - here).abs() / _JITTER
        noise = max(LAST_DIGITS, 4 * self.rounding) * self.rows.of_other_part(sizes)
        self.rows.noise = noise.where(here.abs().maximum(near.abs()) < noise.nan_to_num(0, 0), 0)

    def settings(self, tol: float | None, is_for_a_gradient: bool) -> Settings:
        """Return the search's settings. A gradient needs the default `tol` or a finer one."""
        usual = _TOL if self.rounding == torch.finfo(torch.float64).eps else _SINGLE_TOL
        tol = usual if tol is None else min(tol, usual) if is_for_a_gradient else tol
        return Settings(
            self.rows.pieces, self.rows.equalities, float(tol), self.rounding, _MOST_VIOLATION
        )

    def shaped(self, tensors: list[Tensor]) -> Named:
        """Arrange tensors as the user's `start` is: one tensor, or a dict of them."""
        return tensors[0] if None in self.start else dict(zip(self.start, tensors, strict=True))

    def _call(self, tensors: list[Tensor]) -> Any:
        self.calls += 1
        try:
            return self.function(self.shaped([tensor.clone() for tensor in tensors]))
        except RuntimeError as error:
            if "inference tensor" not in str(error).lower():
                raise
            raise RuntimeError(_INFERENCE_MODE) from error

    def rows_at(self, points: Tensor) -> Tensor:
        """`(B, rows)` The rows at `points` `(B, n)`, with their whole graph."""
        return self.rows.flatten(self._call(self.layout.restore(points)))

    def _as_call(self, leaves: list[Tensor], rows: Tensor) -> Call:
        if not rows.requires_grad:
            raise ValueError(NO_GRAPH)
        return Call(leaves, self.layout.flatten([leaf.detach() for leaf in leaves]), rows)

    def __call__(self, points: Tensor) -> Call:
        leaves = [tensor.requires_grad_() for tensor in self.layout.restore(points)]
        with self.watch.watching():
            return self._as_call(leaves, self.rows.flatten(self._call(leaves)))

    def flat(self, call: Call, gradients: Any, *leading: int) -> Tensor:
        """`(*leading, B, n)` Flatten autograd's gradient of each leaf, where `None` means zeros."""
        pairs = zip(gradients, call.leaves, strict=True)
        whole = [x.new_zeros((*leading, *x.shape)) if by is None else by for by, x in pairs]
        return self.layout.flatten(whole, *leading)

    def gradient(self, call: Call, weights: Tensor, create_graph: bool = False) -> Tensor:
        """`(B, n)` The gradient of each problem's rows, summed under the `weights` `(B, rows)`."""
        options = {"retain_graph": True, "create_graph": create_graph, "allow_unused": True}
        grad_outputs = weights.expand_as(call.rows)
        return self.flat(call, torch.autograd.grad(call.rows, call.leaves, grad_outputs, **options))

    def jacobian(self, call: Call, outputs: Tensor) -> Tensor:
        """`(B, rows, n)` The Jacobian of any `outputs` `(B, rows)` of that call."""
        by_leaf = [None] * len(call.leaves)
        found = self._differentiate(outputs, call.leaves) if outputs.requires_grad else by_leaf
        return self.flat(call, found, outputs.shape[-1]).transpose(0, 1)

    def products(self, call: Call, outputs: Tensor) -> Callable[[Tensor], Tensor]:
        """Return a function from weights `(passes, 1 or B, rows)` to vector-Jacobian products."""

        def of(weights: Tensor) -> Tensor:
            grad_outputs, found = weights.expand(-1, *outputs.shape), [None] * len(call.leaves)
            if outputs.requires_grad:
                found = self._differentiate.products(outputs, call.leaves, grad_outputs)  # type: ignore[assignment]
            return self.flat(call, found, len(grad_outputs))

        return of
