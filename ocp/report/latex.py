"""Text and tables for LaTeX. The output is ASCII, and compiles with pdflatex and `booktabs` alone."""

import math
import re
import unicodedata
from collections.abc import Iterable
from typing import Any

from ocp.errors import printable
from ocp.report.blocks import Table, cell_text

PACKAGES = ("booktabs", "longtable", "graphicx")
_MOST_FLOATING_ROWS = 40
_MOST_NATURAL_CHARACTERS = 70

GREEK = {
    **dict(zip("αβγδεζηθικλμνξπρςστυφχψωϑϕϵϱ", (
        "alpha", "beta", "gamma", "delta", "varepsilon", "zeta", "eta", "theta", "iota", "kappa", "lambda", "mu",
        "nu", "xi", "pi", "rho", "varsigma", "sigma", "tau", "upsilon", "varphi", "chi", "psi", "omega", "vartheta",
        "phi", "epsilon", "varrho",
    ), strict=True)),
    **dict(zip("ΓΔΘΛΞΠΣΥΦΨΩ", (
        "Gamma", "Delta", "Theta", "Lambda", "Xi", "Pi", "Sigma", "Upsilon", "Phi", "Psi", "Omega",
    ), strict=True)),
}  # fmt: skip
_MATH = {
    "≤": "le", "≥": "ge", "≠": "ne", "≈": "approx", "±": "pm", "×": "times", "·": "cdot", "→": "to", "←": "gets",
    "∞": "infty", "∂": "partial", "∫": "int", "√": "surd", "∈": "in",
}  # fmt: skip
_ACCENTS = {
    "\u0300": "`", "\u0301": "'", "\u0302": "^", "\u0303": "~", "\u0304": "=", "\u0306": "u", "\u0307": ".",
    "\u0308": '"', "\u030a": "r", "\u030b": "H", "\u030c": "v", "\u0323": "d", "\u0327": "c",
}  # fmt: skip
_SPELLINGS = {
    **{char: "\\" + char for char in "#$%&_{}"},
    # After a row's `\\`, a bare `[` or `*` would be read as its option.
    **{char: "{" + char + "}" for char in "[]*`"},
    **{char: f"\\ensuremath{{\\{name}}}" for char, name in (GREEK | _MATH).items()},
    **dict(zip("ΑΒΕΖΗΙΚΜΝΟΡΤΧο", "ABEZHIKMNOPTXo", strict=True)),
    **{char: f"\\{name}{{}}" for char, name in {
        "\\": "textbackslash", "^": "textasciicircum", "~": "textasciitilde", "<": "textless", ">": "textgreater",
        "|": "textbar", "–": "textendash", "—": "textemdash", "…": "dots", "°": "textdegree", "€": "texteuro",
        "£": "pounds", "§": "S", "ß": "ss", "æ": "ae", "Æ": "AE", "œ": "oe", "Œ": "OE", "ø": "o", "Ø": "O",
        "ł": "l", "Ł": "L", "ı": "i", "“": "textquotedblleft", "”": "textquotedblright",
    }.items()},
    **{char: f"\\textsuperscript{{{digit}}}" for digit, char in enumerate("⁰¹²³⁴⁵⁶⁷⁸⁹")},
    **{char: f"\\textsubscript{{{digit}}}" for digit, char in enumerate("₀₁₂₃₄₅₆₇₈₉")},
    '"': "\\texttt{\\char34}", "−": "\\ensuremath{-}", "‘": "{`}", "’": "'", "\n": " ",
}  # fmt: skip


def _character(char: str) -> str:
    if char in _SPELLINGS:
        return _SPELLINGS[char]
    if char.isascii():
        return char
    parts = unicodedata.normalize("NFKD", char)
    if parts[0].isascii() and parts[0].isalpha() and parts[1:] and all(mark in _ACCENTS for mark in parts[1:]):
        text = parts[0]
        for mark in parts[1:]:
            text = f"\\{_ACCENTS[mark]}{{{text}}}"
        return text
    bare = [part for part in parts if not unicodedata.combining(part)]
    # Dropping a mark from a sign could reverse it, as with "not less than".
    if bare and (char.isalpha() or len(bare) == len(parts)) and all(c.isascii() or c in _SPELLINGS for c in bare):
        return "".join(map(_character, bare))
    return f"{{[}}U+{ord(char):04X}{{]}}"


def escape(text: str) -> str:
    """`text` as LaTeX that prints it. A character that pdflatex has no glyph for is shown by its code point."""
    spelt = "".join(map(_character, unicodedata.normalize("NFC", printable(text))))
    return re.sub(r"-(?=-)", "-{}", spelt)


def _cell(value: Any) -> str:
    text = cell_text(value)
    if not isinstance(value, float) or math.isnan(value):
        return escape(text)
    mantissa, _, exponent = text.replace("inf", "\\infty").partition("e")
    return f"${mantissa}\\times 10^{{{int(exponent)}}}$" if exponent else f"${mantissa}$"


def table(block: Table) -> str:
    """A table that shrinks to the line if it is wide, and runs over pages if it is long."""
    columns = list(zip(block.header, *block.rows, strict=True))
    alignment = "".join("l" if any(isinstance(value, str) for value in column[1:]) else "r" for column in columns)
    head = ["\\toprule", " & ".join(map(escape, block.header)) + " \\\\", "\\midrule"]
    body = [" & ".join(map(_cell, row)) + " \\\\" for row in block.rows]
    caption = f"\\caption{{{escape(block.title)}}}"
    wide = sum(2 + max(len(cell_text(value)) for value in column) for column in columns) > _MOST_NATURAL_CHARACTERS
    if len(body) > _MOST_FLOATING_ROWS:
        size = "\\tiny\\setlength{\\tabcolsep}{2pt}" if wide else "\\small"
        opening = ["{" + size, f"\\begin{{longtable}}{{{alignment}}}", caption + " \\\\", *head, "\\endfirsthead"]
        lines = [*opening, *head, "\\endhead", *body, "\\bottomrule", "\\end{longtable}}"]
    else:
        lines = [f"\\begin{{tabular}}{{{alignment}}}", *head, *body, "\\bottomrule", "\\end{tabular}"]
        lines = ["\\resizebox{\\linewidth}{!}{%", *lines[:-1], lines[-1] + "}"] if wide else lines
        lines = ["\\begin{table}[htbp]", "\\centering", caption, *lines, "\\end{table}"]
    return "\n".join(lines) + "\n"


def document(blocks: Iterable[Table]) -> str:
    """A whole document of tables, each ready to be copied into a paper."""
    # A page break after each table, because LaTeX holds only a few unplaced floats.
    body = "\\clearpage\n\n".join(map(table, blocks))
    preamble = f"\\documentclass{{article}}\n\\usepackage[margin=2cm]{{geometry}}\n\\usepackage{{{','.join(PACKAGES)}}}"
    return f"{preamble}\n\\begin{{document}}\n\n{body}\n\\end{{document}}\n"
