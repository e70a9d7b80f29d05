"""Reports as tables. Names and reasons come from users, so each format escapes every cell."""

import html
from collections.abc import Mapping, Sequence
from typing import Any

from ._markup import latex_text, markdown_text
from ._report import RAISED, Report, Results, all_marks, methods_in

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


def sweep_rows(label: str, points: Mapping[Any, Results]) -> Rows:
    """Mean rates, with a row for each swept value and a column for each method."""
    names, marks = methods_in(points.values()), all_marks(points.values())
    rows = [[label, *(name + marks.get(name, "") for name in names), "Unservable"]]
    for value, point in points.items():
        ran = methods_in([point])
        cells = (
            _cells(point.reports[name])[1] + point.failure_count(name) if name in ran else "n/a"
            for name in names
        )
        rows.append([as_text(value), *cells, str(point.unservable)])
    is_any_unservable = any(point.unservable for point in points.values())
    return rows if is_any_unservable else [row[:-1] for row in rows]


def failure_sentences(points: Mapping[Any, Results]) -> list[str]:
    """Say for a sweep's caption where each method failed, and where none can serve a sample."""
    sentences = []
    for name in methods_in(points.values()):
        counts = [
            f"{count} of {point.servable(name)} samples at {as_text(value)}"
            for value, point in points.items()
            if (count := point.own_failures(name))
        ]
        sentences += [f"{name} failed on {', '.join(counts)}."] * bool(counts)
    if sentences:
        sentences.append("Failed samples count as rate 0.")
    if counts := [f"{p.unservable} at {as_text(v)}" for v, p in points.items() if p.unservable]:
        sentences.append(
            f"Unservable samples ({', '.join(counts)}) are those that no method can serve. They "
            "count as rate 0 for all, and are left out of the failures."
        )
    return sentences


def as_text(value: float | str) -> str:
    """Format a swept value."""
    return value if isinstance(value, str) else f"{value:.10g}"


def markdown_table(rows: Rows, math: bool = False) -> str:
    """Format rows as a Markdown table, which TensorBoard's text panel shows too."""
    width = len(rows[0])

    def line(cells: list[str]) -> str:
        escaped = [markdown_text(cell, math) for cell in cells]
        return "| " + " | ".join([*escaped, *[""] * (width - len(cells))]) + " |"

    return "\n".join([line(rows[0]), "|---|" + "--:|" * (width - 1), *map(line, rows[1:])])


def html_table(caption: str, rows: Rows, math: bool = False) -> str:
    """Format a caption and rows as an HTML table, for a notebook."""

    def line(cells: list[str], tag: str = "td") -> str:
        *first, last = map(html.escape, cells)
        whole = "".join(f"<{tag}>{cell}</{tag}>" for cell in first)
        return f'<tr>{whole}<{tag} colspan="{len(rows[0]) - len(first)}">{last}</{tag}></tr>'

    head, body = line(rows[0], "th"), "".join(map(line, rows[1:]))
    whole = (
        f"<p>{html.escape(caption)}</p><table><thead>{head}</thead><tbody>{body}</tbody></table>"
    )
    return whole if math else f'<div class="tex2jax_ignore mathjax_ignore">{whole}</div>'


def latex_table(caption: str, rows: Rows, notes: Sequence[str], math: bool = False) -> str:
    """Format rows as a LaTeX `tabular`, with the caption as a comment and the notes at its foot."""
    header, *rows = rows
    rest = len(header) - 1

    def line(cells: list[str]) -> str:
        escaped = [latex_text(cell, math) for cell in cells]
        if len(cells) < len(header):
            escaped[-1] = rf"\multicolumn{{{len(header) - len(cells) + 1}}}{{l}}{{{escaped[-1]}}}"
        return " & ".join(escaped) + r" \\"

    top = ["% " + " ".join(caption.split()), rf"\begin{{tabular}}{{l{'r' * rest}}}", r"\hline"]
    body = [line(header), r"\hline", *map(line, rows), r"\hline"]
    return "\n".join([*top, *body, *(line([note]) for note in notes), "\\end{tabular}\n"])
