"""Robust errors under `residual=`, which need the whole of the response's covariance."""

from glmmcov._arrays import FloatArray, IntArray, summing
from glmmcov.design import Design
from glmmcov.engines import Estimates
from glmmcov.engines.from_estimates import correlated_point
from glmmcov.likelihood.linalg.batched import cholesky_solve


def cluster_influences(design: Design, estimates: Estimates, clusters: IntArray) -> FloatArray:
    """Return (X'V⁻¹X)⁻¹ times each cluster's X'V⁻¹(y − Xβ), in the internal units, with a column for each."""
    point = correlated_point(design, estimates)
    data, order = point.problem.all_data, point.problem.all_blocks.order
    scores = data[:, :-1] * point.variance.solve(data @ point.to_residuals[:, None], every_row=True)
    return cholesky_solve(point.information_factor, (summing(clusters[order], int(clusters.max()) + 1) @ scores).T)
