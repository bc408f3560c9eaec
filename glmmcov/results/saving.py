"""What goes into a fit's file, beside its design and estimates."""

import os
import warnings
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import astuple, dataclass
from typing import Any

from glmmcov import cov
from glmmcov.design import Design
from glmmcov.engines import Engine, Estimates
from glmmcov.errors import GlmmcovError, GlmmcovWarning, ModelError
from glmmcov.inference.hypotheses import TestResult
from glmmcov.inference.strip_rows import with_saved_sums, without_rows
from glmmcov.results.report import Summary, Table
from glmmcov.storage import archive

# The Wald test makes passes over the rows under its null, so those that can be named are run before saving.
_NULLS = ("zero", cov.diagonal, cov.identity, cov.compound_symmetry, cov.compound_symmetry(hom=True), cov.ar1)


@dataclass(frozen=True)
class SavedReports:
    """The summary of a loaded fit, and its tests on D by term and null."""

    summary: Summary
    tests: dict[tuple[str, str], TestResult]

    def test(self, key: str, null: Any) -> TestResult | None:
        """Return a test, if it was run."""
        null = cov.STRUCTURES.get(null, null) if isinstance(null, str) else null
        return self.tests.get((key, str(null))) if isinstance(null, str | cov.Structure) and null in _NULLS else None


class _Named(Engine):
    """The engine of a loaded fit, which is known only by its name."""

    def __init__(self, name: str) -> None:
        self.name = name  # type: ignore[misc]

    def fit(self, design: Design) -> Estimates:
        raise ModelError("A loaded fit cannot be fitted again.")


def usual_tests(keys: list[str], test: Callable[[Any, str], TestResult]) -> dict[tuple[str, str], TestResult]:
    """Return each of the usual tests that applies to some terms."""
    found = {}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", GlmmcovWarning)
        for key, null in ((key, null) for key in keys for null in _NULLS):
            with suppress(GlmmcovError):
                found[key, str(null)] = test(null, key)
    return found


def save(path: str | os.PathLike[str], design: Design, estimates: Estimates, engine: str, known: SavedReports) -> None:
    """Write a fit without its rows."""
    record = {
        "design": without_rows(design),
        "estimates": with_saved_sums(design, estimates, errors_of_d=True),
        "engine": engine,
        "summary": astuple(known.summary),
        "tests": known.tests,
    }
    archive.write(path, record, design.n_rows)


def load(path: str | os.PathLike[str], functions: Mapping[str, Any]) -> tuple[Design, Estimates, Engine, SavedReports]:
    """Return the parts of a fit."""
    record = archive.read(path, functions)
    with archive.as_damaged(path):
        title, alarms, tables, notes = record["summary"]
        summary = Summary(title, alarms, tuple(Table(*table) for table in tables), notes)
        design, estimates = record["design"], record["estimates"]
        if not (isinstance(design, Design) and design.tally and isinstance(estimates, Estimates)):
            raise TypeError
        return design, estimates, _Named(record["engine"]), SavedReports(summary, record["tests"])
