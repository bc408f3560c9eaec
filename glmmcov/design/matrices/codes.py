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
        categories = labels.dtype.categories
        codes, used = compress(labels.array.codes, len(categories))
        return codes, (categories if len(used) == len(categories) else categories[used]).rename(None)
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
        return _by_sorting(keys, bound)
    present = np.zeros(bound, dtype=bool)
    present[keys[:10_000]] = True  # which often settles it
    if not present.all():
        present[keys] = True
    renumbered = smallest_int(np.cumsum(present) - 1)
    return keys.astype(renumbered.dtype) if present.all() else renumbered[keys], np.flatnonzero(present)


def _by_sorting(keys: IntArray, bound: int) -> tuple[IntArray, IntArray]:
    bits = len(keys).bit_length()
    order: slice | IntArray = slice(None)
    if int(bound).bit_length() + bits > 63 or not len(keys):
        used, codes = np.unique(keys, return_inverse=True)
        return smallest_int(codes), used
    if (keys[1:] < keys[:-1]).any():
        # With each key's place in its lowest bits, a plain sort gives the order, several times as fast as `argsort`.
        packed = np.sort(keys.astype(np.int64) << bits | np.arange(len(keys)))
        keys, order = (packed >> bits).astype(keys.dtype, copy=False), packed & (1 << bits) - 1
    is_new = np.append(True, keys[1:] != keys[:-1])
    used = keys[is_new]
    codes = np.empty(len(keys), dtype=np.min_scalar_type(-len(used)))
    codes[order] = np.arange(len(keys)) if len(used) == len(keys) else np.cumsum(is_new) - 1
    return codes, used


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
        earlier = used // size
        parts = [*(part[earlier] for part in parts), used - earlier * size]
    return codes, parts


def representatives(codes: IntArray, count: int) -> IntArray:
    """Return one place at which each code stands; any serves."""
    places = np.empty(count, dtype=np.intp)
    places[codes] = np.arange(len(codes))
    return places
