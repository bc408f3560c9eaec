"""A title, warnings, tables and notes, which together are a report."""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass
from html import escape

from glmmcov._encoding import encodable, is_encoding
from glmmcov.errors import ModelError
from glmmcov.results.report.cells import (
    as_latex,
    as_markdown,
    as_markdown_bold,
    as_markdown_paragraph,
    as_paragraph,
    character_reference,
    latex_command,
)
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

    def to_text(self, encoding: str | None = None) -> str:
        """Return the report as plain text.

        Parameters
        ----------
        encoding : str, optional
            The encoding of where the text is going, by default that of standard output. Any character of a label
            that it lacks is written as Python's escape. "utf-8" keeps them all.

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
        _require_encoding(encoding)

        def paragraphs(texts: Iterable[str]) -> str:
            return "\n".join(as_paragraph(encodable(text, encoding)) for text in texts)

        head = paragraphs([self.title, *(f"WARNING: {warning}" for warning in self.warnings)])
        notes = paragraphs(self.notes)
        first, *rest = [table.within(encoding).text() for table in self.tables]
        return "\n\n".join([f"{head}\n{first}", *rest, *([notes] if notes else [])])

    def to_html(self, encoding: str | None = None) -> str:
        """Return the report as an HTML fragment, with all text escaped.

        Parameters
        ----------
        encoding : str, optional
            As for `to_text`. What it lacks is written as a character reference, which shows as the character.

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
        _require_encoding(encoding)
        alarm = '<p style="border-left:4px solid #d9822b;padding-left:0.6em"><b>Warning:</b> {}</p>'
        parts = [
            f"<p><b>{escape(self.title)}</b></p>",
            *(alarm.format(escape(warning)) for warning in self.warnings),
            *(table.html() for table in self.tables),
            *(f'<p style="margin:0.4em 0">{escape(note)}</p>' for note in self.notes),
        ]
        # The classes keep MathJax from reading dollar signs in labels as mathematics.
        html = f'<div class="glmmcov tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'
        return encodable(html, encoding, character_reference)

    def to_markdown(self, encoding: str | None = None) -> str:
        """Return the report in Markdown, with all text escaped.

        Parameters
        ----------
        encoding : str, optional
            As for `to_html`.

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
        _require_encoding(encoding)
        parts = [
            as_markdown_bold(self.title),
            *(f"**Warning:** {as_markdown(text)}" for text in self.warnings),
            *(table.markdown() for table in self.tables),
            *map(as_markdown_paragraph, self.notes),
        ]
        return encodable("\n\n".join(parts) + "\n", encoding, character_reference)

    def to_latex(self, encoding: str | None = None) -> str:
        """Return the report as a LaTeX fragment, with all text escaped.

        Parameters
        ----------
        encoding : str, optional
            As for `to_text`. What it lacks is written as a command. Beyond Latin letters, that needs XeTeX or LuaTeX.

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
        _require_encoding(encoding)
        head = [
            rf"\textbf{{{as_latex(self.title)}}}",
            *(rf"\textbf{{Warning:}} {as_latex(text)}" for text in self.warnings),
        ]
        parts = [*head, *(table.latex() for table in self.tables), *map(as_latex, self.notes)]
        return encodable("\n\n\\medskip\n".join(parts) + "\n", encoding, latex_command)

    def __repr__(self) -> str:
        return self.to_text()

    def __contains__(self, text: str) -> bool:
        return text in self.to_text("utf-8")

    def _repr_html_(self) -> str:
        return self.to_html()


def _require_encoding(encoding: object) -> None:
    if encoding is not None and not is_encoding(encoding):
        raise ModelError(f"encoding= must name an encoding of text, such as 'utf-8' or 'cp1252', not {encoding!r}.")


class Reported(ABC):
    """A result that shows as its summary."""

    @abstractmethod
    def summary(self) -> Summary:
        """Return the result as a report."""

    def __repr__(self) -> str:
        return self.summary().to_text()

    def _repr_html_(self) -> str:
        return self.summary().to_html()
