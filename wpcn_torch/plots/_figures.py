"""Figures for one column of a journal. None goes through pyplot, or changes a global setting."""

import io
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..support._io import PathLike, as_path, atomic_write

_COLUMN = 3.5  # inches, as in IEEE's journals
_PANEL_HEIGHT, _LEGEND_ROW = 2.2, 0.15
_TEXT, SMALL_TEXT = 8, 7  # points
_DPI, _SCREEN_DPI = 220, 140
# TensorBoard shrinks a larger image by dropping pixels, and strokes with them.
CARD_INCHES, CARD_DPI = (3.7, 2.1), 100
THIN: dict[str, Any] = {"linewidth": 1.1, "markersize": 3.5}


class _NotebookFigure(Figure):
    """Shows itself in Jupyter, where a plain `Figure` does only once pyplot has been set up."""

    def _repr_png_(self) -> tuple[bytes, dict[str, int]]:
        self.savefig(stream := io.BytesIO(), format="png", dpi=_DPI)
        return stream.getvalue(), {"width": round(_SCREEN_DPI * self.get_figwidth())}


def plain(text: str, math: bool = False) -> str:
    """Make `text` a label that is never hidden, and is mathematics only if `math` is true."""
    text = text if math else text.replace("$", r"\$")
    return "\u200b" + text if text.startswith("_") else text


def column_figure(title: str, panels: int = 1) -> tuple[Figure, Sequence[Axes]]:
    """An empty figure with so many panels, one under the other."""
    figure = _NotebookFigure(
        figsize=(_COLUMN, _PANEL_HEIGHT * panels), dpi=_DPI, layout="constrained"
    )
    figure.suptitle(title, fontsize=_TEXT)
    return figure, list(figure.subplots(panels, squeeze=False)[:, 0])


def finish(figure: Figure, columns: int = 2) -> Figure:
    """Size the text, and put a lone panel's legend under the figure, in so many `columns`."""
    for panel in figure.axes:
        panel.grid(alpha=0.3, linewidth=0.5)
        panel.tick_params(which="both", labelsize=SMALL_TEXT)
        for label in (panel.xaxis.label, panel.yaxis.label):
            label.set_fontsize(_TEXT)
    handles, labels = figure.axes[0].get_legend_handles_labels()
    if handles and len(figure.axes) == 1:
        columns = 1 if max(map(len, labels)) > 24 else columns
        figure.legend(
            handles,
            labels,
            loc="outside lower center",
            ncols=columns,
            fontsize=SMALL_TEXT,
            handlelength=3,
            frameon=False,
        )
        figure.set_figheight(figure.get_figheight() + _LEGEND_ROW * -(-len(labels) // columns))
    return figure


def as_card(figure: Figure) -> Figure:
    """Refit a finished figure to a card of TensorBoard, which has its own title."""
    figure.set_dpi(CARD_DPI)
    figure.set_size_inches(CARD_INCHES)
    figure.suptitle("", visible=False, in_layout=False)
    if figure.legends:
        figure.legends.pop()
        figure.legend(loc="outside right center", fontsize=SMALL_TEXT, frameon=False)
    return figure


def figure_format(path: Path) -> str:
    """The format that the name of a figure's file asks for."""
    kind = path.suffix.lower().removeprefix(".")
    if kind not in ("pdf", "png", "svg"):
        raise ValueError(f"{path}: the name of a figure must end in .pdf, .png or .svg")
    return kind


def save_figure(figure: Figure, path: PathLike, *, overwrite: bool = False) -> None:
    """Save a Matplotlib figure atomically, ready for a journal.

    A PDF embeds TrueType fonts, as IEEE's checks require, and leaves out the `suptitle`, which
    belongs in the caption.

    Args:
        figure: Any Matplotlib figure.
        path: A name that ends in `.pdf`, `.png` or `.svg`.
        overwrite: Whether an existing file may be replaced.

    Raises:
        FileExistsError: If the file exists, and `overwrite` is false.
        ValueError: If the name has another ending.

    Example:
        >>> import wpcn_torch as wpcn
        >>> wpcn.save_figure(wpcn.plot_solution(wpcn.solve(wpcn.paper_channel())), "beams.pdf")
    """
    path = as_path(path)
    kind = figure_format(path)
    titles = [
        text
        for text in figure.texts
        if kind == "pdf" and text.get_visible() and text.get_text() == figure.get_suptitle()
    ]
    try:
        for title in titles:
            title.set(visible=False, in_layout=False)
        with atomic_write(path, overwrite) as stream, matplotlib.rc_context({"pdf.fonttype": 42}):
            figure.savefig(stream, format=kind, dpi=_DPI)
    finally:
        for title in titles:
            title.set(visible=True, in_layout=True)
