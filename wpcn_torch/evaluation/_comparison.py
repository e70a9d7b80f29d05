"""The result of `compare`, and the files that it becomes."""

import math
import os
import platform
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

from ..api._methods import is_local
from ..model._system import System, format_version
from ..support._io import PathLike, as_path, format_tag, refuse_used_folder, write_json, write_text
from ..support._printing import aligned
from . import _tables
from ._report import Curve, Report, figures_of

_OWN_CHANNELS, _BETTER_UPLINK = " (*)", " (+)"  # marks after a name in a table


@dataclass(frozen=True, kw_only=True, eq=False)
class Comparison:
    """Methods side by side; `print` it for a table.

    Attributes:
        reports: Each method's `Report`, by name.
        samples: How many samples were solved.
        antennas: Their number at the access point, M.
        users: Their number, K.
        unservable: How many samples no allocation can serve, or your own `reference` fails on.
        system: The system that they were solved for.
        channel_error: ν, if the methods saw only estimates.
        given: Whether the channels that were passed were those "estimate"s or the "truth".
        observe: The name of the function that gave what the methods saw, if there was one.
        keep_uplink: Whether uplinks that were decided on estimates were scored as they stood.

    Example:
        >>> import wpcn_torch as wpcn
        >>> found = wpcn.compare(wpcn.paper_channel(), methods=["tdma"], timed=False)
        >>> list(found.reports), found.samples
        (['optimal', 'tdma'], 1)
    """

    reports: dict[str, Report]
    samples: int
    antennas: int
    users: int
    unservable: int
    system: System
    channel_error: float | None = None
    given: str = "estimate"
    observe: str | None = None
    keep_uplink: bool = False
    _beacon: int | None = field(default=None, repr=False)  # the rows of a separate g
    _curves: dict[str, Curve] = field(repr=False)
    _angles: Tensor | None = field(default=None, repr=False)  # (K,) of the first sample's users
    _reference: str = field(default="", repr=False)  # the method that the shares are of
    _is_chosen: bool = field(default=False, repr=False)  # whether that is not the usual one
    # The methods that returned channels.
    _own_channels: tuple[str, ...] = field(default=(), repr=False)
    # The methods that got a better uplink.
    _better_uplinks: tuple[str, ...] = field(default=(), repr=False)
    # Each method that failed on every sample, and why.
    _failures: tuple[tuple[str, str], ...] = field(default=(), repr=False)

    def _shares_of(self) -> str:
        return self._reference or next(iter(self._curves))  # an earlier release kept no name

    def _is_local(self) -> bool:
        return is_local(self._reference) and not self._is_chosen

    def _caption(self) -> str:
        text = f"Samples: {self.samples}. Antennas: {self.antennas}. Users: {self.users}."
        if self._beacon not in (None, self.antennas):
            text += f" Beacon antennas: {self._beacon}."
        if self._is_chosen or self._is_local():
            text += " Rates are sums." * (self.system.objective == "sum")
        if self._is_chosen:
            text += f" Percentages are of {self._reference}."
        elif self._is_local():
            text += (
                f" No exact method applies, so percentages are of {self._reference}, "
                "a local search."
            )
        elif self.system.objective == "sum":
            text += " Rates are sums, and percentages are of NOMA's."
        if self.channel_error:
            text += f" Channel error: {10 * math.log10(self.channel_error):.3g} dB"
            text += f", with the {self.given} held fixed."
        if self.observe:
            text += f" Methods decide from what {self.observe} sees, and are scored on the truth."
        if self.unservable:
            who = "The reference fails on" if self._is_chosen else "No method can serve"
            text += f" {who} {self.unservable}: they count as rate 0, and have no percentage."
        others = self._curves.keys() & {"tdma", "noma", "local-tdma", "local-noma"}
        if self.system.objective == "min" and others and not (self._is_local() or self._is_chosen):
            text += " Percentages are of SDMA's optimum, which TDMA and NOMA can beat."
        text += "".join(f" {note}" for note in self._notes())
        return text + "".join(
            f" {name} fails on every sample: {why}." for name, why in self._failures
        )

    def _notes(self) -> list[str]:
        """The sentences that a reader needs beside any table of these rates."""
        notes = {
            "Uplinks are scored as decided, with powers capped at the true budgets.": (
                self.keep_uplink
            ),
            f"A method marked{_OWN_CHANNELS} is scored on channels that it returned, which we "
            "cannot check.": self._own_channels,
            f"A method marked{_BETTER_UPLINK} is scored with a better uplink than its own; "
            "keep_uplink scores its own.": self._better_uplinks,
        }
        return [note for note, applies in notes.items() if applies]

    def _marks(self) -> dict[str, str]:
        """What follows a method's name in a table, for those that `_notes` speaks of."""
        marks = dict.fromkeys(self._own_channels, _OWN_CHANNELS)
        return marks | dict.fromkeys(self._better_uplinks, _BETTER_UPLINK)

    def _marked(self, marks: dict[str, str]) -> dict[str, Report]:
        """The reports, under the names that a table shows."""
        marked = [replace(r, name=name + marks.get(name, "")) for name, r in self.reports.items()]
        return {report.name: report for report in marked}

    def _rows(self) -> _tables.Rows:
        return _tables.report_rows([*self._marked(self._marks()).values()])

    def __str__(self) -> str:
        return f"{self._caption()}\n{aligned(self._rows())}"

    def _repr_pretty_(self, printer: Any, _: bool) -> None:
        printer.text(str(self))

    def _repr_html_(self) -> str:
        return _tables.html_table(self._caption(), self._rows())

    def to_markdown(self) -> str:
        """Return the caption and the table in Markdown."""
        return (
            f"{_tables.markdown_text(self._caption())}\n\n{_tables.markdown_table(self._rows())}\n"
        )

    def to_latex(self) -> str:
        """Return the table as a LaTeX `tabular` that needs no package."""
        return f"% {self._caption()}\n{_tables.latex_table(self._rows())}\n"

    def to_dict(self) -> dict[str, Any]:
        """Return every number, with the format's version and the machine, ready for strict JSON."""
        sizes = {
            name: getattr(self, name) for name in ("samples", "antennas", "users", "unservable")
        }
        error = {} if self.channel_error is None else {"channel_error": self.channel_error}
        newer: dict[str, Any] = {"given": self.given} if error and self.given == "truth" else {}
        if self._beacon not in (None, self.antennas):
            newer["beacon_antennas"] = self._beacon
        version = max(3 if newer else 1 + bool(error), format_version(self.system))
        if self._is_local():  # a reader of an earlier version would take them for optimal
            version, newer["shares_of"] = 4, self._reference
        if self._is_chosen or self._own_channels:
            version = 5
            newer |= {"shares_of": self._reference, "own_channels": [*self._own_channels]}
        if self.observe:
            newer |= {"given": self.given, "observe": self.observe}
        if self.observe or any(report.not_converged for report in self.reports.values()):
            version = 6
        if self.keep_uplink or self._better_uplinks:
            version = 7
            newer |= {"keep_uplink": self.keep_uplink, "better_uplinks": [*self._better_uplinks]}
        machine = {
            "platform": platform.machine(),
            "cores": os.cpu_count(),
            "torch": str(torch.__version__),
        }
        return {
            **format_tag("comparison", version),
            **error,
            **newer,
            **sizes,
            "system": self.system.to_dict(),
            "machine": machine,
            "reports": [figures_of(report) for report in self.reports.values()],
        }

    def save(self, folder: PathLike) -> None:
        """Write the results as JSON, Markdown, LaTeX, plots and TensorBoard logs.

        Args:
            folder: A new or empty folder.

        Raises:
            FileExistsError: If the folder is not empty.
        """
        from torch.utils.tensorboard import SummaryWriter

        from ..plots._figures import as_card
        from . import _plots

        folder = as_path(folder)
        refuse_used_folder(folder)
        write_json(folder / "results.json", self.to_dict())
        write_text(folder / "table.md", self.to_markdown())
        write_text(folder / "table.tex", self.to_latex())
        with SummaryWriter(str(folder / "tensorboard")) as writer:
            writer.add_text("eval/table", self.to_markdown())
            for name, figure in _plots.comparison_figures(
                self.reports, self._curves, self._angles, self._shares_of()
            ).items():
                _plots.save_both(figure, folder / name)
                # TensorBoard sorts its sections by name, and every method is in this figure.
                section = "1_comparison" if name == "rates" else "eval"
                writer.add_figure(f"{section}/{name}", as_card(figure), close=False)
