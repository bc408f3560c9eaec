"""Which earlier periods each period of an autoregression depends on, when some periods are missing.

Given `order` periods in a row, the future is independent of all before them. So a period's *window* reaches back to
the start of the last such run. Without gaps that is just the last `order` periods.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from glmmcov._arrays import FloatArray, IntArray
from glmmcov.errors import ModelError

# A window costs its length cubed. Longer ones arise only where the periods hardly ever follow each other.
_LONGEST = 100


class _Pairs(NamedTuple):
    """Each pair of entries in one row of W, and the entry of W'W to which their product adds."""

    first: IntArray
    second: IntArray
    target: IntArray
    pattern: tuple[IntArray, IntArray]


class Windows:
    """The pattern of the lower triangular W for which K⁻¹ = W'W. Row t holds period t and its window.

    Rows whose windows have the same lags have the same values, so those are computed once. They stand in one *table*:
    for each set of lags in turn, the period's own entry and then the earlier ones, the latest first.

    Attributes
    ----------
    lag_sets
        For each length of window, its distinct sets of lags as (sets, length).
    have_gaps
        For each length, whether any of its windows skips a period.
    rows, columns, sources
        The entries of W row by row, and where each stands in the table.
    starts
        Where each row begins among the entries, with the diagonal.
    """

    def __init__(self, times: FloatArray, order: int) -> None:
        self.lengths = _window_lengths(times, order)
        if self.lengths.max() > _LONGEST:
            raise ModelError(
                f"ar({order}) needs runs of {order} periods with no gap, and more than {_LONGEST} periods pass "
                "without one. Use serial=ar1, which takes any gaps."
            )
        periods = np.arange(len(times))
        self.lag_sets: list[FloatArray] = []
        table_start = np.empty(len(times), dtype=np.int64)
        table_size = 0
        for length in np.unique(self.lengths):
            members = periods[self.lengths == length]
            earlier = members[:, None] - 1 - np.arange(length)
            distinct, which = np.unique(times[members, None] - times[earlier], axis=0, return_inverse=True)
            self.lag_sets.append(distinct)
            table_start[members] = table_size + (length + 1) * which.ravel()
            table_size += (length + 1) * len(distinct)
        self.have_gaps = [bool((lags != 1 + np.arange(lags.shape[1])).any()) for lags in self.lag_sets]
        counts = self.lengths + 1
        self.starts = np.cumsum(counts) - counts
        self.rows = np.repeat(periods, counts)
        steps_back = np.arange(counts.sum()) - self.starts[self.rows]
        self.columns = self.rows - steps_back
        self.sources = table_start[self.rows] + steps_back

    @cached_property
    def pairs(self) -> _Pairs:
        """The products that make up the upper triangle of W'W."""
        firsts = []
        seconds = []
        for length in np.unique(self.lengths):
            starts = self.starts[self.lengths == length, None]
            further_back, nearer = np.tril_indices(length + 1)
            firsts.append((starts + further_back).ravel())
            seconds.append((starts + nearer).ravel())
        first = np.concatenate(firsts)
        second = np.concatenate(seconds)
        size = len(self.lengths)
        keys, target = np.unique(self.columns[first] * size + self.columns[second], return_inverse=True)
        return _Pairs(first, second, target, np.divmod(keys, size))

    def gram(self, left: FloatArray, right: FloatArray) -> FloatArray:
        """Return L'R on the pattern of K⁻¹, given the entries of two matrices that have the pattern of W."""
        pairs = self.pairs
        return np.bincount(pairs.target, left[pairs.first] * right[pairs.second])

    def times(self, entries: FloatArray, symmetric: FloatArray) -> FloatArray:
        """Return LM on the pattern of W, given L on that pattern and a symmetric M on the pattern of K⁻¹."""
        pairs = self.pairs
        # Each pair stands for both of its orders, so that of an entry with itself must count half.
        of_pairs = symmetric[pairs.target] / (1 + (pairs.first == pairs.second))
        forwards = np.bincount(pairs.second, entries[pairs.first] * of_pairs)
        return forwards + np.bincount(pairs.first, entries[pairs.second] * of_pairs)


def _window_lengths(times: FloatArray, order: int) -> IntArray:
    """Return the number of earlier periods in each period's window."""
    periods = np.arange(len(times))
    run_start = np.maximum(periods - (order - 1), 0)
    ends_a_run = (periods >= order - 1) & (times - times[run_start] == order - 1)
    last_run_start = np.maximum.accumulate(np.where(ends_a_run, run_start, 0))
    return periods - np.append(0, last_run_start[:-1])
