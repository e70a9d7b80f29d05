"""Gradients of a converged point, through one more pass of the `CvxpyLayer`.

MMSE receivers are stationary, so holding them constant loses nothing to first order. Only the
gradients of the tensors made here are used, and never their values.
"""

from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from ...model._access import SDMA
from ...model._physics import shared_airtime, sinr, throughput
from ...model._problem import Problem
from ...support._ties import least
from ..common._matrices import apply
from ..common._uplink import linearise_balance
from ._iterates import BestIterate
from ._polishing import exact_covariance
from ._scaling import scale
from ._start import Start
from ._uplink_step import BalancedUplink, crosstalk

_STRADDLE = 5e-4  # in logit τ; about the error of the search
_MOST_EXTRAPOLATION = 3  # in units of the distance between the two sides


def linearise_at_fixed_tau(
    problem: Problem, beams: Tensor, uplink: BalancedUplink, wanted: set[str]
) -> dict[str, Tensor]:
    """Return the solution's fields with their gradients, from converged `beams` and `uplink`."""
    assert problem.tau is not None
    scaled, basis, watts = scale(problem)
    covariance = exact_covariance(scaled, beams, uplink)
    budgets = scaled.budgets().at(scaled.budgets().received(covariance))
    channels = scaled.normalised.uplink
    x, y = crosstalk(channels.h, uplink.receivers)
    disturbance = apply(x, uplink.snr) + y
    coupling = x * uplink.snr[:, None, :] / disturbance[:, :, None]
    snr = linearise_balance(channels, uplink.snr, uplink.snr / disturbance, coupling, budgets)
    powers, budgets = snr * watts, budgets * watts
    airtime = shared_airtime(problem, problem.tau)
    user_rates = throughput(sinr(problem.h, powers, uplink.receivers, problem.noise), airtime)
    fields = {
        "rate": least(user_rates),
        "tau": problem.tau,
        "powers": powers,
        "budgets": budgets,
        "receivers": uplink.receivers,
        "user_rates": user_rates,
        "airtime": airtime,
        "leftover": SDMA.leftover(budgets * airtime, budgets - powers, airtime),
    }
    if "covariance" in wanted:
        fields["covariance"] = basis @ covariance @ basis.mH * problem.power[:, None, None]
    return fields


def linearise_at_best_tau(
    problem: Problem, tau: Tensor, start: Start, solve_at: Callable[[Tensor], BestIterate]
) -> dict[str, Tensor]:
    """Return the rates with their gradients, where the search chose `tau` `(B,)`.

    The search leaves τ a little off, and the maximum can be a corner. Either way, the gradient is
    the blend of those on its two sides in which the derivative along τ cancels.
    """
    logit = ((tau - start.least_tau) / (1 - tau)).log()
    rates, along_tau = [], []
    for side in (-_STRADDLE, _STRADDLE):
        with torch.no_grad():
            nearby = start.tau_at(logit + side)
            found = solve_at(nearby)
        fixed = replace(problem, tau=nearby.requires_grad_())
        rates.append(linearise_at_fixed_tau(fixed, found.beams, found.uplink, set())["rate"])
        along_tau.append(torch.autograd.grad(rates[-1].sum(), nearby, retain_graph=True)[0])
    weight = (along_tau[0] / (along_tau[0] - along_tau[1])).nan_to_num(0.5)
    rate = torch.lerp(
        rates[0], rates[1], weight.clamp(-_MOST_EXTRAPOLATION, 1 + _MOST_EXTRAPOLATION)
    )
    return {"rate": rate, "user_rates": rate[:, None].expand_as(problem.circuit_energy)}
