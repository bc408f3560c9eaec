"""Whether a term's effects have heavier tails than the normal."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy import special

from glmmcov._arrays import BoolArray, FloatArray
from glmmcov.dist import t
from glmmcov.engines.registry import suitable_engines
from glmmcov.inference.checks import advice
from glmmcov.inference.checks.finding import Finding, Subject
from glmmcov.inference.replicates.scores import NO_PRECISION
from glmmcov.inference.replicates.series import Series
from glmmcov.likelihood.linalg.batched import matrix_power

# Effects whose share in the variance of their estimates is less than this have the response's tails, not their own.
_RELIABLE = 0.6
# The excess kurtosis of a t on 24 degrees of freedom, which no one could tell from the normal in practice.
_SMALL_KURTOSIS = 0.3
# Up to this many values the null is simulated, with a fixed seed. Beyond it the normal approximation holds.
_MOST_SIMULATED = 2000
_DRAWS = 1000
_SEED = 2007
# A p-value above this passes by a wide margin, so its advice is never shown.
_MAY_FAIL = 0.05


def tails(subject: Subject, position: int, series: Series, fitted: Series) -> Iterator[Finding]:
    """Yield tests of the innovations' kurtosis: that of each series, and that of a scale which they share."""
    reliable = series.covariance[:, 0, 0] > _RELIABLE
    if not reliable.any():
        return
    present = fitted.noise[reliable, :, 0, 0] < 1 / NO_PRECISION
    values = fitted.innovations().standardised[reliable, :, 0]
    statistics = _kurtoses(values, present)
    pvalues = _pvalues(statistics, values, present)

    key = subject.design.terms[position].key
    call = _advice(subject, position, may_fail=pvalues.min() < _MAY_FAIL)
    n_tests = min(len(values), 2)  # a lone series has no scale to share
    for statistic, pvalue in zip(statistics[:n_tests].tolist(), pvalues[:n_tests].tolist(), strict=True):
        words = f"The effects of {key} have heavier tails than the normal (an excess kurtosis of {statistic:.1f})."
        yield Finding("tails", statistic, pvalue, statistic > _SMALL_KURTOSIS, words, call)


def _kurtoses(values: FloatArray, present: BoolArray) -> FloatArray:
    """Return the excess kurtosis of each series on average, and that of a scale which each period's values share.

    `values` are (series, periods), or a stack of such.
    """
    counts = present.sum(axis=-1)
    unit = values * present / np.sqrt((values**2 * present).sum(axis=-1, keepdims=True) / counts[:, None])
    squares = unit * unit
    of_each = ((squares * squares).sum(axis=-1) / counts).mean(axis=-1)

    # For normals with the correlations R, a period's sum of k squares has the second moment k² + 2 tr(R²).
    correlations = unit @ unit.mT / values.shape[-1]
    if_normal = (present.sum(axis=0) ** 2).mean() + 2 * (correlations**2).sum(axis=(-1, -2))
    shared = 3 * (squares.sum(axis=-2) ** 2).mean(axis=-1) / if_normal
    return np.array([of_each, shared]) - 3


def _pvalues(statistics: FloatArray, values: FloatArray, present: BoolArray) -> FloatArray:
    """Refer the kurtoses to those of normal values that have the same correlations and the same absent cells."""
    correlations = np.atleast_2d(np.corrcoef(values))
    if values.size <= _MOST_SIMULATED:
        normal = np.random.default_rng(_SEED).standard_normal((_DRAWS, *values.shape))
        draws = _kurtoses(matrix_power(correlations, 0.5) @ normal, present)
        return (1 + (draws >= statistics[:, None]).sum(axis=1)) / (1 + _DRAWS)
    # A kurtosis has the variance 24 / n, and two of them the correlation r⁴. The shared one's error is smaller.
    error = np.sqrt(24 * (correlations**4).sum() / values.size / len(values))
    on_log_scale = 3 * np.log1p(statistics / 3)
    return special.ndtr(-on_log_scale / error)


def _advice(subject: Subject, position: int, may_fail: bool) -> str:
    """Return the call of a model with t effects, if an engine can fit that. Only a check that may fail asks them."""
    design = subject.design
    terms = list(design.terms)
    terms[position] = replace(terms[position], distribution=t(5))
    if may_fail and "qmc" in suitable_engines(replace(design, terms=tuple(terms))):
        formula = advice.with_options(design, {position: {"dist": "t(5)"}})
        changes = {"engine": "auto", "reml": False} if getattr(subject.engine, "reml", None) else {"engine": "auto"}
        return advice.update_call(subject.engine, formula, **changes)
    return "fit.confint(method='jackknife')" if subject.estimates.network else advice.SMALL_SAMPLE
