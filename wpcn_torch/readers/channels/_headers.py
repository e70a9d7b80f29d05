"""Long tables, whose header names columns of indices."""

import math
import re
from collections.abc import Callable
from typing import Any

import numpy as np

from .._cells import Row, as_number, is_word
from ._parts import join_parts

_INDICES = {
    "antenna": ("antenna", "ant"),
    "user": ("user", "ue"),
    "sample": (
        "sample",
        "realization",
        "realisation",
        "draw",
        "trial",
        "snapshot",
        "subcarrier",
        "symbol",
        "time",
    ),
}
_REMARKS = re.compile(r"(?i)(remark|note|comment|description)s?\b")
_VAGUE_INDICES = ("row", "col", "column", "rx", "tx", "m", "k", "n", "i", "j")


def _stem(name: str) -> str:
    return re.sub(
        r"[\s_]*(id|idx|index|no|number)$", "", re.sub(r"[(\[].*", "", name).strip().lower()
    )


def role_of(name: str) -> str | None:
    """The axis that a column of this name counts along, if any."""
    stems = {_stem(name), _stem(name).removesuffix("s")}
    return next((role for role, words in _INDICES.items() if stems & set(words)), None)


def _without_remarks(names: list[str], rows: list[Row]) -> tuple[list[str], list[Row]]:
    """Replace each column of text that is no index by a nameless column of zeros."""
    names, rows = [*names], [Row(row.line, [*row.cells]) for row in rows]
    for position, name in enumerate(names):
        cells = ["".join(row.cells[position : position + 1]) for row in rows]
        if _REMARKS.match(name) or (not role_of(name) and any(cells) and all(map(is_word, cells))):
            names[position] = ""
            for row in (row for row in rows if len(row.cells) >= position):
                row.cells[position : position + 1] = ["0"]
    return names, rows


def by_index_columns(
    names: list[str], rows: list[Row], parse: Callable[[list[Row]], np.ndarray]
) -> tuple[np.ndarray, list[str]] | None:
    """The array of a table with columns like antenna,user,h, and its axes; else `None`."""
    roles = {position: role for position, name in enumerate(names) if (role := role_of(name))}
    if len(roles) < 2:
        indices = sorted(
            [*roles, *(p for p, name in enumerate(names) if _stem(name) in _VAGUE_INDICES)]
        )
        if len(indices) > 1 and all(
            len(row.cells) == len(names) and all(row.cells[p].isdigit() for p in indices)
            for row in rows
        ):
            raise ValueError(
                f"the columns {', '.join(names[p] for p in indices)} look like indices; "
                "name them antenna, user and sample"
            )
        return None
    names, rows = _without_remarks(names, rows)
    if odd := [row for row in rows if len(row.cells) != len(names)]:
        if len(odd) == len(rows):
            return None  # a title that speaks of antennas and users
        raise ValueError(
            f"the rows are ragged: line {odd[0].line} has {len(odd[0].cells)} cells, and "
            f"the header {len(names)}"
        )
    if not all(
        re.fullmatch(r"\d+(\.0*(e\+?\d+)?)?|\d\.\d+e\+\d+|[^\W\d]\w*", row.cells[p])
        for row in rows
        for p in roles
    ):
        return None  # the words describe the table, and do not head columns of indices
    kept = [p for p, name in enumerate(names) if p not in roles and name]
    # With the indices blanked, so that an error counts the columns as the file does.
    values = parse(
        [Row(row.line, [c if p in kept else "0" for p, c in enumerate(row.cells)]) for row in rows]
    )[:, kept]
    joined = None if values.imag.any() else join_parts([names[p] for p in kept], values.real)
    values = values if joined is None else joined
    missing = [role for role in ("antenna", "user") if role not in roles.values()]
    if values.shape[1] != 1 and len(missing) != 1:
        raise ValueError(
            f"beside the index columns {', '.join(names[p] for p in roles)}, it is not clear what "
            f"{', '.join(names[p] for p in kept) or 'the rest'} hold; keep the columns "
            "antenna, user and one of values"
        )
    array = _scatter([[row.cells[p] for row in rows] for p in roles], values, rows)
    return (
        (array[..., 0], [*roles.values()])
        if values.shape[1] == 1
        else (array, [*roles.values(), *missing])
    )


def _scatter(columns: list[list[str]], values: np.ndarray, rows: list[Row]) -> np.ndarray:
    """`values` `(rows, N)` placed by their labels: numbers in rising order, words as they come."""
    places = []
    for labels in columns:
        numbers = [as_number(label) for label in labels]
        keys: list[Any] = (
            labels if None in numbers else [number.real for number in numbers if number is not None]
        )
        order = [*dict.fromkeys(keys)] if None in numbers else sorted(set(keys))
        position = {key: index for index, key in enumerate(order)}
        places.append([position[key] for key in keys])
    seen: dict[tuple[int, ...], int] = {}
    for row, place in zip(rows, zip(*places, strict=True), strict=True):
        if seen.setdefault(place, row.line) != row.line:
            raise ValueError(f"lines {seen[place]} and {row.line} have the same indices")
    shape = [max(column) + 1 for column in places]
    if len(seen) != math.prod(shape):
        raise ValueError(
            f"the index columns span {'x'.join(map(str, shape))} entries, but only "
            f"{len(seen)} are given"
        )
    array = np.empty((*shape, values.shape[1]), complex)
    array[tuple(places)] = values
    return array
