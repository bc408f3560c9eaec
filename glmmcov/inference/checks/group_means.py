"""Whether a term's effects have means of their own, which the fixed effects lack."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import special

from glmmcov._arrays import TINY
from glmmcov.inference.checks import advice
from glmmcov.inference.checks.finding import Finding, Subject
from glmmcov.inference.replicates.scores import MOST_COLUMNS, NO_PRECISION, effective_periods
from glmmcov.inference.replicates.series import Series, redundancy
from glmmcov.likelihood.linalg.batched import matrix_power

# A p-value above this passes whatever ρ is, so it is not worth refining.
_CLEARLY_PASSED = 0.2
# Under across= each mean costs a solve. A summary spends those only on a system of so many effects.
_MOST_MEANS = 200
_QUICK_EFFECTS = 50_000
# A mean with less than this share of its information left is among the fixed effects.
_HELD_BY_FIXED = 1e-6


class _FTest(NamedTuple):
    statistic: float
    pvalue: float
    loglik: float


def group_means(
    subject: Subject, position: int, on_grid: bool, series: Series, n_fixed: int, period_means: int = 0
) -> Finding:
    """Test by F whether a mean for each effect explains more than the fixed effects do.

    The covariates of the series are `n_fixed` fixed effects, and then those means. A term is `on_grid` if it has no D
    and its levels are groups by periods. Its series are then departures from each period's mean, and `period_means`
    counts the means that were taken off.
    """
    values = series.innovations().standardised[..., 0]
    # Series that move together tell less than their number, which lowers the numerator's degrees of freedom.
    distinct_series = len(values) / redundancy(values, np.ones(len(values)))
    statistic, pvalue, _ = _f_test(series, n_fixed, period_means, distinct_series)
    if pvalue < _CLEARLY_PASSED:
        # Effects that persist look like means, and ρ is known only roughly, so p is averaged over its likelihood.
        tests = [_f_test(other, n_fixed, period_means, distinct_series) for other in series.plausible()]
        weights = special.softmax([test.loglik for test in tests])
        pvalue = float(weights @ [test.pvalue for test in tests])
    return _finding(subject, position, on_grid, statistic, pvalue)


def group_means_across(subject: Subject, position: int) -> Iterator[Finding]:
    """Yield the score test for a mean of each effect, under the fitted K ⊗ D.

    With M the columns that add one to an effect in every replicate, the score M'r has the variance M'(P − NN')M.
    P is the information on the effects, and NN' is the part of it that estimating β uses up.
    """
    working = subject.working
    term = working.layout.terms[position]
    if term.dependence.parameters:  # a correlation that reaches far takes the means, and the score cannot see them
        return
    if term.size > _MOST_MEANS or len(working.beta) > MOST_COLUMNS:
        return
    if working.layout.n_effects > _QUICK_EFFECTS and not subject.thorough:
        return
    means = np.zeros((working.layout.n_effects, term.size))
    means[term.effects] = np.tile(np.eye(term.size), (term.shape[0], 1))

    score = means.T @ (working.scores + working.tilt_scores)
    information = means.T @ working.factorization.times_p(means)
    left = information.copy()
    for columns in working.reml_columns():
        shared = means.T @ columns
        left -= shared @ shared.T

    # Each eigenvalue is the share of a direction's information that the fixed effects leave.
    whitener = matrix_power(information, -0.5)
    shares, directions = np.linalg.eigh(whitener @ left @ whitener)
    lacking = shares > _HELD_BY_FIXED
    if not lacking.any():
        yield _finding(subject, position, False, 0.0, 1.0)
        return
    along = directions[:, lacking].T @ whitener @ score
    chi2 = float((along**2 / shares[lacking]).sum())
    df = int(lacking.sum())
    yield _finding(subject, position, False, chi2 / df, float(special.chdtrc(df, chi2)))


def _finding(subject: Subject, position: int, on_grid: bool, statistic: float, pvalue: float) -> Finding:
    term = subject.design.terms[position]
    words = (
        f"The effects of {term.key} have means of their own, which the fixed effects lack. Those means have gone "
        "into D, and distort its variances and correlations."
    )
    change = advice.with_means(subject.design, position, on_grid or term.groups is not None)
    return Finding("group_means", statistic, pvalue, True, words, advice.update_call(subject.engine, change))


def _f_test(series: Series, n_fixed: int, period_means: int, distinct_series: float) -> _FTest:
    """Compare two regressions of the series, with the means and without. Its first column is the response."""
    with_means = series.innovations()
    only_fixed = replace(series, values=series.values[..., : 1 + n_fixed], prior=series.prior[:n_fixed])
    without = only_fixed.innovations()
    n_means = round(with_means.used - without.used)
    if n_means < 1:  # the fixed effects hold them all
        return _FTest(0.0, 1.0, with_means.loglik)

    n_cells = np.count_nonzero(series.noise < 1 / NO_PRECISION)
    residual_df = max(n_cells - with_means.used - period_means, 1)
    explained = max(without.squares - with_means.squares, 0.0)
    ratio = explained / n_means / max(with_means.squares / residual_df, TINY)
    if period_means:
        # Each series has a variance of its own. For k series of f values, Welch's rule gives about (k + 1) f / 3.
        welch_df = (len(series.values) + 1) / 3 * effective_periods(period_means, series.rho)
        residual_df = min(residual_df, welch_df)
    pvalue = float(special.fdtrc(min(distinct_series, n_means), residual_df, ratio))
    return _FTest(ratio, pvalue, with_means.loglik)
