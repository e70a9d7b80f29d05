"""The rate as a function of unknowns that may take any value."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ...model._access import SDMA, TDMA, Allocation, Sdma
from ...model._limits import at_the_limits, within_the_peak, without_limits
from ...model._physics import received_power, spare_energy
from ...model._problem import Problem
from ...support._batch import Batch
from ..balancing._balancing import is_balanced
from ..core._numerics import round_tau
from ..engine._inner import solve_inside, with_one_antenna
from ._uplink import balance, exact_method, rate_at_powers

SURE = 2e-6  # of a circuit's energy: twice what a constraint of the search may be short by
_MOST_TAU = 1 - 1e-15
_LEAST_TAU = 1e-3  # to start from, since 0 is stationary in its root
_LEAST_SLOT = 1e-3  # of an equal slot, likewise


def _as_real(mix: Tensor) -> Tensor:
    return torch.view_as_real(mix.resolve_conj()).flatten(1)


@dataclass
class Landscape(Batch):
    """A point `(B, n)` holds a complex matrix C, for the beams nearest to `basis` C.

    Under the least rate the exact solvers do the rest, as for one antenna. They know no peak power,
    and a sum drops to 0 past a circuit's limit, so there the point goes on with the root of
    τ/(1 − τ) if τ is free, then the roots of TDMA's slots or the angles of SDMA's powers.
    """

    access: Sdma
    problem: Problem
    basis: Tensor | None  # (B, N, rank) with orthonormal columns; None for the identity
    columns: int  # of C
    has_circuits: bool  # whether any user owes energy
    units: Tensor | None = None  # (B, more) of the entries after C, so that each is about 1

    def has_exact_uplink(self) -> bool:
        """Whether the point is C alone."""
        return self.problem.objective == "min" and self.problem.peak_power is None

    def _width(self) -> int:
        return (
            2
            * self.columns
            * (self.problem.g.shape[1] if self.basis is None else self.basis.shape[2])
        )

    def mix_of(self, beams: Tensor) -> Tensor:
        """`(B, n)` The part of a point for C, from `beams` `(B, N, columns)` of any scale."""
        mix = _as_real(beams if self.basis is None else self.basis.mH @ beams)
        return torch.nn.functional.normalize(mix, dim=-1, eps=1e-300)

    def beams(self, point: Tensor) -> Tensor:
        """`(B, N, columns)` At the transmitter's limits."""
        parts = point[:, : self._width()].unflatten(-1, (-1, self.columns, 2))
        mix = torch.complex(parts[..., 0], parts[..., 1])
        return at_the_limits(self.problem, mix if self.basis is None else self.basis @ mix)

    def best_uplink(self, beams: Tensor) -> dict[str, Tensor]:
        """The exact solution for these beams, but without the peak power."""
        problem = with_one_antenna(
            without_limits(self.problem), received_power(self.problem.g, beams)
        )
        return solve_inside(exact_method(self.access, problem), problem)

    def complete(self, mix: Tensor, shares: Tensor) -> Tensor:
        """The point that starts at `mix`, and at these `shares` `(B, K)` of SDMA's budgets.

        It sets the `units`.
        """
        if self.has_exact_uplink():
            return mix
        found, more = self.best_uplink(self.beams(mix)), [mix[:, :0]]
        if self.problem.tau is None:
            tau = found["tau"].clamp(_LEAST_TAU, _MOST_TAU)
            more.append((tau / (1 - tau)).sqrt()[:, None])
        if self.access is TDMA:
            slots = found["airtime"] / found["airtime"].mean(-1, keepdim=True)
            more.append(slots.clamp(min=_LEAST_SLOT * (self.problem.objective == "sum")).sqrt())
        elif self.access is SDMA and self.problem.objective == "sum":
            more.append(shares.sqrt().asin())
        values = torch.cat(more, -1)
        self.units = values.clamp(min=0.3) if self.problem.objective == "sum" else values.clone()
        return torch.cat([mix, values / self.units], -1)

    def _schedule(self, point: Tensor) -> tuple[Tensor, Tensor | None, Tensor | float]:
        """τ, TDMA's slots, and the shares of the budgets that are spent."""
        assert self.units is not None
        tau, more = self.problem.tau, point[:, self._width() :] * self.units
        if tau is None:
            tau, more = (1 - 1 / (1 + more[:, 0].square())).clamp(max=_MOST_TAU), more[:, 1:]
            if self.problem.precision != torch.float64:
                tau = round_tau(tau, self.problem.precision)
        if self.access is TDMA:
            return tau, more.square() * ((1 - tau) / more.square().sum(-1))[:, None], 1.0
        return tau, None, more.sin().square() if more.shape[-1] else 1.0

    def _spending(self, point: Tensor) -> tuple[Allocation, Tensor]:
        """All but the receivers, and each user's spare energy `(B, K)`."""
        problem, beams, (tau, slots, shares) = (
            self.problem,
            self.beams(point),
            self._schedule(point),
        )
        spare = spare_energy(problem, tau, received_power(problem.g, beams))
        budgets = self.access.budgets(spare.clamp(min=0), self.access.airtime(problem, tau, slots))
        return Allocation(
            tau, beams, shares * within_the_peak(problem, budgets), None, slots
        ), spare

    def rate(self, point: Tensor) -> tuple[Tensor, Tensor | None]:
        """The rate `(B,)`, and under the sum the slack `(B, K)` of the circuits, if any is owed."""
        if self.has_exact_uplink():
            return self.best_uplink(self.beams(point))["rate"], None
        (chosen, spare), owed = self._spending(point), self.problem.owed().detach()
        assert chosen.powers is not None
        rate = rate_at_powers(self.access, self.problem, chosen.tau, chosen.powers, chosen.slots)
        if self.problem.objective == "min" or not self.has_circuits:
            return rate, None
        return rate, torch.where(owed > 0, spare / owed.where(owed > 0, 1) - SURE, 1)

    def allocation(self, point: Tensor) -> Allocation:
        """What that point decides."""
        if self.has_exact_uplink():
            found = self.best_uplink(beams := self.beams(point))
            chosen = Allocation(found["tau"], beams, None, None)
            if self.access is TDMA:
                chosen.slots = found["airtime"]
        else:
            chosen = self._spending(point)[0]
            if is_balanced(self.access, self.problem):
                assert chosen.powers is not None
                found = balance(self.problem, chosen.tau, chosen.powers)
        if is_balanced(self.access, self.problem):
            return replace(chosen, powers=found["powers"], receivers=found["receivers"])
        return chosen
