"""Lines of text as rows of cells, in the spellings that people and programs use."""

import csv
import re
from dataclasses import dataclass
from itertools import zip_longest
from pathlib import Path

from ..support._io import read_text

MAX_TEXT_BYTES = 2**26

UNSIGNED = r"(?:(?:\d+\.?\d*|\.\d+)(?:e[+-]?\d+)?|inf(?:inity)?|nan)"
_NUMBER = re.compile(
    rf"(?P<real>[+-]?{UNSIGNED})(?:\s*(?P<sign>\+\s*-|[+-])\s*(?P<imag>{UNSIGNED})?\s*\*?[ij])?"
    rf"|(?P<pure>[+-]?{UNSIGNED}|[+-])\s*\*?[ij]",
    re.ASCII,
)
_ERROR_CELL = r"#(DIV/0!|N/A|VALUE!|REF!|NUM!|NAME\?|NULL!)"
_SPREADSHEET_ERROR = re.compile(rf"\s*{_ERROR_CELL}")
_MISSING = re.compile(rf"(?i){_ERROR_CELL}|n/?a|null|none|missing")
_UNIT = re.compile(
    r"(?i)[(\[].*[)\]]|[-–#%°]?|db[mw]?|[munpµμk]?[wv](/v)?|[kmg]?hz|[kM]?ohms?|m?s|deg(rees?)?"
    r"|rad(ians?)?|lin(ear)?|percent|pct|fraction|index|a\.?u\.?"
)
_OPEN_QUOTE = re.compile(r'(?:[^"]*"[^"]*")*(?:[^"]*[,;\t])?\s*"[^"]*')
_MOST_LINES_IN_A_ROW = 64
_TOUCHSTONE = re.compile(
    r"(?i)\s*#(?=.*(hz|\br\s+\d))(\s*([kmg]?hz|[syzhg]|ri|ma|db|r\s+[\d.]+)\b){2,}\s*(!.*)?"
    r"|\s*\[number of ports\].*"
)
TOUCHSTONE_ADVICE = (
    "is a Touchstone file, which holds a network's parameters over frequency; save the entries "
    "that you need as a table or an array"
)
# What may stand between thousands, and the decimal marks that go with it.
_MARKS = ((".", ","), (",", "."), (" '’", ".,"))
_INTEGER = re.compile(r"\d+")
_LOOKALIKES = str.maketrans(
    dict.fromkeys("\u2212\u2013\u2010\u2011", "-")
    | dict.fromkeys("\u00a0\u202f\u2009", " ")
    | dict.fromkeys("\u201c\u201d", '"')
    | dict.fromkeys("\u200b\ufeff", "")
)


def plain_characters(text: str) -> str:
    """Replace typographic minus signs, spaces and quotes by the plain ones."""
    return text.translate(_LOOKALIKES)


def as_number(cell: str) -> complex | None:
    """The real or complex number in `cell`, if it is one."""
    if cell.startswith("(") and cell.endswith(")"):
        cell = cell[1:-1].strip()
        if not is_complex(cell):  # a spreadsheet may mean a negative number by that
            return None
    match = _NUMBER.fullmatch(cell.lower().replace(",", "."))
    if not match:
        return None
    if (pure := match["pure"]) is not None:
        return complex(0, float(pure + "1" if pure in "+-" else pure))
    imag = float(match["imag"] or 1) if match["sign"] else 0.0
    return complex(float(match["real"]), -imag if "-" in (match["sign"] or "") else imag)


def is_word(cell: str) -> bool:
    """Whether `cell` is empty or text, and no mark of a value that is missing."""
    return (
        bool(re.match(r"[^\W\d]|$", cell))
        and as_number(cell) is None
        and not _MISSING.fullmatch(cell)
    )


def is_complex(cell: str) -> bool:
    """Whether a number is written with an imaginary part."""
    return cell.lower().rstrip(") ").endswith(("i", "j"))


@dataclass
class Row:
    """The cells of one line."""

    line: int
    cells: list[str]

    def is_heading(self) -> bool:
        """Tell whether the row is words with at most a few whole numbers, not mistyped data."""
        numbers = [cell for cell in self.cells if as_number(cell) is not None]
        words = [cell for cell in self.cells if cell and cell not in numbers]
        mistyped = any(
            re.match(r"[(\s+-]*\d*[.,]\d|[(\s+-]*\d+\s*[+-]\s*\d+[ij]", word) for word in words
        ) or all(map(_MISSING.fullmatch, words))
        return (
            len(words) >= max(1, len(numbers))
            and not mistyped
            and all(map(_INTEGER.fullmatch, numbers))
        )


def with_units(headers: list[list[str]]) -> list[str]:
    """The columns' names: the last of these rows, or the one before it with its row of units."""
    if len(headers) < 2 or not all(map(_UNIT.fullmatch, headers[-1])):
        return headers[-1] if headers else []
    pairs = zip_longest(headers[-2], (unit.strip("()[]-– ") for unit in headers[-1]), fillvalue="")
    return [f"{name} ({unit})" if unit else name for name, unit in pairs]


def split_header(line: str, delimiter: str | None) -> list[str]:
    """Split a header as `split_line` does, but keep a unit with its name despite spaces."""
    if delimiter is None:
        line = re.sub(r"(?:(?<=\w) )?[(\[][^()\[\]]*[)\]]", lambda m: m[0].replace(" ", ""), line)
    return split_line(line, delimiter)


def split_line(line: str, delimiter: str | None) -> list[str]:
    """The cells between `delimiter`s, or between spaces, without the empty ones at the end."""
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


def _in_thousands(cell: str, grouping: str, decimal: str) -> bool:
    groups = rf"[+-]?[1-9]\d{{0,2}}([{grouping}]\d{{3}})+([{decimal}]\d+)?\s*%?"
    return bool(re.fullmatch(groups, cell))


def _is_grouped(cell: str) -> bool:
    return any(_in_thousands(cell, *marks) for marks in _MARKS)


def _ungroup(rows: list[Row], grouping: str, decimal: str) -> None:
    """Drop the marks between thousands, where the table shows that they are no decimal marks."""
    marked = [(row, cell) for row in rows for cell in row.cells if _has_mark(cell, grouping)]
    grouped = [(row, cell) for row, cell in marked if _in_thousands(cell, grouping, decimal)]
    if not grouped:
        return
    is_certain = any(as_number(cell.removesuffix("%").strip()) is None for _, cell in grouped)
    is_decimal = any(as_number(cell) is not None for _, cell in marked if not _is_grouped(cell))
    if is_certain and not is_decimal:
        for row, cell in grouped:
            row.cells[row.cells.index(cell)] = re.sub(f"[{grouping}]", "", cell)
    elif not is_decimal and any(
        _has_mark(cell, decimal) and as_number(cell) is not None
        for row in rows
        for cell in row.cells
    ):
        row, cell = grouped[0]
        raise ValueError(
            f"line {row.line}: the mark in {cell!r} could separate thousands, since other numbers "
            "have another decimal mark; save the table without separators of thousands"
        )


def _has_mark(cell: str, marks: str) -> bool:
    return any(mark in cell for mark in marks)


def _separates(lines: list[tuple[int, str]], delimiter: str) -> bool:
    """Tell whether `delimiter` alone separates the cells, so that a space is a part of a label."""
    if delimiter == "," and any(re.search(r"\d,\d", line) for _, line in lines):
        return False  # those may be decimal marks
    cells = (cell for _, line in lines for cell in split_line(line, delimiter))
    words = (split_line(cell, None) for cell in cells if not _is_grouped(cell))
    return not any(len(each) > 1 and None not in map(as_number, each) for each in words)


def split_rows(lines: list[tuple[int, str]]) -> tuple[list[Row], str | None]:
    """Split by the delimiter under which the most cells are numbers, and the fewest are not."""

    def fit(delimiter: str | None) -> float:
        cells = [cell for _, line in lines[-20:] for cell in split_line(line, delimiter) if cell]
        if delimiter == "," and any(re.search(r"\d\s*[;\t]\s*[+-]?\d", cell) for cell in cells):
            return 0  # those commas are inside numbers
        numbers = sum(as_number(cell) is not None or _is_grouped(cell) for cell in cells)
        return numbers / max(1, len(cells))

    # Of equals the first wins, so a comma is a decimal mark wherever something else separates.
    present = [d for d in (";", "\t", ",") if any(d in line.strip() for _, line in lines[-20:])]
    by_spaces = [] if any(fit(d) and _separates(lines[-20:], d) for d in present) else [None]
    delimiter = max([*present, *by_spaces], key=fit)
    rows = [Row(number, split_line(line, delimiter)) for number, line in lines]
    for grouping, decimal in _MARKS:
        _ungroup(rows, grouping, decimal)
    return [row for row in rows if row.cells], delimiter


def read_lines(path: Path) -> list[tuple[int, str]]:
    """The numbered lines of a text file, with look-alike characters made plain."""
    if path.is_file() and path.stat().st_size > MAX_TEXT_BYTES:
        raise ValueError(f"{path} is past the limit of {MAX_TEXT_BYTES // 2**20} MiB for text")
    lines = plain_characters(read_text(path)).split("\n")
    if any(map(_TOUCHSTONE.fullmatch, lines)):
        raise ValueError(f"{path} {TOUCHSTONE_ADVICE}")
    for first in (index for index, line in enumerate(lines) if line.count('"') % 2):
        _join_quoted(lines, first)
    return list(enumerate(lines, 1))


def _join_quoted(lines: list[str], first: int) -> None:
    """Put a row with line breaks in its quoted cells on its `first` line, and empty the others."""
    if is_comment(row := lines[first]) or not _OPEN_QUOTE.fullmatch(row):
        return
    for last, line in enumerate(lines[first + 1 : first + _MOST_LINES_IN_A_ROW], first + 1):
        row += " " + re.sub(r'^\s*Type\s*:[^"]*', "", line)  # ADS adds that to each name
        if row.count('"') % 2 == 0:
            lines[first : last + 1] = [row, *[""] * (last - first)]
            return
        if '"' not in line and re.match(r"[\s+-]*[\d.]", line):  # a stray quote must not eat data
            return


def is_comment(line: str) -> bool:
    """Whether Python, MATLAB or Markdown would pass over the line."""
    return line.lstrip().startswith(("#", "%", "```")) and not _SPREADSHEET_ERROR.match(line)
