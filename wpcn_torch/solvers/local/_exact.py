"""Which exact method goes with a problem, and whether it solves that problem as it is."""

from ...model._access import TDMA, Sdma
from ..engine._compiled import Compiled
from ..optimal._optimal import Optimal
from ..tdma_noma._tdma_noma import OptimalNoma, OptimalTdma

INNER_TOL = 1e-8  # of an exact solve for an upper bound, which adds it to the gap


def exact_method(access: Sdma, objective: str, tol: float = INNER_TOL) -> Compiled:
    """Return the exact method of an access scheme. For SDMA's sum it is NOMA's, a relaxation."""
    if access.balances(objective):
        return Optimal(tol)
    return OptimalTdma(tol) if access is TDMA else OptimalNoma(tol)


def is_exact(access: Sdma, objective: str, is_curved: bool, antennas: int) -> bool:
    """Tell whether `exact_method` gives the optimum for so many digital transmit antennas."""
    method = exact_method(access, objective)
    return method.access is access and (not is_curved or method.takes_curves(antennas))
