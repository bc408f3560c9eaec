"""The jackknife over replicates, for the fixed effects."""

import numpy as np

from glmmcov._arrays import FloatArray, IntArray
from glmmcov.design import Design
from glmmcov.engines import Engine, Estimates
from glmmcov.errors import ModelError, SeparationWarning, listing, warn
from glmmcov.inference.clusters.robust import cluster_codes

# More replicates than this are left out in groups, which estimates the same variance.
_MOST_GROUPS = 100


def jackknife_covariance(design: Design, estimates: Estimates, engine: Engine) -> tuple[FloatArray, float]:
    """Return β's covariance from leaving out each level of the coarsest grouping, and its degrees of freedom."""
    if not (design.terms or design.residual):
        raise ModelError("The jackknife leaves out replicates, and this model has no random term.")
    clusters = cluster_codes(design, None).astype(np.intp) % _MOST_GROUPS
    betas = engine.leave_out(design, estimates, clusters)
    if names := _on_one_cluster(design, clusters):
        warn(
            f"Some level of {listing(names)} has all its events in one replicate, and without that one it has no "
            "finite estimate. The jackknife's intervals for it mean nothing. Use method='profile'.",
            SeparationWarning,
        )
    count = len(betas)
    changes = betas - betas[0]  # so that a coefficient that is held has exactly no variance
    deviations = changes - changes.mean(axis=0)
    return deviations.T @ deviations * (count - 1) / count, count - 1.0


def _on_one_cluster(design: Design, clusters: IntArray) -> list[str]:
    """Return the factors and indicators with a level whose events, or whose failures, all lie in one cluster."""
    if design.tally or not (design.family.discrete and design.family.mass_at_zero):
        return []
    y, count, names = design.response.y, int(clusters.max()) + 1, []
    outcomes = [y > 0] if design.response.trials is None else [y > 0, y < 1]
    for block in design.fixed.blocks:
        is_indicator = block.codes is None and block.values is not None and np.isin(block.values, (0, 1)).all()
        levels = block.values if is_indicator else block.codes if block.values is None else None
        if levels is None or len(block.positions) < levels.max():  # a trend over the levels cannot single one out
            continue
        keys = levels.astype(np.intp) * count + clusters
        if any((np.bincount(np.unique(keys[rows]) // count) == 1).any() for rows in outcomes):
            names.append(design.fixed.names[block.positions[0]].partition("[")[0])
    return names
