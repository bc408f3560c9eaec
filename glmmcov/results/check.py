"""The report of a fit's checks."""

from dataclasses import dataclass

import pandas as pd

from glmmcov.inference.checks.finding import Finding
from glmmcov.results.report import Reported, Summary, Table, numbers, pvalue

_SUBJECTS = {
    "group_means": "group means that the fixed effects lack",
    "linearity": "a curved effect",
    "knots": "a smooth with too few knots",
    "excess_zeros": "excess zeros",
    "spatial_dependence": "correlation between neighbours",
    "tails": "heavy tails",
    "residual_correlation": "correlation that residual= leaves",
    "laplace": "the error of Laplace's approximation",
    "finite_variance": "variances with no finite estimate",
}


@dataclass(frozen=True, repr=False)
class Check(Reported):
    """The result of `Fit.check`: the model's assumptions against the data.

    Attributes
    ----------
    table : DataFrame
        A row for each check that applies. Its columns are "statistic"; "pvalue", which is missing where an error
        is measured and nothing is tested; "passed"; and, for a check that fails, the "finding" in words and the
        "advice", which is a call to run next.
    passed : bool
        Whether every check passed.

    Examples
    --------
    >>> import glmmcov as gc
    >>> loans, truth = gc.datasets.make_credit(5000, industries=3)
    >>> fit = gc.glmer(truth.formula, loans, "binomial")
    >>> list(fit.check().table)
    ['statistic', 'pvalue', 'passed', 'finding', 'advice']
    """

    _findings: tuple[Finding, ...]

    @property
    def table(self) -> pd.DataFrame:
        """The checks as a table."""
        rows = [
            (x.statistic, x.pvalue, x.passed, *(("", "") if x.passed else (x.words, x.call))) for x in self._findings
        ]
        index = pd.Index([finding.name for finding in self._findings], name="check", dtype=str)
        table = pd.DataFrame(rows, index, ["statistic", "pvalue", "passed", "finding", "advice"])
        return table.astype({"statistic": float, "pvalue": float, "passed": bool})

    @property
    def passed(self) -> bool:
        """Whether every check passed."""
        return all(finding.passed for finding in self._findings)

    def summary(self) -> Summary:
        """Return the checks as a report.

        Returns
        -------
        Summary

        Examples
        --------
        >>> import glmmcov as gc
        >>> loans, truth = gc.datasets.make_credit(5000, industries=3)
        >>> fit = gc.glmer(truth.formula, loans, "binomial")
        >>> "persistence" in fit.check().summary()
        True
        """
        rows = [
            [x.name, *numbers([x.statistic], 3), pvalue(x.pvalue), "passed" if x.passed else "FAILED"]
            for x in self._findings
        ]
        table = Table("", ["Check", "Statistic", "p", ""], rows)
        all_clear = "No check found a fault." if rows else "None of the checks applies to this model."
        return Summary("Checks of the model's assumptions", (), (table,), failures(self._findings) or (all_clear,))


def failures(findings: tuple[Finding, ...]) -> tuple[str, ...]:
    """Return each failure with its advice."""
    return tuple(f"{finding.words} Try {finding.call}" for finding in findings if not finding.passed)


def overview(findings: tuple[Finding, ...]) -> list[str]:
    """Return the line of a fit's summary that says what was checked."""
    sentences = [
        f"{opening} {', '.join(names)}."
        for opening, passed in (("fit.check() finds", False), ("Checked, with no fault found:", True))
        if (names := [_SUBJECTS.get(x.name, x.name.replace("_", " ")) for x in findings if x.passed == passed])
    ]
    return [" ".join(sentences)] if sentences else []
