"""Text for a terminal or a notebook: aligned tables, summaries of a batch, and progress bars."""

import sys
from contextlib import nullcontext
from types import SimpleNamespace
from typing import Any

from torch import Tensor

_LOGGED_SECONDS = 60  # between the lines of a bar that goes to a file
_SILENT = nullcontext(SimpleNamespace(update=lambda *_: None))


def aligned(rows: list[list[str]]) -> str:
    """Format rows as a table, with the first column to the left and the others to the right.

    A row with fewer cells than the first does not widen any column but the first.
    """
    full = [row for row in rows if len(row) == len(rows[0])]
    first = max(len(row[0]) for row in rows)
    widths = [max(map(len, column)) for column in zip(*full, strict=True)][1:]
    return "\n".join(
        "  ".join(
            [
                name.ljust(first),
                *(cell.rjust(width) for cell, width in zip(cells, widths, strict=False)),
            ]
        )
        for name, *cells in rows
    )


def summary(title: str, statuses: dict[str, int], figures: dict[str, Tensor]) -> str:
    """The `title`, the counts of the `statuses`, and each figure or its mean and range."""
    batch = next(iter(figures.values())).shape
    counts = ", ".join(f"{n} {name}" if batch else name for name, n in statuses.items())
    lines = [f"{title}, batch shape {tuple(batch)}" if batch else title, f"status: {counts}"]
    for name, figure in figures.items() if batch.numel() else ():
        values = figure.detach()
        spread = f" on average, from {values.min():.4g} to {values.max():.4g}"
        lines.append(f"{name}: {values.mean():.6g}{spread if batch.numel() > 1 else ''}")
    return "\n  ".join(lines)


def is_watched() -> bool:
    """Whether stderr is a terminal or a notebook, and not a log."""
    is_notebook = any(kind.__module__.startswith("ipykernel") for kind in type(sys.stderr).__mro__)
    return is_notebook or (sys.stderr is not None and sys.stderr.isatty())


def progress_bar(shown: bool, total: int, name: str, unit: str, **options: Any) -> Any:
    """A `tqdm` bar to use in `with`. Where stderr is a log, it seldom writes."""
    if not shown:
        return _SILENT
    from tqdm import tqdm

    if not is_watched():
        options |= dict.fromkeys(("delay", "mininterval", "maxinterval"), _LOGGED_SECONDS)
    return tqdm(total=total, desc=name, unit=unit, **options)
