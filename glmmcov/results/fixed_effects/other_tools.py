"""What other packages, and their users, ask of a fit: maketables' plug-in protocol, and statsmodels' names."""

from collections.abc import Callable
from typing import Any

import pandas as pd

from glmmcov.errors import GlmmcovError
from glmmcov.inference import parameters
from glmmcov.results.tables import group_counts

_STATSMODELS = {
    "params": "fit.fixef",
    "fe_params": "fit.fixef",
    "bse": "fit.se",
    "bse_fe": "fit.se",
    "conf_int": "fit.confint()",
    "cov_params": "fit.vcov",
    "tvalues": "fit.tidy()['statistic']",
    "pvalues": "fit.tidy()['pvalue']",
    "cov_re": "fit.varcorr",
    "vcomp": "fit.varcorr",
    "bse_re": "fit.tidy('random')",
    "random_effects": "fit.ranef",
    "random_effects_cov": "fit.ranef_se",
    "fittedvalues": "fit.fitted",
    "resid": "fit.residuals('response')",
    "resid_response": "fit.residuals('response')",
    "resid_pearson": "fit.residuals('pearson')",
    "resid_deviance": "fit.residuals('deviance')",
    "llf": "fit.loglik",
    "rsquared": "fit.r2()",
    "t_test": "fit.wald_test(hypothesis)",
    "f_test": "fit.wald_test(hypothesis)",
    "wald_test_terms": "fit.wald_terms()",
    "t_test_pairwise": "fit.emmeans(factor).pairs()",
    "get_prediction": "fit.predict(newdata, se=True)",
    "summary2": "fit.summary()",
}
# Beyond this many in one term, a table shows its correlations only when asked.
_MOST_CORRELATIONS = 3


def foreign_attribute(fit: Any, name: str) -> Any:
    """Return a part of maketables' protocol, or raise an error that gives our name for one of statsmodels'."""
    if name in _STATSMODELS:
        raise AttributeError(f"A fit has no {name!r}, which is statsmodels' name. Use {_STATSMODELS[name]}.")
    parts: dict[str, Callable[[], Any]] = {
        "__maketables_coef_table__": lambda: _coefficients(fit),
        "__maketables_depvar__": lambda: fit._design.response.name,
        "__maketables_fixef_string__": lambda: None,  # these are effects that were absorbed, and we absorb none
        "__maketables_var_labels__": lambda: None,
        "__maketables_vcov_info__": lambda: {"vcov_type": "model-based", "clustervar": None},
        "__maketables_stat__": lambda: lambda key: _statistic(fit, key),
        "__maketables_stat_labels__": lambda: {"ll": "Log-likelihood", "aic": "AIC", "bic": "BIC"},
        "__maketables_default_stat_keys__": lambda: ["N", "ll", "aic", *_random_part(fit, False)],
    }
    return parts[name]() if name in parts else object.__getattribute__(fit, name)


def _coefficients(fit: Any) -> pd.DataFrame:
    names = {"estimate": "b", "se": "se", "statistic": "t", "pvalue": "p", "lower": "ci95l", "upper": "ci95u"}
    table, narrower = fit.tidy().rename(columns=names), fit.tidy(level=0.9)
    table = table.assign(ci90l=narrower["lower"], ci90u=narrower["upper"], exp=fit.tidy(exponentiate=True)["estimate"])
    return table.rename_axis("Coefficient")


def _random_part(fit: Any, every: bool) -> dict[str, float]:
    """Return the variance components and the numbers of groups. maketables shows a key as its row's label."""
    design = fit._design
    wanted = [parameter for parameter in parameters.catalogue(design, fit._estimates) if parameter.kind != "fixed"]
    if not every:
        wanted = _without_many_correlations(wanted, design)
    counts = {f"Groups: {name}": count for name, count in group_counts(design).items()}
    return parameters.values(wanted, design, fit._estimates).to_dict() | counts


def _without_many_correlations(wanted: list[Any], design: Any) -> list[Any]:
    kept = [x for x in wanted if x.kind != "cor" or design.terms[x.term].size <= _MOST_CORRELATIONS]
    others = [x for x in kept if not x.name.startswith("cor(residual")]
    return others if len(kept) - len(others) > _MOST_CORRELATIONS else kept


def _statistic(fit: Any, key: str) -> Any:
    """Return a statistic, or None for one that this fit lacks, which maketables leaves blank."""
    statistics: dict[str, Callable[[], Any]] = {
        "N": lambda: fit.nobs,
        "ll": lambda: fit.loglik,
        "aic": lambda: fit.aic,
        "bic": lambda: fit.bic,
        "engine": lambda: fit.engine,
        "icc": fit.icc,
        "r2_marginal": lambda: fit.r2()["marginal"],
        "r2_conditional": lambda: fit.r2()["conditional"],
        "family": fit.family.describe,
    }
    try:
        value = statistics[key]() if key in statistics else _random_part(fit, True).get(key)
    except GlmmcovError:
        return None
    return None if pd.isna(value) else value
