"""The figures of a sweep."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..plots._figures import SMALL_TEXT, THIN, column_figure, finish, plain
from ..plots._style import styles_of
from ._plots import LEAST_GAP, best_rate, draw_rate_distribution, plain_numbers, rivals, write_notes
from ._points import Value
from ._report import Results, all_marks, footnotes, methods_in
from ._tables import as_text

Points = Mapping[Value, Results]
_RING: dict[str, Any] = {"marker": "o", "markersize": 8, "fillstyle": "none", "linestyle": ""}
_RING["markeredgewidth"] = 0.6


def _places(points: Points) -> np.ndarray:
    are_words = any(isinstance(value, str) for value in points)
    return np.array(range(len(points)) if are_words else [*points])


def _column(points: Points, name: str, key: str) -> np.ndarray:
    """Collect one figure of a method at every point; NaN where it is absent or skipped."""
    return np.array([each.figure(name, key) for each in points.values()])


def _draw_curves(ax: Axes, points: Points, heights: Mapping[str, np.ndarray], math: bool) -> None:
    """Draw each method's curve. Ring the points at which it failed, and write how often."""
    places, marks, styles = _places(points), all_marks(points.values()), styles_of(heights)
    for order, (name, height) in enumerate(heights.items()):
        label, colour = plain(name + marks.get(name, ""), math), styles[name]["color"]
        ax.plot(places, height, label=label, **styles[name], **THIN)
        for x, y, each in zip(places, height, points.values(), strict=True):
            if count := each.own_failures(name):
                ax.plot(x, y, color=colour, **_RING)
                # Curves that fail meet near 0, so their counts take turns around the ring.
                side, level = (1, -1)[order % 2], (1, -1)[order // 2 % 2]
                ax.annotate(
                    str(count),
                    (x, y),
                    (4 * side, 3 * level),
                    textcoords="offset points",
                    ha="left" if side > 0 else "right",
                    va="bottom" if level > 0 else "top",
                    color=colour,
                    fontsize=SMALL_TEXT - 1,
                )
    if any(each.own_failures(name) for each in points.values() for name in heights):
        ax.plot([], [], color="black", label="Number of failed samples, which count as 0", **_RING)


def _label_the_axis(ax: Axes, label: str, points: Points, math: bool) -> None:
    ax.set_xlabel(plain(label, math))
    if any(isinstance(value, str) for value in points):
        ax.set_xticks(_places(points), [plain(as_text(value), math) for value in points])
    elif ax.get_xscale() == "linear" and all(isinstance(value, int) for value in points):
        ax.locator_params("x", integer=True)


def _note_unservable(ax: Axes, points: Points) -> list[str]:
    """Write the counts of unservable samples above the axes, and return their explanation."""
    counts = {x: each.unservable for x, each in zip(_places(points), points.values(), strict=True)}
    for x, count in counts.items():
        if count:
            place: dict[str, Any] = {"transform": ax.get_xaxis_transform(), "va": "bottom"}
            ax.text(x, 1.01, f"†{count}", ha="center", fontsize=SMALL_TEXT - 1, **place)
    return ["† Samples that no method serves count as 0"] * any(counts.values())


def _finished(ax: Axes, is_ours: bool) -> Figure:
    """Finish a figure of ours. On a user's axes, add only a legend."""
    figure: Any = ax.figure
    if is_ours:
        return finish(figure)
    ax.legend(frameon=False)
    return figure.figure  # the whole figure, if the axes are in a subfigure


def mean_rates(
    ax: Axes | None, label: str, points: Points, names: Sequence[str], math: bool
) -> Figure:
    """Draw the mean rates, with their confidence intervals."""
    panel = ax or column_figure("Mean rate, with 95% confidence intervals")[1][0]
    means = {name: _column(points, name, "rate_mean") for name in names}
    _draw_curves(panel, points, means, math)
    for name, style in styles_of(names).items():
        mean, margin = means[name], _column(points, name, "rate_ci95")
        panel.vlines(_places(points), mean - margin, mean + margin, color=style["color"], lw=0.6)
    panel.set_ylabel("Mean rate (bit/s/Hz)")
    _label_the_axis(panel, label, points, math)
    write_notes(
        panel, _note_unservable(panel, points) + footnotes(points.values(), names, marks_only=True)
    )
    return _finished(panel, ax is None)


def rate_distribution(
    ax: Axes | None, results: Results, names: Sequence[str], math: bool
) -> Figure:
    """Draw the empirical CDFs of the rates at one point."""
    panel = ax or column_figure("Distribution of the rate")[1][0]
    draw_rate_distribution(panel, results, names, math, may_be_logarithmic=ax is None)
    return _finished(panel, ax is None)


def mean_gaps(label: str, points: Points, reference: str, math: bool) -> Figure:
    """Draw the mean gaps to the reference."""
    figure, (panel,) = column_figure(f"Mean gap, drawn at {100 * LEAST_GAP:g}% if less")
    shares = {
        n: _column(points, n, "share_mean") for n in rivals(methods_in(points.values()), reference)
    }
    gaps = {n: 100 * (1 - s).clip(min=LEAST_GAP) for n, s in shares.items() if np.isfinite(s).any()}
    _draw_curves(panel, points, gaps, math)
    panel.set(ylabel=f"Gap to {best_rate(reference)} (%)", yscale="log")
    plain_numbers(panel.yaxis)
    _label_the_axis(panel, label, points, math)
    write_notes(panel, footnotes(points.values(), gaps, marks_only=True))
    return finish(figure)
