"""One matrix as text. Whatever could be read in two ways is refused."""

import csv
import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ..files._io import read_text
from ._catalogue import Entry

MAX_TEXT_BYTES = 2**26

_UNSIGNED = r"(?:(?:\d+\.?\d*|\.\d+)(?:e[+-]?\d+)?|inf(?:inity)?|nan)"
_NUMBER = re.compile(
    rf"(?P<real>[+-]?{_UNSIGNED})(?:\s*(?P<sign>\+\s*-|[+-])\s*(?P<imag>{_UNSIGNED})?\s*\*?[ij])?"
    rf"|(?P<pure>[+-]?{_UNSIGNED}|[+-])\s*\*?[ij]",
    re.ASCII,
)
_INTEGER = re.compile(r"\d+")
_COMMON_FACTOR = re.compile(rf"\s*({_UNSIGNED})\s*\*\s*")  # MATLAB prints it above a small matrix
_PART_NAME = re.compile(r"(?<![a-z])(re|im|real|imag|imaginary|abs|magnitude|phase)(?![a-z])")
_LOOKALIKES = str.maketrans(
    dict.fromkeys("\u2212\u2013\u2010\u2011", "-")
    | dict.fromkeys("\u00a0\u202f\u2009", " ")
    | dict.fromkeys("\u201c\u201d", '"')
    | dict.fromkeys("\u200b\ufeff[]", "")
)


def _number(cell: str) -> complex | None:
    if cell.startswith("(") and cell.endswith(")"):
        cell = cell[1:-1].strip()
    match = _NUMBER.fullmatch(cell.lower().replace(",", "."))
    if not match:
        return None
    if (pure := match["pure"]) is not None:
        return complex(0, float(pure + "1" if pure in "+-" else pure))
    imag = float(match["imag"] or 1) if match["sign"] else 0.0
    return complex(float(match["real"]), -imag if "-" in (match["sign"] or "") else imag)


def _is_complex(cell: str) -> bool:
    return cell.lower().rstrip(") ").endswith(("i", "j"))


@dataclass
class _Row:
    line: int
    cells: list[str]

    def is_heading(self) -> bool:
        """Words with at most a whole number or two among them, not numbers with a slip in them."""
        numbers = [cell for cell in self.cells if _number(cell) is not None]
        words = [cell for cell in self.cells if cell and cell not in numbers]
        mistyped = any(
            re.match(r"[(\s+-]*\d*[.,]\d|[(\s+-]*\d+\s*[+-]\s*\d+[ij]", word) for word in words
        )
        return (
            len(words) >= max(1, len(numbers))
            and not mistyped
            and all(map(_INTEGER.fullmatch, numbers))
        )


def _split(line: str, delimiter: str | None) -> list[str]:
    if delimiter is None:
        joined = re.sub(r"(?<=[\d.fnFN])\s*([+-])\s+(?=\S*[ijIJ])", r"\1", line)
        cells = [
            cell.strip("\"'")
            for cell in re.sub(r"\(\s+|\s+\)", lambda m: m[0].strip(), joined).split()
        ]
    else:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
        cells = [cell.strip().strip("'") for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _rows(lines: list[tuple[int, str]]) -> tuple[list[_Row], str | None]:
    """Split by the delimiter under which the most cells are numbers, and the fewest are not."""

    def fit(delimiter: str | None) -> float:
        cells = [cell for _, line in lines[-20:] for cell in _split(line, delimiter) if cell]
        return sum(_number(cell) is not None for cell in cells) / max(1, len(cells))

    # Of equals the first wins, so a comma is a decimal mark wherever something else separates.
    present = [d for d in (";", "\t", ",") if any(d in line.strip() for _, line in lines[-20:])]
    delimiter = max([*present, None], key=fit)
    rows = [_Row(number, _split(line, delimiter)) for number, line in lines]
    return [row for row in rows if row.cells], delimiter


def _counts(cells: list[str]) -> bool:
    """Whether `cells` are 0, 1, 2, … or 1, 2, 3, …, as labels of rows or columns are."""
    counting = ([str(index + first) for index in range(len(cells))] for first in (0, 1))
    return len(cells) > 1 and cells in counting


def _are_labels(cells: list[str], others: list[str], what: str) -> bool:
    if not _counts(cells) or all(re.fullmatch(r"[+-]?\d+", cell) for cell in others):
        return False
    if all(map(_is_complex, others)):
        return True
    raise ValueError(
        f"the first {what} counts {', '.join(cells[:3])}, …: delete it if it labels the others, or "
        f"write {cells[0]}.0 if it is data"
    )


def _strip_labels(rows: list[_Row]) -> list[_Row]:
    """The rows without the title, the header, and columns of row names or of remarks."""

    def is_word(cell: str) -> bool:
        return bool(re.match(r"[^\W\d]|$", cell)) and _number(cell) is None

    start = next((index for index, row in enumerate(rows) if not row.is_heading()), len(rows))
    header, rows = rows[:start], rows[start:]
    # pandas and spreadsheets leave the corner above a column of row names empty.
    cornered = len(rows) > 1 and not rows[0].cells[0] and bool(rows[1].cells[0])
    cornered = cornered and (_counts(rows[0].cells[1:]) or rows[0].cells[1:] == ["0"])
    rows = rows[cornered:]
    if not rows:
        raise ValueError("there is no row of numbers")
    while len(rows) > 1 and all(row.cells[1:] and is_word(row.cells[-1]) for row in rows):
        rows = [_Row(row.line, row.cells[:-1]) for row in rows]
    first, rest = [row.cells[0] for row in rows], [cell for row in rows for cell in row.cells[1:]]
    if cornered or (rest and (all(map(is_word, first)) or _are_labels(first, rest, "column"))):
        rows = [_Row(row.line, row.cells[1:]) for row in rows]
    below = [cell for row in rows[1:] for cell in row.cells]
    if below and _are_labels(rows[0].cells, below, "row"):
        rows = rows[1:]
    _check_header(header, rows)
    return rows


def _check_header(header: list[_Row], rows: list[_Row]) -> None:
    """Refuse a header that describes other columns than we are about to read."""
    words = " ".join(cell for row in header for cell in row.cells).lower()
    real = not any(_is_complex(cell) for row in rows for cell in row.cells)
    if real and len(set(_PART_NAME.findall(words))) > 1:
        raise ValueError(
            "the header names parts of complex numbers; write each as one cell, like 1+2i"
        )
    names = [re.fullmatch(r"\D+(\d+)", cell) for row in header[-1:] for cell in row.cells]
    numbered = [name[1] for name in names if name]
    if _counts(numbered) and len(numbered) > max(len(row.cells) for row in rows):
        raise ValueError(f"the header numbers {len(numbered)} columns, but the last has no values")


def _check_unambiguous(rows: list[_Row], delimiter: str | None, ends_in_newline: bool) -> None:
    for row in rows:
        for left, right in zip(row.cells, row.cells[1:], strict=False):
            pure = re.fullmatch(rf"[+-]{_UNSIGNED}[ij]", right.lower())
            if delimiter is None and pure and not _is_complex(left):
                raise ValueError(
                    f"line {row.line}: '{left} {right}' could be one number or two; separate "
                    "numbers with commas"
                )
    pairs = [",".join(row.cells) for row in rows]
    if delimiter == "," and all(
        re.fullmatch(r"-?0,\d+[ij]?|-?\d+,(0\d+|\d+[eE]-\d+)[ij]?", pair) for pair in pairs
    ):
        raise ValueError(f"'{pairs[0]}' could be one number or two; use a decimal point")
    cells = [cell for row in rows for cell in row.cells]
    if (
        not ends_in_newline
        and len(cells) > 4
        and all(map(_is_complex, cells[:-1]))
        and not _is_complex(cells[-1])
    ):
        raise ValueError(
            f"line {rows[-1].line} seems cut short at '{cells[-1]}'; if it is whole, add +0i"
        )


def parse_matrix(text: str) -> np.ndarray:
    """The complex128 matrix written in `text`."""
    factor, lines = 1.0, []
    for number, line in enumerate(text.translate(_LOOKALIKES).split("\n"), 1):
        if common := _COMMON_FACTOR.fullmatch(line):
            factor = float(common[1])
        elif line.strip() and not line.lstrip().startswith(("#", "%", "```")):
            lines.append((number, re.sub(r"^\s*\w+\s*=", "", line).rstrip().rstrip(";")))
    rows, delimiter = _rows(lines)
    rows = _strip_labels(rows)
    matrix = []
    for row in rows:
        values = [_number(cell) for cell in row.cells]
        if None in values:
            column = values.index(None)
            raise ValueError(
                f"line {row.line}, column {column + 1}: {row.cells[column][:40]!r} is not a number"
            )
        if len(values) != len(rows[0].cells):
            raise ValueError(
                f"the rows are ragged: line {row.line} has {len(values)} numbers, and line "
                f"{rows[0].line} has {len(rows[0].cells)}"
            )
        matrix.append(values)
    _check_unambiguous(rows, delimiter, text.endswith("\n"))
    array = np.array(matrix, dtype=complex)
    return array if factor == 1 else array * factor


def read_table(path: Path, variable: str | None) -> Iterator[Entry]:
    """The one matrix of a text file."""
    if path.stat().st_size > MAX_TEXT_BYTES:
        raise ValueError(f"it is past the limit of {MAX_TEXT_BYTES // 2**20} MiB for text")
    matrix = parse_matrix(read_text(path))
    yield Entry.of(["the table"], matrix.shape, matrix.dtype, lambda: matrix)
