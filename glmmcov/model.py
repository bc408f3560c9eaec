"""Models, and the functions that build and fit one in a single call."""

from typing import Any

import pandas as pd
from scipy import sparse

from glmmcov._caller import caller_scope
from glmmcov._encoding import encodable
from glmmcov._progress import showing_progress
from glmmcov.design import build_design, with_held
from glmmcov.engines.given_values import SearchEngine
from glmmcov.engines.registry import EngineLike, resolve_engine
from glmmcov.errors import ModelError
from glmmcov.families import Family, Link, resolve_family
from glmmcov.results.comparison import Comparison, compare
from glmmcov.results.fit import Fit, fit_design
from glmmcov.results.structures import StructureComparison, compare_structures
from glmmcov.results.tables import fixed_names


class GLMM:
    """A generalized linear mixed model on some data, ready to be fitted by any engine.

    Parameters
    ----------
    formula : str
        In lme4's language, with `cov=` for effects that are correlated between groups. A formula
        is code, so it must not come from an untrusted source.
    data : DataFrame
        Of pandas, polars, pyarrow or Dask, or a dict of columns. It is never changed. Rows with a
        missing value in any column that the model uses are left out.
    family : str or Family
        "gaussian", "t", "gamma", "inverse_gaussian", "tweedie", "beta", "ordbeta", "binomial",
        "betabinomial", "ordinal", "multinomial", "poisson", "nbinom1", "negative_binomial" (or "nbinom2"),
        "truncated_poisson", "truncated_nbinom1" or "truncated_nbinom2".
    link : str, optional
        By default the family's usual link.
    weights : str or array, optional
        Prior weights: trials for a binomial proportion, precisions for the Gaussian, gamma and
        inverse Gaussian, and otherwise multipliers of the log-density. A zero weight drops the row.
    offset : str or array, optional
        Added to the linear predictor, with any `offset()` in the formula.
    ziformula : str, optional
        A model for the log odds of an extra zero, such as "~ 1" or "~ x + (1 | g)". With a family that has
        no zeros of its own, this is a hurdle model.
    dispformula : str, optional
        A model for the logarithm of the family's σ, θ or φ, or of an ordinal response's latent scale.
    residual : str, optional
        For a Gaussian model, residuals that are correlated within groups, such as "us(visit | subject)". The
        structures are `us`, `cs`, `ar1`, `arma`, `toep` and `diag` over times, and `exp(x + y | g)`, `mat`, `sph` and
        `gau` over coordinates. With `by=arm` each arm has its own, and "ar1(col | row, serial=ar1)" is AR(1) × AR(1).
    sampling_variance : str, array or matrix, optional
        For a meta-analysis, the known variances of the rows' errors, so that no residual variance is estimated. If
        the errors are correlated, give a dense or sparse matrix over all the data's rows, or a list of its blocks.
    fixed : dict, optional
        Parameters to hold at given values, by their names in `Fit.parameters`.

    Attributes
    ----------
    formula : str
    family : Family
        With its link.
    nobs : int
        The number of rows used.
    y : Series
        Their response.
    X, Z : sparse array
        The matrices of the fixed and of the random effects.
    X_names : Index
        The names of the columns of `X`.

    Raises
    ------
    FormulaError, DataError, ModelError
        With the cause, before any fitting.

    Examples
    --------
    >>> import glmmcov as gc
    >>> loans, truth = gc.datasets.make_credit(5000, industries=3)
    >>> model = gc.GLMM(truth.formula, loans, "binomial")
    >>> model.X.shape, model.Z.shape
    ((5000, 4), (5000, 120))
    """

    def __init__(
        self,
        formula: str,
        data: Any,
        family: str | Family | type[Family] = "gaussian",
        *,
        link: str | Link | None = None,
        weights: Any = None,
        offset: Any = None,
        ziformula: str | None = None,
        dispformula: str | None = None,
        residual: str | None = None,
        sampling_variance: Any = None,
        fixed: Any = None,
    ) -> None:
        family = resolve_family(family, link)
        self._design = build_design(
            formula,
            data,
            family,
            weights,
            offset,
            caller_scope(),
            ziformula,
            dispformula,
            residual,
            fixed,
            sampling_variance,
        )

    @property
    def formula(self) -> str:
        """The formula."""
        return self._design.formula

    @property
    def family(self) -> Family:
        """The family and its link."""
        return self._design.family

    @property
    def nobs(self) -> int:
        """The number of rows used."""
        return self._design.n_rows

    @property
    def y(self) -> pd.Series:
        """The response of the rows used, on the data's index; proportions for the binomial."""
        self._design.require_rows("y")
        return pd.Series(self._design.response.y, self._design.index, name=self._design.response.name, copy=True)

    @property
    def X(self) -> sparse.csr_array:
        """The fixed-effects matrix, without aliased columns. It is built when asked for."""
        self._design.require_rows("X")
        return self._design.fixed.to_sparse()

    @property
    def X_names(self) -> pd.Index:
        """The names of the columns of `X`."""
        return fixed_names(self._design)

    @property
    def Z(self) -> sparse.csr_array:
        """The random-effects matrix. Its columns match the terms' `fit.ranef` tables, read row by row."""
        return self._design.random_matrix()

    def fit(self, engine: EngineLike = "auto", **options: Any) -> Fit:
        """Fit the model.

        Parameters
        ----------
        engine : str or Engine
            "laplace", "agq", "qmc", "mcem", "em", "2pl", "fe" or "pql"; see `glmmcov.engines`. "auto"
            is "laplace", or "qmc" for effects that are not normal.
        **options
            For the engine.

        Returns
        -------
        Fit

        Examples
        --------
        >>> import glmmcov as gc
        >>> loans, truth = gc.datasets.make_credit(5000, industries=3)
        >>> model = gc.GLMM(truth.formula, loans, "binomial")
        >>> model.fit("pql").engine
        'pql'
        """
        design = with_held(self._design, options.pop("fixed")) if "fixed" in options else self._design
        return fit_design(design, resolve_engine(engine, options, design))

    def compare(
        self,
        engines: Any = None,
        *,
        cov: Any = None,
        term: str | None = None,
        holdout: Any = None,
        time: str | None = None,
        progress: bool | None = None,
    ) -> Comparison | StructureComparison:
        """Fit the model with several engines, or under several covariance structures, and show them side by side.

        One that cannot fit the model, or fails, shows its reason, and the others still run.

        Parameters
        ----------
        engines : list or dict, optional
            Names or objects, or `{label: (engine, options)}`. By default, every engine that suits
            the model's form and size. With `cov`, the one engine to use.
        cov : list or dict, optional
            Structures, as objects or as a formula spells them: "diagonal", "factors(1)", or with the term's
            other options, "compound_symmetry, serial=ar1". A dict gives them labels.
        term : str, optional
            The key of the term that takes them. By default the only term, or the only between-group term.
            "residual" stands for the structure of `residual=`, and is the default in a model with no term.
        holdout : label, optional
            The first period to hold out. Each structure then gets the log score of
            `Fit.backtest` from that period on, which costs a fit for each period.
        time : str, optional
            The data's column of periods, if the model cannot tell which it is.
        progress : bool, optional
            Whether to show how the fits stand, after three seconds. By default they do in a terminal or a notebook.

        Returns
        -------
        Comparison or StructureComparison
            It shows as a table with a column for each engine, or a row for each structure.

        Examples
        --------
        >>> import glmmcov as gc
        >>> loans, truth = gc.datasets.make_credit(5000, industries=3)
        >>> model = gc.GLMM(truth.formula, loans, "binomial")
        >>> "pql" in model.compare(["laplace", "pql"]).summary()
        True
        """
        if cov is None and any(option is not None for option in (term, holdout, time)):
            raise ModelError("term=, holdout= and time= are for comparing structures, so pass cov= too.")
        with showing_progress("compare", progress):
            if cov is not None:
                return compare_structures(self._design, cov, engines, term, holdout, time)
            return compare(self._design, engines)

    def __repr__(self) -> str:
        return encodable(f"<GLMM {self.formula!r}, {self.family.name} ({self.family.link.name}), {self.nobs} rows>")


def glmer(
    formula: str,
    data: Any,
    family: str | Family | type[Family],
    *,
    link: str | Link | None = None,
    weights: Any = None,
    offset: Any = None,
    engine: EngineLike = "auto",
    ziformula: str | None = None,
    dispformula: str | None = None,
    residual: str | None = None,
    sampling_variance: Any = None,
    **options: Any,
) -> Fit:
    """Fit a generalized linear mixed model.

    Parameters
    ----------
    formula : str
        As in lme4, such as "y ~ x + (1 | firm)". A term such as `(1 | industry:quarter, cov=unstructured)` has effects
        that are correlated between groups. A formula is code, so it must not come from an untrusted source.
    data : DataFrame
        Of pandas, polars, pyarrow or Dask. Rows with a missing value in a column that the model uses are left out.
    family : str or Family
        The response's distribution, such as "binomial", "poisson" or "ordinal". `GLMM` lists them all.
    link : str, optional
        By default the family's usual link.
    weights, offset : str or array, optional
        A column's name, or a value for each row.
    engine : str or Engine, default "auto"
        The method of estimation. The default is maximum likelihood by Laplace's approximation, wherever that applies.
    ziformula, dispformula : str, optional
        Models for extra zeros and for the dispersion, such as "~ x".
    residual : str, optional
        Correlated residuals for a Gaussian model, such as "us(visit | subject)".
    sampling_variance : str, array or matrix, optional
        The known variances, or covariance matrix, of the estimates in a meta-analysis.
    **options
        Those of the engine, such as `reml=True`; see `GLMM.fit`.

    Returns
    -------
    Fit
        Print it to see its summary.

    Examples
    --------
    >>> import glmmcov as gc
    >>> loans, truth = gc.datasets.make_credit(5000, industries=3)
    >>> fit = gc.glmer("default ~ leverage + (1 | industry:quarter, cov=unstructured)", loans, "binomial")
    >>> fit.D.shape
    (3, 3)
    """
    model = GLMM(
        formula,
        data,
        family,
        link=link,
        weights=weights,
        offset=offset,
        ziformula=ziformula,
        dispformula=dispformula,
        residual=residual,
        sampling_variance=sampling_variance,
        fixed=options.pop("fixed", engine.fixed if isinstance(engine, SearchEngine) else None),
    )
    return model.fit(engine, **options)


def lmer(
    formula: str,
    data: Any,
    *,
    weights: Any = None,
    offset: Any = None,
    engine: EngineLike = "auto",
    dispformula: str | None = None,
    residual: str | None = None,
    sampling_variance: Any = None,
    **options: Any,
) -> Fit:
    """Fit a linear mixed model, by REML unless `reml=False`.

    Parameters
    ----------
    formula, data, weights, offset, dispformula, residual, sampling_variance
        As for `GLMM`.
    engine, **options
        As for `GLMM.fit`.

    Returns
    -------
    Fit
        Print it to see its summary.

    Examples
    --------
    >>> import glmmcov as gc
    >>> loans, truth = gc.datasets.make_credit(5000, industries=3)
    >>> fit = gc.lmer("log(exposure) ~ log_sales + (1 | quarter)", loans)
    >>> fit.reml, round(fit.sigma, 1)
    (True, 0.5)
    """
    return glmer(
        formula,
        data,
        "gaussian",
        weights=weights,
        offset=offset,
        engine=engine,
        dispformula=dispformula,
        residual=residual,
        sampling_variance=sampling_variance,
        **options,
    )
