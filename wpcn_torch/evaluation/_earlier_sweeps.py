"""Reads the folder of a sweep from before version 0.7, which has the means but no sample's rate."""

import csv
import io
import json
from itertools import accumulate
from pathlib import Path
from typing import Any

from ..support._io import check_format, read_json, read_text
from ._comparison import Comparison
from ._points import AXES, CSV_COLUMNS, Point, Value


def _as_value(text: str) -> Value:
    try:
        number = json.loads(text)
    except ValueError:
        return text
    return number if isinstance(number, int | float) else text


def _axis_of_the_command(subfolders: list[str]) -> tuple[str, list[str]]:
    """Read the label and the values from names like "power_30dBm"."""
    parameter = subfolders[0].rpartition("_")[0]
    label, unit = AXES.get(parameter, (parameter, ""))
    return label, [name.rpartition("_")[2].removesuffix(unit) for name in subfolders]


def _axis_of_save(folder: Path, comparisons: dict[str, Any]) -> tuple[str, list[str]]:
    """Read the label and the values from the first column of the CSV."""
    (label, *_), *rows = csv.reader(io.StringIO(read_text(folder / "sweep.csv")))
    if label in CSV_COLUMNS:  # that column took the values' place, but the subfolders have them
        return label, [name.partition("_")[2] for name in comparisons]
    ends = accumulate(len(each["reports"]) for each in comparisons.values())
    return label, [rows[end - 1][0] for end in ends]


def read_earlier_sweep(folder: Path) -> tuple[str, dict[Value, Point]]:
    """Return the label and the points."""
    summary = read_json(folder / "results.json")
    check_format(summary, "sweep", 7, folder / "results.json")
    found = summary["comparisons"]
    is_from_save = next(iter(found)).startswith("0_")
    label, texts = _axis_of_save(folder, found) if is_from_save else _axis_of_the_command([*found])
    comparisons = (Comparison._from_stored(each, {}) for each in found.values())
    return label, dict(zip(map(_as_value, texts), comparisons, strict=True))
