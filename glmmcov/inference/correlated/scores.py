"""Robust errors under `residual=`, which need the whole of the response's covariance."""

from glmmcov._arrays import FloatArray, IntArray, summing
from glmmcov.design import Design
from glmmcov.engines import Estimates
from glmmcov.engines.from_estimates import correlated_point
from glmmcov.likelihood.linalg.batched import cholesky_solve


def cluster_influences(design: Design, estimates: Estimates, clusters: IntArray) -> FloatArray:
    """Return (X'V⁻¹X)⁻¹ times each cluster's X'V⁻¹(y − Xβ), in the internal units, with a column for each."""
    point = correlated_point(design, estimates)
    data = point.problem.all_data  # X and then the response, in the order of the blocks
    residuals = data @ point.to_residuals[:, None]
    by_row = data[:, :-1] * point.variance.solve(residuals, every_row=True)
    by_cluster = summing(clusters[point.problem.all_blocks.order], int(clusters.max()) + 1) @ by_row
    return cholesky_solve(point.information_factor, by_cluster.T)
