"""The built-in losses. A loss maps a predictor and a batch to a scalar."""

from collections.abc import Callable

import torch
from torch import Tensor

from ..model._absent_users import has_absent_users, without_absent_users
from ..model._physics import abs2, received_power
from ..model._problem import Problem, make_problem
from ..model._solution import Status
from ..model._system import System, system_from
from ..networks._predictor import Predictor
from ..recipes._supply import Samples
from ..solvers.common._normalised import normalise
from ..solvers.common._numerics import unit_power
from ..solvers.engine._chunks import has_channels
from ..solvers.uplink._given_beams import GivenBeams, uplink_under
from ..support._ties import clamp, greatest
from ..support._user_code import imported_function
from ._data_module import true_links

Loss = Callable[[Predictor, Samples], Tensor]
_SHORTFALL_PENALTY = 20.0  # in nats, so that a sample short of energy counts as a rate under 2e-9


def decide(predictor: Predictor, batch: Samples) -> tuple[Tensor, Tensor]:
    """The predictor's τ and beams, once it is told all that the batch says."""
    return predictor(
        batch["h"],
        batch.get("g"),
        system_from(batch),
        batch.get("fixed_tau"),
        channel_error=batch.get("channel_error"),
    )


def _mean(losses: Tensor) -> Tensor:
    return losses.sum() / max(1, len(losses))


def _missing_nats(problem: Problem, beams: Tensor) -> Tensor:
    scaled, g, _ = normalise(problem)
    got = received_power(g, unit_power(beams)) + 1e-30
    return clamp(greatest(scaled.demand(scaled.idle_energy()) / got), 1).log()


def _shortfall(batch: Samples, system: System, beams: Tensor, is_short: Tensor) -> Tensor:
    """Measure, in nats, how far the beams fall short of the worst-off user's circuit energy."""
    # An estimate is the middle of its many truths, while an observation has just one.
    links = (batch["h"], batch.get("g")) if "channel_error" in batch else true_links(batch)
    problem = make_problem(*links, system, batch.get("fixed_tau"))[0]
    rows = is_short & has_channels(problem)
    problem, beams = problem[rows].in_double(), beams[rows]
    if not has_absent_users(problem):
        return _missing_nats(problem, beams)
    return without_absent_users(
        problem, lambda part, present: {"nats": _missing_nats(part, beams[present.rows])}
    )["nats"]


def rate_loss(predictor: Predictor, batch: Samples) -> Tensor:
    """−ln(rate), or under channel error −ln of its mean over the draws. It needs no label.

    If the beams leave a user short of circuit energy, or in its harvester's dead zone, the rate is
    0 and has no gradient. Such a sample is charged for its shortfall instead.
    """
    system, (tau, beams) = system_from(batch), decide(predictor, batch)
    if not (tau.isfinite().all() and beams.isfinite().all()):
        return tau.sum() + abs2(beams).sum()  # NaN, for the trainer to skip
    h, g = (batch.get(f"true_{name}", batch.get(name)) for name in "hg")
    assert h is not None
    rate = uplink_under(h, g, system, tau, beams, GivenBeams("uplink")).rate
    rate = rate.reshape(-1, len(tau)).mean(0)
    losses = -rate[rate > 0].log()
    if len(losses) < len(rate):
        losses = torch.cat(
            [losses, _SHORTFALL_PENALTY + _shortfall(batch, system, beams, rate == 0)]
        )
    return _mean(losses)


def supervised_loss(predictor: Predictor, batch: Samples) -> Tensor:
    """The squared errors of logit τ and of S / P, neither of which depends on a beam's phase."""
    proved = batch["status"] == Status.OK
    tau, beams = (value[proved] for value in decide(predictor, batch))
    ours, best = unit_power(beams), unit_power(batch["beams"][proved])
    # ‖V Vᴴ − U Uᴴ‖² without an M×M matrix.
    own, target, shared = (
        abs2(a.mH @ b).sum((-2, -1)) for a, b in ((ours, ours), (best, best), (ours, best))
    )
    return _mean(
        own + target - 2 * shared + (torch.logit(tau) - torch.logit(batch["tau"][proved])) ** 2
    )


LOSSES: dict[str, Loss] = {"rate": rate_loss, "supervised": supervised_loss}


def loss_named(name: str) -> Loss:
    """A built-in loss, or the function at the import path `module.function`."""
    return LOSSES.get(name) or imported_function(
        name, "loss", "of a predictor and a batch", "rate, supervised or "
    )
