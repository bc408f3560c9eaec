"""Labels as integer codes, and combinations of them."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from glmmcov._arrays import IntArray
from glmmcov._labels import find


def encode(labels: pd.Series) -> tuple[IntArray, pd.Index]:
    """Return codes and the levels that occur: in a categorical's own order, or else sorted."""
    if isinstance(labels.dtype, pd.CategoricalDtype):
        codes, used = compress(labels.cat.codes.to_numpy(), len(labels.cat.categories))
        return codes, labels.cat.categories[used].rename(None)
    codes, levels = pd.factorize(labels)
    try:
        order = levels.argsort()
    except TypeError:  # labels of mixed types
        order = levels.astype(str).argsort()
    return smallest_int(np.argsort(order))[codes], levels[order].rename(None)


def locate(labels: pd.Series, levels: pd.Index) -> IntArray:
    """Return each label's position among the levels, or −1 if it is new."""
    codes, found = pd.factorize(labels)
    return find(pd.Index(found), levels)[codes]


def smallest_int(codes: IntArray) -> IntArray:
    """Return codes in the smallest signed type that holds them: 16 bits or fewer sort in linear time."""
    return codes.astype(np.min_scalar_type(-int(codes.max(initial=0)) - 1))


def compress(keys: IntArray, bound: int) -> tuple[IntArray, IntArray]:
    """Return codes 0, 1, ... for keys below `bound`, and the distinct keys in rising order."""
    if bound > 4 * len(keys) + 1000:
        used, codes = np.unique(keys, return_inverse=True)
        return smallest_int(codes), used
    present = np.zeros(bound, dtype=bool)
    present[keys[:10_000]] = True  # which often settles it
    if not present.all():
        present[keys] = True
    renumbered = smallest_int(np.cumsum(present) - 1)
    return keys.astype(renumbered.dtype) if present.all() else renumbered[keys], np.flatnonzero(present)


def combine(factors: Sequence[IntArray]) -> tuple[IntArray, list[IntArray]]:
    """Return codes for the combinations that occur, and each factor's code in each combination.

    Combinations are sorted by the first factor, then by the second, and so on.
    """
    codes: Any = 0
    parts: list[IntArray] = []
    for factor in factors:
        size = int(factor.max(initial=0)) + 1
        count = len(parts[0]) if parts else 1
        codes, used = compress(np.multiply(codes, size, dtype=np.int64) + factor, count * size)
        parts = [*(part[used // size] for part in parts), used % size]
    return codes, parts
