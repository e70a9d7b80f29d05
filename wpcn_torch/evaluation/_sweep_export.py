"""The files of a sweep that are for other programs: JSON, CSV, MAT, and a subfolder per point."""

import csv
import io
import shutil
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ..api._methods import is_local
from ..support._io import atomic_write, format_tag, read_json
from ._comparison import Comparison
from ._point_files import word_for
from ._points import CSV_COLUMNS, Point, Value, results_of
from ._report import Results, figures_of, methods_in

Points = Mapping[Value, Point]


def common_reference(points: Points) -> str | None:
    """Name the method that the gaps are to. It is a local one if that is so at any point."""
    names = sorted(p._shares_of() for p in points.values() if isinstance(p, Comparison))
    return next(filter(is_local, names), names[0]) if names else None


def _as_dict(point: Point) -> dict[str, Any]:
    if isinstance(point, Comparison):
        return point.to_dict()
    results = results_of(point)
    reports = [figures_of(r) | {"samples": results.samples[n]} for n, r in results.reports.items()]
    return format_tag("rates", 7) | {"reports": reports}


def summary(points: Points, subfolders: Mapping[Value, str]) -> dict[str, Any]:
    """Return what `results.json` holds."""
    found = {subfolders[value]: _as_dict(point) for value, point in points.items()}
    return format_tag("sweep", max(one["version"] for one in found.values())) | {
        "comparisons": found
    }


def csv_table(column: str, points: Points, version: int) -> str:
    """Tabulate every figure, with a row for each value and method, under the sweep's `version`."""
    results = {value: results_of(point) for value, point in points.items()}
    is_marked = any(each.unservable or each.marks for each in results.values())
    if column in {*CSV_COLUMNS, "unservable", "mark"}:
        column += " (swept)"
    rows = [
        {column: value}
        | figures_of(report)
        | ({"unservable": each.unservable, "mark": each.marks.get(name, "")} if is_marked else {})
        for value, each in results.items()
        for name, report in each.reports.items()
    ]
    if is_marked:
        version = 7
    elif version < 6:  # the table has none of the other fields that versions 2 to 5 added
        version = 4 if is_local(common_reference(points) or "") else 1
    text, tag = io.StringIO(), format_tag("sweep-table", version)
    names = dict.fromkeys(name for row in (*rows, tag) for name in row)
    writer = csv.DictWriter(text, names, restval=0, lineterminator="\n")
    writer.writeheader()
    writer.writerows(row | tag for row in rows)
    return text.getvalue()


def write_mat(path: Path, label: str, points: Mapping[Value, Results]) -> None:
    """Write matrices for MATLAB, with a row for each value and a column for each method."""
    from scipy.io import savemat

    names = methods_in(points.values())
    rates = np.empty((len(points), len(names)), object)
    for row, results in enumerate(points.values()):
        for column, name in enumerate(names):
            found = getattr(results.reports.get(name), "rates", None)
            rates[row, column] = np.zeros(0) if found is None else found.numpy()
    figures = {
        key: np.array([[each.figure(name, key) for name in names] for each in points.values()])
        for key in ("rate_mean", "rate_ci95", "failures")
    }
    are_words = any(isinstance(value, str) for value in points)
    content = format_tag("sweep-matrices", 7) | figures
    content |= {
        "label": label,
        "values": np.array([*points], object if are_words else float),
        "methods": np.array([names], object),
        "unservable": np.array([each.unservable for each in points.values()], float),
        "rates": rates,
    }
    with atomic_write(path, overwrite=True) as stream:
        savemat(stream, content, oned_as="column")


def write_subfolders(folder: Path, points: Points, subfolders: Mapping[Value, str]) -> None:
    """Save each comparison that is not saved yet. Each subfolder appears whole or not at all."""
    for value, point in reversed([*points.items()]):
        if not isinstance(point, Comparison) or (target := folder / subfolders[value]).exists():
            continue
        # A new value moves the later ones up by a place, which is a part of their names.
        reports = point.to_dict()["reports"]
        for earlier in folder.glob(f"[0-9]*_{word_for(value)}/results.json"):
            if (
                earlier.parent.name not in subfolders.values()
                and read_json(earlier)["reports"] == reports
            ):
                earlier.parent.rename(target)
                break
        else:
            partial = folder / f".{target.name}.partial"
            shutil.rmtree(partial, ignore_errors=True)
            point.save(partial)
            partial.rename(target)
