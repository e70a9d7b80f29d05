"""Whether autograd has the function's second derivatives. It may give wrong ones in silence."""

from contextlib import suppress

import torch
from torch import Tensor

from ..kernels.sqp._state import Goal
from ..support._errors import OutOfRange
from ._checks import uneven
from ._function import Call, UsersFunction

_OURS = {
    "_Solve": "a wpcn solver or layer",
    "LeastPower": "least_power",
    "FirstDerivative": "maximise",
}
_MOST_ERROR = 1e-2  # of a product with the Hessian, beside differences of the gradient


def _own_operations(rows: Tensor) -> str:
    """The names of the autograd functions in the graph that are not torch's own."""
    seen, waiting, names = set(), [rows.grad_fn], set[str]()
    while waiting:
        if (node := waiting.pop()) is not None and node not in seen:
            seen.add(node)
            waiting += [child for child, _ in node.next_functions]
            if isinstance(node, torch.autograd.function.BackwardCFunction):
                name = type(node).__name__.removesuffix("Backward")
                names.add(_OURS.get(name, name))
    return " or ".join(sorted(names)) or "a detach() or another operation"


def _agree(first: Tensor, second: Tensor, size: Tensor, share: float) -> Tensor:
    """`(B,)` Also true where there is nothing finite to compare."""
    return ~((first - second).abs() > share * size).any(-1)


def _are_right(
    function: UsersFunction, goal: Goal, call: Call, weights: Tensor, sizes: Tensor
) -> bool:
    weights, step = weights.clone().requires_grad_(), goal.rounding**0.4
    gradient, move = function.gradient(call, weights, True), sizes * uneven(sizes.shape[-1])
    move = move.where(call.points + step * move <= function.high, -move)
    move = move * (call.points + step * move >= function.low)
    if not gradient.requires_grad:
        return False
    leaves = [weights, *call.leaves]
    by_weights, *by_leaf = torch.autograd.grad(gradient, leaves, move, True, allow_unused=True)
    exact, terms = function.flat(call, by_leaf) * sizes, (gradient * move).detach()
    by_rows = 0 * weights if by_weights is None else by_weights * weights
    size = torch.cat([exact, terms, by_rows], -1).abs().sum(-1, True)
    # The gradient is linear in the weights, unless a backward pass has left the graph.
    if not _agree(by_rows.sum(-1, True), terms.sum(-1, True), size, step).all():
        return False
    with suppress(OutOfRange):
        there = function.gradient(function(call.points + step * move), weights.detach())
        differences = (there - gradient) * sizes / step
        size = torch.cat([exact, differences, terms, by_rows], -1).abs().amax(-1, True)
        agrees = _agree(exact, differences, size, max(_MOST_ERROR, 30 * step))
        return bool(agrees.double().mean() >= 0.5)  # a few problems may lie on a kink
    return True


def missing_second_derivatives(
    function: UsersFunction, goal: Goal, call: Call, weights: Tensor, sizes: Tensor
) -> str | None:
    """What lacks them, if the rows under these `weights` `(B, rows)` have none. It is one call."""
    with suppress(RuntimeError):  # torch's own, or ours, for a second derivative
        if _are_right(function, goal, call, weights, sizes):
            return None
    return _own_operations(call.rows)
