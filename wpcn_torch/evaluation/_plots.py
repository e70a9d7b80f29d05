"""The figures of a comparison and of a sweep. They never touch pyplot's global state."""

from collections.abc import Sequence
from pathlib import Path

import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..files._io import atomic_write
from ..plots._patterns import beam_pattern_figure, plain
from ._report import Curve, Report

_LEAST_GAP = 1e-5


def save_figure(figure: Figure, stem: Path) -> None:
    """Write `stem.png` and `stem.pdf`."""
    for kind in ("png", "pdf"):
        with atomic_write(stem.with_suffix(f".{kind}")) as stream:
            figure.savefig(stream, format=kind, dpi=130)


def _finish(figure: Figure, *panels: Axes) -> Figure:
    for panel in panels:
        panel.grid(alpha=0.3)
    handles, labels = panels[0].get_legend_handles_labels()
    if handles:
        figure.legend(handles, labels, loc="outside right center", handlelength=3.5)
    return figure


def _gap_distribution(curves: dict[str, Curve]) -> Figure:
    figure = Figure(figsize=(8, 4), layout="constrained")
    panel = figure.subplots()
    gaps = torch.logspace(-5, 0, 201, dtype=torch.float64)
    for name, curve in curves.items():
        if name != "optimal" and len(curve.share):
            within = torch.searchsorted((1 - curve.share).sort().values, gaps, right=True) / len(
                curve.share
            )
            panel.plot(100 * gaps, 100 * within, label=plain(name), markevery=20, **curve.style)
    panel.set(
        xscale="log", xlim=(100 * _LEAST_GAP, 100), ylim=(-2, 102), title="Distribution of the gap"
    )
    panel.set(xlabel="Gap to the optimal rate (%)", ylabel="Networks within that gap (%)")
    return _finish(figure, panel)


def _quality_against_time(reports: dict[str, Report], curves: dict[str, Curve]) -> Figure:
    figure = Figure(figsize=(8, 4), layout="constrained")
    panel = figure.subplots()
    for name, curve in curves.items():
        mean, tail, seconds = (
            reports[name].share_mean,
            reports[name].share_p1,
            reports[name].seconds_batched,
        )
        if mean is not None and tail is not None and seconds is not None:
            panel.plot(
                [1e6 * seconds] * 2,
                [100 * tail, 100 * mean],
                markevery=[1],
                markersize=8,
                label=plain(name),
                **curve.style,
            )
    panel.set(xscale="log", title="Quality against time")
    panel.set_ylim(-3, max(105, panel.get_ylim()[1]))
    panel.xaxis.set_major_formatter("{x:g}")
    low, high = panel.get_xlim()
    if high < 30 * low:
        panel.xaxis.set_minor_formatter(lambda x, _: f"{x:g}" if f"{x:e}"[0] in "235" else "")
    panel.set(
        xlabel="Time per network in a batch (µs)",
        ylabel="Share of the optimal rate (%):\nmean, and a line to the 1st percentile",
    )
    return _finish(figure, panel)


def comparison_figures(reports: dict[str, Report], curves: dict[str, Curve]) -> dict[str, Figure]:
    """The figures, by file name."""
    aimed = {
        name: (curve.beams, curve.style) for name, curve in curves.items() if name != "zf-random"
    }
    return {
        "gap": _gap_distribution(curves),
        "quality_against_time": _quality_against_time(reports, curves),
        "beam_patterns": beam_pattern_figure(aimed),
    }


def sweep_figure(
    label: str,
    values: Sequence[float],
    points: Sequence[dict[str, Report]],
    curves: dict[str, Curve],
) -> Figure:
    """The mean rate with its confidence band, and the mean share, against the swept `values`."""
    figure = Figure(figsize=(11, 4), layout="constrained")
    rates, shares = figure.subplots(1, 2)
    for name, curve in curves.items():
        style = curve.style
        reports = [point[name] for point in points]
        mean, margin, share = (
            torch.tensor(
                [
                    torch.nan if (value := getattr(report, key)) is None else value
                    for report in reports
                ]
            )
            for key in ("rate_mean", "rate_ci95", "share_mean")
        )
        rates.plot(values, mean, label=plain(name), **style)
        rates.fill_between(
            values, mean - margin, mean + margin, color=style["color"], alpha=0.2, linewidth=0
        )
        shares.plot(values, 100 * share, **style)
    rates.set(xlabel=label, ylabel="Mean rate (bit/s/Hz), with 95% band")
    shares.set(xlabel=label, ylabel="Mean share of the optimal rate (%)")
    return _finish(figure, rates, shares)
