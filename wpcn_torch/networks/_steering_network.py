"""The pretrained neural network: the solver's own iteration, unfolded and steered by an MLP.

Each round works out what the uplink needs of the downlink, shows that to the MLP, and lets it
steer one turn of the beams and one step of the uplink. The MLP is shared by all users, and sees
nothing that changes when they are reordered, the array is rotated or a channel's phase turns.

Its steps must stay finite in single precision, whatever the weights say. Stored weights depend on
every constant here, so change a copy. Copy `_rounds.py` and `../support/_ties.py` with it, and
import `Features` from `wpcn_torch`.
"""

from dataclasses import dataclass

import torch
from torch import Tensor, nn

from ..support._ties import clamp, greatest
from ._features import Features
from ._rounds import (
    LEAST_WEIGHT,
    LEVEL_GAIN,
    MOST_OVERSHOOT,
    TINY,
    Beams,
    Probe,
    RoundsNetwork,
    dot,
    first_log_snr,
    squash,
)
from ._rounds import Round as Round  # released pickles look for it here

_FIRST_SHARE = 0.7  # of a full beam: what users are taken to get before there are any beams
_LOG_RANGE = (-35.0, 35.0)  # of SNRs and loads, so that their products fit single precision
_LEAST_ENERGY, _LEAST_HEADROOM, _LEAST_ELASTICITY = 1e-9, 1e-3, 0.03
_NUDGE = 0.05  # of the received power, to measure the harvester's elasticity
_FINE, _MIDDLING, _COARSE = 0.1, 1.0, 4.0  # the sizes of the differences that an input resolves
_INPUTS, _SUMMARIES = 21, 4


@dataclass
class _Needs:
    """What the balanced uplink near a probe asks of the downlink. `(B, K)` unless marked."""

    log_snr: Tensor  # balanced for the rate weights
    log_need: Tensor  # ln d, with the greatest at 0
    share: Tensor  # of a full beam, that each user now receives
    weight: Tensor  # each user's part in the weighted harvest
    elasticity: Tensor  # d ln φ / d ln x where each user now is
    headroom: Tensor  # (B, 1) the part of the harvest that the circuits leave
    logit: Tensor  # (B, 1) of the τ that pays for this uplink
    overshoot: Tensor  # (B, 1) about how far ln q lies above its best

    @staticmethod
    def at(features: Features, probe: Probe, share: Tensor, multiplier: Tensor) -> "_Needs":
        asked = features.rate_weights / features.rate_weights.mean(-1, keepdim=True)
        nats = asked * nn.functional.softplus(probe.log_sinr).mean(-1, keepdim=True) + TINY
        log_sinr = nats + (-(-nats).expm1()).log()
        log_snr = log_sinr + probe.log_penalty
        load = clamp(log_snr - features.log_snr, *_LOG_RANGE).exp()
        got, more = (features.harvested(share * f) + _LEAST_ENERGY for f in (1, 1 + _NUDGE))
        elasticity = (more / got - 1) / _NUDGE + _LEAST_ELASTICITY
        weight = _normalised(multiplier * share + LEAST_WEIGHT * _normalised(load))

        # The energy is base + length · direction, with the length that the weighted users can pay.
        base, direction = features.circuit_share, load + features.circuit_share
        if features.tau is not None:
            base, direction = (
                base / features.tau[:, None],
                load * (1 / features.tau[:, None] - 1 + _LEAST_ENERGY),
            )
        headroom = clamp(1 - dot(weight, base / got), _LEAST_HEADROOM)
        length = headroom / dot(weight, direction / got)
        need = features.needed(base + length * direction) + TINY
        if features.tau is None:
            valued = _normalised(weight / elasticity)
            overshoot = probe.overshoot(
                dot(valued, load / got).log(), valued, dot(valued, log_sinr)
            )
        else:
            overshoot = -length.log() / LEVEL_GAIN
        log_need = (need / greatest(need, keepdim=True)).log()
        overshoot = clamp(overshoot, -MOST_OVERSHOOT, MOST_OVERSHOOT)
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


def _inputs(features: Features, probe: Probe, needs: _Needs, beams: Beams) -> Tensor:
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
        beams.multiplier,
        squash(beams.multiplier * users, _MIDDLING),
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
    """An unfolded, permutation-equivariant neural network for any size of channel.

    Each round runs one step of the solver's own iteration, whose step sizes a small MLP sets. It
    sees the harvester, the rate weights, a fixed τ and the channel error.

    Args:
        width: The size of each user's hidden state.
        rounds: How many times the beams are corrected. Time grows in proportion.
        beams: The most energy beams that it emits.

    Raises:
        ValueError: If an argument is under 1.

    Notes:
        To vary it, copy three files from the package: `networks/_steering_network.py`,
        `networks/_rounds.py` and `support/_ties.py`. Point their imports at each other, and import
        `Features` from `wpcn_torch`.

    Example:
        >>> import wpcn_torch as wpcn
        >>> bool(wpcn.Predictor(wpcn.SteeringNetwork()).solve(wpcn.paper_channel()).rate > 0)
        True
    """

    def __init__(self, width: int = 32, rounds: int = 4, beams: int = 4) -> None:
        super().__init__(_INPUTS, _SUMMARIES, width, rounds, beams)

    def forward(self, features: Features) -> tuple[Tensor, Tensor]:
        """Predict τ and the energy beams.

        Args:
            features: The inputs for B samples of K users.

        Returns:
            The logit of τ `(B,)`, and the beams' complex coefficients `(B, K, L)`.
        """
        gram = features.downlink_gram
        probe, multiplier = _first_probe(features)
        needs = _Needs.at(features, probe, torch.full_like(multiplier, _FIRST_SHARE), multiplier)
        count = min(self.arguments["beams"], (gram.shape[-1] + 1) // 2)
        beams, state = (
            Beams.first(gram, needs.log_need.exp(), multiplier, count),
            multiplier.new_empty(0),
        )
        for done, layer in enumerate(self.rounds, 1):
            state, outputs = layer(state, _inputs(features, probe, needs, beams), needs.weight)
            release, aim, momentum, pace, level_step = outputs.unbind(-1)
            beams = beams.turn(gram, needs.log_need, release, aim * needs.headroom, momentum)
            if done < len(self.rounds):
                step = pace * (needs.log_snr - probe.log_snr) + dot(needs.weight, level_step)
                log_snr = needs.log_snr + step - LEVEL_GAIN * needs.overshoot
                probe = Probe.at(features.uplink_gram, clamp(log_snr, *_LOG_RANGE))
            needs = _Needs.at(
                features, probe, clamp(beams.harvest / beams.power, high=1), beams.multiplier
            )
        summary = [squash(value, _COARSE) for value in (needs.overshoot, needs.logit)]
        summary += [
            needs.headroom,
            squash(features.channel_error[:, None], _FINE),
            (needs.weight[:, None, :] @ state)[:, 0],
        ]
        logit = needs.logit - needs.overshoot / 2 + self.tau_head(torch.cat(summary, -1))
        return logit[:, 0], beams.coefficients


def _first_probe(features: Features) -> tuple[Probe, Tensor]:
    """Guess the first SNRs, as if without interference, and the first multipliers."""
    log_cost = (
        features.rate_weights / features.rate_weights.mean(-1, keepdim=True)
    ).log() - features.log_snr
    log_snr = (
        first_log_snr(log_cost)
        if features.tau is None
        else features.tau.logit(1e-7)[:, None] - log_cost.logsumexp(-1, keepdim=True)
    )
    return Probe.at(features.uplink_gram, log_snr.expand_as(log_cost)), (2 * log_cost).softmax(-1)
