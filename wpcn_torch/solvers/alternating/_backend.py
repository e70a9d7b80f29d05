"""Calls into cvxpylayers and diffcp, whose habits would otherwise reach the user's process."""

import math
import signal
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import torch
from torch import Tensor

# Named, since cvxpylayers 1.3 has another default and the options below are diffcp's.
BACK_END = "DIFFCP"
# One job each, since diffcp's pool resets the BLAS threads of the whole process.
_CLARABEL = {
    "solve_method": "Clarabel",
    "tol_gap_abs": 1e-10,
    "tol_gap_rel": 1e-10,
    "tol_feas": 1e-10,
    "n_jobs_forward": 1,
}
# Clarabel is quicker and surer, but diffcp's derivative of its solution is off by 20% or more.
SCS = {"solve_method": "SCS", "eps": 1e-9, "max_iters": 100_000, "n_jobs_forward": 1}
# Clarabel stalls on a few programs in a hundred, and seldom on the same one with other settings.
ATTEMPTS = (
    _CLARABEL,
    _CLARABEL | {"max_step_fraction": 0.8},
    _CLARABEL | {"equilibrate_enable": False, "max_step_fraction": 0.9},
    SCS | {"eps": 1e-8},
)
# "lsmr" stays bounded where the optimum is not unique, but stops up to 0.3% short. "dense" is exact
# where it is unique, so it is taken for each sample on which the two agree this closely.
_DERIVATIVES = [{"mode": mode, "n_jobs_backward": 1} for mode in ("lsmr", "dense")]
_AGREEMENT = 0.03
_FILTERS: tuple[tuple[Any, str, type[Warning], str], ...] = (
    ("error", "(Solved/Inaccurate)", UserWarning, "diffcp"),
    ("ignore", "(__array__ implementation)", DeprecationWarning, "cvxpylayers"),
    ("ignore", "(Sparse (CSR|invariant))", UserWarning, ""),
    # In diffcp's docstrings. As an error, it would make CVXPY take diffcp for missing.
    ("ignore", "(.*invalid escape sequence)", Warning, ""),
)
# Neither the filters, the shared layers nor SCS's signal handler can serve two threads at once.
_TURN = threading.RLock()


@contextmanager
def in_the_back_end() -> Iterator[None]:
    """Adds our warning filters, and takes out just those; `catch_warnings` would undo others'."""
    with _TURN:
        added = []
        try:
            for rule in _FILTERS:
                warnings.filterwarnings(*rule)
                added.append((warnings.filters, warnings.filters[0]))
            yield
        finally:
            for filters, entry in added:
                with suppress(ValueError):
                    filters.remove(entry)  # type: ignore[attr-defined]


def call(
    layer: Any, parameters: list[Tensor], size: int, settings: dict[str, Any]
) -> tuple[Tensor, Tensor]:
    """The layer's packed S and the budgets' multipliers; NaN for each sample on which it fails."""
    from diffcp import SolverError

    try:
        with in_the_back_end():
            return layer(*parameters, solver_args=settings)
    except (SolverError, UserWarning) as error:
        interrupted = "interrupted" in str(error).lower()
    if interrupted:
        # SCS took the Ctrl-C. Hand it on, and carry on if its handler lets us.
        signal.raise_signal(signal.SIGINT)
        return call(layer, parameters, size, settings)
    if len(parameters[0]) == 1:
        spoilt = math.nan * sum(parameter.sum() for parameter in parameters) * parameters[-1]
        return spoilt[:, :1, None].expand(1, size, size), spoilt
    # diffcp gives up on the whole batch, so halve it until the culprit is alone.
    halves = zip(*(parameter.tensor_split(2) for parameter in parameters), strict=True)
    packed, multipliers = zip(
        *(call(layer, list(half), size, settings) for half in halves), strict=True
    )
    return torch.cat(packed), torch.cat(multipliers)


class ScaledCall(torch.autograd.Function):
    """`call` with SCS, with each sample's incoming gradient scaled to 1 and back.

    diffcp takes one that is under 1e-8 for zero, and powers in watts are that small.
    """

    @staticmethod
    def forward(ctx: Any, layer: Any, size: int, *parameters: Tensor) -> tuple[Tensor, Tensor]:
        with torch.enable_grad():
            ctx.leaves = [parameter.detach().requires_grad_() for parameter in parameters]
            solved = [call(layer, ctx.leaves, size, SCS | mode) for mode in _DERIVATIVES]
        ctx.packed = [packed for packed, _ in solved]
        return solved[0][0].detach(), solved[0][1].detach()

    @staticmethod
    def backward(ctx: Any, grad_output: Tensor, _: Tensor) -> tuple[Tensor | None, ...]:
        scale = grad_output.abs().amax((-2, -1), keepdim=True).clamp(min=1e-300)

        def pulled_back(packed: Tensor) -> Tensor:
            unit = (grad_output / scale).nan_to_num()
            found = torch.autograd.grad(packed, ctx.leaves, unit, retain_graph=True)
            return torch.cat([gradient.reshape(len(grad_output), -1) for gradient in found], -1)

        with in_the_back_end():
            bounded, exact = map(pulled_back, ctx.packed)
        agree = (exact - bounded).norm(dim=-1) <= _AGREEMENT * bounded.norm(dim=-1)
        chosen = exact.where(agree[:, None], bounded) * scale[:, 0]
        parts = chosen.split([leaf[0].numel() for leaf in ctx.leaves], -1)
        return (
            None,
            None,
            *(p.reshape(leaf.shape) for p, leaf in zip(parts, ctx.leaves, strict=True)),
        )
