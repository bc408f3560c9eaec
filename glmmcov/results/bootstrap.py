"""The parametric bootstrap: simulate from a fit, and refit."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from glmmcov._progress import showing_progress
from glmmcov.design import Design
from glmmcov.engines import Engine, Estimates
from glmmcov.errors import ConvergenceWarning, DataError, warn
from glmmcov.inference.parallel import Seed, require_level, run_all, streams
from glmmcov.inference.simulate import redrawn, refit_or_reason, require_redrawable
from glmmcov.results.report import Reported, Summary, Table, numbers

Statistic = Callable[[Design, Estimates], Any]


@dataclass(frozen=True, eq=False, repr=False)
class Bootstrap(Reported):
    """The results of refitting simulated responses.

    Attributes
    ----------
    estimate : Series
        The statistic of the original fit.
    samples : DataFrame
        The statistic of each refit that succeeded, indexed by replication.
    failures : Series
        Why each other refit failed, indexed by replication.
    se : Series
        The standard deviation of `samples`.
    failed : int
        The number of refits that failed.
    """

    estimate: pd.Series
    samples: pd.DataFrame
    failures: pd.Series

    @property
    def failed(self) -> int:
        """The number of refits that failed or did not converge."""
        return len(self.failures)

    @property
    def se(self) -> pd.Series:
        """The standard deviation over the refits."""
        return self.samples.std().rename("se")

    def confint(self, level: float = 0.95) -> pd.DataFrame:
        """Return percentile intervals, in the columns "lower" and "upper".

        Parameters
        ----------
        level : float, default 0.95
            The confidence level.

        Returns
        -------
        DataFrame
            A row for each entry of the statistic.

        Examples
        --------
        >>> import glmmcov as gc
        >>> loans, truth = gc.datasets.make_credit(5000, industries=3)
        >>> fit = gc.glmer(truth.formula, loans, "binomial")
        >>> refits = fit.bootstrap(3, lambda refit: refit.fixef, seed=1, progress=False)
        >>> refits.confint(0.5).shape
        (4, 2)
        """
        require_level(level)
        return self.samples.quantile([(1 - level) / 2, (1 + level) / 2]).T.set_axis(["lower", "upper"], axis=1)

    def summary(self) -> Summary:
        """Return estimates, biases, errors and 95% intervals as a report.

        Returns
        -------
        Summary
            It shows as text or HTML, and has `to_markdown` and `to_latex`.

        Examples
        --------
        >>> import glmmcov as gc
        >>> loans, truth = gc.datasets.make_credit(5000, industries=3)
        >>> fit = gc.glmer(truth.formula, loans, "binomial")
        >>> refits = fit.bootstrap(3, lambda refit: refit.fixef, seed=1, progress=False)
        >>> "leverage" in refits.summary()
        True
        """
        ends = self.confint()
        columns = [self.estimate, self.samples.mean() - self.estimate, self.se, ends["lower"], ends["upper"]]
        rows = list(zip(map(str, self.estimate.index), *map(numbers, columns), strict=True))
        table = Table("", ["", "Estimate", "Bias", "Std. Error", "2.5%", "97.5%"], rows)
        title = f"Parametric bootstrap: {len(self.samples) + self.failed} replications, {self.failed} failed"
        notes = tuple(f"{count} failed: {why}" for why, count in Counter(self.failures).items())
        return Summary(title, (), (table,), notes)


def _flattened(value: Any) -> pd.Series:
    """Return a statistic as a Series; a table's entries are labelled by row and column."""
    if isinstance(value, pd.Series) and value.dtype == float:
        return value
    if np.ndim(value) != 2:
        return pd.Series(value, dtype=float)
    table = pd.DataFrame(value)
    labels = [f"{row}, {column}" for row in table.index for column in table.columns]
    return pd.Series(table.to_numpy(dtype=float).ravel(), labels)


def _replicate(design: Design, truth: Estimates, engine: Engine, statistic: Statistic, rng: np.random.Generator) -> Any:
    try:
        simulated = redrawn(design, truth, rng)
    except DataError as error:
        return str(error)
    estimates = refit_or_reason(engine, simulated)
    return estimates if isinstance(estimates, str) else _flattened(statistic(simulated, estimates))


def bootstrap(
    design: Design,
    estimates: Estimates,
    engine: Engine,
    statistic: Statistic,
    replications: int,
    seed: Seed,
    n_jobs: int | None,
    progress: bool | None,
) -> Bootstrap:
    """Return a statistic's distribution over refits of simulated responses."""
    require_redrawable(design)
    with showing_progress("bootstrap", progress):  # the statistic may fit a model itself
        estimate = _flattened(statistic(design, estimates))
    task = partial(_replicate, design.with_predictors().portable(), estimates, engine, statistic)
    results = dict(enumerate(run_all(task, streams(seed, replications), n_jobs, progress, "bootstrap")))
    failures = pd.Series({k: result for k, result in results.items() if isinstance(result, str)}, dtype=object)
    good = {k: result.to_numpy() for k, result in results.items() if not isinstance(result, str)}
    if len(failures):
        warn(
            f"{len(failures)} of {replications} refits failed and are left out. The first: {failures.iloc[0]}",
            ConvergenceWarning,
        )
    samples = pd.DataFrame(
        list(good.values()), index=pd.Index(good, name="replication"), columns=estimate.index, dtype=float
    )
    return Bootstrap(estimate, samples, failures)
