"""What goes into a fit's file, beside its design and estimates."""

import itertools
import os
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import astuple, dataclass, fields
from typing import Any

from glmmcov import cov
from glmmcov.design import Design
from glmmcov.engines import Engine, Estimates
from glmmcov.errors import GlmmcovError, ModelError, silenced
from glmmcov.inference.checks.finding import Finding
from glmmcov.inference.hypotheses import TestResult
from glmmcov.inference.strip_rows import with_saved_sums, without_rows
from glmmcov.results.report import Summary, Table
from glmmcov.storage import archive
from glmmcov.storage.consistency import check_fit
from glmmcov.storage.field_types import build, conforms
from glmmcov.storage.values import require

# The Wald test makes passes over the rows under its null, so those that can be named are run before saving.
_NULLS = ("zero", cov.diagonal, cov.identity, cov.compound_symmetry, cov.compound_symmetry(hom=True), cov.ar1)
_PARTS = {"design": Design, "estimates": Estimates, "engine": str, "tests": dict[tuple[str, str], TestResult]}


@dataclass(frozen=True)
class SavedReports:
    """The summary of a loaded fit, and its tests on D by term and null."""

    summary: Summary
    tests: dict[tuple[str, str], TestResult]
    #: None in format 1, whose tests are not robust either.
    checks: tuple[Finding, ...] | None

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


def save(path: str | os.PathLike[str], design: Design, estimates: Estimates, engine: str, known: SavedReports) -> None:
    """Write a fit without its rows."""
    record = {
        "design": without_rows(design.with_predictors()),
        "estimates": with_saved_sums(design, estimates, errors_of_d=True),
        "engine": engine,
        "summary": astuple(known.summary),
        "tests": known.tests,
        "checks": known.checks,
    }
    archive.write(path, record, design.n_rows)


def load(path: str | os.PathLike[str], functions: Mapping[str, Any]) -> tuple[Design, Estimates, Engine, SavedReports]:
    """Return the parts of a fit."""
    record = archive.read(path, functions, _check)
    reports = SavedReports(_summary(*record["summary"]), record["tests"], record.get("checks"))
    return record["design"], record["estimates"], _Named(record["engine"]), reports


def _check(record: dict[str, Any]) -> set[int]:
    for name, kind in _PARTS.items():
        require(conforms(record[name], kind), f"its {name} has the wrong type")
    require(conforms(record.get("checks"), tuple[Finding, ...] | None), "its checks have the wrong type")
    tables = _summary(*record["summary"]).tables
    require(tables, "its summary is empty")
    for table in tables:
        is_even = all(len(row) == len(table.header) for row in table.rows)
        require(is_even and 0 <= table.labels <= len(table.header), "a table of its summary is ragged")
    return check_fit(record["design"], record["estimates"])


def _summary(title: Any, alarms: Any, tables: Any, notes: Any) -> Summary:
    def built(kind: Any, values: Any) -> Any:
        return build(kind, dict(zip((own.name for own in fields(kind)), values, strict=False)))

    return built(Summary, (title, alarms, [built(Table, table) for table in tables], notes))
