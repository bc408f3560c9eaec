"""Labels that look like mistakes: numbers read as text, and one label spelt in several ways."""

import re
import unicodedata
from collections import defaultdict

import pandas as pd

from glmmcov._labels import folded
from glmmcov.design.columns.dtypes import LARGEST_EXACT
from glmmcov.errors import DataError, DataWarning, listing, warn

_CURRENCY_SIGN = r"[A-Z]{0,2}[$\u00a2-\u00a5\u0e3f\u20a0-\u20c0\uffe0\uffe1\uffe5\uffe6円元]"
_CURRENCY = rf"(?:{_CURRENCY_SIGN}|USD|EUR|GBP|JPY|CHF|CNY|INR|AUD|CAD|NZD|HKD|SEK|NOK|DKK|kr\.?|zł|Kč|Rs\.?)"
_SIGN = r"[-+−–]?"
_NUMBER = re.compile(
    rf"\s*{_SIGN}\s*{_CURRENCY}?\s*\(?{_SIGN}{_CURRENCY}?\s*"
    rf"(\d[\d\s.,'’]*|[.,]\d+)([eE][-+]?\d+)?\s*(%|{_CURRENCY})?[-)]?\s*"
)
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


def _shown(label: object) -> str:
    """Return a label so that it can be told from another that prints alike."""
    return repr(label) if unicodedata.is_normalized("NFKC", str(label)) else ascii(label)


def looks_like_numbers(values: pd.Series) -> bool:
    """Return whether a column holds text that is mostly numbers."""
    distinct = pd.Index(values.dropna().unique()[:500], dtype=object)
    return _is_text(distinct) and sum(bool(_NUMBER.fullmatch(str(text))) for text in distinct) >= 0.5 * len(distinct)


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


def check_labels(name: str, levels: pd.Index) -> None:
    """Warn of labels that differ in ways a reader would overlook, and of long ids that floats have rounded."""
    if levels.dtype.kind == "f" and abs(levels).max() > LARGEST_EXACT:
        warn(
            f"{name!r} holds labels as floats too large to be exact, such as {abs(levels).max():.0f}, so distinct ones "
            "may have merged. Read the column as text, or with dtype='Int64'.",
            DataWarning,
        )
    if not _is_text(levels):
        return
    labels = levels.tolist()
    keys = list(map(folded, labels))
    if len(set(keys)) == len(keys):
        return
    spellings = defaultdict(list)
    for key, label in zip(keys, labels, strict=True):
        spellings[key].append(label)
    alike = [" and ".join(map(_shown, group)) for group in spellings.values() if len(group) > 1]
    more = f", and {len(alike) - 5} more" if len(alike) > 5 else ""
    warn(
        f"{name!r} has labels that differ only in case, spaces or Unicode form, and count as different levels: "
        f"{'; '.join(alike[:5])}{more}.",
        DataWarning,
    )
