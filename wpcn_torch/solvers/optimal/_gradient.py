"""First derivatives of the optimum's τ, beams, powers and receivers, by implicit differentiation.

The unknowns are the energy multipliers λ, the level's logarithm ln u, and the time ratio ω = (1 −
τ)/τ. The energy constraint of each user with λ_k > 0 stays active, which leaves two more
conditions. As a rule they are that all power is spent, and that the rate is stationary in u. The
kernel says where one of them is replaced: by a user who stays on a flat part or a corner of its
harvester's curve, or by a peak power. docs/proof.md has the notation.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from ...kernels.optimal._optimal import ActiveConditions
from ...model._access import SDMA, Allocation
from ...model._physics import received_power
from ...model._problem import Problem
from ..common._implicit import Conditions, follow_optimum, used_beams
from ..common._matrices import apply, dot
from ..common._normalised import Normalised, normalise
from ..common._numerics import differential, orthogonal_beams, standard_beams
from ..common._uplink import extra_elasticity, follow_curve, mmse_receivers, receive, sinr_response
from ._active_set import active_set

_FOLLOW_THE_BEAMS = {"beams", "covariance", "budgets", "leftover"}


@dataclass
class _Point:
    """The optimum as a function of the inputs and of `moves`. All `(B, K)` unless marked."""

    moves: Tensor  # (B, 2) zeros that stand for the changes of ln u and ω
    level: Tensor  # (B, 1)
    time_ratio: Tensor  # (B, 1)
    snr: Tensor
    slope: Tensor  # d ln q / d ln u
    load: Tensor
    energy: Tensor

    @staticmethod
    def at(scaled: Normalised, snr: Tensor, tau: Tensor) -> "_Point":
        moves = snr.new_zeros(len(snr), 2).requires_grad_()
        reception = receive(scaled.uplink, snr)
        drift, slope = follow_curve(scaled.uplink, reception.sinr, reception.coupling())
        level = scaled.uplink.levels(reception.sinr).detach().amin(-1, keepdim=True)
        time_ratio = (
            ((1 - tau) / tau)[:, None] if scaled.time_ratio is None else scaled.time_ratio
        ) + moves[:, 1:]
        snr = snr * (drift + slope * moves[:, :1]).exp()
        load = scaled.cost * snr
        energy = scaled.circuit + time_ratio * (load + scaled.circuit)
        return _Point(moves, level * moves[:, :1].exp(), time_ratio, snr, slope, load, energy)

    def overshoot(self, scaled: Normalised) -> Tensor:
        """Compute b − e, each user's marginal load less its energy.

        Its sum, weighted by the value of energy ν, is 0 where the rate is stationary in u.
        """
        coupling = receive(scaled.uplink, self.snr).coupling()
        extra = extra_elasticity(scaled.uplink.nats(self.level))
        return self.load * apply(sinr_response(coupling), coupling.sum(-1) + extra) - self.energy


def _demand(
    scaled: Normalised,
    point: _Point,
    received: Tensor,
    active_conditions: ActiveConditions,
    pinned: Tensor,
) -> tuple[Tensor, Tensor, Tensor]:
    """What the users must receive, the energy that they lack, and ∂demand/∂energy."""
    held = received * torch.where(pinned, 1, active_conditions.used[:, None])
    slope = scaled.slope(held).detach()
    pinned = pinned | (slope == 0)
    if scaled.rectifier is not None:  # a corner stays where it is in watts
        held = held * (-differential(scaled.rectifier.unit.log()) * pinned).exp()
    lack = differential(point.energy - scaled.energy(held))
    per_energy = torch.where(pinned, 0, 1 / slope)
    return held + lack * per_energy, lack, per_energy


def _conditions(
    scaled: Normalised,
    point: _Point,
    received: Tensor,
    active_conditions: ActiveConditions,
    tight: Tensor,
    excess: Tensor | None,
) -> Conditions:
    """Build the linearised optimality conditions.

    `excess` `(B, K)` is the logarithm of each power over its peak power, if there is one.
    """
    dual, users = active_conditions.dual, torch.arange(received.shape[-1], device=received.device)
    flat, corner = (
        users == active_conditions.active_flat[:, None],
        users == active_conditions.active_corner[:, None],
    )
    has_flat, has_corner = flat.any(-1, keepdim=True), corner.any(-1, keepdim=True)
    demand, lack, per_energy = _demand(scaled, point, received, active_conditions, flat | corner)
    first = torch.where(has_flat, dot(flat, lack), dot(dual, demand))
    first_by_dual = received * ~has_flat
    second, second_by_dual = point.moves[:, 1:], torch.zeros_like(dual)
    if scaled.time_ratio is None:
        overshoot, slope = point.overshoot(scaled), scaled.slope(demand)
        value = torch.where(has_flat, flat, dual / torch.where(per_energy > 0, slope, 1))
        second = torch.where(has_corner, dot(corner, lack), dot(value, overshoot))
        second_by_dual = overshoot.detach() * per_energy * ~(has_flat | has_corner)
    if excess is not None:
        capped = users == active_conditions.active_peak[:, None]
        is_peak_limited = capped.any(-1, keepdim=True)
        second, second_by_dual = (
            dot(capped, excess).where(is_peak_limited, second),
            second_by_dual * ~is_peak_limited,
        )
    by_moves = [
        torch.autograd.grad(c.sum(), point.moves, retain_graph=True)[0] for c in (first, second)
    ]
    # The beams are the cheapest for the demand, raised to full power.
    raised = received / demand.detach().clamp(min=1e-300)
    with torch.no_grad():
        rises = torch.stack(
            [point.time_ratio * point.load * point.slope, point.load + scaled.circuit], -1
        )
        user_rows = [
            torch.diag_embed(1.0 * ~tight),
            -rises * (per_energy * raised * tight)[..., None],
        ]
        last_rows = [torch.stack([first_by_dual, second_by_dual], 1), torch.stack(by_moves, 1)]
        by_unknowns = torch.cat([torch.cat(user_rows, -1), torch.cat(last_rows, -1)], 1)
        by_received = torch.nn.functional.pad(torch.diag_embed(tight.double()), (0, 0, 0, 2))
    drift = differential(torch.cat([-demand * raised * tight, first, second], -1))
    return Conditions(drift, by_unknowns, by_received)


def linearise_optimum(
    problem: Problem, best: Allocation, active_conditions: ActiveConditions, wanted: set[str]
) -> dict[str, Tensor]:
    """Surrogates for at least the `wanted` fields, with the first derivative of the optimum."""
    assert best.powers is not None
    scaled, g, watts = normalise(problem)
    point, beams = _Point.at(scaled, best.powers / watts.detach(), best.tau), used_beams(best.beams)
    excess = None if problem.peak_power is None else (point.snr * watts / problem.peak_power).log()
    received = received_power(g.detach(), beams)
    active_conditions, tight, is_known, is_cheapest = active_set(
        scaled, point.load, point.time_ratio, received, active_conditions
    )
    if wanted & _FOLLOW_THE_BEAMS:
        is_known = is_known & is_cheapest
    conditions = _conditions(scaled, point, received, active_conditions, tight, excess)
    # The engine turns NaN into a gradient of zero, with a warning.
    conditions.drift = conditions.drift * torch.where(is_known, 1.0, torch.nan)[:, None]
    beams, unknowns = follow_optimum(g, active_conditions.dual, beams, conditions)
    snr = point.snr * (point.slope * unknowns[:, -2:-1]).exp()
    tau = 1 / (1 + point.time_ratio[:, 0] + unknowns[:, -1]) if problem.tau is None else problem.tau
    beams, receivers = beams * problem.power.sqrt()[:, None, None], best.receivers
    if "receivers" in wanted:
        receivers = mmse_receivers(scaled.uplink, receive(scaled.uplink, snr))
    fields = SDMA.score(problem, Allocation(tau, beams, snr * watts, receivers))
    spends_all = tight & (active_conditions.used[:, None] == 1)
    fields["leftover"] = fields["leftover"] * ~spends_all
    if "beams" in wanted:
        fields["beams"] = standard_beams(orthogonal_beams(beams), min(g.shape[1:]))
    return fields
