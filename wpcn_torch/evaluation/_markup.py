"""Users' text in LaTeX and Markdown. With `math`, what lies between dollar signs stays TeX."""

import html
import re
import unicodedata
from collections.abc import Callable

from ..support._errors import warn_user

_FORMULA = re.compile(r"(?<!\\)\$(.+?)(?<!\\)\$")
_LATEX_TEXT = {char: "\\" + char for char in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",
    "*": "{*}",
}
# Only commands that need no package.
_SYMBOLS = dict(
    zip(
        "±∓≥≤≠≈∼∝≪≫×·⋅−→←∞√∑∂∇∈‖°′µΩ∆ϵϕℓ",
        [
            r"\pm",
            r"\mp",
            r"\geq",
            r"\leq",
            r"\neq",
            r"\approx",
            r"\sim",
            r"\propto",
            r"\ll",
            r"\gg",
            r"\times",
            r"\cdot",
            r"\cdot",
            r"-",
            r"\rightarrow",
            r"\leftarrow",
            r"\infty",
            r"\surd",
            r"\sum",
            r"\partial",
            r"\nabla",
            r"\in",
            r"\|",
            r"{}^\circ",
            r"{}'",
            r"\mu",
            r"\Omega",
            r"\Delta",
            r"\epsilon",
            r"\phi",
            r"\ell",
        ],
        strict=True,
    )
)
_SYMBOLS |= {
    "\N{OHM SIGN}": r"\Omega",
    "\N{GREEK CAPITAL LETTER OMEGA}": r"\Omega",
    "ς": r"\varsigma",
}
_SYMBOLS |= dict(zip("ΑΒΕΖΗΙΚΜΝΟΡΤΧο", "ABEZHIKMNOPTXo", strict=True))  # TeX has the Latin ones
# What pdflatex sets as it is, in its default font encoding.
_TYPESET = re.compile(r"[ -~¡-ª¬-ºÀ-ÏÑ-Ýß-ïñ-ýÿ-ăĆ-ďĒ-ėĚ-ģĹ-ľŁ-ňŌ-ťŨ-űŴ-ž–—‘’“”…€]")


def _symbol(char: str) -> str | None:
    """Return the TeX maths for a Greek letter, a sign, a superscript or a subscript."""
    if char in _SYMBOLS:
        return _SYMBOLS[char]
    if greek := re.fullmatch(r"GREEK (SMALL|CAPITAL) LETTER (\w+)", unicodedata.name(char, "")):
        name = greek[2].replace("LAMDA", "LAMBDA")
        if "α" <= char.lower() <= "ω":
            return "\\" + (name.lower() if greek[1] == "SMALL" else name.capitalize())
    kind, _, code = unicodedata.decomposition(char).partition(" ")
    if kind in ("<super>", "<sub>") and " " not in code:
        base = chr(int(code, 16))
        if base.isascii() or _symbol(base):
            return f"{{}}{'^' if kind == '<super>' else '_'}{{{_symbol(base) or base}}}"
    return None


def _latex_character(char: str) -> str:
    if symbol := _symbol(char):
        return f"${symbol}$"
    if _TYPESET.match(char):
        return _LATEX_TEXT.get(char, char)
    warn_user(f"pdflatex cannot typeset {char!r}, so the LaTeX table has its code in its place")
    return f"(U+{ord(char):04X})"


def _latex_formula(formula: str) -> str:
    formula = "".join(f"{_symbol(char)} " if _symbol(char) else char for char in formula)
    # Matplotlib and MathJax take P_\max, but TeX wants braces. It would also end the cell at a %.
    formula = re.sub(r"([_^])(\\(?:max|min|sup|inf|lim))\b", r"\1{\2}", formula)
    return "$" + re.sub(r"(?<!\\)([%&#])", r"\\\1", formula) + "$"


def _converted(
    text: str, math: bool, as_text: Callable[[str], str], as_formula: Callable[[str], str]
) -> str:
    """Put `text` on one line, and convert its words and its formulas, which alternate."""
    line = unicodedata.normalize("NFC", " ".join(text.split()))
    if not math:
        return as_text(line)
    return "".join(
        as_formula(part) if place % 2 else as_text(part.replace(r"\$", "$"))
        for place, part in enumerate(_FORMULA.split(line))
    )


def latex_text(text: str, math: bool = False) -> str:
    """Write text as LaTeX that pdflatex accepts with no package."""
    return _converted(text, math, lambda part: "".join(map(_latex_character, part)), _latex_formula)


def _markdown_words(text: str) -> str:
    """Escape by HTML entities, since a backslash does not work in every dialect."""
    escaped = html.escape(text, quote=False)
    return re.sub(r"[\\`*_\[\]|~$@]|:(?=/)", lambda match: f"&#{ord(match[0])};", escaped)


def _markdown_formula(formula: str) -> str:
    """Spell out the characters that would end a table's cell, or begin an HTML tag."""
    for char, command in {r"\|": r"\Vert ", "|": r"\vert ", "<": r"\lt ", ">": r"\gt "}.items():
        formula = formula.replace(char, command)
    return f"${formula.strip()}$"


def markdown_text(text: str, math: bool = False) -> str:
    """Write text as Markdown that shows it as it is."""
    return _converted(text, math, _markdown_words, _markdown_formula)
