"""Saves the many figures of a comparison quickly, as PNG, PDF and a card for TensorBoard.

Matplotlib spends two thirds of a plain `savefig` on the layout, which it finds by drawing several
times, and on cutting a font of 6,000 glyphs down to those in the PDF. These figures have one panel
and labels that we know, so they get fixed margins, and share a font that is cut down once.
"""

import atexit
import shutil
import tempfile
from functools import cache
from pathlib import Path

import numpy as np
from fontTools import subset
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.font_manager import findfont
from matplotlib.text import Text

from ._figures import CARD_DPI, CARD_INCHES, SMALL_TEXT, save_figure

# In inches: the room for a line of text, for tick labels, and around everything.
_LINE, _TICKS, _EDGE = 0.15, 0.34, 0.08
_COMMON_CHARACTERS = frozenset([*map(chr, range(32, 127)), *"°µ−"])


def _place_the_panel(figure: Figure, right: float, bottom: float, top: float) -> None:
    """Leave room for the axes' labels, and so many more inches on three sides."""
    (panel,), (width, height) = figure.axes, figure.get_size_inches()
    left = _EDGE + _TICKS + _LINE * len(panel.get_ylabel().splitlines())
    right, bottom, top = right + 2 * _EDGE, bottom + _EDGE + _TICKS, top + _EDGE
    figure.subplots_adjust(left / width, bottom / height, 1 - right / width, 1 - top / height)


def _legend_inches(figure: Figure) -> np.ndarray:
    """Return the width and the height of the figure's legend."""
    pixels = figure.legends[0].get_window_extent().size if figure.legends else (0, 0)
    return np.array(pixels) / figure.dpi


@cache
def _small_font(path: str) -> Path:
    """Copy a font with only the common characters, into a file that is deleted at exit."""
    options = subset.Options(layout_features=[], legacy_kern=True, name_IDs=["*"], glyph_names=True)
    options.drop_tables += ["FFTM", "GDEF", "GPOS", "GSUB", "MATH"]
    # A `TemporaryDirectory` would be deleted by any forked worker that lets go of its copy.
    subsetter, folder = subset.Subsetter(options), tempfile.mkdtemp()
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    subsetter.populate(text="".join(_COMMON_CHARACTERS))
    with subset.load_font(path, options) as font:
        subsetter.subset(font)
        font.save(small := Path(folder) / "font.ttf")
    return small


def _use_small_fonts(figure: Figure) -> None:
    for text in figure.findobj(Text):
        characters, properties = set(text.get_text()) - {"\n"}, text.get_fontproperties()
        if characters <= _COMMON_CHARACTERS and (path := findfont(properties)).endswith(".ttf"):
            properties = properties.copy()  # Matplotlib's caches hold the original as a key
            if not _small_font(str(path)).exists():  # a long job can outlive its temporary files
                _small_font.cache_clear()
            properties.set_file(_small_font(str(path)))
            text.set_fontproperties(properties)


def save_with_card(figure: Figure, stem: Path) -> np.ndarray:
    """Write a finished figure as `stem.png` and `stem.pdf`, which uses it up.

    Return its pixels `(H, W, 3)` as a card for TensorBoard.
    """
    figure.set_layout_engine(None)
    canvas = FigureCanvasAgg(figure)
    legend_height = _legend_inches(figure)[1]
    _place_the_panel(figure, 0, legend_height + _EDGE, _LINE)
    save_figure(figure, stem.with_suffix(".png"))
    _place_the_panel(figure, 0, legend_height + _EDGE, 0)  # a PDF has no title
    _use_small_fonts(figure)
    save_figure(figure, stem.with_suffix(".pdf"))

    figure.set_dpi(CARD_DPI)
    figure.set_size_inches(CARD_INCHES)
    figure.suptitle("")
    if figure.legends:
        figure.legends.pop()
        figure.legend(loc="center right", fontsize=SMALL_TEXT, frameon=False)
    legend_width = _legend_inches(figure)[0]
    # A long legend widens the card, and does not squeeze the panel.
    figure.set_figwidth(max(CARD_INCHES[0], CARD_INCHES[1] + legend_width))
    _place_the_panel(figure, legend_width, 0, 0)
    canvas.draw()
    return np.asarray(canvas.buffer_rgba())[..., :3]
