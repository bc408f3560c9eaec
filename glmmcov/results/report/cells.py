"""Numbers as text, and text that no format reads as markup."""

import re
import unicodedata
from collections.abc import Iterable, Sequence
from html import escape

import numpy as np

from glmmcov.results.report import fixed_width

_LATEX = {char: "\\" + char for char in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
}
# The command for each of Unicode's combining accents, and for the Latin letters that are no letter with an accent.
_LATEX_ACCENTS = {
    "\N{COMBINING GRAVE ACCENT}": "`",
    "\N{COMBINING ACUTE ACCENT}": "'",
    "\N{COMBINING CIRCUMFLEX ACCENT}": "^",
    "\N{COMBINING TILDE}": "~",
    "\N{COMBINING MACRON}": "=",
    "\N{COMBINING BREVE}": "u",
    "\N{COMBINING DOT ABOVE}": ".",
    "\N{COMBINING DIAERESIS}": '"',
    "\N{COMBINING RING ABOVE}": "r",
    "\N{COMBINING DOUBLE ACUTE ACCENT}": "H",
    "\N{COMBINING CARON}": "v",
    "\N{COMBINING CEDILLA}": "c",
}
_LATEX_LETTERS = {"ß": "ss", "æ": "ae", "Æ": "AE", "œ": "oe", "Œ": "OE", "ø": "o", "Ø": "O", "ł": "l", "Ł": "L"}


def printable(text: str) -> str:
    """Return text with its control characters spelled out."""
    return "".join(char if char.isprintable() else repr(char)[1:-1] for char in text)


def as_markdown(text: str) -> str:
    """Return text escaped for Markdown, so that it is the same text in a cell, in bold or as a paragraph."""
    text = escape(printable(text), quote=False)
    text = re.sub(r"[\\`*_\[\]|#$]", r"\\\g<0>", text)
    text = text.replace("~", character_reference("~"))  # some dialects know no backslash before it
    # At the start of a line these open a list, a rule or a definition. A negative number does none of that.
    text = re.sub(r"^(\d+)([.)])(?= |$)", r"\1\\\2", text)
    text = re.sub(r"^[-+](?=[-+ ]|$)", r"\\\g<0>", text)
    return re.sub(r"^(?::(?=[ :])|!(?=!!))", lambda mark: character_reference(mark[0]), text)


def as_markdown_paragraph(text: str) -> str:
    """Return text as a paragraph of Markdown. Spaces at its start would make it code, or hide a mark from us."""
    return as_markdown(text.strip(" "))


def as_markdown_bold(text: str) -> str:
    """Return text in Markdown's bold, which needs a character other than a space at each end."""
    inner = as_markdown_paragraph(text)
    return f"**{inner}**" if inner else ""


def character_reference(char: str) -> str:
    """Return a character as HTML and Markdown spell it in ASCII."""
    return f"&#{ord(char)};"


def as_latex(text: str) -> str:
    """Return text escaped for LaTeX."""
    return "".join(_LATEX.get(char, char) for char in printable(text))


def latex_command(char: str) -> str:
    """Return a character as LaTeX spells it in ASCII: a Latin letter by its accent, and any other by its code."""
    if char in _LATEX_LETTERS:
        return rf"{{\{_LATEX_LETTERS[char]}}}"
    letter, *marks = list(unicodedata.normalize("NFD", char))
    if letter.isascii() and len(marks) == 1 and marks[0] in _LATEX_ACCENTS:
        return rf"\{_LATEX_ACCENTS[marks[0]]}{{{letter}}}"
    return rf"\symbol{{{ord(char)}}}"


def as_paragraph(text: str) -> str:
    """Return text wrapped for a terminal."""
    return fixed_width.paragraph(printable(text))


def numbers(values: Sequence[float] | np.ndarray, digits: int = 4) -> list[str]:
    """Return a column of numbers with aligned decimals, or in scientific notation if their sizes differ too much."""
    array = np.asarray(values, dtype=float)
    sizes = np.abs(array[np.isfinite(array) & (array != 0)])
    if not len(sizes):
        return ["" if np.isnan(value) else f"{value:g}" for value in array]
    smallest, largest = np.floor(np.log10([sizes.min(), sizes.max()]))
    decimals = int(max(min(digits - 1 - smallest, digits + 1 - largest), digits - 2 - smallest, 0))
    pattern = f".{decimals}f" if decimals <= 7 and largest < 9 else f".{digits - 1}e"
    return ["" if np.isnan(value) else format(value, pattern) for value in array]


def rounded(values: Iterable[float], decimals: int) -> list[str]:
    """Return a column of numbers with so many decimals. As in `numbers`, a missing one is blank."""
    return ["" if np.isnan(value) else f"{value:.{decimals}f}" for value in values]


def pvalue(value: float) -> str:
    """Return a p-value as R prints it."""
    return "" if np.isnan(value) else "<2e-16" if value < 2e-16 else f"{value:.2e}" if value < 1e-4 else f"{value:.4f}"


def stars(value: float) -> str:
    """Return R's significance code."""
    return next(
        (code for limit, code in ((0.001, "***"), (0.01, "** "), (0.05, "*  "), (0.1, ".  ")) if value < limit),
        "",
    )
