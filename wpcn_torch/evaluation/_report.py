"""One method's line in a comparison."""

import math
from dataclasses import dataclass, field, fields
from typing import Any

from torch import Tensor

RAISED = "raised "  # starts the reason for a skip that is no refusal of ours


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
    style: dict[str, Any]


def confidence_half_width(values: Tensor) -> float | None:
    """Return half the width of the 95% confidence interval for the mean of `values` `(N,)`."""
    from scipy.special import stdtrit

    count = len(values)
    return float(stdtrit(count - 1, 0.975) * values.std()) / math.sqrt(count) if count > 1 else None
