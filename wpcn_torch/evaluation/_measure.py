"""Runs one entrant of a comparison: times it, and rescores what it returns."""

import statistics
import time
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import torch
from torch import Tensor

from ..channels._observation import Links
from ..model._problem import checked_links
from ..model._solution import Solution, Status
from ..model._system import System, index_system
from ..model._verify import verify
from ..solvers._truth import on_the_truth
from ..support._warn import warn_user

Entrant = Callable[..., Any]  # from h, g, the system and any extras, to a solution and any channels

_TIMING_SECONDS = 1.0  # repeats stop once they have taken this long
_TIMED_ALONE, _TIMED_BATCHES = 15, 4
_CLAIM_TOLERANCE = 1e-3  # relative; single precision rounds a rate by less
_MOST_SAMPLES, _MOST_ENTRIES = 8192, 2**22  # in one call
# More than this over a constraint is a failure; single precision cannot do better than its figure.
_MOST_VIOLATION = {torch.float64: 1e-6, torch.float32: 1e-4}


@dataclass
class Contest:
    """A flat batch as entrants see it, and the true channels if those are only estimates."""

    seen: Links
    system: System
    truth: Links | None = None
    extras: dict[str, Tensor] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.seen[0])

    def __getitem__(self, rows: slice) -> Self:
        def part(links: Links) -> Links:
            return links[0][rows], None if links[1] is None else links[1][rows]

        system = index_system(self.system, (len(self),), lambda value: value[rows])
        extras = {name: value[rows] for name, value in self.extras.items()}
        return type(self)(part(self.seen), system, self.truth and part(self.truth), extras)


@dataclass
class Measurement:
    """One entrant's results. The tensors are `(N,)`."""

    rate: Tensor  # 0 for a failure
    tau: Tensor
    ok: Tensor  # whether it is no failure
    is_unconverged: Tensor  # among those
    upper_bound: Tensor
    violation: Tensor
    claimed: Tensor  # the entrant's own rate, on the channels that it saw
    rescored: Tensor  # ours, on those
    access: str
    first_beams: Tensor  # (1, M, L)
    seconds_batched: float | None  # per sample
    seconds_alone: float | None
    has_own_channels: bool
    statuses: Counter[str]  # as the entrant gave them


def _with_own_channels(networks: Contest, h: Any, g: Any = None) -> Contest:
    if networks.truth is not None:
        raise ValueError(
            "an entrant that returns its own channels cannot be scored under a channel_error or "
            "observe, since their truth is not known; draw the errors yourself, and use score"
        )
    h, downlink = checked_links(h, g)
    wanted = len(networks), networks.seen[0].shape[-1]
    if any(link.ndim != 3 or link.shape[::2] != wanted for link in (h, downlink)):
        raise TypeError(
            f"an entrant's channels must have shape ({wanted[0]}, antennas, {wanted[1]}), got "
            f"{tuple(h.shape)} and {tuple(downlink.shape)}"
        )
    return replace(networks, seen=(h.detach(), None if g is None else downlink.detach()))


def _timed(entrant: Entrant, networks: Contest) -> tuple[Solution, float, Contest]:
    """Its solution, its seconds, and the networks to rescore it on."""
    start = time.perf_counter()
    answer = entrant(*networks.seen, networks.system, **networks.extras)
    solution, *links = answer if isinstance(answer, tuple) and len(answer) in (2, 3) else [answer]
    if not isinstance(solution, Solution):
        raise TypeError(
            "an entrant must return a Solution, as wpcn.score does, or (solution, h) or "
            f"(solution, h, g) if it changes the channels; got {type(solution).__name__}"
        )
    solution.rate.cpu()  # waits for a GPU
    seconds = time.perf_counter() - start
    return solution, seconds, _with_own_channels(networks, *links) if links else networks


def _repeat(entrant: Entrant, batches: Sequence[Contest], times: list[float]) -> list[float]:
    for networks in batches:
        if sum(times) < _TIMING_SECONDS:
            times.append(_timed(entrant, networks)[1])
    return times


def _rescore(solution: Solution, networks: Contest) -> tuple[Tensor, ...]:
    """The tensors of a `Measurement`. Nothing that the entrant claims of its rate is believed."""
    solution = solution._map(lambda t: t.detach().to(networks.seen[0].device), networks.system)
    verdict = verify(solution, *networks.seen)
    rate, violation = verdict.rate, verdict.violation.nan_to_num(1, 1)
    status = solution.status
    ok = (violation <= _MOST_VIOLATION.get(solution.rate.dtype, 0)) & rate.isfinite()
    ok &= (status == Status.OK) | ((status == Status.NOT_CONVERGED) & (rate > 0))
    if networks.truth is not None:
        achieved = on_the_truth(solution, *networks.truth, networks.system)
        rate, ok = achieved.rate, ok & (achieved.ok | (achieved.rate > 0))
    return (
        torch.where(ok, rate, 0),
        solution.tau.nan_to_num(0, 1, 0),
        ok,
        ok & (status == Status.NOT_CONVERGED),
        solution.upper_bound,
        violation,
        solution.rate.double(),
        verdict.rate,
    )


class Refusal(Exception):
    """The entrant does not apply, for this reason."""


def _first_call(entrant: Entrant, networks: Contest) -> tuple[Solution, float, Contest]:
    try:
        return _timed(entrant, networks)
    except ValueError as error:
        raise Refusal(error) from error


def measure(entrant: Entrant, networks: Contest, timed: bool, bar: Any) -> Measurement:
    """Run the entrant on all the networks, chunk by chunk; and if `timed`, on a few alone."""
    if timed:
        _first_call(entrant, networks[:1])  # also warms it up
        singles = [networks[row : row + 1] for row in range(min(_TIMED_ALONE, len(networks)))]
        alone = statistics.median(_repeat(entrant, singles, []))
    size = max(1, min(_MOST_SAMPLES, _MOST_ENTRIES // networks.seen[0][0].numel()))
    parts, seconds, statuses = [], 0.0, Counter[str]()
    for start in range(0, len(networks), size):
        chunk = networks[start : start + size]
        solution, elapsed, scored_on = (_timed if timed or start else _first_call)(entrant, chunk)
        parts.append(_rescore(solution, scored_on))
        statuses.update(solution.status_counts())
        if not start:
            beams = solution.beams[:1].detach().cpu().clone()
        # A short pass is at the mercy of whatever else the machine does.
        repeats = _TIMED_BATCHES if timed and len(networks) <= size else 0
        seconds += min(_repeat(entrant, [chunk] * repeats, [elapsed]))
        bar.update(len(chunk))
    columns: list[Any] = [torch.cat(column).cpu() for column in zip(*parts, strict=True)]
    columns += [
        solution.access,
        beams,
        *((seconds / len(networks), alone) if timed else (None, None)),
    ]
    columns += [scored_on is not chunk, statuses]
    return Measurement(*columns)


def why_it_failed(found: Measurement) -> str | None:
    """If it did on every network."""
    if found.ok.any():
        return None
    if not (found.statuses["ok"] or found.statuses["not_converged"]):
        return "its statuses are " + ", ".join(f"{n} {name}" for name, n in found.statuses.items())
    if found.violation.max() <= min(_MOST_VIOLATION.values()):
        return "its beams do not serve every user on the true channels"
    advice = "; if it changes the channels, return (solution, h) or (solution, h, g)"
    advice = "" if found.has_own_channels else advice
    return (
        f"its allocations break a constraint, by a share of up to {found.violation.max():.2g}, on "
        f"the channels and the system that they are rescored on{advice}"
    )


def warn_of_false_claims(name: str, found: Measurement) -> None:
    """Say so if the rates that are listed are not the entrant's own."""
    differs = found.ok & ~torch.isclose(found.claimed, found.rescored, _CLAIM_TOLERANCE, 0)
    if differs.any():
        warn_user(
            f"{name!r} claims a mean rate of {found.claimed[differs].mean():.4g} on "
            f"{int(differs.sum())} network(s), but its allocation gives "
            f"{found.rescored[differs].mean():.4g}, which is what counts. It was rescored with "
            f"access={found.access!r}: if it uses another scheme, set the Solution's access. "
            "Or it may have used other weights or another objective, or other channels, which it "
            "must then return as (solution, h)"
        )
