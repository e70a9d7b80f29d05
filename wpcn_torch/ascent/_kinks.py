"""Which mix of the gradients around a maximum is 0. On a kink, that stands for the multipliers.

The same mix of the gradients in a parameter is the derivative of the maximum in that parameter.
"""

import torch
from torch import Tensor
from torch.linalg import vector_norm

from ..support._batch import where
from ._ascent import Evaluate
from ._hull import mixed, take_in

_RADII = (1e-6, 1e-5, 1e-4, 1e-3)  # of the probes; the first that is enough has the least bias
_RESIDUAL = 3e-4  # a mix that is shorter counts as 0


def _probe(
    evaluate: Evaluate, centre: Tensor, rows: Tensor, radius: float, room: int
) -> tuple[Tensor, Tensor]:
    """Points `(b, room, n)` within `radius`, and weights `(b, room)` that are 0 if none will do."""
    points = centre[:, None].repeat(1, room, 1)
    gradients, weights = torch.zeros_like(points), torch.zeros_like(points[..., 0])
    is_solved, going = (
        torch.zeros_like(rows, dtype=torch.bool),
        torch.arange(len(rows), device=rows.device),
    )
    heading = torch.zeros_like(centre)
    for _ in range(2 * room):
        place = going, weights[going].argmin(-1)
        points[place] = centre[going] + radius * heading
        found = evaluate(points[place], rows[going])
        gradients[place] = found.gradient(found.value)
        weights[going] = take_in(gradients[going], weights[going], place[1])
        mix = mixed(gradients[going], weights[going])
        length = vector_norm(mix, dim=-1)
        is_solved[going] = length <= _RESIDUAL
        # A mix that still climbs at the probe shows that the maximum lies further off.
        is_new = weights[place] > 0
        goes_on = (length > _RESIDUAL) & is_new & (weights[going] == 0).any(-1)
        going, heading = going[goes_on], (mix / length[:, None])[goes_on]
        if not len(going):
            break
    return points, weights.where(is_solved[:, None], 0)


def stationary_mix(evaluate: Evaluate, maximum: Tensor, most_kinks: int) -> tuple[Tensor, ...]:
    """Points `(m, n)` near each `maximum` `(B, n)`, their rows `(m,)`, and their weights `(m,)`.

    A row's weights sum to 1, and mix its gradients to about 0. A row without such a mix is left
    out. The unknowns and the value should both vary on a scale of about 1.
    """
    rows, parts = torch.arange(len(maximum), device=maximum.device), []
    for radius in _RADII:
        points, weights = _probe(evaluate, maximum[rows], rows, radius, most_kinks + 8)
        row, place = torch.where(weights > 0)
        parts.append((points[row, place], rows[row], weights[row, place]))
        rows = rows[where(~weights.any(-1))]
        if not len(rows):
            break
    return tuple(map(torch.cat, zip(*parts, strict=True)))
