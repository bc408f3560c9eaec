"""Places that a fit has not seen, added to the terms whose correlation falls with distance."""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import sparse

from glmmcov.cov.places import coordinates, rows_of
from glmmcov.cov.spatial import Spatial
from glmmcov.design.columns.frames import Table
from glmmcov.design.columns.model_frame import evaluate
from glmmcov.design.matrices.codes import locate
from glmmcov.design.matrices.model_matrix import one_hot
from glmmcov.design.record.design import Design
from glmmcov.design.terms.grouping import Grouping
from glmmcov.design.terms.random_term import Term
from glmmcov.errors import DataError, listing


def with_new_places(design: Design, table: Table, required: bool = True) -> Design:
    """Return the design with an effect, which no fitted row bears, for each new place in a table.

    The coordinates come from the structure's places, or else from the table's columns of the same names. If
    `required`, a new place with neither is an error. Without new places, the design itself is returned.
    """
    terms = tuple(_widened(term, table, required) for term in design.terms)
    return design if terms == design.terms else replace(design, terms=terms)


def _places_of(term: Term) -> Grouping:
    """Return a term's places as a grouping, in either spelling: (1 | place:t) or (0 + place | t)."""
    if term.groups is not None:
        return term.groups
    ((expression, levels),) = term.effects.levels.items()
    return Grouping(expression.name, [[expression]], [levels], [np.arange(len(levels))])


def _widened(term: Term, table: Table, required: bool) -> Term:
    structure = term.structure
    if not (isinstance(structure, Spatial) and structure.hom and term.group_labels is not None):
        return term
    assert structure.places is not None and structure.points is not None
    known = _places_of(term)
    expressions = [item for factor in known.factors for item in factor]
    if not {name for item in expressions for name in item.columns.values()} <= set(table.columns):
        return term
    values = evaluate(table, expressions, {})
    if not values.n_rows:
        return term
    asked, memberships = Grouping.learn(known.factors, values)
    places = [
        locate(pd.Series(own), levels)[at]
        for own, levels, at in zip(asked.levels, known.levels, asked.combinations, strict=True)
    ]
    new = np.flatnonzero(~pd.MultiIndex.from_arrays(places).isin(pd.MultiIndex.from_arrays(known.combinations)))
    if not len(new):
        return term
    points = structure.places.reset_index(drop=True).reindex(
        rows_of(structure.places, asked.labels[new], structure.name)
    )
    points = points.set_axis(new)
    if len(memberships) == 1 and set(map(str, points.columns)) <= set(table.columns) and points.isna().any(axis=None):
        columns = pd.DataFrame({name: table.column(str(name))[values.kept] for name in points.columns})
        columns = coordinates(columns.set_axis(memberships[0]), structure.distance == "great_circle", structure.name)
        given = columns[columns.index.isin(points.index[points.isna().any(axis=1)])].groupby(level=0)
        if (moving := (given.nunique() > 1).any(axis=1)).any():
            raise DataError(f"The rows of {listing(asked.labels[moving.index[moving]])} differ in their coordinates.")
        points = points.fillna(given.first())
    if required and (lacking := points.isna().any(axis=1)).any():
        raise DataError(
            f"In {known.name!r}, the new {listing(asked.labels[points.index[lacking]])} has no coordinates to be "
            f"predicted from. Put it among the places of {structure.name}, or give its rows the columns "
            f"{listing(points.columns)}."
        )
    points = points.dropna()
    if not len(points):
        return term
    levels, combinations = [], []
    for old, at, own, chosen in zip(known.levels, known.combinations, asked.levels, asked.combinations, strict=True):
        labels = pd.Series(own[chosen[points.index]])
        levels.append(old.append(pd.Index(labels[locate(labels, old) < 0].unique())))
        combinations.append(np.append(at, locate(labels, levels[-1])))
    grouping = replace(known, levels=levels, combinations=combinations)
    return _over_places(term, grouping, pd.concat([structure.points, points], ignore_index=True))


def with_some_places(term: Term, positions: np.ndarray) -> Term:
    """Return a widened term with the fit's places, which come first, and only some of the new ones."""
    assert isinstance(term.structure, Spatial) and term.structure.points is not None
    grouping = _places_of(term)
    kept = replace(grouping, combinations=[own[positions] for own in grouping.combinations])
    return _over_places(term, kept, term.structure.points.iloc[positions].reset_index(drop=True))


def _over_places(term: Term, places: Grouping, points: pd.DataFrame) -> Term:
    """Return a spatial term over other places, of which the fit's own come first."""
    assert isinstance(term.structure, Spatial)
    structure = replace(term.structure, points=points)
    labels = levels = places.labels
    if term.groups is None:
        spec, ((scale, (part,)),) = term.effects, term.effects.products
        names = [f"{part.expression.name}[{level}]" for level in levels]
        coding = replace(part, names=names, table=sparse.csr_array(one_hot(len(names))))
        of_term = spec.term_of_column[:1] * len(names)
        spec = replace(
            spec,
            products=[(scale, [coding])],
            levels={part.expression: levels},
            names=tuple(names),
            term_of_column=of_term,
        )
        term, labels = replace(term, effects=spec), pd.Index(names)
    else:
        term = replace(term, groups=places)
    rows = replace(term.rows, matrix=replace(term.rows.matrix, names=tuple(map(str, labels))))
    return replace(term, structure=structure, labels=labels, levels=levels, rows=rows)
