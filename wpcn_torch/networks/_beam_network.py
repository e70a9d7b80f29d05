"""The first release's neural network: unfolded rounds that turn the beams to the neediest users.

One small MLP, shared by all users, steers each round. It sees only quantities that do not change
when users are reordered, the array is rotated or a channel's phase turns.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..support._ties import clamp, greatest
from ._features import Features
from ._rounds import (
    LEAST_WEIGHT,
    LEVEL_GAIN,
    MOST_OVERSHOOT,
    TINY,
    Beams,
    Probe,
    Round,
    RoundsNetwork,
    dot,
    first_log_snr,
    squash,
)

_Round = Round  # its name in released pickles
_LOG_SPAN = 60.0  # a user whose load is e⁻⁶⁰ of the greatest needs nothing
_MOST_CIRCUIT_SHARE = 0.95  # of the weighted energy; rough multipliers can put it past 1
# The scale at which each unbounded input is squashed.
_SURPLUS_FINE, _SURPLUS_COARSE, _LEAD, _NEED, _MULTIPLIER = 0.15, 1.5, 0.5, 4.0, 0.5
_SINR, _IMBALANCE, _NOISE_SHARE, _OVERSHOOT, _LOGIT = 5.0, 1.0, 3.0, 3.0, 4.0
_INPUTS, _SUMMARIES = 14, 3


@dataclass
class _Needs:
    """What the balanced uplink near a probe asks of the downlink. `(B, K)` unless marked."""

    log_snr: Tensor  # balanced
    log_load: Tensor
    log_need: Tensor  # ln d, with the greatest at 0
    need: Tensor
    weight: Tensor  # each user's share of the weighted load
    circuits: Tensor  # (B, 1) their share of the weighted energy
    log_sinr: Tensor  # (B, 1)
    overshoot: Tensor  # (B, 1)

    @staticmethod
    def at(features: Features, probe: Probe, multiplier: Tensor) -> "_Needs":
        circuit, log_sinr = features.circuit_share, probe.log_sinr.mean(-1, keepdim=True)
        balanced = log_sinr + probe.log_penalty
        log_load = balanced - features.log_snr
        top = greatest(log_load, keepdim=True)
        load = clamp(log_load - top, -_LOG_SPAN).exp()
        weighted_load = dot(multiplier, load) + LEAST_WEIGHT
        # The demand d = ω (load + circuit) + circuit, with ω set by λ·d = 1.
        circuits = clamp(dot(multiplier, circuit), high=_MOST_CIRCUIT_SHARE)
        running = circuit * clamp(-top, high=_LOG_SPAN).exp()
        need = (load + running) * (1 - circuits) / (
            weighted_load + dot(multiplier, running)
        ) + circuit
        need = need / greatest(need, keepdim=True)
        weight = (multiplier * load + LEAST_WEIGHT / load.shape[-1]) / weighted_load
        overshoot = probe.overshoot(top + weighted_load.log(), weight, log_sinr)
        return _Needs(
            balanced, log_load, (need + TINY).log(), need, weight, circuits, log_sinr, overshoot
        )


def _inputs(features: Features, probe: Probe, needs: _Needs, beams: Beams) -> Tensor:
    """`(B, K, _INPUTS)` What the MLP sees of each user."""
    users = needs.need.shape[-1]
    ratio, surplus = beams.surplus(needs.log_need)
    inputs = [
        squash(surplus, _SURPLUS_FINE),
        squash(surplus, _SURPLUS_COARSE),
        squash(ratio - dot(needs.weight, ratio), _LEAD),
        squash(needs.log_need, _NEED),
        needs.need,
        beams.multiplier,
        squash(beams.multiplier * users, _MULTIPLIER),
        needs.weight,
        features.circuit_share,
        squash(probe.log_sinr, _SINR),
        squash(needs.log_snr - probe.log_snr, _IMBALANCE),
        squash(probe.noise_share.log(), _NOISE_SHARE),
        squash(needs.overshoot, _OVERSHOOT).expand_as(ratio),
        torch.full_like(ratio, users**-0.5),
    ]
    return torch.stack(inputs, -1)


def _next_log_snr(probe: Probe, needs: _Needs, pace: Tensor, level_step: Tensor) -> Tensor:
    """`(B, K)` The next ln SNRs: balanced at the learned `pace`, and moved toward the best SINR."""
    overshoot = clamp(needs.overshoot, -MOST_OVERSHOOT, MOST_OVERSHOOT)
    level = dot(needs.weight, level_step) - LEVEL_GAIN * overshoot
    return needs.log_snr + pace * (needs.log_snr - probe.log_snr) + level


class BeamNetwork(RoundsNetwork):
    """An unfolded, permutation-equivariant neural network for any M, K, power, noise and circuits.

    It cannot see harvester curves, rate weights, a fixed τ or channel error; `SteeringNetwork` can.

    Args:
        width: The size of each user's hidden state.
        rounds: How many times the beams are corrected. Time grows in proportion.
        beams: The most energy beams that it emits.

    Raises:
        ValueError: If an argument is under 1.

    Example:
        >>> import wpcn_torch as wpcn
        >>> bool(wpcn.Predictor(wpcn.BeamNetwork()).solve(wpcn.paper_channel()).rate > 0)
        True
    """

    def __init__(self, width: int = 24, rounds: int = 3, beams: int = 3) -> None:
        super().__init__(_INPUTS, _SUMMARIES, width, rounds, beams)
        self.beams = beams

    def forward(self, features: Features) -> tuple[Tensor, Tensor]:
        """Predict τ and the energy beams.

        Args:
            features: The inputs for B samples of K users.

        Returns:
            The logit of τ `(B,)`, and the beams' complex coefficients `(B, K, L)`.
        """
        gram, log_cost = features.downlink_gram, -features.log_snr
        probe = Probe.at(features.uplink_gram, first_log_snr(log_cost).expand_as(log_cost))
        multiplier = (2 * log_cost).softmax(-1)
        needs = _Needs.at(features, probe, multiplier)
        beams = Beams.first(
            gram, needs.need, multiplier, min(self.beams, max(1, gram.shape[-1] // 2))
        )
        state = log_cost.new_empty(0)
        for done, layer in enumerate(self.rounds, 1):
            state, outputs = layer(state, _inputs(features, probe, needs, beams), needs.weight)
            release, aim, momentum, pace, level_step = outputs.unbind(-1)
            beams = beams.turn(gram, needs.log_need, release, aim, momentum)
            if done < len(self.rounds):
                probe = Probe.at(
                    features.uplink_gram, _next_log_snr(probe, needs, pace, level_step)
                )
                needs = _Needs.at(features, probe, beams.multiplier)
        return self._logit(state, probe, needs, beams), beams.coefficients

    def _logit(self, state: Tensor, probe: Probe, needs: _Needs, beams: Beams) -> Tensor:
        """`(B,)` The logit of the τ that just serves the neediest user, plus a correction."""
        logit = greatest(needs.log_load - (beams.harvest / beams.power).log(), keepdim=True)
        overshoot = probe.overshoot(logit, needs.weight, needs.log_sinr)
        summary = [
            (needs.weight[:, None, :] @ state)[:, 0],
            squash(overshoot, _OVERSHOOT),
            squash(logit, _LOGIT),
            needs.circuits,
        ]
        correction = self.tau_head(torch.cat(summary, -1))
        return (logit + correction - clamp(overshoot, -MOST_OVERSHOOT, MOST_OVERSHOOT) / 2)[:, 0]
