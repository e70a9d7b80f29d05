"""One look for each method in every figure, told apart in greyscale too."""

from typing import Any

from ..api._methods import LISTINGS

ON_TRUTH = "-on-truth"  # after a reference that knows the channels behind the estimates

_STYLES = {name: listing.style for name, listing in LISTINGS.items()}
_STYLES |= {name + ON_TRUTH: ("#808080", (0, (9, 2)), "d") for name in LISTINGS}
_OTHER_COLOURS = ("#882255", "#999933", "#332288", "#777777", "#44AA99")
_OTHER_LINES = ((0, (2, 1)), (0, (8, 1, 2, 1)), (0, (3, 3)), (0, (1, 1, 4, 1)))
_OTHER_MARKERS = "X<>hp8d"


def is_styled(name: str) -> bool:
    """Tell whether this is the name of a built-in method, which has a style of its own."""
    return name in _STYLES


def method_style(method: str | int) -> dict[str, Any]:
    """Look up the line style that a method has in all our figures.

    Args:
        method: One of `METHODS`, or a number n for the n-th style of any other curve.

    Returns:
        Matplotlib's `color`, `linestyle` and `marker`, to pass to `plot` as keywords.

    Raises:
        ValueError: If the name is unknown.

    Example:
        >>> import wpcn_torch as wpcn
        >>> wpcn.method_style("optimal")["marker"]
        'o'
    """
    if isinstance(method, int):
        choices = (_OTHER_COLOURS, _OTHER_LINES, _OTHER_MARKERS)
        style: Any = [options[method % len(options)] for options in choices]
    elif method in _STYLES:
        style = _STYLES[method]
    else:
        raise ValueError(
            f"unknown method {method!r}: choose from {', '.join(LISTINGS)}, or give a number"
        )
    return dict(zip(("color", "linestyle", "marker"), style, strict=True))
