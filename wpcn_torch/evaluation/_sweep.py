"""`wpcn.Sweep`."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from torch import Tensor

from ..support._errors import warn_user
from ..support._io import PathLike, as_path, refuse_used_folder, write_json, write_text
from ..support._printing import aligned, progress_bar
from ..support._ranks import join_ranks
from . import _sweep_export as export
from . import _tables
from ._comparison import Comparison
from ._earlier_sweeps import read_earlier_sweep
from ._markup import markdown_text
from ._point_files import MANIFEST, Manifest, claim, point_path, read_point, write_point
from ._points import Point, Value, checked_point, checked_values, in_order, results_of
from ._report import Results, footnotes, methods_in

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_CAPTION = "Mean rate in bit/s/Hz, with its 95% confidence interval."


def _check_label(label: Any) -> None:
    if not isinstance(label, str):
        raise ValueError(f"the label of a Sweep must be text, got {label!r}")


@dataclass(frozen=True, eq=False)
class Sweep:
    r"""Results along one axis: the figures and the table of the mean rate against a parameter.

    A sample on which a method fails counts as rate 0, and every table and figure gives the number
    of those. A method that is absent from a point, or does not apply there, leaves a gap.

    Args:
        label: The name of the axis, like "Transmit power (dBm)".
        comparisons: The point at each value. It is the result of `compare`, or a dict from each
            method's name to its rates in bit/s/Hz: a tensor, an array or a list, with one for each
            sample. Those are not rescored, may differ in length, and a 0 among them is a failure.
            Numbers are put in rising order, and words keep theirs.
        math: Whether text between dollar signs is TeX maths, as in `r"$P_\max$ (dBm)"`. It holds
            for the label, the names and the values. Otherwise all text is shown as it is.

    Raises:
        ValueError: If a value is repeated, a value or a rate is not finite, or a point is neither.

    Example:
        >>> import wpcn_torch as wpcn
        >>> h = wpcn.paper_channel()
        >>> at = {w: wpcn.compare(h, None, wpcn.System(w), ["tdma"], timed=False) for w in (1, 2)}
        >>> wpcn.Sweep("Power (W)", at).to_markdown().splitlines()[2]
        '| Power (W) | optimal | tdma |'
    """

    label: str
    comparisons: Mapping[Any, Any] = field(repr=False)
    math: bool = field(default=False, kw_only=True)

    def __post_init__(self) -> None:
        _check_label(self.label)
        if not isinstance(self.comparisons, Mapping):
            raise ValueError("a Sweep needs a dict from each value to its point, with one or more")
        given = dict(zip(checked_values(self.comparisons), self.comparisons.values(), strict=True))
        vars(self)["comparisons"] = {v: checked_point(v, given[v]) for v in in_order(given)}

    @classmethod
    def run(
        cls,
        label: str,
        values: Iterable[Any],
        function: Callable[[Any], Any],
        folder: PathLike | None = None,
        *,
        resume: bool = False,
        math: bool = False,
        progress: bool = False,
    ) -> Self:
        """Compute a sweep point by point, so that an interruption loses at most one point.

        Under `torchrun`, the ranks share out the points of one `folder`, and each returns them all.

        Args:
            label: The name of the axis.
            values: The numbers or words to sweep.
            function: Takes a value, and returns the result of `compare` or `{name: rates}`. Seed
                its draws inside it, so that a point does not depend on those before it.
            folder: Each point is stored here as it ends. At the end it is as `save` leaves it.
            resume: Run only the values that `folder` lacks. It may be new, and there may be more
                values than before. A change of `function` is not noticed: take another folder.
            math: Whether text between dollar signs is TeX maths.
            progress: Show a bar on stderr.

        Returns:
            The `Sweep` of these `values`. The folder also keeps any others that it had.

        Raises:
            FileExistsError: If the folder is in use, and is not a sweep that is being resumed.
            ValueError: If a value or a point is wrong, or the folder's sweep has another label.
        """
        _check_label(label)
        if isinstance(values, str):
            raise ValueError(f"values must be a list of numbers or words, got {values!r}")
        given = [*values]
        arguments = dict(zip(checked_values(given), given, strict=True))
        if folder is not None:
            manifest = Manifest(label, [*arguments], bool(math))
            return cls._run_in(
                as_path(folder), manifest, lambda v: function(arguments[v]), resume, progress
            )
        if resume:
            raise ValueError("resume needs the folder that the points are stored in")
        points = {}
        with progress_bar(progress, len(arguments), label, " points") as bar:
            for value, argument in arguments.items():
                points[value] = checked_point(value, function(argument))
                bar.update(1)
        return cls(label, points, math=math)

    @classmethod
    def _run_in(
        cls,
        folder: Path,
        manifest: Manifest,
        function: Callable[[Value], Any],
        resume: bool,
        progress: bool,
        on_claim: Callable[[], None] = lambda: None,
    ) -> Self:
        """Run this rank's share of the missing points. Rank 0 claims and finishes the folder."""
        rank, ranks, wait_for_all = join_ranks()
        if rank == 0:
            claim(folder, manifest, resume)
            on_claim()
        wait_for_all()
        missing = [value for value in manifest.values if not point_path(folder, value).exists()]
        wait_for_all()  # so that all see the same points missing
        mine = missing[rank::ranks]
        with progress_bar(progress and rank == 0, len(mine), manifest.label, " points") as bar:
            for value in mine:
                write_point(folder, value, checked_point(value, function(value)))
                bar.update(1)
        wait_for_all()
        if rank == 0:
            whole = Manifest.read(folder)
            cls._of_stored_points(folder, whole)._export(folder, whole)
        wait_for_all()
        return cls._of_stored_points(folder, manifest)

    @classmethod
    def _of_stored_points(cls, folder: Path, manifest: Manifest) -> Self:
        ended = [value for value in manifest.values if point_path(folder, value).exists()]
        if not ended:
            raise ValueError(f"no point of the sweep in {folder} has ended yet; resume it")
        return cls(manifest.label, {v: read_point(folder, v) for v in ended}, math=manifest.math)

    @classmethod
    def load(cls, folder: PathLike) -> Self:
        """Open what `save`, `run` or a sweep of `wpcn eval` wrote.

        Args:
            folder: Its folder. An unfinished one gives the points that have ended, with a warning.
                One from before version 0.7 has the means, but no sample's rate.

        Returns:
            The `Sweep`.

        Raises:
            FileNotFoundError: If the folder holds no sweep.
            ValueError: If a file is damaged, or from a later release.
        """
        folder = as_path(folder)
        if not (folder / MANIFEST).exists():
            if not (folder / "results.json").exists():
                raise FileNotFoundError(f"{folder} is not the folder of a sweep")
            return cls(*read_earlier_sweep(folder))
        sweep = cls._of_stored_points(folder, manifest := Manifest.read(folder))
        if missing := [value for value in manifest.values if value not in sweep.comparisons]:
            warn_user(f"the sweep in {folder} is unfinished, and lacks {missing}; resume it")
        return sweep

    def _results(self) -> dict[Value, Results]:
        return {value: results_of(point) for value, point in self.comparisons.items()}

    @property
    def rates(self) -> dict[Any, dict[str, Tensor]]:
        """Every sample's rate in bit/s/Hz, so that `rates[value][name]` is an `(N,)` tensor."""
        return {value: results.rates() for value, results in self._results().items()}

    def to_columns(self) -> dict[str, np.ndarray]:
        """Return the columns "value", "method", "sample" and "rate", for `pandas.DataFrame`."""
        found = [(v, n, r.numpy()) for v, point in self.rates.items() for n, r in point.items()]
        values, names, rates = zip(*found, strict=True)
        counts = [len(each) for each in rates]
        return {
            "value": np.repeat(values, counts),
            "method": np.repeat(names, counts),
            "sample": np.concatenate([np.arange(count) for count in counts]),
            "rate": np.concatenate(rates),
        }

    def _caption(self) -> str:
        comparisons = (p for p in self.comparisons.values() if isinstance(p, Comparison))
        notes = dict.fromkeys(note for point in comparisons for note in point._notes())
        return " ".join([_CAPTION, *_tables.failure_sentences(self._results()), *notes])

    def _rows(self) -> _tables.Rows:
        return _tables.sweep_rows(self.label, self._results())

    def __str__(self) -> str:
        return f"{self._caption()}\n{aligned(self._rows())}"

    def _repr_html_(self) -> str:
        return _tables.html_table(self._caption(), self._rows(), self.math)

    def to_markdown(self) -> str:
        """Return a Markdown table of the mean rates, with a row for each value."""
        table = _tables.markdown_table(self._rows(), self.math)
        return f"{markdown_text(self._caption(), self.math)}\n\n{table}\n"

    def to_latex(self) -> str:
        """Return the mean rates as a LaTeX `tabular` that needs no package."""
        notes = footnotes(self._results().values())
        return _tables.latex_table(self._caption(), self._rows(), notes, self.math)

    def plot(self, ax: "Axes | None" = None, *, methods: Sequence[str] | None = None) -> "Figure":
        """Draw the mean rates with their 95% confidence intervals.

        A method's colour, line and marker follow from its name, as in `method_style`.

        Args:
            ax: The Matplotlib axes to draw on. Without them you get a new figure, as wide as a
                journal's column. pyplot does not know that one, so for `plt.show()` pass axes.
            methods: The names of the curves to draw, in their order. The default is all.

        Returns:
            The figure.

        Raises:
            ValueError: If a method is not in the sweep.
        """
        from ._sweep_plots import mean_rates

        points = self._results()
        return mean_rates(ax, self.label, points, methods_in(points.values(), methods), self.math)

    def plot_cdf(
        self, value: Any, ax: "Axes | None" = None, *, methods: Sequence[str] | None = None
    ) -> "Figure":
        """Draw the empirical CDF of each method's rate at one value: its outage probability.

        Args:
            value: One of the swept values.
            ax: The Matplotlib axes to draw on, as for `plot`.
            methods: The names of the curves to draw, in their order. The default is all.

        Returns:
            The figure.

        Raises:
            ValueError: If the value or a method is not in the sweep, or it has only means.
        """
        from ._sweep_plots import rate_distribution

        (value,) = checked_values([value])
        points = {_tables.as_text(key): results for key, results in self._results().items()}
        if (results := points.get(_tables.as_text(value))) is None:
            raise ValueError(f"{value!r} is not a swept value; choose from {[*self.comparisons]}")
        return rate_distribution(ax, results, methods_in([results], methods), self.math)

    def save(self, folder: PathLike) -> None:
        """Write every rate for `load`, and JSON, CSV, MAT, Markdown, LaTeX and plots.

        Each comparison also gets a subfolder with its own tables and plots.

        Args:
            folder: A new or empty folder.

        Raises:
            FileExistsError: If the folder is not empty.
        """
        folder, manifest = (
            as_path(folder),
            Manifest(self.label, [*self.comparisons], bool(self.math)),
        )
        refuse_used_folder(folder)
        manifest.write(folder)
        for value, point in self.comparisons.items():
            write_point(folder, value, point)
        self._export(folder, manifest)

    def _export(self, folder: Path, manifest: Manifest) -> None:
        """Write all that follows from the points.

        Numbers come first, where no plot can lose them.
        """
        from ._plots import save_both
        from ._sweep_plots import mean_gaps

        points: Mapping[Value, Point] = self.comparisons
        results = self._results()
        summary = export.summary(points, manifest.subfolders())
        write_json(folder / "results.json", summary, overwrite=True)
        table = export.csv_table(manifest.column, points, summary["version"])
        write_text(folder / "sweep.csv", table, overwrite=True)
        export.write_mat(folder / "sweep.mat", self.label, results)
        write_text(folder / "sweep.md", self.to_markdown(), overwrite=True)
        write_text(folder / "sweep.tex", self.to_latex(), overwrite=True)
        export.write_subfolders(folder, points, manifest.subfolders())
        save_both(self.plot(), folder / "sweep")
        if reference := export.common_reference(points):
            save_both(mean_gaps(self.label, results, reference, self.math), folder / "sweep_gap")
