"""Whether a term's replicates are periods, and where they stand in time."""

import re

import numpy as np
import pandas as pd
from pandas.api import types

from glmmcov._arrays import FloatArray
from glmmcov.cov.time_labels import positions
from glmmcov.design import Term
from glmmcov.errors import DataError

# Fewer periods than this say nothing of persistence.
_FEWEST_PERIODS = 5
# So many labels are enough to tell their layout.
_LABELS_READ = 50

# The long words may be part of a name, as in "fyear". The short ones must stand alone.
_TIME_WORD = re.compile(
    r"year|quarter|month|week|date|period|time|vintage|season"
    r"|(?<![a-z])(t|q|yr|fy|qtr|day|hour|wave|cohort)s?(?![a-z])"
)
_ONLY_SOUNDS_LIKE_TIME = re.compile(r"candidate|mandate|headquarter|periodont|sentiment")
_IDENTIFIER_WORD = re.compile(
    r"subj|patient|participant|person|individual|student|animal|firm|company|loan|borrower|customer|account"
    r"|(?<![a-z])ids?(?![a-z])|id$"
)
_LEADING_YEAR = re.compile(r"(19|20)\d\d")
_TRAILING_YEAR = re.compile(r"[\s/.-](19|20)\d\d$")


def is_across(term: Term) -> bool:
    """Return whether a term's replicates depend on each other otherwise than in time, as under `across=`."""
    return term.times is None and not term.dependence.independent


def times_of(term: Term) -> FloatArray | None:
    """Return the time of each level of the last factor of a term's replicates, or None if they are no periods."""
    if term.times is not None:
        return term.times
    replicates = term.replicates
    is_one_column = bool(replicates.factors) and len(replicates.factors[-1]) == 1
    if not is_one_column or len(replicates.levels[-1]) < _FEWEST_PERIODS or not _are_periods(term):
        return None

    levels = replicates.levels[-1]
    if replicates.ordered:
        levels = pd.CategoricalIndex(levels, levels, ordered=True)
    try:
        return positions(levels, strict=True)
    except DataError:
        return None


def _are_periods(term: Term) -> bool:
    """Return whether the type, the name or the labels of the replicates' last factor show it to be time.

    Plain numbers do not, since they are as likely to number subjects, and no result may depend on such a numbering.
    """
    levels = term.replicates.levels[-1]
    if types.infer_dtype(levels).startswith(("date", "period", "timedelta")):
        return True

    name = term.replicates.factors[-1][0].name.casefold()
    if _TIME_WORD.search(_ONLY_SOUNDS_LIKE_TIME.sub("", name)):
        return True
    if _IDENTIFIER_WORD.search(name):
        return False

    labels = [str(label) for label in levels[:_LABELS_READ]]
    hold_years = all(_LEADING_YEAR.match(label) or _TRAILING_YEAR.search(label) for label in labels)
    has_stated_order = term.replicates.ordered and term.group_labels is not None
    return hold_years or has_stated_order


def replicate_times(term: Term) -> FloatArray | None:
    """Return each replicate's time, if the replicates are the periods themselves."""
    if term.times is not None:
        return term.times
    times = times_of(term) if len(term.replicates.factors) == 1 else None
    return None if times is None else times[np.asarray(term.replicates.combinations[0])]
