"""One look for each method in every figure, told apart in greyscale too."""

import zlib
from collections.abc import Iterable
from typing import Any

from ..api._methods import LISTINGS

ON_TRUTH = "-on-truth"  # after a reference that knows the channels behind the estimates

_STYLES = {name: listing.style for name, listing in LISTINGS.items()}
_ON_TRUTH_STYLE = "#808080", (0, (9, 2)), "d"
# For numbered curves. A name gets these or the further ones, so that two names seldom look alike.
_COLOURS = ("#882255", "#999933", "#332288", "#777777", "#44AA99")
_LINES = ((0, (2, 1)), (0, (8, 1, 2, 1)), (0, (3, 3)), (0, (1, 1, 4, 1)))
_MARKERS = "X<>hp8d"
_NAMED_COLOURS = (*_COLOURS, "#CC3311", "#6699CC", "#663300", "#EE3377", "#225555", "#7733CC")
_NAMED_LINES, _NAMED_MARKERS = (*_LINES, "-"), "os^vDP<"
_KEYS = "color", "linestyle", "marker"


def method_style(method: str | int) -> dict[str, Any]:
    """Look up the line style that a method has in all our figures.

    Args:
        method: A method's name, yours too, or a number n for the n-th style of any other curve.

    Returns:
        Matplotlib's `color`, `linestyle` and `marker`, to pass to `plot` as keywords.

    Example:
        >>> import wpcn_torch as wpcn
        >>> wpcn.method_style("optimal")["marker"]
        'o'
    """
    style: Any
    if not isinstance(method, str):
        style = [options[method % len(options)] for options in (_COLOURS, _LINES, _MARKERS)]
    elif method.endswith(ON_TRUTH):
        style = _ON_TRUTH_STYLE
    else:
        # Python's own hash differs from run to run. The three lengths have no common factor.
        number, choices = (
            zlib.crc32(method.encode()),
            (_NAMED_COLOURS, _NAMED_LINES, _NAMED_MARKERS),
        )
        style = _STYLES.get(method) or [options[number % len(options)] for options in choices]
    return dict(zip(_KEYS, style, strict=True))


def styles_of(names: Iterable[str]) -> dict[str, dict[str, Any]]:
    """Style the curves of one figure. Of two names with the very same look, the later changes."""
    styles: dict[str, dict[str, Any]] = {}
    for place, name in enumerate(names):
        style = method_style(name)
        styles[name] = method_style(place) if style in styles.values() else style
    return styles
