"""`wpcn.compare`: every method on the same channels, against the optimum."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from ..api._methods import LISTINGS, METHODS, is_local
from ..api._solve import checked_options, reference_for, solve, uplink_kind_of
from ..channels._estimation import draw_true_channels, estimate_channels
from ..channels._observation import NOT_BOTH, Observe, as_observe, observed
from ..channels._scenario import seeded_generator
from ..kernels.runtime._compile import compiled_only
from ..model._problem import Array, as_tensor, make_problem
from ..model._solution import Solution
from ..model._system import DEFAULT_SYSTEM, System, index_system
from ..networks._predictor import Predictor
from ..plots._style import ON_TRUTH
from ..recipes._source import as_error
from ..support._errors import Unsupported, users_line, warn_user
from ..support._printing import progress_bar
from ..support._statistics import share_statistics
from ..support._user_code import name_of
from ._comparison import Comparison
from ._measure import (
    EvaluationSet,
    Measurement,
    MethodFunction,
    Scores,
    Skipped,
    measure,
    warn_of_changed_rates,
    why_it_failed,
)
from ._report import RAISED, Curve, Report, confidence_half_width

DEFAULT_METHODS = tuple(name for name, listing in LISTINGS.items() if not listing.is_slow)


def _built_in(name: str, seed: int, error: float | None, progress: bool) -> MethodFunction:
    checked_options(name)

    def method(h: Tensor, g: Tensor | None, system: System, **_: Tensor) -> Solution:
        # Seeded afresh, so that repeats for timing do not change what is scored.
        offered: dict[str, Any] = {
            "generator": seeded_generator(seed, "beams"),
            "channel_error": error,
        }
        options = {key: value for key, value in offered.items() if key in LISTINGS[name].options}
        return solve(h, g, system, name, progress=progress and len(h) > 1, **options)

    return method


def _user_method(name: str, given: Any, error: float | None) -> MethodFunction:
    taken = *METHODS, *(reference + ON_TRUTH for reference in METHODS)
    if name in taken or not name.strip() or not name.isprintable():
        raise ValueError(
            f"{name!r} cannot name a predictor: it must be printable, and not a method's name"
        )
    if hasattr(given, "solve"):
        told = {} if error is None else {"channel_error": error}
        return lambda h, g, system, **_: given.solve(h, g, system, progress=False, **told)
    if not callable(given):
        raise ValueError(
            f"{name!r} must be a Predictor or a function f(h, g, system), got "
            f"{type(given).__name__}"
        )

    # It may run an optimiser of its own, and must not spoil its inputs for the others.
    @torch.enable_grad()
    def method(h: Tensor, g: Tensor | None, system: System, **extras: Tensor) -> Any:
        copies = {key: value.clone() for key, value in extras.items()}
        return given(h.clone(), None if g is None else g.clone(), system, **copies)

    return method


def _flat_extras(extras: Mapping[str, Array], batch: torch.Size) -> dict[str, Tensor]:
    flat = {}
    for name, given in extras.items():
        value = as_tensor(given, f"extras[{name!r}]").detach()
        if value.shape[: len(batch)] != batch:
            raise ValueError(
                f"extras[{name!r}] has shape {tuple(value.shape)}, but must begin with the batch "
                f"shape {tuple(batch)}; expand it, or let your function close over it"
            )
        flat[name] = value.reshape(batch.numel(), *value.shape[len(batch) :])
    return flat


def _evaluation_set(
    h: Array,
    g: Array | None,
    system: System,
    error: float | None,
    given: str,
    observe: Observe | None,
    seed: int,
    extras: Mapping[str, Array],
) -> EvaluationSet:
    problem, batch = make_problem(h, g, system, None)
    problem = problem.map(Tensor.detach).in_double()
    if not len(problem):
        raise ValueError("there are no channels to compare on")
    seen = problem.h, None if problem.g is problem.h else problem.g
    flat = index_system(
        system, batch, lambda value: value.reshape(len(problem), *value.shape[len(batch) :])
    )
    samples = EvaluationSet(seen, flat, extras=_flat_extras(extras, batch))
    generator = seeded_generator(seed, "evaluation", 1)
    if observe is not None:
        return replace(samples, seen=observed(observe, *seen, generator), truth=seen)
    if error is None:
        return samples
    drawn: dict[str, Any] = {"channel_error": error, "generator": generator}
    if given == "truth":
        return replace(samples, seen=estimate_channels(*seen, **drawn), truth=seen)
    return replace(samples, truth=draw_true_channels(*seen, **drawn))


def _why_skipped(name: str, error: BaseException) -> str:
    """Word the reason for the table. An error that is no refusal of ours gets a warning too."""
    if isinstance(error, Unsupported):
        return str(error)
    line, kind = users_line(error), type(error).__name__
    warn_user(
        f"{name!r} is left out, since it raised {kind} at {line.filename}:{line.lineno}: {error}"
    )
    return f"{RAISED}{kind} at {Path(line.filename).name}:{line.lineno}: {error}"


def _measure_all(
    runs: dict[str, tuple[MethodFunction, EvaluationSet]],
    reference: str,
    timed: bool,
    progress: bool,
) -> tuple[dict[str, Measurement], dict[str, str]]:
    """Measure each method that applies. Also return why each of the others was skipped."""
    found, skipped = {}, {}
    for name in sorted(runs, key=lambda name: name != reference):
        method, samples = runs[name]
        uplink = uplink_kind_of(name) if name in METHODS else None
        try:
            with progress_bar(progress, len(samples), name, " samples", leave=False) as bar:
                found[name] = measure(method, uplink, samples, timed, bar)
        except Skipped as stop:
            (error,) = stop.args
            if name.removesuffix(ON_TRUTH) == reference:
                raise ValueError(f"there is no reference to compare with: {error}") from error
            skipped[name] = _why_skipped(name, error)
        else:
            warn_of_changed_rates(name, found[name])
    return {name: found[name] for name in runs if name in found}, skipped


def _reference_rate(name: str, best: Scores, is_chosen: bool) -> Tensor:
    """`(N,)` The rate that the others are fractions of; 0 for a sample that has none."""
    if is_chosen:  # it need prove nothing, and its upper bound may hold only for its own channels
        return best.rate
    # Where an exact method's gap is open, the upper bound stands in, so that no share is flattered.
    is_open = best.is_unconverged & (not is_local(name))
    return torch.where(best.ok & ~is_open, best.rate, best.upper_bound)


def _report(
    name: str, measured: Measurement, best: Scores, reference_rate: Tensor
) -> tuple[Report, Tensor]:
    """Build a method's report, and its fractions of the reference on the servable samples."""
    servable, found = reference_rate > 0, measured.scores
    share = (found.rate / reference_rate)[servable]
    report = Report(
        name=name,
        rates=found.rate,
        rate_mean=float(found.rate.mean()),
        rate_ci95=confidence_half_width(found.rate),
        tau_error=float((found.tau - best.tau)[servable].abs().mean()) if len(share) else None,
        violation=float(found.violation.max()),
        failures=int((~found.ok).sum()),
        not_converged=int(found.is_unconverged.sum()),
        seconds_batched=measured.seconds_batched,
        seconds_alone=measured.seconds_alone,
    )
    statistics: dict[str, Any] = share_statistics(share)
    return replace(report, **statistics), share


@torch.no_grad()
@compiled_only()
def compare(
    h: Array,
    g: Array | None = None,
    system: System = DEFAULT_SYSTEM,
    methods: Sequence[str] = DEFAULT_METHODS,
    predictors: Mapping[str, Predictor | MethodFunction] | None = None,
    *,
    channel_error: float | str | None = None,
    given: str = "estimate",
    observe: Observe | None = None,
    keep_uplink: bool = False,
    extras: Mapping[str, Array] | None = None,
    reference: str | None = None,
    seed: int = 0,
    timed: bool = True,
    progress: bool = False,
) -> Comparison:
    """Score and time methods, predictors and your own baselines against a reference.

    Every allocation is rescored by `verify`, and one that breaks a constraint is a failure. One
    that is feasible but `not_converged` counts with the rate that it achieves.

    Args:
        h: Uplink channels `(..., M, K)`. The work is in double precision.
        g: Downlink channels; `None` means `g = h`.
        system: The WPCN's constants.
        methods: Names from `METHODS`. The usual reference always comes first: `optimal`, or
            `noma` under the sum; where those do not apply, `local-sdma` or `local-noma`. The
            default leaves out the slow `alternating`, `sample-average` and other local methods.
            One that does not apply is reported as skipped.
        predictors: Your own methods and baselines, by name: each a `Predictor`, or any `f(h, g,
            system)` that returns a `Solution` for a batch `(B, M, K)`. One that changes the
            channels, as a reflecting surface does, returns `(solution, h)` or `(solution, h, g)`.
            It is rescored on those and marked in the table, and needs exact channels. One that
            raises a `ValueError` is left out, with a warning that names the line.
        channel_error: The error of the estimates, like 0.1 or "-10 dB". Methods decide τ and the
            beams from the same estimates, and are scored on the same truth. Rates are then
            fractions of the reference that knows the truth, such as "optimal-on-truth".
        given: What `h` and `g` are: the "truth", of which estimates are drawn, or the "estimate",
            around which a truth is drawn. Only the first makes errors comparable.
        observe: In place of a `channel_error`, a function that returns what the access point sees,
            as for `train`. `h` and `g` are then the truth.
        keep_uplink: Under a `channel_error` or `observe`, score each method's receivers, powers and
            slots as it decided them, with the powers capped at the true budgets. By default the
            uplink is redone on the truth, and a baseline whose own uplink is of a worse kind gets a
            warning and a mark in the table. On exact channels every uplink is kept.
        extras: Tensors with the batch shape in front. Each of `predictors` that is a function
            gets its rows of them as keywords.
        reference: The method or predictor that rates are given as fractions of, in place of the
            optimum. Samples on which it fails have no fraction.
        seed: For those draws, and the methods that take a generator.
        timed: Each call is made at least twice and the least time counts, so that none includes a
            compile. If false, each method sees each sample once, and no times are reported.
        progress: Show bars on stderr.

    Returns:
        A `Comparison`, with a `Report` for each method. Print it for a table.

    Raises:
        ValueError: If a name or an argument is wrong, or the reference does not apply.

    Example:
        >>> import wpcn_torch as wpcn
        >>> found = wpcn.compare(wpcn.paper_channel(), methods=["zf-joint"], timed=False)
        >>> round(found.reports["zf-joint"].share_mean, 3)
        0.973
    """
    error = None if channel_error is None else as_error(channel_error)
    if given not in ("estimate", "truth"):
        raise ValueError(f"given must be 'estimate' or 'truth', got {given!r}")
    if observe is not None:
        if error is not None:
            raise ValueError(NOT_BOTH)
        observe, given = as_observe(observe), "truth"
    own = {name: _user_method(name, method, error) for name, method in (predictors or {}).items()}
    samples = _evaluation_set(h, g, system, error, given, observe, seed, extras or {})
    samples.keep_uplink = bool(keep_uplink) and samples.truth is not None
    h, g = samples.seen
    usual = reference_for(system, (h if g is None else g).shape[1])
    chosen = usual if reference is None else reference
    if chosen not in (*own, *METHODS):
        raise ValueError(f"reference must name a method or one of the predictors, got {chosen!r}")
    names = (usual, *([methods] if isinstance(methods, str) else methods), chosen)
    functions = {
        name: _built_in(name, seed, error, progress) for name in names if name not in own
    } | own
    runs = {name: (method, samples) for name, method in functions.items()}
    if samples.truth is not None:
        knowing = replace(samples, seen=samples.truth, truth=None)
        told_no_error = (
            _user_method(chosen, (predictors or {})[chosen], None)
            if chosen in own
            else _built_in(chosen, seed, None, progress)
        )
        runs[chosen + ON_TRUTH] = told_no_error, knowing
    found, skipped = _measure_all(runs, chosen, timed, progress)
    best = found.get(chosen + ON_TRUTH, found[chosen]).scores
    reference_rate = _reference_rate(chosen, best, chosen != usual)
    reports, curves = {name: Report(name=name, skipped=skipped.get(name)) for name in runs}, {}
    for name, measurement in found.items():
        reports[name], share = _report(name, measurement, best, reference_rate)
        curves[name] = Curve(share, measurement.first_beams)
    reasons = {name: why_it_failed(measurement) for name, measurement in found.items()}
    count, antennas, users = samples.seen[0].shape
    return Comparison(
        reports=reports,
        samples=count,
        antennas=antennas,
        users=users,
        unservable=int((reference_rate == 0).sum()),
        system=system,
        channel_error=error,
        given=given,
        observe=None if observe is None else name_of(observe),
        keep_uplink=samples.keep_uplink,
        _beacon=None if samples.seen[1] is None else samples.seen[1].shape[1],
        _curves=curves,
        _reference=chosen,
        _is_chosen=chosen != usual,
        _own_channels=tuple(name for name in found if found[name].has_own_channels),
        _better_uplinks=tuple(name for name in found if found[name].got_better_uplink),
        _failures=tuple(
            (name, why) for name, why in reasons.items() if why and reference_rate.any()
        ),
    )
