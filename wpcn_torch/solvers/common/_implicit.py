"""The first derivative of optimal beams, from the linearised optimality conditions.

At the optimum (I − GΛGᴴ)V = 0 for the energy multipliers λ. A method adds its own conditions, which
tie the multipliers and its other unknowns to what the users receive. Only K×K matrices are
inverted, and no eigendecomposition of S is differentiated.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from ...model._physics import received_power
from ._matrices import apply, diagonal, inverse, real_product
from ._numerics import differential, unit_power

# I − GΛGᴴ is singular. The shift biases gradients by its own size, and rounding by 1e-16 over it.
_SHIFT = 1e-8
_RIDGE = 1e-15  # splits a multiplier evenly between users with identical channels


@dataclass
class Conditions:
    """D linear equations in the changes of λ, of D − K other unknowns, and of g_kᴴSg_k."""

    drift: Tensor  # (B, D) zero, with the gradient that they have while none of those change
    by_unknowns: Tensor  # (B, D, D)
    by_received: Tensor  # (B, D, K)


def used_beams(beams: Tensor) -> Tensor:
    """Scale beams `(B, N, L)` to a total power of 1, and drop the columns that no sample uses."""
    return unit_power(beams[..., : max(1, int((beams != 0).any(1).any(0).sum()))])


def follow_optimum(
    g: Tensor, dual: Tensor, beams: Tensor, conditions: Conditions
) -> tuple[Tensor, Tensor]:
    """Attach the optimum's first derivative to its `beams`, which have a total power of 1.

    `g` holds the unit channels `(B, N, K)`, and carries their gradient. Returns the beams, and the
    differential `(B, D)` of the unknowns of the `conditions`.
    """
    users, held = g.shape[-1], g.detach()
    gram, amplitudes = held.mH @ held, held.mH @ beams
    resolvent = inverse(gram * -dual[:, None, :], 1 + _SHIFT)
    response = 2 * real_product(resolvent @ gram, amplitudes @ amplitudes.mH)  # ∂(g_kᴴSg_k)/∂λ_j
    diagonal(response).mul_(1 + _RIDGE)
    matrix = conditions.by_unknowns.clone()
    matrix[..., :users] += conditions.by_received @ response
    # Equilibrated rows keep a user with a tiny demand from being lost in the pivoting.
    scale = matrix.abs().amax(-1).reciprocal()
    factors, pivots, _ = torch.linalg.lu_factor_ex(matrix * scale[..., None])
    # (I − GΛGᴴ)⁻¹ = I + GΛ(I − GᴴGΛ)⁻¹Gᴴ.
    push = differential(g @ (dual[..., None] * (g.mH @ beams)))
    moved = beams + (push + held @ (dual[..., None] * (resolvent @ (held.mH @ push)))) / (
        1 + _SHIFT
    )
    unknowns = torch.zeros_like(conditions.drift)
    # How several beams share the power is lost in the resolvent's rounding; a second pass mends it.
    for _ in range(min(2, beams.shape[-1])):
        residual = conditions.drift + apply(conditions.by_unknowns, unknowns)
        residual = residual + apply(conditions.by_received, differential(received_power(g, moved)))
        step = -torch.linalg.lu_solve(factors, pivots, (residual * scale)[..., None])[..., 0]
        moved = moved + held @ (resolvent.mH @ (step[:, :users, None] * amplitudes))
        unknowns = unknowns + step
    return unit_power(moved), unknowns
