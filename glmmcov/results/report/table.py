"""A table of text in each of the formats."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from html import escape

import numpy as np

from glmmcov._encoding import encodable
from glmmcov.results.report import fixed_width
from glmmcov.results.report.cells import as_latex, as_markdown, as_markdown_bold, as_paragraph, printable

#: Beyond this a table is cut short, and says where the rest is.
MOST_ROWS = 150
#: The most effects whose correlations stand beside their variances, and the most whose correlations are shown at all.
MOST_BESIDE, MOST_CORRELATED = 6, 40
_MATRIX_LABEL = 26


@dataclass(frozen=True)
class Table:
    """A titled table of text, whose first `labels` columns align left and the others right.

    With `shrinks`, fixed-width text shortens the long headers of a table that would be too wide. A `matrix` holds
    correlations under numbered columns, which HTML shades.
    """

    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    labels: int = 1
    shrinks: bool = False
    matrix: bool = False

    def _blocks(self) -> list[list[list[str]]]:
        """Return the header and the rows, in as many blocks of columns as a page's width needs."""
        head, gap = [self.header] if any(self.header) else [], 1 if self.matrix else 2
        rows = [[printable(cell) for cell in row] for row in (*head, *self.rows)]
        if self.shrinks and head and not fixed_width.fits(rows):
            rows[0] = [_short(cell) for cell in rows[0]]
        if self.matrix and not fixed_width.fits(rows, gap):  # the rows' numbers still tell them apart
            rows = [[_cut(row[0], _MATRIX_LABEL), *row[1:]] for row in rows]
        first, *others = fixed_width.blocks(rows, self.labels, gap)
        return [first, *([row for row in block if any(row[self.labels :])] for block in others)]

    def within(self, encoding: str | None) -> "Table":
        """Return the table with escapes for what an encoding lacks. They come before the layout, to keep it aligned."""

        def escaped(cells: Sequence[str]) -> list[str]:
            return [encodable(cell, encoding) for cell in cells]

        rows = [escaped(row) for row in self.rows]
        return replace(self, title=encodable(self.title, encoding), header=escaped(self.header), rows=rows)

    def text(self) -> str:
        """Return the table in fixed-width text."""
        indent, gap = " " if self.title else "", 1 if self.matrix else 2
        body = "\n\n".join(
            "\n".join(indent + line for line in fixed_width.lines(block, self.labels, gap)) for block in self._blocks()
        )
        return f"{as_paragraph(self.title + ':')}\n{body}" if self.title else body

    def html(self) -> str:
        """Return the table in HTML. Its text has no colour and its shades let the page through, to suit any theme."""

        def cell(position: int, text: str, tag: str) -> str:
            style = f"padding:0.15em {0.3 if self.matrix else 0.6}em;text-align:"
            if position >= self.labels:
                style += "right;white-space:nowrap" + (_shade(text) if self.matrix and tag == "td" else "")
            elif self.matrix:
                style += "left;white-space:nowrap;max-width:18em;overflow:hidden;text-overflow:ellipsis"
            else:
                style += "left"
            return f'<{tag} style="{style}">{escape(text)}</{tag}>'

        def row(cells: Sequence[str], tag: str) -> str:
            return f"<tr>{''.join(cell(position, text, tag) for position, text in enumerate(cells))}</tr>"

        title = f'<p style="margin:0.8em 0 0.2em"><b>{escape(self.title)}</b></p>' if self.title else ""
        head = f"<thead>{row(self.header, 'th')}</thead>" if any(self.header) else ""
        body = "".join(row(cells, "td") for cells in self.rows)
        style = "border-collapse:collapse;color:inherit;margin:0.3em 0" + ";font-size:90%" * self.matrix
        table = f'<table style="{style}">{head}<tbody>{body}</tbody></table>'
        return f'{title}<div style="overflow-x:auto">{table}</div>'

    def markdown(self) -> str:
        """Return the table in Markdown."""
        sides = [":---"] * self.labels + ["---:"] * (len(self.header) - self.labels)
        head, *body = ([as_markdown(cell) for cell in row] for row in (self.header, *self.rows))
        table = "\n".join(f"| {' | '.join(row)} |" for row in (head, sides, *body))
        return f"{as_markdown_bold(self.title)}\n\n{table}" if self.title else table

    def latex(self) -> str:
        """Return the table in LaTeX, which needs no package."""
        if self.matrix:  # a page cannot scroll
            blocks = enumerate(self._blocks())
            return "\n\n".join(Table("" if k else self.title, head, rows).latex() for k, (head, *rows) in blocks)
        # The braces keep a leading [ or * from being read as an option of the line break before it.
        head, *body = ("{}" + " & ".join(map(as_latex, row)) + r" \\" for row in (self.header, *self.rows))
        sides = "l" * self.labels + "r" * (len(self.header) - self.labels)
        lines = [
            rf"\begin{{tabular}}{{{sides}}}",
            *([head, r"\hline"] if any(self.header) else []),
            *body,
            r"\end{tabular}",
        ]
        return (rf"\textbf{{{as_latex(self.title)}}}" + "\n\n" if self.title else "") + "\n".join(lines)


def triangle(title: str, labels: Iterable[object], matrix: np.ndarray, diagonal: bool = False) -> Table:
    """Return the lower triangle of some correlations, with numbered columns. One with a diagonal gets three digits."""
    count, digits = len(matrix) - (not diagonal), 3 if diagonal else 2
    rows = [
        [
            f"{i + 1:{len(str(len(matrix)))}}. {label}",
            *(
                f"{x:z.{digits}f}".replace("nan", "NaN") if j < i + diagonal else ""
                for j, x in enumerate(entries[:count])
            ),
        ]
        for i, (label, entries) in enumerate(zip(labels, matrix, strict=True))
    ]
    return Table(title, ["", *(str(k + 1) for k in range(count))], rows, matrix=True)


def _short(text: str, most: int = 10) -> str:
    return text if len(text) <= most else f"{text[: most - 4]}~{text[-3:]}"


def _cut(text: str, most: int) -> str:
    return text if len(text) <= most else f"{text[: most - 3].rstrip()}..."


def _shade(cell: str) -> str:
    """Return the style of a correlation: red if it is positive and blue if negative, as in the figures."""
    if not re.fullmatch(r"-?[01]\.[0-9]+", cell):
        return ""
    return f";background:rgba({'33,102,172' if cell[0] == '-' else '214,64,64'},{0.6 * abs(float(cell)):.2f})"
