"""The pretrained network, and the one to copy: the solver's own iteration, steered by a small MLP.

Each round works out what the uplink needs of the downlink, shows that to the MLP, and lets it
steer one turn of the beams and one step of the uplink. The MLP is shared by all users, and sees
nothing that changes when they are reordered, the array is rotated or a channel's phase turns.

This file runs on public names alone. Its steps must stay finite in single precision, whatever the
weights say. Stored weights depend on every constant here, so change a copy.
"""

from dataclasses import dataclass

import torch
from torch import Tensor, nn

import wpcn_torch as wpcn

TINY = 1e-18  # its square, and the cube of its inverse root, fit single precision
LEAST_WEIGHT = 1e-6  # keeps a mean over the users defined when no price is left
MOST_OVERSHOOT = 8.0
LEVEL_GAIN = 0.6  # the fall of ln q per unit of overshoot, before the network's correction
_OUTPUTS = 5  # of a round: release, aim, momentum, pace and level_step
_FAINT = 1e-7  # an amplitude that gives a phase to a user whom no beam reaches
_LOG_SNR_RANGE = (-30.0, 11.5)  # a probe at a higher SNR would be singular in single precision
_LEAST_MSE, _LEAST_NOISE_SHARE = 1e-7, 1e-5
_LOG_SINR_RANGE = (-4.0, 40.0)  # below it, ξ(γ)/γ would cancel in single precision
_LEAST_SHORTFALL = 1e-12
_HARVEST_RELIEF = 3.0  # how strongly what a user already gets lowers its claim to the next beam
_LOG_LOOSENESS_RANGE = (-7.0, 9.0)
# ln looseness per unit of the network's output, per unit of surplus, and with neither.
_RELEASE_GAIN, _SURPLUS_GAIN, _LOG_LOOSENESS = 4.0, 3.0, -2.0
# A fit to the best ln q without interference: slope and offset at low and at high SNR.
_LOW_SNR_FIT, _HIGH_SNR_FIT, _EXTRA_SLOPE = (0.5, 0.3), (0.75, 2.5), 0.25
_FIRST_SHARE = 0.7  # of a full beam: what users are taken to get before there are any beams
_LOG_RANGE = (-35.0, 35.0)  # of SNRs and loads, so that their products fit single precision
_LEAST_ENERGY, _LEAST_HEADROOM, _LEAST_ELASTICITY = 1e-9, 1e-3, 0.03
_NUDGE = 0.05  # of the received power, to measure the harvester's elasticity
_FINE, _MIDDLING, _COARSE = 0.1, 1.0, 4.0  # the sizes of the differences that an input resolves
_INPUTS, _SUMMARIES = 21, 4


def dot(a: Tensor, b: Tensor) -> Tensor:
    """Σ a b over the users, whose axis is kept."""
    return (a * b).sum(-1, keepdim=True)


def _real_product(a: Tensor, b: Tensor) -> Tensor:
    return torch.addcmul(a.real * b.real, a.imag, b.imag)


def _abs2(a: Tensor) -> Tensor:
    return _real_product(a, a)


def squash(value: Tensor, scale: float) -> Tensor:
    """Into (−1, 1); `scale` is the size of the differences that matter."""
    return (value / scale).tanh()


def first_log_snr(log_cost: Tensor) -> Tensor:
    """`(B, 1)` About the best ln q for users of these costs `(B, K)`."""
    pooled = -log_cost.logsumexp(-1, keepdim=True)
    low, high = (slope * pooled + offset for slope, offset in (_LOW_SNR_FIT, _HIGH_SNR_FIT))
    return torch.minimum(low, high) + _EXTRA_SLOPE * pooled.relu()


@dataclass
class Probe:
    """How the MMSE uplink behaves at trial SNRs. All `(B, K)`."""

    log_snr: Tensor
    log_penalty: Tensor  # ln(SNR / SINR)
    log_sinr: Tensor
    noise_share: Tensor  # of what disturbs each user

    @staticmethod
    def at(gram: Tensor, log_snr: Tensor) -> "Probe":
        """Apply MMSE receivers to the uplink with this `gram` `(B, K, K)`."""
        root = (log_snr.clamp(*_LOG_SNR_RANGE) / 2).exp()
        scaled = gram * (root[:, :, None] * root[:, None, :])
        identity = torch.eye(gram.shape[-1], dtype=root.dtype, device=gram.device)
        error = torch.linalg.inv_ex(scaled + identity)[0]
        mse = error.diagonal(dim1=-2, dim2=-1).real.clamp(min=_LEAST_MSE)
        captured = _real_product(scaled, error).sum(-1).clamp(min=TINY)
        log_penalty = (root * root * mse / captured).log()
        interference = (_abs2(error) * (1 - identity)).sum(-1) / (mse * captured)
        noise_share = (1 - interference).clamp(_LEAST_NOISE_SHARE, 1)
        return Probe(log_snr, log_penalty, log_snr - log_penalty, noise_share)

    def overshoot(self, log_load: Tensor, weight: Tensor, log_sinr: Tensor) -> Tensor:
        """`(B, 1)` Roughly ln λ·b: positive where a lower SINR would give a higher rate."""
        sinr = log_sinr.clamp(*_LOG_SINR_RANGE).exp()
        # ξ(γ)/γ, which is proportional to γ where the clamp holds.
        below = (log_sinr - _LOG_SINR_RANGE[0]).clamp(max=0)
        excess = ((1 + 1 / sinr) * sinr.log1p() - 1) * below.exp()
        share = dot(weight, self.noise_share).clamp(_LEAST_NOISE_SHARE, 1)
        return log_load + ((1 - share + excess) / share).log()


@dataclass
class Beams:
    """Energy beams as the users receive them."""

    amplitudes: Tensor  # (B, K, L)
    harvest: Tensor  # (B, K) the power that each user receives
    price: Tensor  # (B, K) λ
    power: Tensor  # (B, 1) that they take
    coefficients: Tensor  # (B, K, L) on the unit downlink channels
    direction: Tensor | None = None  # (B, K, L) the unit rows of the amplitudes before these

    @staticmethod
    def first(gram: Tensor, need: Tensor, price: Tensor, count: int) -> "Beams":
        """Each of `count` beams in turn points at whoever is shortest. Only `turn` prices them."""
        columns, harvest = [], torch.zeros_like(need)
        shortfall = need
        for _ in range(count):
            gap, user = shortfall.max(-1, keepdim=True)
            column = gram.gather(-1, user[:, None].expand(-1, gram.shape[-1], 1))[..., 0]
            columns.append(column * gap.clamp(min=_LEAST_SHORTFALL).sqrt())
            harvest = harvest + _abs2(columns[-1])
            shortfall = need * need / (need + _HARVEST_RELIEF * harvest + TINY)
            shortfall = shortfall.scatter(-1, user, 0)
        amplitudes = torch.stack(columns, -1) + _FAINT
        harvest = _abs2(amplitudes).sum(-1) + TINY
        return Beams(amplitudes, harvest, price, dot(price, harvest), amplitudes)

    def surplus(self, log_need: Tensor) -> tuple[Tensor, Tensor]:
        """`(B, K)` ln(harvest / need), and the same above that of the neediest user."""
        ratio = self.harvest.log() - log_need
        return ratio, ratio - ratio.amin(-1, keepdim=True)

    def turn(
        self, gram: Tensor, log_need: Tensor, release: Tensor, aim: Tensor, momentum: Tensor
    ) -> "Beams":
        """The least-power beams that meet the needs, with each user's phases kept as they head.

        The network says, per user, how far to `release` its constraint, how far above its need to
        `aim`, and with what `momentum` its phases carry on.
        """
        heading = direction = self.amplitudes * self.harvest.rsqrt()[..., None]
        if self.direction is not None:
            heading = direction + momentum[..., None] * (direction - self.direction)
            heading = heading * (_abs2(heading).sum(-1, keepdim=True) + TINY).rsqrt()
        overlap = _real_product(gram, heading @ heading.mH)
        spare = squash(self.surplus(log_need)[1], 1)
        log_looseness = _RELEASE_GAIN * release + _SURPLUS_GAIN * spare + _LOG_LOOSENESS
        looseness = log_looseness.clamp(*_LOG_LOOSENESS_RANGE).exp()
        wanted = (log_need / 2 + squash(aim, 1)).exp()
        strength = torch.linalg.solve_ex(overlap + looseness.diag_embed(), wanted[..., None])[0][
            ..., 0
        ]
        coefficients = heading * strength[..., None]
        amplitudes = gram @ coefficients + _FAINT * heading
        harvest = _abs2(amplitudes).sum(-1) + TINY
        power = _real_product(coefficients, amplitudes).sum((-2, -1))[:, None].clamp(min=TINY)
        price = (strength.relu() * harvest.rsqrt()).clamp(max=1)
        return Beams(amplitudes, harvest, price, power, coefficients, direction)


class Round(nn.Module):
    """Updates each user's state from its inputs and from a weighted mean over the users."""

    def __init__(self, inputs: int, width: int, outputs: int, first: bool) -> None:
        super().__init__()
        self.read = nn.Linear(inputs, width)
        self.own = None if first else nn.Linear(width, width, bias=False)
        self.shared = nn.Linear(width, width, bias=False)
        self.mix = nn.Linear(width, width)
        self.head = nn.Linear(width, outputs)
        # Starts out as the plain iteration, which is already fair.
        nn.init.zeros_(self.head.weight)
        nn.init.zeros_(self.head.bias)

    def forward(self, state: Tensor, inputs: Tensor, weight: Tensor) -> tuple[Tensor, Tensor]:
        """The new state `(B, K, width)` and the outputs `(B, K, outputs)`."""
        seen = self.read(inputs)
        seen = (seen if self.own is None else seen + self.own(state)).relu()
        state = (self.mix(seen) + self.shared(weight[:, None, :] @ seen)).relu()
        return state, self.head(state)


class RoundsNetwork(nn.Module):
    """The layers of a network that turns its beams in rounds, and then corrects τ."""

    def __init__(self, inputs: int, summaries: int, width: int, rounds: int, beams: int) -> None:
        super().__init__()
        if min(width, rounds, beams) < 1:
            raise ValueError(
                f"width, rounds and beams must be 1 or more, got {width, rounds, beams}"
            )
        self.arguments = {"width": width, "rounds": rounds, "beams": beams}
        self.rounds = nn.ModuleList(
            Round(inputs, width, _OUTPUTS, first=not index) for index in range(rounds)
        )
        self.tau_head = nn.Sequential(
            nn.Linear(width + summaries, width), nn.ReLU(), nn.Linear(width, 1)
        )


@dataclass
class _Needs:
    """What the balanced uplink near a probe asks of the downlink. `(B, K)` unless marked."""

    log_snr: Tensor  # balanced for the rate weights
    log_need: Tensor  # ln d, with the greatest at 0
    share: Tensor  # of a full beam, that each user now receives
    weight: Tensor  # each user's part in the priced harvest
    elasticity: Tensor  # d ln φ / d ln x where each user now is
    headroom: Tensor  # (B, 1) the part of the harvest that the circuits leave
    logit: Tensor  # (B, 1) of the τ that pays for this uplink
    overshoot: Tensor  # (B, 1) about how far ln q lies above its best

    @staticmethod
    def at(features: wpcn.Features, probe: Probe, share: Tensor, price: Tensor) -> "_Needs":
        asked = features.rate_weights / features.rate_weights.mean(-1, keepdim=True)
        nats = asked * nn.functional.softplus(probe.log_sinr).mean(-1, keepdim=True) + TINY
        log_sinr = nats + (-(-nats).expm1()).log()
        log_snr = log_sinr + probe.log_penalty
        load = (log_snr - features.log_snr).clamp(*_LOG_RANGE).exp()
        got, more = (features.harvested(share * f) + _LEAST_ENERGY for f in (1, 1 + _NUDGE))
        elasticity = (more / got - 1) / _NUDGE + _LEAST_ELASTICITY
        weight = _normalised(price * share + LEAST_WEIGHT * _normalised(load))

        # The energy is base + length · direction, with the length that the priced users can pay.
        base, direction = features.circuit_share, load + features.circuit_share
        if features.tau is not None:
            base, direction = (
                base / features.tau[:, None],
                load * (1 / features.tau[:, None] - 1 + _LEAST_ENERGY),
            )
        headroom = (1 - dot(weight, base / got)).clamp(min=_LEAST_HEADROOM)
        length = headroom / dot(weight, direction / got)
        need = features.needed(base + length * direction) + TINY
        if features.tau is None:
            valued = _normalised(weight / elasticity)
            overshoot = probe.overshoot(
                dot(valued, load / got).log(), valued, dot(valued, log_sinr)
            )
        else:
            overshoot = -length.log() / LEVEL_GAIN
        log_need = (need / need.amax(-1, keepdim=True)).log()
        overshoot = overshoot.clamp(-MOST_OVERSHOOT, MOST_OVERSHOOT)
        return _Needs(
            log_snr,
            log_need,
            share,
            weight,
            elasticity,
            headroom,
            dot(weight, load / got).log(),
            overshoot,
        )


def _normalised(values: Tensor) -> Tensor:
    return values / values.sum(-1, keepdim=True)


def _inputs(features: wpcn.Features, probe: Probe, needs: _Needs, beams: Beams) -> Tensor:
    """`(B, K, _INPUTS)` What the MLP sees of each user."""
    antennas, users = features.g.shape[-2:]
    ratio, surplus = beams.surplus(needs.log_need)
    lead = ratio - dot(needs.weight, ratio)
    error = (features.channel_error[:, None] + TINY).sqrt()
    inputs = [
        squash(surplus / needs.headroom, _FINE),
        squash(surplus, _MIDDLING),
        squash(lead, _FINE),
        squash(lead, _MIDDLING),
        squash(needs.log_need, _COARSE),
        needs.log_need.exp(),
        beams.price,
        squash(beams.price * users, _MIDDLING),
        needs.weight,
        squash(needs.elasticity.log(), _COARSE),
        features.circuit_share,
        needs.headroom,
        squash(probe.log_sinr, _COARSE),
        squash(needs.log_snr - probe.log_snr, _MIDDLING),
        squash(probe.noise_share.log(), _COARSE),
        squash(needs.overshoot, _COARSE),
        # The error, alone and against the amplitude that a user receives.
        squash(error, _MIDDLING),
        squash(error * (antennas * needs.share + _LEAST_ENERGY).rsqrt(), _MIDDLING / 2),
        torch.full_like(ratio, antennas**-0.5),
        torch.full_like(ratio, users**-0.5),
        torch.full_like(ratio, features.tau is not None),
    ]
    return torch.stack([value.expand_as(ratio) for value in inputs], -1)


class SteeringNetwork(RoundsNetwork):
    """An equivariant network for any size, harvester, rate weights, fixed τ and channel error.

    Args:
        width: The size of each user's state.
        rounds: How many times the beams are corrected. Time grows in proportion.
        beams: The most energy beams that it emits.
    """

    def __init__(self, width: int = 32, rounds: int = 4, beams: int = 4) -> None:
        super().__init__(_INPUTS, _SUMMARIES, width, rounds, beams)

    def forward(self, features: wpcn.Features) -> tuple[Tensor, Tensor]:
        """The logit of τ `(B,)`, and the beams' complex coefficients `(B, K, L)`."""
        gram = features.downlink_gram
        probe, price = _first_probe(features)
        needs = _Needs.at(features, probe, torch.full_like(price, _FIRST_SHARE), price)
        count = min(self.arguments["beams"], (gram.shape[-1] + 1) // 2)
        beams, state = Beams.first(gram, needs.log_need.exp(), price, count), price.new_empty(0)
        for done, layer in enumerate(self.rounds, 1):
            state, outputs = layer(state, _inputs(features, probe, needs, beams), needs.weight)
            release, aim, momentum, pace, level_step = outputs.unbind(-1)
            beams = beams.turn(gram, needs.log_need, release, aim * needs.headroom, momentum)
            if done < len(self.rounds):
                step = pace * (needs.log_snr - probe.log_snr) + dot(needs.weight, level_step)
                log_snr = needs.log_snr + step - LEVEL_GAIN * needs.overshoot
                probe = Probe.at(features.uplink_gram, log_snr.clamp(*_LOG_RANGE))
            needs = _Needs.at(
                features, probe, (beams.harvest / beams.power).clamp(max=1), beams.price
            )
        summary = [squash(value, _COARSE) for value in (needs.overshoot, needs.logit)]
        summary += [
            needs.headroom,
            squash(features.channel_error[:, None], _FINE),
            (needs.weight[:, None, :] @ state)[:, 0],
        ]
        logit = needs.logit - needs.overshoot / 2 + self.tau_head(torch.cat(summary, -1))
        return logit[:, 0], beams.coefficients


def _first_probe(features: wpcn.Features) -> tuple[Probe, Tensor]:
    """The uplink at about its best SNRs without interference, and prices on the costliest users."""
    log_cost = (
        features.rate_weights / features.rate_weights.mean(-1, keepdim=True)
    ).log() - features.log_snr
    log_snr = (
        first_log_snr(log_cost)
        if features.tau is None
        else features.tau.logit(1e-7)[:, None] - log_cost.logsumexp(-1, keepdim=True)
    )
    return Probe.at(features.uplink_gram, log_snr.expand_as(log_cost)), (2 * log_cost).softmax(-1)
