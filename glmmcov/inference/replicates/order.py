"""Whether a term's replicates are periods, and where they stand in time."""

import re

import numpy as np
import pandas as pd
from pandas.api import types

from glmmcov._arrays import FloatArray
from glmmcov.cov.time_labels import positions
from glmmcov.design import Term
from glmmcov.errors import DataError

_FEWEST = 5
_TIME_WORD = re.compile(
    r"year|quarter|month|week|date|period|time|vintage|season|(^|[^a-z])(t|q|yr|fy|qtr|day|hour|wave|cohort)s?([^a-z]|$)",
    re.IGNORECASE,
)
_YEAR = re.compile(r"(?<!\d)(19|20)\d\d")
_NAMED_NUMBER = re.compile(r"[^\W\d]{2,}\W?_?\d+")


def times_of(term: Term) -> FloatArray | None:
    """Return the time of each level of the last factor of a term's replicates, or None if they are no periods.

    Dates are periods. So are numbers and ordered labels that index the replicates of a D between groups, or
    whose column is named as time is. Otherwise they are taken for identifiers, such as those of subjects.
    """
    replicates = term.replicates
    if term.times is not None:
        return term.times
    if not replicates.factors or len(replicates.factors[-1]) > 1 or len(replicates.levels[-1]) < _FEWEST:
        return None
    levels, some = replicates.levels[-1], [str(label) for label in replicates.levels[-1][:50]]
    is_named = bool(_TIME_WORD.search(replicates.factors[-1][0].name))
    is_dated = types.infer_dtype(levels).startswith(("date", "period", "timedelta")) or all(map(_YEAR.match, some))
    is_numbered = term.group_labels is not None and (replicates.ordered or not all(map(_NAMED_NUMBER.fullmatch, some)))
    if not (is_named or is_dated or is_numbered):
        return None
    try:
        return positions(pd.CategoricalIndex(levels, levels, ordered=True) if replicates.ordered else levels, True)
    except DataError:
        return None


def replicate_times(term: Term) -> FloatArray | None:
    """Return each replicate's time, if the replicates are the periods themselves."""
    times = times_of(term) if len(term.replicates.factors) == 1 else None
    return times if times is None or term.times is not None else times[np.asarray(term.replicates.combinations[0])]
