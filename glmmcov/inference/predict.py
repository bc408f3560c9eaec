"""Predictions and their standard errors."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import sparse

from glmmcov._arrays import FloatArray, IntArray, batches, dense
from glmmcov.design import Design, Term
from glmmcov.design.building.new_data import Rows
from glmmcov.design.matrices.aliasing import stacked_factor
from glmmcov.design.matrices.model_matrix import ModelMatrix, entry_pairs
from glmmcov.design.terms.random_term import TermRows
from glmmcov.engines import Estimates, TermEstimates
from glmmcov.engines.from_estimates import at_estimates
from glmmcov.errors import DataWarning, ModelError, warn
from glmmcov.inference.hypotheses import critical_values
from glmmcov.inference.satterthwaite import degrees_of_freedom
from glmmcov.likelihood.effects.factorization import Factorization
from glmmcov.likelihood.laplace.problem import Problem
from glmmcov.likelihood.laplace.working_model import WorkingPoint


def linear_predictor(estimates: Estimates, rows: Rows, conditional: bool) -> FloatArray:
    """Return η, with or without the effects' modes."""
    eta = rows.fixed.dot(estimates.beta)
    for placement, term in zip(rows.terms if conditional else (), estimates.terms, strict=False):
        eta += sum(weights * known.dot(term.modes) for known, weights in interpolation_weights(placement, term)[0])
    return eta if rows.offset is None else eta + rows.offset


def interpolation_weights(
    placement: TermRows, fitted: TermEstimates
) -> tuple[list[tuple[TermRows, FloatArray]], FloatArray]:
    """Return the known replicates that predict each row with their weights, and the share of D that they leave."""
    if fitted.chain is None or placement.times is None:
        return [(placement, np.ones(len(placement.codes)))], 1.0 * (placement.codes < 0)
    places, weights, left = fitted.chain.neighbours(placement.times)
    return [(replace(placement, codes=codes), share) for codes, share in zip(places, weights, strict=True)], left


def known_loadings(problem: Problem, estimates: Estimates, placements: Sequence[TermRows]) -> sparse.csr_array:
    """Return the rows' loadings on the effects that the fit has seen, in its internal units."""
    parts = []
    for placement, fitted, term in zip(placements, estimates.terms, problem.layout.terms, strict=True):
        sides = [
            sparse.diags_array(weights) @ known.to_sparse(term.shape[0])
            for known, weights in interpolation_weights(placement, fitted)[0]
        ]
        parts.append(
            sum(sides[1:], sides[0]) @ sparse.kron(sparse.identity(term.shape[0]), sparse.csr_array(term.basis), "csr")
        )
    return sparse.csr_array(sparse.hstack(parts))


def mode_sensitivity(working: WorkingPoint, used: IntArray) -> FloatArray:
    """Return SB for some effects: how far they fall as each of the user's coefficients rises."""
    problem = working.model.problem
    out = np.empty((len(used), problem.n_fixed))
    for run in batches(problem.n_fixed, problem.layout.n_effects):
        internal = problem.design.basis.from_user(np.eye(problem.n_fixed, run.stop - run.start, k=-run.start))
        out[:, run] = working.factorization.times_s(dense(working.model.cross @ internal))[used]
    return out


def prior_variance(
    term: Term, fitted: TermEstimates, placement: TermRows, share: FloatArray | float = 1.0, of_scale: bool = False
) -> FloatArray:
    """Return a share of z'Dz for each row, and all of it for a new group. `of_scale` puts the scale matrix for D.

    A new group has no place in D. It gets the groups' mean covariance, and no correlation with them.
    """
    factor = fitted.scale_factor if of_scale else fitted.factor
    variance = _row_forms(placement.matrix, factor) * share
    for matrix in placement.unplaced:
        by_group = factor.reshape(term.size // matrix.n_columns, matrix.n_columns, -1)
        pooled = stacked_factor([block.T for block in by_group]).T / np.sqrt(len(by_group))
        variance += _row_forms(matrix, pooled)
    return variance


def _row_forms(matrix: ModelMatrix, factor: FloatArray) -> FloatArray:
    loadings = matrix.to_sparse()
    if any(block.feature for block in matrix.blocks):  # z'Dz would cancel for a covariate far from zero
        runs = batches(matrix.n_rows, factor.shape[1])
        return np.concatenate([np.zeros(0), *(((loadings[run] @ factor) ** 2).sum(axis=1) for run in runs)])
    row, i, j = entry_pairs(loadings, loadings)
    terms = loadings.data[i] * loadings.data[j] * (factor @ factor.T)[loadings.indices[i], loadings.indices[j]]
    return np.maximum(np.bincount(row, terms, minlength=matrix.n_rows), 0.0)


def predict(
    design: Design, estimates: Estimates, rows: Rows, effects: str, scale: str, level: float | None
) -> pd.DataFrame:
    """Return the column "estimate" and, if a level is given, "se", "lower" and "upper"."""
    link = estimates.family.link
    eta = linear_predictor(estimates, rows, effects == "conditional")
    if link.positive and scale == "response" and (eta <= 0).any():
        warn(f"The inverse link gives no positive mean in {(eta <= 0).sum():,} rows. Fit with link='log'.", DataWarning)
    averaged = effects == "marginal" and scale == "response"
    normals = _as_normals(design, estimates, rows) if averaged else []

    def transform(values: FloatArray) -> FloatArray:
        if not averaged:
            return values if scale == "link" else estimates.family.mean(values)
        return np.sum(
            [share * estimates.family.marginal_mean(values + shift, variance) for share, shift, variance in normals],
            axis=0,
        )

    columns = {"estimate": transform(eta)}
    if level is not None:
        se = np.sqrt(_variance(design, estimates, rows, effects == "conditional" and bool(rows.terms)))
        freedom = degrees_of_freedom(design, estimates, rows.fixed.to_sparse())
        margin, step = critical_values(freedom, level) * se, 1e-4 * se
        low, high = eta - margin, eta + margin
        if link.positive and scale == "response":  # the mean is unbounded as η falls to zero
            low = np.maximum(low, 0.0)
        with np.errstate(divide="ignore"):
            ends = np.sort([transform(low), transform(high)], axis=0)
        through_link = se if scale == "link" else np.abs(transform(eta + step) - transform(eta - step)) / 2e-4
        columns |= {"se": through_link, "lower": ends[0], "upper": ends[1]}
    table = np.full((len(rows.index), len(columns)), np.nan)
    table[rows.complete] = np.column_stack(list(columns.values()))
    return pd.DataFrame(table, index=rows.index, columns=list(columns))


def _as_normals(design: Design, estimates: Estimates, rows: Rows) -> list[tuple[float, FloatArray, FloatArray]]:
    """Return the distribution of each row's z'u as a mixture of normals: their shares, means and variances."""
    normals = [(1.0, np.zeros(rows.fixed.n_rows), np.zeros(rows.fixed.n_rows))]
    for term, fitted, placement in zip(design.terms, estimates.terms, rows.terms, strict=False):
        variance = prior_variance(term, fitted, placement, of_scale=True)
        parts, ones = (
            [(1.0, 1.0, 0.0)],
            sum(x.dot(np.ones(x.n_columns)) for x in (placement.matrix, *placement.unplaced)),
        )
        if fitted.distribution is not None:
            if fitted.distribution.inflation > 1 and estimates.family.link.multiplicative:
                raise ModelError("Under the log link, t effects have no finite mean. Predict with effects='zero'.")
            latent, shares = fitted.distribution.nodes()
            parts = list(zip(shares, *fitted.distribution.scale_and_shift(latent), strict=True))
        normals = [
            (share * part, mean + fitted.separation * shift * ones, spread + scale**2 * variance)
            for share, mean, spread in normals
            for part, scale, shift in parts
            if share * part > 1e-9
        ]
    return normals


def _variance(design: Design, estimates: Estimates, rows: Rows, conditional: bool) -> FloatArray:
    """Return the variance of η's prediction error, with D taken as known.

    The modes move against an error in β, by −SB, so the two do not simply add.
    """
    n, p = rows.fixed.n_rows, rows.fixed.n_columns
    fixed, variance = rows.fixed.to_sparse(), np.zeros(n)
    if conditional:
        with at_estimates(design, estimates) as working:
            loadings = known_loadings(working.model.problem, estimates, rows.terms)
            variance += posterior_forms(loadings, working.factorization)
            used = np.unique(loadings.indices)
            loadings, falls = loadings[:, used], mode_sensitivity(working, used)
        for term, found, placement in zip(design.terms, estimates.terms, rows.terms, strict=True):
            variance += prior_variance(term, found, placement, interpolation_weights(placement, found)[1])
    for run in batches(n, p):
        slope = fixed[run].toarray() - loadings[run] @ falls if conditional else fixed[run]
        variance[run] += estimates.variances_of(slope)
    return np.maximum(variance, 0.0)


def posterior_forms(loadings: sparse.csr_array, factorization: Factorization) -> FloatArray:
    """Return z'Sz for each row: from S's diagonal blocks, and from solves for entries outside them."""
    layout = factorization.layout
    row, first, second = entry_pairs(loadings, loadings)
    i, j = loadings.indices[first], loadings.indices[second]
    entries, outside = np.zeros(len(row)), np.ones(len(row), dtype=bool)
    term_size = np.empty(layout.n_effects)
    for term, blocks in zip(layout.terms, factorization.variances, strict=True):
        a, b, k = i - term.effects.start, j - term.effects.start, term.width
        inside = (a >= 0) & (i < term.effects.stop) & (a // k == b // k)
        entries[inside] = blocks.reshape(-1, k)[a[inside], b[inside] % k]
        outside &= ~inside
        term_size[term.effects] = term.n_blocks * k
    # S is symmetric, so solve for the smaller term's columns, of which there are fewer.
    i, j = i[outside], j[outside]
    swap = term_size[i] < term_size[j]
    i, j = np.where(swap, j, i), np.where(swap, i, j)
    columns, which = np.unique(j, return_inverse=True)
    found = np.zeros(len(i))
    for run in batches(len(columns), layout.n_effects):
        units = np.zeros((layout.n_effects, run.stop - run.start))
        units[columns[run], np.arange(units.shape[1])] = 1.0
        here = (which >= run.start) & (which < run.stop)
        found[here] = factorization.times_s(units)[i[here], which[here] - run.start]
    entries[outside] = found
    return np.bincount(row, loadings.data[first] * loadings.data[second] * entries, minlength=loadings.shape[0])
