"""A report made of lines and tables, as text, HTML, Markdown or LaTeX. Its words are never read as markup."""

from glmmcov.results.report.cells import numbers, pvalue, rounded
from glmmcov.results.report.document import Reported, Summary
from glmmcov.results.report.fixed_width import WIDTH
from glmmcov.results.report.frames import FrameOfTests
from glmmcov.results.report.table import MOST_BESIDE, MOST_CORRELATED, MOST_ROWS, Table, triangle

__all__ = [
    "MOST_BESIDE",
    "MOST_CORRELATED",
    "MOST_ROWS",
    "WIDTH",
    "FrameOfTests",
    "Reported",
    "Summary",
    "Table",
    "numbers",
    "pvalue",
    "rounded",
    "triangle",
]
