"""Which users' energy constraints are active at the optimum, with a check of that choice."""

from typing import NamedTuple

import torch
from torch import Tensor

from ...kernels.optimal._energy_line import NOBODY
from ...kernels.optimal._optimal import Regime
from ...model._curves import Logistic
from ..common._matrices import dot
from ..common._normalised import Normalised

_BINDING = 1e-7  # of a user's energy: the search leaves up to this much unspent
_ROUNDING = 1e-11
_UNMET = 1e-3  # of a user's energy, at the share of the power that the search says is needed
_UNPRICED = 1e-7  # of the transmit power


class ActiveUsers(NamedTuple):
    """The constraints that the linearised optimum keeps."""

    regime: Regime  # with the multipliers that go with them
    is_tight: Tensor  # (B, K) the users who must receive just what they need
    is_complete: Tensor  # (B,) false if a constraint binds, but the linearisation would break it
    # (B,) Once a user saturates the rate is proved, and the search may stop short of these beams.
    has_cheapest_beams: Tensor


def _without_false_corners(scaled: Normalised, received: Tensor, regime: Regime) -> Regime:
    """A logistic curve has no corner. A nearly saturated user whom the beams serve is not held."""
    if scaled.rectifier is None or not isinstance(scaled.rectifier.curve, Logistic):
        return regime
    cost = (regime.price * received).gather(-1, regime.active_corner.clamp(min=0)[:, None])[:, 0]
    # If a saturated user leaves power over, a second one's saturation does act as a corner.
    is_served = (cost > _UNPRICED) & (regime.active_flat == NOBODY)
    return regime._replace(active_corner=regime.active_corner.masked_fill(is_served, NOBODY))


def _are_equal(values: Tensor) -> Tensor:
    """`(B, K, K)` Which pairs of users have the same of these `(B, K)` values, up to rounding."""
    return values[:, :, None].isclose(values[:, None], rtol=_ROUNDING, atol=0)


@torch.no_grad()
def active_set(
    scaled: Normalised, load: Tensor, odds: Tensor, received: Tensor, regime: Regime
) -> ActiveUsers:
    """Find the active constraints, for users with this `load` who get the `received` power.

    The multipliers of the beams usually tell them. But the best τ may lie on a corner, where one
    more user runs out of energy than the beams can balance. Only the multipliers under which the
    rate is stationary then include that user.
    """
    regime = _without_false_corners(scaled, received, regime)
    users = torch.arange(load.shape[-1], device=load.device)
    is_pinned = (users == regime.active_flat[:, None]) | (users == regime.active_corner[:, None])
    size = odds * load + (1 + odds) * scaled.circuit.abs()
    needed = odds * load + (1 + odds) * scaled.circuit
    slack = (scaled.energy(received * regime.used[:, None]) - needed) / size
    # Identical users repeat one constraint, so a multiplier on either of them is enough.
    are_identical = _are_equal(received) & _are_equal(load)

    def under(price: Tensor) -> tuple[Tensor, Tensor]:
        """A constraint is active if its part of the total cost exceeds its relative slack."""
        is_tight = (price > 0) & (price * size > slack * dot(price, size))
        is_implied = (are_identical & is_tight[:, None]).any(-1)
        return is_tight, (is_tight | is_implied | is_pinned | (slack >= _BINDING)).all(-1)

    price = regime.price.where(under(regime.price)[1][:, None], regime.rate_price)
    is_tight, is_complete = under(price)
    # The search leaves a trace of a multiplier on idle users, and lowers all of them a little.
    price = price * (is_tight | is_pinned)
    regime = regime._replace(price=price / dot(price, received))
    return ActiveUsers(regime, is_tight, is_complete, (slack > -_UNMET).all(-1))
