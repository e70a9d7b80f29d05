"""The multiple access schemes: the rates that an allocation achieves under SDMA, TDMA and NOMA.

Every method, `score` and `verify` compute their rates with these classes.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..kernels.inputs._batch import MOST_FAIR_USERS
from ..support._arrays import in_torch, library_of, take_columns
from ..support._batch import Batch
from ..support._errors import Unsupported
from ._cancellation import bottleneck, successive_receivers, successive_sinr
from ._limits import within_the_peak
from ._physics import (
    abs2,
    objective,
    received_power,
    sendable_energy,
    shared_airtime,
    sinr,
    spare_energy,
    throughput,
    unit_columns,
    weights_of,
)
from ._problem import Problem

# The rate's derivative in an empty slot's length is infinite, unless the power is limited. It gets
# the derivative at this length, which is some 100 bit/s/Hz.
_SHORTEST_SLOT = 1e-30


@dataclass
class Allocation(Batch):
    """What a method decides, in SI units."""

    tau: Tensor  # (B,)
    beams: Tensor  # (B, N, L)
    powers: Tensor | None  # (B, K); None spends every budget
    receivers: Tensor | None  # (B, M, K) with unit columns; None takes the scheme's best
    slots: Tensor | None = None  # (B, K) if the users send in turn
    spend: Tensor | None = None  # (B, K) shares of the powers, from 0 to 1


def _mmse_receivers(h: Tensor, snr: Tensor) -> Tensor:
    """Compute (I + H diag(p/σ²) Hᴴ)⁻¹ H, by an M×M or a K×K solve, whichever is smaller."""
    identity = torch.eye(min(h.shape[1:]), dtype=h.dtype, device=h.device)
    if h.shape[-2] < h.shape[-1]:
        return torch.linalg.solve_ex(identity + (h * snr[:, None]) @ h.mH, h)[0]
    return torch.linalg.solve_ex((identity + snr[:, :, None] * (h.mH @ h)).mT, h.mT)[0].mT


def _powers(
    problem: Problem, given: Allocation, affordable: Tensor, capped: bool
) -> tuple[Tensor, Tensor]:
    """`(B, K)` The budgets and the powers, if the energy pays for `affordable` watts."""
    powers = budgets = within_the_peak(problem, affordable)
    if given.powers is not None:
        powers = given.powers
        if capped:
            powers = library_of(powers).where(powers < budgets, powers, budgets)
    return budgets, powers if given.spend is None else given.spend * powers


def _in_empty_slots(problem: Problem, given: Allocation, energy: Tensor) -> tuple[Tensor, Tensor]:
    """Find each user's power `(B, K)` in the limit of a very short TDMA slot.

    The second result is that power where a peak power or a given power limits it, and else 0.
    """
    affordable = energy.detach() / _SHORTEST_SLOT
    powers = _powers(problem, given, affordable, capped=True)[1].detach()
    is_limited = _powers(problem, given, 2 * affordable, capped=True)[1] == powers
    return powers, powers * is_limited


class Sdma:
    """Space-division multiple access: all users send at once, to linear receivers.

    It is also the base class of the other schemes, which override what differs.
    """

    name = "sdma"
    has_slots, has_receivers = False, True  # whether an allocation may set them

    def check(self, problem: Problem) -> None:
        """Raise `Unsupported` if the scheme cannot score this problem."""

    def balances(self, objective: str) -> bool:
        """Whether the best uplink balances the SINRs, as in the paper's problem."""
        return objective == "min"

    def limits_groups(self, objective: str) -> bool:
        """Whether the rates are bound by the capacity of each set of users."""
        return False

    def mutes(self, objective: str) -> bool:
        """Whether the exact solver may give a user no time at all."""
        return False

    def airtime(self, problem: Problem, tau: Tensor, slots: Tensor | None) -> Tensor:
        """`(B, K)` Each user's uplink time."""
        return shared_airtime(problem, tau)

    def uplink_time(self, airtime: Tensor) -> Tensor:
        """`(B,)` The part of the block that the uplink takes."""
        return airtime[:, 0]

    def budgets(self, energy: Tensor, airtime: Tensor) -> Tensor:
        """`(B, K)` The transmit power in watts that spends `energy` in `airtime`."""
        return energy / airtime

    def receivers(self, problem: Problem, powers: Tensor) -> Tensor:
        """`(B, M, K)` The receivers that maximise each SINR, of any scale."""
        return in_torch(_mmse_receivers, problem.h, powers / problem.noise[:, None])

    def rates(self, problem: Problem, powers: Tensor, receivers: Tensor, airtime: Tensor) -> Tensor:
        """`(B, K)` Each user's throughput in bit/s/Hz."""
        return throughput(sinr(problem.h, powers, receivers, problem.noise), airtime)

    def leftover(self, energy: Tensor, unused: Tensor, airtime: Tensor) -> Tensor:
        """`(B, K)` The joules that remain, if each user sends `unused` watts below its budget."""
        return unused * airtime

    def score(self, problem: Problem, given: Allocation, capped: bool = False) -> dict[str, Tensor]:
        """The fields of a `Solution` that follow from an allocation, all but the covariance.

        If `capped`, the powers are held to the budgets.
        """
        airtime = self.airtime(problem, given.tau, given.slots)
        spare = spare_energy(problem, given.tau, received_power(problem.g, given.beams))
        energy = sendable_energy(problem, spare)
        affordable = self.budgets(energy, airtime)
        budgets, powers = _powers(problem, given, affordable, capped)
        receivers = given.receivers
        if receivers is None:
            receivers = unit_receivers(self.receivers(problem, powers))
        user_rates = self.rates(problem, powers, receivers, airtime)
        leftover = self.leftover(energy, affordable - powers, airtime)
        if capped and isinstance(given.slots, Tensor):
            first_powers, first_spent = _in_empty_slots(problem, given, energy)
            empty = airtime * (airtime == 0)  # zeros that carry the derivatives from above
            user_rates = user_rates + self.rates(problem, first_powers, receivers, empty)
            leftover = leftover - first_spent * empty
        rate = objective(problem, user_rates)
        return {
            "rate": rate * (spare >= 0).all(-1) if problem.objective == "sum" else rate,
            "tau": given.tau,
            "beams": given.beams,
            "powers": powers,
            "budgets": budgets,
            "receivers": receivers,
            "user_rates": user_rates,
            "airtime": airtime,
            "leftover": leftover,
        }


class Tdma(Sdma):
    """Time-division multiple access: the users send in turn, each in its own slot."""

    name = "tdma"
    has_slots = True

    def balances(self, objective: str) -> bool:
        return False

    def mutes(self, objective: str) -> bool:
        return objective == "sum"

    def airtime(self, problem: Problem, tau: Tensor, slots: Tensor | None) -> Tensor:
        return shared_airtime(problem, tau) / problem.h.shape[-1] if slots is None else slots

    def uplink_time(self, airtime: Tensor) -> Tensor:
        return airtime.sum(-1)

    def budgets(self, energy: Tensor, airtime: Tensor) -> Tensor:
        return energy * (airtime > 0) / library_of(energy).where(airtime > 0, airtime, 1)

    def leftover(self, energy: Tensor, unused: Tensor, airtime: Tensor) -> Tensor:
        return library_of(energy).where(airtime > 0, unused * airtime, energy)

    def receivers(self, problem: Problem, powers: Tensor) -> Tensor:
        return problem.h

    def rates(self, problem: Problem, powers: Tensor, receivers: Tensor, airtime: Tensor) -> Tensor:
        return throughput(
            sinr(problem.h, powers, receivers, problem.noise, interferes=0.0), airtime
        )


class Noma(Sdma):
    """Non-orthogonal multiple access: all send at once, under successive cancellation."""

    name = "noma"
    has_receivers = False

    def balances(self, objective: str) -> bool:
        return False

    def limits_groups(self, objective: str) -> bool:
        return objective == "min"

    def check(self, problem: Problem) -> None:
        if self.limits_groups(problem.objective) and problem.h.shape[-1] > MOST_FAIR_USERS:
            raise Unsupported(
                f"noma serves at most {MOST_FAIR_USERS} users under the objective 'min', which "
                f"looks at every set of them; got {problem.h.shape[-1]}"
            )

    def reverse_decoding_order(self, problem: Problem, powers: Tensor) -> Tensor:
        """`(B, K)` The users in the reverse of the decoding order that is best for the sum rate.

        The user of least weight is decoded first. Among equal weights, it is that of greatest
        p‖h‖².
        """
        order = (powers * abs2(problem.h).sum(-2)).argsort(stable=True)
        if problem.weights is not None:
            order = take_columns(order, take_columns(-problem.weights, order).argsort(stable=True))
        return order

    def _sorted_by_decoding(
        self, problem: Problem, powers: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Sort h and p/σ² by `reverse_decoding_order`. Also return each user's position."""
        order = self.reverse_decoding_order(problem, powers)
        snr = take_columns(powers / problem.noise[:, None], order)
        return take_columns(problem.h, order), snr, order.argsort()

    def receivers(self, problem: Problem, powers: Tensor) -> Tensor:
        h, snr, place = self._sorted_by_decoding(problem, powers)
        return take_columns(successive_receivers(h, snr), place)

    def capacity(self, problem: Problem, powers: Tensor, airtime: Tensor, sets: Tensor) -> Tensor:
        """`(B, n)` The most that the users of each of the `sets` `(B, n, K)` can send together."""
        snr = (powers / problem.noise[:, None])[:, None] * sets
        h = library_of(snr).broadcast_to(
            problem.h[:, None], (*sets.shape[:2], *problem.h.shape[1:])
        )
        return throughput(successive_sinr(h, snr), airtime[:, None]).sum(-1)

    def rates(self, problem: Problem, powers: Tensor, receivers: Tensor, airtime: Tensor) -> Tensor:
        if problem.objective == "sum":
            h, snr, place = self._sorted_by_decoding(problem, powers)
            return throughput(take_columns(successive_sinr(h, snr), place), airtime)
        # Sharing time between decoding orders reaches any rates that no set's capacity forbids.
        self.check(problem)
        weights = weights_of(problem)
        worst = bottleneck(problem.h, powers / problem.noise[:, None], weights)
        capacity = self.capacity(problem, powers, airtime, worst[:, None])
        return weights * capacity / (weights * worst).sum(-1)[:, None]


SDMA, TDMA, NOMA = Sdma(), Tdma(), Noma()
_SCHEMES = {scheme.name: scheme for scheme in (SDMA, TDMA, NOMA)}


def access_named(name: str) -> Sdma:
    """Return the access scheme called "sdma", "tdma" or "noma"."""
    if name not in _SCHEMES:
        raise ValueError(f"unknown access {name!r}: choose from {', '.join(_SCHEMES)}")
    return _SCHEMES[name]


def unit_receivers(receivers: Tensor) -> Tensor:
    """Scale each receiver to norm 1. A zero one is replaced, to keep the SINR defined."""
    is_zero = abs2(receivers).sum(-2)[..., None, :] == 0
    return unit_columns(library_of(receivers).where(is_zero, 1, receivers))[0]
