"""The neural network for limited transmitters: unfolded projected gradient ascent."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from ..model._physics import abs2, unit_columns
from ..support._ties import clamp, greatest, least
from ._features import Features

_TINY = 1e-12  # of what a whole beam gives
_DIRECTIONS = 3  # that the first beams are mixed from
_NUDGE = 0.2  # of a needy user's channel in each of those after the first
_LEAST_SHARE = 0.05  # of its unlimited energy, that a user is still meant to send
_INPUTS = 7


@dataclass
class _Needs:
    """Each user's needs at a digital transmitter's optimum. `(B, K)`, as fractions of F_k."""

    features: Features
    sent: Tensor
    circuit: Tensor  # what the circuit takes

    def served(self, received: Tensor) -> Tensor:
        """`(S, B)` The share of its unlimited energy that the worst-off user can send."""
        return least((self.features.harvested(received) - self.circuit) / self.sent)

    def surplus(self, received: Tensor) -> Tensor:
        """`(S, B, K)` ln of what each user receives, over what it needs to send that share."""
        share = clamp(self.served(received), _LEAST_SHARE, 1)[..., None]
        demand = self.features.needed(self.circuit + share * self.sent)
        return ((received + _TINY) / (demand + _TINY)).log()


def _first_directions(g: Tensor, beams: Tensor, demand: Tensor) -> Tensor:
    """`(B, N, 3)` The unlimited beams, with a needy user's channel where they leave room."""
    neediest = demand.argsort(dim=-1, descending=True, stable=True)
    neediest = neediest[:, torch.arange(_DIRECTIONS, device=g.device) % g.shape[-1]]
    own = g.take_along_dim(neediest[:, None], -1)
    beams = nn.functional.pad(beams, (0, _DIRECTIONS - beams.shape[-1]))
    # In phase with the first beam, so that a user's own phase changes nothing.
    own = own * (own.conj() * beams[..., :1]).sum(1, keepdim=True).add(_TINY).sgn()
    return beams + own * own.real.new_tensor([_TINY**0.5, *[_NUDGE] * (_DIRECTIONS - 1)])


class ProjectingNetwork(nn.Module):
    """An unfolded neural network for per-antenna, analog and beacon limits, with any M, N and K.

    It starts from the exact optimum of a digital transmitter, which says what each user needs. In
    each round, one small MLP reads every user's surplus and sets its multiplier λ_k, the step and
    the momentum. The beams then move along Σ_k λ_k g_k g_kᴴV / ‖g_kᴴV‖², back onto the limits.

    Args:
        width: The size of each user's state.
        rounds: How many steps it takes.
        beams: How many energy beams it moves; an analog transmitter has 1.
        starts: How many first beams it moves side by side. The best at the end wins.

    Raises:
        ValueError: If an argument is under 1.

    Example:
        >>> import wpcn_torch as wpcn
        >>> analog = wpcn.System(transmitter="analog")
        >>> predictor = wpcn.Predictor(wpcn.ProjectingNetwork(beams=1))
        >>> bool(predictor.solve(wpcn.paper_channel(), system=analog).rate > 0)
        True
    """

    emits_beams = True

    def __init__(self, width: int = 24, rounds: int = 16, beams: int = 3, starts: int = 1) -> None:
        super().__init__()
        if min(width, rounds, beams, starts) < 1:
            raise ValueError("width, rounds, beams and starts must all be 1 or more")
        self.arguments = {"width": width, "rounds": rounds, "beams": beams, "starts": starts}
        # The first start is the unlimited beams. The others turn the weaker into the stronger.
        turns = torch.arange(starts)[:, None] * torch.arange(_DIRECTIONS) / max(starts - 1, 1)
        mix = torch.eye(_DIRECTIONS, beams).repeat(starts, 1, 1) + 0j
        mix[1:, :, 0] = torch.exp(2j * math.pi * turns[1:])
        self.mix = nn.Parameter(torch.view_as_real(mix).clone())
        self.stages = nn.Parameter(torch.zeros(rounds, width))
        self.read = nn.Linear(_INPUTS + width, width)
        self.pool = nn.Linear(width, width, bias=False)
        self.update = nn.Linear(width, width)
        # A multiplier's change and its gain, the step, the momentum.
        self.decide = nn.Linear(width, 4)
        self.time = nn.Sequential(nn.Linear(3, width), nn.SiLU(), last := nn.Linear(width, 1))
        for layer in (self.decide, last):
            nn.init.zeros_(layer.weight)
            nn.init.zeros_(layer.bias)

    def _ascend(self, g: Tensor, beams: Tensor, needs: _Needs) -> Tensor:
        """The beams `(S, B, N, L)` after the rounds."""
        log_multiplier = (
            (needs.circuit + needs.sent).log().log_softmax(-1).expand(len(beams), -1, -1)
        )
        state = log_multiplier.new_zeros(*log_multiplier.shape, self.stages.shape[-1])
        before, last_surplus = beams, None
        for stage in self.stages:
            amplitudes = g.mH @ beams
            received, multiplier = abs2(amplitudes).sum(-1) + _TINY, log_multiplier.exp()
            surplus = needs.surplus(received)
            surplus = surplus - (multiplier * surplus).sum(-1, keepdim=True)
            moved = 0 * surplus if last_surplus is None else surplus - last_surplus
            inputs = [
                *((scale * surplus).asinh() / 2 for scale in (1, 20)),
                (20 * moved).asinh() / 2,
                multiplier,
                clamp(log_multiplier, -12) / 4,
                received.log() / 4,
                (multiplier / received).asinh(),
            ]
            read = self.read(torch.cat([torch.stack(inputs, -1), state], -1)) + stage
            pooled = self.pool((multiplier[..., None] * state).sum(-2, keepdim=True))
            state = (state + self.update(nn.functional.silu(read + pooled))).tanh()
            change, gain, step, momentum = self.decide(state).unbind(-1)
            log_multiplier = (log_multiplier + change - gain.exp() * surplus.tanh()).log_softmax(-1)
            multiplier = log_multiplier.exp()
            # A user who needs little would pull without bound if the beams missed it.
            pull = g @ (amplitudes * (multiplier / (received + multiplier / 4))[..., None])
            step, momentum = ((multiplier * v).sum(-1)[..., None, None] for v in (step, momentum))
            moved_beams = beams + step.exp() * pull + momentum.tanh() * (beams - before)
            before, beams, last_surplus = beams, needs.features.to_limits(moved_beams), surplus
        return beams

    def forward(self, features: Features) -> tuple[Tensor, Tensor]:
        """Predict τ and the energy beams.

        Args:
            features: The inputs for B samples.

        Returns:
            The logit of τ `(B,)`, and the beams `(B, N, L)` at a total power of 1.
        """
        tau, unlimited, sent = features.unlimited()
        needs = _Needs(features, sent + _TINY, features.circuit_share / tau[:, None])
        g = unit_columns(features.g)[0]
        first = _first_directions(g, unlimited, features.needed(needs.circuit + needs.sent))
        mix = torch.complex(*self.mix.unbind(-1))[:, None]
        beams = self._ascend(g, features.to_limits(first @ mix), needs)
        received = abs2(g.mH @ beams).sum(-1)
        served, best = needs.served(received).max(0)
        beams = beams[best, torch.arange(len(best), device=best.device)]
        # The logit counts from the least τ that covers the circuit energy.
        least_tau = clamp(greatest(needs.circuit / (needs.circuit + needs.sent)), high=1 - 1e-6)
        logit = clamp(tau, 1e-6, 1 - 1e-6).logit() + (1 - least_tau).log()
        loss = clamp(served, _LEAST_SHARE, 1).log()
        return logit + self.time(torch.stack([loss, tau, least_tau], -1))[:, 0], beams
