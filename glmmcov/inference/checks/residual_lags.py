"""Whether `residual=` has taken all of the correlation between a group's rows."""

from collections.abc import Iterator

import numpy as np
from scipy import special

from glmmcov.design import Design
from glmmcov.design.terms.residual import Residual
from glmmcov.engines import Estimates
from glmmcov.errors import GlmmcovError
from glmmcov.inference.checks.finding import Finding
from glmmcov.inference.clusters.robust import cluster_codes
from glmmcov.inference.correlated.noise import Noise
from glmmcov.inference.residuals import quantile_residuals

_LAGS, _FEWEST_PAIRS = 5, 30
_SMALL = 0.08
# The entries of the groups' covariances, that a summary can afford.
_QUICK = 2_000_000
_FEW_VISITS = 15


def residual_findings(design: Design, estimates: Estimates, thorough: bool) -> Iterator[Finding]:
    """Yield a portmanteau test over the first few lags, of residuals that are independent under the model."""
    residual = design.residual
    if residual is None or residual.rows is None or not estimates.converged or estimates.no_residual:
        return
    if residual.structure.name == "unstructured":  # it leaves nothing to find
        return
    sizes = np.bincount(residual.rows.groups).astype(float)
    # Residuals from many fixed effects are correlated under any model.
    if 10 * design.fixed.n_columns > design.n_rows or (sizes @ sizes > _QUICK and not thorough):
        return
    values, blocks = quantile_residuals(design, estimates, 0)[0], Noise.of(design, estimates).blocks
    values = (values / np.sqrt(np.mean(values**2)))[blocks.order, None]
    views, lags = [stack.view(values) for stack in blocks.stacks], range(1, _LAGS + 1)
    products = [np.concatenate([(own[:, lag:] * own[:, :-lag]).ravel() for own in views]) for lag in lags]
    products = [own for own in products if len(own) >= _FEWEST_PAIRS]
    if not products:
        return
    squares = [own.sum() ** 2 / (own @ own) for own in products]
    statistic, worst = float(sum(squares)), int(np.argmax(squares))
    left, pvalue = float(products[worst].mean()), float(special.chdtrc(len(products), statistic))
    words = f"Under residual={residual.text!r}, rows {worst + 1} apart in a group keep a correlation of {left:.2f}."
    yield Finding("residual_correlation", statistic, pvalue, abs(left) > _SMALL, words, _advice(design, residual))


def _advice(design: Design, residual: Residual) -> str:
    """Return the call of a richer model where one is plain, or else of errors that do not rest on the structure."""
    group, time = residual.groups.name, residual.times.name
    if group and time and not design.terms:
        if residual.size <= _FEW_VISITS and len(residual.groups) > 2 * residual.size and not design.submodels:
            return f"fit.update(residual={f'us({time} | {group})'!r})"
        if residual.structure.name in ("ar1", "exponential", "diagonal"):
            return f"fit.update('. ~ . + (1 | {group})')"
    try:
        count = cluster_codes(design, None).max() + 1
    except GlmmcovError:
        return "fit.plot('residuals')"
    return "fit.tidy(cluster=True)" if count >= _FEWEST_PAIRS else "fit.tidy(method='jackknife')"
