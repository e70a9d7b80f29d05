"""The downlink step, problem (17): the best energy beams for fixed receivers."""

from dataclasses import replace

from torch import Tensor

from ...model._physics import abs2
from ..common._numerics import eigen, unit_power
from ._cone_program import best_covariance
from ._scaling import ScaledProblem
from ._uplink_step import BalancedUplink, crosstalk

_RESIDUE = 1e-8  # a beam that gives no user this share of its energy is the solver's error


def downlink_step(problem: ScaledProblem, uplink: BalancedUplink) -> tuple[Tensor, Tensor]:
    """Solve Proposition 1 for the receivers of `uplink`, and split its covariance S into beams.

    Return the beams `(B, n, n)`, and the budgets' multipliers d ln γ / d ln P̄_k `(B, K)`. Both are
    NaN where the solver fails.
    """
    budgets = problem.budgets()
    budgets = replace(budgets, scale=budgets.scale / uplink.snr)
    covariance, multipliers = best_covariance(budgets, *relative_crosstalk(problem, uplink))
    return eigenbeams(problem.g, covariance), multipliers


def relative_crosstalk(problem: ScaledProblem, uplink: BalancedUplink) -> tuple[Tensor, Tensor]:
    """X and y in units of the powers and the SINR of `uplink`, so that the unknowns are near 1."""
    x, y = crosstalk(problem.normalised.uplink.h, uplink.receivers)
    row_scale = uplink.sinr[:, None] / uplink.snr
    return x * row_scale[:, :, None] * uplink.snr[:, None, :], y * row_scale


def eigenbeams(g: Tensor, covariance: Tensor) -> Tensor:
    """`(B, n, n)` Split S = V Vᴴ by its eigenvectors, at a total power of 1."""
    values, vectors = eigen(covariance)
    beams = vectors * values.clamp(min=0).sqrt()[:, None, :]
    delivered = abs2(g.mH @ beams)
    matters = (delivered > _RESIDUE * delivered.sum(-1, keepdim=True)).any(-2)
    return unit_power(beams * (matters.flip(-1).cumsum(-1).flip(-1) > 0)[:, None, :])
