"""A fit's estimates, carried over to places that it has not seen.

A new place is an effect with no rows. Once D has a row for it, its prediction, its error and its dependence on the
others follow from the same code as those of any other effect.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from glmmcov._arrays import FloatArray, IntArray, Matrix
from glmmcov.design import Design, Table, Term
from glmmcov.design.building.new_data import Rows
from glmmcov.design.building.new_places import with_new_places, with_some_places
from glmmcov.design.terms.random_term import TermRows
from glmmcov.design.terms.term_options import MAX_SIZE
from glmmcov.engines.estimates import Estimates, TermEstimates
from glmmcov.errors import ModelError
from glmmcov.likelihood.effects.cells import Layout
from glmmcov.likelihood.laplace.saved_sums import SavedPass
from glmmcov.likelihood.linalg.batched import by_replicate

_FEWEST_AT_ONCE = 100


def kriged(design: Design, estimates: Estimates, data: Any) -> tuple[Design, Estimates]:
    """Return a fit with all the new places of a table, for draws that must be joint."""
    if not any(term.structure.over_lone_factor for term in design.terms):
        return design, estimates
    wider = with_new_places(design, Table(data))
    if (size := max(term.size for term in wider.terms)) > 2 * MAX_SIZE:
        raise ModelError(f"With the new places, D would have {size:,} rows, and the limit is {2 * MAX_SIZE:,}.")
    return wider, carried_over(design, wider, estimates)


def in_batches(
    design: Design, wider: Design, estimates: Estimates, rows: Rows
) -> Iterator[tuple[IntArray, Design, Estimates, Rows]]:
    """Yield some of the complete rows, with a fit that has just their new places, so that a map costs linear time."""
    widened = [k for k, term in enumerate(design.terms) if wider.terms[k].size > term.size]
    loadings = {k: rows.terms[k].matrix.to_sparse()[:, design.terms[k].size :] for k in widened}
    batch = np.zeros(rows.fixed.n_rows, dtype=int)
    for k, own in loadings.items():
        entries = own.tocoo()
        np.maximum.at(batch, entries.row, entries.col // max(design.terms[k].size, _FEWEST_AT_ONCE))
    for at in (np.flatnonzero(batch == number) for number in np.unique(batch)):
        terms, placements = list(wider.terms), [_taken(own, at) for own in rows.terms]
        for k, own in loadings.items():
            used = np.append(np.arange(design.terms[k].size), design.terms[k].size + np.unique(own[at].indices))
            terms[k] = with_some_places(terms[k], used)
            placements[k] = replace(placements[k], matrix=placements[k].matrix.select(used))
        part = replace(wider, terms=tuple(terms))
        offset = None if rows.offset is None else rows.offset[at]
        submatrices = rows.submatrices and {role: own.take(at) for role, own in rows.submatrices.items()}
        some = Rows(
            rows.index[rows.complete][at], np.ones(len(at), bool), rows.fixed.take(at), offset, placements, submatrices
        )
        yield at, part, carried_over(design, part, estimates), some


def _taken(rows: TermRows, at: IntArray) -> TermRows:
    unplaced, times = tuple(own.take(at) for own in rows.unplaced), None if rows.times is None else rows.times[at]
    return TermRows(rows.codes[at], rows.matrix.take(at), unplaced, times)


def carried_over(design: Design, wider: Design, estimates: Estimates) -> Estimates:
    """Return the estimates for a design whose spatial terms have further places."""
    if wider is design:
        return estimates
    parts = [_extended(*three) for three in zip(design.terms, wider.terms, estimates.terms, strict=True)]
    terms, weights, left = zip(*parts, strict=True)
    counts = [term.n_replicates for term in design.terms]
    changes: dict[str, Any] = {"terms": terms, "expansion": None}
    if estimates.kept is not None:
        kept, padding = estimates.kept, by_replicate(counts, (np.eye(*own.shape) for own in weights))
        laplace = _padded(kept.laplace, padding, weights)
        linear = kept.linear and _padded(kept.linear, padding, weights)
        errors = kept.joint_errors and (kept.joint_errors[0], by_replicate(counts, weights) @ kept.joint_errors[1])
        changes["kept"] = replace(kept, laplace=laplace, linear=linear, joint_errors=errors)
    if estimates.spread is not None and any(term.rows.matrix.blocks[0].feature for term in design.terms):
        changes["spread"] = _rescaled(design, wider, estimates)
    if estimates.residual is not None and estimates.residual.effects is not None:
        effects = estimates.residual.effects.mapped(by_replicate(counts, weights), by_replicate(counts, left))
        changes["residual"] = replace(estimates.residual, effects=effects)
    return replace(estimates, **changes)


def _extended(term: Term, wider: Term, fitted: TermEstimates) -> tuple[TermEstimates, FloatArray, FloatArray]:
    """Return a term's estimates, each effect's regression on the fit's own, and the covariance that those leave."""
    if wider.size == term.size:
        return fitted, np.eye(term.size), np.zeros((term.size,) * 2)
    try:
        scale = wider.structure.factor(term.structure.fit_factor(fitted.scale_factor), wider.size)
    except np.linalg.LinAlgError as error:
        raise ModelError(
            f"With the new places, {term.structure!r} is no correlation matrix. Use a nu of 0.5."
        ) from error
    rank = fitted.rank + (wider.size - term.size) * bool(fitted.rank)
    found = TermEstimates.from_scale(scale, rank, fitted.modes, fitted.mode_sd, fitted.distribution, fitted.separation)
    known, new = np.split(found.factor, [term.size])
    weights = np.vstack([np.eye(term.size), np.linalg.lstsq(known.T, new.T, rcond=1e-9)[0].T])
    rest = found.factor - weights @ known
    mode_sd = np.pad(fitted.mode_sd, ((0, 0), (0, len(new))), constant_values=np.nan)
    return replace(found, modes=fitted.modes @ weights.T, mode_sd=mode_sd, chain=fitted.chain), weights, rest @ rest.T


def _padded(saved: SavedPass, padding: Matrix, weights: Any) -> SavedPass:
    modes = [own @ by.T for own, by in zip(saved.modes, weights, strict=True)]
    return replace(saved, cross=padding @ saved.cross, effect_score=padding @ saved.effect_score, modes=modes)


def _rescaled(design: Design, wider: Design, estimates: Estimates) -> Any:
    """Return the errors of θ in the wider design's internal units, which differ for a slope."""
    assert estimates.spread is not None
    spread, charts, start = estimates.spread, [], 0
    units = np.ones(len(spread.covariance))
    for old, new, (theta, noise, rotation) in zip(
        Layout(design).terms, Layout(wider).terms, spread.charts, strict=True
    ):
        ratio = old.basis[0, 0] / new.basis[0, 0] if new.size > old.size else 1.0
        units[start : start + 1] *= ratio
        charts.append((theta * units[start : start + len(theta)], noise * ratio, rotation))
        start += len(theta) + len(old.dependence.parameters)
    log_sigma = None if spread.log_sigma is None else spread.log_sigma / units
    return replace(spread, charts=charts, covariance=spread.covariance * np.outer(units, units), log_sigma=log_sigma)
