"""Shares of variance, and the check for overdispersion."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special

from glmmcov.design import Design
from glmmcov.engines import Estimates
from glmmcov.engines.from_estimates import laplace_point, open_problem
from glmmcov.errors import ModelError
from glmmcov.inference.correlated.noise import with_own_variances
from glmmcov.inference.hypotheses import TestResult
from glmmcov.inference.predict import prior_variance
from glmmcov.inference.residuals import residuals


@dataclass(frozen=True)
class VarianceShares:
    """The variance of the response on the link scale, by source (Nakagawa, Johnson & Schielzeth 2017).

    Attributes
    ----------
    random
        For each term, z'Dz averaged over the rows, which also serves slopes (Johnson 2014).
    """

    fixed: float
    random: pd.Series
    residual: float

    @classmethod
    def of(cls, design: Design, estimates: Estimates) -> "VarianceShares":
        """Return a fit's shares."""
        design.require_rows("A share of the variance")
        random = {
            term.key: prior_variance(term, found, term.rows).mean()
            for term, found in zip(design.terms, estimates.terms, strict=True)
        }
        mean = estimates.family.typical_mean(design.response.y, design.response.weights)
        fixed = float(design.fixed.dot(estimates.beta).var(ddof=1))
        family, residual = estimates.family, estimates.family.latent_variance(mean)
        if not (
            family.discrete or family.weights_multiply
        ):  # weights are precisions, so a row's variance is σ² / w whatever their units
            spread = float(np.mean(1 / with_own_variances(design, estimates).response.weights))
            residual = np.log1p(np.expm1(residual) * spread) if family.link.multiplicative else residual * spread
        return cls(fixed, pd.Series(random, dtype=float), residual)

    @property
    def icc(self) -> pd.Series:
        """Each term's share of the variance that the fixed effects leave."""
        return (self.random / (self.random.sum() + self.residual)).rename("icc")

    @property
    def r2(self) -> pd.Series:
        """The shares of the fixed effects, and of those with the random ones."""
        explained = self.fixed + self.random.sum()
        return pd.Series({"marginal": self.fixed, "conditional": explained}, name="r2") / (explained + self.residual)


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
    with open_problem(design) as problem:
        working = laplace_point(problem, estimates).working
        factorization, cross = working.factorization, working.model.cross
        used = sum(
            float((c.matrix * total).sum()) for c, total in zip(working.covariances, factorization.p_sums, strict=True)
        )
        for columns in working.reml_columns():  # what the fixed effects already account for
            used -= float((columns * factorization.times_d(columns)).sum())
    freedom = float(design.family.multipliers(response).sum()) - cross.shape[1] - used
    if freedom < 1:
        raise ModelError("The model leaves no residual degrees of freedom to check.")
    statistic = float(np.sum(residuals(design, estimates, "pearson") ** 2))
    return Overdispersion("Overdispersion", statistic, freedom, float(special.chdtrc(freedom, statistic)))
