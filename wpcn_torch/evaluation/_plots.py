"""The figures of a comparison and of a sweep."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import torch
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from torch import Tensor

from ..plots._figures import THIN, column_figure, finish, plain, save_figure
from ..plots._patterns import beam_pattern_figure
from ..plots._style import ON_TRUTH
from ._report import Curve, Report
from ._tables import as_text

_LEAST_GAP = 1e-5
_WIDE = 30  # rates that span more than this factor get a logarithmic axis
_DODGE = 0.008  # of the axis, between the error bars of neighbouring methods


def save_both(figure: Figure, stem: Path) -> None:
    """Write `stem.png` and `stem.pdf`."""
    for kind in ("png", "pdf"):
        save_figure(figure, stem.with_suffix(f".{kind}"))


def _plain_numbers(axis: Axis) -> None:
    """Label a logarithmic axis with decimals, and also between the decades if it spans few."""
    axis.set_major_formatter("{x:g}")
    low, high = axis.get_view_interval()
    between = "235" if high < 30 * low else ""
    axis.set_minor_formatter(lambda x, _: f"{x:g}" if f"{x:e}"[0] in between else "")


def _rivals(curves: dict[str, Curve], reference: str) -> dict[str, Curve]:
    """Drop the reference from the curves, since it has no gap to itself."""
    reference = reference + ON_TRUTH if reference + ON_TRUTH in curves else reference
    return {name: curve for name, curve in curves.items() if name != reference}


def _best_rate(reference: str) -> str:
    """What a label calls the reference's rate."""
    return (
        "the optimal rate"
        if reference in ("optimal", "noma")
        else f"the rate of {plain(reference)}"
    )


def _rate_distribution(reports: dict[str, Report], curves: dict[str, Curve]) -> Figure:
    figure, (panel,) = column_figure("Distribution of the rate")
    for place, (name, curve) in enumerate(curves.items()):
        if (rates := reports[name].rates) is not None:
            style: dict[str, Any] = {"markevery": (0.03 * place, 0.2)} | curve.style | THIN
            panel.ecdf(rates.numpy(), label=plain(name), **style)
    # A failure's rate of 0 lies off the axis, and lifts the start of its curve.
    served = torch.cat(
        [one.rates[one.rates > 0] for one in reports.values() if one.rates is not None]
    )
    if len(served) and served.max() > _WIDE * served.min():
        panel.set(xscale="log", xlim=(float(served.min()) / 1.2, float(served.max()) * 1.2))
    panel.set(xlabel="Rate (bit/s/Hz)", ylabel="Outage probability (CDF)")
    return finish(figure)


def _gap_distribution(curves: dict[str, Curve], reference: str) -> Figure:
    figure, (panel,) = column_figure("Distribution of the gap")
    gaps = torch.logspace(-5, 0, 201, dtype=torch.float64, device="cpu")
    for place, (name, curve) in enumerate(_rivals(curves, reference).items()):
        if len(curve.share):
            within = torch.searchsorted((1 - curve.share).sort().values, gaps, right=True)
            style: dict[str, Any] = (
                {"markevery": (4 * place, 25), "label": plain(name)} | curve.style | THIN
            )
            panel.plot(100 * gaps, 100 * within / len(curve.share), **style)
    panel.set(xscale="log", xlim=(100 * _LEAST_GAP, 100), ylim=(-2, 102))
    _plain_numbers(panel.xaxis)
    panel.set(xlabel=f"Gap to {_best_rate(reference)} (%)", ylabel="Samples within that gap (%)")
    return finish(figure)


def _quality_against_time(
    reports: dict[str, Report], curves: dict[str, Curve], reference: str
) -> Figure:
    figure, (panel,) = column_figure("Quality against time")
    for name, curve in curves.items():
        report = reports[name]
        mean, tail, seconds = report.share_mean, report.share_p1, report.seconds_batched
        if mean is not None and tail is not None and seconds is not None:
            style: dict[str, Any] = {"markevery": [1], "label": plain(name)} | curve.style | THIN
            panel.plot([1e6 * seconds] * 2, [100 * tail, 100 * mean], **style)
    panel.set_xscale("log")
    panel.set_ylim(-3, max(105, panel.get_ylim()[1]))
    _plain_numbers(panel.xaxis)
    panel.set(
        xlabel="Time per sample in a batch (µs)",
        ylabel=f"Fraction of {_best_rate(reference)} (%),\nmean to 1st percentile",
    )
    return finish(figure)


def comparison_figures(
    reports: dict[str, Report], curves: dict[str, Curve], angles: Tensor | None, reference: str
) -> dict[str, Figure]:
    """The figures, by file name."""
    aimed = {
        name: (curve.beams[0], curve.style) for name, curve in curves.items() if name != "zf-random"
    }
    figures = {
        "gap": _gap_distribution(curves, reference),
        "rates": _rate_distribution(reports, curves),
        "beam_patterns": beam_pattern_figure(aimed, angles),
    }
    if any(report.seconds_batched is not None for report in reports.values()):
        figures["quality_against_time"] = _quality_against_time(reports, curves, reference)
    return figures


Points = Mapping[Any, Mapping[str, Report]]  # by the swept number or word


def _places(points: Points) -> list[float]:
    are_words = any(isinstance(value, str) for value in points)
    return [*range(len(points))] if are_words else [*points]


def _column(points: Points, name: str, key: str) -> np.ndarray:
    """Collect one figure of a method at every point; NaN where it is absent or skipped."""
    return np.array([getattr(point.get(name), key, None) for point in points.values()], float)


def _along(figure: Figure, label: str, points: Points) -> Figure:
    figure.axes[0].set_xlabel(plain(label))
    if _places(points) != [*points]:
        figure.axes[0].set_xticks(_places(points), [plain(as_text(value)) for value in points])
    elif all(isinstance(value, int) for value in points):
        figure.axes[0].xaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
    return finish(figure)


def sweep_of_rates(label: str, points: Points, curves: dict[str, Curve]) -> Figure:
    """The mean rates, with their confidence intervals side by side."""
    figure, (panel,) = column_figure("Mean rate, with 95% confidence intervals")
    places = _places(points)
    dodge = _DODGE * (max(places) - min(places))
    for index, (name, curve) in enumerate(curves.items()):
        mean, margin = (_column(points, name, key) for key in ("rate_mean", "rate_ci95"))
        panel.plot(places, mean, label=plain(name), **curve.style, **THIN)
        beside = np.add(places, dodge * (index - (len(curves) - 1) / 2))
        panel.vlines(beside, mean - margin, mean + margin, color=curve.style["color"], lw=0.6)
    panel.set_ylabel("Mean rate (bit/s/Hz)")
    return _along(figure, label, points)


def sweep_of_gaps(label: str, points: Points, curves: dict[str, Curve], reference: str) -> Figure:
    """The mean gaps to the reference."""
    figure, (panel,) = column_figure(f"Mean gap, drawn at {100 * _LEAST_GAP:g}% if less")
    for name, curve in _rivals(curves, reference).items():
        gap = (1 - _column(points, name, "share_mean")).clip(min=_LEAST_GAP)
        panel.plot(_places(points), 100 * gap, label=plain(name), **curve.style, **THIN)
    panel.set(ylabel=f"Gap to {_best_rate(reference)} (%)", yscale="log")
    _plain_numbers(panel.yaxis)
    return _along(figure, label, points)
