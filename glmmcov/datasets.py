"""Simulated data with known parameters, for examples."""

from dataclasses import dataclass, replace
from itertools import product
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from glmmcov._arrays import FloatArray
from glmmcov.dependence import ar
from glmmcov.errors import ModelError
from glmmcov.families import Binomial
from glmmcov.inference.parallel import Seed, require_count
from glmmcov.likelihood.linalg.batched import symmetric_root

__all__ = ["Truth", "make_credit"]

_INDUSTRIES = ("construction", "manufacturing", "property", "retail", "services", "transport")
# Loans are up to six years old, in quarters. Their risk is highest after a year and a half, as is usual for firms.
_OLDEST = 24
_RISKIEST_AGE = 6
# The log odds of prepayment against staying: about 4% a quarter, and more in good times and for light debts.
_PREPAYMENT = pd.Series({"Intercept": -2.6, "leverage": -1.0, "log_sales": 0.0, "output_gap": 0.1})
# A shock to an industry's defaults lowers its prepayments by this share of itself. They also have shocks of this size.
_PREPAYMENT_RESPONSE = -0.5
_PREPAYMENT_SD = 0.15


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
    seasoning : Series or None
        What each age adds to the log odds of default, if the loans have ages.
    """

    formula: str
    link: str
    fixef: pd.Series
    D: pd.DataFrame
    ranef: pd.DataFrame
    rho: float = 0.0
    seasoning: pd.Series | None = None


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
    momentum: float = 0.0,
    seasoning: bool = False,
    prepayment: bool = False,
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
    momentum : float, default 0
        How much of the last change in the effects carries on, which makes them an AR(2). It is minus the second
        partial autocorrelation.
    seasoning : bool, default False
        Whether the loans have an `age` in quarters, with a hump in their risk.
    prepayment : bool, default False
        Whether they can also prepay, which they do less in bad quarters. `outcome` is then "stay", "default" or
        "prepay", and the truth is a multinomial's.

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
    for name, value in {"persistence": persistence, "momentum": momentum}.items():
        if not (isinstance(value, Real) and -1 < float(value) < 1):
            raise ModelError(f"{name}= must be a correlation between -1 and 1, not {value!r}.")
    if prepayment and link != "logit":
        raise ModelError(f"prepayment=True gives a multinomial, whose link is the logit, and not {link!r}.")
    levels = _levels(group_means, industries)
    to_mean = Binomial(link).link
    # Effects on the logit scale are this much larger than on the link's, for the same effect on a rare event.
    unit = 0.45 if link == "probit" else 1.0
    covariance = _covariance(D, industries, unit)
    partial = np.trim_zeros([persistence, -momentum], "b")  # the partial autocorrelations

    rng = np.random.default_rng(seed)
    effects = _in_time(rng.standard_normal((quarters, industries)) @ symmetric_root(covariance), partial)
    industry = rng.integers(industries, size=n)
    quarter = rng.integers(quarters, size=n)
    covariates = pd.DataFrame(
        {
            "leverage": rng.beta(4, 3, n),
            "log_sales": rng.normal(0, 1.5, n),
            "output_gap": rng.normal(0, 1.2, quarters)[quarter],
        }
    )
    luck = rng.random(n)
    exposure = np.round(100 * np.exp(0.6 * covariates["log_sales"] + rng.normal(0, 0.5, n)), 1)

    groups = pd.Index(_names(industries), name="industry")
    periods = pd.Index([f"{2010 + t // 4}Q{t % 4 + 1}" for t in range(quarters)], name="quarter")
    loans = pd.DataFrame(
        {
            "industry": pd.Categorical.from_codes(industry, groups.rename(None)),
            "quarter": pd.Categorical.from_codes(quarter, periods.rename(None), ordered=True),
            **covariates,
            "exposure": exposure,
        }
    )
    slopes = unit * pd.Series({"leverage": 2.0, "log_sales": -0.15, "output_gap": -0.2})
    intercept = float(to_mean.predictor(np.array(0.01)))
    eta = intercept + (covariates @ slopes).to_numpy() + effects[quarter, industry] + levels[industry]
    contrasts = {}
    if levels.any():
        contrasts = dict(zip("industry[T." + groups[1:] + "]", levels[1:] - levels[0], strict=True))
    truth = Truth(
        formula=_formula("outcome" if prepayment else "default", bool(contrasts), seasoning, len(partial)),
        link=link,
        fixef=pd.Series({"Intercept": intercept + levels[0], **contrasts, **slopes}),
        D=pd.DataFrame(covariance, groups, groups),
        ranef=pd.DataFrame(effects, periods, groups),
        rho=float(persistence),
    )

    # What follows is drawn last, so that all the above is the same with it and without it.
    if seasoning:
        loans["age"] = rng.integers(1, _OLDEST + 1, n)
        curve = unit * _seasoning_curve()
        truth = replace(truth, seasoning=curve)
        eta = eta + curve[loans["age"]].to_numpy()
    if not prepayment:
        loans.insert(0, "default", (luck < to_mean.mean(eta)).astype(int))
        return loans, truth
    further_shocks = _in_time(_PREPAYMENT_SD * rng.standard_normal(effects.shape), partial)
    of_prepayment = _PREPAYMENT_RESPONSE * effects + further_shocks
    prepay_eta = (covariates.assign(Intercept=1.0) @ _PREPAYMENT).to_numpy() + of_prepayment[quarter, industry]
    defaults, prepays, _ = special.softmax([eta, prepay_eta, np.zeros(n)], axis=0)
    codes = np.select([luck < defaults, luck < defaults + prepays], [1, 2], 0)
    loans.insert(0, "default", (codes == 1).astype(int))
    loans["outcome"] = pd.Categorical.from_codes(codes, ["stay", "default", "prepay"])
    return loans, _with_prepayment(truth, of_prepayment)


def _names(industries: int) -> list[str]:
    if industries <= len(_INDUSTRIES):
        return list(_INDUSTRIES[:industries])
    return [f"industry{k + 1:03d}" for k in range(industries)]


def _covariance(given: Any, industries: int, unit: float) -> FloatArray:
    """Return D. By default a third of each variance is common to all, and the rest is shared with the neighbours."""
    if given is None:
        position = np.arange(industries)
        sd = unit * (0.5 + 0.15 * np.cos(position))
        given = np.outer(sd, sd) * (0.35 + 0.65 * 0.5 ** np.abs(position[:, None] - position))
    covariance = np.array(given, dtype=float)
    is_symmetric = covariance.shape == (industries, industries) and np.allclose(covariance, covariance.T)
    if not is_symmetric or np.linalg.eigvalsh(covariance)[0] < -1e-10:
        raise ModelError(
            f"D must be a positive semi-definite matrix of {industries} by {industries}, as industries= says."
        )
    return covariance


def _in_time(independent: FloatArray, partial: list[float]) -> FloatArray:
    """Return rows of independent effects as an autoregression with these partial autocorrelations."""
    if not partial:
        return independent
    times = np.arange(float(len(independent)))
    return ar(len(partial)).at_times(times).at(np.arctanh(partial)).correlated(independent)


def _formula(response: str, has_means: bool, has_ages: bool, order: int) -> str:
    fixed = ["industry"] * has_means + ["leverage", "log_sales", "output_gap"] + ["s(age)"] * bool(has_ages)
    serial = ("", ", serial=ar1", ", serial=ar(2)")[order]
    return f"{response} ~ {' + '.join(fixed)} + (1 | industry:quarter, cov=unstructured{serial})"


def _seasoning_curve() -> pd.Series:
    """Return a hump over the ages whose mean is zero, as that of a fitted smooth is."""
    ages = pd.RangeIndex(1, _OLDEST + 1, name="age")
    relative = ages.to_numpy() / _RISKIEST_AGE
    hump = 1.5 * relative * np.exp(1 - relative)
    return pd.Series(hump - hump.mean(), ages)


def _with_prepayment(truth: Truth, effects: FloatArray) -> Truth:
    """Return the truth of the defaults and that of the prepayments as one, labelled as a multinomial's."""
    outcomes = ["default", "prepay"]
    names = pd.Index([f"{outcome}:{name}" for outcome, name in product(outcomes, truth.fixef.index)])
    coefficients = np.append(truth.fixef, _PREPAYMENT.reindex(truth.fixef.index, fill_value=0.0))
    # D has each industry's outcomes together.
    groups = pd.Index([f"{group}:{outcome}:Intercept" for group, outcome in product(truth.D.index, outcomes)])
    responses = np.array([1.0, _PREPAYMENT_RESPONSE])
    further_variances = np.tile([0.0, _PREPAYMENT_SD**2], len(truth.D))
    covariance = np.kron(truth.D, np.outer(responses, responses)) + np.diag(further_variances)
    both = np.stack([truth.ranef, effects], axis=-1).reshape(len(effects), -1)
    return replace(
        truth,
        fixef=pd.Series(coefficients, names),
        D=pd.DataFrame(covariance, groups, groups),
        ranef=pd.DataFrame(both, truth.ranef.index, groups),
    )


def _levels(given: Any, industries: int) -> FloatArray:
    levels = np.asarray(given)
    if levels.dtype.kind not in "iuf" or levels.shape not in ((), (industries,)) or not np.isfinite(levels).all():
        raise ModelError(f"group_means= must be a standard deviation, or a number for each of {industries} industries.")
    if levels.ndim:
        return levels.astype(float)
    # Not in the order of the list, along which D's correlations fall.
    even = np.linspace(-1, 1, industries)[np.argsort(np.cos(2.4 * np.arange(industries)))]
    return levels * even / even.std()
