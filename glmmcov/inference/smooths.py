"""Each smooth's test, and its curve with a band."""

import numpy as np
import pandas as pd
from scipy import special

from glmmcov._arrays import FloatArray
from glmmcov.design import Design
from glmmcov.engines import Estimates
from glmmcov.inference.fixed_effects.uncertainty import Uncertainty
from glmmcov.inference.fixed_effects.wald import is_estimable
from glmmcov.inference.hypotheses import TestResult, critical_values
from glmmcov.likelihood.linalg.batched import matrix_power

# A part of a curve whose error is less than this share of the largest has been shrunk away.
_SHRUNK_AWAY = 1e-7
# Degrees of freedom that exceed a whole number by less than this are what a straight smooth keeps of its curves.
_WHOLE = 1e-3


def smooth_tests(design: Design, estimates: Estimates, uncertainty: Uncertainty) -> dict[str, TestResult]:
    """Return the test that each curve is zero, by its key."""
    references = _between_replicates(design, estimates) if design.smooths else []
    tests = {}
    for number, smooth in enumerate(design.smooths):
        tests[smooth.key] = _test(design, estimates, uncertainty, number, references[number])
    return tests


def _between_replicates(design: Design, estimates: Estimates) -> list[tuple[float, float]]:
    """Return each smooth's denominator degrees of freedom and the factor on its F, where the fit gives none.

    A covariate that varies only between a term's replicates, such as quarters, is tested against those alone, and a
    curve uses up several of them. Maximum likelihood makes their variance too small by the share that is used.
    """
    references = [(np.inf, 1.0)] * len(design.smooths)
    names = np.array(design.fixed.names)
    for term in design.terms:
        is_between = np.isin(names, design.replicate_level_columns(term))
        numbers = [k for k, smooth in enumerate(design.smooths) if is_between[design.coefficients_of(smooth)].all()]
        shrunk_away = sum(estimates.smooths[number].shrunk_away for number in numbers)
        left = max(term.n_replicates - 1 - int(is_between.sum()) + shrunk_away, 1.0)
        for number in numbers:
            references[number] = min(references[number], (left, 1.0 if estimates.reml else left / term.n_replicates))
    return references


def _test(
    design: Design, estimates: Estimates, uncertainty: Uncertainty, number: int, reference: tuple[float, float]
) -> TestResult:
    """Return the Wald test of as many principal components of a curve as it has degrees of freedom (Wood 2013).

    The other components are shrunk nearly to zero, so they would add degrees of freedom and no evidence. The last
    one that is used counts by the fraction that is left.
    """
    smooth = design.smooths[number]
    fitted = estimates.smooths[number]
    description = f"Test that {smooth.key} is zero"
    coefficients = np.eye(len(estimates.beta))[design.coefficients_of(smooth)]
    if not is_estimable(uncertainty, coefficients):
        return TestResult(description, np.nan, fitted.test_df, np.nan)

    # These rows stand for the curve at every row of the data, with the same weighted sum of squares.
    sizes = np.sqrt(np.diag(fitted.cross_products))
    sizes[~(sizes > 0)] = 1.0
    values = (matrix_power(fitted.cross_products / np.outer(sizes, sizes), 0.5) * sizes) @ coefficients
    components, errors, _ = np.linalg.svd(uncertainty.root_of(values), full_matrices=False)
    df = min(max(fitted.test_df, 1.0), float((errors > _SHRUNK_AWAY * errors[0]).sum()))
    if not df:
        return TestResult(description, np.nan, 0, np.nan)
    count = int(np.ceil(df - _WHOLE))
    df = min(df, count)
    tested = components[:, :count].T @ values
    shares = np.minimum(df - np.arange(count), 1.0)
    statistic = float(shares @ (tested @ estimates.beta / errors[:count]) ** 2)

    denominator, scale = uncertainty.denominator(tested)
    if np.isinf(denominator):
        denominator, scale = reference
    if np.isinf(denominator):
        return TestResult(description, statistic, df, float(special.chdtrc(df, statistic)))
    ratio = scale * statistic / df
    return TestResult(description, ratio, df, float(special.fdtrc(df, denominator, ratio)), denominator)


def curve_table(
    design: Design, estimates: Estimates, uncertainty: Uncertainty, number: int, x: FloatArray, level: float
) -> pd.DataFrame:
    """Return a smooth's part of η at some values of its covariate, with errors and pointwise intervals.

    A centred curve that is nearly straight has next to no error where it crosses zero, so the least bias would leave
    its band there. So the errors include that of the overall level, as Marra & Wood (2012) advise.
    """
    smooth = design.smooths[number]
    rows = np.zeros((len(x), len(estimates.beta)))
    rows[:, design.coefficients_of(smooth)] = smooth.spline(x)[:, np.isin(smooth.columns, design.columns)]
    estimate = rows @ estimates.beta
    se = np.sqrt(uncertainty.errors(rows) ** 2 + estimates.smooths[number].level_variance)
    margin = se * critical_values(uncertainty.freedom(rows), level)
    columns = {"estimate": estimate, "se": se, "lower": estimate - margin, "upper": estimate + margin}
    return pd.DataFrame(columns, pd.Index(x, name="x"))
