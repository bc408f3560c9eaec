"""Predictions and their standard errors."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse, special

from glmmcov._arrays import FloatArray, IntArray, batches, dense
from glmmcov.design import Design, Table, Term
from glmmcov.design.building.in_memory import warn_undefined
from glmmcov.design.building.new_data import Rows, new_rows, training_rows
from glmmcov.design.building.new_places import with_new_places
from glmmcov.design.building.open_rows import left_out, open_rows
from glmmcov.design.building.trials import sampling_weights
from glmmcov.design.matrices.aliasing import stacked_factor
from glmmcov.design.matrices.model_matrix import ModelMatrix, entry_pairs
from glmmcov.design.terms.random_term import TermRows
from glmmcov.engines import Estimates, TermEstimates
from glmmcov.engines.from_estimates import at_estimates
from glmmcov.engines.kriging import in_batches
from glmmcov.errors import DataWarning, ModelError, warn
from glmmcov.families import Family
from glmmcov.families.links import Identity, Link, Log, Logit, normal_average
from glmmcov.inference.correlated.noise import relative_variances, with_own_variances
from glmmcov.inference.family_errors import joint_errors, parameter_slopes
from glmmcov.inference.hypotheses import critical_values
from glmmcov.inference.predictive import Normals, convolved, predictive_interval
from glmmcov.inference.satterthwaite import degrees_of_freedom
from glmmcov.likelihood.effects.factorization import Factorization
from glmmcov.likelihood.laplace.problem import Problem
from glmmcov.likelihood.laplace.working_model import WorkingPoint
from glmmcov.likelihood.linalg.batched import by_replicate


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
    """Return the rows' loadings on the effects that the fit has seen, in its internal units. No zero is stored."""
    parts = []
    for placement, fitted, term in zip(placements, estimates.terms, problem.layout.terms, strict=True):
        sides = [
            sparse.diags_array(weights) @ known.to_sparse(term.shape[0])
            for known, weights in interpolation_weights(placement, fitted)[0]
        ]
        parts.append(sum(sides[1:], sides[0]) @ by_replicate([term.shape[0]], [term.basis]))
    return sparse.csr_array(sparse.hstack(parts))


def mode_sensitivity(working: WorkingPoint, used: IntArray, directions: FloatArray | None = None) -> FloatArray:
    """Return SB for some effects: how far they fall as each coefficient rises, or along each of some directions."""
    problem = working.model.problem
    count = problem.n_fixed if directions is None else directions.shape[1]
    out = np.empty((len(used), count))
    for run in batches(count, problem.layout.n_effects):
        steps = np.eye(count, run.stop - run.start, k=-run.start) if directions is None else directions[:, run]
        internal = problem.design.basis.from_user(steps)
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


@dataclass(frozen=True, eq=False)
class Request:
    """What to predict, in the terms of `Fit.predict`.

    Attributes
    ----------
    level
        None if no interval is wanted.
    observed
        Whether the interval is for a response, and not for its mean.
    terms
        The positions of the random terms that are kept.
    beta
        The coefficients to predict at.
    """

    effects: str
    scale: str
    level: float | None
    observed: bool
    terms: tuple[int, ...]
    beta: FloatArray
    allow_new: bool
    offset: Any
    trials: Any

    @property
    def given_data(self) -> bool:
        """Whether the effects are predicted from the data."""
        return self.effects in ("conditional", "expected")


def predict_table(design: Design, estimates: Estimates, data: Any, request: Request) -> pd.DataFrame:
    """Return `predict` for a table in memory, or for the rows that were fitted if it is None."""
    fitted, weights, reduced = design, None, replace(design, terms=tuple(design.terms[k] for k in request.terms))
    if data is not None and request.effects != "zero":
        reduced = with_new_places(reduced, Table(data), required=not request.allow_new)
        widened = dict(zip(request.terms, reduced.terms, strict=True))
        design = replace(design, terms=tuple(widened.get(k, term) for k, term in enumerate(design.terms)))
    if data is None:
        rows = training_rows(reduced)
    elif request.effects == "expected":
        advice = None if request.allow_new else "Pass new_levels='population' to treat them as fresh draws."
        placed = open_rows(reduced, Table(data), request.offset, advice)
        warn_undefined(placed.values.undefined, "get no prediction")
        rows = placed.rows
    else:
        rows = new_rows(reduced, data, request.offset, request.effects, request.allow_new)
    if rows.terms and request.effects != "zero":
        kept = dict(zip(request.terms, rows.terms, strict=True))
        terms = [kept.get(k) or left_out(term, rows.fixed.n_rows) for k, term in enumerate(design.terms)]
        rows = replace(rows, terms=terms)
    else:
        rows = replace(rows, terms=[])
    if request.observed and data is None and request.trials is None:
        weights = with_own_variances(design, estimates).response.sampling_weights
        weights = weights * (1.0 if design.family.has_trials else estimates.dispersion or 1.0)
    elif request.observed:
        table = Table(design.source.frame if data is None else data)
        weights = sampling_weights(design, table, request.trials) / relative_variances(design, estimates, table)
        weights = weights[design.kept if data is None else rows.complete]
    if all(new is old for new, old in zip(design.terms, fitted.terms, strict=True)) or not rows.terms:
        return predict(fitted, estimates, rows, request, weights)
    parts = [
        predict(part, carried, some, request, None if weights is None else weights[at]).set_axis(at)
        for at, part, carried, some in in_batches(fitted, design, estimates, rows)
    ]
    table = pd.concat(parts).sort_index().set_axis(np.flatnonzero(rows.complete))
    return table.reindex(range(len(rows.index))).set_axis(rows.index)


def predict(
    design: Design, estimates: Estimates, rows: Rows, request: Request, weights: FloatArray | None = None
) -> pd.DataFrame:
    """Return the column "estimate" and, if a level is given, "se", "lower" and "upper"; for categories, of each."""
    family, link, scale = estimates.family, estimates.family.link, request.scale
    eta = linear_predictor(replace(estimates, beta=request.beta), rows, request.given_data)
    of_mean = scale in ("response", "mean")
    if of_mean and (outside := int((link.room(eta) <= 0).sum())):
        warn(
            f"The {link.name} link gives no {'positive mean' if link.positive else 'probability'} in {outside:,} rows, "
            f"whose eta is not {link.edge}. Fit with link={'log' if link.positive else 'logit'!r}.",
            DataWarning,
        )
    averaged = request.effects in ("marginal", "expected") and of_mean
    normals = effects_as_normals(design, estimates, rows, request.given_data) if averaged or request.observed else []
    if averaged and link.multiplicative:
        require_finite_mean(estimates, rows, request.given_data)
    categories = family.categories if scale == "response" and not request.observed else None

    def transform(values: FloatArray, at: Family = family) -> FloatArray:
        if scale == "link" or not len(values):
            return values
        own = rows.own(at)
        if not of_mean:
            return own.modelled("zi" if scale == "zero" else "disp")
        if not averaged:
            return own.mean(values) if categories is None else own.probabilities(values)
        average = own.marginal_mean if categories is None else partial(normal_average, own.probabilities)
        return np.sum([share * average(values + shift, spread) for share, shift, spread in normals], axis=0)

    columns = {"estimate": transform(eta)}
    if request.level is not None:
        conditional = request.given_data and bool(rows.terms)
        of_beta, of_effects = _variances(design, estimates, rows, conditional)
        se = np.sqrt(of_beta if averaged else of_beta + of_effects)
        if len(eta) and scale != "link" and family.parameters and not (of_mean and family.mean_is_the_links):
            step = 1e-5 * (eta if link.positive else 1.0)
            in_eta = (transform(eta + step) - transform(eta - step)) / (2 * step)
            in_family = parameter_slopes(partial(transform, eta), family)
            variance = _joint_variance(design, estimates, rows, conditional and of_mean, in_eta, in_family)
            columns["se"] = np.sqrt(variance + (0.0 if averaged else in_eta**2 * of_effects))
            on = Logit() if categories is not None or scale == "zero" else link if of_mean else Log()
            ends = _interval_on(Identity() if family.ordered and categories is None else on, columns, request.level)
        else:
            margin = se * critical_values(degrees_of_freedom(design, estimates, rows.fixed.to_sparse()), request.level)
            low, high, step = eta - margin, eta + margin, 1e-4 * se
            if link.edge and of_mean:
                low, high = (np.where(link.room(end) > 0, end, 0.0) for end in (low, high))
            with np.errstate(divide="ignore"):
                ends = np.sort([transform(low), transform(high)], axis=0)
            columns["se"] = se if scale == "link" else np.abs(transform(eta + step) - transform(eta - step)) / 2e-4
        if weights is not None and len(eta):
            normals_with_beta = [(share, shift, spread + of_beta) for share, shift, spread in normals]
            ends = predictive_interval(family, eta, normals_with_beta, weights, request.level, rows.submatrices)
        columns |= {"lower": ends[0], "upper": ends[1]}
    labels = pd.Index(list(columns))
    if categories is not None:
        labels = categories.copy() if request.level is None else pd.MultiIndex.from_product([labels, categories])
    table = np.full((len(rows.index), len(labels)), np.nan)
    if len(eta):
        table[rows.complete] = np.vstack(list(columns.values())).T
    return pd.DataFrame(table, index=rows.index, columns=labels)


def _interval_on(link: Link, columns: dict[str, FloatArray], level: float) -> FloatArray:
    """Return the ends of an interval that is symmetric on a link's scale, and so stays in range."""
    with np.errstate(all="ignore"):
        centre = link.predictor(columns["estimate"])
        margin = special.ndtri((1 + level) / 2) * columns["se"] / link.slope(centre)
        ends = np.array([centre - margin, centre + margin])
        ends = np.sort(link.mean(np.where(link.room(ends) > 0, ends, 0.0)), axis=0)
    return np.where(np.isfinite(centre), ends, columns["estimate"])


def _joint_variance(
    design: Design, estimates: Estimates, rows: Rows, conditional: bool, in_eta: FloatArray, in_family: FloatArray
) -> FloatArray:
    """Return a quantity's variance from the errors of β and the family's parameters, which both move the modes."""
    (root, following), p = joint_errors(design, estimates), rows.fixed.n_columns
    fixed, variance = rows.fixed.to_sparse(), np.zeros(in_eta.shape)
    if conditional:
        with at_estimates(design, estimates) as working:
            problem = working.model.problem
            loadings = known_loadings(problem, estimates, rows.terms)
            modes = (np.split(own, np.cumsum([term.modes.size for term in estimates.terms])) for own in following.T)
            shapes = [term.modes.shape for term in estimates.terms]
            internal = np.transpose([problem.effects_from_user(list(map(np.reshape, own, shapes))) for own in modes])
            moves = internal @ root[p:] - mode_sensitivity(working, np.arange(len(internal)), root[:p])
    for run in batches(rows.fixed.n_rows, len(root) * (in_eta.size // rows.fixed.n_rows)):
        changes = fixed[run] @ root[:p] + (loadings[run] @ moves if conditional else 0.0)
        variance[..., run] = ((in_eta[..., run, None] * changes + in_family[..., run, :] @ root[p:]) ** 2).sum(axis=-1)
    return variance


def require_finite_mean(estimates: Estimates, rows: Rows, given_data: bool) -> None:
    """Raise an error if some effects that are averaged over have t tails, whose exponential has no mean."""
    for fitted, placement in zip(estimates.terms, rows.terms, strict=False):
        is_drawn = placement.matrix.blocks and not (given_data and (placement.codes >= 0).all())
        if is_drawn and fitted.distribution is not None and fitted.distribution.inflation > 1:
            raise ModelError("Under the log link, t effects have no finite mean. Predict with effects='zero'.")


def effects_as_normals(design: Design, estimates: Estimates, rows: Rows, given_data: bool) -> Normals:
    """Return the distribution of each row's z'u: before any data, or else about its prediction from the data."""
    zeros = np.zeros(rows.fixed.n_rows)
    normals: Normals = [(1.0, zeros, zeros)]
    if given_data and any(place.times is not None or (place.codes >= 0).any() for place in rows.terms):
        posterior = _known_effects(design, estimates, rows, np.zeros((len(estimates.beta), 0)))[0]
        normals = [(1.0, zeros, np.maximum(posterior, 0.0))]
    for term, fitted, placement in zip(design.terms, estimates.terms, rows.terms, strict=False):
        left = interpolation_weights(placement, fitted)[1] if given_data else 1.0
        variance = prior_variance(term, fitted, placement, left, of_scale=True)
        parts = [(1.0, zeros, variance)]
        if fitted.distribution is not None and (variance.any() or fitted.separation):
            ones = sum((x.dot(np.ones(x.n_columns)) for x in placement.unplaced), zeros)
            ones = fitted.separation * (ones + left * placement.matrix.dot(np.ones(term.size)))
            latent, shares = fitted.distribution.nodes()
            parts = [
                (share, shift * ones, scale**2 * variance)
                for share, scale, shift in zip(shares, *fitted.distribution.scale_and_shift(latent), strict=True)
            ]
        normals = convolved(normals, parts)
    return normals


def _known_effects(
    design: Design, estimates: Estimates, rows: Rows, directions: FloatArray | None
) -> tuple[FloatArray, sparse.csr_array, FloatArray]:
    """Return z'Sz for each row, its loadings on the effects that the fit has seen, and their `mode_sensitivity`."""
    if estimates.residual is not None and (errors := estimates.residual.effects) is not None:
        parts = [
            placement.to_sparse(term.n_replicates) for placement, term in zip(rows.terms, design.terms, strict=True)
        ]
        loadings = sparse.csr_array(sparse.hstack(parts))
        return errors.variances(loadings), loadings, errors.falls if directions is None else errors.falls @ directions
    with at_estimates(design, estimates) as working:
        loadings = known_loadings(working.model.problem, estimates, rows.terms)
        variances, used = 1.0 * posterior_forms(loadings, working.factorization), np.unique(loadings.indices)
        return variances, loadings[:, used], mode_sensitivity(working, used, directions)


def _variances(design: Design, estimates: Estimates, rows: Rows, conditional: bool) -> tuple[FloatArray, FloatArray]:
    """Return the parts of η's prediction variance that come from β and from the effects, with D taken as known.

    The modes move against an error in β, by −SB, which the first part allows for.
    """
    n, p = rows.fixed.n_rows, rows.fixed.n_columns
    fixed, of_beta, of_effects = rows.fixed.to_sparse(), np.zeros(n), np.zeros(n)
    root = estimates.matching_root  # along its columns nothing cancels, even for a covariate far from zero
    if conditional:
        of_effects, loadings, falls = _known_effects(design, estimates, rows, root)
        for term, found, placement in zip(design.terms, estimates.terms, rows.terms, strict=True):
            of_effects += prior_variance(term, found, placement, interpolation_weights(placement, found)[1])
    for run in batches(n, p):
        if conditional and root is not None:
            of_beta[run] = ((fixed[run] @ root - loadings[run] @ falls) ** 2).sum(axis=1)
        else:
            slope = fixed[run].toarray() - loadings[run] @ falls if conditional else fixed[run]
            of_beta[run] = estimates.variances_of(slope)
    return np.maximum(of_beta, 0.0), np.maximum(of_effects, 0.0)


def posterior_forms(loadings: sparse.csr_array, factorization: Factorization) -> FloatArray:
    """Return z'Sz for each row: from S's diagonal blocks, and from solves for entries outside them."""
    if (known := factorization.row_variances(loadings)) is not None:
        return known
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
