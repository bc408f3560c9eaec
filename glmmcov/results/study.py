"""A simulation study of engines on the user's own design."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from glmmcov.design import Design
from glmmcov.engines import Engine, Estimates
from glmmcov.engines.registry import resolve_engines
from glmmcov.errors import DataError, GlmmcovError, require_choice
from glmmcov.inference.parallel import Seed, require_level, run_all, streams
from glmmcov.inference.simulate import redrawn, refit_or_reason, require_redrawable
from glmmcov.results.intervals import fixed_table
from glmmcov.results.report import MOST_ROWS, Reported, Summary, Table, numbers


@dataclass(frozen=True, eq=False, repr=False)
class Study(Reported):
    """The result of `Fit.study`. Each column whose name ends in "_se" is a Monte Carlo error.

    Attributes
    ----------
    fixed : DataFrame
        By engine and coefficient: "truth", "bias", "mse" and "coverage", over the refits that succeeded.
    engines : DataFrame
        By engine: "rae", the relative absolute error of D's lower triangle; "failures", a count;
        and "seconds" for one fit.
    estimates : DataFrame
        The fixed effects of every refit that succeeded, by engine and replication.
    failures : Series
        Why each other refit failed, by engine and replication.
    replications : int
    intervals : str
        The level and kind of the intervals whose coverage is given.
    """

    fixed: pd.DataFrame
    engines: pd.DataFrame
    estimates: pd.DataFrame
    failures: pd.Series
    replications: int
    intervals: str

    def summary(self) -> Summary:
        """Return the study as a report, with Monte Carlo errors in brackets.

        Returns
        -------
        Summary
            It shows as text or HTML, and has `to_markdown` and `to_latex`.

        Examples
        --------
        >>> import glmmcov as gc
        >>> loans, truth = gc.datasets.make_credit(5000, industries=3)
        >>> fit = gc.glmer(truth.formula, loans, "binomial")
        >>> "laplace" in fit.study(["laplace"], replications=2, seed=1, progress=False).summary()
        True
        """

        def with_errors(table: pd.DataFrame, name: str) -> list[str]:
            pairs = zip(numbers(table[name], 3), numbers(table[f"{name}_se"], 2), strict=True)
            return [value and f"{value} ({error})" for value, error in pairs]

        by_coefficient = np.argsort(self.fixed.index.get_level_values(1).factorize()[0], kind="stable")
        fixed = self.fixed.iloc[by_coefficient[:MOST_ROWS]]
        columns = [numbers(fixed["truth"]), *(with_errors(fixed, name) for name in ("bias", "mse", "coverage"))]
        rows = [[name, label, *cells] for (label, name), *cells in zip(fixed.index, *columns, strict=True)]
        overall = (
            self.engines.index,
            with_errors(self.engines, "rae"),
            map(str, self.engines["failures"]),
            with_errors(self.engines, "seconds"),
        )
        tables = (
            Table("", ["Engine", "RAE of D", "Failures", "Seconds"], list(zip(*overall, strict=True))),
            Table(
                "Fixed effects", ["", "Engine", "Truth", "Bias", "MSE", f"Coverage ({self.intervals})"], rows, labels=2
            ),
        )
        reasons = Counter((label, reason) for (label, _), reason in self.failures.items())
        notes = [f"{label} failed {count} times: {reason}" for (label, reason), count in reasons.most_common(10)]
        if len(self.fixed) > MOST_ROWS:
            notes.append(f"The other {len(self.fixed) - MOST_ROWS:,} rows of fixed effects are in .fixed.")
        title = f"Simulation study: {self.replications} replications, with Monte Carlo errors in brackets"
        return Summary(title, (), tables, tuple(notes))


@dataclass(frozen=True)
class _Refit:
    beta: np.ndarray
    covered: np.ndarray
    rae: float
    seconds: float


def _replicate(
    design: Design,
    truth: Estimates,
    engines: Mapping[str, Engine],
    intervals: str,
    level: float,
    rng: np.random.Generator,
) -> dict[str, _Refit | str]:
    try:
        design = redrawn(design, truth, rng)
    except DataError as error:
        return dict.fromkeys(engines, str(error))
    found: dict[str, _Refit | str] = {}
    for label, engine in engines.items():
        try:
            estimates = refit_or_reason(engine, design)
            if isinstance(estimates, str):
                found[label] = estimates
            else:
                found[label] = _judge(estimates, fixed_table(design, estimates, engine, level, intervals), truth)
        except Exception as error:  # whatever one engine does, the others still run
            found[label] = str(error) if isinstance(error, GlmmcovError) else repr(error)
    return found


def _judge(estimates: Estimates, ends: pd.DataFrame, truth: Estimates) -> _Refit:
    pairs = list(zip(estimates.terms, truth.terms, strict=True))
    error = sum(np.abs(np.tril(fitted.covariance - true.covariance)).sum() for fitted, true in pairs)
    size = sum(np.abs(np.tril(true.covariance)).sum() for _, true in pairs)
    covered = (ends["lower"].to_numpy() <= truth.beta) & (truth.beta <= ends["upper"].to_numpy())
    return _Refit(estimates.beta, covered, error / size if size else np.nan, estimates.trace.seconds)


def _means(**samples: pd.DataFrame | pd.Series) -> dict[str, object]:
    """Return each sample's mean, and beside it the mean's standard error."""
    return {f"{name}{end}": value for name, x in samples.items() for end, value in (("", x.mean()), ("_se", x.sem()))}


def study(
    design: Design,
    truth: Estimates,
    engines: Any,
    intervals: str,
    level: float,
    replications: int,
    seed: Seed,
    n_jobs: int | None,
    progress: bool | None,
) -> Study:
    """Simulate from the truth, and refit each response with every engine."""
    require_choice("kind of intervals", intervals, ("wald", "jackknife"))
    require_level(level)
    engines = resolve_engines(engines, design)
    require_redrawable(design)
    task = partial(_replicate, design.portable(), truth, engines, intervals, level)
    results = run_all(task, streams(seed, replications), n_jobs, progress, "study")
    names, true = pd.Index(design.fixed.names, name="term"), truth.beta
    fixed, overall, estimates = {}, {}, {}
    failures: dict[tuple[str, int], str] = {}
    for label in engines:
        failures |= {(label, k): reason for k, result in enumerate(results) if isinstance(reason := result[label], str)}
        good = {k: refit for k, result in enumerate(results) if isinstance(refit := result[label], _Refit)}
        rows = pd.Index(list(good), dtype=int)
        estimates[label] = pd.DataFrame([refit.beta for refit in good.values()], rows, names, dtype=float)
        covered = pd.DataFrame([refit.covered for refit in good.values()], rows, names, dtype=float)
        rae = pd.Series([refit.rae for refit in good.values()], dtype=float)
        seconds = pd.Series([refit.seconds for refit in good.values()], dtype=float)
        errors = estimates[label] - true
        means = _means(bias=errors, mse=errors**2, coverage=covered)
        fixed[label] = pd.DataFrame({"truth": pd.Series(true, names)} | means)
        overall[label] = _means(rae=rae, seconds=seconds) | {"failures": replications - len(good)}
    return Study(
        pd.concat(fixed, names=["engine"]),
        pd.DataFrame.from_dict(overall, orient="index").rename_axis("engine"),
        pd.concat(estimates, names=["engine", "replication"]),
        pd.Series(failures, dtype=object),
        replications,
        f"{level:.0%} {intervals}",
    )
