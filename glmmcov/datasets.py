"""Simulated data with known parameters, for examples."""

from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from glmmcov._arrays import FloatArray
from glmmcov.dependence import ar1
from glmmcov.errors import ModelError
from glmmcov.families import Binomial
from glmmcov.inference.parallel import Seed, require_count
from glmmcov.likelihood.linalg.batched import symmetric_root

__all__ = ["Truth", "make_credit"]

_INDUSTRIES = ("construction", "manufacturing", "property", "retail", "services", "transport")


@dataclass(frozen=True, eq=False)
class Truth:
    """The parameters behind simulated data, labelled as a fit's are.

    Attributes
    ----------
    formula : str
        The model that generated the data.
    link : str
    fixef : Series
    D : DataFrame
        The covariance between industries.
    ranef : DataFrame
        The effects that were drawn: a row per quarter, a column per industry.
    rho : float
        The correlation between the effects of successive quarters.
    """

    formula: str
    link: str
    fixef: pd.Series
    D: pd.DataFrame
    ranef: pd.DataFrame
    rho: float = 0.0


def make_credit(
    n: int = 100_000,
    *,
    industries: int = 6,
    quarters: int = 40,
    D: Any = None,
    link: str = "logit",
    seed: Seed = 1,
    persistence: float = 0.0,
    group_means: Any = 0.0,
) -> tuple[pd.DataFrame, Truth]:
    """Simulate a loan book whose industries default together.

    Parameters
    ----------
    n : int
        The number of loan-quarters.
    industries, quarters : int
    D : array, optional
        The covariance of the industries' effects in one quarter. By default all industries share
        a business cycle, and neighbours in the list share more.
    link : {"logit", "probit", "cloglog"}
    seed : int or Generator, optional
    persistence : float, default 0
        The correlation ρ between the effects of successive quarters. Real books have about 0.7.
    group_means : float or array, default 0
        Each industry's own level of η, or one number for the standard deviation of evenly spread levels.

    Returns
    -------
    loans : DataFrame
        With the columns `default` (0 or 1; about 4% default), `industry`, `quarter`, `leverage`,
        `log_sales`, `output_gap` (one value per quarter) and `exposure`.
    truth : Truth

    Examples
    --------
    >>> import glmmcov as gc
    >>> loans, truth = gc.datasets.make_credit(5000, industries=3)
    >>> len(loans), truth.D.shape
    (5000, (3, 3))
    """
    require_count("n", n, bytes_each=150)  # seven columns, and the arrays that they are made from
    require_count("industries", industries, 2, most=2_000)  # the most rows of a D that can be fitted
    require_count("quarters", quarters, 2, most=10**6, bytes_each=3 * 8 * industries)
    if not (isinstance(persistence, Real) and -1 < float(persistence) < 1):
        raise ModelError(f"persistence= must be a correlation between -1 and 1, not {persistence!r}.")
    levels = _levels(group_means, industries)
    to_mean = Binomial(link).link
    rng = np.random.default_rng(seed)
    # Effects on the logit scale are this much larger than on the link's, for the same effect on a rare event.
    unit = 0.45 if link == "probit" else 1.0
    if D is None:
        position = np.arange(industries)
        sd = unit * (0.5 + 0.15 * np.cos(position))
        D = np.outer(sd, sd) * (0.35 + 0.65 * 0.5 ** np.abs(position[:, None] - position))
    covariance = np.array(D, dtype=float)
    is_symmetric = covariance.shape == (industries, industries) and np.allclose(covariance, covariance.T)
    if not is_symmetric or np.linalg.eigvalsh(covariance)[0] < -1e-10:
        raise ModelError(
            f"D must be a positive semi-definite matrix of {industries} by {industries}, as industries= says."
        )

    names = (
        _INDUSTRIES[:industries]
        if industries <= len(_INDUSTRIES)
        else [f"industry{k + 1:03d}" for k in range(industries)]
    )
    groups = pd.Index(names, name="industry")
    periods = pd.Index([f"{2010 + t // 4}Q{t % 4 + 1}" for t in range(quarters)], name="quarter")
    effects = rng.standard_normal((quarters, industries)) @ symmetric_root(covariance)
    if persistence:
        effects = ar1.at_times(np.arange(float(quarters))).at([np.arctanh(persistence)]).correlated(effects)
    industry, quarter = rng.integers(industries, size=n), rng.integers(quarters, size=n)
    covariates = pd.DataFrame(
        {
            "leverage": rng.beta(4, 3, n),
            "log_sales": rng.normal(0, 1.5, n),
            "output_gap": rng.normal(0, 1.2, quarters)[quarter],
        }
    )
    slopes = unit * pd.Series({"leverage": 2.0, "log_sales": -0.15, "output_gap": -0.2})
    intercept = float(to_mean.predictor(np.array(0.01)))
    eta = intercept + (covariates @ slopes).to_numpy() + effects[quarter, industry] + levels[industry]
    loans = pd.DataFrame(
        {
            "default": (rng.random(n) < to_mean.mean(eta)).astype(int),
            "industry": pd.Categorical.from_codes(industry, groups.rename(None)),
            "quarter": pd.Categorical.from_codes(quarter, periods.rename(None), ordered=True),
            **covariates,
            "exposure": np.round(100 * np.exp(0.6 * covariates["log_sales"] + rng.normal(0, 0.5, n)), 1),
        }
    )
    fixed, term = "leverage + log_sales + output_gap", "1 | industry:quarter, cov=unstructured"
    contrasts = {f"industry[T.{name}]": level - levels[0] for name, level in zip(names[1:], levels[1:], strict=True)}
    truth = Truth(
        formula=f"default ~ {'industry + ' * bool(levels.any())}{fixed} + ({term}{', serial=ar1' * bool(persistence)})",
        link=link,
        fixef=pd.Series({"Intercept": intercept + levels[0], **(contrasts if levels.any() else {}), **slopes}),
        D=pd.DataFrame(covariance, groups, groups),
        ranef=pd.DataFrame(effects, periods, groups),
        rho=float(persistence),
    )
    return loans, truth


def _levels(given: Any, industries: int) -> FloatArray:
    levels = np.asarray(given)
    if levels.dtype.kind not in "iuf" or levels.shape not in ((), (industries,)) or not np.isfinite(levels).all():
        raise ModelError(f"group_means= must be a standard deviation, or a number for each of {industries} industries.")
    if levels.ndim:
        return levels.astype(float)
    # Not in the order of the list, along which D's correlations fall.
    even = np.linspace(-1, 1, industries)[np.argsort(np.cos(2.4 * np.arange(industries)))]
    return levels * even / even.std()
