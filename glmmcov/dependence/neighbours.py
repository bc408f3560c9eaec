"""A map, read from pairs, from lists of neighbours or from an adjacency matrix."""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from glmmcov._arrays import FloatArray, IntArray
from glmmcov.dependence.labelled import as_frame, as_text, natural_order
from glmmcov.dependence.matrices import symmetric_matrix
from glmmcov.errors import DataError, ModelError, listing

_CALL = "The adjacency matrix"
_FORMS = "a DataFrame with two columns of pairs, a dict of lists, or a labelled adjacency matrix"


class Borders(NamedTuple):
    """The regions' labels as text, and each border once: its two regions, the earlier first, and its weight."""

    labels: pd.Index
    first: IntArray
    second: IntArray
    weights: FloatArray


def read_map(neighbours: Any, labels: Any = None) -> Borders:
    """Return the borders of a map in any of the forms that `car` takes."""
    table = as_frame(neighbours)
    if isinstance(neighbours, Mapping | pd.Series):
        borders = _from_pairs(*_listed(neighbours))
    elif sparse.issparse(neighbours) or labels is not None or (table is not None and _is_adjacency(table)):
        borders = _from_matrix(neighbours, labels)
    elif table is not None and len(table.columns) == 2:
        borders = _from_pairs(table.iloc[:, 0], table.iloc[:, 1])
    elif table is not None:
        raise DataError(
            f"The neighbours must be {_FORMS}. This table has the columns {listing(table.columns)}, which are not "
            "the labels of its rows. Select the two columns of a pair, or put a matrix's labels in its index."
        )
    elif isinstance(neighbours, list | tuple) and all(np.shape(pair) == (2,) for pair in neighbours):
        borders = _from_pairs([pair[0] for pair in neighbours], [pair[1] for pair in neighbours])
    else:
        raise ModelError(f"The neighbours must be {_FORMS}, not a {type(neighbours).__name__} with no labels.")
    if not len(borders.first):
        raise DataError("No region of the map has a neighbour, so it shows no dependence.")
    return borders


def _is_adjacency(table: pd.DataFrame) -> bool:
    """Return whether a table's columns have the labels of its rows. Two pairs under default labels are no matrix."""
    if table.shape[0] != table.shape[1]:
        return False
    if len(table) == 2 and isinstance(table.index, pd.RangeIndex):
        return False
    return set(as_text(table.index)) == set(as_text(table.columns))


def _listed(neighbours: Mapping[Any, Any] | pd.Series) -> tuple[list[Any], list[Any]]:
    """Return the pairs of each region with each of its neighbours, and with itself, which keeps an island."""
    regions = []
    partners = []
    for region, listed in neighbours.items():
        if isinstance(listed, str | bytes) or not isinstance(listed, Iterable):
            listed = [listed]
        with_itself = [region, *listed]
        regions += [region] * len(with_itself)
        partners += with_itself
    return regions, partners


def _from_pairs(one: Any, other: Any) -> Borders:
    """Return the borders of pairs in either or both directions. A region paired with itself or a blank has none."""
    ends = np.stack([as_text(one), as_text(other)])
    labels = pd.Index(pd.unique(ends[ends != ""]), dtype=object)
    labels = labels[natural_order(labels)]
    first, second = np.sort(labels.get_indexer(ends.ravel()).reshape(ends.shape), axis=0)
    is_border = (first >= 0) & (first != second)
    keys = np.unique(first[is_border].astype(np.int64) * len(labels) + second[is_border])
    return Borders(labels, *np.divmod(keys, max(len(labels), 1)), np.ones(len(keys)))


def _from_matrix(given: Any, labels: Any) -> Borders:
    remedy = " Each of two neighbours must list the other, with the same weight."
    text, matrix = symmetric_matrix(given, labels, _CALL, remedy)
    upper = sparse.triu(matrix, 1, format="coo")
    if (upper.data < 0).any():
        worst = upper.data.argmin()
        raise DataError(
            f"{_CALL} has a negative weight between {text[upper.row[worst]]!r} and {text[upper.col[worst]]!r}."
        )
    return Borders(text, upper.row.astype(np.int64), upper.col.astype(np.int64), upper.data)
