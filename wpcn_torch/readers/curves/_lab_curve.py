"""A harvester's measured curve, from a text table. Units are read or given, and never guessed."""

import math
import re
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from .._cells import (
    Row,
    as_number,
    is_comment,
    is_word,
    read_lines,
    split_header,
    split_rows,
    with_units,
)
from .._summaries import without_summaries
from ._column_units import MICRO, PERCENT, Unit, read_unit, written_unit

_LIKE_A_NUMBER = re.compile(r"[(\s<>~+-]*[.,OolI]*\d[\d.,OolI]*([eE][+-]?\d*)?\s*%?\)?")
_BINARY = {
    ".mat": ("a MAT file", "scipy.io.loadmat"),
    ".xlsx": ("a workbook", "pandas.read_excel"),
    ".npy": ("a NumPy file", "numpy.load"),
    ".npz": ("a NumPy file", "numpy.load"),
    ".h5": ("an HDF5 file", "h5py"),
}
_OUTPUT = re.compile(r"(?i)out|dc|harvest|load|\bp_?[oh]\b")
_SAME = 1e-9  # relatively, between numbers that are to count as equal


def _real(cell: str) -> float | None:
    number = as_number(cell.removesuffix("%").strip())
    return None if number is None or number.imag else number.real


def _is_damaged_data(row: Row, has_header: bool) -> bool:
    """Whether a row just above the data is more of them, with a slip or a gap."""
    if any(read_unit(written_unit(cell)) and is_word(cell) for cell in row.cells):
        return False
    is_named = bool(row.cells[0]) and is_word(row.cells[0]) and not has_header
    return not is_named and (any(map(_LIKE_A_NUMBER.fullmatch, row.cells)) or not row.is_heading())


def _table(path: Path) -> tuple[list[str], list[Row]]:
    """The columns' names, perhaps empty, and the rows of data."""
    lines = [(number, line) for number, line in _lines(path) if line.strip()]
    rows, delimiter = split_rows(
        [(number, line.rstrip(";")) for number, line in lines if not is_comment(line)]
    )

    def has_numbers(row: Row) -> bool:
        found = sum(_real(cell) is not None for cell in row.cells)
        return found > 1 and (not row.is_heading() or len(row.cells) == len(rows[-1].cells))

    def headers_above(row: Row) -> list[list[str]]:
        """NumPy writes its header as a comment, and a row of units can look like one."""
        above = (
            re.sub(r"^\s*(#+|%+(?![,;\t]))\s*", "", line)
            for number, line in lines
            if number < row.line
        )
        split = (split_header(line, delimiter) for line in above)
        return [cells for cells in split if len(cells) > 1 and any(_real(c) is None for c in cells)]

    start = next((index for index, row in enumerate(rows) if has_numbers(row)), None)
    if start is None:
        raise ValueError("no row has two numbers")
    while start and _is_damaged_data(rows[start - 1], bool(headers_above(rows[start - 1]))):
        start -= 1
    return with_units(headers_above(rows[start])), rows[start:]


def _lines(path: Path) -> list[tuple[int, str]]:
    try:
        return read_lines(path)
    except ValueError as error:
        if path.suffix.lower() not in _BINARY or "not text" not in str(error):
            raise
        kind, how = _BINARY[path.suffix.lower()]
        raise ValueError(
            f"{path} is {kind}, and a curve is read only from text. Save two columns as CSV, or "
            f"read its arrays with {how} and pass them in watts: "
            "PiecewiseHarvester(inputs.ravel(), outputs.ravel())"
        ) from None


def _plain(name: str) -> str:
    return "".join(name.translate(MICRO).lower().split())


def _position(column: str | int, names: list[str], width: int) -> int:
    if isinstance(column, int):
        if not -width <= column < width:
            raise ValueError(f"there is no column {column}: the table has {width}, counted from 0")
        return column % width
    for short in (False, True):  # the whole name, or else the name without its unit
        plain = [_plain(re.sub(r"\s*[(\[].*", "", name) if short else name) for name in names]
        if plain.count(_plain(column)) == 1:
            return plain.index(_plain(column))
    raise ValueError(
        f"no one column is named {column!r}; the header has {', '.join(names) or 'no names'}"
    )


def _cell(row: Row, position: int) -> str:
    return row.cells[position] if position < len(row.cells) else ""


def _require_numbers(rows: list[Row], position: int) -> None:
    for row in rows:
        value = _real(cell := _cell(row, position))
        if value is None or not math.isfinite(value):
            raise ValueError(
                f"line {row.line}, column {position + 1}: {cell[:40]!r} is not a number"
            )


def _matches(cell: str, wanted: float | str) -> bool:
    found, number = _real(cell), _real(str(wanted))
    if found is None or number is None:
        return _plain(cell) == _plain(str(wanted))
    return math.isclose(found, number, rel_tol=_SAME)


def _unit(given: str | None, name: str, role: str) -> Unit:
    written = given.strip() if given else written_unit(name)
    unit, in_header = read_unit(written), read_unit(written_unit(name))
    if written.startswith("M") and _plain(written) == "mw":
        raise ValueError(
            f"the unit {written!r} of the {role} is ambiguous: write mW for milliwatts"
        )
    if role == "input" and in_header and in_header.kind == "share":
        raise ValueError(
            f"the input is taken from {name!r}, which is an efficiency; give columns as the "
            "input's and the output's, like (1, 0)"
        )
    if unit is None or (role == "input" and unit.kind == "share"):
        unknown = f"{written!r}, which is not known" if given else f"not in its header {name!r}"
        raise ValueError(
            f"the unit of the {role} is {unknown}; "
            'give units like ("dBm", "%"), from W, mW, uW, nW, pW and dBm, or % or '
            "fraction for an efficiency"
        )
    if in_header not in (None, unit):
        raise ValueError(f"units says that the {role} is in {written}, but its header is {name!r}")
    return unit


def _numbers(rows: list[Row], position: int, unit: Unit) -> np.ndarray:
    """A column in watts, or as a share."""
    for row in rows:
        cell = _cell(row, position)
        value = _real(cell)
        nothing = value == -math.inf and unit.kind == "dbm"
        if (
            value is None
            or not (math.isfinite(value) or nothing)
            or (cell.endswith("%") and unit != PERCENT)
        ):
            raise ValueError(
                f"line {row.line}, column {position + 1}: {cell[:40]!r} is not a number in "
                f"{unit.name}"
            )
    values = np.array([_real(_cell(row, position)) for row in rows], float)
    if unit.kind == "dbm":
        return 10 ** ((values.clip(max=3000) - 30) / 10)
    return values * 10.0**unit.exponent


def _chosen_rows(rows: list[Row], names: list[str], chosen: dict[int, float | str]) -> list[Row]:
    """The rows of data that have the `chosen` values. A name may choose summaries, like "Mean"."""
    names_first = sorted(chosen.items(), key=lambda pair: _real(str(pair[1])) is not None)
    for position, wanted in names_first:
        if _real(str(wanted)) is not None:  # a slip in this column must not drop its row unseen
            rows = without_summaries(rows)
            _require_numbers(rows, position)
        found = dict.fromkeys(_cell(row, position) for row in rows)
        if not (rows := [row for row in rows if _matches(_cell(row, position), wanted)]):
            raise ValueError(
                f"no row has {names[position] or position} = {wanted}; there are "
                f"{', '.join([*found][:12])}"
            )
    return without_summaries(rows)


def _has_the_input_last(first: str, second: str) -> bool:
    """Whether these names are of an efficiency, and then of a power that is not the output."""
    share, power = (read_unit(written_unit(name)) for name in (first, second))
    is_power = power is not None and power.kind != "share" and not _OUTPUT.search(second)
    return share is not None and share.kind == "share" and is_power


def _points(
    path: Path,
    columns: Sequence[str | int] | None,
    units: Sequence[str | None],
    where: Mapping[str | int, float | str],
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The inputs and outputs in watts, and the lines that they stand on."""
    names, rows = _table(path)
    width = max(len(names), *(len(row.cells) for row in rows))
    names += [""] * (width - len(names))
    chosen = {_position(column, names, width): wanted for column, wanted in where.items()}
    rows = _chosen_rows(rows, names, chosen)
    if columns is None:
        columns = [
            position
            for position in range(width)
            if position not in chosen
            and any(_real(_cell(row, position)) is not None for row in rows)
        ]
        if len(columns) == 2 and _has_the_input_last(*(names[int(place)] for place in columns)):
            columns = columns[::-1]
    if isinstance(columns, str) or len(columns) != 2:
        raise ValueError(
            "give columns as the input's and the output's, from "
            f"{', '.join(name or str(i) for i, name in enumerate(names))}"
        )
    source, target = (_position(column, names, width) for column in columns)
    # Beside a longer curve, this one has ended.
    if not (rows := [row for row in rows if _cell(row, source) or _cell(row, target)]):
        raise ValueError(f"the columns {source} and {target} are empty")
    unit_in, unit_out = (
        _unit(units[0], names[source], "input"),
        _unit(units[1], names[target], "output"),
    )
    inputs, outputs = _numbers(rows, source, unit_in), _numbers(rows, target, unit_out)
    return (
        inputs,
        outputs * inputs if unit_out.kind == "share" else outputs,
        np.array([row.line for row in rows]),
    )


def _refuse_the_impossible(inputs: np.ndarray, outputs: np.ndarray, lines: np.ndarray) -> None:
    for row in np.flatnonzero(inputs < 0):
        raise ValueError(f"line {lines[row]}: the input is negative; is it in dBm?")
    for row in np.flatnonzero(outputs > inputs * (1 + _SAME)):
        if inputs[row] > 0:
            raise ValueError(
                f"line {lines[row]}: the efficiency is {outputs[row] / inputs[row]:.1%}, "
                "over 100%; check the units and the order of the columns"
            )
    repeated = np.isclose(inputs[1:], inputs[:-1], _SAME, 0)
    for row in np.flatnonzero(repeated & ~np.isclose(outputs[1:], outputs[:-1], _SAME, 0)):
        raise ValueError(
            f"lines {lines[row]} and {lines[row + 1]} give two outputs for one input; if "
            "the file holds several sweeps, choose one with `where`"
        )


def read_curve(
    path: Path,
    columns: Sequence[str | int] | None,
    units: Sequence[str | None] | None,
    where: Mapping[str | int, float | str],
) -> tuple[np.ndarray, np.ndarray]:
    """Rising inputs, and the highest never-falling outputs under the data, in watts."""
    if units is not None and (isinstance(units, str) or len(units) != 2):
        raise ValueError(
            f'units must be the input\'s and the output\'s, like ("dBm", "%"), got {units!r}'
        )
    try:
        inputs, measured, lines = _points(path, columns, units or (None, None), where)
        order = np.argsort(inputs, kind="stable")
        inputs, measured, lines = inputs[order], measured[order], lines[order]
        _refuse_the_impossible(inputs, measured, lines)
    except ValueError as error:
        raise ValueError(
            str(error) if str(error).startswith(str(path)) else f"{path}: {error}"
        ) from None
    kept = np.r_[True, ~np.isclose(inputs[1:], inputs[:-1], _SAME, 0)]
    inputs, measured, lines = inputs[kept], measured[kept], lines[kept]
    outputs = np.minimum.accumulate(measured[::-1])[::-1].clip(min=0) * (inputs > 0)
    if not outputs[-1]:
        raise ValueError(
            f"{path}: line {lines[-1]} has the highest input and no output, so the curve is 0"
        )
    if (moved := np.abs(outputs - measured)).any():
        warnings.warn(
            f"{path}: {np.count_nonzero(moved)} of {len(moved)} points were moved so that "
            "the curve never falls or goes negative; "
            f"the furthest, on line {lines[moved.argmax()]}, by {moved.max():.3g} W "
            f"({moved.max() / measured.max():.2%} of the highest output)",
            stacklevel=3,
        )
    return inputs, outputs
