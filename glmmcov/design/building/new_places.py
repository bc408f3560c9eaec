"""Places, times and relatives that a fit has not seen, added to the terms whose D can take them in."""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import sparse

from glmmcov._arrays import IntArray
from glmmcov.cov import Structure
from glmmcov.cov.autoregressive import Autoregressive
from glmmcov.cov.known_matrix import Known, listed_places
from glmmcov.cov.places import coordinates, rows_of
from glmmcov.cov.spatial import Spatial
from glmmcov.cov.time_labels import positions_beside
from glmmcov.design.columns.expressions import Expression
from glmmcov.design.columns.frames import Table
from glmmcov.design.columns.model_frame import ModelFrame, evaluate
from glmmcov.design.matrices.codes import locate
from glmmcov.design.matrices.model_matrix import one_hot
from glmmcov.design.record.design import Design
from glmmcov.design.terms.grouping import Grouping
from glmmcov.design.terms.random_term import Term, effect_labels
from glmmcov.errors import DataError, listing

# A time is on the grid if it is within this share of a step of it, as the end of a short month is.
_STEP_TOLERANCE = 0.15


def with_new_places(design: Design, table: Table, required: bool = True) -> Design:
    """Return the design with an effect, which no fitted row bears, for each new place or time in a table.

    The coordinates come from the structure's places, or else from the table's columns of the same names. If
    `required`, a new place with neither is an error. Without new places, the design itself is returned.
    """
    terms = tuple(_widened(term, table, required) for term in design.terms)
    return design if terms == design.terms else replace(design, terms=terms)


def takes_new_places(term: Term) -> bool:
    """Return whether a term's D can have further rows: by its own matrix, or since all places have one variance."""
    structure = term.structure
    if term.group_labels is None:
        return False
    if isinstance(structure, Known):
        return structure.listed is not None
    return isinstance(structure, Spatial | Autoregressive) and structure.hom


def factor_of_times(term: Term) -> Expression | None:
    """Return the factor that a term's D runs over, if that D is an autoregression."""
    if not isinstance(term.structure, Autoregressive) or term.group_labels is None:
        return None
    factors = _places_of(term).factors
    return factors[0][0] if len(factors) == 1 else None


def _places_of(term: Term) -> Grouping:
    """Return a term's places as a grouping, in either spelling: (1 | place:t) or (0 + place | t)."""
    if term.groups is not None:
        return term.groups
    ((expression, levels),) = term.effects.levels.items()
    return Grouping(expression.name, [[expression]], [levels], [np.arange(len(levels))])


def _widened(term: Term, table: Table, required: bool) -> Term:
    """Return a term with the new places that a table has."""
    if not takes_new_places(term):
        return term
    known = _places_of(term)
    expressions = [item for factor in known.factors for item in factor]
    if not all(set(item.columns.values()) <= set(table.columns) for item in expressions):
        return term
    values = evaluate(table, expressions, {})
    if not values.n_rows:
        return term
    asked, memberships = Grouping.learn(known.factors, values)
    new = _unseen(asked, known)
    if not len(new):
        return term
    structure: Structure | None
    if isinstance(term.structure, Spatial):
        points = _new_points(term.structure, asked, new, memberships, table, values)
        if required and (lacking := points.isna().any(axis=1)).any():
            raise DataError(
                f"In {known.name!r}, the new {listing(asked.labels[points.index[lacking]])} has no coordinates to be "
                f"predicted from. Put it among the places of {term.structure.name}, or give its rows the columns "
                f"{listing(points.columns)}."
            )
        points = points.dropna()
        new = points.index.to_numpy()
        structure = replace(term.structure, points=pd.concat([term.structure.points, points], ignore_index=True))
    elif isinstance(term.structure, Known):
        new = new[listed_places(term.structure, asked.labels[new]) >= 0]
        structure = _over_relatives(term.structure, known.labels.append(asked.labels[new]))
    else:
        structure = _with_new_times(term, asked.labels[new])
    if structure is None or not len(new):
        return term
    return _over_places(term, _appended(known, asked, new), structure)


def _unseen(asked: Grouping, known: Grouping) -> IntArray:
    """Return which of one grouping's combinations another lacks."""
    in_known_codes = []
    for asked_levels, known_levels, codes in zip(asked.levels, known.levels, asked.combinations, strict=True):
        in_known_codes.append(locate(pd.Series(asked_levels), known_levels)[codes])
    is_seen = pd.MultiIndex.from_arrays(in_known_codes).isin(pd.MultiIndex.from_arrays(known.combinations))
    return np.flatnonzero(~is_seen)


def _appended(known: Grouping, asked: Grouping, new: IntArray) -> Grouping:
    """Return a grouping with some of another's combinations after its own."""
    all_levels = []
    combinations = []
    for k, known_levels in enumerate(known.levels):
        labels = pd.Series(asked.levels[k][asked.combinations[k][new]])
        levels = known_levels.append(pd.Index(labels[locate(labels, known_levels) < 0].unique()))
        all_levels.append(levels)
        combinations.append(np.append(known.combinations[k], locate(labels, levels)))
    return replace(known, levels=all_levels, combinations=combinations)


def _new_points(
    structure: Spatial, asked: Grouping, new: IntArray, memberships: list[IntArray], table: Table, values: ModelFrame
) -> pd.DataFrame:
    """Return the coordinates of some new places, with their codes for an index. They are missing if none are given."""
    assert structure.places is not None
    listed = rows_of(structure.places, asked.labels[new], structure.name)
    points = structure.places.reset_index(drop=True).reindex(listed).set_axis(new)
    unlisted = points.index[points.isna().any(axis=1)]
    if not len(unlisted) or len(memberships) > 1 or not set(map(str, points.columns)) <= set(table.columns):
        return points
    by_row = pd.DataFrame({name: table.column(str(name))[values.kept] for name in points.columns})
    by_row = coordinates(by_row.set_axis(memberships[0]), structure.distance == "great_circle", structure.name)
    by_place = by_row[by_row.index.isin(unlisted)].groupby(level=0)
    if (moving := (by_place.nunique() > 1).any(axis=1)).any():
        raise DataError(f"The rows of {listing(asked.labels[moving.index[moving]])} differ in their coordinates.")
    return points.fillna(by_place.first())


def _over_relatives(structure: Known, labels: pd.Index) -> Known:
    """Return a known matrix over some of its levels, of which the fit's own come first."""
    assert structure.listed is not None and structure.matrix is not None
    places = listed_places(structure, labels)
    n_fitted = structure.n_fitted or len(structure.matrix)
    return replace(structure, matrix=structure.listed.iloc[places, places], n_fitted=n_fitted)


def _with_new_times(term: Term, labels: pd.Index) -> Structure | None:
    """Return an autoregressive D with some new times after its own, or None if those have no place among them."""
    structure = term.structure
    assert isinstance(structure, Autoregressive)
    if structure.times is None or factor_of_times(term) is None:
        return None
    known = np.array(structure.times)
    in_time = np.argsort(known)
    try:
        times = positions_beside(term.levels[in_time], known[in_time], pd.Series(labels))
    except DataError:
        return None
    steps = np.rint(times)
    if structure.on_grid and not np.allclose(times, steps, rtol=0, atol=_STEP_TOLERANCE):  # ρ may be negative there
        return None
    return replace(structure, times=(*structure.times, *(steps if structure.on_grid else times).tolist()))


def with_some_places(term: Term, positions: IntArray) -> Term:
    """Return a widened term with the fit's places, which come first, and only some of the new ones."""
    structure: Structure
    if isinstance(term.structure, Known):
        structure = _over_relatives(term.structure, term.levels[positions])
    elif isinstance(term.structure, Spatial):
        assert term.structure.points is not None
        structure = replace(term.structure, points=term.structure.points.iloc[positions].reset_index(drop=True))
    else:
        assert isinstance(term.structure, Autoregressive) and term.structure.times is not None
        structure = replace(term.structure, times=tuple(np.array(term.structure.times)[positions].tolist()))
    places = _places_of(term)
    kept = replace(places, combinations=[codes[positions] for codes in places.combinations])
    return _over_places(term, kept, structure)


def _over_places(term: Term, places: Grouping, structure: Structure) -> Term:
    """Return a term over other places, of which the fit's own come first."""
    levels = places.labels
    labels = effect_labels(term, levels)
    if term.groups is None:  # the places are the columns of (0 + place | t), so their coding grows
        ((scale, (part,)),) = term.effects.products
        names = list(labels)
        coding = replace(part, names=names, table=sparse.csr_array(one_hot(len(names))))
        effects = replace(
            term.effects,
            products=[(scale, [coding])],
            levels={part.expression: levels},
            names=tuple(names),
            term_of_column=term.effects.term_of_column[:1] * len(names),
        )
        term = replace(term, effects=effects)
    else:
        term = replace(term, groups=places)
    matrix = replace(term.rows.matrix, names=tuple(map(str, labels)))
    return replace(term, structure=structure, labels=labels, levels=levels, rows=replace(term.rows, matrix=matrix))
