"""What a decision that was made on estimated channels achieves on the true ones."""

from typing import NamedTuple

import torch
from torch import Tensor

from ...model._access import SDMA, access_named
from ...model._limits import with_beams
from ...model._physics import abs2, received_power, unit_columns
from ...model._problem import Problem, allows_tau, make_problem
from ...model._solution import Solution, Status
from ...model._system import System
from ...support._arrays import off_diagonal
from .._zero_forcing import ZfUplink
from ..engine._driver import run
from ..engine._inner import with_one_antenna
from ..engine._method import UplinkKind
from ..local._local import LocalSdma
from ._given_beams import GivenBeams, uplink_under

Links = tuple[Tensor, Tensor | None]

_NULLED = 1e-9  # |w_kᴴh_j|² of unit vectors, under which receiver k cancels user j
_SAME_RATE = 1e-6  # relative
_BETTER_RATE = 1e-3  # relative; single precision and a search's tolerance lose less


class DecidedDownlink(NamedTuple):
    """The part of a decision that must be fixed before the users send."""

    tau: Tensor  # (B,)
    beams: Tensor  # (B, N, L)
    was_decided: Tensor  # (B,) if false, the two above are harmless placeholders


class Achieved(NamedTuple):
    """The result of a decision on the true channels."""

    rate: Tensor  # (B,) in bit/s/Hz, and 0 for a failure
    ok: Tensor  # (B,) whether it is no failure


def looked_unserved(decision: Solution) -> Tensor:
    """`(B,)` Where beams are sent, although some user seemed to get too little from them."""
    status = decision.status
    is_short = (status == Status.ENERGY_SHORTFALL) | (status == Status.ZERO_CHANNEL)
    return is_short & decision.beams.flatten(1).any(-1)


def downlink_of(decision: Solution, system: System) -> DecidedDownlink:
    """Take τ and the beams from `decision`, so that a broken sample cannot fail its batch."""
    is_allowed = allows_tau(system, decision.tau)
    beams = decision.beams.nan_to_num(0, 0, 0)
    if system.transmitter == "analog":  # `verify` has already failed a decision with more
        beams = beams[..., :1]
    was_decided = (decision.status <= Status.NOT_CONVERGED) | looked_unserved(decision)
    return DecidedDownlink(decision.tau.where(is_allowed, 0.5), beams, was_decided & is_allowed)


def achieved_by(downlink: DecidedDownlink, uplink: Solution) -> Achieved:
    """Read the result off the `uplink` that follows `downlink` on the true channels."""
    ok = downlink.was_decided & (uplink.ok | (uplink.rate > 0))
    return Achieved(uplink.rate.where(ok, 0), ok)


def _with_downlink(
    links: Links, system: System, downlink: DecidedDownlink
) -> tuple[Problem, torch.Size]:
    problem, batch = make_problem(*links, system, downlink.tau)
    return with_beams(problem.in_double(), downlink.beams, full_power=False), batch


def _redo_uplink(decision: Solution, links: Links, system: System, kind: UplinkKind) -> Solution:
    """Solve an uplink of this `kind` on `links`, under the τ and the beams of `decision`."""
    downlink, access = downlink_of(decision, system), access_named(decision.access)
    if kind == "zero-forcing":
        return run(ZfUplink(), *_with_downlink(links, system, downlink), system)
    if kind == "power search" and system.objective == "sum":
        problem, batch = _with_downlink(links, system, downlink)
        assert problem.beams is not None
        problem = with_one_antenna(problem, received_power(problem.g, problem.beams))
        return run(LocalSdma(), problem, batch, system)
    method = GivenBeams("uplink", access)
    return uplink_under(*links, system, downlink.tau, downlink.beams, method, full_power=False)


@torch.no_grad()
def on_the_truth(
    decision: Solution, truth: Links, system: System, kind: UplinkKind = "standard"
) -> Achieved:
    """Keep τ and the beams of `decision`, and redo an uplink of this `kind` on the `truth`."""
    return achieved_by(downlink_of(decision, system), _redo_uplink(decision, truth, system, kind))


def _forces_zeros(decision: Solution, h: Tensor) -> bool:
    """Whether each receiver cancels all the other users, in every sample that has a rate."""
    is_present = decision.receivers.any(-2)  # an absent user has no receiver
    receivers = unit_columns(decision.receivers.to(h.dtype))[0]
    heard = abs2(receivers.mH @ unit_columns(h * is_present[:, None])[0])[decision.rate > 0]
    has_room = (is_present.sum(-1) <= h.shape[1])[decision.rate > 0].all()
    return bool(has_room and (heard * off_diagonal(heard) < _NULLED).all())


@torch.no_grad()
def infer_uplink_kind(
    decision: Solution, rate: Tensor, seen: Links, system: System
) -> tuple[UplinkKind, bool]:
    """Find the kind of uplink that is closest to that of a user's own method.

    Args:
        decision: The method's answer for the channels `seen`.
        rate: `(B,)` What it achieves on those, with 0 for a failure.
        seen: The estimated channels.
        system: The system that was solved for.

    Returns:
        The kind, and whether it beats the method's own uplink on those same channels.
    """
    is_served = rate > 0

    def gain_of(kind: UplinkKind) -> Tensor:
        return (_redo_uplink(decision, seen, system, kind).rate / rate)[is_served] - 1

    kind: UplinkKind = "standard"
    gain = gain_of(kind)
    if access_named(decision.access) is SDMA and (gain.abs() > _SAME_RATE).any():
        if _forces_zeros(decision, seen[0]):
            kind = "zero-forcing"
        elif system.objective == "sum" and (gain < -_BETTER_RATE).any():
            kind = "power search"  # it does better than spending every budget
    if kind != "standard":
        gain = gain_of(kind)
    return kind, bool((gain > _BETTER_RATE).any())
