"""The downlink alone: the least power that meets a demand, and its gradient."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...kernels.interior._least_power import LEAST_POWER, LeastPowerResult
from ...kernels.runtime._threads import run_over
from ...model._physics import abs2, received_power, unit_columns
from ...support._arrays import as_array
from ...support._missing_gradients import GradientWatch, current_watch, gradient_placeholder
from ...support._transforms import first_order
from ..common._implicit import Conditions, follow_optimum, used_beams
from ..common._matrices import diagonal, inverse
from ..common._numerics import differential, orthogonal_beams, standard_beams
from ..engine._backward import warn_of_missing_gradients
from ..engine._compiled import seconds_for

_MOST_GAP = 1e-10  # however loose `tol` is, the gradients need the optimum
_SHIFT = 1e-8  # I − GΛGᴴ is singular


def _surrogates(
    g: Tensor, demand: Tensor, beams: Tensor, dual: Tensor, with_beams: bool
) -> list[Tensor]:
    """Return the power, and perhaps the beams, as tensors with the optimum's first derivative."""
    unit, gain = unit_columns(g)
    held, power = used_beams(beams), abs2(beams).sum((-2, -1))[:, None]
    wanted, delivered = demand / (gain.where(gain > 0, 1) * power), received_power(unit, held)
    lack = wanted - delivered
    moved_power = power[:, 0] * (1 + differential(dual * lack).sum(-1))
    if not with_beams:
        return [moved_power]
    # Each active user gets just its demand, and the others stay without a multiplier.
    tight = dual > -lack.detach()
    drift = -differential(wanted) * (tight & (delivered > 0))
    conditions = Conditions(
        drift, torch.diag_embed(1.0 * ~tight).double(), torch.diag_embed(tight.double())
    )
    moved = follow_optimum(unit, dual, held, conditions)[0] * moved_power.sqrt()[:, None, None]
    return [moved_power, standard_beams(orthogonal_beams(moved), beams.shape[-1])]


def _first_watts(g: Tensor, demand: Tensor, dual: Tensor) -> Tensor:
    """`(B, K)` The power's derivative in a demand that is 0. The kernel leaves such users out.

    It is 1/g_kᴴ(I − GΛGᴴ)⁻¹g_k, which is 0 for a user whom the beams reach anyway.
    """
    unit, gain = unit_columns(g)
    gram = unit.mH @ unit
    reach = diagonal(inverse(gram * -dual[:, None, :], 1 + _SHIFT) @ gram).real
    return (1 / (gain * reach)).where((demand == 0) & (gain > 0) & (reach < _SHIFT**-0.5), 0)


def _gradients(
    watch: GradientWatch | None,
    g: Tensor,
    demand: Tensor,
    beams: Tensor,
    dual: Tensor,
    ok: Tensor,
    *grad_outputs: Tensor,
) -> tuple[Tensor, ...]:
    is_sending = beams.flatten(1).any(-1)
    rows = ok & is_sending
    gradients = torch.zeros_like(g), torch.zeros_like(demand)
    leaves = g[rows].requires_grad_(), demand[rows].requires_grad_()
    if rows.any():
        with torch.enable_grad():
            outputs = _surrogates(*leaves, beams[rows], dual[rows], len(grad_outputs) > 1)
            found = torch.autograd.grad(
                outputs, leaves, [grad_output[rows] for grad_output in grad_outputs]
            )
        for gradient, part in zip(gradients, found, strict=True):
            gradient[rows] = part
    if (demand == 0).any():
        gradients[1].add_(
            (grad_outputs[0][:, None] * _first_watts(g, demand, dual)).where(ok[:, None], 0)
        )
    warn_of_missing_gradients("least_power", int((~ok & is_sending).sum()), watch)
    gradients[0][~ok & is_sending] = gradient_placeholder(watch)
    gradients[1][~ok & is_sending] = gradient_placeholder(watch)
    return gradients


class LeastPower(torch.autograd.Function):
    """Maps complex128 g `(B, N, K)` and demand `(B, K)` to power, beams, bound, ok and duals."""

    @staticmethod
    def forward(g: Tensor, demand: Tensor, tol: float) -> tuple[Tensor, ...]:
        count, antennas, users = g.shape
        beams = np.zeros((count, antennas, min(antennas, users)), complex)
        found = LeastPowerResult(np.zeros(count), np.zeros(count), beams, np.zeros((count, users)))
        arguments = as_array(g), as_array(demand), min(_MOST_GAP, tol / 30), found
        run_over(
            LEAST_POWER, arguments, count, seconds_for(antennas, users), torch.get_num_threads()
        )
        power, lower_bound, beams_found, dual = (torch.from_numpy(v).to(g.device) for v in found)
        ok = power.isfinite() & (lower_bound <= power) & (power <= lower_bound * (1 + tol))
        return power, beams_found, lower_bound.where(lower_bound <= power, 0), ok, dual

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        _, beams, lower_bound, ok, dual = output
        ctx.set_materialize_grads(False)
        ctx.watch = current_watch.get()
        ctx.mark_non_differentiable(lower_bound, ok, dual)
        ctx.save_for_backward(*inputs[:2], beams, dual, ok)

    @staticmethod
    def backward(ctx: Any, by_power: Any, by_beams: Any, *_: Any) -> Any:
        saved = ctx.saved_tensors
        by_power = saved[1].new_zeros(len(saved[1])) if by_power is None else by_power
        grad_outputs = [by_power] if by_beams is None else [by_power, by_beams]
        return *first_order(
            lambda *given: _gradients(ctx.watch, *map(Tensor.detach, given)), *saved, *grad_outputs
        ), None
