"""Periods written in digits, such as 201912, "Q4 2019" or 31122019: every way to read them, and the choice of one."""

import datetime
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from glmmcov._arrays import FloatArray, IntArray

_DIGITS = re.compile(r"([0-9]+)")
_PER_YEAR = {"h": 2, "t": 3, "q": 4, "m": 12, "v": 52}
_UNIT_WORDS = {"h": "h", "s": "h", "q": "q", "qtr": "q", "quarter": "q", "m": "m", "month": "m"}
_UNIT_WORDS |= dict.fromkeys(("w", "wk", "week"), "wvu")
_SHORT_YEAR = "their years have only two digits"
_SURE = ["yyyy h", "yyyy q", "yyyy mm", "yyyy ww", "h yyyy", "q yyyy", "mm yyyy", "ww yyyy"]
_SURE += ["yyyy mm dd", "dd mm yyyy", "mm dd yyyy"]
#: Each layout, with the reason why it is never acted on, if there is one. A letter stands for a digit.
_LAYOUTS = {
    **dict.fromkeys([*_SURE, "yyyy jjj", "yyyy mm dd HH", "yyyy mm dd HH MM", "yyyy mm dd HH MM SS"], ""),
    **{layout.replace("yyyy", "yy"): _SHORT_YEAR for layout in _SURE if "h" not in layout},
    "yyyy qq": "01 to 04 may be quarters or months",
    "yyyy t": "1 to 3 may be thirds of a year or quarters",
    **dict.fromkeys(["yyyy vv", "yyyy uu", "vv yyyy", "uu yyyy"], "their weeks may not be those of the ISO calendar"),
}


@dataclass(frozen=True, eq=False)
class Reading:
    """The times that some labels stand for under one layout.

    Attributes
    ----------
    layout
        Such as "yyyymm"; empty for plain values.
    doubt
        Why this reading, even if it is the best, is not to be relied on.
    """

    times: FloatArray
    layout: str = ""
    doubt: str = ""

    @cached_property
    def density(self) -> float:
        """The share of the points of their coarsest grid that the times fill."""
        gaps = np.diff(np.sort(self.times))
        whole = np.rint(gaps if (gaps % 1 == 0).all() else gaps * 1e4).astype(np.int64)
        return len(self.times) / (whole.sum() / max(np.gcd.reduce(whole), 1) + 1) if whole.all() else 0.0

    def agrees_with(self, other: "Reading") -> bool:
        """Return whether two readings differ only in their origin and unit."""
        one, two = ((times - times.min()) / (np.ptp(times) or 1) for times in (self.times, other.times))
        return bool(np.abs(one - two).max() < 1e-9)

    def beats(self, other: "Reading") -> bool:
        """Return whether this reading is so much denser than another as to rule it out."""
        return self.density >= (1.2 if self.density >= 0.5 else 3) * other.density


def choose(readings: Sequence[Reading]) -> Reading | str:
    """Return the reading that is clearly densest, or else the reason why there is none."""
    plain = next((reading for reading in readings if not reading.layout), None)
    if plain is not None and (not any(reading.layout for reading in readings) or plain.density == 1):
        return plain
    sure = sorted((reading for reading in readings if not reading.doubt), key=lambda reading: -reading.density)
    for reading in sorted(readings, key=lambda reading: -reading.density):
        if reading.doubt and (not sure or _casts_doubt(reading, sure[0], plain)):
            return f"they look like {reading.layout}, but {reading.doubt}"
    best = sure[0]
    for rival in sure[1:] if best is not plain else ():
        if not (best.agrees_with(rival) or best.beats(rival)):
            return f"they may be {best.layout} or {rival.layout or 'plain numbers'}"
    return best


def _casts_doubt(reading: Reading, best: Reading, plain: Reading | None) -> bool:
    """Return whether a doubtful reading fits too well for chance. Many plain numbers can be cut into yy and mm."""
    if reading.density <= best.density or reading.agrees_with(best):
        return False
    count, is_dense = len(reading.times), reading.density >= 0.6
    if best is not plain:
        return is_dense
    if reading.doubt != _SHORT_YEAR:
        return True
    return (is_dense and count >= 4 and reading.beats(best)) or (count >= 6 and reading.density >= 5 * best.density)


def calendar_readings(labels: Sequence[str], are_floats: bool) -> Iterator[Reading]:
    """Yield a reading for each layout under which all the labels are distinct periods."""
    pieces = [_DIGITS.split(label) for label in labels]
    between = pieces[0][::2]
    if len(between) < 2 or between[0] == "-" or any(piece[::2] != between for piece in pieces):
        return
    groups = np.array([piece[1::2] for piece in pieces]).T
    words = re.findall(r"[a-z]+", " ".join(between).lower()) if len(groups) == 2 else []
    units = "".join(_UNIT_WORDS.get(word, "") for word in words)
    # In a bare number only a recent year is a sign of a calendar.
    earliest = 1900 if len(groups) == 1 or between[1:] == [".", ""] else 1
    for layout, doubt in _LAYOUTS.items():
        fields = layout.split()
        if units and not any(field[0] in units for field in fields):
            continue
        spellings = [(groups, doubt)]
        if between[1:] == [".", ""] and len(fields) == 2:
            # As a number, October's 2019.10 loses its zero. If January was 2019.1, the two are now one.
            merged = "as numbers, 2019.1 and 2019.10 are the same" if are_floats and len(fields[1]) > 1 else ""
            padded = np.array([np.char.zfill(groups[0], len(fields[0])), np.char.ljust(groups[1], len(fields[1]), "0")])
            spellings = [(padded, doubt), (groups, doubt or merged)]
        for digits, reason in spellings:
            numbers = _cut(digits, fields)
            try:
                times = None if numbers is None else _times(numbers, "yy" in fields, earliest)
            except ValueError:  # the calendar has no such day or week
                continue
            if times is not None and len(np.unique(times)) == len(times):
                yield Reading(times, re.sub("[uv]", "w", "".join(fields)).replace("j", "d"), reason)


def _cut(groups: np.ndarray, fields: list[str]) -> dict[str, IntArray] | None:
    """Return each field's numbers by its letter, given the labels' runs of digits as (runs, labels)."""
    widths, lengths = np.array([len(field) for field in fields]), np.char.str_len(groups)
    if len(groups) == len(fields):
        is_year = np.array([field[0] == "y" for field in fields])
        if (lengths > widths[:, None]).any() or (lengths[is_year] < widths[is_year, None]).any():
            return None
        return {field[0]: run.astype(np.int64) for field, run in zip(fields, groups, strict=True)}
    if len(groups) > 1 or lengths.max() > widths.sum():
        return None
    whole = groups[0].astype(np.int64)
    # A number loses its leading zeros: one, or more where yymm passes from 9912 to 0001.
    if lengths.min() < max(widths.sum() - 1, 3) and not (
        fields[0] == "yy" and whole.max() >= 0.9 * 10.0 ** widths.sum()
    ):
        return None
    below = widths.sum() - np.cumsum(widths)
    return {field[0]: whole // 10**after % 10 ** len(field) for field, after in zip(fields, below, strict=True)}


def _times(numbers: dict[str, IntArray], is_short: bool, earliest: int) -> FloatArray | None:
    """Return the times of some years and their parts, or None if any is no period."""
    year = numbers["y"]
    year = year + np.where(year < 69, 2000, 1900) if is_short else year
    if year.min() < earliest or year.max() > 2100:
        return None
    if "d" in numbers:
        parts = [numbers[letter].tolist() for letter in "mdHMS" if letter in numbers]
        return date_times(pd.DatetimeIndex(list(map(datetime.datetime, year.tolist(), *parts))))
    ((letter, part),) = ((letter, part) for letter, part in numbers.items() if letter != "y")
    if letter == "u":  # weeks from the year's first Sunday or Monday, where the days before it are week 0
        return 53.0 * year + part if part.max() <= 53 else None
    if part.min() < 1:
        return None
    if letter in _PER_YEAR:
        return 1.0 * _PER_YEAR[letter] * year + part if part.max() <= _PER_YEAR[letter] else None
    if letter == "j":
        return 1.0 * (year - 1970).astype("M8[Y]").astype("M8[D]").astype(int) + part if part.max() <= 366 else None
    mondays = map(datetime.date.fromisocalendar, year.tolist(), part.tolist(), [1] * len(year))
    return np.array([monday.toordinal() // 7 for monday in mondays], dtype=float)


def date_times(dates: pd.DatetimeIndex) -> FloatArray:
    """Return dates with no zone in seconds, or in months if they stand at one place in distinct months."""
    if len(set(zip(dates.year, dates.month, strict=True))) == len(dates) and (
        dates.day.nunique() == 1 or (dates.days_in_month - dates.day <= 3).all() or (dates.day <= 4).all()
    ):
        return (12 * dates.year + dates.month).to_numpy(dtype=float)  # months are equal steps, whatever their days
    return (dates - dates.min()).total_seconds().to_numpy()
