"""The methods of a fit that test it and measure it."""

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from glmmcov._arrays import FloatArray
from glmmcov.design import Term
from glmmcov.errors import GlmmcovError, ModelError, SeparationWarning, listing, require_choice, warn
from glmmcov.inference import hypotheses, measures, parameters, robust, satterthwaite
from glmmcov.inference.covariance_tests.conditional import conditional_test
from glmmcov.inference.covariance_tests.likelihood_ratio import ratio_test
from glmmcov.inference.covariance_tests.nulls import Null
from glmmcov.inference.covariance_tests.wald import wald_test_covariance
from glmmcov.inference.hypotheses import TestResult
from glmmcov.inference.parallel import Seed, require_level
from glmmcov.inference.qmc_loglik import Likelihood, exact_loglik
from glmmcov.inference.variance_components import variance_table
from glmmcov.results.estimated import Estimated
from glmmcov.results.report import pvalue
from glmmcov.results.saving import usual_tests

# Roughly the numbers that a test on D handles in a few tenths of a second.
_QUICK_TEST = 20_000_000


class Testing(Estimated):
    """Tables of coefficients, Wald tests, and measures of fit."""

    def _freedom(self, contrasts: FloatArray) -> FloatArray:
        """Return each contrast's degrees of freedom: Satterthwaite's, or the fewest of the coefficients in it."""
        if self._uses_satterthwaite:
            return satterthwaite.degrees_of_freedom(self._design, self._estimates, contrasts)
        shares = np.abs(contrasts) * self.se.to_numpy()
        involved = shares > 1e-8 * shares.max(axis=1, keepdims=True)
        return np.where(involved, self._coefficient_freedom, np.inf).min(axis=1)

    @property
    def _uses_satterthwaite(self) -> bool:
        design = self._design
        is_linear = self.family.linear and design.has_normal_effects and design.is_scale_free
        return is_linear and self._estimates.freedom is None and bool(len(self._names))

    @cached_property
    def _coefficient_freedom(self) -> FloatArray:
        if self._uses_satterthwaite:
            return self._freedom(np.eye(len(self._names)))
        return np.full(len(self._names), np.inf) if self._estimates.freedom is None else self._estimates.freedom

    def _warn_of_separation(self, what: str) -> None:
        """Warn again where, unlike Wald's huge errors, a result would hide the separation."""
        if separated := self._estimates.separated:
            text = f"With the separation in {listing(separated)}, {what} for what it touches are far too tight."
            warn(text, SeparationWarning)

    def _robust(self, cluster: str | bool | None) -> tuple[FloatArray, float]:
        self._require_maximum("A sandwich of the likelihood's scores", "confint(method='jackknife')", smooth=True)
        self._warn_of_separation("the robust errors")
        codes = robust.cluster_codes(self._design, None if isinstance(cluster, bool) else cluster)
        return robust.robust_covariance(self._design, self._estimates, codes), float(codes.max())

    def tidy(self, part: str = "fixed", *, level: float = 0.95, cluster: str | bool = False) -> pd.DataFrame:
        """Return a table of estimates with errors and Wald intervals.

        Parameters
        ----------
        part : {"fixed", "random"}
            The fixed effects, with columns "estimate", "se", "statistic", "df", "pvalue", "lower"
            and "upper"; "df" is Satterthwaite's for a Gaussian model, and infinite for a z test.
            Or the standard deviations, correlations and the family's parameter, with "estimate",
            "se", "lower", "upper" and "boundary"; under `cov=sparse` those have no errors.
        level : float
            The intervals' confidence level.
        cluster : str or bool
            Use `robust_vcov` for the fixed effects, with one degree of freedom fewer than there
            are clusters. True stands for its default clusters.
        """
        require_choice("part", part, ("fixed", "random"))
        require_level(level)
        design, estimates = self._design, self._estimates
        if part == "random":
            wanted = [p for p in parameters.catalogue(design, estimates) if p.kind != "fixed"]
            return variance_table(self._scaled_design, estimates, wanted, level).rename_axis("term")
        if cluster:
            vcov, freedom = self._robust(cluster)
            return hypotheses.coefficient_table(self._names, estimates.beta, vcov, np.full(len(vcov), freedom), level)
        return hypotheses.coefficient_table(
            self._names, estimates.beta, estimates.vcov, self._coefficient_freedom, level
        )

    def robust_vcov(self, cluster: str | None = None) -> pd.DataFrame:
        """Return the cluster-robust covariance of the fixed effects.

        Parameters
        ----------
        cluster : str, optional
            A column that every grouping factor is nested in. By default, the coarsest of those factors.
        """
        return pd.DataFrame(self._robust(cluster)[0], self._names, self._names)

    def robust_se(self, cluster: str | None = None) -> pd.Series:
        """Return the standard errors from `robust_vcov`."""
        return pd.Series(np.sqrt(np.diag(self._robust(cluster)[0])), self._names, name="se")

    def wald_test(self, hypothesis: Any, value: Any = 0.0, *, cluster: str | bool = False) -> TestResult:
        """Test a linear hypothesis on the fixed effects: by F for a Gaussian model, else by χ².

        Parameters
        ----------
        hypothesis : str, list of str, dict, DataFrame or array
            A term such as "period", all of whose coefficients are zero; equations such as
            "x1 = x2"; or the matrix L of Lβ = `value`, as an array or by coefficients' names.
        value : float or array
        cluster : str or bool
            As in `tidy`.
        """
        matrix, constants, words = hypotheses.read_hypothesis(self._design, hypothesis, value)
        beta = self._estimates.beta
        if not cluster:
            return hypotheses.wald_test_fixed(beta, self._estimates.vcov, matrix, constants, self._freedom, words)
        vcov, freedom = self._robust(cluster)
        return hypotheses.wald_test_fixed(
            beta, vcov, matrix, constants, lambda rows: np.full(len(rows), freedom), words
        )

    def wald_terms(self) -> pd.DataFrame:
        """Return `wald_test` of each fixed term but the intercept, given all the others."""
        terms = [term for term in hypotheses.columns_by_term(self._design) if term != "Intercept"]
        columns = ["statistic", "df", "df_denominator", "pvalue"]
        rows = [[getattr(result, name) for name in columns] for result in map(self.wald_test, terms)]
        return pd.DataFrame(rows, pd.Index(terms, name="term"), columns)

    def test_D(
        self,
        null: Any,
        term: str | None = None,
        method: str = "wald",
        *,
        replications: int | None = None,
        seed: Seed = None,
        n_jobs: int | None = None,
        progress: bool = True,
    ) -> TestResult:
        """Test a hypothesis on a term's covariance D.

        Parameters
        ----------
        null : str, Structure or matrix
            A structure that is nested in the fitted one, such as "diagonal" or `cov.known(A)`; the
            whole matrix D₀, which is aligned by label if it is a DataFrame; or "zero".
        term : str, optional
            A key of `varcorr`. By default, the term that `D` refers to.
        method : {"wald", "lrt", "conditional"}
            Wald's test takes its information at the null, and is calibrated for few replicates.
            The likelihood-ratio test refits the model. The conditional test is that of Carling &
            Alam (2007), which tests the realised effects and not D.
        replications : int, optional
            Calibrate the likelihood ratio by a parametric bootstrap of this size.
        seed, n_jobs, progress
            As for `bootstrap`.

        Returns
        -------
        TestResult
            With `statistic`, `df` and `pvalue`.
        """
        require_choice("method", method, ("wald", "lrt", "conditional"))
        self._require_no_penalty("A test on D")
        if replications is not None and method != "lrt":
            raise ModelError("replications= is for method='lrt'.")
        if self.rho and method != "lrt":
            raise ModelError(f"The {method} test needs independent replicates, not serial=. Use method='lrt'.")
        key = self._design.terms[self._design.term_position(term)].key
        if method == "wald" and self._remembered and (result := self._remembered.test(key, null)):
            return result
        design = self._design if method == "lrt" else self._scaled_design
        hypothesis = Null.read(design, design.term_position(term), null)
        if method == "lrt":
            return ratio_test(hypothesis, self._estimates, self._engine, replications, seed, n_jobs, progress)
        return wald_test_covariance(hypothesis, self._estimates) if method == "wald" else conditional_test(hypothesis)

    @cached_property
    def _independence_tests(self) -> list[str]:
        """A line for each between-group term in which independence is a regular null."""
        lines = []
        for term in () if self.rho or self._estimates.network else self._design.terms:
            null = term.structure.independence
            if term.groups is None or null is None or term.distribution or not self.converged:
                continue
            what = f"Wald test of independence in {term.key}"
            if _test_work(term, len(self._names)) > _QUICK_TEST:
                lines.append(f"{what}: too large to run unasked. Call fit.test_D().")
                continue
            try:
                result = self.test_D(null, term.key)
                lines.append(
                    f"{what}: {result.statistic:.4g} on {result.df} df, p = {pvalue(result.pvalue)}".replace(
                        "= <", "< "
                    )
                )
            except GlmmcovError as error:
                lines.append(f"{what}: not available. {error}")
        return lines

    def _usual_tests(self) -> dict[tuple[str, str], TestResult]:
        terms = [own for own in self._design.terms if own.size > 1 and _test_work(own, len(self._names)) <= _QUICK_TEST]
        return usual_tests([term.key for term in terms], self.test_D)

    def exact_loglik(self, points: int | None = None, *, seed: Seed = 0) -> Likelihood:
        """Return the marginal log-likelihood at the estimates, free of Laplace's error, by adaptive quasi-Monte Carlo.

        Parameters
        ----------
        points : int, optional
            For each independent block. By default their number grows until the error is under 0.005.
        seed : int or Generator, default 0

        Returns
        -------
        Likelihood
            With `value` and `se`. It is never the REML one.
        """
        return exact_loglik(self._design, self._estimates, points, seed)

    def icc(self, *, by_term: bool = False) -> Any:
        """Return the random effects' share of the variance that the fixed effects leave, on the link scale.

        Parameters
        ----------
        by_term : bool
            Whether to return a Series of each term's share, instead of their sum.
        """
        shares = measures.VarianceShares.of(self._design, self._estimates).icc
        return shares if by_term else float(shares.sum())

    def r2(self) -> pd.Series:
        """Return the "marginal" and "conditional" R² of Nakagawa, Johnson & Schielzeth (2017)."""
        return measures.VarianceShares.of(self._design, self._estimates).r2

    def overdispersion(self) -> measures.Overdispersion:
        """Check counts for more variance than the family allows, by Pearson's χ².

        The result has `ratio`, `statistic`, `df` and `pvalue`.
        """
        return measures.overdispersion(self._design, self._estimates)


def _test_work(term: Term, columns: int) -> int:
    return term.structure.n_parameters(term.size) * term.size * (term.n_replicates * columns + term.size)
