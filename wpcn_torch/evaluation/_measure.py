"""Runs one method of a comparison: times it, and rescores what it returns."""

import statistics
import time
from collections import Counter
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from ..api._score import score
from ..channels._observation import Links
from ..model._access import access_named
from ..model._problem import checked_links
from ..model._solution import Solution, Status
from ..model._system import System, index_system
from ..model._verify import verify
from ..solvers.engine._chunks import keeping_unserved_beams
from ..solvers.engine._method import UplinkKind
from ..solvers.uplink._true_channels import (
    Achieved,
    achieved_by,
    downlink_of,
    infer_uplink_kind,
    looked_unserved,
    on_the_truth,
)
from ..support._errors import Unsupported, warn_user

# From h, g, the system and any extras, to a solution and any channels.
MethodFunction = Callable[..., Any]

_TIMING_SECONDS = 1.0  # repeats stop once they have taken this long
_TIMED_ALONE, _TIMED_BATCHES = 15, 4
_CLAIM_TOLERANCE = 1e-3  # relative; single precision rounds a rate by less
_MOST_SAMPLES, _MOST_ENTRIES = 8192, 2**22  # in one call
# More than this over a constraint is a failure; single precision cannot do better than its figure.
_MOST_VIOLATION = {torch.float64: 1e-6, torch.float32: 1e-4}


@dataclass
class EvaluationSet:
    """A flat batch as methods see it, and the true channels if those are only estimates."""

    seen: Links
    system: System
    truth: Links | None = None
    extras: dict[str, Tensor] = field(default_factory=dict)
    keep_uplink: bool = False

    def __len__(self) -> int:
        return len(self.seen[0])

    def __getitem__(self, rows: slice) -> Self:
        def part(links: Links) -> Links:
            return links[0][rows], None if links[1] is None else links[1][rows]

        return replace(
            self,
            seen=part(self.seen),
            system=index_system(self.system, (len(self),), lambda value: value[rows]),
            truth=self.truth and part(self.truth),
            extras={name: value[rows] for name, value in self.extras.items()},
        )


class Scores(NamedTuple):
    """One method's result on each sample. The tensors are `(N,)`."""

    rate: Tensor  # 0 for a failure
    tau: Tensor
    ok: Tensor  # whether it is no failure
    is_unconverged: Tensor  # among those
    upper_bound: Tensor
    violation: Tensor
    claimed: Tensor  # the method's own rate, on the channels that it saw
    rescored: Tensor  # ours, on those; the same where it claimed none


@dataclass
class Measurement:
    """One method's results."""

    scores: Scores
    access: str
    first_beams: Tensor  # (1, M, L)
    seconds_batched: float | None  # per sample
    seconds_alone: float | None
    has_own_channels: bool
    got_better_uplink: bool  # whether the one that was redone on the truth beats its own
    statuses: Counter[str]  # as the method gave them


class Skipped(Exception):
    """The method raised a `ValueError`, which is the cause of this one."""


def _with_own_channels(samples: EvaluationSet, h: Any, g: Any = None) -> EvaluationSet:
    if samples.truth is not None:
        raise Unsupported(
            "a method that returns its own channels cannot be scored under a channel_error or "
            "observe, since their truth is not known; draw the errors yourself, and use score"
        )
    h, downlink = checked_links(h, g)
    wanted = len(samples), samples.seen[0].shape[-1]
    if any(link.ndim != 3 or link.shape[::2] != wanted for link in (h, downlink)):
        raise TypeError(
            f"a method's channels must have shape ({wanted[0]}, antennas, {wanted[1]}), got "
            f"{tuple(h.shape)} and {tuple(downlink.shape)}"
        )
    return replace(samples, seen=(h.detach(), None if g is None else downlink.detach()))


def _call(method: MethodFunction, samples: EvaluationSet) -> tuple[Solution, float, EvaluationSet]:
    """Run the method once. Return its solution, its seconds, and the samples to rescore it on."""
    start = time.perf_counter()
    try:
        with nullcontext() if samples.truth is None else keeping_unserved_beams():
            answer = method(*samples.seen, samples.system, **samples.extras)
        has_links = isinstance(answer, tuple) and len(answer) in (2, 3)
        solution, *links = answer if has_links else [answer]
        if not isinstance(solution, Solution):
            raise TypeError(
                "a method must return a Solution, as wpcn.score does, or (solution, h) or "
                f"(solution, h, g) if it changes the channels; got {type(solution).__name__}"
            )
        solution.rate.cpu()  # waits for a GPU
        seconds = time.perf_counter() - start
        return solution, seconds, _with_own_channels(samples, *links) if links else samples
    except ValueError as error:
        raise Skipped(error) from error


def _least_seconds(
    method: MethodFunction, samples: EvaluationSet, first: float, repeats: int
) -> float:
    """Time the method again, since its `first` call on this input may have compiled something."""
    times = [first, _call(method, samples)[1]]
    # A short call is at the mercy of whatever else the machine does.
    while len(times) <= repeats and sum(times) - max(times) < _TIMING_SECONDS:
        times.append(_call(method, samples)[1])
    return min(times)


def _seconds_alone(method: MethodFunction, samples: EvaluationSet) -> float:
    """The median time for one sample by itself."""
    times: list[float] = []
    for row in range(min(_TIMED_ALONE, len(samples))):
        if sum(times) < _TIMING_SECONDS:
            one = samples[row : row + 1]
            times.append(_least_seconds(method, one, _call(method, one)[1], repeats=1))
    return statistics.median(times)


def _as_decided(decision: Solution, truth: Links, system: System) -> Achieved:
    """Score the decision's own receivers, slots and powers, which the true budgets cap."""
    downlink, access = downlink_of(decision, system), access_named(decision.access)
    uplink = score(
        *truth,
        system,
        tau=downlink.tau,
        beams=downlink.beams,
        powers=decision.powers.nan_to_num(0, 0, 0),
        receivers=decision.receivers.nan_to_num(0, 0, 0) if access.has_receivers else None,
        slots=decision.airtime.nan_to_num(0, 0, 0) if access.has_slots else None,
        access=access.name,
    )
    return achieved_by(downlink, uplink)


def _rescore(
    solution: Solution, samples: EvaluationSet, uplink: UplinkKind | None
) -> tuple[Scores, bool]:
    """Score the allocations, and say whether they were given a better uplink than their own.

    Nothing that the method claims of its rate is believed.
    """
    system, truth, got_better_uplink = samples.system, samples.truth, False
    solution = solution._map(lambda t: t.detach().to(samples.seen[0].device), system)
    status, audited = solution.status, solution
    if truth is not None and (is_open := looked_unserved(solution)).any():
        # Only the truth decides whether these users have the energy.
        audited = replace(solution, powers=solution.powers.where(~is_open[:, None], 0))
    verdict = verify(audited, *samples.seen)
    rate, violation = verdict.rate, verdict.violation.nan_to_num(1, 1)
    is_feasible = (violation <= _MOST_VIOLATION.get(solution.rate.dtype, 0)) & rate.isfinite()
    ok = is_feasible & ((status == Status.OK) | ((status == Status.NOT_CONVERGED) & (rate > 0)))
    claimed = solution.rate.double().where(ok, rate)
    if truth is not None:
        if samples.keep_uplink:
            achieved = _as_decided(solution, truth, system)
        else:
            if uplink is None:
                own = rate.where(ok, 0)
                uplink, got_better_uplink = infer_uplink_kind(solution, own, samples.seen, system)
            achieved = on_the_truth(solution, truth, system, uplink)
        rate, ok = achieved.rate, is_feasible & achieved.ok
    scores = Scores(
        rate=torch.where(ok, rate, 0),
        tau=solution.tau.nan_to_num(0, 1, 0),
        ok=ok,
        is_unconverged=ok & (status == Status.NOT_CONVERGED),
        upper_bound=solution.upper_bound,
        violation=violation,
        claimed=claimed,
        rescored=verdict.rate,
    )
    return scores, got_better_uplink


def measure(
    method: MethodFunction, uplink: UplinkKind | None, samples: EvaluationSet, timed: bool, bar: Any
) -> Measurement:
    """Run the method on all the samples, chunk by chunk; and if `timed`, on a few alone.

    `uplink` is the kind to redo on the true channels. `None` infers it from the allocations.
    """
    alone = _seconds_alone(method, samples) if timed else None
    size = max(1, min(_MOST_SAMPLES, _MOST_ENTRIES // samples.seen[0][0].numel()))
    parts, seconds, statuses, got_better_uplink = [], 0.0, Counter[str](), False
    for start in range(0, len(samples), size):
        chunk = samples[start : start + size]
        solution, elapsed, scored_on = _call(method, chunk)
        scores, is_better = _rescore(solution, scored_on, uplink)
        parts.append(scores)
        got_better_uplink |= is_better
        statuses.update(solution.status_counts())
        if not start:
            beams = solution.beams[:1].detach().cpu().clone()
        if timed:
            repeats = _TIMED_BATCHES if len(samples) <= size else 1
            seconds += _least_seconds(method, chunk, elapsed, repeats)
        bar.update(len(chunk))
    return Measurement(
        scores=Scores(*(torch.cat(column).cpu() for column in zip(*parts, strict=True))),
        access=solution.access,
        first_beams=beams,
        seconds_batched=seconds / len(samples) if timed else None,
        seconds_alone=alone,
        has_own_channels=scored_on is not chunk,
        got_better_uplink=got_better_uplink,
        statuses=statuses,
    )


def why_it_failed(found: Measurement) -> str | None:
    """Say why a method failed on every sample, or return None if it did not."""
    if found.scores.ok.any():
        return None
    if not (found.statuses["ok"] or found.statuses["not_converged"]):
        return "its statuses are " + ", ".join(f"{n} {name}" for name, n in found.statuses.items())
    if (violation := found.scores.violation.max()) <= min(_MOST_VIOLATION.values()):
        return "its beams do not serve every user on the true channels"
    advice = "; if it changes the channels, return (solution, h) or (solution, h, g)"
    advice = "" if found.has_own_channels else advice
    return (
        f"its allocations break a constraint, by a fraction of up to {violation:.2g}, on "
        f"the channels and the system that they are rescored on{advice}"
    )


def warn_of_changed_rates(name: str, found: Measurement) -> None:
    """Say so if the rates that are listed are not those of the method's own allocation."""
    scores = found.scores
    differs = scores.ok & ~torch.isclose(scores.claimed, scores.rescored, _CLAIM_TOLERANCE, 0)
    if differs.any():
        warn_user(
            f"{name!r} claims a mean rate of {scores.claimed[differs].mean():.4g} on "
            f"{int(differs.sum())} sample(s), but its allocation gives "
            f"{scores.rescored[differs].mean():.4g}, which is what counts. It was rescored with "
            f"access={found.access!r}: if it uses another scheme, set the Solution's access. "
            "Or it may have used other weights or another objective, or other channels, which it "
            "must then return as (solution, h)"
        )
    if found.got_better_uplink:
        warn_user(
            f"the uplink of {name!r} was redone on the true channels, with better receivers, "
            "powers or slots than it chooses itself, so its row flatters it. To score each "
            "method's uplink as it decided it, pass keep_uplink=True"
        )
