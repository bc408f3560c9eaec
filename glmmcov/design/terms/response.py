"""The response and its weights, checked against the family."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from glmmcov._arrays import BoolArray, FloatArray
from glmmcov.design.columns import frames
from glmmcov.design.columns.expressions import Expression
from glmmcov.design.columns.model_frame import ModelFrame
from glmmcov.design.matrices import codes
from glmmcov.errors import DataError, DataWarning, ModelError, listing, warn
from glmmcov.families import Binomial, Family
from glmmcov.families.base import is_count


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
    """

    name: str
    y: FloatArray
    weights: FloatArray
    trials: FloatArray | None = None
    counted: bool = False
    event: str | None = None
    replaced: bool = False

    @property
    def sampling_weights(self) -> FloatArray:
        """The weights that shape a response's distribution."""
        return self.weights if self.trials is None else self.trials

    def multipliers(self, family: Family) -> FloatArray:
        """Return how many times each row counts: the weights that are no part of its distribution."""
        return self.weights / self.sampling_weights if self.trials is not None or not family.discrete else self.weights

    def constants(self, family: Family) -> FloatArray:
        """Return the part of each row's log-density that is free of every parameter."""
        return family.constant(self.y, self.sampling_weights) * (self.weights / self.sampling_weights)


def rows_without_trials(parts: Sequence[Expression], data: ModelFrame) -> BoolArray:
    """Return the rows of a `cbind` response that hold neither a success nor a failure."""
    if len(parts) == 1:
        return np.zeros(data.n_rows, dtype=bool)
    successes, failures = _counts(parts, data)
    return successes + failures == 0


def read_response(
    parts: Sequence[Expression],
    data: ModelFrame,
    weights: FloatArray | None,
    family: Family,
    levels: pd.Index | None = None,
) -> Response:
    """Return the response that one expression, or the two of `cbind`, gives. `levels` are its labels, if known."""
    prior = np.broadcast_to(1.0, data.n_rows) if weights is None else weights
    if len(parts) == 2:
        if not isinstance(family, Binomial):
            raise ModelError(f"cbind(successes, failures) is for the binomial family, not the {family.name}.")
        successes, failures = _counts(parts, data)
        trials = successes + failures
        name = f"cbind({parts[0].name}, {parts[1].name})"
        return Response(name, successes / trials, trials * prior, trials, counted=True)

    name, values, event = parts[0].name, data[parts[0]], None
    if values.categorical and isinstance(family, Binomial):
        labels = values.single("The response")
        levels = codes.encode(labels)[1] if levels is None else levels
        y, event = codes.locate(labels, levels).astype(float), event_of(name, levels)
    else:
        y = values.numbers(f"The response {name!r}")
        event = "True" if isinstance(family, Binomial) and values.single(name).dtype == bool else None
    check_support(name, y, family, data.index)
    if not isinstance(family, Binomial):
        return Response(name, y, prior)
    return Response(name, y, prior, _trials(name, y, weights, data.index), event=event)


def check_support(name: str, y: FloatArray, family: Family, index: pd.Index) -> None:
    """Raise an error if any response is impossible under the family."""
    wrong = ~family.in_support(y)
    if wrong.any():
        raise DataError(
            f"The response {name!r} is {y[wrong][0]:g} in {frames.describe_rows(index, wrong)}. "
            f"For the {family.name} family it must be {family.support}."
        )


def check_varies(response: Response, family: Family) -> None:
    """Raise an error if the response is constant in a way that leaves the likelihood no maximum."""
    first = response.y[0]
    at_edge = not family.discrete or first == 0 or (first == 1 and isinstance(family, Binomial))
    if at_edge and (response.y == first).all():
        raise DataError(f"The response {response.name!r} is {first:g} in every row, so there is nothing to fit.")


def _counts(parts: Sequence[Expression], data: ModelFrame) -> list[FloatArray]:
    counts = []
    for part in parts:
        values = data[part].numbers(f"{part.name!r} in cbind()")
        # Differences of counts held as floats can fall a rounding error below zero.
        wrong = ~is_count(values + 1e-9)
        if wrong.any():
            raise DataError(
                f"cbind(successes, failures) takes whole numbers that are not negative, but {part.name!r} is "
                f"{values[wrong][0]:g} in {frames.describe_rows(data.index, wrong)}."
            )
        counts.append(np.abs(np.rint(values)))
    return counts


def event_of(name: str, levels: pd.Index) -> str:
    """Return the label of a binomial response that counts as the event."""
    if len(levels) != 2:
        raise DataError(
            f"A binomial response given as labels needs two of them, but {name!r} has {len(levels)}: {listing(levels)}."
        )
    return str(levels[1])


def _trials(name: str, y: FloatArray, weights: FloatArray | None, index: pd.Index) -> FloatArray:
    fractional = (y > 0) & (y < 1)
    if not fractional.any() and (weights is None or not is_count(weights).all()):
        return np.broadcast_to(1.0, len(y))  # binary rows, whose weights only multiply the log-density
    if weights is None:
        raise DataError(
            f"The response {name!r} is a proportion ({y[fractional][0]:g} in "
            f"{frames.describe_rows(index, fractional)}), so give the numbers of trials as weights=, "
            "or write cbind(successes, failures)."
        )
    return weights


def uneven_rows(response: Response) -> BoolArray:
    """Return the proportions whose weights do not give whole numbers of successes and trials."""
    if response.counted or response.trials is not response.weights:
        return np.zeros(len(response.y), dtype=bool)
    successes = response.y * response.weights
    return (np.abs(successes - np.rint(successes)) > 1e-3) | ~is_count(response.weights)


def check_whole(response: Response, index: pd.Index) -> None:
    """Warn of `uneven_rows`."""
    if (uneven := uneven_rows(response)).any():
        warn_uneven(response.name, frames.describe_rows(index, uneven))


def warn_uneven(name: str, rows: str) -> None:
    """Give that warning."""
    warn(
        f"The proportion {name!r} and its weights do not give whole numbers of successes and trials in "
        f"{rows}. They are used as they are.",
        DataWarning,
    )
