"""Labels that look like mistakes: numbers read as text, and one label spelt in several ways."""

import re
from collections import defaultdict

import pandas as pd

from glmmcov.errors import DataError, DataWarning, listing, warn

_NUMBER = re.compile(r"\s*\(?[-+−]?[$€£]?\s*(\d[\d\s.,']*|[.,]\d+)([eE][-+]?\d+)?\s*[%$€£]?\)?\s*")
_CODE = re.compile(r"\s*\d+\s*")
# A factor with no more levels than this is plain to see in a summary.
_FEW_LEVELS = 20


def _is_text(levels: pd.Index) -> bool:
    return pd.api.types.infer_dtype(levels) in ("string", "mixed", "mixed-integer")


def why_text(values: pd.Series | pd.Index) -> str:
    """Return a sentence on the values that keep a column from being numbers."""
    distinct = pd.Series(values.unique()[:10_000], dtype=object).dropna()
    odd = distinct[pd.to_numeric(distinct, errors="coerce").isna()]
    return f"These are not plain numbers: {listing(odd, most=4)}." if len(odd) else "pd.to_numeric would convert it."


def check_not_numbers(name: str, levels: pd.Index, is_categorical: bool) -> None:
    """Refuse a fixed factor whose many levels are nearly all numbers, and warn of one with a few decimals."""
    if not _is_text(levels):
        return
    numbers = [text for text in map(str, levels[:: 1 + len(levels) // 500]) if _NUMBER.fullmatch(text)]
    codes = all(map(_CODE.fullmatch, numbers))
    if len(numbers) < 0.7 * min(len(levels), 250) or (codes and (is_categorical or len(levels) <= _FEW_LEVELS)):
        return
    message = (
        f"{name!r} holds text that looks like numbers, so it would be a factor with {len(levels):,} levels. "
        f"{why_text(levels)} Convert the column, or write C({name}) if the values are labels."
    )
    # Whole numbers with nothing else among them may well be codes, such as those of postal districts.
    if len(levels) > _FEW_LEVELS and not (codes and all(_CODE.fullmatch(str(level)) for level in levels)):
        raise DataError(message)
    warn(message, DataWarning)


def check_spellings(name: str, levels: pd.Index) -> None:
    """Warn of labels that differ only in case or in the spaces around them."""
    if not _is_text(levels):
        return
    labels = levels.tolist()
    keys = [str(label).strip().casefold() for label in labels]
    if len(set(keys)) == len(keys):
        return
    spellings = defaultdict(list)
    for key, label in zip(keys, labels, strict=True):
        spellings[key].append(label)
    alike = [" and ".join(map(repr, own)) for own in spellings.values() if len(own) > 1]
    more = f", and {len(alike) - 5} more" if len(alike) > 5 else ""
    warn(
        f"{name!r} has labels that differ only in case or spaces, and count as different levels: "
        f"{'; '.join(alike[:5])}{more}.",
        DataWarning,
    )
