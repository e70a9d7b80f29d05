"""The linear system of an interior-point step, solved the quick way or the accurate way.

A step dλ of the prices moves S by Σ dλ_k S g_k g_kᴴ Z⁻¹ and each surplus by −(s_k/λ_k) dλ_k.
Both solvers map the demand still unmet `(B, K)` to dλ and those two moves.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from ..core._matrices import add_diagonal, diagonal, real_product

Solver = Callable[[Tensor], tuple[Tensor, Tensor, Tensor]]


def quick_solver(
    g: Tensor, covariance: Tensor, resolved: Tensor, ratio: Tensor, sensitivity: Tensor
) -> Solver:
    """By the K×K Schur complement. `resolved` is Z⁻¹G, and `ratio` is s/λ."""
    lit = covariance @ g
    schur = add_diagonal(real_product(g.mH @ lit, g.mH @ resolved), ratio)
    scale = diagonal(schur).rsqrt()
    schur = (schur + sensitivity) * (scale[:, :, None] * scale[:, None, :])
    factors, pivots, _ = torch.linalg.lu_factor_ex(add_diagonal(schur, 1e-15))

    def solve(unmet: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        step = torch.linalg.lu_solve(factors, pivots, (unmet * scale)[..., None])[..., 0] * scale
        return step, (lit * step[:, None, :]) @ resolved.mH, -ratio * step

    return solve


def accurate_solver(
    g: Tensor, covariance_root: Tensor, whiten_dual: Tensor, ratio: Tensor
) -> Solver:
    """By QR of the Schur complement's square root, for a fixed demand.

    With nearly collinear users the complement itself is singular in double precision, and the
    quick way leaves demands unmet by 1e-8.
    """
    size = g.shape[-2]
    outer = (covariance_root.mH @ g)[:, :, None] * (whiten_dual @ g).conj()[:, None]
    outer = outer.flatten(1, 2)
    basis, triangle = torch.linalg.qr(
        torch.cat([outer.real, outer.imag, torch.diag_embed(ratio.sqrt())], 1)
    )

    def solve(unmet: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        half = torch.linalg.solve_triangular(triangle.mT, unmet[..., None], upper=False)
        real, imag, rest = (basis @ half)[..., 0].split([size * size, size * size, g.shape[-1]], -1)
        move = covariance_root @ torch.complex(real, imag).unflatten(-1, (size, size)) @ whiten_dual
        return (
            torch.linalg.solve_triangular(triangle, half, upper=True)[..., 0],
            move,
            -ratio.sqrt() * rest,
        )

    return solve
