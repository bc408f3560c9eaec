"""Regions that depend on their neighbours: the conditional autoregression of Leroux, Lei & Breslow (2000)."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from glmmcov._arrays import FloatArray, IntArray
from glmmcov.dependence.labelled import Labelled
from glmmcov.dependence.neighbours import read_map
from glmmcov.dependence.parameter import SHARE, Parameter


@dataclass(frozen=True, eq=False, repr=False)
class ConditionalAutoregression(Labelled):
    """K⁻¹ = λ(Deg − W) + (1 − λ)I, for the adjacency matrix W and the diagonal Deg of its row sums.

    Attributes
    ----------
    count
        The number of regions.
    first, second, weights
        Each border's two regions, the earlier first, and its entry of W.
    """

    name = "car"
    source = "The map of car()"
    remedy = " List an island as its own neighbour, or with an empty list."
    parameters = (Parameter("lambda", SHARE),)

    count: int
    first: IntArray
    second: IntArray
    weights: FloatArray

    @cached_property
    def pattern(self) -> tuple[IntArray, IntArray]:  # type: ignore[override]
        """The diagonal, and then the borders."""
        regions = np.arange(self.count)
        return np.append(regions, self.first), np.append(regions, self.second)

    @cached_property
    def _degrees(self) -> FloatArray:
        return np.bincount(self.first, self.weights, self.count) + np.bincount(self.second, self.weights, self.count)

    def entries(self, searched: FloatArray) -> FloatArray:
        """Return K⁻¹ on its pattern."""
        share = SHARE.value(searched[0])
        rest = SHARE.value(-searched[0])  # 1 − λ, with all its digits
        return np.append(share * self._degrees + rest, -share * self.weights)


def car(neighbours: Any, labels: Any = None) -> ConditionalAutoregression:
    """Return Leroux's conditional autoregression over a map, for `across=`.

    Its parameter λ runs from 0, where the regions are independent, to 1, where each is centred on the mean of its
    neighbours. Regions of the map that have no rows are predicted too.

    Parameters
    ----------
    neighbours : DataFrame, dict or matrix
        Two columns of pairs, listed once or in both directions; each region's list of neighbours; or a symmetric
        adjacency matrix, which may hold weights. An island is paired with itself or a blank, or has an empty list.
    labels : sequence, optional
        The regions of an array or a sparse matrix.

    Returns
    -------
    Dependence

    Examples
    --------
    >>> import glmmcov as gc
    >>> gc.dependence.car({"a": ["b"], "b": ["c"], "island": []}).size
    4
    """
    borders = read_map(neighbours, labels)
    return ConditionalAutoregression(
        len(borders.labels), borders.first, borders.second, borders.weights, labels=borders.labels
    )
