"""Cluster-robust (sandwich) covariance of the fixed effects."""

import numpy as np

from glmmcov._arrays import FloatArray, IntArray
from glmmcov.design import Design
from glmmcov.design.columns import frames
from glmmcov.design.matrices import codes
from glmmcov.engines import Engine, Estimates
from glmmcov.engines.from_estimates import joint_point, open_problem
from glmmcov.errors import DataError, ModelError
from glmmcov.inference.correlated.scores import cluster_influences
from glmmcov.inference.parameters import inverse_information
from glmmcov.inference.preconditions import require_maximum, warn_of_separation
from glmmcov.likelihood.optimize.constraints import unconstrained


def cluster_codes(design: Design, cluster: str | None) -> IntArray:
    """Return each row's cluster: by a column or a term's grouping; by default the coarsest grouping."""
    if not design.has_independent_replicates:
        raise ModelError("Clusters must be independent, and serial= ties the periods together. Use the bootstrap.")
    groupings = {term.replicates.name: term.rows.codes for term in design.terms}
    if design.residual:
        design.require_rows("Clustering")
        groupings[design.residual.groups.name] = design.residual.fitted_rows.groups
    if cluster is None:
        if not groupings:
            raise ModelError("The model has no random term, so name the column to cluster by: cluster='firm'.")
        cluster = min(groupings, key=lambda name: groupings[name].max())
    if cluster in groupings:
        found = groupings[cluster]
    else:
        design.require_rows("Clustering by a column")
        labels = design.source.frame.column(cluster)[design.kept]
        if labels.hasnans:
            raise DataError(
                f"The cluster {cluster!r} is missing in {frames.describe_rows(design.index, labels.isna().to_numpy())}."
            )
        found = codes.encode(labels)[0]
    if found.max() == 0:
        raise DataError(f"{repr(cluster) if cluster else 'A covariance over all the rows'} is a single cluster.")
    for name, own in groupings.items():
        if len(codes.combine([own, found])[1][0]) > len(np.unique(own)):
            raise ModelError(
                f"Clusters must be independent, but levels of {name!r} span several of "
                f"{cluster!r}. Every grouping factor must be nested in the clusters."
            )
    return found


def clustered_errors(
    design: Design, estimates: Estimates, engine: Engine, cluster: str | bool | None
) -> tuple[FloatArray, float]:
    """Return β's robust covariance, and its degrees of freedom. True and None stand for the default clusters.

    It is the sandwich of the clusters' scores, times G / (G − 1) for G clusters. The bread is the covariance that the
    fit's own errors come from: joint in β and θ, or for a Gaussian model that of generalised least squares.
    """
    require_maximum(estimates, engine, "A sandwich of the likelihood's scores", "confint(method='jackknife')", True)
    warn_of_separation(estimates, "the robust errors")
    clusters = cluster_codes(design, None if isinstance(cluster, bool) else cluster)
    design.require_rows("A sandwich")
    count, influences = int(clusters.max()) + 1, cluster_influences if design.residual else _influences
    influence = design.basis.to_user(influences(design, estimates, clusters))
    return influence @ influence.T * count / (count - 1), count - 1.0


def _influences(design: Design, estimates: Estimates, clusters: IntArray) -> FloatArray:
    count, p = int(clusters.max()) + 1, design.basis.size
    with open_problem(design, split_by=clusters) as problem:
        point = joint_point(problem, estimates)
        scores = unconstrained(point).cluster_scores(clusters[problem.layout.row_of_cell].astype(np.int64), count)
        if estimates.family.linear:
            return np.linalg.solve(-unconstrained(point).approx_hessian[:p, :p], scores[:, :p].T)
        return inverse_information(point)[:p] @ scores.T
