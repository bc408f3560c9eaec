"""Whether `residual=` has taken all of the correlation between a group's rows."""

from collections.abc import Iterator

import numpy as np
from scipy import special

from glmmcov._arrays import FloatArray
from glmmcov.design import Design
from glmmcov.design.terms.residual import Residual
from glmmcov.engines import Estimates
from glmmcov.errors import GlmmcovError
from glmmcov.inference.checks.finding import Finding
from glmmcov.inference.clusters.codes import cluster_codes
from glmmcov.inference.correlated.noise import Noise
from glmmcov.inference.residuals import quantile_residuals

# A wrong structure shows most in the first lags, and a lag needs enough pairs for its sum to be normal.
_LAGS = 5
_FEWEST_PAIRS = 30
# A correlation below this moves the errors by under a tenth.
_SMALL = 0.08
# The entries of the groups' covariances, that a summary can afford.
_QUICK = 2_000_000
# Residuals from many fixed effects are correlated under any model, so each needs this many rows.
_ROWS_BY_COLUMN = 10
# An unstructured covariance is advised up to this many visits, and robust errors from this many clusters.
_FEW_VISITS = 15
_MANY_CLUSTERS = 30


def residual_findings(design: Design, estimates: Estimates, thorough: bool) -> Iterator[Finding]:
    """Yield a portmanteau test over the first few lags, of residuals that are independent under the model."""
    residual = design.residual
    if residual is None or not _applies(design, residual, estimates, thorough):
        return
    products = _lagged_products(design, estimates)
    if not products:
        return

    squared_z = [of_lag.sum() ** 2 / (of_lag @ of_lag) for of_lag in products]
    statistic = float(sum(squared_z))
    pvalue = float(special.chdtrc(len(products), statistic))
    worst = int(np.argmax(squared_z))
    left = float(products[worst].mean())
    words = f"Under residual={residual.text!r}, rows {worst + 1} apart in a group keep a correlation of {left:.2f}."
    yield Finding("residual_correlation", statistic, pvalue, abs(left) > _SMALL, words, _advice(design, residual))


def _applies(design: Design, residual: Residual, estimates: Estimates, thorough: bool) -> bool:
    if residual.rows is None or not estimates.converged or estimates.no_residual:
        return False
    if residual.structure.name == "unstructured":  # it leaves nothing to find
        return False
    if not residual.times.factors:  # the lags would be those of the table's order, which means nothing
        return False
    sizes = np.bincount(residual.rows.groups).astype(float)
    return _ROWS_BY_COLUMN * design.fixed.n_columns <= design.n_rows and (thorough or sizes @ sizes <= _QUICK)


def _lagged_products(design: Design, estimates: Estimates) -> list[FloatArray]:
    """Return, for each lag that has enough pairs, the products of the standardised residuals that far apart."""
    residuals = quantile_residuals(design, estimates, 0)[0]
    blocks = Noise.of(design, estimates).blocks
    in_order = (residuals / np.sqrt(np.mean(residuals**2)))[blocks.order, None]
    by_pattern = [stack.view(in_order) for stack in blocks.stacks]

    found = []
    for lag in range(1, _LAGS + 1):
        products = np.concatenate([(groups[:, lag:] * groups[:, :-lag]).ravel() for groups in by_pattern])
        if len(products) >= _FEWEST_PAIRS:
            found.append(products)
    return found


def _advice(design: Design, residual: Residual) -> str:
    """Return the call of a richer model where one is plain, or else of errors that do not rest on the structure."""
    group = residual.groups.name
    time = residual.times.name
    by = f", by={residual.strata.name}" if residual.strata else ""
    if group and time and not design.terms and not residual.serial:
        if residual.size <= _FEW_VISITS and len(residual.groups) > 2 * residual.size and not design.submodels:
            return f"fit.update(residual={f'us({time} | {group}{by})'!r})"
        if residual.structure.name in ("ar1", "exponential", "diagonal"):
            return f"fit.update('. ~ . + (1 | {group})')"
    try:
        count = cluster_codes(design, None).max() + 1
    except GlmmcovError:
        return "fit.plot('residuals')"
    return "fit.tidy(cluster=True)" if count >= _MANY_CLUSTERS else "fit.tidy(method='jackknife')"
