"""The jackknife over replicates, for the fixed effects."""

import numpy as np

from glmmcov._arrays import FloatArray, IntArray
from glmmcov.design import Design
from glmmcov.design.matrices.model_matrix import Block
from glmmcov.engines import Engine, Estimates
from glmmcov.errors import ModelError, SeparationWarning, listing, warn
from glmmcov.inference.clusters.codes import cluster_codes

# More replicates than this are left out in groups, which estimates the same variance.
_MOST_GROUPS = 100


def jackknife_covariance(design: Design, estimates: Estimates, engine: Engine) -> tuple[FloatArray, float]:
    """Return β's covariance from leaving out each level of the coarsest grouping, and its degrees of freedom."""
    clusters = cluster_codes(design, None) if design.terms or design.residual else _single_rows(design)
    return jackknife_over(design, estimates, engine, clusters)


def jackknife_over(
    design: Design, estimates: Estimates, engine: Engine, clusters: IntArray
) -> tuple[FloatArray, float]:
    """Return the same for any clusters in which the groupings are nested."""
    groups = _in_groups(design, estimates, clusters.astype(np.intp))
    # An engine's own way leaves out whole cells, and with no random term all the rows are in one.
    leave_out = type(engine).leave_out if design.terms else Engine.leave_out
    betas = leave_out(engine, design, estimates, groups)
    if names := _on_one_cluster(design, groups):
        warn(
            f"Some level of {listing(names)} has all its events in one replicate, and without that one it has no "
            "finite estimate. The jackknife's intervals for it mean nothing. Use method='profile'.",
            SeparationWarning,
        )
    count = len(betas)
    changes = betas - betas[0]  # so that a coefficient that is held has exactly no variance
    deviations = changes - changes.mean(axis=0)
    return deviations.T @ deviations * (count - 1) / count, count - 1.0


def _single_rows(design: Design) -> IntArray:
    """Return each row as a cluster, in a model with no grouping."""
    design.require_rows("The jackknife over rows")
    response = design.response
    is_binary = design.family.has_trials and not response.counted and np.isin(response.y, (0, 1)).all()
    repeats = response.weights if is_binary else design.family.multipliers(response)
    if (repeats != 1).any():
        raise ModelError(
            "With no random term the jackknife leaves out rows, and these weights make a row several observations. "
            "Repeat the rows, or use robust_se with a column of clusters."
        )
    return np.arange(design.n_rows)


def _in_groups(design: Design, estimates: Estimates, clusters: IntArray) -> IntArray:
    """Return each row's group of clusters. They are dealt at random from an order that is free of their labels."""
    count = int(clusters.max()) + 1
    if count <= _MOST_GROUPS:
        return clusters
    ranks = np.arange(count)
    if design.tally is None:
        # Any sum will do that differs between clusters whose rows differ.
        response = design.response
        fixed_part = design.fixed.dot(estimates.beta)
        sums = np.bincount(clusters, response.weights * (response.y + fixed_part - fixed_part.mean()))
        ranks = np.argsort(np.argsort(sums, kind="stable"))
    group_of_rank = np.random.default_rng(0).permutation(count) % _MOST_GROUPS
    return group_of_rank[ranks][clusters]


def _on_one_cluster(design: Design, clusters: IntArray) -> list[str]:
    """Return the factors and indicators with a level whose events, or whose failures, all lie in one cluster."""
    if design.tally or not (design.family.discrete and design.family.mass_at_zero):
        return []
    y = design.response.y
    outcomes = [y > 0] if design.response.trials is None else [y > 0, y < 1]
    count = int(clusters.max()) + 1

    names = []
    for block in design.fixed.blocks:
        levels = _levels_of(block)
        if levels is None:
            continue
        pairs = levels.astype(np.intp) * count + clusters
        clusters_by_level = [np.bincount(np.unique(pairs[rows]) // count) for rows in outcomes]
        if any((counts == 1).any() for counts in clusters_by_level):
            names.append(design.fixed.names[block.positions[0]].partition("[")[0])
    return names


def _levels_of(block: Block) -> np.ndarray | None:
    """Return each row's level, if some columns are a factor's or an indicator, and so can single one level out."""
    if block.values is None:
        levels = block.codes
    else:
        is_indicator = block.codes is None and np.isin(block.values, (0, 1)).all()
        levels = block.values if is_indicator else None
    is_trend = levels is not None and len(block.positions) < levels.max()
    return None if is_trend else levels
