"""When two labels are the same, and when their order means something."""

import datetime
import re
import unicodedata
from collections.abc import Iterable
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

_ISO = re.compile(r"\d{4}-\d{2}(-\d{2}([T ]\d{2}(:\d{2}){0,2}(\.\d+)?(Z|[-+]\d{2}(:?\d{2})?)?)?)?")


def folded(label: object) -> str:
    """Return a label's text without what a reader would overlook: case, spacing and the Unicode form."""
    text = str(label)
    if not (text.isascii() and text.isprintable()):
        text = "".join(char for char in unicodedata.normalize("NFKC", text) if char.isprintable() or char.isspace())
    return " ".join(text.casefold().split())


def has_chosen_order(dtype: Any) -> bool:
    """Return whether a type's categories stand in an order that the user gave, which sorting alone would not."""
    if not isinstance(dtype, pd.CategoricalDtype):
        return False
    return bool(dtype.ordered) or not dtype.categories.is_monotonic_increasing


def as_moment(label: object) -> pd.Timestamp | None:
    """Return a date, a timestamp or ISO text as a timestamp, and None for any other label."""
    if isinstance(label, datetime.date | np.datetime64) or (isinstance(label, str) and _ISO.fullmatch(label)):
        with suppress(ValueError):
            return pd.Timestamp(str(label) if isinstance(label, str) else label)
    return None


def in_terms_of(levels: pd.Index, labels: Iterable[object]) -> list[object]:
    """Return labels that stand for times as the levels' periods, or as timestamps in their zone; others as they are."""
    example = levels[0]
    first = as_moment(example)

    def converted(label: object) -> object:
        if isinstance(example, pd.Period) and isinstance(label, str):
            with suppress(ValueError):
                return period if str(period := pd.Period(label, example.freq)) == label else label
        if first is None or (moment := as_moment(label)) is None:
            return label
        if first.tz is None or moment.tz is not None:
            return moment.tz_localize(None) if first.tz is None else moment.tz_convert(first.tz)
        # A time that the zone's clocks skip or repeat is no one moment.
        local = moment.tz_localize(first.tz, ambiguous="NaT", nonexistent="NaT")
        return label if local is pd.NaT else local

    return [converted(label) for label in labels]


def find(labels: pd.Index, levels: pd.Index) -> np.ndarray:
    """Return each label's position among distinct levels, or −1. A time matches in any of its forms."""
    found = levels.astype(object).get_indexer(labels.astype(object))
    if (found < 0).any() and len(levels) and (isinstance(levels[0], pd.Period) or as_moment(levels[0]) is not None):
        places: dict[object, int] = {}
        for place, level in enumerate(in_terms_of(levels, levels)):
            places[level] = -1 if level in places else place
        found[found < 0] = [places.get(label, -1) for label in in_terms_of(levels, labels[found < 0])]
    return found
