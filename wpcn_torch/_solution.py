"""What every method returns."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from enum import IntEnum
from typing import TYPE_CHECKING, Any, Self

import torch
from torch import Tensor

from ._system import System

ALLOCATION_FIELDS = (
    "rate",
    "tau",
    "covariance",
    "beams",
    "powers",
    "budgets",
    "receivers",
    "user_rates",
    "airtime",
)


def covariance_of(beams: Tensor) -> Tensor:
    """S = V Vᴴ: `(..., M, L)` to `(..., M, M)`."""
    return beams @ beams.mH


class Status(IntEnum):
    """How one sample ended. Files store these codes, so they never change.

    Attributes:
        OK: The method met its contract; for `optimal`, the gap to `upper_bound` closed.
        NOT_CONVERGED: The allocation is feasible and achieves `rate`, but may not be the best.
        ZERO_CHANNEL: A user's uplink or downlink channel is zero. Rate 0.
        ENERGY_SHORTFALL: This method's beams cannot cover every user's circuit energy, or miss
            a user altogether. Rate 0.
        DEPENDENT_USERS: Zero-forcing cannot separate the users. Rate 0.
        SOLVER_FAILED: The numerical solver broke down on this sample. Rate 0.
    """

    OK = 0
    NOT_CONVERGED = 1
    ZERO_CHANNEL = 2
    ENERGY_SHORTFALL = 3
    DEPENDENT_USERS = 4
    SOLVER_FAILED = 5


@dataclass(frozen=True, kw_only=True, eq=False)
class Solution:
    """An allocation and what it achieves. Every tensor has the batch shape in front.

    Attributes:
        rate: `()` The weakest user's throughput in bit/s/Hz.
        tau: `()` The downlink share of the block.
        covariance: `(M, M)` The energy covariance S in watts. It is formed when first read.
        beams: `(M, min(M, K))` V with `V Vᴴ = S`; strongest first, unused columns zero.
        powers: `(K,)` Uplink powers p in watts.
        budgets: `(K,)` The most each user could send with, in watts.
        receivers: `(M, K)` W, with unit columns.
        user_rates: `(K,)` Each user's throughput in bit/s/Hz.
        airtime: `(K,)` Each user's uplink time: 1 − τ, or its TDMA slot.
        upper_bound: `()` A proved ceiling on the rate; `inf` where the method proves nothing.
        status: `()` Codes of `Status`.
        method: The name of the method.
        system: The system that was solved for.
        history: `(steps,)` For `alternating`, the objective max_k ρ(A_k) after each step at the
            returned τ, its last value repeated once a sample has stopped. Otherwise `None`.
    """

    rate: Tensor
    tau: Tensor
    covariance: Tensor = field(repr=False)
    beams: Tensor = field(repr=False)
    powers: Tensor = field(repr=False)
    budgets: Tensor = field(repr=False)
    receivers: Tensor = field(repr=False)
    user_rates: Tensor = field(repr=False)
    airtime: Tensor = field(repr=False)
    upper_bound: Tensor
    status: Tensor
    method: str
    system: System = field(repr=False)
    history: Tensor | None = field(default=None, repr=False)

    @classmethod
    def _deferred(cls, gradient_path: Callable[[], Tensor] | None = None, **fields: Any) -> Self:
        """A solution whose covariance, M² numbers a network, waits until it is read.

        `gradient_path` gives zeros of its shape, through which its gradient is to flow. Without
        one it flows through the beams.
        """
        solution = cls(covariance=fields["beams"], **fields)
        del vars(solution)["covariance"]
        vars(solution)["_gradient_path"] = gradient_path
        return solution

    if not TYPE_CHECKING:

        def __getattr__(self, name: str) -> Tensor:
            if name != "covariance":
                raise AttributeError(f"a Solution has no attribute {name!r}")
            path = vars(self).get("_gradient_path")
            # The result is kept, so it must not depend on the mode of whoever reads it first.
            with torch.inference_mode(False), torch.enable_grad():
                formed = (
                    covariance_of(self.beams)
                    if path is None
                    else covariance_of(self.beams.detach()) + path()
                )
            vars(self)["covariance"] = formed
            return formed

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_gradient_path": None}

    @property
    def ok(self) -> Tensor:
        """`()` True where the method met its contract."""
        return self.status == Status.OK

    def status_names(self) -> list[str]:
        """Each sample's status in lower case, such as "ok", over the flattened batch."""
        names = {status.value: status.name.lower() for status in Status}
        return [names[code] for code in self.status.flatten().tolist()]

    def status_counts(self) -> dict[str, int]:
        """How many samples ended in each status that occurs, commonest first."""
        return dict(Counter(self.status_names()).most_common())
