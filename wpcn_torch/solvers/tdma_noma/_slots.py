"""How TDMA's best slots move with the users' energies and the uplink's time."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ...model._access import TDMA, Allocation
from ...model._limits import within_the_peak
from ...model._physics import abs2, objective, received_power, spare_energy, throughput, weights_of
from ...model._problem import Problem
from ...support._ties import clamp, minimum
from ..common._matrices import dot
from ..common._numerics import differential, find_root, log_excess, untrusted

_MOST_NATS = 600.0  # keeps exp finite
_LEAST_MULTIPLIER = 1e-200
_AT_THE_PEAK = 1e-6  # a budget within this share of the peak power is held by both limits
BARRIER_SLOT, _FURTHEST_TIE = 1e-9, 0.1  # the barrier leaves a short slot further from that
_MOST_LACKING = 1e-3  # in nats: so about the share of its power that the barrier takes from a user
_INELASTIC = 1e-14  # time is worth the same however long a user with a surplus sends


def snr_per_watt(problem: Problem) -> Tensor:
    """`(B, K)` The SNR that each watt of uplink power gives behind a matched filter."""
    return abs2(problem.h).sum(-2) / problem.noise[:, None]


def _time_value(nats: Tensor) -> Tensor:
    """ln(1 + q) − q/(1 + q), what more time gives a user who sends at `nats` = ln(1 + q)."""
    return log_excess(nats) * (-nats).exp()


@dataclass
class _Slots:
    """What happens in each user's slot. All `(B, K)`."""

    sends: Tensor
    nats: Tensor  # ln(1 + q); 1 for a user who is silent
    has_surplus: Tensor  # whether it sends at its peak power, with energy left
    is_tied: Tensor  # whether its energy lasts just so long at that power
    time_value: Tensor  # what more time gives it, unless it is tied

    @staticmethod
    def of(problem: Problem, energy: Tensor, slots: Tensor) -> "_Slots":
        affordable = energy / slots.where(slots > 0, 1)
        snr = within_the_peak(problem, affordable) * snr_per_watt(problem)
        sends = (slots > 0) & (snr > 0)
        nats = snr.where(sends, 1).log1p()
        load = 0 * affordable if problem.peak_power is None else affordable / problem.peak_power
        if problem.objective == "min":  # there a tie follows either limit
            has_surplus, is_tied = sends & (load > 1), torch.zeros_like(sends)
        else:
            near = (_AT_THE_PEAK + BARRIER_SLOT / slots).clamp(max=_FURTHEST_TIE)
            has_surplus = sends & (load > 1 + near)
            is_tied = sends & (load > 1 - near) & ~has_surplus
            # Of those with a surplus only the best sends. Any other's slot is the barrier's.
            sends = sends & ~(has_surplus & (slots < (slots * has_surplus).amax(-1, keepdim=True)))
        now = _Slots(sends, nats, has_surplus, is_tied, nats.where(has_surplus, _time_value(nats)))
        if problem.objective == "sum":
            # So is the best one's, if it is shorter than that user's shortfall in value.
            now.sends = sends & ~(has_surplus & (slots < now.barrier_share(problem, slots)))
        return now

    def barrier_share(self, problem: Problem, slots: Tensor) -> Tensor:
        """`(B, K)` Under the sum: the part of time's multiplier that the barrier makes up."""
        return (1 - self.time_value / self.time_multiplier(problem, slots)).detach()

    def time_multiplier(self, problem: Problem, slots: Tensor) -> Tensor:
        """`(B, K)` Under the sum: the multiplier of the uplink's time, over each user's weight."""
        weights, shares = weights_of(problem), (slots * (self.sends & ~self.is_tied)).detach()
        total = shares.sum(-1, keepdim=True)
        return dot(shares, weights * self.time_value) / total.where(total > 0, 1) / weights


def _first_nats(problem: Problem, dual: Tensor) -> Tensor:
    """`(B, K)` ln(1 + q) for a silent user's first joule, at this `dual` of time."""
    dual = clamp(dual, _LEAST_MULTIPLIER, _MOST_NATS)
    found = find_root(lambda x: _time_value(x) - dual, dual, dual + 2 * dual.sqrt() + 1)
    if problem.peak_power is None:
        return found
    return minimum(found, (problem.peak_power * snr_per_watt(problem)).log1p())


def value_of_energy(problem: Problem, energy: Tensor, slots: Tensor) -> Tensor:
    """`(B, K)` What a joule is worth to each user, in units of what time is worth."""
    now = _Slots.of(problem, energy, slots)
    if problem.objective == "min":
        return snr_per_watt(problem) / log_excess(now.nats) * ~now.has_surplus
    dual = now.time_multiplier(problem, slots)
    nats = now.nats.where(now.sends, _first_nats(problem, dual))
    # A joule buys a slot of gain/q at the same power, which earns its nats and costs its time.
    at_peak = clamp(nats / dual - 1, 0) * snr_per_watt(problem) / nats.expm1()
    is_free = ~(now.has_surplus | now.is_tied) & (_time_value(nats) > dual * (1 - _AT_THE_PEAK))
    value = (snr_per_watt(problem) / log_excess(nats)).where(is_free, at_peak)
    return value.where(~now.has_surplus & (snr_per_watt(problem) > 0), 0)


def _joiners(problem: Problem, energy: Tensor, slots: Tensor, now: _Slots) -> tuple[Tensor, Tensor]:
    """`(B, K)` Who has no energy at all but would join in with its first joule, and at what SNR."""
    joins = (energy == 0) & (snr_per_watt(problem) > 0)
    if not joins.any():
        return joins, torch.ones_like(energy)
    dual = now.time_multiplier(problem, slots)
    nats = _first_nats(problem, dual).detach()
    return joins & (nats > dual), nats.expm1().where(joins, 1)


def _value_of_time(problem: Problem, slots: Tensor, now: _Slots) -> tuple[Tensor, Tensor]:
    """`(B, K)` Each user's marginal sum rate in its slot t, and the elasticity of that.

    The barrier adds a term in 1/t, which makes up what a very short slot lacks of time's
    multiplier.
    """
    barrier = (now.time_multiplier(problem, slots) - now.time_value).detach().clamp(min=0)
    barrier = barrier * (now.sends & ~now.has_surplus & ~now.is_tied)
    value = now.time_value + barrier
    elasticity = -((-now.nats).expm1() ** 2 + barrier) / value
    elasticity = elasticity.where(~now.has_surplus, -_INELASTIC * elasticity.abs())
    return weights_of(problem) * value, elasticity


def follow_slots(problem: Problem, tau: Tensor, beams: Tensor, slots: Tensor) -> dict[str, Tensor]:
    """The fields of the best `slots` `(B, K)` for this τ and these beams, with their derivatives.

    Under the max-min rate all users have one level t ln(1 + q)/w. Under the sum, all who send have
    one value of time, but for those who are tied. Either way the slots fill 1 − τ.
    """
    energy = spare_energy(problem, tau, received_power(problem.g, beams))
    now, weights = _Slots.of(problem, energy, slots), weights_of(problem)
    if problem.objective == "min":
        shared, elasticity = now.nats / weights, now.time_value / now.nats
    else:
        shared, elasticity = _value_of_time(problem, slots, now)
    joins, snr = _joiners(problem, energy, slots, now)
    first_slots = differential(energy) * (joins * snr_per_watt(problem).detach() / snr)
    forced = first_slots
    if problem.peak_power is not None:
        forced = forced + differential(energy / problem.peak_power) * now.is_tied
    # ln(shared) moves by `drift` at fixed slots, and by elasticity · dt/t with them.
    drift, give = (
        differential(shared.log()),
        (slots / elasticity).detach() * (now.sends & ~now.is_tied),
    )
    # Against the slot that gives most easily, whose own large terms would cancel.
    easiest = give.abs().argmax(-1, keepdim=True)
    drift = (drift - drift.gather(-1, easiest)).scatter(-1, easiest, 0.0)
    time_taken, total = (
        differential(tau)[:, None] + forced.sum(-1, keepdim=True),
        give.sum(-1, True),
    )
    common = (dot(give, drift) - time_taken) / total.where(total != 0, 1)
    moved = slots + give * (common - drift) + forced
    fields = TDMA.score(problem, Allocation(tau, beams, None, None, moved))
    fields["user_rates"] = fields["user_rates"] + throughput(snr, first_slots)
    if problem.objective == "sum":
        fields["rate"] = objective(problem, fields["user_rates"])
        # The power in so short a slot is partly set by the barrier, whose own change is not known.
        is_unknown = now.sends & ~now.has_surplus & ~now.is_tied
        lacking = now.time_multiplier(problem, slots) - now.time_value
        is_unknown = is_unknown & ((slots < BARRIER_SLOT) | (lacking > _MOST_LACKING))
        fields |= {name: untrusted(fields[name], is_unknown) for name in ("powers", "budgets")}
    return fields | {"leftover": fields["leftover"] * ~joins}
