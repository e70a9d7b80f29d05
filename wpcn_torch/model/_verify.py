"""`wpcn.verify`: an independent check of a solution's rate and constraints."""

from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from ..support._arrays import in_numpy, quickly, suits_numpy
from ..support._devices import least_eigenvalues
from ._absent_users import Fields, Present, has_absent_users, without_absent_users
from ._access import Sdma, access_named
from ._limits import transmitter_excess, within_the_peak
from ._physics import abs2, harvested_energy, objective, received_from, received_power, weights_of
from ._problem import Array, Problem, allows_tau, checked_links, make_problem
from ._solution import Solution, covariance_of
from ._system import refuse_unsupported

# What `verify` audits. It refuses any other field or objective.
_FIELDS = (
    *("power", "efficiency", "noise", "circuit_energy", "harvester"),
    *("rate_weights", "stored_energy", "transmitter", "beacons", "peak_power"),
)
_OBJECTIVES = ("min", "sum")


@dataclass(frozen=True, eq=False)
class Verdict:
    """The result of `verify`. Both tensors have the batch shape.

    Attributes:
        rate: `()` The objective that the allocation achieves, in bit/s/Hz.
        violation: `()` The largest relative excess over any constraint; 0 if all hold.

    Example:
        >>> import wpcn_torch as wpcn
        >>> h = wpcn.paper_channel()
        >>> bool(wpcn.verify(wpcn.solve(h), h).violation < 1e-9)
        True
    """

    rate: Tensor
    violation: Tensor


def _audit_downlink(solution: Solution, problem: Problem) -> tuple[Tensor, Tensor]:
    """The power `(B, K)` that users receive, and the relative excess `(B,)` of S and the beams."""
    beams = solution.beams.to(torch.complex128).reshape(len(problem), *solution.beams.shape[-2:])
    if "covariance" not in vars(solution):  # then S is V Vᴴ, and need not be formed
        excess = transmitter_excess(problem, abs2(beams).sum(-1), beams)
        return received_power(problem.g, beams), excess
    covariance = solution.covariance.to(beams.dtype).reshape(len(problem), *[beams.shape[1]] * 2)
    excesses = [
        transmitter_excess(problem, covariance.diagonal(dim1=-2, dim2=-1).real, beams)
        * problem.power,
        -least_eigenvalues(covariance.nan_to_num()),
        torch.linalg.matrix_norm(covariance - covariance_of(beams)),
    ]
    return received_from(problem.g, covariance), torch.stack(excesses).amax(0) / problem.power


def _recomputed(
    access: Sdma, problem: Problem, tau: Tensor, powers: Tensor, receivers: Tensor, slots: Tensor
) -> Fields:
    """Recompute the rate and the uplink's times."""
    airtime = access.airtime(problem, tau, slots)
    # In the library that a solver's rescoring takes, since nearly collinear users magnify rounding.
    rates = partial(access.rates, in_numpy(problem) if suits_numpy(problem.h) else problem)
    rate = objective(problem, quickly(rates, powers, receivers, airtime, like=problem.h))
    return {"rate": rate, "airtime": airtime, "uplink_time": access.uplink_time(airtime)}


@torch.no_grad()
def verify(solution: Solution, h: Array, g: Array | None = None) -> Verdict:
    """Recompute a solution's rate from its τ, S, p and W alone, and check every constraint.

    The constraints are 0 < τ < 1 (τ may be 0 with stored energy), the length of the block, S ⪰ 0, S
    = V Vᴴ, the transmitter's limits, 0 ≤ p ≤ the peak power, each user's energy, and that an absent
    user is silent. TDMA's slots are read too, and NOMA's rates do not depend on the receivers. The
    work is in double precision.

    Args:
        solution: From any method, layer or file, or from `score`. It is checked against its own
            `system`.
        h: The uplink channels `(..., M, K)` that it was made for, as amplitude gains.
        g: The downlink channels `(..., N, K)`; `None` means `g = h`.

    Returns:
        A `Verdict` on the device of `h`, without gradients. Its rate takes the powers as given, so
        it is achievable only if there is no violation.

    Raises:
        ValueError: If the channels do not have the solution's shape.

    Example:
        >>> import wpcn_torch as wpcn
        >>> h = wpcn.paper_channel()
        >>> round(float(wpcn.verify(wpcn.solve(h), h).rate), 4)
        2.5919
    """
    refuse_unsupported("verify", solution.system, _FIELDS, _OBJECTIVES)
    h, downlink = checked_links(h, g)
    g = None if g is None else downlink
    if solution.rate.device != h.device:
        solution = solution.to(h.device)
    tau = solution.tau.double()
    inside = allows_tau(solution.system, tau)
    problem, batch = make_problem(h, g, solution.system, torch.where(inside, tau, 0.5))
    own = *solution.receivers.shape, solution.beams.shape[-2]
    if own != (given := (*batch, *problem.h.shape[1:], problem.g.shape[1])):
        raise ValueError(
            f"the solution is for shape {own[:-1]} and {own[-1]} transmit antennas, "
            f"the channels have {given[:-1]} and {given[-1]}"
        )
    problem = problem.in_double()
    count, antennas, users = problem.h.shape
    tau = tau.reshape(count)
    receivers = solution.receivers.to(torch.complex128).reshape(count, antennas, users)
    powers = solution.powers.double().reshape(count, users)
    access = access_named(solution.access)
    airtime = solution.airtime.double().reshape(count, users)
    is_present = weights_of(problem) > 0
    if has_absent_users(problem):

        def of_those_present(part: Problem, present: Present) -> Fields:
            own = map(present.select, (powers, receivers, airtime))
            return _recomputed(access, part, tau[present.rows], *own)

        found = without_absent_users(problem, of_those_present)
    else:
        found = _recomputed(access, problem, tau, powers, receivers, airtime)
    rate, airtime = found["rate"], found["airtime"]

    received, downlink_excess = _audit_downlink(solution, problem)
    spent = powers * airtime + problem.circuit_energy
    stored = 0 if problem.stored_energy is None else problem.stored_energy
    overspent = 1 - (harvested_energy(problem, tau, received) + stored) / spent
    # Under the max-min rate, a silent user already makes it 0. Under the sum, every circuit counts.
    counts = (powers != 0) | ((rate > 0)[:, None] & (spent > 0) & is_present)
    excesses = [
        torch.where(counts, overspent, 0).amax(-1),
        downlink_excess,
        (powers / within_the_peak(problem, powers)).where(powers > 0, 1).amax(-1) - 1,
        tau + found["uplink_time"] - 1,
        ((powers != 0) & ~is_present).any(-1).double(),
        ((powers < 0).any(-1) | (airtime < 0).any(-1) | ~inside.reshape(count)).double(),
    ]
    return Verdict(rate.reshape(batch), torch.stack(excesses).amax(0).reshape(batch))
