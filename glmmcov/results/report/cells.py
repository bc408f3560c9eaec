"""Numbers as text, and text that no format reads as markup."""

import re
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


def printable(text: str) -> str:
    """Return text with its control characters spelled out."""
    return "".join(char if char.isprintable() else repr(char)[1:-1] for char in text)


def as_markdown(text: str) -> str:
    """Return text escaped for Markdown."""
    text = re.sub(r"[\\`*_\[\]|#$]", r"\\\g<0>", escape(printable(text), quote=False))
    return re.sub(r"^(\d+)\. ", r"\1\\. ", text.replace("~", "&#126;"))


def as_latex(text: str) -> str:
    """Return text escaped for LaTeX."""
    return "".join(_LATEX.get(char, char) for char in printable(text))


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
