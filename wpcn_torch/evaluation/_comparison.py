"""The result of `compare`, and the files that it becomes."""

import math
import os
import platform
from dataclasses import dataclass, field, replace
from typing import Any, Self

import torch
from torch import Tensor

from ..api._methods import is_local
from ..model._system import System, format_version
from ..support._io import PathLike, as_path, format_tag, refuse_used_folder, write_json, write_text
from ..support._printing import aligned
from . import _tables
from ._markup import markdown_text
from ._report import (
    BETTER_UPLINK,
    OWN_CHANNELS,
    Curve,
    Report,
    Results,
    figures_of,
    footnotes,
    methods_in,
)

_SIZES = "samples", "antennas", "users", "unservable"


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
    # That made it, if not this one.
    _machine: dict[str, Any] | None = field(default=None, repr=False)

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
        others = {*methods_in([self._results()])} & {"tdma", "noma", "local-tdma", "local-noma"}
        if self.system.objective == "min" and others and not (self._is_local() or self._is_chosen):
            text += " Percentages are of SDMA's optimum, which TDMA and NOMA can beat."
        results = self._results()
        if failed := [
            n + results.failure_count(n) for n in self.reports if results.own_failures(n)
        ]:
            text += f" Failed samples count as rate 0: {', '.join(failed)}."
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
            f"A method marked{OWN_CHANNELS} is scored on channels that it returned, which we "
            "cannot check.": self._own_channels,
            f"A method marked{BETTER_UPLINK} is scored with a better uplink than its own; "
            "keep_uplink scores its own.": self._better_uplinks,
        }
        return [note for note, applies in notes.items() if applies]

    def _results(self) -> Results:
        marks = dict.fromkeys(self._own_channels, OWN_CHANNELS)
        marks |= dict.fromkeys(self._better_uplinks, BETTER_UPLINK)
        # Another method may serve what a chosen reference fails on, or do so on its own channels.
        unservable = 0 if self._is_chosen or self._own_channels else self.unservable
        return Results(self.reports, dict.fromkeys(self.reports, self.samples), unservable, marks)

    def _rows(self) -> _tables.Rows:
        marks = self._results().marks
        marked = [replace(r, name=name + marks.get(name, "")) for name, r in self.reports.items()]
        return _tables.report_rows(marked)

    def __str__(self) -> str:
        return f"{self._caption()}\n{aligned(self._rows())}"

    def _repr_pretty_(self, printer: Any, _: bool) -> None:
        printer.text(str(self))

    def _repr_html_(self) -> str:
        return _tables.html_table(self._caption(), self._rows())

    def to_markdown(self) -> str:
        """Return the caption and the table in Markdown."""
        return f"{markdown_text(self._caption())}\n\n{_tables.markdown_table(self._rows())}\n"

    def to_latex(self) -> str:
        """Return the table as a LaTeX `tabular` that needs no package."""
        return _tables.latex_table(self._caption(), self._rows(), footnotes([self._results()]))

    def to_dict(self) -> dict[str, Any]:
        """Return every number, with the format's version and the machine, ready for strict JSON."""
        sizes = {name: getattr(self, name) for name in _SIZES}
        error = {} if self.channel_error is None else {"channel_error": self.channel_error}
        newer: dict[str, Any] = {"given": self.given} if error and self.given == "truth" else {}
        if self._beacon not in (None, self.antennas):
            newer["beacon_antennas"] = self._beacon
        version = 3 if newer else 1 + bool(error)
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
        machine = self._machine or {
            "platform": platform.machine(),
            "cores": os.cpu_count(),
            "torch": str(torch.__version__),
        }
        return {
            **format_tag("comparison", max(version, format_version(self.system))),
            **error,
            **newer,
            **sizes,
            "system": self.system.to_dict(),
            "machine": machine,
            "reports": [figures_of(report) for report in self.reports.values()],
        }

    def _as_stored(self) -> tuple[dict[str, Any], dict[str, Tensor]]:
        """Split the whole comparison into JSON and tensors."""
        tensors = {f"rates/{n}": r.rates for n, r in self.reports.items() if r.rates is not None}
        for name, curve in self._curves.items():
            beams = torch.view_as_real(curve.beams.resolve_conj())
            tensors |= {f"share/{name}": curve.share, f"beams/{name}": beams}
        if self._angles is not None:
            tensors["angles"] = self._angles
        return self.to_dict() | {"given": self.given, "reasons": self._failures}, tensors

    @classmethod
    def _from_stored(cls, content: dict[str, Any], tensors: dict[str, Tensor]) -> Self:
        """Undo `_as_stored`. It also takes the `to_dict` of any release, with no tensors."""
        reports = {}
        for figures in content["reports"]:
            unlisted = {} if figures["skipped"] else {"not_converged": 0}
            rates = tensors.get(f"rates/{figures['name']}")
            reports[figures["name"]] = Report(**unlisted | figures, rates=rates)
        usual, options = next(iter(reports)), ("channel_error", "given", "observe", "keep_uplink")
        return cls(
            reports=reports,
            system=System(**content["system"]),
            **{name: content[name] for name in (*_SIZES, *options) if name in content},
            _beacon=content.get("beacon_antennas"),
            _curves={
                name: Curve(
                    tensors[f"share/{name}"], torch.view_as_complex(tensors[f"beams/{name}"])
                )
                for name in reports
                if f"share/{name}" in tensors
            },
            _angles=tensors.get("angles"),
            _reference=content.get("shares_of", usual),
            _is_chosen=content.get("shares_of", usual) != usual,
            _own_channels=tuple(content.get("own_channels", ())),
            _better_uplinks=tuple(content.get("better_uplinks", ())),
            _failures=tuple(map(tuple, content.get("reasons", ()))),
            _machine=content["machine"],
        )

    def save(self, folder: PathLike) -> None:
        """Write the results as JSON, Markdown, LaTeX, plots and TensorBoard logs.

        Args:
            folder: A new or empty folder.

        Raises:
            FileExistsError: If the folder is not empty.
        """
        from torch.utils.tensorboard import SummaryWriter

        from ..plots._batch_saving import save_with_card
        from . import _plots

        folder = as_path(folder)
        refuse_used_folder(folder)
        write_json(folder / "results.json", self.to_dict())
        write_text(folder / "table.md", self.to_markdown())
        write_text(folder / "table.tex", self.to_latex())
        with SummaryWriter(str(folder / "tensorboard")) as writer:
            writer.add_text("eval/table", self.to_markdown())
            for name, figure in _plots.comparison_figures(
                self._results(), self._curves, self._angles, self._shares_of()
            ).items():
                card = save_with_card(figure, folder / name)
                # TensorBoard sorts its sections by name, and every method is in this figure.
                section = "1_comparison" if name == "rates" else "eval"
                writer.add_image(f"{section}/{name}", card, dataformats="HWC")
