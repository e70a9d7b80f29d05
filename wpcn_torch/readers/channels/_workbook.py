"""Excel workbooks, whose sheets are read as text tables are."""

from collections.abc import Iterator
from contextlib import closing
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from .._cells import Row, as_number, plain_characters, split_line
from ._catalogue import MAX_ENTRIES, Entry
from ._table import parse_table


def _rows(values: Any, formulas: Any) -> list[Row]:
    """Read a sheet's rows from two views of it: its stored values, and its formulas."""
    rows, count = [], 0
    for sheet in (values, formulas):
        sheet.reset_dimensions()  # some programs leave the sheet's own note of its size stale
    for number, (cells, written) in enumerate(zip(values.rows, formulas.rows, strict=True), 1):
        if (count := count + len(cells)) > MAX_ENTRIES:
            raise ValueError(f"it is past the limit of {MAX_ENTRIES} cells")
        for cell, source in zip(cells, written, strict=True):
            if source.data_type == "f" and cell.value is None and cell.data_type == "n":
                raise ValueError(
                    f"the cell {source.coordinate} has a formula but no stored value; open the "
                    "file in a spreadsheet program, and save it again"
                )
        texts = ("" if cell.value is None else " ".join(str(cell.value).split()) for cell in cells)
        if split := split_line(plain_characters("\t".join(texts)), "\t"):
            rows.append(Row(number, split))
    while rows and not any(row.cells[0] for row in rows):  # a table need not start in column A
        rows = [Row(row.line, row.cells[1:]) for row in rows]
    return rows


def read_workbook(path: Path, variable: str | None) -> Iterator[Entry]:
    """Each sheet that has numbers."""
    try:
        import openpyxl
    except ImportError:
        raise ValueError(
            f"{path}: reading .xlsx needs openpyxl: pip install openpyxl, or the extra "
            "wpcn-torch[xlsx]"
        ) from None
    load = partial(openpyxl.load_workbook, path, read_only=True)
    with closing(load(data_only=True)) as values, closing(load()) as formulas:
        for sheet in values.worksheets:
            names, shape = [sheet.title], (sheet.max_row or 1, sheet.max_column or 1)
            try:
                if variable not in (None, sheet.title):
                    yield Entry(names, shape, partial(np.empty, 0))
                    continue
                rows = _rows(sheet, formulas[sheet.title])
                if any(as_number(cell) is not None for row in rows for cell in row.cells):
                    yield Entry.holding(names, *parse_table(rows, "\t"))
            except ValueError as error:
                fault = f"not a table ({error})"
                yield Entry(names, shape, partial(np.empty, 0), unusable=fault, is_faulty=True)
