"""Whether each term's effects have mean zero, are independent over time, and are normal."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy import special

from glmmcov._arrays import BoolArray, FloatArray, IntArray
from glmmcov.design import Term
from glmmcov.design.matrices.codes import combine
from glmmcov.dist import t
from glmmcov.engines.registry import suitable_engines
from glmmcov.inference.checks import advice
from glmmcov.inference.checks.finding import Finding, Subject
from glmmcov.inference.replicates.order import replicate_times, times_of
from glmmcov.inference.replicates.scores import NO_PRECISION, ReplicateScores, effective_periods
from glmmcov.inference.replicates.series import Series
from glmmcov.likelihood.linalg.batched import matrix_power

_FEWEST_REPLICATES = 8
# Replicates times effects squared, or cubed for a large D, for the summary and when asked.
_QUICK, _MOST = 5_000_000, 50_000_000
# With more effects than this, one more factorization is too much of a fit's time to spend unasked on tails alone.
_MANY_EFFECTS = 20_000
# Effects whose estimates are mostly noise have the response's tails, and not their own.
_RELIABLE = 0.6
_SMALL_RHO, _SMALL_KURTOSIS = 0.1, 0.3
_SMALL_SAMPLE = "fit.confint(method='small_sample')"


def effects(subject: Subject) -> Iterator[Finding]:
    """Yield the findings "group_means", "persistence" and "tails"."""
    for position, term in enumerate(subject.design.terms if subject.is_sound else ()):
        times, grid, shape = replicate_times(term), _grid(term), (term.n_replicates, term.size)
        if grid is not None:
            times, shape = times_of(term), (grid[0].max() + 1, grid[1].max() + 1)
        work = shape[0] * shape[1] ** 2 * max(shape[1] / 50, 1)
        if shape[0] < _FEWEST_REPLICATES or work > (_MOST if subject.thorough else _QUICK):
            continue
        only_tails = times is None and _has_only_an_intercept(subject, term)
        if only_tails and not subject.thorough and subject.problem.layout.n_effects > _MANY_EFFECTS:
            continue
        scores = ReplicateScores.of(subject.working, position, times, grid)
        free = scores.with_means().separately()
        fitted, on_grid = free.fitted(), grid is not None
        groups = term.groups.factors if term.groups else ()
        if all(len(factor) == 1 for factor in groups) and (on_grid or not _has_only_an_intercept(subject, term)):
            yield _group_means(subject, position, on_grid, fitted, len(scores.prior))
            if on_grid or (term.group_labels is not None and len(term.group_labels) == term.size):
                # A D that holds the means has the wrong shape, and a common cycle can hide them.
                contrasts = scores.with_means().contrasts().fitted()
                yield _group_means(subject, position, on_grid, contrasts, len(scores.prior), lost=shape[0])
        if times is not None:
            dependence = subject.estimates.terms[position].dependence
            held = replace(free, rho=dependence.values.get("rho", 0.0)).fitted(rho=False)
            yield _persistence(subject, position, on_grid, fitted, held)
        reliable = free.covariance[:, 0, 0] > _RELIABLE
        if reliable.any() and term.distribution is None:
            yield from _tails(subject, position, fitted, reliable)


def _has_only_an_intercept(subject: Subject, term: Term) -> bool:
    return list(term.labels) == ["Intercept"] and "Intercept" in subject.design.fixed.names


def _grid(term: Term) -> list[IntArray] | None:
    """Return the period and the group of each level of a term such as (1 | industry:quarter), which has no D."""
    replicates = term.replicates
    if term.size > 1 or len(replicates.factors) < 2 or times_of(term) is None:
        return None
    return [replicates.combinations[-1], combine(replicates.combinations[:-1])[0]]


def _redundancy(values: FloatArray, weights: FloatArray) -> float:
    """Return the factor by which correlations between weighted series inflate the variance of a sum of squares."""
    unit = values / np.maximum(np.linalg.norm(values, axis=1, keepdims=True), 1e-300)
    squares = (unit @ unit.T) ** 2
    squares -= (1 - squares) / (values.shape[1] - 2)  # what chance alone would give
    return max(float(weights @ squares @ weights / max(weights @ weights, 1e-300)), 1.0)


def _group_means(subject: Subject, position: int, on_grid: bool, series: Series, fixed: int, lost: int = 0) -> Finding:
    """Test by F whether the means explain more than the first `fixed` covariates, with `lost` values used up."""
    term, values = subject.design.terms[position], series.innovations().standardised[..., 0]
    distinct = len(values) / _redundancy(values, np.ones(len(values)))

    def test(at: Series) -> tuple[float, float, float]:
        free = at.innovations()
        held = replace(at, values=at.values[..., : 1 + fixed], prior=at.prior[:fixed]).innovations()
        count = round(free.used - held.used)
        left = max(np.count_nonzero(at.noise < 1 / NO_PRECISION) - free.used - lost, 1)
        if count < 1:
            return 0.0, 1.0, free.loglik
        ratio = max(held.squares - free.squares, 0.0) / count / max(free.squares / left, 1e-300)
        if lost:  # each series has a variance of its own, so the denominator's degrees of freedom are Welch's
            left = min(left, (len(values) + 1) / 3 * effective_periods(lost, at.rho))
        return ratio, float(special.fdtrc(min(distinct, count), left, ratio)), free.loglik

    statistic, pvalue, _ = test(series)
    if pvalue < 0.2:  # effects that persist look like means, and ρ is known only roughly
        _, pvalues, logliks = np.transpose([test(other) for other in series.plausible()])
        pvalue = float(special.softmax(logliks) @ pvalues)
    words = (
        f"The effects of {term.key} have means of their own, which the fixed effects lack. Those means have gone "
        "into D, and distort its variances and correlations."
    )
    change = advice.with_means(subject.design, position, on_grid or term.groups is not None)
    return Finding("group_means", statistic, pvalue, True, words, advice.update_call(subject.engine, change))


def _persistence(subject: Subject, position: int, on_grid: bool, fitted: Series, held: Series) -> Finding:
    """Test the model's ρ against a free one, by the ratio of their restricted likelihoods."""
    design, found, rho = subject.design, fitted.innovations(), fitted.rho
    term, inflation = design.terms[position], _redundancy(found.standardised[..., 0], held.covariance[:, 0, 0] ** 2)
    statistic = max(2 * (found.loglik - held.innovations().loglik), 0.0) / inflation
    pvalue = float(special.chdtrc(1, statistic))
    words = f"The effects of {term.key} persist over time (rho is about {rho:.2f}), which the model lacks."
    call = "fit.confint(method='bootstrap')" if subject.estimates.network else _SMALL_SAMPLE
    if term.times is not None:
        words = (
            f"Around their own means, the effects of {term.key} have a rho of about {rho:.2f}, and the fit has "
            f"{held.rho:.2f}. One rho may not suit both a common cycle and each group's own drift."
        )
        if subject.estimates.maximised and not (subject.estimates.reml or subject.estimates.network):
            call = "fit.refit(reml=True)"  # estimated means bias the likeliest ρ downwards
    elif design.has_normal_effects:
        option = "cov=identity, serial=ar1" if on_grid else "serial=ar1"
        call = advice.update_call(subject.engine, advice.with_option(design, position, option))
    return Finding("persistence", statistic, pvalue, abs(rho - held.rho) > _SMALL_RHO, words, call)


def _kurtoses(values: FloatArray, present: BoolArray) -> FloatArray:
    """Return the excess kurtosis of each series on average, and that of a scale which each period's values share."""
    unit = values * present / np.sqrt((values**2 * present).sum(axis=-1, keepdims=True) / present.sum(axis=-1)[:, None])
    squares, periods = unit * unit, values.shape[-1]
    own = ((squares * squares).sum(axis=-1) / present.sum(axis=-1)).mean(axis=-1)
    products = ((unit @ unit.mT / periods) ** 2).sum(axis=(-1, -2))
    shared = 3 * (squares.sum(axis=-2) ** 2).mean(axis=-1) / ((present.sum(axis=0) ** 2).mean() + 2 * products)
    return np.array([own, shared]) - 3


def _tails(subject: Subject, position: int, series: Series, reliable: BoolArray) -> Iterator[Finding]:
    """Test the innovations' kurtosis against normal draws that have their correlations and their absent cells."""
    design, term = subject.design, subject.design.terms[position]
    present = series.noise[reliable, :, 0, 0] < 1 / NO_PRECISION
    values = series.innovations().standardised[reliable, :, 0]
    statistics, correlations = _kurtoses(values, present), np.atleast_2d(np.corrcoef(values))
    if values.size <= 2000:
        normal = np.random.default_rng(2007).standard_normal((1000, *values.shape))
        draws = _kurtoses(matrix_power(correlations, 0.5) @ normal, present)
        pvalues = (1 + (draws >= statistics[:, None]).sum(axis=1)) / (1 + len(normal))
    else:  # the other statistic's error is smaller
        error = np.sqrt(24 * (correlations**4).sum() / values.size / len(values))
        pvalues = special.ndtr(-3 * np.log1p(statistics / 3) / error)
    heavy = replace(design, terms=tuple(replace(x, distribution=t(5)) if x is term else x for x in design.terms))
    call = "fit.confint(method='jackknife')" if subject.estimates.network else _SMALL_SAMPLE
    if pvalues.min() < 0.05 and "qmc" in suitable_engines(heavy):
        call = advice.update_call(subject.engine, advice.with_option(design, position, "dist=t(5)"), engine="auto")
    for statistic, pvalue in list(zip(statistics.tolist(), pvalues.tolist(), strict=True))[: len(values)]:
        words = f"The effects of {term.key} have heavier tails than the normal (an excess kurtosis of {statistic:.1f})."
        yield Finding("tails", statistic, pvalue, statistic > _SMALL_KURTOSIS, words, call)
