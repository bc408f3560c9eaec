"""A report made of lines and tables, as text, HTML, Markdown or LaTeX. Its words are never read as markup."""

import re
import textwrap
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from html import escape

import numpy as np

_WIDTH = 100
#: Beyond this a table is cut short, and says where the rest is.
MOST_ROWS = 150
_LATEX = {char: "\\" + char for char in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
}


@dataclass(frozen=True)
class Table:
    """A titled table of text, whose first `labels` columns align left and the others right.

    With `shrinks`, fixed-width text shortens the long headers of a table that would be too wide.
    """

    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    labels: int = 1
    shrinks: bool = False

    def text(self) -> str:
        """Return the table in fixed-width text."""
        rows = [
            [_printable(cell) for cell in row] for row in ([self.header] if any(self.header) else []) + [*self.rows]
        ]
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        if self.shrinks and sum(widths) + 2 * len(widths) > _WIDTH:
            return replace(self, header=[_short(head) for head in self.header], shrinks=False).text()
        lines = [
            "  ".join(
                cell.ljust(width) if position < self.labels else cell.rjust(width)
                for position, (cell, width) in enumerate(zip(row, widths, strict=True))
            ).rstrip()
            for row in rows
        ]
        return "\n".join([f"{_printable(self.title)}:", *(f" {line}" for line in lines)] if self.title else lines)

    def html(self) -> str:
        """Return the table in HTML. It sets no colours, so it follows the page's theme."""

        def row(cells: Sequence[str], tag: str) -> str:
            sides = ["left"] * self.labels + ["right;white-space:nowrap"] * (len(cells) - self.labels)
            style = "padding:0.15em 0.6em;text-align:"
            return (
                "<tr>"
                + "".join(
                    f'<{tag} style="{style}{side}">{escape(cell)}</{tag}>'
                    for cell, side in zip(cells, sides, strict=True)
                )
                + "</tr>"
            )

        title = f'<p style="margin:0.8em 0 0.2em"><b>{escape(self.title)}</b></p>' if self.title else ""
        head = f"<thead>{row(self.header, 'th')}</thead>" if any(self.header) else ""
        body = "".join(row(cells, "td") for cells in self.rows)
        table = (
            f'<table style="border-collapse:collapse;color:inherit;margin:0.3em 0">{head}<tbody>{body}</tbody></table>'
        )
        return f'{title}<div style="overflow-x:auto">{table}</div>'

    def markdown(self) -> str:
        """Return the table in Markdown."""
        sides = [":---"] * self.labels + ["---:"] * (len(self.header) - self.labels)
        head, *body = ([_markdown(cell) for cell in row] for row in (self.header, *self.rows))
        table = "\n".join(f"| {' | '.join(row)} |" for row in (head, sides, *body))
        return f"**{_markdown(self.title)}**\n\n{table}" if self.title else table

    def latex(self) -> str:
        """Return the table in LaTeX, which needs no package."""
        # The braces keep a leading [ or * from being read as an option of the line break before it.
        head, *body = ("{}" + " & ".join(map(_latex, row)) + r" \\" for row in (self.header, *self.rows))
        sides = "l" * self.labels + "r" * (len(self.header) - self.labels)
        lines = [
            rf"\begin{{tabular}}{{{sides}}}",
            *([head, r"\hline"] if any(self.header) else []),
            *body,
            r"\end{tabular}",
        ]
        return (rf"\textbf{{{_latex(self.title)}}}" + "\n\n" if self.title else "") + "\n".join(lines)


@dataclass(frozen=True, repr=False)
class Summary:
    """A report that shows itself as text or HTML.

    Attributes
    ----------
    title : str
    warnings : tuple of str
        Reasons not to trust the results. They are shown first.
    notes : tuple of str
        Shown last.
    tables : tuple
        The tables between them, whose cells are text.
    """

    title: str
    warnings: tuple[str, ...]
    tables: tuple[Table, ...]
    notes: tuple[str, ...]

    def to_text(self) -> str:
        """Return the report as plain text.

        Returns
        -------
        str

        Examples
        --------
        >>> import glmmcov as gc
        >>> loans, truth = gc.datasets.make_credit(5000, industries=3)
        >>> fit = gc.glmer(truth.formula, loans, "binomial")
        >>> "Fixed effects" in fit.summary().to_text()
        True
        """
        head = "\n".join([self.title, *(_paragraph(f"WARNING: {warning}") for warning in self.warnings)])
        notes = "\n".join(_paragraph(note) for note in self.notes)
        first, *rest = [table.text() for table in self.tables]
        return "\n\n".join([f"{head}\n{first}", *rest, *([notes] if notes else [])])

    def to_html(self) -> str:
        """Return the report as an HTML fragment, with all text escaped.

        Returns
        -------
        str

        Examples
        --------
        >>> import glmmcov as gc
        >>> loans, truth = gc.datasets.make_credit(5000, industries=3)
        >>> fit = gc.glmer(truth.formula, loans, "binomial")
        >>> "<table" in fit.summary().to_html()
        True
        """
        alarm = '<p style="border-left:4px solid #d9822b;padding-left:0.6em"><b>Warning:</b> {}</p>'
        parts = [
            f"<p><b>{escape(self.title)}</b></p>",
            *(alarm.format(escape(warning)) for warning in self.warnings),
            *(table.html() for table in self.tables),
            *(f'<p style="margin:0.4em 0">{escape(note)}</p>' for note in self.notes),
        ]
        # The classes keep MathJax from reading dollar signs in labels as mathematics.
        return f'<div class="glmmcov tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'

    def to_markdown(self) -> str:
        """Return the report in Markdown, with all text escaped.

        Returns
        -------
        str

        Examples
        --------
        >>> import glmmcov as gc
        >>> loans, truth = gc.datasets.make_credit(5000, industries=3)
        >>> fit = gc.glmer(truth.formula, loans, "binomial")
        >>> "| leverage |" in fit.summary().to_markdown()
        True
        """
        head = [f"**{_markdown(self.title)}**", *(f"**Warning:** {_markdown(text)}" for text in self.warnings)]
        return "\n\n".join([*head, *(table.markdown() for table in self.tables), *map(_markdown, self.notes)]) + "\n"

    def to_latex(self) -> str:
        """Return the report as a LaTeX fragment, with all text escaped.

        Returns
        -------
        str

        Examples
        --------
        >>> import glmmcov as gc
        >>> loans, truth = gc.datasets.make_credit(5000, industries=3)
        >>> fit = gc.glmer(truth.formula, loans, "binomial")
        >>> "{tabular}" in fit.summary().to_latex()
        True
        """
        head = [
            rf"\textbf{{{_latex(self.title)}}}",
            *(rf"\textbf{{Warning:}} {_latex(text)}" for text in self.warnings),
        ]
        parts = [*head, *(table.latex() for table in self.tables), *map(_latex, self.notes)]
        return "\n\n\\medskip\n".join(parts) + "\n"

    def __repr__(self) -> str:
        return self.to_text()

    def __contains__(self, text: str) -> bool:
        return text in self.to_text()

    def _repr_html_(self) -> str:
        return self.to_html()


class Reported(ABC):
    """A result that shows as its summary."""

    @abstractmethod
    def summary(self) -> Summary:
        """Return the result as a report."""

    def __repr__(self) -> str:
        return self.summary().to_text()

    def _repr_html_(self) -> str:
        return self.summary().to_html()


def _short(text: str, most: int = 10) -> str:
    return text if len(text) <= most else f"{text[: most - 4]}~{text[-3:]}"


def _printable(text: str) -> str:
    return "".join(char if char.isprintable() else repr(char)[1:-1] for char in text)


def _markdown(text: str) -> str:
    text = re.sub(r"[\\`*_\[\]|#$]", r"\\\g<0>", escape(_printable(text), quote=False))
    return re.sub(r"^(\d+)\. ", r"\1\\. ", text.replace("~", "&#126;"))


def _latex(text: str) -> str:
    return "".join(_LATEX.get(char, char) for char in _printable(text))


def _paragraph(text: str) -> str:
    return textwrap.fill(
        _printable(text), _WIDTH, subsequent_indent="  ", break_long_words=False, break_on_hyphens=False
    )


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


def pvalue(value: float) -> str:
    """Return a p-value as R prints it."""
    return "" if np.isnan(value) else "<2e-16" if value < 2e-16 else f"{value:.2e}" if value < 1e-4 else f"{value:.4f}"


def stars(value: float) -> str:
    """Return R's significance code."""
    return next(
        (code for limit, code in ((0.001, "***"), (0.01, "** "), (0.05, "*  "), (0.1, ".  ")) if value < limit),
        "",
    )
