"""What needs the whole of the response's covariance under `residual=`: robust errors, and draws of the effects."""

from dataclasses import replace

import numpy as np

from glmmcov._arrays import FloatArray, IntArray
from glmmcov.design import Design
from glmmcov.engines import Estimates
from glmmcov.engines.from_estimates import correlated_point
from glmmcov.inference.correlated.noise import Noise
from glmmcov.likelihood.linalg.batched import cholesky_solve, summing
from glmmcov.likelihood.residuals.effects import predicted_effects


def cluster_influences(design: Design, estimates: Estimates, clusters: IntArray) -> FloatArray:
    """Return (X'V⁻¹X)⁻¹ times each cluster's X'V⁻¹(y − Xβ), in the internal units, with a column for each."""
    point = correlated_point(design, estimates)
    data, order = point.problem.all_data, point.problem.all_blocks.order
    scores = data[:, :-1] * point.variance.solve(data @ point.to_residuals[:, None], every_row=True)
    return cholesky_solve(point.information_factor, (summing(clusters[order], int(clusters.max()) + 1) @ scores).T)


def with_drawn_effects(design: Design, estimates: Estimates, rng: np.random.Generator) -> Estimates:
    """Return the estimates with a draw of the effects given the data, in place of their modes.

    That is the modes plus the error that they make on a simulated response.
    """
    point, drawn = correlated_point(design, estimates), [term.draw(rng) for term in estimates.terms]
    response = Noise.of(design, estimates).draw(rng)
    response += sum(term.rows.dot(effects) for term, effects in zip(design.terms, drawn, strict=True))
    predicted = predicted_effects(point, (response * point.problem.row_scale)[point.problem.all_blocks.order])
    parts = zip(estimates.terms, drawn, predicted, strict=True)
    return replace(estimates, terms=tuple(replace(own, modes=own.modes + true - found) for own, true, found in parts))
