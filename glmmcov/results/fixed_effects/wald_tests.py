"""Wald tests of one hypothesis, and of every term."""

from dataclasses import astuple, dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from glmmcov._arrays import FloatArray
from glmmcov.design import Design
from glmmcov.engines import Estimates
from glmmcov.errors import ModelError, listing
from glmmcov.inference import hypotheses
from glmmcov.inference.fixed_effects.parts import Part, part_of, read_part
from glmmcov.inference.fixed_effects.term_hypotheses import coding_dependent, coefficient_hypotheses, term_hypotheses
from glmmcov.inference.fixed_effects.uncertainty import Uncertainty
from glmmcov.inference.fixed_effects.wald import is_estimable, wald_statistic, without_held
from glmmcov.inference.hypotheses import TestResult
from glmmcov.inference.parallel import require_level
from glmmcov.inference.smooths import smooth_tests
from glmmcov.results.report import FrameOfTests, Summary
from glmmcov.results.report.estimates import contrast_table

_COLUMNS = ["statistic", "df", "df_denominator", "pvalue"]


@dataclass(frozen=True, repr=False)
class WaldTest(TestResult):
    """The test of a hypothesis Lβ = c on the fixed effects, with the estimate of Lβ.

    Attributes
    ----------
    statistic, df, df_denominator, pvalue : float
        As in `TestResult`, for the whole hypothesis.
    table : DataFrame
        A row for each row of L, with "estimate", "se", "df", "lower" and "upper". The intervals are not joint.
    estimate, se, lower, upper : float or Series
        Those columns; numbers, if L has one row.
    level : float
        The intervals' confidence level.
    """

    _table: pd.DataFrame = field(default_factory=pd.DataFrame, compare=False)
    level: float = 0.95

    @property
    def table(self) -> pd.DataFrame:
        """A fresh copy of the estimates."""
        return self._table.copy()

    def _column(self, name: str) -> Any:
        return float(self._table[name].iloc[0]) if len(self._table) == 1 else self.table[name]

    estimate, se, lower, upper = (
        property(lambda self, name=name: self._column(name))  # type: ignore[misc]
        for name in ("estimate", "se", "lower", "upper")
    )

    def _report(self) -> Summary:
        table, notes = contrast_table(self._table, self.level)
        return Summary(super().__repr__(), (), (table,), tuple(notes))

    def __repr__(self) -> str:
        return self._report().to_text()

    def _repr_html_(self) -> str:
        return self._report().to_html()


def wald_test(
    design: Design, estimates: Estimates, uncertainty: Uncertainty, hypothesis: Any, value: Any, level: float
) -> WaldTest:
    """Return what `Fit.wald_test` does."""
    require_level(level)
    matrix, constants, words = hypotheses.read_hypothesis(design, hypothesis, value)
    test = wald_statistic(estimates.beta, uncertainty, matrix, constants, words)
    if not constants.any() and any(smooth.key == words for smooth in design.smooths):
        test = smooth_tests(design, estimates, uncertainty)[words]
    labels = [_in_words(row, design.fixed.names) for row in matrix]
    variances, freedom = uncertainty.variances(matrix), uncertainty.freedom(matrix)
    table = hypotheses.coefficient_table(labels, matrix @ estimates.beta, variances, freedom, level)
    return WaldTest(*astuple(test), table.drop(columns=["statistic", "pvalue"]).rename_axis(None), level)  # type: ignore[call-arg]


def _in_words(row: FloatArray, names: tuple[str, ...]) -> str:
    parts = [
        f"{'-' if x < 0 else '+'} {'' if abs(x) == 1 else f'{abs(x):g} '}{names[j]}" for j, x in enumerate(row) if x
    ]
    return " ".join(parts).removeprefix("+ ")


def read_type(kind: Any) -> int | None:
    """Return 2, 3 or None for `type=`."""
    known = {"2": 2, "II": 2, "3": 3, "III": 3}
    if kind is not None and str(kind) not in known:
        raise ModelError(f"type= must be 2 or 3, not {kind!r}.")
    return known.get(str(kind))


def term_tests(whole: Part, part: Any, kind: int | None) -> pd.DataFrame:
    """Return the test of each fixed term but the intercept: of a type, or else of the term's coefficients."""
    chosen = part_of(whole, read_part(whole.design, part))
    design, estimates, uncertainty = chosen.design, chosen.estimates, chosen.uncertainty
    if kind is None:
        matrices = coefficient_hypotheses(design, chosen.predictors, uncertainty.method == "Satterthwaite")
    else:
        matrices = term_hypotheses(design, estimates, chosen.predictors(), kind)
    for smooth in design.smooths:  # each of their curves has a test that allows for the penalty
        matrices.pop(smooth.term, None)
    of_smooths = smooth_tests(design, estimates, uncertainty)
    rows = []
    for term, matrix in matrices.items():
        test = TestResult(term, np.nan, 0, np.nan, np.nan)
        if len(free := without_held(matrix, design.basis.held)):
            test = wald_statistic(estimates.beta, uncertainty, free, np.zeros(len(free)), term)
        rows.append([getattr(test, name) for name in _COLUMNS])
    for test in of_smooths.values():
        rows.append([getattr(test, name) for name in _COLUMNS])
    table = FrameOfTests(rows, pd.Index([*matrices, *of_smooths], name="term"), _COLUMNS)
    notes = []
    if partial := [term for term, matrix in matrices.items() if not is_estimable(uncertainty, matrix)]:
        notes.append(
            f"The tests of {listing(partial)} leave out what has no finite estimate, though that may matter most.\n"
            "To test such a term whole, compare two fits with anova()."
        )
    if kind is None and (dependent := coding_dependent(design)):
        notes.append(
            f"Beside an interaction, the tests of {listing(dependent)} depend on the coding of the factors.\n"
            "Those of wald_terms(type=2) and wald_terms(type=3) do not."
        )
    if notes:
        table.attrs["note"] = "\n".join(notes)
    return table
