"""The two losses. Each is a mean over the samples that can be served."""

import torch
from torch import Tensor

from ..._physics import abs2
from ..._solution import Status
from ...solvers.core._numerics import unit_power
from ..data._sources import Samples
from ..networks._predictor import Predictor
from ._data_module import system_of


def _mean(losses: Tensor) -> Tensor:
    return losses.sum() / max(1, len(losses))


def rate_loss(predictor: Predictor, batch: Samples) -> Tensor:
    """−ln(rate). It differs from −ln(share of the optimum) by a constant, so it needs no label."""
    solution = predictor.solve(batch["h"], batch.get("g"), system_of(batch))
    return _mean(-solution.rate[solution.ok].log())


def supervised_loss(predictor: Predictor, batch: Samples) -> Tensor:
    """The squared errors of logit τ and of S / P, neither of which depends on a beam's phase."""
    proved = batch["status"] == Status.OK
    tau, beams = (
        value[proved] for value in predictor(batch["h"], batch.get("g"), system_of(batch))
    )
    ours, best = unit_power(beams), unit_power(batch["beams"][proved])
    # ‖V Vᴴ − U Uᴴ‖² without an M×M matrix.
    own, target, shared = (
        abs2(a.mH @ b).sum((-2, -1)) for a, b in ((ours, ours), (best, best), (ours, best))
    )
    return _mean(
        own + target - 2 * shared + (torch.logit(tau) - torch.logit(batch["tau"][proved])) ** 2
    )


LOSSES = {"rate": rate_loss, "supervised": supervised_loss}
