"""Tables of coordinates, indexed by the levels of a factor."""

from typing import Any

import numpy as np
import pandas as pd

from glmmcov._arrays import IntArray
from glmmcov._labels import find
from glmmcov.errors import DataError, ModelError, listing, suggestion

_ON_SPHERE = (("lat", "latitude"), ("lon", "long", "lng", "longitude"))


def coordinates(places: Any, on_sphere: bool, name: str) -> pd.DataFrame:
    """Return a copy as numbers, without the places that lack any; on the sphere, as latitude and longitude."""
    table = places.to_frame() if isinstance(places, pd.Series) else places
    if not isinstance(table, pd.DataFrame) or not len(table.columns):
        raise ModelError(
            f"{name}(places) finds each level's coordinates by its label, so it needs a DataFrame: "
            "pd.DataFrame({'x': ..., 'y': ...}, index=levels)."
        )
    if on_sphere:
        found = [[k for k, column in enumerate(table.columns) if str(column).lower() in names] for names in _ON_SPHERE]
        if list(map(len, found)) != [1, 1]:
            raise DataError(
                f"Great-circle distances need a column 'lat' and a column 'lon', in degrees. The coordinates are "
                f"named {listing(table.columns)}."
            )
        table = table.iloc[:, [found[0][0], found[1][0]]]
    if text := [column for column, dtype in table.dtypes.items() if dtype.kind not in "iuf"]:
        raise DataError(
            f"The coordinates of {name} must be numbers, and {listing(text)} is not. Levels belong in the index, as "
            f"in places.set_index({text[0]!r})."
        )
    table = pd.DataFrame(table.to_numpy(dtype=float, na_value=np.nan, copy=True), table.index.copy(), table.columns)
    table = table[np.isfinite(table.to_numpy()).all(axis=1)]
    if on_sphere and (wrong := (table.abs() > [90, 360]).any(axis=1)).any():
        raise DataError(f"The latitude or longitude of {listing(table.index[wrong])} is no number of degrees.")
    return table


def rows_of(places: pd.DataFrame, levels: pd.Index, name: str) -> IntArray:
    """Return each level's row, or −1. Labels also match by their text, and as "a:b" for an index of two levels."""
    index = places.index
    text = pd.Index([":".join(map(str, x)) if isinstance(x, tuple) else str(x) for x in index], dtype=object)
    if not text.is_unique:
        raise DataError(f"The places of {name} have {listing(text[text.duplicated()].unique())} more than once.")
    found = find(levels, text if isinstance(index, pd.MultiIndex) else index)
    return np.where(found < 0, text.get_indexer(levels.astype(object).map(str)), found)


def located(places: pd.DataFrame, levels: pd.Index, name: str) -> pd.DataFrame:
    """Return the coordinates of some levels in their order, or raise an error that names those without any."""
    rows = rows_of(places, levels, name)
    if (rows < 0).any():
        missing = levels[rows < 0]
        raise DataError(
            f"The places of {name} have no coordinates for {listing(missing)}.{suggestion(missing[0], places.index)}"
        )
    return places.iloc[rows].reset_index(drop=True)
