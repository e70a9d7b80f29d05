"""The default network: a few learned rounds that turn the beams toward the users left short.

One small MLP, shared by all users, steers each round. It sees only quantities that do not change
when users are reordered, the array is rotated or a channel's phase turns.
"""

from dataclasses import dataclass

import torch
from torch import Tensor, nn

from ..._physics import abs2
from ...solvers.core._numerics import add_diagonal, diagonal, dot, inverse, real_product, solve
from ._features import Features

_TINY = 1e-18  # its square, and the cube of its inverse root, fit single precision
_FAINT = 1e-7  # an amplitude that gives a phase to a user whom no beam reaches
_MOST_LOG_SNR = 11.5  # a probe at a higher SNR would be singular in single precision
_LOG_SPAN = 60.0  # a user whose load is e⁻⁶⁰ of the greatest needs nothing
_INPUTS = 14
_OUTPUTS = 5


@dataclass
class _Probe:
    """How the MMSE uplink behaves at trial SNRs. All `(B, K)`."""

    log_penalty: Tensor  # ln(SNR / SINR)
    log_sinr: Tensor
    noise_share: Tensor  # of what disturbs each user

    @staticmethod
    def at(gram: Tensor, log_snr: Tensor) -> "_Probe":
        root = (log_snr.clamp(-30, _MOST_LOG_SNR) / 2).exp()
        scaled = gram * (root[:, :, None] * root[:, None, :])
        error = inverse(add_diagonal(scaled, 1.0))
        mse = diagonal(error).real.clamp(min=1e-7)
        captured = real_product(scaled, error).sum(-1).clamp(min=_TINY)
        log_penalty = (root * root * mse / captured).log()
        others = 1 - torch.eye(gram.shape[-1], dtype=mse.dtype, device=gram.device)
        interference = (abs2(error) * others).sum(-1) / (mse * captured)
        return _Probe(log_penalty, log_snr - log_penalty, (1 - interference).clamp(1e-5, 1))

    def overshoot(self, log_load: Tensor, weight: Tensor) -> Tensor:
        """`(B, 1)` Roughly ln λ·b: positive where a lower SINR would give a higher rate."""
        log_sinr = self.log_sinr.mean(-1, keepdim=True)
        sinr = log_sinr.clamp(-4, 40).exp()
        # ξ(γ)/γ, which is proportional to γ where the clamp holds.
        excess = ((1 + 1 / sinr) * sinr.log1p() - 1) * (log_sinr + 4).clamp(max=0).exp()
        share = dot(weight, self.noise_share).clamp(1e-5, 1)
        return log_load + ((1 - share + excess) / share).log()


def _first_beams(gram: Tensor, need: Tensor, count: int) -> Tensor:
    """`(B, K, L)` What each user gets when each beam in turn points at whoever is shortest."""
    columns, harvest = [], torch.zeros_like(need)
    shortfall = need
    for _ in range(count):
        gap, user = shortfall.max(-1, keepdim=True)
        column = gram.gather(-1, user[:, None].expand(-1, gram.shape[-1], 1))[..., 0]
        columns.append(column * gap.clamp(min=1e-12).sqrt())
        harvest = harvest + abs2(columns[-1])
        shortfall = need * need / (need + 3 * harvest + _TINY)
        shortfall = shortfall.scatter(-1, user, 0)
    return torch.stack(columns, -1)


def _squash(value: Tensor, scale: float) -> Tensor:
    return (value / scale).tanh()


class _Round(nn.Module):
    """Updates each user's state from its inputs and from a price-weighted mean over the users."""

    def __init__(self, width: int, first: bool) -> None:
        super().__init__()
        self.read = nn.Linear(_INPUTS, width)
        self.own = None if first else nn.Linear(width, width, bias=False)
        self.shared = nn.Linear(width, width, bias=False)
        self.mix = nn.Linear(width, width)
        self.head = nn.Linear(width, _OUTPUTS)
        # Starts out as the plain iteration, which is already fair.
        nn.init.zeros_(self.head.weight)
        nn.init.zeros_(self.head.bias)

    def forward(self, state: Tensor, inputs: Tensor, weight: Tensor) -> tuple[Tensor, Tensor]:
        seen = self.read(inputs)
        seen = (seen if self.own is None else seen + self.own(state)).relu()
        state = (self.mix(seen) + self.shared(weight[:, None, :] @ seen)).relu()
        return state, self.head(state)


class BeamNetwork(nn.Module):
    """An equivariant network for any M, K, power, noise and circuit energy.

    Args:
        width: The size of each user's state.
        rounds: How many times the beams are corrected. Time grows in proportion.
        beams: The most energy beams that it emits.
    """

    def __init__(self, width: int = 24, rounds: int = 3, beams: int = 3) -> None:
        super().__init__()
        if min(width, rounds, beams) < 1:
            raise ValueError(
                f"width, rounds and beams must be 1 or more, got {width, rounds, beams}"
            )
        self.arguments = {"width": width, "rounds": rounds, "beams": beams}
        self.beams = beams
        self.rounds = nn.ModuleList(_Round(width, first=not index) for index in range(rounds))
        self.tau_head = nn.Sequential(nn.Linear(width + 3, width), nn.ReLU(), nn.Linear(width, 1))

    def forward(self, features: Features) -> tuple[Tensor, Tensor]:
        """The logit of τ `(B,)`, and the beams' complex coefficients `(B, K, L)`."""
        gram, circuit, log_cost = features.downlink_gram, features.circuit_share, -features.log_snr
        users = gram.shape[-1]
        pooled = -log_cost.logsumexp(-1, keepdim=True)
        log_snr = (
            torch.minimum(pooled / 2 + 0.3, 0.75 * pooled + 2.5) + pooled.relu() / 4
        ).expand_as(log_cost)
        price = (2 * log_cost).softmax(-1)
        probe = _Probe.at(features.uplink_gram, log_snr)
        state, amplitudes, previous = log_cost.new_empty(0), None, None
        for index, layer in enumerate(self.rounds):
            balanced = probe.log_sinr.mean(-1, keepdim=True) + probe.log_penalty
            log_load = log_cost + balanced
            top = log_load.amax(-1, keepdim=True)
            relative = (log_load - top).clamp(min=-_LOG_SPAN)
            load = relative.exp()
            priced_load = dot(price, load) + 1e-6
            # The demand d = ω (load + circuit) + circuit, with ω set by λ·d = 1.
            fixed = dot(price, circuit).clamp(max=0.95)
            running = circuit * (-top).clamp(max=_LOG_SPAN).exp()
            need = (load + running) * (1 - fixed) / (priced_load + dot(price, running)) + circuit
            need = need / need.amax(-1, keepdim=True)
            if amplitudes is None:
                amplitudes = _first_beams(gram, need, min(self.beams, max(1, users // 2))) + _FAINT
            harvest = abs2(amplitudes).sum(-1) + _TINY
            log_need = (need + _TINY).log()
            ratio = harvest.log() - log_need
            surplus = ratio - ratio.amin(-1, keepdim=True)
            weight = price * load + 1e-6 / users
            weight = weight / priced_load
            overshoot = probe.overshoot(top + priced_load.log(), weight)
            inputs = [
                _squash(surplus, 0.15),
                _squash(surplus, 1.5),
                _squash(ratio - dot(weight, ratio), 0.5),
                _squash(log_need, 4),
                need,
                price,
                _squash(price * users, 0.5),
                weight,
                circuit,
                _squash(probe.log_sinr, 5),
                _squash(balanced - log_snr, 1),
                _squash(probe.noise_share.log(), 3),
                _squash(overshoot, 3).expand_as(need),
                torch.full_like(need, users**-0.5),
            ]
            state, outputs = layer(state, torch.stack(inputs, -1), weight)
            release, aim, momentum, pace, retreat = outputs.unbind(-1)

            direction = amplitudes * harvest.rsqrt()[..., None]
            heading = direction
            if previous is not None:
                heading = direction + momentum[..., None] * (direction - previous)
                heading = heading * (abs2(heading).sum(-1, keepdim=True) + _TINY).rsqrt()
            # Least-power weights that give the held users their need along these headings.
            overlap = real_product(gram, heading @ heading.mH)
            looseness = (4 * release + 3 * _squash(surplus, 1) - 2).clamp(-7, 9).exp()
            target = (log_need / 2 + _squash(aim, 1)).exp()
            strength = solve(add_diagonal(overlap, looseness), target)
            coefficients = heading * strength[..., None]
            amplitudes, previous = gram @ coefficients + _FAINT * heading, direction
            harvest = abs2(amplitudes).sum(-1) + _TINY
            power = real_product(coefficients, amplitudes).sum((-2, -1))[:, None].clamp(min=_TINY)
            price = (strength.relu() * harvest.rsqrt()).clamp(max=1)

            if index + 1 < len(self.rounds):
                level = dot(weight, retreat) - 0.6 * overshoot.clamp(-8, 8)
                log_snr = balanced + pace * (balanced - log_snr) + level
                probe = _Probe.at(features.uplink_gram, log_snr)
        # The odds of τ at which the neediest user just meets its load, then a learned correction.
        log_odds = (log_load - (harvest / power).log()).amax(-1, keepdim=True)
        overshoot = probe.overshoot(log_odds, weight)
        summary = [
            (weight[:, None, :] @ state)[:, 0],
            _squash(overshoot, 3),
            _squash(log_odds, 4),
            fixed,
        ]
        correction = self.tau_head(torch.cat(summary, -1)) - overshoot.clamp(-8, 8) / 2
        return (log_odds + correction)[:, 0], coefficients
