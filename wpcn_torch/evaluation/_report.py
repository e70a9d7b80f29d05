"""One method's line in a comparison, and what tables and plots need of all the lines."""

import math
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field, fields
from typing import Any, cast

from torch import Tensor

RAISED = "raised "  # starts the reason for a skip that is no refusal of ours
OWN_CHANNELS, BETTER_UPLINK = " (*)", " (+)"  # marks after a method's name
_MEANINGS = {
    OWN_CHANNELS: "Scored on channels that it returned.",
    BETTER_UPLINK: "Scored with a better uplink than its own.",
}


@dataclass(frozen=True, kw_only=True)
class Report:
    """One method's results in a comparison.

    A sample that is not served, or whose allocation breaks a constraint, fails and counts as rate
    0. The fractions and the error in τ leave out only the samples that no allocation can serve. A
    figure that is undefined is `None`, as all are if the method was `skipped`.

    Attributes:
        name: The method's or the predictor's name.
        skipped: Why the method does not apply, or the error that it raised and where.
        rate_mean: The mean rate in bit/s/Hz.
        rate_ci95: Half the width of the mean's 95% confidence interval (Student's t).
        share_mean: The mean, over the samples, of the rate as a fraction of the reference's.
        share_p5: The 5th percentile of that fraction.
        share_p1: The 1st percentile of that fraction.
        share_worst: The least of those fractions.
        tau_error: The mean absolute difference from the reference's τ.
        violation: The worst relative excess over a constraint, by `verify`.
        failures: How many samples failed.
        not_converged: How many more were feasible but had that status. They count with their rate.
        seconds_batched: The time per sample in a batch; `None` if the comparison was not timed.
        seconds_alone: The median time for one sample by itself.
        rates: `(N,)` Each sample's rate in bit/s/Hz, over the flattened batch. `(rates <
            r).double().mean()` is the outage probability at the rate r.

    Example:
        >>> import wpcn_torch as wpcn
        >>> report = wpcn.compare(wpcn.paper_channel(), methods=[], timed=False).reports["optimal"]
        >>> round(report.rate_mean, 4), report.failures
        (2.5919, 0)
    """

    name: str
    skipped: str | None = None
    rate_mean: float | None = None
    rate_ci95: float | None = None
    share_mean: float | None = None
    share_p5: float | None = None
    share_p1: float | None = None
    share_worst: float | None = None
    tau_error: float | None = None
    violation: float | None = None
    failures: int | None = None
    not_converged: int | None = None
    seconds_batched: float | None = None
    seconds_alone: float | None = None
    rates: Tensor | None = field(default=None, repr=False, compare=False)


def figures_of(report: Report) -> dict[str, Any]:
    """Return a report's figures without `rates`, and without `not_converged` if that is 0."""
    found = {each.name: getattr(report, each.name) for each in fields(report) if each.compare}
    return {name: value for name, value in found.items() if value or name != "not_converged"}


@dataclass(frozen=True)
class Curve:
    """What the plots show of one method."""

    share: Tensor  # (N,)
    beams: Tensor  # (1, M, L) of the first sample


@dataclass(frozen=True)
class Results:
    """What tables and plots need of a comparison, or of a user's own rates."""

    reports: Mapping[str, Report]
    samples: Mapping[str, int]  # by method
    unservable: int = 0  # samples that no method can serve. They are among each report's failures.
    marks: Mapping[str, str] = field(default_factory=dict)  # `OWN_CHANNELS` or `BETTER_UPLINK`

    def figure(self, name: str, key: str) -> float:
        """Look up one figure of a method; NaN if it has none, or is not here."""
        value = getattr(self.reports.get(name), key, None)
        return math.nan if value is None else float(value)

    def own_failures(self, name: str) -> int:
        """Count the samples on which a method failed, although they can be served."""
        return max(0, (getattr(self.reports.get(name), "failures", None) or 0) - self.unservable)

    def servable(self, name: str) -> int:
        """Count the samples that a method had, less those that none can serve."""
        return self.samples[name] - self.unservable

    def failure_count(self, name: str) -> str:
        """Word those failures, to follow a name or a mean. It is empty if there are none."""
        count = self.own_failures(name)
        return f" ({count}/{self.servable(name)} failed)" if count else ""

    def rates(self) -> dict[str, Tensor]:
        """Return the rates `(N,)` of each method that ran."""
        found = {name: self.reports[name].rates for name in methods_in([self])}
        if any(rates is None for rates in found.values()):
            raise ValueError(
                "these results were stored by a release that kept only the means, and not each "
                "sample's rate; run the sweep again for those"
            )
        return cast(dict[str, Tensor], found)


def methods_in(points: Iterable[Results], chosen: Iterable[str] | None = None) -> list[str]:
    """List the methods that ran at any of the points, or check that the `chosen` ones did."""
    reports = (each for point in points for each in point.reports.items())
    names = [*dict.fromkeys(name for name, report in reports if report.skipped is None)]
    if chosen is None:
        return names
    chosen = [chosen] if isinstance(chosen, str) else [*dict.fromkeys(chosen)]
    if not chosen or not set(chosen) <= set(names):
        raise ValueError(f"methods must be one or more of {names}, got {chosen}")
    return chosen


def all_marks(points: Iterable[Results]) -> dict[str, str]:
    """A method has one column or curve, so a mark at any point stands for all of them."""
    return {name: mark for point in points for name, mark in point.marks.items()}


def footnotes(
    points: Collection[Results], names: Collection[str] | None = None, marks_only: bool = False
) -> list[str]:
    """List the short notes without which a table or a figure of these methods would mislead."""
    names = methods_in(points) if names is None else names
    marks = {mark for name, mark in all_marks(points).items() if name in names}
    notes = [f"{mark.strip()} {_MEANINGS[mark]}" for mark in _MEANINGS if mark in marks]
    if not marks_only and any(point.unservable for point in points):
        notes.insert(0, "Samples that no method can serve count as rate 0.")
    if not marks_only and any(point.own_failures(name) for point in points for name in names):
        notes.insert(0, "Failed samples count as rate 0.")
    return notes


def confidence_half_width(values: Tensor) -> float | None:
    """Return half the width of the 95% confidence interval for the mean of `values` `(N,)`."""
    from scipy.special import stdtrit

    count = len(values)
    return float(stdtrit(count - 1, 0.975) * values.std()) / math.sqrt(count) if count > 1 else None
