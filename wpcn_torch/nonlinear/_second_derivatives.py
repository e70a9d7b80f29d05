"""Whether autograd has the function's second derivatives. It may give wrong ones in silence."""

from contextlib import suppress

import torch
from torch import Tensor

from ..kernels.sqp._state import Settings
from ..support._errors import OutOfRange
from ._function import Call, UserFunction
from ._unknowns import generic_vector

_OURS = {
    "_Solve": "a wpcn solver or layer",
    "LeastPower": "least_power",
    "FirstDerivative": "maximise",
}
_MOST_ERROR = 1e-2  # of a product with the Hessian, beside differences of the gradient
# Each step of those differences is this much shorter than the last. The first may be too long for
# an unknown that is far smaller than the others, as in x ln x.
_STEPS, _SHORTENING = 3, 10.0


def own_operations(rows: Tensor) -> str:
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


def _first_step(settings: Settings) -> float:
    return settings.rounding**0.4


def _within_bounds(function: UserFunction, settings: Settings, call: Call, sizes: Tensor) -> Tensor:
    """`(B, n)` A move of no particular direction, along which a first step breaks no bound."""
    move, step = sizes * generic_vector(sizes.shape[-1]), _first_step(settings)
    move = move.where(call.points + step * move <= function.high, -move)
    return move * (call.points + step * move >= function.low)


def has_double_backward(
    function: UserFunction, settings: Settings, call: Call, weights: Tensor, sizes: Tensor
) -> bool:
    """Whether autograd can differentiate the gradient of the rows under `weights` `(B, rows)`.

    That gradient is linear in the weights, unless a backward pass has left the graph.
    """
    weights, move = (
        weights.clone().requires_grad_(),
        _within_bounds(function, settings, call, sizes),
    )
    try:
        gradient = function.gradient(call, weights, True)
        leaves = [weights, *call.leaves]
        by_weights, *by_leaf = torch.autograd.grad(gradient, leaves, move, True, allow_unused=True)
    except RuntimeError:  # torch's own, or ours, for a second derivative
        return False
    by_rows = 0 * weights if by_weights is None else by_weights * weights
    terms = (gradient * move).detach()
    size = torch.cat([function.flat(call, by_leaf) * sizes, terms, by_rows], -1).abs().sum(-1)
    return not ((by_rows.sum(-1) - terms.sum(-1)).abs() > _first_step(settings) * size).any()


def hessian_test(
    function: UserFunction,
    settings: Settings,
    call: Call,
    gradient: Tensor,
    weights: Tensor,
    move: Tensor,
    sizes: Tensor,
    scale: Tensor,
) -> tuple[Tensor, Tensor]:
    """Compare autograd's Hessian times `move` `(B, n)` with differences of the gradient.

    Args:
        function: It is called again, up to three times.
        goal: Gives the precision.
        call: The function at the points to test.
        gradient: `(B, n)` That of its rows under the `weights`, with its graph.
        weights: `(B, rows)`.
        move: `(B, n)` The direction, as long as the unknowns' `sizes`.
        sizes: `(B, n)` About how far each unknown may move.
        scale: `(B, 1)` The size of the gradient's terms over such a move, for their rounding.

    Returns:
        `(B,)` Where they agree, and where they plainly do not. Neither holds on a kink, where the
        differences grow as their step shrinks.
    """
    exact = (function.products(call, gradient)(move[None])[0] * sizes).where(sizes > 0, 0)
    is_right = is_wrong = torch.zeros_like(scale[:, 0], dtype=torch.bool)
    share, last = max(_MOST_ERROR, 30 * _first_step(settings)), torch.full_like(exact, torch.nan)

    def agree(first: Tensor, second: Tensor, step: float) -> Tensor:
        size = first.abs().maximum(second.abs()).amax(-1, True)
        return ((first - second).abs() <= share * size + 30 * settings.rounding / step * scale).all(
            -1
        )

    for step in (_first_step(settings) / _SHORTENING**attempt for attempt in range(_STEPS)):
        with suppress(OutOfRange):
            there = function((call.points + step * move).clamp(function.low, function.high))
            change = function.gradient(there, weights) - gradient.detach()
            differences = (change * sizes / step).where(sizes > 0, 0)
            is_right = is_right | agree(exact, differences, step)
            is_wrong = ~is_right & agree(differences, last, step)
            last = differences
        if (is_right | is_wrong).all():
            break
    return is_right, is_wrong


def has_second_derivatives(
    function: UserFunction, settings: Settings, call: Call, weights: Tensor, sizes: Tensor
) -> bool:
    """Whether autograd has the right Hessian of the rows under `weights` `(B, rows)` at `call`."""
    if not has_double_backward(function, settings, call, weights, sizes):
        return False
    gradient = function.gradient(call, weights, True)
    move, scale = _within_bounds(function, settings, call, sizes), (gradient.detach() * sizes).abs()
    is_wrong = hessian_test(
        function, settings, call, gradient, weights, move, sizes, scale.amax(-1, True)
    )[1]
    return bool(is_wrong.double().mean() <= 0.5)
