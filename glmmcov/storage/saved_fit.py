"""What a file holds, once it is read."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from glmmcov.design import Design
from glmmcov.engines import Estimates
from glmmcov.inference.checks.finding import Finding
from glmmcov.inference.hypotheses import TestResult


@dataclass(frozen=True)
class SavedTable:
    """The fields of a report's `Table`, whose class is in a later room."""

    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    labels: int = 1
    shrinks: bool = False
    matrix: bool = False


@dataclass(frozen=True)
class SavedSummary:
    """The fields of a `Summary`, whose class is in a later room."""

    title: str
    warnings: tuple[str, ...]
    tables: tuple[SavedTable, ...]
    notes: tuple[str, ...]


@dataclass(frozen=True, eq=False)
class SavedFit:
    """A fit without its rows, and the reports that need them."""

    design: Design
    estimates: Estimates
    engine: str
    summary: SavedSummary
    tests: dict[tuple[str, str], TestResult]
    checks: tuple[Finding, ...] | None = None
    variances: tuple[float, ...] | None = None

    def with_dependences(self) -> "SavedFit":
        """Return the fit with each term's K evaluated at its parameters, once both have been checked."""
        terms = []
        for term, fitted in zip(self.design.terms, self.estimates.terms, strict=True):
            dependence = term.dependence.at(fitted.dependence.searched)
            terms.append(fitted.with_dependence(dependence))
        return replace(self, estimates=replace(self.estimates, terms=tuple(terms)))
