"""The parts that the unfolded neural networks share: the MMSE uplink, the beams and the MLP.

Its steps must stay finite in single precision, whatever the weights say. Stored weights depend on
every constant here.
"""

from dataclasses import dataclass

import torch
from torch import Tensor, nn

from ..support._ties import clamp, least, minimum

TINY = 1e-18  # its square, and the cube of its inverse root, fit single precision
LEAST_WEIGHT = 1e-6  # keeps a mean over the users defined when no multiplier is left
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


def dot(a: Tensor, b: Tensor) -> Tensor:
    """Σ a b over the users, whose axis is kept."""
    return (a * b).sum(-1, keepdim=True)


def _real_product(a: Tensor, b: Tensor) -> Tensor:
    return torch.addcmul(a.real * b.real, a.imag, b.imag)


def _abs2(a: Tensor) -> Tensor:
    return _real_product(a, a)


def squash(value: Tensor, scale: float) -> Tensor:
    """Map `value` into (−1, 1). `scale` is the size of the differences that matter."""
    return (value / scale).tanh()


def first_log_snr(log_cost: Tensor) -> Tensor:
    """`(B, 1)` About the best ln q for users of these costs `(B, K)`."""
    pooled = -log_cost.logsumexp(-1, keepdim=True)
    low, high = (slope * pooled + offset for slope, offset in (_LOW_SNR_FIT, _HIGH_SNR_FIT))
    return minimum(low, high) + _EXTRA_SLOPE * pooled.relu()


@dataclass
class Probe:
    """The MMSE uplink at trial SNRs. All `(B, K)`."""

    log_snr: Tensor
    log_penalty: Tensor  # ln(SNR / SINR)
    log_sinr: Tensor
    noise_share: Tensor  # of what disturbs each user

    @staticmethod
    def at(gram: Tensor, log_snr: Tensor) -> "Probe":
        """Apply MMSE receivers to the uplink with this `gram` `(B, K, K)`."""
        root = (clamp(log_snr, *_LOG_SNR_RANGE) / 2).exp()
        scaled = gram * (root[:, :, None] * root[:, None, :])
        identity = torch.eye(gram.shape[-1], dtype=root.dtype, device=gram.device)
        error = torch.linalg.inv_ex(scaled + identity)[0]
        mse = clamp(error.diagonal(dim1=-2, dim2=-1).real, _LEAST_MSE)
        captured = clamp(_real_product(scaled, error).sum(-1), TINY)
        log_penalty = (root * root * mse / captured).log()
        interference = (_abs2(error) * (1 - identity)).sum(-1) / (mse * captured)
        noise_share = clamp(1 - interference, _LEAST_NOISE_SHARE, 1)
        return Probe(log_snr, log_penalty, log_snr - log_penalty, noise_share)

    def overshoot(self, log_load: Tensor, weight: Tensor, log_sinr: Tensor) -> Tensor:
        """`(B, 1)` Estimate how far the SINR is above the one of the highest rate."""
        sinr = clamp(log_sinr, *_LOG_SINR_RANGE).exp()
        # ξ(γ)/γ, which is proportional to γ where the clamp holds.
        below = clamp(log_sinr - _LOG_SINR_RANGE[0], high=0)
        excess = ((1 + 1 / sinr) * sinr.log1p() - 1) * below.exp()
        share = clamp(dot(weight, self.noise_share), _LEAST_NOISE_SHARE, 1)
        return log_load + ((1 - share + excess) / share).log()


@dataclass
class Beams:
    """Energy beams as the users receive them."""

    amplitudes: Tensor  # (B, K, L)
    harvest: Tensor  # (B, K) the power that each user receives
    multiplier: Tensor  # (B, K) λ
    power: Tensor  # (B, 1) that they take
    coefficients: Tensor  # (B, K, L) on the unit downlink channels
    direction: Tensor | None = None  # (B, K, L) the unit rows of the amplitudes before these

    @staticmethod
    def first(gram: Tensor, need: Tensor, multiplier: Tensor, count: int) -> "Beams":
        """Point each of `count` beams in turn at the user whose need is least met."""
        columns, harvest = [], torch.zeros_like(need)
        shortfall = need
        for _ in range(count):
            gap, user = shortfall.max(-1, keepdim=True)
            column = gram.gather(-1, user[:, None].expand(-1, gram.shape[-1], 1))[..., 0]
            columns.append(column * clamp(gap, _LEAST_SHORTFALL).sqrt())
            harvest = harvest + _abs2(columns[-1])
            shortfall = need * need / (need + _HARVEST_RELIEF * harvest + TINY)
            shortfall = shortfall.scatter(-1, user, 0)
        amplitudes = torch.stack(columns, -1) + _FAINT
        harvest = _abs2(amplitudes).sum(-1) + TINY
        return Beams(amplitudes, harvest, multiplier, dot(multiplier, harvest), amplitudes)

    def surplus(self, log_need: Tensor) -> tuple[Tensor, Tensor]:
        """`(B, K)` ln(harvest / need), and the same above that of the neediest user."""
        ratio = self.harvest.log() - log_need
        return ratio, ratio - least(ratio, keepdim=True)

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
        looseness = clamp(log_looseness, *_LOG_LOOSENESS_RANGE).exp()
        wanted = (log_need / 2 + squash(aim, 1)).exp()
        strength = torch.linalg.solve_ex(overlap + looseness.diag_embed(), wanted[..., None])[0][
            ..., 0
        ]
        coefficients = heading * strength[..., None]
        amplitudes = gram @ coefficients + _FAINT * heading
        harvest = _abs2(amplitudes).sum(-1) + TINY
        power = clamp(_real_product(coefficients, amplitudes).sum((-2, -1))[:, None], TINY)
        multiplier = clamp(strength.relu() * harvest.rsqrt(), high=1)
        return Beams(amplitudes, harvest, multiplier, power, coefficients, direction)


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
