"""How much more the estimates of a meta-analysis differ than their sampling variances explain."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from glmmcov.design import Design
from glmmcov.engines import Estimates
from glmmcov.errors import ModelError
from glmmcov.inference.posterior import prior_variance
from glmmcov.likelihood.residuals.known import sampling_precision


@dataclass(frozen=True)
class Excess:
    """Cochran's Q, and the variances that I² compares.

    Attributes
    ----------
    typical
        The sampling variance of a typical estimate (Higgins & Thompson 2002).
    of_terms
        What each term adds to a true effect's variance, averaged over the rows.
    """

    Q: float
    df: int
    typical: float
    of_terms: pd.Series


def require_sampling_variances(design: Design, purpose: str) -> None:
    """Raise an error unless a design is that of a meta-analysis, and has its rows."""
    if not design.family.known_variances:
        raise ModelError(f"{purpose} is for a meta-analysis, and this model has no sampling_variance=.")
    design.require_rows(purpose)


def excess_variation(design: Design, estimates: Estimates) -> Excess:
    """Return Q = y'Py, and the typical variance df / tr(P), for P = W − WX(X'WX)⁻¹X'W and the known precision W."""
    precision = sampling_precision(design)
    x = design.basis.rows_to_internal(design.fixed.transposed(slice(None)).T)
    y = design.response.y - design.whole_offset
    weighted = precision @ x
    slopes = np.linalg.solve(x.T @ weighted, weighted.T)
    residuals = y - x @ (slopes @ y)
    trace = precision.trace() - np.sum(slopes.T * weighted)
    df = design.n_rows - x.shape[1]

    of_terms = {}
    for term, fitted in zip(design.terms, estimates.terms, strict=True):
        of_replicates = fitted.dependence.variances[term.rows.codes]
        of_terms[term.key] = prior_variance(term, fitted, term.rows, of_replicates).mean()
    typical = df / trace if df > 0 else np.nan
    return Excess(float(residuals @ (precision @ residuals)), df, float(typical), pd.Series(of_terms, dtype=float))
