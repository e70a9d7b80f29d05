"""`wpcn.decoding_schedule`."""

import math
from dataclasses import dataclass, field

import torch
from torch import Tensor

from ..model._access import NOMA, unit_receivers
from ..model._cancellation import successive_receivers
from ..model._problem import Array, as_channels, make_problem
from ..model._solution import Solution
from ..model._system import System
from ..model._values import Frozen
from ..solvers.tdma_noma._time_sharing import RateDemand, share_time
from ..support._arrays import take_columns
from ..support._devices import in_double
from ..support._transforms import eager

# A schedule that misses a user's rate by more is refused. Single precision has rounded the rates.
_MOST_SHORTFALL = {torch.float64: 1e-7, torch.float32: 1e-4}


@dataclass(kw_only=True, eq=False)
class Schedule(Frozen):
    """How NOMA shares the uplink's time between decoding orders. The batch shape is in front.

    Attributes:
        orders: `(K, K)` K orders, each listing the users from the first decoded to the last.
        shares: `(K,)` Each order's share of the uplink's time, the greatest first; 0 if unused.
        receivers: `(K, M, K)` For each order, a unit column u_k for each user. The access point
            forms u_kᴴy, once it has subtracted from y the users that it decoded before.

    Example:
        >>> import wpcn_torch as wpcn
        >>> h = wpcn.paper_channel()
        >>> schedule = wpcn.decoding_schedule(wpcn.solve(h, method="noma"), h)
        >>> tuple(schedule.orders.shape), round(float(schedule.shares.sum()), 6)
        ((4, 4), 1.0)
    """

    orders: Tensor
    shares: Tensor
    receivers: Tensor = field(repr=False)


torch.utils._pytree.register_dataclass(Schedule)


def _demand(solution: Solution, h: Array) -> tuple[RateDemand, Tensor]:
    """Return each user's wanted rate over the flat batch, and the sum rate's best order."""
    channels, own = as_channels(h, "h"), solution.receivers.shape
    uplink = System(noise=solution.system.noise, rate_weights=solution.system.rate_weights)
    if channels.shape[-2:] != own[-2:] or not _broadcasts(channels.shape, own):
        raise ValueError(
            f"the solution is for shape {tuple(own)}, but h has {tuple(channels.shape)}"
        )
    channels = channels.expand(own)
    problem = make_problem(channels, torch.zeros_like(channels), uplink, None)[0].in_double()
    powers, rates, airtime = (
        in_double(value, problem.h.device).reshape(len(problem), own[-1])
        for value in (solution.powers, solution.user_rates, solution.airtime)
    )
    airtime = airtime.amax(-1, keepdim=True)  # all share one, but an absent user has none
    demand = RateDemand(problem.h, powers / problem.noise[:, None], math.log(2) * rates / airtime)
    return demand, NOMA.reverse_decoding_order(problem, powers)


def _broadcasts(shape: torch.Size, to: torch.Size) -> bool:
    pairs = zip(reversed(shape), reversed(to), strict=False)
    return len(shape) <= len(to) and all(size in (1, whole) for size, whole in pairs)


@eager
@torch.no_grad()
def decoding_schedule(solution: Solution, h: Array) -> Schedule:
    """The successive interference cancellation (SIC) that achieves a NOMA solution's rates.

    Every user sends with its power in `solution` throughout the uplink, and codes for its SINR
    under each order in turn. That gives it at least its `user_rates`, within 1e-7 (1e-4 in single
    precision). The sum needs one order, and the max-min rate up to K. There is no gradient.

    A solution's own `receivers` are those of the order for the sum. It decodes smaller weights
    first, and among equal weights the greatest p_k ‖h_k‖².

    Args:
        solution: With the access "noma": from `noma`, `local-noma`, `score` or `UplinkLayer`.
        h: The uplink channels `(..., M, K)` that it was made for.

    Returns:
        A `Schedule`: the decoding orders, their shares of the uplink's time, and their receivers.

    Raises:
        ValueError: Under another access scheme, or if no schedule reaches the rates on `h`.

    Example:
        >>> import wpcn_torch as wpcn
        >>> h = wpcn.paper_channel()
        >>> total = wpcn.solve(h, None, wpcn.System(objective="sum"), "noma")
        >>> wpcn.decoding_schedule(total, h).shares.tolist()
        [1.0, 0.0, 0.0, 0.0]
    """
    if not isinstance(solution, Solution) or solution.access != NOMA.name:
        kind = getattr(solution, "access", type(solution).__name__)
        raise ValueError(
            f"decoding_schedule needs a Solution with the access 'noma', got {kind!r}; the other "
            "schemes cancel no user, and need only the solution's receivers and airtime"
        )
    demand, row = _demand(solution, h)
    count, users = row.shape
    if solution.system.objective == "sum" or not count:
        rows, shares = row[:, None], torch.ones_like(demand.snr[:, :1])
    else:
        rows, shares = share_time(demand, row)
    used = rows.shape[1]
    each, flat = (
        demand[torch.arange(count, device=row.device).repeat_interleave(used)],
        rows.flatten(0, 1),
    )
    reached = (shares[..., None] * each.reached(flat).view_as(rows)).sum(1)
    if missed := int((~(reached >= 1 - _MOST_SHORTFALL[solution.rate.dtype])).any(-1).sum()):
        raise ValueError(
            f"no schedule was found that gives the users of {missed} sample(s) their rates; pass "
            "the uplink channels that the solution was made for"
        )
    receivers = successive_receivers(take_columns(each.h, flat), take_columns(each.snr, flat))
    receivers = unit_receivers(take_columns(receivers, flat.argsort())).unflatten(0, (count, used))
    fields = {
        "orders": rows.flip(-1).expand(-1, users, -1).contiguous(),
        "shares": torch.nn.functional.pad(shares, (0, users - used)).to(solution.rate.dtype),
        "receivers": receivers.to(solution.receivers.dtype).expand(-1, users, -1, -1),
    }
    batch = solution.rate.shape
    return Schedule(**{name: v.reshape((*batch, *v.shape[1:])) for name, v in fields.items()})
