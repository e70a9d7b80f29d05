"""`wpcn.Sweep`."""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

from ..api._methods import is_local
from ..plots._style import is_styled, method_style
from ..support._conversions import as_scalar
from ..support._io import PathLike, as_path, format_tag, refuse_used_folder, write_json, write_text
from ..support._printing import aligned
from . import _tables
from ._comparison import Comparison
from ._report import Curve, Report

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_CAPTION = "Mean rate in bit/s/Hz, with its 95% confidence interval."


def _checked_points(given: Any) -> dict[float | str, Comparison]:
    if not isinstance(given, Mapping) or not given:
        raise ValueError("a Sweep needs a dict from each value to its Comparison, with one or more")
    points = {as_scalar(value): comparison for value, comparison in given.items()}
    for value, comparison in points.items():
        if not (
            isinstance(value, str) or (isinstance(value, int | float) and math.isfinite(value))
        ):
            raise ValueError(f"a swept value must be a finite number or text, got {value!r}")
        if not isinstance(comparison, Comparison):
            raise ValueError(
                f"at {value!r}, a Sweep needs the result of compare, got {comparison!r}"
            )
    if len({*map(_tables.as_text, points)}) < len(given):
        raise ValueError(f"a swept value is repeated among {[*given]}")
    return (
        points if any(isinstance(value, str) for value in points) else dict(sorted(points.items()))
    )


@dataclass(frozen=True, eq=False)
class Sweep:
    """Comparisons along one axis: the figure and the table of the mean rate against a parameter.

    A method that is absent from a comparison, or does not apply there, leaves a gap.

    Args:
        label: The name of the axis, like "Transmit power (dBm)". It is plain text in every format.
        comparisons: The result of `compare` at each value. Numbers are put in rising order, and
            words keep theirs.

    Raises:
        ValueError: If a value is repeated or not finite, or a point is no `Comparison`.

    Example:
        >>> import wpcn_torch as wpcn
        >>> h = wpcn.paper_channel()
        >>> at = {w: wpcn.compare(h, None, wpcn.System(w), ["tdma"], timed=False) for w in (1, 2)}
        >>> wpcn.Sweep("Power (W)", at).to_markdown().splitlines()[2]
        '| Power (W) | optimal | tdma |'
    """

    label: str
    comparisons: Mapping[Any, Comparison] = field(repr=False)

    def __post_init__(self) -> None:
        if not isinstance(self.label, str):
            raise ValueError(f"the label of a Sweep must be text, got {self.label!r}")
        vars(self)["comparisons"] = _checked_points(self.comparisons)

    def _reports(self) -> dict[Any, dict[str, Report]]:
        return {value: found.reports for value, found in self.comparisons.items()}

    def _marks(self) -> dict[str, str]:
        """A method has one column, so a mark at any point stands for all of them."""
        return {n: m for found in self.comparisons.values() for n, m in found._marks().items()}

    def _rows(self) -> _tables.Rows:
        points = {value: found._marked(self._marks()) for value, found in self.comparisons.items()}
        return _tables.sweep_rows(self.label, points)

    def _curves(self) -> dict[str, Curve]:
        """Each comparison numbers its own methods' looks, so they are numbered again."""
        curves = {n: c for found in self.comparisons.values() for n, c in found._curves.items()}
        own = [name for name in curves if not is_styled(name)]
        return curves | {n: replace(curves[n], style=method_style(i)) for i, n in enumerate(own)}

    def _caption(self) -> str:
        notes = (note for found in self.comparisons.values() for note in found._notes())
        return " ".join([_CAPTION, *dict.fromkeys(notes)])

    def __str__(self) -> str:
        return f"{self._caption()}\n{aligned(self._rows())}"

    def _repr_html_(self) -> str:
        return _tables.html_table(self._caption(), self._rows())

    def plot(self) -> "Figure":
        """Return a figure of the mean rates with 95% intervals, for a journal's column."""
        from ._plots import sweep_of_rates

        return sweep_of_rates(self.label, self._reports(), self._curves())

    def to_markdown(self) -> str:
        """Return a Markdown table of the mean rates, with a row for each value."""
        return (
            f"{_tables.markdown_text(self._caption())}\n\n{_tables.markdown_table(self._rows())}\n"
        )

    def to_latex(self) -> str:
        """Return the mean rates as a LaTeX `tabular` that needs no package."""
        return f"% {self._caption()}\n{_tables.latex_table(self._rows())}\n"

    def save(self, folder: PathLike) -> None:
        """Write JSON, CSV, Markdown, LaTeX and plots, and a subfolder for each comparison.

        Args:
            folder: A new or empty folder.

        Raises:
            FileExistsError: If the folder is not empty.
        """
        refuse_used_folder(as_path(folder))
        words = (
            re.sub(r"[^\w.+-]+", "_", _tables.as_text(value))[:40] for value in self.comparisons
        )
        self._save(folder, self.label, [f"{place}_{word}" for place, word in enumerate(words)])

    def _summary(self, names: list[str]) -> dict[str, Any]:
        found = [comparison.to_dict() for comparison in self.comparisons.values()]
        tag = format_tag("sweep", max(one["version"] for one in found))
        return tag | {"comparisons": dict(zip(names, found, strict=True))}

    def _save(self, folder: PathLike, column: str, names: list[str]) -> None:
        """The numbers come first, so that no fault in a table or a plot can lose them."""
        from ._plots import save_both, sweep_of_gaps

        folder, comparisons = as_path(folder), self.comparisons.values()
        write_json(folder / "results.json", summary := self._summary(names))
        references = sorted(found._shares_of() for found in comparisons)
        reference = next(filter(is_local, references), references[0])
        version = 6 if summary["version"] >= 6 else 4 if is_local(reference) else 1
        tag = format_tag("sweep-table", version)
        write_text(folder / "sweep.csv", _tables.sweep_csv(column, self._reports(), tag))
        write_text(folder / "sweep.md", self.to_markdown())
        write_text(folder / "sweep.tex", self.to_latex())
        for name, comparison in zip(names, comparisons, strict=True):
            comparison.save(folder / name)
        save_both(self.plot(), folder / "sweep")
        gaps = sweep_of_gaps(self.label, self._reports(), self._curves(), reference)
        save_both(gaps, folder / "sweep_gap")
