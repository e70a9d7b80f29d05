"""What the exact solvers can do for a local search."""

from torch import Tensor

from ...model._access import SDMA, TDMA, Sdma, unit_receivers
from ...model._physics import objective
from ...model._problem import Problem
from ..balancing._balancing import Balancing, is_balanced, on_energy
from ..concave._concave import OptimalNoma, OptimalTdma
from ..engine._compiled import Compiled
from ..engine._inner import solve_inside
from ..optimal._optimal import Optimal

_TOL = 1e-8  # a search needs values far smoother than the gain at which it stops


def exact_method(access: Sdma, problem: Problem, tol: float = _TOL) -> Compiled:
    """That of the scheme. For SDMA's sum it is NOMA's, which can only do better."""
    return (
        Optimal if is_balanced(access, problem) else OptimalTdma if access is TDMA else OptimalNoma
    )(tol)


def balance(problem: Problem, tau: Tensor, budgets: Tensor) -> dict[str, Tensor]:
    """The fields of SDMA's best least rate within these `budgets` `(B, K)`, in watts."""
    return solve_inside(Balancing("", 1), on_energy(problem, tau, budgets * (1 - tau)[:, None]))


def rate_at_powers(
    access: Sdma, problem: Problem, tau: Tensor, powers: Tensor, slots: Tensor | None
) -> Tensor:
    """`(B,)` The objective with the best receivers. SDMA's least rate may use less power."""
    if is_balanced(access, problem):
        return balance(problem, tau, powers)["rate"]
    # The best receivers are stationary, so no gradient need pass through them. NOMA reads none.
    receivers = unit_receivers(problem.h)
    if access is SDMA:
        receivers = unit_receivers(SDMA.receivers(problem, powers).detach())
    airtime = access.airtime(problem, tau, slots)
    return objective(problem, access.rates(problem, powers, receivers, airtime))
