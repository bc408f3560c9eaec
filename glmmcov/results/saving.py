"""What goes into a fit's file, beside its design and estimates."""

import itertools
import os
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, fields
from typing import Any

from glmmcov import cov
from glmmcov.design import Design
from glmmcov.engines import Engine, Estimates
from glmmcov.errors import GlmmcovError, ModelError, silenced
from glmmcov.inference.checks.finding import Finding
from glmmcov.inference.hypotheses import TestResult
from glmmcov.inference.measures import VarianceShares
from glmmcov.inference.strip_rows import with_saved_sums, without_rows
from glmmcov.results.report import Summary, Table
from glmmcov.storage import archive
from glmmcov.storage.saved_fit import SavedFit, SavedSummary, SavedTable

# The Wald test makes passes over the rows under its null, so those that can be named are run before saving.
_NULLS = ("zero", cov.diagonal, cov.identity, cov.compound_symmetry, cov.compound_symmetry(hom=True), cov.ar1)


@dataclass(frozen=True)
class SavedReports:
    """The summary of a loaded fit, and its tests on D by term and null."""

    summary: Summary
    tests: dict[tuple[str, str], TestResult]
    #: None in format 1, whose tests are not robust either.
    checks: tuple[Finding, ...] | None
    #: `VarianceShares.numbers`, if the rows were at hand.
    variances: tuple[float, ...] | None

    def test(self, key: str, null: Any, robust: bool) -> TestResult | None:
        """Return a test, if it was run."""
        null = cov.STRUCTURES.get(null, null) if isinstance(null, str) else null
        is_usual = isinstance(null, str | cov.Structure) and null in _NULLS
        return self.tests.get((key, _name(null, robust))) if is_usual else None


class _Named(Engine):
    """The engine of a loaded fit, which is known only by its name."""

    def __init__(self, name: str) -> None:
        self.name = name  # type: ignore[misc]

    def fit(self, design: Design) -> Estimates:
        raise ModelError("A loaded fit cannot be fitted again.")


def _name(null: Any, robust: bool) -> str:
    return f"robust {null}" if robust else str(null)


def usual_tests(keys: list[str], test: Callable[..., TestResult]) -> dict[tuple[str, str], TestResult]:
    """Return each of the usual tests that applies to some terms."""
    found = {}
    with silenced():
        for key, null, robust in itertools.product(keys, _NULLS, (True, False)):
            with suppress(GlmmcovError):
                found[key, _name(null, robust)] = test(null, key, robust=robust)
    return found


def usual_variances(design: Design, estimates: Estimates) -> tuple[float, ...] | None:
    """Return what `icc` and `r2` need of the rows, where they can be computed."""
    with silenced(), suppress(GlmmcovError):
        return VarianceShares.of(design, estimates).numbers
    return None


def save(path: str | os.PathLike[str], design: Design, estimates: Estimates, engine: str, known: SavedReports) -> None:
    """Write a fit without its rows."""
    tables = tuple(_copied(SavedTable, table) for table in known.summary.tables)
    fit = SavedFit(
        design=without_rows(design.with_predictors()),
        estimates=with_saved_sums(design, estimates, errors_of_d=True),
        engine=engine,
        summary=_copied(SavedSummary, known.summary, tables=tables),
        tests=known.tests,
        checks=known.checks,
        variances=known.variances,
    )
    archive.write(path, fit)


def load(path: str | os.PathLike[str], functions: Mapping[str, Any]) -> tuple[Design, Estimates, Engine, SavedReports]:
    """Return the parts of a fit."""
    fit = archive.read(path, functions)
    tables = tuple(_copied(Table, table) for table in fit.summary.tables)
    summary = _copied(Summary, fit.summary, tables=tables)
    return fit.design, fit.estimates, _Named(fit.engine), SavedReports(summary, fit.tests, fit.checks, fit.variances)


def _copied(kind: Any, source: Any, **changes: Any) -> Any:
    """Return an object of another class that has the same fields."""
    values = {field.name: getattr(source, field.name) for field in fields(kind)}
    return kind(**values | changes)
