"""The paper's methods by name, and the options that each one takes."""

import math
from dataclasses import replace
from typing import Any

import torch

from .._problem import Array, make_problem
from .._solution import Solution
from .._system import System
from ._sample_average import SampleAverage
from .alternating._alternating import Alternating
from .baselines._tdma import Tdma
from .baselines._zero_forcing import GivenBeams, ZfJoint, ZfSeparate
from .engine._driver import refuse_transforms, run
from .engine._method import Method
from .optimal._optimal import Optimal

_ITERATIVE = ("tol", "max_iterations")
SOLVERS: dict[str, tuple[type[Method], tuple[str, ...]]] = {
    "optimal": (Optimal, _ITERATIVE),
    "alternating": (Alternating, (*_ITERATIVE, "start")),
    "zf-joint": (ZfJoint, _ITERATIVE),
    "zf-separate": (ZfSeparate, ()),
    "zf-random": (GivenBeams, ("generator",)),
    "tdma": (Tdma, ()),
    "sample-average": (SampleAverage, ("max_iterations", "generator", "channel_error")),
}
OPTIONS = {name: taken for name, (_, taken) in SOLVERS.items()} | {"learned": ("channel_error",)}


def check_options(method: str, options: dict[str, Any]) -> None:
    """Refuse options that `method` would ignore, and values that make no sense."""
    for option in options.keys() - OPTIONS[method]:
        takers = [name for name, taken in OPTIONS.items() if option in taken]
        raise ValueError(f"{option} does not apply to {method!r}, only to {', '.join(takers)}")
    tol, limit = options.get("tol", 0.1), options.get("max_iterations", 1)
    if not (isinstance(tol, float | int) and math.isfinite(tol) and 1e-9 <= tol <= 0.1):
        raise ValueError(f"tol must lie between 1e-9 and 0.1, got {tol!r}")
    if not isinstance(limit, int) or limit < 1:
        raise ValueError(f"max_iterations must be a whole number, 1 or more, got {limit!r}")
    if options.get("start", "equal") not in ("weighted", "equal"):
        raise ValueError(f"start must be 'weighted' or 'equal', got {options['start']!r}")
    if "generator" in options and not isinstance(options["generator"], torch.Generator):
        raise ValueError(f"generator must be a torch.Generator, got {options['generator']!r}")


def solve_by_name(
    h: Array,
    g: Array | None,
    system: System,
    method: str = "optimal",
    tau: float | Array | None = None,
    progress: bool = False,
    **options: Any,
) -> Solution:
    """`wpcn.solve` for the methods in `SOLVERS`, with options that have been checked."""
    problem, batch = make_problem(h, g, system, tau, options.pop("channel_error", None))
    if "generator" in OPTIONS[method]:
        options.setdefault("generator", torch.Generator().manual_seed(0))
    if method == "zf-random":
        refuse_transforms(problem)  # before vmap can complain of the draw
        generator = options.pop("generator")
        shape = (*problem.h.shape[:2], 1)
        beams = torch.randn(
            shape, dtype=torch.complex128, generator=generator, device=generator.device
        )
        problem = replace(problem, beams=beams.to(problem.h.device))
    return run(SOLVERS[method][0](**options), problem, batch, system, progress)
