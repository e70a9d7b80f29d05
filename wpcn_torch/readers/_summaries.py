"""Rows like "Total" or "Mean", which a spreadsheet works out from the others.

A bare name in front of the numbers makes a row one. After them, or with more words, the name may
be a remark on a measurement, like "mean of 3 runs". There the numbers decide.
"""

import re

import numpy as np

from ..support._errors import warn_user
from ._cells import Row, as_number

_MIDDLE = "mean|average|avg|median"
_POOLED = (
    rf"(grand |sub-?|column |row )?(totals?|sums?|summe|gesamt|Σ|∑|{_MIDDLE}"
    r"|std\.?( ?dev)?|standard deviation|variance)"
)
_ENDING = r"(?P<more> of .*| \(.*\))?[.:]?"
_NAME = re.compile(rf"(?i)({_POOLED}|min(imum)?|max(imum)?){_ENDING}")
_SUBTOTAL = re.compile(r".+ (Total|Average)")  # as Excel names that of a group
_REMARK = re.compile(rf"(?i){_POOLED}{_ENDING}")
_ROUNDING = 0.02  # of a number that was printed with two digits


def names_a_summary(name: str) -> bool:
    """Whether a row or a column of this name is no measurement."""
    return bool(_NAME.fullmatch(name))


def _label(row: Row) -> tuple[str, bool]:
    """The cell that speaks of a summary, if any; and whether it stands before the numbers."""
    if _SUBTOTAL.fullmatch(row.cells[0]):
        return row.cells[0], True
    is_in_front = True
    for cell in row.cells:
        if (_NAME if is_in_front else _REMARK).fullmatch(cell):
            return cell, is_in_front
        is_in_front = is_in_front and as_number(cell) is None
    return "", False


def _pools(row: Row, others: list[Row]) -> bool:
    """Tell whether the row's numbers are all one statistic, such as the mean, of the `others`."""
    places = [place for place, cell in enumerate(row.cells) if as_number(cell) is not None]
    table = [[as_number("".join(one.cells[p : p + 1])) for p in places] for one in (row, *others)]
    if len(others) < 2 or not places or any(None in line for line in table):
        return False
    own, rest = np.array(table[0]), np.array(table[1:])
    spreads = [spread(rest, 0, ddof=ddof) for spread in (np.std, np.var) for ddof in (0, 1)]
    statistics = rest.sum(0), rest.mean(0), np.median(rest, 0), *spreads
    return any(np.allclose(own, statistic, _ROUNDING, 0) for statistic in statistics)


def _is_summary(row: Row, data: list[Row], group: list[Row]) -> bool:
    """Tell whether a labelled row sums up the unlabelled `data`, or the `group` just above it."""
    label, is_in_front = _label(row)
    name = _NAME.fullmatch(label)
    is_bare = not (name and name["more"])
    if is_in_front and is_bare:
        return True
    is_pooled = _pools(row, data) or _pools(row, group)
    # On a straight curve, a point in the middle is also the mean of the others.
    is_at_an_end = not data[0].line < row.line < data[-1].line
    is_middle = bool(re.search(_MIDDLE, label.lower()))
    if is_pooled and (is_in_front or (is_bare and (is_at_an_end or not is_middle))):
        return True
    if not (is_pooled or is_in_front) and (is_middle or not is_bare):
        return False
    raise ValueError(
        f"line {row.line}: with {label!r}, this row could be a measurement or could sum up the "
        "others; delete the row, or those words"
    )


def without_summaries(rows: list[Row]) -> list[Row]:
    """The rows of data. Where all are summaries, such as means over repeats, they are the data."""
    if not (data := [row for row in rows if not _label(row)[0]]):
        return rows
    skipped, group = {}, []
    for row in rows:
        if not (label := _label(row)[0]):
            group.append(row)
        elif _is_summary(row, data, group):
            skipped[row.line], group = label, []
    if skipped:
        lines = ", ".join(f"line {line} ({label!r})" for line, label in skipped.items())
        warn_user(f"rows that sum up others were skipped: {lines}")
    return [row for row in rows if row.line not in skipped]
