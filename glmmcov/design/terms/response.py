"""The response and its weights, checked against the family."""

from collections.abc import Sequence
from functools import partial

import numpy as np
import pandas as pd

from glmmcov._arrays import BoolArray, FloatArray
from glmmcov.design.columns import frames
from glmmcov.design.columns.expressions import Expression
from glmmcov.design.columns.model_frame import ModelFrame
from glmmcov.design.matrices import codes
from glmmcov.errors import DataError, DataWarning, ModelError, listing, warn
from glmmcov.families import Family
from glmmcov.families.response import GivenResponse, Response, is_count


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
    name, values, rows = parts[0].name, data[parts[0]], partial(frames.describe_rows, data.index)
    if len(parts) == 2:
        given = GivenResponse(f"cbind({name}, {parts[1].name})", _counts(parts, data), weights, rows)
    elif family.ordered or (values.categorical and family.reads_labels):
        labels = values.single("The response")
        levels = codes.encode(labels)[1] if levels is None else levels
        order = "sorted" if labels.dtype != "category" else "stated" if labels.dtype.ordered else "listed"
        given = GivenResponse(name, [codes.locate(labels, levels).astype(float)], weights, rows, levels, order)
    else:
        numbers = values.numbers(f"The response {name!r}")
        truths = pd.Index([False, True]) if family.reads_labels and values.single(name).dtype == bool else None
        given = GivenResponse(name, [numbers], weights, rows, truths)
    return family.read_response(given)


def categories_of(parts: Sequence[Expression], data: ModelFrame) -> pd.Index:
    """Return the distinct values of a response, in their order."""
    if len(parts) > 1:
        raise ModelError("An ordinal response is one column of categories. Give any counts of them as weights=.")
    return codes.encode(data[parts[0]].single("The response"))[1]


def check_support(name: str, y: FloatArray, family: Family, index: pd.Index) -> None:
    """Raise an error if any response is impossible under the family."""
    family.check_support(name, y, partial(frames.describe_rows, index))


def check_varies(response: Response, family: Family) -> None:
    """Raise an error if the response is constant in a way that leaves the likelihood no maximum."""
    if family.categories is not None:
        if len(absent := family.categories[~np.isin(family.scores, response.y)]):
            raise DataError(f"The response {response.name!r} is never {listing(absent)}, so two thresholds would meet.")
        return
    first = response.y[0]
    at_edge = not family.discrete or first == 0 or (first == 1 and family.has_trials)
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


def uneven_rows(response: Response) -> BoolArray:
    """Return the proportions whose weights do not give whole numbers of successes and trials."""
    if response.counted or response.trials is not response.weights:
        return np.zeros(len(response.y), dtype=bool)
    successes = response.y * response.weights
    return (np.abs(successes - np.rint(successes)) > 1e-3) | ~is_count(response.weights)


def warn_uneven(name: str, rows: str) -> None:
    """Warn of `uneven_rows`."""
    warn(
        f"The proportion {name!r} and its weights do not give whole numbers of successes and trials in "
        f"{rows}. They are used as they are.",
        DataWarning,
    )
