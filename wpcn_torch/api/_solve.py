"""`wpcn.solve`."""

import importlib
import math
from functools import cache
from typing import Any

import torch

from ..kernels.runtime._compile import no_fork
from ..model._access import SDMA
from ..model._problem import Array, make_problem
from ..model._solution import Solution
from ..model._system import DEFAULT_SYSTEM, System, unsupported
from ..model._values import Given
from ..solvers.engine._driver import run
from ..solvers.engine._method import Method, UplinkKind
from ..solvers.local._exact import exact_method, is_exact
from ..support._conversions import as_scalar
from ..support._transforms import eager
from ._methods import LISTINGS

_COUNTS = ("max_iterations", "restarts")
_ON_ESTIMATES = (
    ", which aim at the mean rate over the error. Any other method takes the estimate for the "
    "truth: leave it out, and score the answer on the true channels with "
    "compare(..., channel_error=...), `wpcn eval --channel-error` or UplinkLayer"
)


@cache
def _method_class(name: str) -> type[Method]:
    module, _, kind = LISTINGS[name].home.partition(":")
    with no_fork:
        return getattr(importlib.import_module(f"..{module}", __package__), kind)


def uplink_kind_of(method: str) -> UplinkKind:
    """Tell how the method of this name chooses its receivers and powers."""
    return _method_class(method).uplink


def checked_options(method: str, **options: Any) -> dict[str, Any]:
    """Check a method's name and its options, and return the options that were given."""
    if method not in LISTINGS:
        raise ValueError(f"unknown method {method!r}: choose from {', '.join(LISTINGS)}")
    given = {name: value for name, value in options.items() if value is not None}
    if not given:
        return given
    given |= {name: as_scalar(given[name]) for name in given.keys() & {"tol", *_COUNTS}}
    for option in given.keys() - LISTINGS[method].options:
        takers = [name for name, listing in LISTINGS.items() if option in listing.options]
        advice = _ON_ESTIMATES if option == "channel_error" else ""
        raise ValueError(
            f"{option} does not apply to {method!r}, only to {', '.join(takers)}{advice}"
        )
    tol = given.get("tol", 0.1)
    if not (isinstance(tol, float | int) and math.isfinite(tol) and 1e-9 <= tol <= 0.1):
        raise ValueError(f"tol must lie between 1e-9 and 0.1, got {tol!r}")
    for name in given.keys() & _COUNTS:
        if not isinstance(given[name], int) or given[name] < 1:
            raise ValueError(f"{name} must be a whole number, 1 or more, got {given[name]!r}")
    if given.get("start", "equal") not in ("weighted", "equal"):
        raise ValueError(f"start must be 'weighted' or 'equal', got {given['start']!r}")
    if "generator" in given and not isinstance(given["generator"], torch.Generator):
        raise ValueError(f"generator must be a torch.Generator, got {given['generator']!r}")
    return given


def reference_for(system: System, emitters: int) -> str:
    """Name the method whose rate counts as the optimum, for `emitters` transmit antennas."""
    access = exact_method(SDMA, system.objective).access
    method = exact_method(access, system.objective)
    is_curved = system.harvester is not None and system.harvester._kind != "linear"
    is_refused = bool(unsupported(system, method.fields, method.objectives))
    if is_refused or not is_exact(access, system.objective, is_curved, emitters):
        return f"local-{access.name}"
    return method.name


@eager
def solve(
    h: Array,
    g: Array | None = None,
    system: System = DEFAULT_SYSTEM,
    method: str = "optimal",
    tau: float | Array | None = None,
    *,
    tol: float | None = None,
    max_iterations: int | None = None,
    start: str | None = None,
    generator: torch.Generator | None = None,
    channel_error: Given | None = None,
    restarts: int | None = None,
    progress: bool = False,
) -> Solution:
    """Maximise the weakest user's throughput, min_k R_k / w_k, or the sum rate, Σ w_k R_k.

    It chooses τ, the energy covariance S, the uplink powers p and the receivers W for each sample.
    Under SDMA, R_k = (1 − τ) log₂(1 + SINR_k), and p_k is paid for by what user k harvests.

    Args:
        h: Uplink channels `(..., M, K)`, as amplitude gains. Single precision in gives single
            precision out; the work is done in double.
        g: Downlink channels `(..., N, K)`; user k harvests τ φ_k(g_kᴴ S g_k). `None` means `g = h`.
        system: Everything but the channels: power and its limits, harvester, noise, objective.
        method: One of `METHODS`.
        tau: The downlink share in (0, 1), broadcast against the batch. `None` optimises it.
            With stored energy it may be 0.
        tol: From 1e-9 to 0.1, default 1e-6. For `optimal`, `tdma`, `noma` and `zf-joint`, the
            relative gap to prove; for `alternating`, the relative gain at which it stops. A local
            method stops at that gap, or where less than a hundredth of it is left to gain.
        max_iterations: The limit on each iterative stage of those methods, the steps of
            `sample-average`, and a local search's evaluations from each start (default 3,000).
        start: The first beam of `alternating`: "weighted" (default) or "equal".
        generator: The source of the beams of `zf-random`, the draws of `sample-average` and the
            starts of the local methods. The default is fixed, so that a call repeats.
        channel_error: For `learned` and `sample-average`: the channels are estimates with this
            relative error power, like 0.1 or "-10 dB". τ and the beams then aim at the mean rate
            over the error; the rest of the solution is for the channels as passed.
        restarts: How many starting points a local method tries. The default is 6, or 1 where the
            rate has one maximum over the beams. SDMA's sum takes more, for its sets of users.
        progress: Show a bar on stderr if the work takes over a second.

    Returns:
        A `Solution`. A sample that cannot be served has rate 0 and `ok` false. User k receives
        g_kᴴv from each of its beams v, so a transmitter whose users get g_kᵀw sends `beams.conj()`.

    Raises:
        ValueError: If the call makes no sense, or an option does not apply to the method.

    Example:
        >>> import wpcn_torch as wpcn
        >>> round(float(wpcn.solve(wpcn.paper_channel()).rate), 4)
        2.5919
    """
    options = checked_options(
        method,
        tol=tol,
        max_iterations=max_iterations,
        start=start,
        generator=generator,
        channel_error=channel_error,
        restarts=restarts,
    )
    problem, batch = make_problem(h, g, system, tau, options.pop("channel_error", None))
    return run(_method_class(method)(**options), problem, batch, system, progress)
