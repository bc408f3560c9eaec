"""A fit's estimates, carried over to places that it has not seen.

A new place is an effect with no rows. Once D has a row for it, its prediction, its error and its dependence on the
others follow from the posterior, as those of any other effect do. The same goes for a new time under `cov=ar1`,
and for a relative under `cov=known(A)`.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from glmmcov._arrays import FloatArray, IntArray
from glmmcov.design import Design, Table, Term
from glmmcov.design.building.new_data import Rows
from glmmcov.design.building.new_places import takes_new_places, with_new_places, with_some_places
from glmmcov.design.terms.random_term import TermRows
from glmmcov.design.terms.term_options import MAX_SIZE
from glmmcov.engines.estimates import Estimates, TermEstimates
from glmmcov.errors import ModelError
from glmmcov.likelihood.laplace.saved_sums import SavedPass, SavedSums
from glmmcov.likelihood.linalg.batched import by_replicate

# New places are taken as many at a time as the fit has, which keeps D's cubic cost in check, but at least this many.
_FEWEST_AT_ONCE = 100
# A direction in which Λ is this much smaller than in its largest has no variance to regress on.
_NEGLIGIBLE = 1e-9


def widened(design: Design, *tables: Any) -> Design:
    """Return a design with all the new places of some tables, for draws that must be joint."""
    if not any(map(takes_new_places, design.terms)):
        return design
    for table in tables:
        design = with_new_places(design, Table(table))
    if (size := max(term.size for term in design.terms)) > 2 * MAX_SIZE:
        raise ModelError(f"With the new places, D would have {size:,} rows, and the limit is {2 * MAX_SIZE:,}.")
    return design


def in_batches(
    design: Design, wider: Design, estimates: Estimates, rows: Rows
) -> Iterator[tuple[IntArray, Design, Estimates, Rows]]:
    """Yield some of the complete rows, with a fit that has just their new places, so that a map costs linear time."""
    on_new_places = {}
    batch = np.zeros(rows.fixed.n_rows, dtype=int)
    for position, term in enumerate(design.terms):
        if wider.terms[position].size > term.size:
            on_new_places[position] = rows.terms[position].matrix.to_sparse()[:, term.size :]
            entries = on_new_places[position].tocoo()
            np.maximum.at(batch, entries.row, entries.col // max(term.size, _FEWEST_AT_ONCE))
    for number in np.unique(batch):
        at = np.flatnonzero(batch == number)
        terms = list(wider.terms)
        some = _some_rows(rows, at)
        for position, loadings in on_new_places.items():
            n_known = len(design.terms[position].levels)
            width = design.terms[position].size // n_known
            places = np.append(np.arange(n_known), n_known + np.unique(loadings[at].indices // width))
            columns = (width * places[:, None] + np.arange(width)).ravel()
            terms[position] = with_some_places(terms[position], places)
            some.terms[position] = replace(some.terms[position], matrix=some.terms[position].matrix.select(columns))
        batch_design = replace(wider, terms=tuple(terms))
        yield at, batch_design, carried_over(design, batch_design, estimates), some


def _some_rows(rows: Rows, at: IntArray) -> Rows:
    """Return some of the complete rows."""
    placements = []
    for placement in rows.terms:
        unplaced = tuple(matrix.take(at) for matrix in placement.unplaced)
        times = None if placement.times is None else placement.times[at]
        placements.append(TermRows(placement.codes[at], placement.matrix.take(at), unplaced, times))
    offset = None if rows.offset is None else rows.offset[at]
    submatrices = rows.submatrices and {role: matrix.take(at) for role, matrix in rows.submatrices.items()}
    index = rows.index[rows.complete][at]
    return Rows(index, np.ones(len(at), bool), rows.fixed.take(at), offset, placements, submatrices)


@dataclass(frozen=True, eq=False)
class _Kriged:
    """A term's estimates with further places.

    Attributes
    ----------
    weights, left
        Within a replicate: each effect's regression on the fit's own, and the covariance that those leave.
    """

    estimates: TermEstimates
    weights: FloatArray
    left: FloatArray

    @classmethod
    def of(cls, term: Term, wider: Term, fitted: TermEstimates) -> "_Kriged":
        n_new = wider.size - term.size
        if not n_new:
            return cls(fitted, np.eye(term.size), np.zeros((term.size, term.size)))
        try:
            scale = wider.structure.factor(term.structure.fit_factor(fitted.scale_factor), wider.size)
        except np.linalg.LinAlgError as error:
            raise ModelError(
                f"With the new places, {term.structure!r} is no correlation matrix. Use a nu of 0.5."
            ) from error
        rank = fitted.rank + n_new if fitted.rank else 0
        mode_sd = np.pad(fitted.mode_sd, ((0, 0), (0, n_new)), constant_values=np.nan)
        found = TermEstimates.from_scale(scale, rank, fitted.modes, mode_sd, fitted.distribution, fitted.separation)

        # With u = Λz, the regression of the new effects on the known ones is that of their rows of Λ.
        known, new = np.split(found.factor, [term.size])
        regression = np.linalg.lstsq(known.T, new.T, rcond=_NEGLIGIBLE)[0].T
        weights = np.vstack([np.eye(term.size), regression])
        unexplained = found.factor - weights @ known
        found = replace(found, modes=fitted.modes @ weights.T).with_dependence(fitted.dependence)
        return cls(found, weights, unexplained @ unexplained.T)


def carried_over(design: Design, wider: Design, estimates: Estimates) -> Estimates:
    """Return the estimates for a design whose terms have further places. They serve its posterior, and no more."""
    if wider is design:
        return estimates
    kriged = list(map(_Kriged.of, design.terms, wider.terms, estimates.terms))
    counts = [term.n_replicates for term in design.terms]
    weights = [term.weights for term in kriged]
    estimates = replace(estimates, terms=tuple(term.estimates for term in kriged), expansion=None)
    if estimates.kept is not None:
        estimates = replace(estimates, kept=_carried_sums(estimates.kept, counts, weights))
    if estimates.residual is not None and estimates.residual.effects is not None:
        left = by_replicate(counts, [term.left for term in kriged])
        effects = estimates.residual.effects.mapped(by_replicate(counts, weights), left)
        estimates = replace(estimates, residual=replace(estimates.residual, effects=effects))
    return estimates


def _carried_sums(kept: SavedSums, counts: Sequence[int], weights: Sequence[FloatArray]) -> SavedSums:
    """Return saved sums with zeros for the new places, which have no rows, and with those places' modes."""
    padding = by_replicate(counts, [np.eye(*matrix.shape) for matrix in weights])

    def padded(saved: SavedPass) -> SavedPass:
        modes = [known @ matrix.T for known, matrix in zip(saved.modes, weights, strict=True)]
        return replace(saved, cross=padding @ saved.cross, effect_score=padding @ saved.effect_score, modes=modes)

    kept = replace(kept, laplace=padded(kept.laplace), linear=kept.linear and padded(kept.linear))
    if kept.joint_errors is None:
        return kept
    root, modes_in_family = kept.joint_errors
    return replace(kept, joint_errors=(root, by_replicate(counts, weights) @ modes_in_family))


def kriged(design: Design, estimates: Estimates, data: Any) -> tuple[Design, Estimates]:
    """Return a fit with all the new places of a table."""
    wider = widened(design, data)
    return wider, carried_over(design, wider, estimates)
