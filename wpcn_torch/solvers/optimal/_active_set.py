"""Which users' energy constraints are active at the optimum, with a check of that choice."""

from typing import NamedTuple

import torch
from torch import Tensor

from ...kernels.optimal._energy_line import NOBODY
from ...kernels.optimal._optimal import ActiveConditions
from ...model._curves import Logistic
from ..common._matrices import dot
from ..common._normalised import Normalised

_BINDING = 1e-7  # of a user's energy: the search leaves up to this much unspent
_ROUNDING = 1e-11
_UNMET = 1e-3  # of a user's energy, at the share of the power that the search says is needed
_NEGLIGIBLE_MULTIPLIER = 1e-7  # of the transmit power


class ActiveUsers(NamedTuple):
    """The constraints that the linearised optimum keeps."""

    active_conditions: ActiveConditions  # with the multipliers that go with them
    is_tight: Tensor  # (B, K) the users who must receive just what they need
    is_complete: Tensor  # (B,) false if a constraint binds, but the linearisation would break it
    # (B,) Once a user saturates the rate is proved, and the search may stop short of these beams.
    has_cheapest_beams: Tensor


def _without_false_corners(
    scaled: Normalised, received: Tensor, active_conditions: ActiveConditions
) -> ActiveConditions:
    """Drop a corner that the kernel reported on a logistic curve, unless it acts as one."""
    if scaled.rectifier is None or not isinstance(scaled.rectifier.curve, Logistic):
        return active_conditions
    cost = (active_conditions.dual * received).gather(
        -1, active_conditions.active_corner.clamp(min=0)[:, None]
    )[:, 0]
    # If a saturated user leaves power over, a second one's saturation does act as a corner.
    is_served = (cost > _NEGLIGIBLE_MULTIPLIER) & (active_conditions.active_flat == NOBODY)
    return active_conditions._replace(
        active_corner=active_conditions.active_corner.masked_fill(is_served, NOBODY)
    )


def _are_equal(values: Tensor) -> Tensor:
    """`(B, K, K)` Which pairs of users have the same of these `(B, K)` values, up to rounding."""
    return values[:, :, None].isclose(values[:, None], rtol=_ROUNDING, atol=0)


@torch.no_grad()
def active_set(
    scaled: Normalised,
    load: Tensor,
    time_ratio: Tensor,
    received: Tensor,
    active_conditions: ActiveConditions,
) -> ActiveUsers:
    """Find the active constraints, for users with this `load` who get the `received` power.

    The multipliers of the beams usually tell them. But the best τ may lie on a corner, where one
    more user runs out of energy than the beams can balance. Only the multipliers under which the
    rate is stationary then include that user.
    """
    active_conditions = _without_false_corners(scaled, received, active_conditions)
    users = torch.arange(load.shape[-1], device=load.device)
    is_at_kink = (users == active_conditions.active_flat[:, None]) | (
        users == active_conditions.active_corner[:, None]
    )
    size = time_ratio * load + (1 + time_ratio) * scaled.circuit.abs()
    needed = time_ratio * load + (1 + time_ratio) * scaled.circuit
    slack = (scaled.energy(received * active_conditions.used[:, None]) - needed) / size
    # Identical users repeat one constraint, so a multiplier on either of them is enough.
    are_identical = _are_equal(received) & _are_equal(load)

    def under(dual: Tensor) -> tuple[Tensor, Tensor]:
        """A constraint is active if its part of the total cost exceeds its relative slack."""
        is_tight = (dual > 0) & (dual * size > slack * dot(dual, size))
        is_implied = (are_identical & is_tight[:, None]).any(-1)
        return is_tight, (is_tight | is_implied | is_at_kink | (slack >= _BINDING)).all(-1)

    dual = active_conditions.dual.where(
        under(active_conditions.dual)[1][:, None], active_conditions.rate_dual
    )
    is_tight, is_complete = under(dual)
    # The search leaves a trace of a multiplier on idle users, and lowers all of them a little.
    dual = dual * (is_tight | is_at_kink)
    active_conditions = active_conditions._replace(dual=dual / dot(dual, received))
    return ActiveUsers(active_conditions, is_tight, is_complete, (slack > -_UNMET).all(-1))
