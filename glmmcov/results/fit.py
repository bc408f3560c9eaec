"""A fitted model: a thin front over the functions of a design and its estimates."""

import os
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from glmmcov._arrays import FloatArray
from glmmcov._progress import showing_progress
from glmmcov.design import Design
from glmmcov.design.record.predictors import Predictors, predictors_of
from glmmcov.engines import Engine, Estimates, Trace
from glmmcov.engines.crossing import with_solver
from glmmcov.engines.flat_directions import coefficient_variances
from glmmcov.engines.given_values import as_fitted
from glmmcov.engines.registry import EngineLike, run
from glmmcov.errors import ModelError, require_choice, warn
from glmmcov.families import Family
from glmmcov.inference import hypotheses, measures
from glmmcov.inference import parameters as quantities
from glmmcov.inference.checks import reconciled, run_checks, warn_if_assumptions_fail
from glmmcov.inference.checks.finding import Finding
from glmmcov.inference.checks.spatial import SpatialDependence
from glmmcov.inference.clusters.robust import clustered_errors
from glmmcov.inference.covariance_tests.run import is_quick_to_test, run_test
from glmmcov.inference.effect_errors import with_effect_errors
from glmmcov.inference.fixed_effects.parts import Part
from glmmcov.inference.fixed_effects.uncertainty import Freedom, Uncertainty, read_freedom, uncertainty
from glmmcov.inference.hypotheses import TestResult
from glmmcov.inference.parallel import Seed, require_level
from glmmcov.inference.preconditions import at_fitted_dispersion, warn_of_separation
from glmmcov.inference.qmc_loglik import Likelihood, exact_loglik
from glmmcov.inference.residuals import residuals
from glmmcov.inference.satterthwaite import degrees_of_freedom
from glmmcov.inference.simulate import with_response
from glmmcov.inference.true_parameters import with_parameters
from glmmcov.results import diagnostics, saving, smooths, tables
from glmmcov.results.bootstrap import Bootstrap, bootstrap
from glmmcov.results.check import Check
from glmmcov.results.credit.backtest import Backtest
from glmmcov.results.credit.backtest_run import backtest
from glmmcov.results.credit.dependence import AssetCorrelation, asset_correlation, common_factors
from glmmcov.results.credit.forecast import Forecast, forecast
from glmmcov.results.credit.portfolio import Portfolio
from glmmcov.results.credit.portfolio_run import portfolio
from glmmcov.results.dependence import ar_coefficients
from glmmcov.results.family_tables import family_coefficients
from glmmcov.results.figures import plot_fit
from glmmcov.results.fixed_effects import wald_tests
from glmmcov.results.fixed_effects.emmeans import marginal_means
from glmmcov.results.fixed_effects.means import MarginalMeans
from glmmcov.results.fixed_effects.other_tools import foreign_attribute
from glmmcov.results.fixed_effects.ratios import exponentiated
from glmmcov.results.heterogeneity import Heterogeneity, heterogeneity
from glmmcov.results.intervals import BY_ERRORS, chosen_parameters, confidence_intervals, fixed_table, random_table
from glmmcov.results.network import Network, network
from glmmcov.results.predictions import model_matrix, predictions, simulated
from glmmcov.results.report import Reported, Summary
from glmmcov.results.residual_tables import residual_covariance
from glmmcov.results.study import Study, study
from glmmcov.results.summary import summarise
from glmmcov.results.updating import refitted, updated
from glmmcov.risk.stress import Stresses


class Fit(Reported):
    """A fitted mixed model, made by `glmer`, `lmer`, `GLMM.fit` or `load`.

    Print it, or end a notebook cell with it, to see its summary. The estimates are attributes. Whatever
    needs further work is a method: `tidy` and `confint` for tables, `test_D` and `wald_test` for tests,
    `emmeans` for marginal means and their contrasts,
    `predict`, `simulate` and `portfolio` for new data, and `plot` for figures. A fit never changes, and
    every table is a fresh copy.

    A random term has one vector of effects for each *replicate*, such as a quarter, with covariance D.
    Dictionaries have an entry for each term, keyed by its grouping, such as "industry:quarter".

    Attributes
    ----------
    fixef, se : Series
        The fixed effects and their standard errors.
    vcov : DataFrame
        Their covariance.
    smooths : DataFrame
        The effective degrees of freedom and the test of each `s()`.
    D : DataFrame
        The covariance of the only term, or of the only between-group term.
    varcorr, correlation : dict of DataFrame
        Each term's covariance and correlation matrices.
    rank : dict of int
        The rank of each covariance; `singular` says whether any is below full.
    ranef, ranef_se : dict of DataFrame
        The predicted random effects, and their conditional standard deviations.
    coef : dict of DataFrame
        The fixed effects plus the random effects of each level.
    loadings, scores : DataFrame
        The common factors of `cov=factors(r)` or `rr`.
    scale, separation, rho, range, path
        What `dist=`, `serial=`, the spatial structures and `cov=sparse` add.
    family : Family
        With its fitted parameters, such as `family.theta`.
    sigma : float
        The residual standard deviation, where the family has one.
    residual_covariance, residual_correlation : DataFrame
        Those of `residual=`, over the times. `sigma` is then the root of the mean variance.
    fitted : Series
        The mean of each row, given its random effects.
    loglik, aic, bic : float
        The marginal log-likelihood and the information criteria, for `n_parameters` parameters.
    parameters : Series
        All of them by name: the fixed effects, standard deviations, correlations and the family's.
    formula, nobs, aliased
        The model, the number of rows used, and the columns dropped as redundant.
    engine, reml, loglik_method, converged, trace
        How it was fitted, and how the search ended.

    Examples
    --------
    >>> import glmmcov as gc
    >>> loans, truth = gc.datasets.make_credit(5000, industries=3)
    >>> fit = gc.glmer(truth.formula, loans, "binomial")
    >>> list(fit.fixef.index)
    ['Intercept', 'leverage', 'log_sales', 'output_gap']
    >>> fit.D.shape, fit.converged
    ((3, 3), True)
    """

    _design: Design
    _estimates: Estimates
    _engine: Engine
    _saved: saving.SavedReports | None

    def __init__(
        self, design: Design, estimates: Estimates, engine: Engine, saved: saving.SavedReports | None = None
    ) -> None:
        design, engine = as_fitted(with_solver(design, engine), engine)
        for name, part in (("_design", design), ("_estimates", estimates), ("_engine", engine), ("_saved", saved)):
            object.__setattr__(self, name, part)

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError(f"A fit cannot be changed, so {name!r} cannot be set. Use update() or refit().")

    if not TYPE_CHECKING:  # a type checker would take any name for an attribute

        def __getattr__(self, name: str) -> Any:
            return foreign_attribute(self, name)

    @property
    def formula(self) -> str:
        """The model's formula."""
        return self._design.formula

    @property
    def family(self) -> Family:
        """The family, with its fitted parameters."""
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
        return pd.Series(np.sqrt(coefficient_variances(self._estimates)), self._names, name="se")

    @property
    def vcov(self) -> pd.DataFrame:
        """The fixed effects' covariance."""
        return pd.DataFrame(self._estimates.vcov, self._names, self._names, copy=True)

    @property
    def smooths(self) -> pd.DataFrame:
        """Each curve of `s()`, with its effective degrees of freedom, "edf", and the test that it is zero."""
        return smooths.smooth_table(self._design, self._estimates)

    @property
    def varcorr(self) -> dict[str, pd.DataFrame]:
        """Each term's covariance matrix, keyed by its grouping."""
        return tables.square(self._design, [term.covariance for term in self._estimates.terms])

    @property
    def scale(self) -> dict[str, pd.DataFrame]:
        """Each term's scale matrix, which its structure describes. For normal effects it is the covariance."""
        return tables.square(self._design, [term.scale_factor @ term.scale_factor.T for term in self._estimates.terms])

    @property
    def separation(self) -> dict[str, float]:
        """The distance between the components of each term that has a mixture."""
        pairs = zip(self._design.terms, self._estimates.terms, strict=True)
        return {
            term.key: fitted.separation
            for term, fitted in pairs
            if fitted.distribution and fitted.distribution.shift_variance
        }

    @property
    def ar(self) -> dict[str, pd.Series]:
        """The autoregression's coefficients by lag, for each term with `serial=`; NaN with no variance."""
        return ar_coefficients(self._design, self._estimates)

    @property
    def rho(self) -> dict[str, float]:
        """The correlation over one period, of "residual" and of each term with `serial=`; NaN with no variance."""
        found = {term.key: float(self.parameters[f"rho({term.key})"]) for term in self._design.serial_terms}
        return found | {name[4:-1]: value for name, value in self.parameters.items() if name.startswith("rho(residual")}

    @property
    def range(self) -> dict[str, float]:
        """The range of each structure over places, in its coordinates' units or in kilometres."""
        return {name[6:-1]: value for name, value in self.parameters.items() if name.startswith("range(")}

    @property
    def path(self) -> pd.DataFrame | None:
        """Each "penalty" that `cov=sparse` tried, with its "links", "loglik" and criterion; else None."""
        network = self._estimates.network
        return None if network is None or network.path is None else network.path.rename_axis("step")

    @property
    def correlation(self) -> dict[str, pd.DataFrame]:
        """Each term's correlation matrix, with NaN beside a variance of zero."""
        return tables.square(self._design, [quantities.correlation(term.covariance) for term in self._estimates.terms])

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
        return tables.effects(self._design, self._estimates, errors=False)

    @property
    def ranef_se(self) -> dict[str, pd.DataFrame]:
        """The effects' conditional standard deviations, given β and D, laid out as `ranef`."""
        return tables.effects(self._design, self._with_effect_errors, errors=True)

    @cached_property
    def _with_effect_errors(self) -> Estimates:
        return with_effect_errors(self._design, self._estimates)

    @property
    def loadings(self) -> pd.DataFrame:
        """The loadings L of `cov=factors(r)` or `rr`, with a column per factor. LL' is the common part of D.

        The rotation is to principal axes: the columns are orthogonal, and the first accounts for the most
        variance. Each column's sign makes its sum positive.
        """
        return common_factors(self._design, self._estimates)[0]

    @property
    def scores(self) -> pd.DataFrame:
        """Those factors' predicted values, with a row per replicate. Before any data, each is standard normal."""
        return common_factors(self._design, self._estimates)[1]

    @property
    def coef(self) -> dict[str, pd.DataFrame]:
        """The fixed effects plus each level's modes, from every term on that grouping, as in lme4.

        A between-group term has a row for each (group, replicate).
        """
        return tables.coefficients(self._design, self._estimates)

    @property
    def thresholds(self) -> pd.Series:
        """An ordinal model's thresholds, each named for the two categories that it parts."""
        return family_coefficients(self._estimates, "threshold")

    @property
    def zi_fixef(self) -> pd.Series:
        """The coefficients of `ziformula=`, for the log odds of an extra zero."""
        return family_coefficients(self._estimates, "zi")

    @property
    def disp_fixef(self) -> pd.Series:
        """The coefficients of `dispformula=`, for the logarithm of the family's σ, θ or φ."""
        return family_coefficients(self._estimates, "disp")

    @property
    def sigma(self) -> float:
        """The residual standard deviation; for the gamma, relative to the mean; else the root of the dispersion."""
        return float(self.family.sigma if self._estimates.dispersion is None else self._estimates.dispersion**0.5)

    @property
    def residual_covariance(self) -> pd.DataFrame:
        """The covariance of a group's residuals under `residual=`, for rows of weight one and average dispersion."""
        return residual_covariance(self._design, self._estimates)

    @property
    def residual_correlation(self) -> pd.DataFrame:
        """Their correlations."""
        table = self.residual_covariance
        return pd.DataFrame(quantities.correlation(table.to_numpy()), table.index, table.columns)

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
    def parameters(self) -> pd.Series:
        """Every parameter's estimate, under the name by which `start=`, `fixed=` and `confint` know it."""
        return quantities.values(quantities.catalogue(self._design, self._estimates), self._design, self._estimates)

    @property
    def n_parameters(self) -> int:
        """The number of parameters: fixed effects, those of each D, and the family's. A network counts its links."""
        return quantities.count_parameters(self._design, self._estimates)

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
        return tables.fixed_names(self._design)

    @property
    def fitted(self) -> Any:
        """The conditional mean of each row that was fitted."""
        means = self.predict(scale="mean")
        return means.rename("fitted") if means.ndim == 1 else means

    def summary(self) -> Summary:
        """Return the report that a fit shows as.

        Returns
        -------
        Summary
            It shows as text in a terminal and as HTML in Jupyter, and has `to_markdown` and `to_latex`.

        Examples
        --------
        >>> import glmmcov as gc
        >>> loans, truth = gc.datasets.make_credit(5000, industries=3)
        >>> fit = gc.glmer(truth.formula, loans, "binomial")
        >>> "Random effects" in fit.summary().to_text()
        True
        """
        return self._saved.summary if self._saved else self._summary

    @cached_property
    def _summary(self) -> Summary:
        tests = diagnostics.independence_tests(self._design, self._estimates, self.test_D)
        return summarise(self._design, self._estimates, self.engine, self.tidy(), tests, self._quick_checks)

    @cached_property
    def _quick_checks(self) -> tuple[Finding, ...]:
        return run_checks(self._design, self._estimates, self._engine, thorough=False)

    def check(self, neighbours: Any = None) -> Check:
        """Test the model's assumptions against the data, and say what to try where one fails.

        It looks for group means that have gone into D, effects that persist over time, heavy tails,
        overdispersion, variances with no finite estimate, covariates whose effects are curved, and smooths with
        too few knots. It also measures the error of Laplace's approximation.
        The summary runs those of the checks that are quick.

        Parameters
        ----------
        neighbours : DataFrame, dict or matrix, optional
            A map, in any form that `car` takes. The effects of the term over its regions are then tested for
            a correlation between neighbours, unless that term has `across=` already.

        Returns
        -------
        Check
            Its `table` has a row for each check that applies.

        Examples
        --------
        >>> import glmmcov as gc
        >>> loans, truth = gc.datasets.make_credit(50_000, persistence=0.8)
        >>> fit = gc.glmer("default ~ industry + (1 | industry:quarter, cov=compound_symmetry)", loans, "binomial")
        >>> print(fit.check().table.loc["persistence", "advice"])
        fit.update('default ~ industry + (1 | industry:quarter, cov=compound_symmetry, serial=ar1)', reml=True)
        """
        findings = self._saved.checks if self._saved else None
        if findings is None:
            findings = run_checks(self._design, self._estimates, self._engine, thorough=True)
        if neighbours is not None:
            spatial = SpatialDependence.of(self._design, neighbours)
            findings = reconciled(findings + run_checks(self._design, self._estimates, self._engine, True, [spatial]))
        return Check(findings)

    @cached_property
    def _coefficient_df(self) -> FloatArray:
        return degrees_of_freedom(self._design, self._estimates)

    @cached_property
    def _predictors(self) -> Predictors:
        return predictors_of(self._design)

    @cached_property
    def _kenward_roger(self) -> Uncertainty:
        return uncertainty(self._design, self._estimates, "kenward_roger")

    def _uncertainty(self, df: Freedom, cluster: str | bool) -> Uncertainty:
        df = read_freedom(df)
        if df == "kenward_roger" and not cluster:
            return self._kenward_roger
        return uncertainty(self._design, self._estimates, df, self._robust(cluster) if cluster else None)

    def tidy(
        self,
        part: str = "fixed",
        *,
        level: float = 0.95,
        method: str = "wald",
        cluster: str | bool = False,
        df: Freedom = None,
        exponentiate: bool = False,
    ) -> pd.DataFrame:
        """Return a table of estimates with standard errors and confidence intervals.

        Parameters
        ----------
        part : {"fixed", "random"}
            The fixed effects; or the standard deviations, the correlations and the family's parameters.
        level : float, default 0.95
            The intervals' confidence level.
        method : {"wald", "small_sample", "jackknife"}
            Where the errors, tests and intervals come from, as in `confint`. With "small_sample" the
            random part is REML's estimate.
        cluster : str or bool
            Use `robust_vcov` for the fixed effects, with one degree of freedom fewer than there
            are clusters. True stands for its default clusters.
        df : "satterthwaite", "kenward_roger", "asymptotic" or float, optional
            The degrees of freedom of the fixed effects. By default they are Satterthwaite's for a Gaussian model.
            Kenward and Roger's method also enlarges the errors, and needs a Gaussian model fitted by REML.
        exponentiate : bool, default False
            Whether to give the fixed effects as odds ratios under the logit link, or rate ratios under the log
            link. The intervals are transformed, the errors follow by the delta method, and the tests are unchanged.

        Returns
        -------
        DataFrame
            With "estimate", "se", "lower" and "upper". The fixed effects also have "statistic", "pvalue" and
            "df", which is Satterthwaite's for a Gaussian model and infinite for a z test. The random part
            has "boundary", which marks estimates at the end of their range. Those have no error, and nor has
            any under `cov=sparse`.

        Examples
        --------
        >>> import glmmcov as gc
        >>> loans, truth = gc.datasets.make_credit(5000, industries=3)
        >>> fit = gc.glmer(truth.formula, loans, "binomial")
        >>> table = fit.tidy()
        >>> list(table.columns)
        ['estimate', 'se', 'statistic', 'df', 'pvalue', 'lower', 'upper']
        >>> bool(table.loc["leverage", "pvalue"] < 0.01)
        True
        """
        require_choice("part", part, ("fixed", "random"))
        require_choice("method", method, BY_ERRORS)
        require_level(level)
        if method != "wald" and (cluster or df is not None):
            raise ModelError(f"cluster= and df= are for Wald's errors, and not for method={method!r}.")
        if part == "random":
            if exponentiate or df is not None:
                raise ModelError("df= and exponentiate= are for the fixed effects.")
            warn_if_assumptions_fail(self._design, self._estimates, self._engine, "The intervals for D")
            return random_table(self._design, self._estimates, level, method)
        if method != "wald":
            table = fixed_table(self._design, self._estimates, self._engine, level, method)
        else:
            chosen, beta = self._uncertainty(df, cluster), self._estimates.beta
            freedom = self._coefficient_df if df is None and not cluster else chosen.freedom(np.eye(len(beta)))
            variances = coefficient_variances(self._estimates, np.diag(chosen.vcov))
            table = hypotheses.coefficient_table(self._names, beta, variances, freedom, level)
        return exponentiated(table) if exponentiate else table

    def confint(
        self,
        parameters: str | Sequence[str] | None = None,
        level: float = 0.95,
        method: str = "wald",
        *,
        replications: int = 500,
        seed: Seed = None,
        n_jobs: int | None = None,
        progress: bool | None = None,
        df: Freedom = None,
        exponentiate: bool = False,
    ) -> pd.DataFrame:
        """Return confidence intervals.

        Parameters
        ----------
        parameters : str or list of str, optional
            Names from `tidy()` or `tidy("random")`, or "fixed" or "random" for all of those.
            By default, every parameter.
        level : float, default 0.95
        method : {"wald", "small_sample", "profile", "bootstrap", "jackknife"}
            Wald's is quick, and missing for an estimate on the boundary. The small-sample interval widens it
            for a D that was estimated from few replicates. The profile is of the
            likelihood, also after REML, as in lme4; but a meta-analysis keeps REML for D, as in metafor.
            The bootstrap is parametric, by percentiles.
            The jackknife leaves out one replicate at a time, and is for the fixed effects only.
        replications, seed
            The size and the seed of the bootstrap.
        n_jobs, progress
            The number of processes, and whether to show a bar, for the profile and the bootstrap.
        df, exponentiate
            As in `tidy`. They change only the fixed effects' intervals, and `df` only Wald's.

        Returns
        -------
        DataFrame
            A row for each parameter, with the columns "lower" and "upper".

        Examples
        --------
        >>> import glmmcov as gc
        >>> loans, truth = gc.datasets.make_credit(5000, industries=3)
        >>> fit = gc.glmer(truth.formula, loans, "binomial")
        >>> lower, upper = fit.confint("leverage").loc["leverage"]
        >>> bool(0 < lower < fit.fixef["leverage"] < upper)
        True
        """
        if df is not None and method != "wald":
            raise ModelError(f"df= is for Wald's intervals, and not for method={method!r}.")
        wanted = chosen_parameters(self._design, self._estimates, parameters, method)
        parts = self._design, self._estimates, self._engine
        table = confidence_intervals(*parts, wanted, level, method, replications, seed, n_jobs, progress)
        # Not by name, which a covariate may share with a parameter of the family.
        fixed = np.array([parameter.kind == "fixed" for parameter in wanted], dtype=bool)
        if df is not None:
            table.loc[fixed] = self.tidy(level=level, df=df).loc[table.index[fixed], table.columns].to_numpy()
        if exponentiate:
            table.loc[fixed] = exponentiated(table[fixed]).to_numpy()
        return table

    def _robust(self, cluster: str | bool | None) -> tuple[FloatArray, float]:
        return clustered_errors(self._design, self._estimates, self._engine, cluster)

    def robust_vcov(self, cluster: str | None = None) -> pd.DataFrame:
        """Return the cluster-robust (sandwich) covariance of the fixed effects.

        Parameters
        ----------
        cluster : str, optional
            A column that every grouping factor is nested in. By default, the coarsest of those factors.

        Returns
        -------
        DataFrame
            Laid out as `vcov`.

        Examples
        --------
        >>> import glmmcov as gc
        >>> loans, truth = gc.datasets.make_credit(5000, industries=3)
        >>> fit = gc.glmer(truth.formula, loans, "binomial")
        >>> fit.robust_vcov("quarter").shape
        (4, 4)
        """
        return pd.DataFrame(self._robust(cluster)[0], self._names, self._names)

    def robust_se(self, cluster: str | None = None) -> pd.Series:
        """Return cluster-robust standard errors of the fixed effects.

        Parameters
        ----------
        cluster : str, optional
            As for `robust_vcov`.

        Returns
        -------
        Series
            Laid out as `se`.

        Examples
        --------
        >>> import glmmcov as gc
        >>> loans, truth = gc.datasets.make_credit(5000, industries=3)
        >>> fit = gc.glmer(truth.formula, loans, "binomial")
        >>> fit.robust_se().index.equals(fit.se.index)
        True
        """
        variances = coefficient_variances(self._estimates, np.diag(self._robust(cluster)[0]))
        return pd.Series(np.sqrt(variances), self._names, name="se")

    def wald_test(
        self, hypothesis: Any, value: Any = 0.0, *, cluster: str | bool = False, df: Freedom = None, level: float = 0.95
    ) -> wald_tests.WaldTest:
        """Test a linear hypothesis on the fixed effects: by F for a Gaussian model, else by χ².

        Parameters
        ----------
        hypothesis : str, list of str, dict, DataFrame or array
            A term such as "period", all of whose coefficients are zero; equations such as
            "x1 = x2"; or the matrix L of Lβ = `value`, as an array or by coefficients' names.
        value : float or array, default 0
        cluster, df, level
            As in `tidy`.

        Returns
        -------
        WaldTest
            With `statistic`, `df` and `pvalue`, and the `estimate` of Lβ with its `se`, `lower` and `upper`.

        Examples
        --------
        >>> import glmmcov as gc
        >>> loans, truth = gc.datasets.make_credit(5000, industries=3)
        >>> fit = gc.glmer(truth.formula, loans, "binomial")
        >>> fit.wald_test("leverage = 2, log_sales = 0").df
        2
        """
        chosen = self._uncertainty(df, cluster)
        return wald_tests.wald_test(self._design, self._estimates, chosen, hypothesis, value, level)

    def wald_terms(
        self, type: int | str | None = None, *, df: Freedom = None, cluster: str | bool = False, part: Any = None
    ) -> pd.DataFrame:
        """Test each fixed term but the intercept: by F for a Gaussian model, else by χ².

        Parameters
        ----------
        type : 2 or 3, optional
            Type 2 tests a term given those that do not contain it. Type 3 tests it given all the others, with
            equal weights on the levels of any factor that it interacts with. Neither depends on the factors'
            coding. By default the term's coefficients are tested, whose meaning beside an interaction does.
        df, cluster
            As in `tidy`.
        part : str, optional
            "zi" or "disp" for the terms of those formulas, or one outcome of a multinomial. By default a
            multinomial's term is tested in all the outcomes together.

        Returns
        -------
        DataFrame
            A row for each term, with "statistic", "df", "df_denominator" and "pvalue".

        Examples
        --------
        >>> import glmmcov as gc
        >>> loans, truth = gc.datasets.make_credit(5000, industries=3)
        >>> fit = gc.glmer(truth.formula, loans, "binomial")
        >>> list(fit.wald_terms().index)
        ['leverage', 'log_sales', 'output_gap']
        """
        return wald_tests.term_tests(self._whole(df, cluster), part, wald_tests.read_type(type))

    def _whole(self, df: Freedom, cluster: str | bool) -> Part:
        return Part(self._design, self._estimates, lambda: self._predictors, self._uncertainty(df, cluster))

    def emmeans(
        self,
        specs: str | Sequence[str] | None = None,
        by: str | Sequence[str] | None = None,
        at: Mapping[str, Any] | None = None,
        *,
        weights: str = "equal",
        scale: str = "response",
        effects: str = "zero",
        offset: float | None = None,
        df: Freedom = None,
        cluster: str | bool = False,
        level: float = 0.95,
        part: Any = None,
    ) -> MarginalMeans:
        """Return estimated marginal means, as R's emmeans does.

        The model is evaluated with each factor at each of its levels and each covariate at its mean. Those
        predictions are averaged on the link scale over the factors that are not named, and then transformed.

        Parameters
        ----------
        specs : str or list of str, optional
            The data's columns to give means for, or text such as "a * b | c". By default, the overall mean.
        by : str or list of str, optional
            Further such columns. Contrasts are taken within each of their levels.
        at : dict, optional
            Values for covariates, or some of a factor's levels, such as `{"age": [30, 60]}`.
        weights : {"equal", "proportional"}
            Whether the levels that are averaged over count equally, or as often as they occur in the data.
        scale : {"response", "link"}
        effects : {"zero", "marginal"}
            With the random effects at zero, or averaged over their distribution.
        offset : float, optional
            Replaces the model's offset. Zero gives rates for one unit of exposure.
        df, cluster, level
            As in `tidy`.
        part : str, optional
            "zi" for the probability of an extra zero, "disp" for the dispersion, or one outcome of a multinomial.
            By default a multinomial has means for each outcome.

        Returns
        -------
        MarginalMeans
            With `table`, `pairs`, `contrast` and `plot`.

        Examples
        --------
        >>> import glmmcov as gc
        >>> loans, truth = gc.datasets.make_credit(5000, industries=3)
        >>> fit = gc.glmer("default ~ industry + leverage + (1 | quarter)", loans, "binomial")
        >>> list(fit.emmeans("industry", at={"leverage": 0.8}).table.index)
        ['construction', 'manufacturing', 'property']
        """
        return marginal_means(
            self._whole(df, cluster), part, None, specs, by, at, weights, scale, effects, offset, level
        )

    def emtrends(
        self,
        specs: str | Sequence[str] | None,
        var: str,
        by: str | Sequence[str] | None = None,
        at: Mapping[str, Any] | None = None,
        *,
        weights: str = "equal",
        scale: str = "response",
        effects: str = "zero",
        offset: float | None = None,
        df: Freedom = None,
        cluster: str | bool = False,
        level: float = 0.95,
        part: Any = None,
    ) -> MarginalMeans:
        """Return the slope of the marginal means in a covariate, as R's emtrends does.

        Parameters
        ----------
        specs : str, list of str or None
            As for `emmeans`.
        var : str
            The covariate's column. The slope is in its own units, whatever the formula does to it.
        by, at, weights, effects, offset, df, cluster, level, part
            As for `emmeans`.
        scale : {"response", "link"}
            Whether the slope is of the mean response, or of the linear predictor, as it is in R.

        Returns
        -------
        MarginalMeans
            With `table`, `pairs`, `contrast` and `plot`.

        Examples
        --------
        >>> import glmmcov as gc
        >>> loans, truth = gc.datasets.make_credit(5000, industries=3)
        >>> fit = gc.glmer("default ~ industry * leverage + (1 | quarter)", loans, "binomial")
        >>> len(fit.emtrends("industry", "leverage", scale="link").pairs().table)
        3
        """
        return marginal_means(
            self._whole(df, cluster), part, var, specs, by, at, weights, scale, effects, offset, level
        )

    def curves(
        self, at: Mapping[str, Any] | None = None, *, level: float = 0.95, cluster: str | bool = False
    ) -> pd.DataFrame:
        """Return the curves of `s()` on the link scale, with their errors and pointwise bands.

        A curve averages zero over the observations, unless its `by=` is a number. The errors of such a centred
        curve include that of the overall level.

        Parameters
        ----------
        at : dict, optional
            Values of a smooth's covariate, by its name. By default they run evenly over the range that was fitted.
        level : float
            Of the bands.
        cluster : str or True, optional
            For robust errors, as in `tidy`.

        Returns
        -------
        DataFrame
            "estimate", "se", "lower" and "upper", by smooth and by the covariate's value.

        Examples
        --------
        >>> import glmmcov as gc
        >>> loans, truth = gc.datasets.make_credit(5000, industries=3)
        >>> fit = gc.glmer("default ~ s(leverage) + (1 | quarter)", loans, "binomial")
        >>> fit.curves({"leverage": [0.2, 0.5, 0.8]}).loc["s(leverage)"].shape
        (3, 4)
        """
        return smooths.curves(self._design, self._estimates, self._uncertainty(None, cluster), at, level)

    def test_D(
        self,
        null: Any,
        term: str | None = None,
        method: str = "wald",
        *,
        robust: bool | None = None,
        replications: int | None = None,
        seed: Seed = None,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> TestResult:
        """Test a hypothesis on a term's covariance D, such as that the groups are independent.

        Parameters
        ----------
        null : str, Structure or matrix
            A structure that is nested in the fitted one, as an object or as a formula spells it, such as
            "diagonal" or "factors(1)"; the whole matrix D₀, which is aligned by label if it is a DataFrame;
            or "zero".
        term : str, optional
            A key of `varcorr`. By default, the term that `D` refers to.
        method : {"wald", "lrt", "conditional"}
            Wald's test takes its information at the null, and is calibrated for few replicates.
            The likelihood-ratio test refits the model. The conditional test is that of Carling &
            Alam (2007), which tests the realised effects and not D.
        robust : bool, default True
            Whether Wald's test allows for heavy tails and, where the replicates are periods, for effects
            that persist. If false it takes the replicates as independent and normal, which is also the
            default for a fit that version 0.1.0 saved.
        replications : int, optional
            Calibrate the likelihood ratio by a parametric bootstrap of this size.
        seed, n_jobs, progress
            As for `bootstrap`.

        Returns
        -------
        TestResult
            With `statistic`, `df` and `pvalue`.

        Examples
        --------
        >>> import glmmcov as gc
        >>> loans, truth = gc.datasets.make_credit(5000, industries=3)
        >>> fit = gc.glmer(truth.formula, loans, "binomial")
        >>> fit.test_D("diagonal").df
        3
        """
        key = self._design.terms[self._design.term_position(term)].key
        robust = (not self._saved or self._saved.checks is not None) if robust is None else robust
        if method == "wald" and replications is None and self._saved and (found := self._saved.test(key, null, robust)):
            return found
        options = {"replications": replications, "seed": seed, "n_jobs": n_jobs, "progress": progress}
        return run_test(self._design, self._estimates, self._engine, null, key, method, robust, **options)

    def exact_loglik(self, points: int | None = None, *, seed: Seed = 0) -> Likelihood:
        """Return the marginal log-likelihood at the estimates, free of Laplace's error, by adaptive quasi-Monte Carlo.

        Parameters
        ----------
        points : int, optional
            For each independent block of effects. By default their number grows until the error is under 0.005.
        seed : int or Generator, default 0

        Returns
        -------
        Likelihood
            With `value` and `se`. It is never the REML one.

        Examples
        --------
        >>> import glmmcov as gc
        >>> loans, truth = gc.datasets.make_credit(5000, industries=3)
        >>> fit = gc.glmer(truth.formula, loans, "binomial")
        >>> abs(fit.exact_loglik(256).value - fit.loglik) < 1
        True
        """
        return exact_loglik(self._design, self._estimates, points, seed)

    def _variance_shares(self) -> measures.VarianceShares:
        if self._saved and self._saved.variances is not None:
            return measures.VarianceShares.from_numbers(self._design, self._saved.variances)
        return measures.VarianceShares.of(self._design, self._estimates)

    def icc(self, *, by_term: bool = False) -> Any:
        """Return the intraclass correlation: the random effects' share of the variance that the fixed effects leave.

        Parameters
        ----------
        by_term : bool, default False
            Whether to give each term's share, instead of their sum.

        Returns
        -------
        float or Series
            The variances are those on the link scale.

        Examples
        --------
        >>> import glmmcov as gc
        >>> loans, truth = gc.datasets.make_credit(5000, industries=3)
        >>> fit = gc.glmer(truth.formula, loans, "binomial")
        >>> 0 < fit.icc() < 0.2
        True
        """
        shares = self._variance_shares().icc
        return shares if by_term else float(shares.sum())

    def r2(self) -> pd.Series:
        """Return the R² of Nakagawa, Johnson & Schielzeth (2017).

        Returns
        -------
        Series
            "marginal" is the fixed effects' share of the variance, and "conditional" adds the random effects'.

        Examples
        --------
        >>> import glmmcov as gc
        >>> loans, truth = gc.datasets.make_credit(5000, industries=3)
        >>> fit = gc.glmer(truth.formula, loans, "binomial")
        >>> list(fit.r2().index)
        ['marginal', 'conditional']
        """
        return self._variance_shares().r2

    def heterogeneity(self, level: float = 0.95) -> Heterogeneity:
        """Return Cochran's Q, I² and the prediction interval for a new study, after a fit with `sampling_variance=`.

        Parameters
        ----------
        level : float
            That of the intervals.

        Returns
        -------
        Heterogeneity

        Examples
        --------
        >>> import glmmcov as gc
        >>> trials = {"study": list("abcde"), "yi": [0.1, 0.9, 0.4, -0.3, 0.6], "vi": [0.04, 0.09, 0.02, 0.05, 0.1]}
        >>> fit = gc.lmer("yi ~ 1 + (1 | study)", trials, sampling_variance="vi")
        >>> 0.5 < fit.heterogeneity().I2 < 1
        True
        """
        return heterogeneity(self._design, self._estimates, level)

    def overdispersion(self) -> measures.Overdispersion:
        """Check counts for more variance than the family allows, by Pearson's χ².

        Returns
        -------
        TestResult
            With `statistic`, `df`, `pvalue` and `ratio`, which is well above 1 under overdispersion.

        Examples
        --------
        >>> import glmmcov as gc
        >>> loans, truth = gc.datasets.make_credit(5000, industries=3)
        >>> cohorts = loans.groupby(["industry", "quarter"], as_index=False, observed=True)["default"].sum()
        >>> gc.glmer("default ~ industry + (1 | quarter)", cohorts, "poisson").overdispersion().ratio < 2
        True
        """
        return measures.overdispersion(self._design, self._estimates)

    def predict(
        self,
        newdata: Any = None,
        effects: str = "conditional",
        scale: str = "response",
        new_levels: str = "error",
        *,
        offset: Any = None,
        se: bool = False,
        level: float = 0.95,
        interval: str | None = None,
        trials: Any = None,
        terms: str | Sequence[str] | None = None,
        fixef: Any = None,
    ) -> Any:
        """Predict the mean response.

        Parameters
        ----------
        newdata : DataFrame, optional
            Needs only the columns that the prediction uses. By default, the rows that were fitted.
        effects : {"conditional", "expected", "marginal", "zero"}
            At the effects' modes; averaged over the effects given the data, which for a future period
            is the forecast (point in time); averaged over their long-run distribution (through the
            cycle); or with the effects at zero. Under "expected", a new replicate is no error, and
            with no column for the replicates the rows are in the next one.
        scale : {"response", "link", "mean", "zero", "dispersion"}
            For the binomial, the response is a probability, and for an ordinal model one for each category,
            whose expected score is "mean". The last two are the probability of an extra zero under
            `ziformula=`, and the σ, θ or φ of `dispformula=`.
        new_levels : {"error", "population"}
            With "population" an unseen group or replicate is a fresh draw: its effect is predicted
            as zero, and its prior variance is added to the error. Under `exponential` and `matern`, a new
            place that has coordinates is predicted from the others by kriging in either case.
        offset : str or array, optional
            Replaces the model's `offset=` argument. Needed if that was an array.
        se : bool
            Whether to add errors and intervals for the mean. They take D as known.
        level : float
            The intervals' confidence level.
        interval : "confidence" or "prediction", optional
            Implies `se`. With "prediction", "lower" and "upper" are for an observed response, such as
            a cohort's default rate. They count the effects, the error of β and the response's own noise.
        trials : str, number or array, optional
            The obligors behind each such rate, or a Gaussian row's weight. By default, the columns that
            the fit took them from.
        terms : str or list of str, optional
            The random terms to keep, as R's `re.form`: keys of `varcorr`, or text such as "(1 | firm)".
            The others are at zero, and their columns are not needed.
        fixef : dict, Series or array, optional
            Coefficients to use in place of the estimates. The random effects stay as they were fitted.

        Returns
        -------
        Series or DataFrame
            On `newdata`'s index, with NaN where a needed value is missing. With `se`, the columns
            are "estimate", "se", "lower" and "upper". For a Dask frame the result is a lazy one.
            An ordinal or multinomial model has a column for each category, and with `se` those under each of the four.

        Examples
        --------
        >>> import glmmcov as gc
        >>> loans, truth = gc.datasets.make_credit(5000, industries=3)
        >>> fit = gc.glmer(truth.formula, loans, "binomial")
        >>> list(fit.predict(loans.head(), effects="marginal", se=True))
        ['estimate', 'se', 'lower', 'upper']
        """
        options = {"offset": offset, "se": se, "level": level, "interval": interval, "trials": trials}
        parts = self._design, self._estimates
        return predictions(*parts, newdata, effects, scale, new_levels, terms=terms, fixef=fixef, **options)

    def model_matrix(self, newdata: Any = None) -> pd.DataFrame:
        """Return the fixed effects' design matrix, under the codings and transforms that the fit learnt.

        Parameters
        ----------
        newdata : DataFrame, optional
            By default, the rows that were fitted.

        Returns
        -------
        DataFrame
            A column for each entry of `fixef`, with NaN in the rows that lack a value. It holds no offset.

        Examples
        --------
        >>> import glmmcov as gc
        >>> loans, truth = gc.datasets.make_credit(5000, industries=3)
        >>> fit = gc.glmer(truth.formula, loans, "binomial")
        >>> (fit.model_matrix(loans.head()) @ fit.fixef).shape
        (5,)
        """
        return model_matrix(self._design, newdata)

    def residuals(self, kind: str | None = None, *, seed: Seed = None) -> Any:
        """Return the residuals of the rows that were fitted.

        Parameters
        ----------
        kind : "response", "pearson", "deviance", "quantile" or "normalised", optional
            As in lme4, the default is "response" for the Gaussian family and otherwise "deviance".
            Quantile residuals are standard normal under the model. For that they are measured from one draw of
            the effects given the data, and not from their modes, and are randomised for counts. A Gaussian model's
            normalised residuals are nlme's: divided by their standard deviations and, under `residual=`, made
            uncorrelated in the order of time. The quantile ones are then uncorrelated too.
        seed : int or Generator, optional
            For those draws.

        Returns
        -------
        Series or DataFrame
            On the index of those rows. A multinomial has a column for each outcome, taken against the others together.

        Examples
        --------
        >>> import glmmcov as gc
        >>> loans, truth = gc.datasets.make_credit(5000, industries=3)
        >>> fit = gc.glmer(truth.formula, loans, "binomial")
        >>> round(float(fit.residuals("quantile", seed=1).std()), 1)
        1.0
        """
        kind = ("response" if self.family.normal else "deviance") if kind is None else kind
        values = residuals(self._design, self._estimates, kind, seed)
        if values.ndim > 1:
            return pd.DataFrame(values.T, self._design.index, self.family.categories)
        return pd.Series(values, self._design.index, name=kind)

    def simulate(
        self,
        n: int = 1,
        *,
        effects: str = "new",
        seed: Seed = None,
        newdata: Any = None,
        trials: Any = None,
        offset: Any = None,
    ) -> pd.DataFrame:
        """Draw responses for the rows that were fitted, or for new ones.

        Parameters
        ----------
        n : int
            The number of simulations.
        effects : {"new", "conditional", "expected"}
            Whether to draw the random effects afresh, hold them at their modes, or, for new rows, draw
            them given the data: known levels from their posterior, and a serial term as a forecast.
        seed : int or Generator, optional
        newdata : DataFrame, optional
            Rows that share a level share its effects. With no column for a term's replicates, all share one.
        trials, offset
            For the new rows, as in `predict`.

        Returns
        -------
        DataFrame
            A column per simulation, each of which `refit` accepts. They hold successes for a
            `cbind` response, proportions for a proportion, and 0 or 1 for labels. A multinomial's hold its labels,
            or under each simulation a column of counts for each outcome.

        Examples
        --------
        >>> import glmmcov as gc
        >>> loans, truth = gc.datasets.make_credit(5000, industries=3)
        >>> fit = gc.glmer(truth.formula, loans, "binomial")
        >>> fit.simulate(2, seed=1).shape
        (5000, 2)
        """
        return simulated(self._design, self._estimates, n, effects, seed, newdata, offset, trials)

    def portfolio(
        self,
        book: Any,
        exposure: Any = 1.0,
        lgd: Any = 1.0,
        draws: int = 100_000,
        seed: Seed = None,
        *,
        given: Any = None,
        uncertainty: bool | str = False,
        offset: Any = None,
        count: Any = None,
        periods: Any = None,
        scenario: Any = None,
        by_period: Any = None,
        time: str | bool | None = None,
        event: Any = None,
        shock: Any = None,
    ) -> Portfolio:
        """Simulate the loss on a book in the next period, or over several, after a fit of defaults or counts.

        Parameters
        ----------
        book : DataFrame
            A row for each obligor. If it has no column for a term's replicates, such as the quarter,
            the whole book shares one new draw of that term. If it has, known levels are drawn from
            their posterior and new ones afresh.
        exposure, lgd : str, float or array, default 1
            An obligor that defaults loses their product. By default the loss is the number of defaults.
            `lgd=frye_jacobs(0.45)` gives an LGD that rises with the default rate.
        draws : int
            The number of scenarios.
        seed : int or Generator, optional
        given : dict, optional
            Groups and the values of their effects, in standard deviations; the others follow through D.
            A positive value raises defaults. A number holds in every new period. A path is a list with
            a value for each period, or None to leave it free, or a dict by period. Under `serial=` these are
            long-run standard deviations from zero, which in a crisis can be milder than the forecast.
        shock : dict, optional
            Like `given`, but in standard deviations of the forecast's own error, on top of where the cycle stands.
        uncertainty : bool or "robust", default False
            True averages over the errors of the fixed effects, of D and of any autoregression. "robust" also lets
            future shocks be larger or smaller than past ones, which real series need.
        offset : str or array, optional
            As in `predict`.
        count : str, int or array, optional
            The number of like obligors that each row stands for. `exposure` is that of one of them.
        periods : int or list, optional
            The periods to add up the loss over, as in `forecast`. An obligor defaults at most once.
        scenario : Scenario, DataFrame or dict, optional
            One path of the macro covariates.
        by_period, time, event
            As in `forecast`, where `exposure` and `lgd` by period are described too.

        Returns
        -------
        Portfolio
            With `expected_loss`, `value_at_risk`, `expected_shortfall` and `by_period`.

        Examples
        --------
        >>> import glmmcov as gc
        >>> loans, truth = gc.datasets.make_credit(5000, industries=3)
        >>> fit = gc.glmer(truth.formula, loans, "binomial")
        >>> risk = fit.portfolio(loans.drop(columns="quarter"), "exposure", lgd=0.45, draws=2000, seed=1)
        >>> risk.value_at_risk(0.99) > risk.expected_loss
        True
        """
        design = at_fitted_dispersion(self._design, self._estimates)
        options = {"stress": Stresses(given, shock), "uncertainty": uncertainty, "offset": offset, "count": count}
        options |= {"periods": periods, "scenario": scenario, "by_period": by_period, "time": time}
        return portfolio(design, self._estimates, book, (exposure, lgd), draws, seed, event=event, **options)

    def forecast(
        self,
        book: Any,
        periods: Any,
        scenarios: Any = None,
        *,
        weights: Any = None,
        by_period: Any = None,
        exposure: Any = 1.0,
        lgd: Any = 1.0,
        discount: Any = 0.0,
        count: Any = None,
        offset: Any = None,
        time: str | bool | None = None,
        periods_per_year: float | None = None,
        draws: int | None = None,
        seed: Seed = 0,
        uncertainty: bool | str = False,
        event: Any = None,
    ) -> Forecast:
        """Return each obligor's probabilities of default over future periods, and its expected credit loss.

        The fit must be one of default within a period, or of counts, whose expectations then stand for the
        probabilities. They are averaged over whole paths of the random effects, given the data, and over the scenarios.

        Parameters
        ----------
        book : DataFrame
            A row for each obligor or cohort. Any column of periods in it is not read.
        periods : int or list
            How many periods follow the fit's last, or the labels of some future ones that follow each other.
        scenarios : dict, Scenario or DataFrame, optional
            A `Scenario`, or just its path, for each name. A long table with the columns "scenario" and
            "weight" serves too. By default the book's covariates hold in every period.
        weights : dict or list, optional
            The scenarios' probabilities, where they do not carry their own.
        by_period : dict, optional
            The obligors' own covariates that move, such as a loan's age. Each is a table with a row for each
            obligor and a column for each period, a list of one value or column name for each period, or a
            function of the book and the number of periods ahead, which starts at 1.
        exposure, lgd : str, float, array, DataFrame or callable, default 1
            The exposure at default and the loss given default: fixed, or by period as a table, a list of
            column names or such a function. A loan that has matured has an exposure of zero. The LGD may also be
            `frye_jacobs(0.45)`, which rises with the default rate.
        discount : str, float or array, default 0
            The yearly rate, such as each loan's effective interest rate.
        count, offset
            As in `portfolio`.
        time : str or False, optional
            The column of periods, if the fit cannot tell which it is. False says that there is none.
        periods_per_year : float, optional
            For discounting and the 12-month loss. By default it is read from the periods' labels.
        draws : int, optional
            The number of paths, where effects persist. By default 3,000 to 50,000, by the size of the book.
        seed : int or Generator, default 0
        uncertainty : bool or "robust", default False
            As in `portfolio`.
        event : label, optional
            After a multinomial fit, the outcome that is a default. The first outcome is staying in the book, and
            any other ends a loan with no loss.

        Returns
        -------
        Forecast
            With `cumulative`, `marginal`, `conditional` and `ecl`.

        Examples
        --------
        >>> import glmmcov as gc
        >>> loans, truth = gc.datasets.make_credit(5000, industries=3)
        >>> fit = gc.glmer(truth.formula, loans, "binomial")
        >>> base, slump = gc.Scenario({"output_gap": 0}, 0.8), gc.Scenario({"output_gap": [-3, -2, -1, 0]}, 0.2)
        >>> fit.forecast(loans.head(), 4, {"base": base, "slump": slump}).cumulative.shape
        (5, 4)
        """
        options = {"weights": weights, "by_period": by_period, "exposure": exposure, "lgd": lgd, "discount": discount}
        options |= {"count": count, "offset": offset, "time": time, "periods_per_year": periods_per_year}
        design = at_fitted_dispersion(self._design, self._estimates)
        options |= {"draws": draws, "seed": seed, "uncertainty": uncertainty, "event": event}
        return forecast(design, self._estimates, book, periods, scenarios, **options)

    def backtest(
        self,
        start: Any,
        *,
        horizon: int = 1,
        by: Any = None,
        level: float = 0.9,
        time: str | None = None,
        uncertainty: bool | str = True,
        draws: int = 10_000,
        seed: Seed = 0,
        progress: bool | None = None,
        event: Any = None,
    ) -> Backtest:
        """Predict each period from a fit to the periods before it, and compare it with what happened.

        The response may be defaults, counts or rates. The forecasts are scored beside those of last period's rate and
        of independent defaults. A period whose past cannot be fitted is skipped, with a warning.

        Every fit learns its levels and transforms, such as `scale`, from its own past. The covariates of
        the period that is predicted are taken as known.

        Parameters
        ----------
        start : label
            The first period to predict.
        horizon : int, default 1
            How many periods before each one the data that predict it end.
        by : str, list of str or array, optional
            The groups to report on. By default those that D runs over, if there are any.
        level : float, default 0.9
            Of the predictive intervals.
        time : str, optional
            The data's column of periods, if the fit cannot tell which it is.
        uncertainty : bool or "robust", default True
            Whether the intervals count the errors of the estimates, as in `portfolio`.
        draws : int
            The number of scenarios behind each interval.
        seed : int or Generator, default 0
        progress : bool, optional
            Whether to show how the refits stand, after three seconds. By default they do in a terminal or a notebook.
        event : label, optional
            As in `forecast`.

        Returns
        -------
        Backtest
            With `table`, `scores`, `by_group`, `calibration` and `plot`.

        Examples
        --------
        >>> import glmmcov as gc
        >>> loans, truth = gc.datasets.make_credit(5000, industries=3)
        >>> fit = gc.glmer(truth.formula, loans, "binomial")
        >>> list(fit.backtest("2019Q4").table)[1:5]
        ['observed', 'expected', 'lower', 'upper']
        """
        options = {"horizon": horizon, "by": by, "level": level, "time": time, "event": event}
        options |= {"uncertainty": uncertainty, "draws": draws, "seed": seed}
        with showing_progress("backtest", progress):
            return backtest(self._design, self._engine, start, **options)

    def asset_correlation(self, level: float = 0.95, *, time: str | None = None) -> AssetCorrelation:
        """Return the correlations of two obligors' latent variables in one period, within and between groups.

        For a probit with one effect of variance σ² in each period, this is Vasicek's σ² / (1 + σ²).

        Parameters
        ----------
        level : float, default 0.95
            Of the intervals. They are Wald's, on the logit scale within a group and on Fisher's between groups.
        time : str, optional
            The column of periods, if the fit cannot tell which it is.

        Returns
        -------
        AssetCorrelation
            With `table` and `matrix`.

        Examples
        --------
        >>> import glmmcov as gc
        >>> loans, truth = gc.datasets.make_credit(5000, industries=3)
        >>> fit = gc.glmer(truth.formula, loans, "binomial")
        >>> list(fit.asset_correlation().table)
        ['estimate', 'se', 'lower', 'upper']
        """
        return asset_correlation(at_fitted_dispersion(self._design, self._estimates), self._estimates, level, time)

    def network(self, term: str | None = None, *, step: int | None = None) -> Network:
        """Return the network of dependence between a term's groups.

        Parameters
        ----------
        term : str, optional
            A key of `varcorr`. By default the term with `cov=sparse`, or the one that `D` refers to.
        step : int, optional
            A row of `path`, for the network at that penalty.

        Returns
        -------
        Network
            With `edges` and `partial_correlations`.

        Examples
        --------
        >>> import glmmcov as gc
        >>> loans, truth = gc.datasets.make_credit(5000, industries=3)
        >>> fit = gc.glmer("default ~ leverage + (1 | industry:quarter, cov=sparse(0.01))", loans, "binomial")
        >>> list(fit.network().edges)
        ['source', 'target', 'weight']
        """
        return network(self._design, self._estimates, term, step)

    def plot(
        self,
        kind: str | None = None,
        term: str | None = None,
        *,
        effects: Any = None,
        level: float = 0.95,
        seed: Seed = 0,
        ax: Any = None,
    ) -> Any:
        """Draw a figure, which needs matplotlib.

        Parameters
        ----------
        kind : "D", "correlation", "effects", "caterpillar", "residuals", "qq", "smooths" or "forest", optional
            A heat map of the covariance or the correlations; the effects over their replicates, in
            bands; the effects in rising order; quantile residuals against the fitted mean or the
            normal; the curves of `s()` in their bands; or the estimates of a meta-analysis over the pooled effect.
            By default "D" if there is a between-group term, and otherwise "residuals".
        term : str, optional
            A key of `varcorr`. By default, the term that `D` refers to. For "smooths", one of them.
        effects : label or list of labels, optional
            The rows of D to show. By default all; a caterpillar of slopes shows the first.
        level : float
            Of the bands and intervals.
        seed : int or Generator, default 0
            For the residuals of counts, which are randomised.
        ax : matplotlib.axes.Axes, optional

        Returns
        -------
        matplotlib.axes.Axes
            For several smooths, an array with one for each. `ax` may be such an array, and is otherwise divided.

        Examples
        --------
        >>> import glmmcov as gc
        >>> loans, truth = gc.datasets.make_credit(5000, industries=3)
        >>> fit = gc.glmer(truth.formula, loans, "binomial")
        >>> fit.plot("correlation").get_title()
        'Correlation of industry:quarter'
        """
        return plot_fit(self._design, self._estimates, kind, term, effects, level, seed, ax)

    def bootstrap(
        self,
        replications: int = 500,
        statistic: Callable[["Fit"], Any] | None = None,
        *,
        seed: Seed = None,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> Bootstrap:
        """Simulate new effects and responses, and refit each.

        Parameters
        ----------
        replications : int
        statistic : callable, optional
            Takes a fit and returns a number, array, Series or DataFrame. By default, every parameter.
        seed : int or Generator, optional
            With the same seed, the result is the same for any `n_jobs`.
        n_jobs : int, optional
            The number of processes, as in joblib.
        progress : bool, optional
            Whether to show a bar. By default it shows in a terminal or a notebook.

        Returns
        -------
        Bootstrap
            With `samples`, `se` and `confint`.

        Examples
        --------
        >>> import glmmcov as gc
        >>> loans, truth = gc.datasets.make_credit(5000, industries=3)
        >>> fit = gc.glmer(truth.formula, loans, "binomial")
        >>> fit.bootstrap(3, lambda refit: refit.fixef, seed=1, progress=False).samples.shape
        (3, 4)
        """
        measure: Any = partial(quantities.values, quantities.catalogue(self._design, self._estimates))
        measure = measure if statistic is None else partial(_of_fit, statistic, self._engine)
        warn_of_separation(self._estimates, "the bootstrap's errors and intervals")
        return bootstrap(self._design, self._estimates, self._engine, measure, replications, seed, n_jobs, progress)

    def study(
        self,
        engines: Any = None,
        replications: int = 200,
        *,
        fixef: Any = None,
        D: Any = None,
        family: Family | None = None,
        intervals: str = "wald",
        level: float = 0.95,
        seed: Seed = None,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> Study:
        """Find out whether engines are safe on this design, by simulating responses and refitting each.

        Parameters
        ----------
        engines : list or dict, optional
            As for `GLMM.compare`. By default, every engine that suits the model.
        replications : int
        fixef : dict, Series or array, optional
            The true fixed effects, where they are not to be this fit's.
        D : matrix or dict, optional
            The true covariance of the term that `fit.D` refers to, or of any terms by their keys.
        family : Family, optional
            This fit's family with another true parameter, such as `NegativeBinomial(theta=2)`.
        intervals : {"wald", "jackknife"}
            The intervals whose coverage is measured.
        level : float
        seed, n_jobs, progress
            As for `bootstrap`.

        Returns
        -------
        Study
            With each engine's bias, mean squared error and coverage.

        Examples
        --------
        >>> import glmmcov as gc
        >>> loans, truth = gc.datasets.make_credit(5000, industries=3)
        >>> fit = gc.glmer(truth.formula, loans, "binomial")
        >>> list(fit.study(["laplace", "pql"], replications=2, seed=1, progress=False).engines.index)
        ['laplace', 'pql']
        """
        self._design.require_rows("A study")
        truth = with_parameters(self._design, self._estimates, fixef, D, family)
        return study(self._design, truth, engines, intervals, level, replications, seed, n_jobs, progress)

    def refit(self, response: Any = None, engine: EngineLike | None = None, **options: Any) -> "Fit":
        """Fit the same design again, to another response or with another engine or options.

        Parameters
        ----------
        response : Series or array, optional
            A value for each row, in the form that `simulate` gives.
        engine : str or Engine, optional
            By default this fit's, with its options. Another keeps `reml=`, and no other option.
        **options
            For the engine, or `fixed=`. What this fit holds stays held, unless `fixed=` says otherwise.

        Returns
        -------
        Fit

        Examples
        --------
        >>> import glmmcov as gc
        >>> loans, truth = gc.datasets.make_credit(5000, industries=3)
        >>> fit = gc.glmer(truth.formula, loans, "binomial")
        >>> fit.refit(engine="pql").engine
        'pql'
        """
        design = self._design if response is None else with_response(self._design, response)
        return fit_design(*refitted(design, self._engine, engine, options))

    def update(self, formula: str | None = None, data: Any = None, **changes: Any) -> "Fit":
        """Fit a changed model.

        Parameters
        ----------
        formula : str, optional
            A dot stands for what was there, as in ". ~ . - x + (1 | firm)".
        data : DataFrame, optional
        **changes
            `family`, `link`, `weights`, `offset`, `ziformula`, `dispformula`, `residual`, `engine`, or the engine's
            options.

        Returns
        -------
        Fit

        Examples
        --------
        >>> import glmmcov as gc
        >>> loans, truth = gc.datasets.make_credit(5000, industries=3)
        >>> fit = gc.glmer(truth.formula, loans, "binomial")
        >>> list(fit.update(". ~ . - log_sales").fixef.index)
        ['Intercept', 'leverage', 'output_gap']
        """
        return fit_design(*updated(self._design, self._engine, formula, data, changes))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fit to a file that `glmmcov.load` reads. It holds no training rows.

        Parameters
        ----------
        path : str or path
            Any file there is replaced.

        Examples
        --------
        >>> import glmmcov as gc
        >>> loans, truth = gc.datasets.make_credit(5000, industries=3)
        >>> fit = gc.glmer(truth.formula, loans, "binomial")
        >>> import pathlib, tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     fit.save(pathlib.Path(folder, "loans.glmmcov"))
        """
        keys = [term.key for term in self._design.terms if term.size > 1 and is_quick_to_test(self._design, term)]
        reports = self._saved or saving.SavedReports(
            self.summary(),
            saving.usual_tests(keys, self.test_D),
            self._quick_checks,
            saving.usual_variances(self._design, self._estimates),
        )
        saving.save(path, at_fitted_dispersion(self._design, self._estimates), self._estimates, self.engine, reports)


def load(path: str | os.PathLike[str], functions: Mapping[str, Any] | None = None) -> Fit:
    """Read a fit that `Fit.save` wrote. No code in the file is run, beyond arithmetic and the known transforms.

    Parameters
    ----------
    path : str or path
    functions : dict, optional
        Your own functions, modules, structures or families that the fit uses, by name. A module or an object lets the
        file call its own functions, with any arguments. A dotted name, such as "np.sinc", allows just that one.

    Returns
    -------
    Fit
        It has no rows, so it cannot give residuals or be refitted.

    Raises
    ------
    FileError
        If the file is damaged or edited, has a newer format, or needs something that `functions` lacks.

    Examples
    --------
    >>> import glmmcov as gc
    >>> loans, truth = gc.datasets.make_credit(5000, industries=3)
    >>> fit = gc.glmer(truth.formula, loans, "binomial")
    >>> import pathlib, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     fit.save(pathlib.Path(folder, "loans.glmmcov"))
    ...     gc.load(pathlib.Path(folder, "loans.glmmcov")).D.equals(fit.D)
    True
    """
    return Fit(*saving.load(path, functions or {}))


def fit_design(design: Design, engine: Engine) -> Fit:
    """Run an engine, and warn of anything doubtful in its estimates."""
    design = with_solver(design, engine)
    with showing_progress(engine.name, getattr(engine, "progress", None)):
        estimates = run(engine, design)
    for message, category in diagnostics.doubts(estimates).items():
        warn(message, category)
    return Fit(design, estimates, engine)


def _of_fit(statistic: Callable[[Fit], Any], engine: Engine, design: Design, estimates: Estimates) -> Any:
    return statistic(Fit(design, estimates, engine))
