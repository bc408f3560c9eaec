"""The jackknife over replicates, for the fixed effects."""

import numpy as np

from glmmcov._arrays import FloatArray
from glmmcov.design import Design
from glmmcov.engines import Engine, Estimates
from glmmcov.errors import ModelError
from glmmcov.inference.robust import cluster_codes

# More replicates than this are left out in groups, which estimates the same variance.
_MOST_GROUPS = 100


def jackknife_covariance(design: Design, estimates: Estimates, engine: Engine) -> tuple[FloatArray, float]:
    """Return β's covariance from leaving out each level of the coarsest grouping, and its degrees of freedom."""
    if not design.terms:
        raise ModelError("The jackknife leaves out replicates, and this model has no random term.")
    clusters = cluster_codes(design, None).astype(np.intp) % _MOST_GROUPS
    betas = engine.leave_out(design, estimates, clusters)
    deviations, count = betas - betas.mean(axis=0), len(betas)
    return deviations.T @ deviations * (count - 1) / count, count - 1.0
