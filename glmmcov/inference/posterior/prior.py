"""What is known of effects without data: their variance and shape on each row, and fresh draws of them."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from glmmcov._arrays import FloatArray, IntArray, batches
from glmmcov.design import Design, Term
from glmmcov.design.building.new_data import Rows
from glmmcov.design.matrices.aliasing import stacked_factor
from glmmcov.design.matrices.model_matrix import ModelMatrix, entry_pairs
from glmmcov.design.terms.random_term import TermRows
from glmmcov.engines import Estimates, TermEstimates
from glmmcov.errors import ModelError
from glmmcov.inference.posterior.selection import NewReplicates

#: A mixture of normals for each row: each component's share, and each row's mean and variance in it.
Normals = Sequence[tuple[float, FloatArray, FloatArray]]
# A component with a smaller share changes no printed digit.
_LEAST_SHARE = 1e-9


def convolved(first: Normals, second: Normals) -> Normals:
    """Return the distribution of the sum of two independent mixtures."""
    components = []
    for share, mean, variance in first:
        for other_share, other_mean, other_variance in second:
            if share * other_share > _LEAST_SHARE:
                components.append((share * other_share, mean + other_mean, variance + other_variance))
    return components


def prior_variance(
    term: Term, fitted: TermEstimates, placement: TermRows, share: FloatArray | float = 1.0, of_scale: bool = False
) -> FloatArray:
    """Return a share of z'Dz for each row, and all of it for a new group. `of_scale` puts the scale matrix for D.

    A new group has no place in D. It gets the groups' mean covariance, and no correlation with them.
    """
    factor = fitted.scale_factor if of_scale else fitted.factor
    variance = np.zeros(placement.matrix.n_rows)
    if np.any(share):
        variance += share * _row_forms(placement.matrix, factor)
    for matrix in placement.unplaced:
        by_group = factor.reshape(term.size // matrix.n_columns, matrix.n_columns, -1)
        pooled = stacked_factor([block.T for block in by_group]).T / np.sqrt(len(by_group))
        variance += _row_forms(matrix, pooled)
    return variance


def _row_forms(matrix: ModelMatrix, factor: FloatArray) -> FloatArray:
    """Return z'ΛΛ'z for each row z."""
    loadings = matrix.to_sparse()
    if any(block.feature for block in matrix.blocks):  # z'Dz would cancel for a covariate far from zero
        forms = np.empty(matrix.n_rows)
        for run in batches(matrix.n_rows, factor.shape[1]):
            forms[run] = ((loadings[run] @ factor) ** 2).sum(axis=1)
        return forms
    row, first, second = entry_pairs(loadings, loadings)
    entries = (factor @ factor.T)[loadings.indices[first], loadings.indices[second]]
    products = loadings.data[first] * loadings.data[second] * entries
    return np.maximum(np.bincount(row, products, minlength=matrix.n_rows), 0.0)


def shock_normals(term: Term, fitted: TermEstimates, placement: TermRows, share: FloatArray | float) -> Normals:
    """Return the distribution of each row's z'u, for a share of a new draw of one term.

    Under `dist=` the draw is normal given one latent number, which sets its scale and shifts all its effects alike.
    """
    variance = prior_variance(term, fitted, placement, share, of_scale=True)
    if fitted.distribution is None or not (variance.any() or fitted.separation):
        return [(1.0, np.zeros(len(variance)), variance)]
    summed_loadings = share * placement.matrix.dot(np.ones(term.size))
    for matrix in placement.unplaced:
        summed_loadings += matrix.dot(np.ones(matrix.n_columns))
    latent, weights = fitted.distribution.nodes()
    scales, shifts = fitted.distribution.scale_and_shift(latent)
    return [
        (weight, shift * fitted.separation * summed_loadings, scale**2 * variance)
        for weight, scale, shift in zip(weights, scales, shifts, strict=True)
    ]


def prior_shares(placement: TermRows, fitted: TermEstimates) -> FloatArray | float:
    """Return the multiple of D that each row's replicate has before any data: its entry on the diagonal of K."""
    dependence = fitted.dependence
    if dependence.independent:
        return 1.0
    return np.where(placement.codes >= 0, dependence.variances[placement.codes], dependence.fresh_variance)


def prior_normals(design: Design, estimates: Estimates, rows: Rows) -> Normals:
    """Return the distribution of each row's z'u before any data."""
    zeros = np.zeros(rows.fixed.n_rows)
    normals: Normals = [(1.0, zeros, zeros)]
    for term, fitted, placement in zip(design.terms, estimates.terms, rows.terms, strict=False):
        normals = convolved(normals, shock_normals(term, fitted, placement, prior_shares(placement, fitted)))
    return normals


def require_finite_mean(estimates: Estimates, rows: Rows, given_data: bool) -> None:
    """Raise an error if some effects that are averaged over have t tails, whose exponential has no mean."""
    for fitted, placement in zip(estimates.terms, rows.terms, strict=False):
        is_known = given_data and (placement.codes >= 0).all()
        has_t_tails = fitted.distribution is not None and fitted.distribution.inflation > 1
        if has_t_tails and placement.matrix.blocks and not is_known:
            raise ModelError("Under the log link, t effects have no finite mean. Predict with effects='zero'.")


def prior_predictors(
    estimates: Estimates, rows: Rows, levels: Sequence[IntArray], rng: np.random.Generator
) -> Iterator[FloatArray]:
    """Yield Zu as (predictors, rows), each time with new effects for all the rows' replicates, fitted or not."""
    terms = []
    for fitted, placement, sharing in zip(estimates.terms, rows.terms, levels, strict=True):
        if fitted.dependence.independent:  # the fit's other replicates then need not be drawn
            placement = replace(placement, codes=np.full(len(sharing), -1))
        new, codes = NewReplicates.of(placement, sharing)
        terms.append((fitted, placement, new.given(fitted), replace(placement, codes=codes)))
    places = range(len(estimates.family.predictors))
    while True:
        total = np.zeros((len(places), rows.fixed.n_rows))
        for fitted, in_fitted, extension, in_new in terms:
            new_effects = extension.shocks(rng, 1).reshape(-1, len(fitted.factor))
            if not fitted.dependence.independent:
                fitted_effects = fitted.draw(rng)
                new_effects += extension.weights @ fitted_effects
                total += [in_fitted.of_predictors(place).dot(fitted_effects) for place in places]
            if len(new_effects):
                total += [in_new.of_predictors(place).dot(new_effects) for place in places]
        yield total
