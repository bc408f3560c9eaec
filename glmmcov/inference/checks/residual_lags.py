"""Whether `residual=` has taken all of the correlation between a group's rows."""

from collections.abc import Iterator

import numpy as np
from scipy import special

from glmmcov.design import Design
from glmmcov.engines import Estimates
from glmmcov.inference.checks.finding import Finding
from glmmcov.inference.correlated.noise import Noise
from glmmcov.inference.residuals import quantile_residuals

_LAGS, _FEWEST_PAIRS = 5, 30
_SMALL_CORRELATION, _SMALL_KURTOSIS = 0.08, 0.5
# Rows, and entries of the groups' covariances, that a summary can afford.
_QUICK = 2_000_000
_FEW_VISITS = 15


def residual_findings(design: Design, estimates: Estimates, thorough: bool) -> Iterator[Finding]:
    """Yield "residual_correlation" and "residual_tails", from residuals that are independent under the model."""
    residual = design.residual
    if residual is None or residual.rows is None or not estimates.converged or estimates.no_residual:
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
    call = "fit.tidy(cluster=True)" if len(sizes) >= _FEWEST_PAIRS else "fit.bootstrap(200)"
    if products and residual.structure.name != "unstructured":
        statistic = float(sum(own.sum() ** 2 / (own @ own) for own in products))
        lag = int(np.argmax([own.sum() ** 2 / (own @ own) for own in products]))
        left, richer = float(products[lag].mean()), call
        if residual.times.factors and residual.groups.factors and not design.terms:
            group = residual.groups.name
            richer = (
                f"fit.update('. ~ . + (1 | {group})')" if residual.structure.name in ("ar1", "exponential") else call
            )
            if residual.size <= _FEW_VISITS and len(sizes) > 2 * residual.size and not design.submodels:
                richer = f"fit.update(residual={f'us({residual.times.name} | {group})'!r})"
        words = f"Under residual={residual.text!r}, rows {lag + 1} apart in a group keep a correlation of {left:.2f}."
        pvalue = float(special.chdtrc(len(products), statistic))
        yield Finding("residual_correlation", statistic, pvalue, abs(left) > _SMALL_CORRELATION, words, richer)
    if len(values) >= 100:
        kurtosis = float(np.mean(values**4) - 3)
        pvalue = float(special.ndtr(-3 * np.log1p(kurtosis / 3) / np.sqrt(24 / len(values))))
        words = f"The residuals have heavier tails than the normal (an excess kurtosis of {kurtosis:.1f})."
        yield Finding("residual_tails", kurtosis, pvalue, kurtosis > _SMALL_KURTOSIS, words, call)
