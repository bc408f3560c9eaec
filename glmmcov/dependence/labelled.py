"""Dependences over a fixed set of labelled levels, such as a map or a pedigree, and how their labels are read."""

import numbers
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from pandas.api import types

from glmmcov._arrays import IntArray
from glmmcov.dependence.base import Dependence, Replicates
from glmmcov.errors import DataError, ModelError, listing, suggestion


def as_frame(table: Any) -> pd.DataFrame | None:
    """Return a table of any library as a pandas one, or None if it is no table."""
    if isinstance(table, pd.DataFrame):
        return table
    if not hasattr(table, "columns"):
        return None
    import narwhals

    frame = narwhals.from_native(table, eager_only=True, pass_through=True)
    return pd.DataFrame(frame.to_dict(as_series=False)) if isinstance(frame, narwhals.DataFrame) else None


def _text(label: object) -> str:
    if isinstance(label, tuple):
        return ":".join(map(_text, label))
    if isinstance(label, numbers.Real) and not isinstance(label, numbers.Integral) and float(label).is_integer():
        return str(int(float(label)))
    return str(label).strip()


def as_text(labels: Any) -> np.ndarray:
    """Return labels as the text by which they are matched, with "" for a missing one.

    A file gives one id as 7, 7.0 or "7", as its column happens to have gaps or words, and all three are one level.
    """
    column = labels if isinstance(labels, pd.Series | pd.Index) else pd.Series(list(labels), dtype=object)
    codes, distinct = pd.factorize(column.to_flat_index() if isinstance(column, pd.MultiIndex) else column)
    spelt = str if types.is_integer_dtype(distinct) else _text  # the same for whole numbers, and far quicker
    return np.array([*map(spelt, distinct.tolist()), ""], dtype=object)[codes]


def distinct_text(labels: Any, what: str) -> pd.Index:
    """Return labels as text, or raise an error if any is missing or repeated."""
    text = pd.Index(as_text(labels), dtype=object)
    if (text == "").any():
        raise DataError(f"{what} has no label in place {np.flatnonzero(text == '')[0] + 1}.")
    if not text.is_unique:
        raise DataError(f"{what} has {listing(text[text.duplicated()].unique())} more than once.")
    return text


def natural_order(text: pd.Index) -> IntArray:
    """Return the order of labels: as numbers if all of them are, and otherwise as text."""
    as_numbers = pd.to_numeric(text, errors="coerce")
    return np.argsort(text.to_numpy(dtype=str) if as_numbers.hasnans else as_numbers.to_numpy(), kind="stable")


def given_labels(labels: Any, size: int, call: str) -> pd.Index:
    """Return `labels=` as text, for a matrix that has none of its own."""
    if labels is None:
        raise ModelError(f"{call} aligns its matrix with the data by label. Pass a labelled DataFrame, or labels=.")
    text = distinct_text(labels, f"labels= of {call}")
    if len(text) != size:
        raise DataError(f"{call} has {len(text):,} labels for a matrix of {size:,} rows.")
    return text


@dataclass(frozen=True, eq=False, repr=False)
class Labelled(Dependence):
    """A K whose rows are all given with it. Each is a replicate, whether or not the data have rows for it.

    Attributes
    ----------
    labels
        The rows' labels as text. A loaded fit has them only in its term.
    """

    #: What holds the labels, to complete "... lacks the levels", and what to do about that.
    source: ClassVar[str]
    remedy: ClassVar[str] = ""

    labels: pd.Index | None = field(default=None, kw_only=True)

    def __repr__(self) -> str:
        return self.name

    def over(self, levels: pd.Index) -> Replicates:
        """Return all the rows of K, with labels of the data's type."""
        assert self.labels is not None
        text = distinct_text(levels, f"The factor {levels.name!r}, read as text,")
        places = self.labels.get_indexer(text)
        if (places < 0).any():
            missing = levels[places < 0]
            hint = suggestion(text[places < 0][0], self.labels)
            raise DataError(f"{self.source} lacks the levels {listing(missing)} of {levels.name!r}.{hint}{self.remedy}")
        return Replicates(_like(levels, self.labels, places), places, self)


def _like(levels: pd.Index, text: pd.Index, places: IntArray) -> pd.Index:
    """Return labels with the data's own in their places, and the others as numbers if the data's are."""
    known = pd.Index(levels.tolist(), tupleize_cols=False)
    labels = text.to_numpy(dtype=object, copy=True)
    if types.is_numeric_dtype(known) and not types.is_bool_dtype(known):
        others = np.setdiff1d(np.arange(len(text)), places)
        labels[others] = [_as_number(label) for label in labels[others]]
    labels[places] = known.to_numpy(dtype=object)
    return pd.Index(labels.tolist(), name=levels.name, tupleize_cols=False)


def _as_number(text: str) -> object:
    """Return the number that some text is the plain spelling of, or else the text. So "007" stays apart from 7."""
    for kind in (int, float):
        try:
            number = kind(text)
        except ValueError:
            continue
        if _text(number) == text:
            return number
    return text
