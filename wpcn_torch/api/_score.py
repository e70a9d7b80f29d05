"""`wpcn.score`. It never branches on a value, so that `torch.func` can follow it."""

import math
from typing import Any

import torch
from torch import Tensor

from ..model._absent_users import Fields, Present, has_absent_users, without_absent_users
from ..model._access import Allocation, Sdma, access_named, unit_receivers
from ..model._limits import within_the_limits
from ..model._physics import abs2, is_served, received_power, spare_energy
from ..model._problem import Array, Problem, as_matrix, as_tensor, attach, make_problem
from ..model._solution import Solution, Status
from ..model._system import DEFAULT_SYSTEM, System, refuse_unsupported
from ..solvers.engine._chunks import has_channels
from ..support._arrays import not_negative
from ..support._errors import OutOfRange
from ..support._transforms import eager, is_mapped

# What `score` takes into account. It refuses any other field or objective.
_FIELDS = (
    *("power", "efficiency", "noise", "circuit_energy", "harvester"),
    *("rate_weights", "stored_energy", "transmitter", "beacons", "peak_power"),
)
_OBJECTIVES = ("min", "sum")


def _per_user(values: Array, name: str, problem: Problem) -> Tensor:
    """Check a per-user argument, and return it as `(..., 1, K)` with no negative entry."""
    values, users = as_tensor(values, name).to(problem.h.device), problem.h.shape[-1]
    if values.is_complex() or values.shape[-1:] not in ((), (1,), (users,)):
        raise ValueError(
            f"{name} must be real with shape (..., {users}), got {values.dtype} "
            f"{tuple(values.shape)}"
        )
    if (
        not is_mapped(values)
        and not (values.isfinite() if name == "slots" else values == values).all()
    ):
        kind = "NaN" if values.isnan().any() else "infinity"
        raise OutOfRange(f"{name} holds {kind}", ~values.isfinite())
    if name == "spend" and not is_mapped(values) and (wrong := (values < 0) | (values > 1)).any():
        raise OutOfRange(f"spend must lie from 0 to 1, got {values[wrong][0]:g}", wrong)
    return not_negative(values.double()).expand(*values.shape[:-1], users)[..., None, :]


def _with_allocation(
    problem: Problem, batch: torch.Size, beams: Array, receivers: Array | None, **rest: Array | None
) -> tuple[Problem, torch.Size, dict[str, Tensor]]:
    """The problem and the parts of the allocation that were given, over one flat batch."""
    users = problem.h.shape[-1]
    given = {"beams": as_matrix(problem, beams, "beams").to(torch.complex128)}
    if receivers is not None:
        given["receivers"] = as_matrix(problem, receivers, "receivers", users).to(torch.complex128)
    given |= {name: _per_user(v, name, problem) for name, v in rest.items() if v is not None}
    problem, batch, given = attach(problem, batch, **given)
    return problem.in_double(), batch, {n: v[:, 0] if n in rest else v for n, v in given.items()}


def _within_limits(problem: Problem, given: dict[str, Tensor]) -> Allocation:
    """Build a feasible allocation, by scaling down beams and slots that take too much."""
    assert problem.tau is not None
    beams, powers, receivers, slots = (
        given["beams"],
        *map(given.get, ("powers", "receivers", "slots")),
    )
    beams = within_the_limits(problem, beams)
    if receivers is not None:  # a zero receiver hears nobody, so its user stays silent
        wished = math.inf if powers is None else powers
        powers = torch.where(abs2(receivers).sum(-2) == 0, problem.tau.new_zeros(()), wished)
        receivers = unit_receivers(receivers)
    if slots is not None:
        time = 1 - problem.tau[:, None]
        total = slots.sum(-1, keepdim=True)
        slots = slots * (time / time.where(total < time, total))
    return Allocation(problem.tau, beams, powers, receivers, slots, given.get("spend"))


def _status(problem: Problem, fields: dict[str, Tensor]) -> Tensor:
    spare = spare_energy(problem, fields["tau"], received_power(problem.g, fields["beams"]))
    status = torch.where(is_served(problem, spare), Status.OK, Status.ENERGY_SHORTFALL)
    is_heard = has_channels(problem) | ((fields["rate"] > 0) & (problem.objective == "sum"))
    return torch.where(is_heard, status, Status.ZERO_CHANNEL)


def _scored(scheme: Sdma, problem: Problem, given: dict[str, Tensor]) -> Fields:
    fields = scheme.score(problem, _within_limits(problem, given), capped=True)
    no_bound = torch.full_like(fields["tau"], math.inf)
    return fields | {"upper_bound": no_bound, "status": _status(problem, fields)}


@eager
def score(
    h: Array,
    g: Array | None = None,
    system: System = DEFAULT_SYSTEM,
    *,
    tau: float | Array,
    beams: Array,
    powers: Array | None = None,
    receivers: Array | None = None,
    access: str = "sdma",
    slots: Array | None = None,
    spend: Array | None = None,
) -> Solution:
    """Compute the rates that any allocation achieves, once it is made feasible.

    Under SDMA, R_k = (1 − τ) log₂(1 + γ_k), with the SINR
    `γ_k = p_k |w_kᴴh_k|² / (Σ_{j≠k} p_j |w_kᴴh_j|² + σ²‖w_k‖²)`.

    A user who is silent, or who harvests less than its circuit takes, has rate 0 and leaves the
    others as they are; under the sum, a user short of circuit energy makes `rate` 0. This is plain
    autograd, so second derivatives and `torch.func` work.

    Args:
        h: Uplink channels `(..., M, K)`. All batch shapes broadcast.
        g: Downlink channels `(..., N, K)`; `None` means `g = h`.
        system: As for `solve`.
        tau: The downlink share in (0, 1); with stored energy it may be 0.
        beams: `(..., N, L)` in √W. The rows of any antenna or beacon that exceeds its limit are
            scaled down to it. An analog transmitter takes the phases of one beam. User k receives
            g_kᴴv from the beam v, so for weights w that give it g_kᵀw, pass `w.conj()`.
        powers: `(..., K)` in watts, held between 0 and each user's budget, which is at most its
            peak power. `None` spends it all.
        receivers: `(..., M, K)` of any scale. `None` gives the best, as NOMA always has.
        access: "sdma", "tdma" or "noma".
        slots: `(..., K)` Under TDMA, each user's share of the block; equal by default. If they
            exceed 1 − τ they are scaled down to it.
        spend: `(..., K)` Each user's share of its budget, from 0 to 1, in place of `powers`. It has
            no unit, which suits a search.

    Returns:
        A `Solution` with the L beams in their given order. Its status is `ok` unless a user has a
        zero channel or no energy.

    Raises:
        ValueError: If a shape or a value is wrong, or an argument does not apply to `access`.

    Notes:
        On a limit, the gradient is the same in every version of torch. At a power, a `spend` or a
        slot of 0, it is the derivative from above. Where that is infinite, as for an empty slot, it
        is large and finite, with the right sign. Beams at their limit, and slots that fill the
        block, are differentiated as if they were past it. A power at its budget follows the budget.

    Example:
        >>> import wpcn_torch as wpcn
        >>> h = wpcn.paper_channel()
        >>> best = wpcn.solve(h)
        >>> round(float(wpcn.score(h, tau=best.tau, beams=best.beams, powers=best.powers).rate), 4)
        2.5919
    """
    scheme = access_named(access)
    if slots is not None and not scheme.has_slots:
        raise ValueError(f"slots apply only to access='tdma', not to {access!r}")
    if spend is not None and powers is not None:
        raise ValueError("give powers in watts, or spend as shares of the budgets, but not both")
    if receivers is not None and not scheme.has_receivers:
        raise ValueError("receivers do not apply to access='noma', which always takes the best")
    if tau is None:
        raise ValueError("tau must be given along with beams; UplinkLayer finds the best for them")
    problem, batch = make_problem(h, g, system, tau)
    refuse_unsupported("score", system, _FIELDS, _OBJECTIVES)
    problem, batch, given = _with_allocation(
        problem, batch, beams, receivers, powers=powers, slots=slots, spend=spend
    )
    if has_absent_users(problem):

        def of_those_present(part: Problem, present: Present) -> Fields:
            own = {
                n: v[present.rows] if n == "beams" else present.select(v) for n, v in given.items()
            }
            return _scored(scheme, part, own)

        fields = without_absent_users(problem, of_those_present)
    else:
        fields = _scored(scheme, problem, given)
    status = fields.pop("status")
    real = problem.precision
    fields = {
        name: v.to(real.to_complex() if v.is_complex() else real) for name, v in fields.items()
    }
    fields["status"] = status
    shaped: dict[str, Any] = {name: v.reshape((*batch, *v.shape[1:])) for name, v in fields.items()}
    return Solution._deferred(**shaped, method="score", access=access, system=system)
