"""A title, warnings, tables and notes, which together are a report."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from html import escape

from glmmcov.results.report.cells import as_latex, as_markdown, as_paragraph
from glmmcov.results.report.table import Table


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
        head = "\n".join(
            [as_paragraph(self.title), *(as_paragraph(f"WARNING: {warning}") for warning in self.warnings)]
        )
        notes = "\n".join(as_paragraph(note) for note in self.notes)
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
        head = [f"**{as_markdown(self.title)}**", *(f"**Warning:** {as_markdown(text)}" for text in self.warnings)]
        return "\n\n".join([*head, *(table.markdown() for table in self.tables), *map(as_markdown, self.notes)]) + "\n"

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
            rf"\textbf{{{as_latex(self.title)}}}",
            *(rf"\textbf{{Warning:}} {as_latex(text)}" for text in self.warnings),
        ]
        parts = [*head, *(table.latex() for table in self.tables), *map(as_latex, self.notes)]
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
