"""The gradient of a maximum's point, by implicit differentiation of its KKT conditions.

With the conditions R and the matrix K of `_kkt.py`, a loss whose gradient in the point is
`grad_output` has the gradient −(K⁺ seed)ᵀ ∂R in the function's parameters. Each backward pass
checks what that takes for granted, and gives zero with a warning where it does not hold.
"""

import torch
from torch import Tensor

from ..kernels.sqp._state import Settings
from ..support._missing_gradients import current_watch
from ._envelope import FirstDerivative, bound_change, zero_untrusted
from ._function import UserFunction
from ._kkt import kkt_conditions, piece_mask
from ._refinement import Refined, refine
from ._search_interface import SearchResult
from ._second_derivatives import has_double_backward, hessian_test, own_operations
from ._unknowns import generic_vector

MOST_CONDITIONS = 4000  # unknowns and rows, since K is dense
_NEGLIGIBLE = 1e-3  # of the terms of a sum that must cancel; the point's own error explains less
_NO_GRADIENT = "did not converge, lie on a kink, or have a loss that varies among equal maxima"


def check_size(function: UserFunction) -> None:
    """Refuse too large a problem before its search, which would be in vain."""
    if (size := function.low.shape[-1] + function.rows.count) > MOST_CONDITIONS:
        raise ValueError(
            f'differentiable="point" takes at most {MOST_CONDITIONS:,} unknowns and constraints '
            f"together, got {size:,}; differentiable=True gives the gradient of the value"
        )


def _no_second_derivatives(rows: Tensor) -> ValueError:
    return ValueError(
        f'differentiable="point" needs the function\'s second derivatives, but '
        f"{own_operations(rows)} in it has none. Write it in torch ops or with wpcn.score, or use "
        "differentiable=True"
    )


def _tangent(refined: Refined) -> Tensor:
    """`(B, n)` A move of no particular direction that keeps every binding constraint."""
    point, binding = refined.point, refined.binding
    lengths, rows = point.lengths * binding.is_free, point.slacks.shape[-1]
    of_level = -point.scale * piece_mask(point.model.settings, rows)
    normals = torch.cat([point.model.jacobian * lengths[:, None], of_level[..., None]], -1)
    normals = (normals / point.row_lengths[..., None]).where(binding.is_active[..., None], 0)
    normals, move = normals.nan_to_num(0, 0, 0), generic_vector(lengths.shape[-1] + 1)[:, None]
    move = move - torch.linalg.pinv(normals, rtol=point.tolerance) @ (normals @ move)
    return move[:, :-1, 0] * lengths


def _is_smooth(refined: Refined, has_converged: Tensor) -> Tensor:
    """`(B,)` Whether autograd's Hessian is the true one along the binding constraints.

    Raises:
        ValueError: If it is plainly wrong in most problems, and not because they lie on a kink.
    """
    point = refined.point
    at = point.call, point.gradient_graph, point.at.multipliers
    is_right, is_wrong = hessian_test(
        point.function, point.model.settings, *at, _tangent(refined), point.lengths, point.scale
    )
    if 2 * (is_wrong & has_converged).sum() > has_converged.sum():
        raise _no_second_derivatives(point.call.rows)
    return is_right


def _keeps_weak_constraints(refined: Refined, adjoint: Tensor) -> Tensor:
    """`(B,)` Whether the gradient is the same with and without the constraints that barely bind.

    It is if the point's part of the `adjoint` K⁺ seed runs along them. Else the point has a kink.
    """
    point, binding, active = refined.point, refined.binding, refined.active
    move, of_level = adjoint[:, : point.lengths.shape[-1]], adjoint[:, -1:]
    scaled = (move / point.lengths).where(point.is_movable, 0)
    changes = (point.model.jacobian @ move[..., None])[..., 0]
    changes = changes - of_level * piece_mask(point.model.settings, changes.shape[-1])
    breaches = [
        scaled.where(binding.side != active.side, 0),
        (changes / point.row_lengths).where(binding.is_active & ~active.is_active, 0),
    ]
    # At a vertex the point's part is mere rounding, so the multipliers' part gives the size.
    forces = adjoint[:, move.shape[-1] : -1] * point.row_lengths / point.scale
    size = torch.cat([scaled, point.tolerance * forces.nan_to_num(0, 0, 0)], -1).norm(dim=-1)
    return torch.cat(breaches, -1).abs().amax(-1) <= _NEGLIGIBLE * size


def _held_by_bounds(refined: Refined) -> Tensor:
    """`(B, n)` Zeros with the gradient of the bound on which each unknown lies, if it does."""
    point, function = refined.point, refined.point.function
    # Two equal bounds hold an unknown even if it pulls neither way. It then follows both.
    pull = point.gradient_graph.detach().nan_to_num(0).sign()
    sides = [refined.active.side.where(point.is_movable, pull.where(pull != 0, s)) for s in (-1, 1)]
    return (bound_change(function, sides[0]) + bound_change(function, sides[1])) / 2


def point_change(
    function: UserFunction, settings: Settings, found: SearchResult, has_converged: Tensor
) -> Tensor:
    """`(B, n)` Zeros with the point's gradient."""
    call, watch = function(found.points), current_watch.get()
    weights = found.multipliers().where(has_converged[:, None], 1.0)
    if not has_double_backward(function, settings, call, weights, found.sizes):
        raise _no_second_derivatives(call.rows)
    refined = refine(function, settings, found, has_converged)
    point, active, inverse = refined.point, refined.active, refined.inverse
    is_trusted = has_converged & refined.is_met & _is_smooth(refined, has_converged)
    # The loss was differentiated at the search's point, which is this far from the refined one.
    error = ((point.at.points - found.points) / point.lengths).nan_to_num(0).norm(dim=-1)[:, None]
    noise = (10 * error).clamp(max=_NEGLIGIBLE) + 30 * point.tolerance

    def pull_back(grad_output: Tensor) -> Tensor:
        padding = 0, inverse.units.shape[-1] - grad_output.shape[-1]
        padded = torch.nn.functional.pad(grad_output, padding)
        adjoint = inverse.solve(padded)
        is_unique = inverse.is_in_range(padded, _NEGLIGIBLE, noise)
        is_right = is_trusted & is_unique & _keeps_weak_constraints(refined, adjoint)
        # The caller's own NaN is theirs to see.
        is_right |= is_trusted & ~grad_output.isfinite().all(-1)
        grad_output = zero_untrusted(grad_output, is_right, _NO_GRADIENT, watch)
        return torch.cat(
            [-inverse.solve(torch.nn.functional.pad(grad_output, padding)), grad_output], -1
        )

    on_bounds, multipliers = _held_by_bounds(refined), point.at.multipliers * active.is_active
    moving = point.at.points.where(is_trusted[:, None], found.points).requires_grad_() + on_bounds
    multipliers, rows = multipliers.where(is_trusted[:, None], 0), function.rows_at(moving)
    (gradient,) = torch.autograd.grad(rows, moving, multipliers, create_graph=True)
    conditions = kkt_conditions(settings, active, rows, gradient, multipliers)
    return FirstDerivative.apply(torch.cat([conditions, on_bounds], -1), pull_back, moving.shape)
