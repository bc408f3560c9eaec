"""The stored values of a fit, as labelled tables."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from glmmcov._arrays import FloatArray
from glmmcov.design import Design
from glmmcov.engines import Engine, Estimates, Trace
from glmmcov.errors import ModelError
from glmmcov.families import Family
from glmmcov.inference.parameters import correlation
from glmmcov.results.saving import SavedReports


@dataclass(frozen=True, eq=False, repr=False)
class Estimated:
    """The attributes of `Fit`. Every table is a fresh copy, so changing one changes nothing else."""

    _design: Design
    _estimates: Estimates
    _engine: Engine
    _remembered: SavedReports | None = None

    @property
    def formula(self) -> str:
        """The model's formula."""
        return self._design.formula

    @property
    def family(self) -> Family:
        """The family, with its fitted parameter."""
        return self._estimates.family

    @property
    def nobs(self) -> int:
        """The number of rows fitted."""
        return self._design.n_rows

    @property
    def aliased(self) -> tuple[str, ...]:
        """The fixed-effect columns dropped because they are combinations of earlier ones."""
        return self._design.aliased

    @property
    def fixef(self) -> pd.Series:
        """The fixed effects."""
        return pd.Series(self._estimates.beta, self._names, name="estimate", copy=True)

    @property
    def se(self) -> pd.Series:
        """The fixed effects' standard errors."""
        return pd.Series(np.sqrt(np.diag(self._estimates.vcov)), self._names, name="se")

    @property
    def vcov(self) -> pd.DataFrame:
        """The fixed effects' covariance."""
        return pd.DataFrame(self._estimates.vcov, self._names, self._names, copy=True)

    @property
    def varcorr(self) -> dict[str, pd.DataFrame]:
        """Each term's covariance matrix, keyed by its grouping."""
        return self._square([term.covariance for term in self._estimates.terms])

    @property
    def scale(self) -> dict[str, pd.DataFrame]:
        """Each term's scale matrix, which its structure describes. For normal effects it is the covariance."""
        return self._square([term.scale_factor @ term.scale_factor.T for term in self._estimates.terms])

    @property
    def separation(self) -> dict[str, float]:
        """The distance between the components of each term that has a mixture."""
        pairs = zip(self._design.terms, self._estimates.terms, strict=True)
        return {term.key: own.separation for term, own in pairs if own.distribution and own.distribution.shift_variance}

    @property
    def rho(self) -> dict[str, float]:
        """The correlation over one period, of the term that has `serial=`; NaN if its variance is zero."""
        pairs = zip(self._design.terms, self._estimates.terms, strict=True)
        return {term.key: own.chain.rho if own.rank else np.nan for term, own in pairs if own.chain}

    @property
    def path(self) -> pd.DataFrame | None:
        """Each "penalty" that `cov=sparse` tried, with its "links", "loglik" and criterion; else None."""
        network = self._estimates.network
        return None if network is None or network.path is None else network.path.rename_axis("step")

    @property
    def correlation(self) -> dict[str, pd.DataFrame]:
        """Each term's correlation matrix, with NaN beside a variance of zero."""
        return self._square([correlation(term.covariance) for term in self._estimates.terms])

    @property
    def D(self) -> pd.DataFrame:
        """The covariance matrix of the only term, or of the only between-group term."""
        return self.varcorr[self._design.terms[self._design.term_position()].key]

    @property
    def rank(self) -> dict[str, int]:
        """The rank of each term's covariance matrix."""
        return {term.key: found.rank for term, found in zip(self._design.terms, self._estimates.terms, strict=True)}

    @property
    def ranef(self) -> dict[str, pd.DataFrame]:
        """Each term's conditional modes, or posterior means if sampled: a row per replicate, a column per effect."""
        return self._by_replicate([term.modes for term in self._estimates.terms])

    @property
    def ranef_se(self) -> dict[str, pd.DataFrame]:
        """The effects' conditional standard deviations, given β and D, laid out as `ranef`."""
        return self._by_replicate([term.mode_sd for term in self._estimates.terms])

    @property
    def coef(self) -> dict[str, pd.DataFrame]:
        """Each term's coefficients by level: the fixed effects plus that level's modes.

        A between-group term has a row for each (group, replicate).
        """
        tables = {}
        for term, modes in zip(self._design.terms, self.ranef.values(), strict=True):
            if term.groups is not None:
                names = list(term.effects.names)
                index = pd.MultiIndex.from_product([modes.index, term.groups.labels]).swaplevel()
                modes = pd.DataFrame(modes.to_numpy().reshape(-1, len(names)), index, names)
            columns = self._names.append(modes.columns).unique()
            tables[term.key] = modes.reindex(columns=columns, fill_value=0.0) + self.fixef.reindex(
                columns, fill_value=0.0
            )
        return tables

    @property
    def sigma(self) -> float:
        """The residual standard deviation; for the gamma, relative to the mean; else the root of the dispersion."""
        return float(self.family.sigma if self._estimates.dispersion is None else self._estimates.dispersion**0.5)

    @property
    def loglik(self) -> float:
        """The marginal log-likelihood at the estimates, with every constant; under REML, the REML one."""
        return float(self._estimates.loglik)

    @property
    def loglik_method(self) -> str:
        """How `loglik` was integrated: "laplace", "agq", "qmc" for sampling, or "exact" for a closed form."""
        return self._estimates.loglik_method

    @property
    def reml(self) -> bool:
        """Whether the fit is by REML."""
        return self._estimates.reml

    @property
    def n_parameters(self) -> int:
        """The number of parameters: fixed effects, those of each D, and the family's. A network counts its links."""
        network = self._estimates.network
        covariance = sum(
            term.size + network.links
            if network and term.structure.penalised
            else term.structure.n_parameters(term.size)
            for term in self._design.terms
        )
        return (
            len(self._names) + covariance + len(self.separation) + len(self.rho) + (self.family.parameter is not None)
        )

    @property
    def aic(self) -> float:
        """Akaike's information criterion."""
        return 2 * (self.n_parameters - self.loglik)

    @property
    def bic(self) -> float:
        """The Bayesian information criterion, with `nobs` as the sample size."""
        return float(self.n_parameters * np.log(self.nobs) - 2 * self.loglik)

    @property
    def engine(self) -> str:
        """The name of the engine that ran."""
        return self._engine.name

    @property
    def converged(self) -> bool:
        """Whether the search reached its goal."""
        return bool(self._estimates.converged)

    @property
    def singular(self) -> bool:
        """Whether some covariance matrix has less than full rank."""
        return any(found.rank < len(found.factor) for found in self._estimates.terms)

    @property
    def trace(self) -> Trace:
        """How the search ended: iterations, passes over the rows, seconds and final gradient."""
        return self._estimates.trace

    @property
    def _names(self) -> pd.Index:
        return pd.Index(self._design.fixed.names, dtype=str)

    @property
    def _scaled_design(self) -> Design:
        """The design with its weights divided by any extra dispersion, so that it has the fit's information."""
        design, dispersion = self._design, self._estimates.dispersion
        return design if dispersion is None else design.with_weights_over(dispersion)

    def _require_no_penalty(self, purpose: str) -> None:
        if self._estimates.network:
            raise ModelError(
                f"{purpose} is not valid under cov=sparse, whose penalty shrinks D and chooses its links. "
                "Fit a structure with no penalty for that."
            )

    def _require_maximum(self, purpose: str, instead: str, smooth: bool = False) -> None:
        self._require_no_penalty(purpose)
        if smooth and self.loglik_method == "qmc":
            raise ModelError(f"{purpose} is not available for a likelihood that was found by sampling. Use {instead}.")
        if not self._estimates.maximised:
            raise ModelError(
                f"{purpose} needs a fit that maximised its likelihood, which the {self.engine} engine does not. "
                f"Use {instead}."
            )

    def _square(self, matrices: list[FloatArray]) -> dict[str, pd.DataFrame]:
        pairs = zip(self._design.terms, matrices, strict=True)
        return {term.key: pd.DataFrame(matrix, term.labels.copy(), term.labels.copy()) for term, matrix in pairs}

    def _by_replicate(self, matrices: list[FloatArray]) -> dict[str, pd.DataFrame]:
        pairs = zip(self._design.terms, matrices, strict=True)
        return {
            term.key: pd.DataFrame(matrix, term.replicates.labels, term.labels.copy(), copy=True)
            for term, matrix in pairs
        }
