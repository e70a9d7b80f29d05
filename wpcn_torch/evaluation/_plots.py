"""The figures of a comparison."""

from collections.abc import Collection, Iterable
from pathlib import Path
from typing import Any

import torch
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.ticker import NullLocator
from torch import Tensor

from ..plots._figures import THIN, column_figure, finish, plain, save_figure
from ..plots._patterns import beam_pattern_figure
from ..plots._style import ON_TRUTH, styles_of
from ._report import Curve, Results, footnotes, methods_in

LEAST_GAP = 1e-5
_WIDE = 30  # rates that span more than this factor get a logarithmic axis


def save_both(figure: Figure, stem: Path) -> None:
    """Write `stem.png` and `stem.pdf`, in a folder that the caller has claimed."""
    for kind in ("png", "pdf"):
        save_figure(figure, stem.with_suffix(f".{kind}"), overwrite=True)


def plain_numbers(axis: Axis) -> None:
    """Label a logarithmic axis with decimals, and also between the decades if it spans few."""
    axis.set_major_formatter("{x:g}")
    low, high = axis.get_view_interval()
    between = "23456789" if high < 3 * low else "235" if high < 30 * low else ""
    if not between:
        axis.set_minor_locator(NullLocator())  # dozens of ticks would take most of the drawing time
    axis.set_minor_formatter(lambda x, _: f"{x:g}" if f"{x:e}"[0] in between else "")


def rivals(names: Collection[str], reference: str) -> list[str]:
    """Drop the reference from the methods, since it has no gap to itself."""
    reference = reference + ON_TRUTH if reference + ON_TRUTH in names else reference
    return [name for name in names if name != reference]


def best_rate(reference: str) -> str:
    """What a label calls the reference's rate."""
    return (
        "the optimal rate"
        if reference in ("optimal", "noma")
        else f"the rate of {plain(reference)}"
    )


def write_notes(ax: Axes, notes: Iterable[str]) -> None:
    """Add lines of text to the legend."""
    for note in notes:
        ax.plot([], [], linestyle="", label=note)


def _legend_entry(results: Results, name: str, math: bool = False) -> str:
    return plain(name + results.marks.get(name, "") + results.failure_count(name), math)


def draw_rate_distribution(
    ax: Axes, results: Results, names: Collection[str], math: bool, may_be_logarithmic: bool
) -> None:
    """Draw the empirical CDF of each method's rates."""
    rates = results.rates()
    for place, (name, style) in enumerate(styles_of(names).items()):
        style = {"markevery": (0.03 * place, 0.2)} | style | THIN
        ax.ecdf(rates[name].numpy(), label=_legend_entry(results, name, math), **style)
    # A failure's rate of 0 lies off a logarithmic axis, and lifts the start of its curve.
    served = torch.cat([rates[name][rates[name] != 0] for name in names])
    if may_be_logarithmic and len(served) and served.max() > _WIDE * served.min() > 0:
        ax.set(xscale="log", xlim=(float(served.min()) / 1.2, float(served.max()) * 1.2))
        plain_numbers(ax.xaxis)
    ax.set(xlabel="Rate (bit/s/Hz)", ylabel="Outage probability (CDF)")
    notes = footnotes([results], names)
    write_notes(
        ax, (note.replace("Samples that", f"{results.unservable} samples that") for note in notes)
    )


def _gap_distribution(results: Results, curves: dict[str, Curve], reference: str) -> Figure:
    figure, (panel,) = column_figure("Distribution of the gap")
    gaps = torch.logspace(-5, 0, 201, dtype=torch.float64, device="cpu")
    styles = styles_of(curves)
    for place, name in enumerate(rivals(curves, reference)):
        if len(share := curves[name].share):
            within = torch.searchsorted((1 - share).sort().values, gaps, right=True)
            style: dict[str, Any] = {"markevery": (4 * place, 25)} | styles[name] | THIN
            label = _legend_entry(results, name)
            panel.plot(100 * gaps, 100 * within / len(share), label=label, **style)
    panel.set(xscale="log", xlim=(100 * LEAST_GAP, 100), ylim=(-2, 102))
    plain_numbers(panel.xaxis)
    panel.set(xlabel=f"Gap to {best_rate(reference)} (%)", ylabel="Samples within that gap (%)")
    write_notes(panel, footnotes([results]))
    return finish(figure)


def _quality_against_time(results: Results, reference: str) -> Figure:
    figure, (panel,) = column_figure("Quality against time")
    for name, style in styles_of(methods_in([results])).items():
        report = results.reports[name]
        mean, tail, seconds = report.share_mean, report.share_p1, report.seconds_batched
        if mean is not None and tail is not None and seconds is not None:
            style = {"markevery": [1], "label": _legend_entry(results, name)} | style | THIN
            panel.plot([1e6 * seconds] * 2, [100 * tail, 100 * mean], **style)
    panel.set_xscale("log")
    panel.set_ylim(-3, max(105, panel.get_ylim()[1]))
    plain_numbers(panel.xaxis)
    panel.set(
        xlabel="Time per sample in a batch (µs)",
        ylabel=f"% of {best_rate(reference)},\nmean to 1st percentile",
    )
    write_notes(panel, footnotes([results]))
    return finish(figure)


def comparison_figures(
    results: Results, curves: dict[str, Curve], angles: Tensor | None, reference: str
) -> dict[str, Figure]:
    """Draw the figures, by file name. Results that an earlier release stored allow only some."""
    figures, names = {}, methods_in([results])
    if curves:
        figures["gap"] = _gap_distribution(results, curves, reference)
        aimed = {
            n: (curves[n].beams[0], s) for n, s in styles_of(curves).items() if n != "zf-random"
        }
        figures["beam_patterns"] = beam_pattern_figure(aimed, angles)
    if all(results.reports[name].rates is not None for name in names):
        figure, (panel,) = column_figure("Distribution of the rate")
        draw_rate_distribution(panel, results, names, math=False, may_be_logarithmic=True)
        figures["rates"] = finish(figure)
    if any(report.seconds_batched is not None for report in results.reports.values()):
        figures["quality_against_time"] = _quality_against_time(results, reference)
    return figures
