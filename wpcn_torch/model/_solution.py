"""What every method returns."""

import math
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from enum import IntEnum
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import torch
from torch import Tensor
from torch.utils._pytree import register_pytree_node

from ..support._devices import in_double, moved, unrounded_on
from ..support._printing import summary
from ..support._ties import clamp
from ._fields import FIELDS
from ._system import System, flat_fields, index_system, map_system
from ._values import Frozen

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
    "leftover",
)


def covariance_of(beams: Tensor) -> Tensor:
    """S = V Vᴴ: `(..., M, L)` to `(..., M, M)`."""
    return beams @ beams.mH


def round_up(value: Tensor, precision: torch.dtype) -> Tensor:
    """The least number of that `precision` that is no less than the non-negative `value`."""
    held = value.to(precision)
    return torch.where(held < value, held.detach().nextafter(2 * held.detach() + 1), held)


def _destination(like: Tensor, *arguments: Any, **options: Any) -> tuple[torch.device, torch.dtype]:
    """Find the device and the real dtype that `like.to(...)` would give."""
    try:
        target = like.new_empty(0).to(*arguments, **options)
    except TypeError as error:
        if "MPS" not in str(error):
            raise
        raise ValueError(
            "Apple's MPS has no double precision; write solution.to('mps', torch.float32), or keep "
            "it on the CPU"
        ) from None
    if target.dtype.to_real() not in (torch.float32, torch.float64):
        raise ValueError(f"a Solution is in single or double precision, not {target.dtype}")
    return target.device, target.dtype.to_real()


class Status(IntEnum):
    """How the solve of one sample ended. Files store these codes, so they never change.

    Attributes:
        OK: The method finished. For an exact method, `rate` is within `tol` of `upper_bound`.
        NOT_CONVERGED: The allocation is feasible and achieves `rate`, but may not be the best.
        ZERO_CHANNEL: A user has no uplink, or neither a downlink nor a battery. The rate is 0.
        ENERGY_SHORTFALL: This method's beams cannot cover every user's circuit energy, or miss a
            user altogether. The rate is 0.
        DEPENDENT_USERS: Zero-forcing cannot separate the users. The rate is 0.
        SOLVER_FAILED: The numerical solver broke down on this sample. The rate is 0.

    Example:
        >>> import wpcn_torch as wpcn
        >>> hungry = wpcn.System(circuit_energy="1 J")
        >>> wpcn.Status(int(wpcn.solve(wpcn.paper_channel(), system=hungry).status)).name
        'ENERGY_SHORTFALL'
    """

    OK = 0
    NOT_CONVERGED = 1
    ZERO_CHANNEL = 2
    ENERGY_SHORTFALL = 3
    DEPENDENT_USERS = 4
    SOLVER_FAILED = 5


@dataclass(kw_only=True, eq=False)
class Solution(Frozen):
    """An allocation and what it achieves. Every tensor has the batch shape in front.

    It has a length, takes indices, slices and masks, and moves like a tensor; its `system` goes
    along. Unlike an empty list, it is always true.

    Attributes:
        rate: `()` The objective in bit/s/Hz: min_k R_k / w_k, or Σ w_k R_k.
        tau: `()` The downlink share of the block.
        covariance: `(N, N)` The energy covariance S in watts. It is formed when first read.
        beams: `(N, min(N, K))` V with `V Vᴴ = S`; strongest first, unused columns zero. Each is
            turned so that its first entry that is not nearly zero is real and positive. User k
            receives g_kᴴv, so a transmitter whose users get g_kᵀw sends `beams.conj()`. N is the
            number of rows of g.
        powers: `(K,)` Uplink powers p in watts.
        budgets: `(K,)` The most each user could send with, in watts.
        receivers: `(M, K)` W, with unit columns.
        user_rates: `(K,)` Each user's throughput in bit/s/Hz.
        airtime: `(K,)` Each user's uplink time: 1 − τ, or its TDMA slot.
        leftover: `(K,)` Each user's joules after the block: stored and harvested, less the
            circuit's and what it sent. Never negative.
        upper_bound: `()` A proved upper bound on the rate under this `access`, or else `inf`.
        status: `()` Codes of `Status`.
        method: The name of the method.
        access: How the users share the uplink: "sdma", "tdma" or "noma".
        system: The system that was solved for.
        history: `(steps,)` For `alternating`, the objective max_k ρ(A_k) after each step at the
            returned τ, its last value repeated once a sample has stopped. Otherwise `None`.

    Example:
        >>> import wpcn_torch as wpcn
        >>> best = wpcn.solve(wpcn.paper_channel())
        >>> round(float(best.tau), 2), tuple(best.beams.shape), best.status_names()
        (0.32, (6, 4), ['ok'])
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
    leftover: Tensor = field(default=None, repr=False)  # type: ignore[assignment]
    upper_bound: Tensor
    status: Tensor
    method: str
    access: str = ""
    system: System = field(repr=False)
    history: Tensor | None = field(default=None, repr=False)

    def __post_init__(self) -> None:
        # Earlier releases had no `access`, and told it by the method's name.
        vars(self)["access"] = self.access or ("tdma" if self.method == "tdma" else "sdma")
        if self.leftover is None:  # they had no `leftover` either
            vars(self)["leftover"] = clamp((self.budgets - self.powers) * self.airtime, 0)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self.__post_init__()

    @classmethod
    def _deferred(cls, gradient_path: Callable[[], Tensor] | None = None, **fields: Any) -> Self:
        """Build a solution whose covariance, M² numbers a sample, is formed only when read.

        Args:
            gradient_path: Gives zeros of the covariance's shape, through which its gradient is to
                flow. Without one it flows through the beams.
            **fields: All the other fields.

        Returns:
            The solution.
        """
        solution = object.__new__(cls)
        vars(solution).update({"history": None} | fields, _gradient_path=gradient_path)
        solution.__post_init__()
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

    def _map(self, function: Callable[[Tensor], Tensor], system: System) -> Self:
        held = {name: value for name, value in vars(self).items() if not name.startswith("_")}
        fields: dict[str, Any] = {
            name: function(v) if isinstance(v, Tensor) else v for name, v in held.items()
        }
        fields["system"] = system
        if "covariance" in fields:
            return type(self)(**fields)
        path = vars(self).get("_gradient_path")
        if path is None or not fields["beams"].requires_grad:
            return self._deferred(**fields)
        return self._deferred(lambda: function(path()), **fields)

    def __len__(self) -> int:
        return len(self.rate)

    def __bool__(self) -> bool:
        return True

    def __getitem__(self, index: Any) -> Self:
        batch = self.rate.shape
        # Through the samples' numbers, so that an index can never reach a user or an antenna.
        rows = torch.arange(batch.numel(), device=self.rate.device).reshape(batch)[index]

        def select(tensor: Tensor) -> Tensor:
            return tensor.reshape(batch.numel(), *tensor.shape[len(batch) :])[
                rows.to(tensor.device)
            ]

        return self._map(select, index_system(self.system, batch, select))

    def __iter__(self) -> Iterator[Self]:
        return (self[row] for row in range(len(self)))

    def to(self, *arguments: Any, **options: Any) -> Self:
        """Move the solution to another device or precision, as `Tensor.to` does.

        Complex fields stay complex, `status` stays an integer, `upper_bound` is rounded up, and the
        system is never rounded.

        Args:
            *arguments: A device, a dtype, or both. The dtype gives only the precision.
            **options: The same by name.

        Returns:
            A new `Solution`, with gradients if this one has them.
        """
        device, real = _destination(self.rate, *arguments, **options)

        def move(tensor: Tensor) -> Tensor:
            dtype = real.to_complex() if tensor.is_complex() else real
            if tensor is self.upper_bound and real != torch.float64:
                tensor = round_up(tensor, real)
            return moved(tensor, device, tensor.dtype if tensor is self.status else dtype)

        return self._map(move, map_system(self.system, lambda tensor: unrounded_on(tensor, device)))

    def cpu(self) -> Self:
        """Return this solution on the CPU."""
        return self.to("cpu")

    def detach(self) -> Self:
        """Return this solution without gradients."""
        return self._map(Tensor.detach, map_system(self.system, Tensor.detach))

    def to_columns(self) -> dict[str, np.ndarray]:
        """Flatten the solution into columns for `pandas.DataFrame`, without the matrices.

        Returns:
            Arrays with one entry per sample: `status`, `ok`, `rate`, `tau`, `upper_bound`, per-user
                ones such as `powers_0`, and the system's, such as `system_noise`.
        """
        shape = self.powers.shape
        names = ("ok", "rate", "tau", "upper_bound", "powers", "budgets", "user_rates", "airtime")
        values = {name: (getattr(self, name), index > 3) for index, name in enumerate(names)}
        system = flat_fields(self.system)
        if "stored_energy" in system:
            values["leftover"] = self.leftover, True
        for axis in ("user", "sample"):
            for name in (name for name in system if FIELDS[name].axis == axis):
                value = in_double(system[name])
                values[f"system_{name}"] = value, axis == "user"
        columns = {"status": np.array(self.status_names())}
        for name, (value, per_user) in values.items():
            array = np.broadcast_to(value.numpy(force=True), shape if per_user else shape[:-1])
            if per_user:
                columns |= {
                    f"{name}_{user}": array[..., user].flatten() for user in range(shape[-1])
                }
            else:
                columns[name] = array.flatten()
        return columns

    @property
    def ok(self) -> Tensor:
        """`()` True where `status` is `Status.OK`."""
        return self.status == Status.OK

    @property
    def sinr(self) -> Tensor:
        """`(K,)` The SINR at which `user_rates = airtime * log2(1 + sinr)`; 0 with no airtime."""
        sends = self.airtime > 0
        return (math.log(2) * self.user_rates / self.airtime.where(sends, 1)).expm1() * sends

    def status_names(self) -> list[str]:
        """Return each sample's status in lower case, such as "ok", over the flattened batch."""
        names = {status.value: status.name.lower() for status in Status}
        return [names[code] for code in self.status.flatten().tolist()]

    def _repr_pretty_(self, printer: Any, _: bool) -> None:
        figures = {"rate (bit/s/Hz)": self.rate, "tau": self.tau}
        if self.upper_bound.isfinite().all():
            figures["upper_bound"] = self.upper_bound
        antennas, users = self.receivers.shape[-2:]
        title = f"Solution by {self.method!r} for {antennas} antennas and {users} users"
        printer.text(summary(title, self.status_counts(), figures))

    def status_counts(self) -> dict[str, int]:
        """Return how many samples ended in each status that occurs, commonest first."""
        return dict(Counter(self.status_names()).most_common())


def _flatten(solution: Solution) -> tuple[list[Tensor], Any]:
    held = {name: getattr(solution, name) for name in solution.__dataclass_fields__}
    constants = "method", "access", "system"
    tensors = {name: v for name, v in held.items() if v is not None and name not in constants}
    return [*tensors.values()], ([*tensors], {n: v for n, v in held.items() if n not in tensors})


def _unflatten(tensors: Any, context: Any) -> Solution:
    solution = object.__new__(Solution)
    vars(solution).update(zip(context[0], tensors, strict=True), **context[1])
    return solution


# DDP with a static graph, and torch.func, find a result's tensors this way.
register_pytree_node(Solution, _flatten, _unflatten)
