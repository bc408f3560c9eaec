"""A response as the user gave it, and as a family's mathematics takes it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from glmmcov._arrays import BoolArray, FloatArray


@dataclass(frozen=True, eq=False)
class GivenResponse:
    """The left side of a formula, evaluated, for `Family.read_response`.

    Attributes
    ----------
    name : str
    columns : list of ndarray
        One column of numbers, or the counts in `cbind`. For labels, their codes.
    weights : ndarray or None
    rows : callable
        Names the rows that a mask selects, for a message.
    labels : Index or None
        The labels that the codes stand for.
    order : {"stated", "listed", "sorted"}
        Whether the labels come from an ordered categorical, from the categories of an unordered one,
        or from text, which has no order but the one that sorting gave it.
    """

    name: str
    columns: Sequence[FloatArray]
    weights: FloatArray | None
    rows: Callable[[BoolArray], str]
    labels: pd.Index | None = None
    order: str = "sorted"

    @property
    def prior_weights(self) -> FloatArray:
        """The weights, or ones."""
        return np.broadcast_to(1.0, len(self.columns[0])) if self.weights is None else self.weights


@dataclass(frozen=True, eq=False)
class Response:
    """The response, as the family's mathematics takes it.

    Attributes
    ----------
    y
        For the binomial, proportions.
    weights
        Prior weights; for the binomial, the trials times any further weight.
    trials
        For the binomial, the number of trials behind each proportion.
    counted
        Whether the user gave successes and failures.
    event
        The label that counts as 1, if the response was given as labels.
    replaced
        Whether the values no longer come from the user's table.
    shares
        With more than two outcomes, each one's share of the trials, as (outcomes, rows). `y` is then the share of
        all but the first.
    """

    name: str
    y: FloatArray
    weights: FloatArray
    trials: FloatArray | None = None
    counted: bool = False
    event: str | None = None
    replaced: bool = False
    shares: FloatArray | None = None

    @property
    def observed(self) -> FloatArray:
        """What the family's methods take as `y`."""
        return self.y if self.shares is None else self.shares

    @property
    def sampling_weights(self) -> FloatArray:
        """The weights that shape a response's distribution."""
        return self.weights if self.trials is None else self.trials


def with_shares(response: Response, shares: FloatArray) -> Response:
    """Return a response in which the outcomes have these shares, as (outcomes, rows)."""
    return replace(response, y=shares[1:].sum(axis=0), shares=shares if len(shares) > 2 else None)


def with_observed(response: Response, observed: FloatArray) -> Response:
    """Return a response with other values, which come from elsewhere than the user's table."""
    other = replace(response, y=observed, replaced=True)
    return with_shares(other, observed) if observed.ndim > 1 else other


def is_count(values: FloatArray) -> BoolArray:
    """Return which values are whole and not negative, up to rounding error."""
    return (values >= 0) & (np.abs(values - np.rint(values)) <= 1e-8 * np.maximum(values, 1))
