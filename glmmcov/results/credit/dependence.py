"""Reading the dependence: asset correlations, and the loadings and scores of common factors."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special

from glmmcov._arrays import FloatArray
from glmmcov.cov.factor_model import Factors
from glmmcov.design import Design, Term
from glmmcov.engines import Estimates, TermEstimates
from glmmcov.errors import ModelError, listing
from glmmcov.inference.parallel import require_level
from glmmcov.results.credit.display import between_groups, frame_table
from glmmcov.results.diagnostics import doubts
from glmmcov.results.report import MOST_CORRELATED, Reported, Summary
from glmmcov.risk.asset_correlation import AssetCorrelations
from glmmcov.risk.book import require_defaults
from glmmcov.risk.horizon import replicate_levels, time_column


@dataclass(frozen=True, eq=False, repr=False)
class AssetCorrelation(Reported):
    """The correlations of two obligors' latent variables in one period, from `Fit.asset_correlation`.

    Attributes
    ----------
    table : DataFrame
        A row for each pair of groups, with "estimate", "se", "lower" and "upper". The pairs within a group
        come first. An estimate of zero, which is on its boundary, has no interval.
    matrix : DataFrame
        The estimates, with those within a group on the diagonal.
    level : float
        The intervals' confidence level.

    Examples
    --------
    >>> import glmmcov as gc
    >>> loans, truth = gc.datasets.make_credit(5000, industries=3)
    >>> found = gc.glmer(truth.formula, loans, "binomial").asset_correlation()
    >>> found.matrix.shape, found.table.shape
    ((3, 3), (6, 4))
    """

    table: pd.DataFrame
    matrix: pd.DataFrame
    level: float
    _warnings: tuple[str, ...]
    _notes: tuple[str, ...]

    def summary(self) -> Summary:
        """Return the correlations as a report.

        Returns
        -------
        Summary

        Examples
        --------
        >>> import glmmcov as gc
        >>> loans, truth = gc.datasets.make_credit(5000, industries=3)
        >>> "Within a group" in gc.glmer(truth.formula, loans, "binomial").asset_correlation().summary()
        True
        """
        count, header = len(self.matrix), ["Estimate", "Std. Error", "Lower", "Upper"]
        shown = [frame_table("Within a group", self.table[:count].droplevel(1), header, 3)]
        shown += [between_groups("Between groups", self.matrix)] if 1 < count <= MOST_CORRELATED else []
        notes = ["The correlations between groups, with their intervals, are in .table."] if count > 1 else []
        title = f"Asset correlations, with {100 * self.level:g}% intervals"
        return Summary(title, self._warnings, tuple(shown), (*self._notes, *notes))


def asset_correlation(design: Design, estimates: Estimates, level: float, time: str | bool | None) -> AssetCorrelation:
    """Return what `Fit.asset_correlation` does."""
    require_defaults(design, "An asset correlation")
    require_level(level)
    found = AssetCorrelations(design, estimates, time)
    labels, count = found.main.labels, len(found.main.labels)
    i, j = (np.append(np.arange(count), pairs) for pairs in np.triu_indices(count, 1))
    value, se = found.estimate[i, j], found.errors()[i, j]
    se[(np.diag(found.estimate)[i] < 1e-12) | (np.diag(found.estimate)[j] < 1e-12) | (se == 0)] = np.nan
    periods = replicate_levels(design).get(time_column(design, time) or "")
    freedom = (design.terms[found.shared[0]].n_replicates if periods is None else len(periods)) - 1
    margins = special.stdtrit(max(freedom, 1), (1 + level) / 2) * np.array([-se, se])
    with np.errstate(all="ignore"):
        within = special.expit(special.logit(value) + margins / (value * (1 - value)))
        ends = np.where(i == j, within, np.tanh(np.arctanh(value) + margins / (1 - value**2)))
    index = pd.MultiIndex.from_arrays([labels[i], labels[j]], names=["group", "other"])
    table = pd.DataFrame({"estimate": value, "se": se, "lower": ends[0], "upper": ends[1]}, index)
    notes = [f"The two obligors share the effects of {listing(design.terms[k].key for k in found.shared)}."]
    if any(part.table is None for term in design.terms for _, parts in term.effects.products for part in parts):
        notes.append("The covariates of random slopes are at zero. A portfolio takes them from its book.")
    link = design.family.link.name
    basel = ", as in Basel's formula." if link == "probit" else ". Basel's formula has the probit's."
    notes.append(f"The latent error is that of the {link} link{basel}")
    warnings = tuple(doubts(estimates))
    return AssetCorrelation(table, pd.DataFrame(found.estimate, labels, labels), level, warnings, tuple(notes))


def principal_loadings(term: Term, fitted: TermEstimates) -> FloatArray:
    """Return a factor model's loadings on its principal axes, each turned so that its sum is positive."""
    structure = term.structure
    assert isinstance(structure, Factors)
    common = structure.factor(structure.fit_factor(fitted.scale_factor), term.size)[:, : structure.rank]
    directions, sizes, _ = np.linalg.svd(common, full_matrices=False)
    axes = directions * sizes
    sums, largest = axes.sum(axis=0), axes[np.abs(axes).argmax(axis=0), np.arange(len(sizes))]
    return axes * np.where(np.where(np.abs(sums) > 1e-8 * sizes, sums, largest) < 0, -1, 1)


def common_factors(design: Design, estimates: Estimates) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return the loadings on the principal axes, and the factors' scores. Several terms stand under their keys."""
    loadings, scores = {}, {}
    for term, fitted in zip(design.terms, estimates.terms, strict=True):
        if not isinstance(term.structure, Factors):
            continue
        axes = principal_loadings(term, fitted)
        names = [f"factor{k + 1}" for k in range(axes.shape[1])]
        sd = np.sqrt(np.maximum(np.diag(fitted.covariance), 1e-200))
        inverse = np.linalg.pinv(fitted.covariance / np.outer(sd, sd), hermitian=True, rtol=1e-11) / np.outer(sd, sd)
        weights = (fitted.distribution.inflation if fitted.distribution else 1.0) * inverse @ axes
        loadings[term.key] = pd.DataFrame(axes, term.labels.copy(), names)
        scores[term.key] = pd.DataFrame(fitted.modes @ weights, term.replicates.labels, names)
    if not loadings:
        raise NoFactors("The model has no common factors. Give a term cov=factors(r), or write rr(... | g, d=r).")
    if len(loadings) > 1:
        return pd.concat(loadings), pd.concat(scores)
    return loadings.popitem()[1], scores.popitem()[1]


class NoFactors(ModelError, AttributeError):
    """A fit was asked for factors that it lacks. Tools that list an object's attributes pass over it."""
