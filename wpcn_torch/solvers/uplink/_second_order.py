"""The balanced SDMA rate as torch ops whose first two derivatives are exact.

The unknowns z are the logarithms of the K received SNRs and of the common rate. They solve F(z) =
0: each user's SINR gives it that rate times its weight, and one user spends its whole budget. From
the solver's z, as a constant, each step z ← z − J⁻¹F(z) with the constant Jacobian J makes one more
derivative exact.
"""

import math

import torch
from torch import Tensor
from torch.nn.functional import one_hot

from ...model._limits import at_the_limits, within_the_peak
from ...model._physics import power_budgets, received_power, shared_airtime, weights_of
from ...model._problem import Problem
from ..common._matrices import apply
from ..common._numerics import differential
from ..common._uplink import Uplink, extra_elasticity, receive

_EXACT_DERIVATIVES = 2


def _inverse_jacobian(uplink: Uplink, snr: Tensor, nats: Tensor, tight: Tensor) -> Tensor:
    """`(B, K+1, K+1)` J⁻¹, where the users have these `nats` = ln(1 + SINR), and `tight` binds."""
    users = snr.shape[-1]
    identity = torch.eye(users, dtype=snr.dtype, device=snr.device)
    by_rate = -1 - extra_elasticity(nats)
    sinr_rows = torch.cat([identity - receive(uplink, snr).coupling(), by_rate[..., None]], -1)
    return torch.linalg.inv_ex(torch.cat([sinr_rows, one_hot(tight, users + 1)], -2))[0]


def twice_differentiable_rates(problem: Problem, powers: Tensor) -> dict[str, Tensor]:
    """Return `rate` `(B,)` and `user_rates` `(B, K)`, given the balanced `powers` in watts."""
    assert problem.tau is not None and problem.beams is not None
    uplink, gain = Uplink.of(problem.h, problem.weights)
    watts, airtime = problem.noise[:, None] / gain, shared_airtime(problem, problem.tau)
    received = received_power(problem.g, at_the_limits(problem, problem.beams))
    budgets = within_the_peak(problem, power_budgets(problem, problem.tau, received, airtime))
    with torch.no_grad():
        snr = powers / watts
        level = uplink.levels(receive(uplink, snr).sinr).amin(-1, keepdim=True)
        tight = (budgets / powers).argmin(-1, keepdim=True)
        inverse = _inverse_jacobian(uplink, snr, level * weights_of(problem), tight)

    for _ in range(_EXACT_DERIVATIVES):
        wanted = (level * weights_of(problem)).expm1()
        spent = (snr * watts / budgets).gather(-1, tight)
        residual = torch.cat([receive(uplink, snr).sinr / wanted, spent], -1).log()
        factor = (-apply(inverse, differential(residual))).exp()
        snr, level = snr * factor[:, :-1], level * factor[:, -1:]
    rate = airtime[:, :1] * level / math.log(2)
    return {"rate": rate[:, 0], "user_rates": rate * weights_of(problem)}
