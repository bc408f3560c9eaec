"""The estimates of a small model with a regular maximum, for a fraction of the general search's fixed cost."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from glmmcov._arrays import FloatArray
from glmmcov.design import Design
from glmmcov.engines.estimates import Estimates, TermEstimates
from glmmcov.engines.to_estimates import fixed_estimates, method_in_words, traced
from glmmcov.likelihood.optimize.newton import ARRIVED
from glmmcov.likelihood.small.objectives import GeneralizedPoint, LinearPoint
from glmmcov.likelihood.small.search import Summit, climb, first_point, is_small, regular_ranks


def fit_small(design: Design, reml: bool, max_iterations: int) -> Estimates | None:
    """Return Laplace's estimates, or None. If they have not `converged`, the general search must go on from them."""
    if is_small(design) and (design.family.normal or not reml):
        with suppress(np.linalg.LinAlgError):
            summit = climb(first_point(design, reml), max_iterations)
            if regular := regular_ranks(summit):
                return _estimates(design, summit, *regular, reml)
            if design.family.linear and summit.is_flat:  # the general search tells which terms are not identified
                found = _estimates(design, summit, summit.point.factor, [term.size for term in design.terms], reml)
                return replace(found, converged=False)
    return None


def _estimates(design: Design, summit: Summit, factor: FloatArray, ranks: list[int], reml: bool) -> Estimates:
    point, model, family = summit.point, summit.model, design.family
    assert isinstance(point, LinearPoint | GeneralizedPoint)
    matrices, sigma = point.matrices, point.sigma
    if isinstance(point, LinearPoint):
        (beta, covariance), family = point.coefficients(), family.with_dispersion(sigma**2)
    else:
        beta, covariance = point.beta, np.linalg.inv(-model.hessian)[: matrices.p, : matrices.p]
    terms, variance = [], point.variance
    for basis, effects, at, rank in zip(matrices.bases, matrices.effects, matrices.slots, ranks, strict=True):
        term_factor = basis.dot(factor[at, at])
        size = len(basis)
        modes = sigma * point.scores[effects].reshape(-1, size).dot(factor[at, at]).dot(term_factor.T)
        blocks = np.einsum("tatb->tab", variance[effects, effects].reshape(len(modes), size, len(modes), size))
        spreads = np.sqrt(np.maximum(((basis @ blocks) * basis).sum(axis=-1), 0)) * term_factor.any(axis=1)
        terms.append(TermEstimates(sigma * term_factor, rank, modes, sigma * spreads))
    method = "exact" if family.normal else "laplace"
    return Estimates(
        **fixed_estimates(design.basis, beta, (covariance + covariance.T) / 2),
        terms=tuple(terms),
        family=family,
        loglik=point.value,
        loglik_method=method,
        converged=True,
        trace=traced(summit.iterations, point.sums.evaluations, model.decrement, ARRIVED),
        method=method_in_words(reml, method),
        maximised=True,
        reml=reml,
    )
