"""Reports as tables. Names and reasons come from users, so each format escapes every cell."""

import csv
import html
import io
import re
from collections.abc import Mapping, Sequence
from typing import Any

from ._report import RAISED, Report, figures_of

Rows = list[list[str]]  # a header, and then rows, of which some may be shorter

_HEADER = [
    "Method",
    "Rate (bit/s/Hz)",
    "% of reference: mean",
    "5th pct",
    "1st pct",
    "Worst",
    "Tau error",
    "Violation",
    "Failures",
    "Batched (ms)",
    "Alone (ms)",
]
_LATEX = {char: "\\" + char for char in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",
    "*": "{*}",
    "±": r"$\pm$",
}


def _cells(report: Report) -> list[str]:
    """A whole row, or just the name and the reason if the method was skipped."""
    if report.skipped is not None:
        lead = "" if report.skipped.startswith(RAISED) else "does not apply: "
        return [report.name, lead + " ".join(report.skipped.split())]

    def show(value: float | None, style: str, scale: float = 1) -> str:
        return "n/a" if value is None else format(value * scale, style)

    shares = (report.share_mean, report.share_p5, report.share_p1, report.share_worst)
    return [
        report.name,
        f"{show(report.rate_mean, '#.4g')} ± {show(report.rate_ci95, '#.2g')}",
        *(show(share, ".2%") for share in shares),
        show(report.tau_error, ".4f"),
        show(report.violation, ".0e"),
        str(report.failures)
        + f" (+{report.not_converged} not converged)" * bool(report.not_converged),
        *(
            show(seconds, ".3g" if seconds and seconds < 0.1 else ".0f", 1e3)
            for seconds in (report.seconds_batched, report.seconds_alone)
        ),
    ]


def report_rows(reports: Sequence[Report]) -> Rows:
    """The header and a row for each, without the columns of times if there are none."""
    is_timed = any(report.seconds_batched is not None for report in reports)
    return [
        row[: None if is_timed else len(_HEADER) - 2] for row in (_HEADER, *map(_cells, reports))
    ]


def sweep_rows(label: str, points: Mapping[Any, Mapping[str, Report]]) -> Rows:
    """Mean rates, with a row for each swept value and a column for each method."""
    ran = [{n: r for n, r in point.items() if r.skipped is None} for point in points.values()]
    names = [*dict.fromkeys(name for point in ran for name in point)]
    rows = [
        [as_text(value), *(_cells(point[name])[1] if name in point else "n/a" for name in names)]
        for value, point in zip(points, ran, strict=True)
    ]
    return [[label, *names], *rows]


def as_text(value: float | str) -> str:
    """Format a swept value."""
    return value if isinstance(value, str) else f"{value:.10g}"


def markdown_text(text: str) -> str:
    """Escape text for Markdown, by HTML entities: a backslash does not work in every dialect."""
    escaped = html.escape(" ".join(text.split()), quote=False)
    return re.sub(r"[\\`*_\[\]|~$@]|:(?=/)", lambda match: f"&#{ord(match[0])};", escaped)


def markdown_table(rows: Rows) -> str:
    """Format rows as a Markdown table, which TensorBoard's text panel shows too."""
    width = len(rows[0])

    def line(cells: list[str]) -> str:
        return "| " + " | ".join([*map(markdown_text, cells), *[""] * (width - len(cells))]) + " |"

    return "\n".join([line(rows[0]), "|---|" + "--:|" * (width - 1), *map(line, rows[1:])])


def html_table(caption: str, rows: Rows) -> str:
    """Format a caption and rows as an HTML table, for a notebook."""

    def line(cells: list[str], tag: str = "td") -> str:
        *first, last = map(html.escape, cells)
        whole = "".join(f"<{tag}>{cell}</{tag}>" for cell in first)
        return f'<tr>{whole}<{tag} colspan="{len(rows[0]) - len(first)}">{last}</{tag}></tr>'

    head, body = line(rows[0], "th"), "".join(map(line, rows[1:]))
    return f"<p>{html.escape(caption)}</p><table><thead>{head}</thead><tbody>{body}</tbody></table>"


def latex_table(rows: Rows) -> str:
    """Format rows as a LaTeX `tabular`."""
    header, *rows = rows
    rest = len(header) - 1

    def line(cells: list[str]) -> str:
        escaped = [" ".join(cell.split()).translate(str.maketrans(_LATEX)) for cell in cells]
        if len(cells) < len(header):
            escaped[1] = rf"\multicolumn{{{rest}}}{{l}}{{{escaped[1]}}}"
        return " & ".join(escaped) + r" \\"

    top = [rf"\begin{{tabular}}{{l{'r' * rest}}}", r"\hline", line(header), r"\hline"]
    return "\n".join([*top, *map(line, rows), r"\hline", r"\end{tabular}"])


def sweep_csv(column: str, points: Mapping[Any, Mapping[str, Report]], tag: dict[str, Any]) -> str:
    """Every figure of every report, with a row for each swept value and method."""
    rows = [
        {column: value} | figures_of(report)
        for value, point in points.items()
        for report in point.values()
    ]
    text = io.StringIO()
    names = dict.fromkeys(name for row in (*rows, tag) for name in row)
    writer = csv.DictWriter(text, names, restval=0, lineterminator="\n")
    writer.writeheader()
    writer.writerows(row | tag for row in rows)
    return text.getvalue()
