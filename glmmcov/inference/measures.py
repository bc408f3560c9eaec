"""Shares of variance, and the check for overdispersion."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special

from glmmcov.design import Design, Term
from glmmcov.engines import Estimates
from glmmcov.engines.from_estimates import laplace_point, open_problem
from glmmcov.errors import ModelError
from glmmcov.inference.correlated.noise import with_own_variances
from glmmcov.inference.hypotheses import TestResult
from glmmcov.inference.posterior import prior_variance
from glmmcov.inference.residuals import residuals


@dataclass(frozen=True)
class VarianceShares:
    """The variance of the response on the link scale, by source (Nakagawa, Johnson & Schielzeth 2017).

    Attributes
    ----------
    random
        For each term, z'Dz averaged over the rows, which also serves slopes (Johnson 2014). Under `across=` it is
        times each replicate's entry on the diagonal of K.
    residual
        The family's own variance, with that of any term that has an effect for each row. Such a term is
        overdispersion and explains nothing, so its entry in `random` is zero.
    """

    fixed: float
    random: pd.Series
    residual: float

    @classmethod
    def of(cls, design: Design, estimates: Estimates) -> "VarianceShares":
        """Return a fit's shares."""
        if design.recipe.outcomes:
            raise ModelError(
                "Each outcome has a latent scale of its own, so a multinomial has no one share of the variance. "
                "For one outcome's, fit a binomial to the rows that have it or the reference."
            )
        design.require_rows("A share of the variance")
        fixed = float(design.fixed.dot(estimates.beta).var(ddof=1))
        residual = _family_variance(design, estimates)
        random = {}
        for term, fitted in zip(design.terms, estimates.terms, strict=True):
            if term.effects.predictor:  # it moves the zeros or the dispersion, and not the mean's predictor
                continue
            of_replicates = fitted.dependence.variances[term.rows.codes]
            random[term.key] = prior_variance(term, fitted, term.rows, of_replicates).mean()
            if _is_overdispersion(term):
                residual += random[term.key]
                random[term.key] = 0.0
        return cls(fixed, pd.Series(random, dtype=float), residual)

    @classmethod
    def from_numbers(cls, design: Design, numbers: tuple[float, ...]) -> "VarianceShares":
        """Return the shares that a file holds."""
        fixed, residual, *random = numbers
        keys = [term.key for term in design.terms if not term.effects.predictor]
        return cls(fixed, pd.Series(random, keys, dtype=float), residual)

    @property
    def numbers(self) -> tuple[float, ...]:
        """The variances as a file holds them."""
        return float(self.fixed), float(self.residual), *self.random.tolist()

    @property
    def icc(self) -> pd.Series:
        """Each term's share of the variance that the fixed effects leave."""
        return (self.random / (self.random.sum() + self.residual)).rename("icc")

    @property
    def r2(self) -> pd.Series:
        """The shares of the fixed effects, and of those with the random ones."""
        explained = self.fixed + self.random.sum()
        return pd.Series({"marginal": self.fixed, "conditional": explained}, name="r2") / (explained + self.residual)


def _family_variance(design: Design, estimates: Estimates) -> float:
    """Return the variance that the family adds to a typical row, on the link scale."""
    family = estimates.family
    typical_mean = family.typical_mean(design.response.y, design.response.weights)
    variance = family.latent_variance(typical_mean)
    if family.discrete or family.weights_multiply:
        return variance
    # The weights are precisions, so a row's variance is σ² / w whatever their units.
    multiple = float(np.mean(1 / with_own_variances(design, estimates).response.weights))
    if family.link.multiplicative:  # the variance is log(1 + cv²), and the weights divide cv²
        return float(np.log1p(np.expm1(variance) * multiple))
    return variance * multiple


def _is_overdispersion(term: Term) -> bool:
    """Return whether no two rows share an effect of a term, nor have correlated ones."""
    if not term.dependence.independent:
        return False
    if term.n_replicates == len(term.rows.codes):
        return True
    if term.has_correlations:
        return False
    rows_of_effects = (term.rows.to_sparse(term.n_replicates) != 0).sum(axis=0)
    return bool(rows_of_effects.max() <= 1)


class Overdispersion(TestResult):
    """Pearson's χ² on the residual degrees of freedom; a `ratio` well above 1 shows overdispersion."""

    @property
    def ratio(self) -> float:
        """χ² over its degrees of freedom."""
        return self.statistic / self.df

    def __repr__(self) -> str:
        return f"{super().__repr__()}, ratio = {self.ratio:.3g}"


def overdispersion(design: Design, estimates: Estimates) -> Overdispersion:
    """Return the check, counting each shrunken effect as the fraction of a parameter that it uses."""
    design.require_rows("The check for overdispersion")
    response = design.response
    if not estimates.family.discrete:
        raise ModelError(f"The {estimates.family.name} family estimates its dispersion: see fit.tidy('random').")
    if estimates.family.ordered:
        raise ModelError("Each row is one category, so an ordinal response cannot show overdispersion.")
    if response.trials is not None and (response.trials == 1).all():
        raise ModelError("A 0/1 response cannot show overdispersion. Sum equal rows into cbind(successes, failures).")
    n_observations = float(design.family.multipliers(response).sum())
    used = design.fixed.n_columns - estimates.shrunk_away + _used_by_effects(design, estimates)
    freedom = n_observations * len(design.recipe.places) - used
    if freedom < 1:
        raise ModelError("The model leaves no residual degrees of freedom to check.")
    squares = residuals(design, estimates, "pearson") ** 2
    if response.shares is not None:  # an outcome's is over p (1 − p), and its part of the χ² is over p alone
        squares *= 1 - response.shares + residuals(design, estimates, "response")
    statistic = float(squares.sum())
    return Overdispersion("Overdispersion", statistic, freedom, float(special.chdtrc(freedom, statistic)))


def _used_by_effects(design: Design, estimates: Estimates) -> float:
    """Return the effects' degrees of freedom: tr(DP), less tr(N'DN) for what the fixed effects account for."""
    with open_problem(design) as problem:
        working = laplace_point(problem, estimates).working
        factorization = working.factorization
        used = 0.0
        for covariance, p_sum in zip(working.covariances, factorization.p_sums, strict=True):
            used += float((covariance.matrix * p_sum).sum())
        for columns in working.reml_columns():
            used -= float((columns * factorization.times_d(columns)).sum())
    return used
