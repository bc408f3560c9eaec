"""Cluster-robust (sandwich) covariance of the fixed effects."""

import numpy as np

from glmmcov._arrays import FloatArray, IntArray
from glmmcov.design import Design
from glmmcov.engines import Engine, Estimates
from glmmcov.engines.from_estimates import joint_point, open_problem
from glmmcov.inference.clusters.codes import cluster_codes
from glmmcov.inference.clusters.jackknife import jackknife_over
from glmmcov.inference.correlated.scores import cluster_influences
from glmmcov.inference.heteroscedastic import is_heteroscedastic
from glmmcov.inference.parameters import inverse_information
from glmmcov.inference.preconditions import warn_of_separation
from glmmcov.likelihood.optimize.constraints import unconstrained


def clustered_errors(
    design: Design, estimates: Estimates, engine: Engine, cluster: str | bool | None
) -> tuple[FloatArray, float]:
    """Return β's robust covariance, and its degrees of freedom. True and None stand for the default clusters.

    It is the sandwich of the clusters' scores, times G / (G − 1) for G clusters. The bread is the covariance that the
    fit's own errors come from: joint in β and θ, or for a Gaussian model that of generalised least squares.

    Estimates that maximise no smooth likelihood have no such scores. They get the jackknife over the same clusters,
    which estimates the same covariance.
    """
    warn_of_separation(estimates, "the robust errors")
    clusters = cluster_codes(design, None if isinstance(cluster, bool) else cluster)
    design.require_rows("A sandwich")
    if estimates.network or not estimates.maximised or estimates.loglik_method == "qmc":
        return jackknife_over(design, estimates, engine, clusters)

    count = int(clusters.max()) + 1
    influences = cluster_influences if design.residual else _influences
    influence = design.basis.to_user(influences(design, estimates, clusters))
    return influence @ influence.T * count / (count - 1), count - 1.0


def _influences(design: Design, estimates: Estimates, clusters: IntArray) -> FloatArray:
    """Return how far each cluster moves β, as a column for each: the inverse information times its score."""
    count = int(clusters.max()) + 1
    p = design.basis.size
    with open_problem(design, split_by=clusters) as problem:
        point = joint_point(problem, estimates)
        free = unconstrained(point)
        cluster_of_cell = clusters[problem.layout.row_of_cell].astype(np.int64)
        scores = free.cluster_scores(cluster_of_cell, count)
        if design.smooths:
            scores = _with_priors(scores, free.problem.penalty)
        if estimates.family.linear or estimates.family.known_variances or is_heteroscedastic(design):
            # β is uncorrelated with the variances, so only its own information counts.
            return np.linalg.solve(-free.approx_hessian[:p, :p], scores[:, :p].T)
        return inverse_information(point)[:p] @ scores.T


def _with_priors(scores: FloatArray, penalty: FloatArray) -> FloatArray:
    """Return the clusters' scores about their mean, and a further row for the prior of each penalised coefficient.

    The scores add up to the penalty's pull, and not to zero. The priors' rows count a smooth's bias in its errors,
    as the fit's own errors do.
    """
    count, width = scores.shape
    priors = np.sqrt(penalty * (count - 1) / count)[:, None] * np.eye(len(penalty), width)
    return np.vstack([scores - scores.mean(axis=0), priors[penalty > 0]])
