"""The gradient of a local optimum's rate, by the envelope theorem.

At a smooth maximum it is the gradient with the decision held. On a kink, such as a tie between
users or a peak power that just binds, it is the mix of those on all sides that is stationary.
"""

from dataclasses import replace

import torch
from torch import Tensor

from ...ascent._ascent import differentiated
from ...ascent._kinks import stationary_mix
from ..core._numerics import change
from ._landscape import Landscape

_FINE = 1e3  # per share of a circuit's energy that is unpaid; it makes that constraint a kink


def _log_rate(landscape: Landscape, point: Tensor) -> Tensor:
    rate, slack = landscape.rate(point)
    return rate.log() if slack is None else rate.log() + _FINE * slack.clamp(max=0).sum(-1)


def relative_change(landscape: Landscape, point: Tensor) -> Tensor:
    """`(B,)` Zeros with the gradient of ln(rate) at the maximum `point`; NaN if none is found.

    The landscape has no basis, since that would move with the channels.
    """
    held = replace(landscape, problem=landscape.problem.map(Tensor.detach))
    evaluate = differentiated(lambda points, rows: (_log_rate(held[rows], points), None))
    points, rows, weights = stationary_mix(evaluate, point, 3 * landscape.problem.h.shape[-1])
    is_found = torch.zeros_like(point[:, 0], dtype=torch.bool).index_fill(0, rows, True)
    # A sample without a mix gets a gradient of NaN, for which the engine warns.
    missing = torch.where(~is_found)[0]
    rows, points = torch.cat([rows, missing]), torch.cat([points, point[missing]])
    weights = torch.nn.functional.pad(weights, (0, len(missing)), value=torch.nan)
    moved = weights * change(_log_rate(landscape[rows], points))
    return torch.zeros_like(point[:, 0]).index_add(0, rows, moved)
