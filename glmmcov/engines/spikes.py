"""Likelihoods with no maximum: where a model reproduces some rows, their variance can fall to zero for ever."""

import numpy as np

from glmmcov.design import Design
from glmmcov.design.columns.frames import describe_rows
from glmmcov.design.terms.residual import Residual
from glmmcov.engines.estimates import Estimates
from glmmcov.errors import FitError, listing

# A standard deviation that is this small beside the usual one has collapsed, if the search has not converged.
_COLLAPSED = 1e-3
# A time takes part in a combination with more than this share of its squared length.
_PART = 0.01


def refuse_spike(design: Design, estimates: Estimates) -> None:
    """Raise an error that names the rows or times, if a search has ended on its way up such a spike."""
    # A family may stop its dispersion at some least value, where the search then seems to have converged.
    is_stopped = estimates.separated and not (estimates.family.discrete or estimates.reml)
    if estimates.converged and not is_stopped:
        return
    cause = _in_dispersion(design, estimates)
    if design.residual and estimates.residual and not cause:
        cause = _in_strata(design.residual, estimates.residual.theta)
    if cause:
        raise FitError(f"The likelihood has no maximum, and rises for ever as {cause}")


def _in_dispersion(design: Design, estimates: Estimates) -> str | None:
    if "disp" not in (design.submatrices or {}):
        return None
    logs = np.log(design.on_rows(estimates.family).modelled("disp"))
    # Whether a small or a large value means little noise depends on the family.
    is_extreme = ~(np.abs(logs - np.median(logs)) < -np.log(_COLLAPSED))
    if not is_extreme.any():
        return None
    matrix = (design.submatrices or {})["disp"]
    columns = matrix.transposed(slice(None))[:-1]
    names = [name for name, column in zip(matrix.names, columns, strict=False) if not column[~is_extreme].any()]
    through = f", through {listing(names)} of dispformula=" if names else ""
    return (
        f"the noise vanishes in {describe_rows(design.index, is_extreme)}{through}. The model reproduces their "
        "responses exactly. Merge that level with another in dispformula=, or leave those rows out."
    )


def _in_strata(residual: Residual, theta: np.ndarray) -> str | None:
    if residual.kernel is not None:
        return None
    covariances = residual.entries(theta, residual.least_support).reshape(-1, residual.size, residual.size)
    for stratum, covariance in enumerate(covariances):
        if cause := _in_residuals(residual, covariance):
            strata = residual.strata
            return f"{cause} That is where {strata.name} is {strata.labels[stratum]}." if strata else cause
    return None


def _in_residuals(residual: Residual, covariance: np.ndarray) -> str | None:
    sd = np.sqrt(np.maximum(np.diag(covariance), 0.0))
    if (constant := sd < _COLLAPSED * sd.max()).any():
        return (
            f"the residual variance at {listing(residual.levels[constant])} falls to zero. The model reproduces those "
            "rows exactly, as it does a change from baseline at the baseline. Leave them out."
        )
    variances, axes = np.linalg.eigh(covariance / np.outer(sd, sd))
    takes_part = (axes[:, variances < _COLLAPSED**2] ** 2).sum(axis=1) > _PART
    if not takes_part.any():
        return None
    return (
        f"a combination of the residuals at {listing(residual.levels[takes_part])} loses all its variance. One of them "
        "follows from the others, or the groups are too few. Leave it out, or choose a structure with fewer parameters."
    )
