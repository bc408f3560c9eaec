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
    """Return the rows of a `cbind` response whose counts are all zero."""
    if len(parts) == 1:
        return np.zeros(data.n_rows, dtype=bool)
    return np.sum(_counts(parts, data), axis=0) == 0


def read_response(
    parts: Sequence[Expression],
    data: ModelFrame,
    weights: FloatArray | None,
    family: Family,
    levels: pd.Index | None = None,
) -> Response:
    """Return the response that one expression, or those of `cbind`, gives. `levels` are its labels, if known."""
    name, values, rows = parts[0].name, data[parts[0]], partial(frames.describe_rows, data.index)
    if len(parts) > 1:
        given = GivenResponse(f"cbind({', '.join(part.name for part in parts)})", _counts(parts, data), weights, rows)
    elif family.ordered or family.nominal or (values.categorical and family.reads_labels):
        labels = values.single("The response")
        levels = codes.encode(labels)[1] if levels is None else levels
        order = "sorted" if labels.dtype != "category" else "stated" if labels.dtype.ordered else "listed"
        given = GivenResponse(name, [codes.locate(labels, levels).astype(float)], weights, rows, levels, order)
    else:
        numbers = values.numbers(f"The response {name!r}")
        truths = pd.Index([False, True]) if family.reads_labels and values.single(name).dtype == bool else None
        given = GivenResponse(name, [numbers], weights, rows, truths)
    return family.read_response(given)


def categories_of(parts: Sequence[Expression], data: ModelFrame, family: Family) -> pd.Index:
    """Return the distinct values of a response in their order, or the names of the outcomes that it counts."""
    if len(parts) > 1 and family.ordered:
        raise ModelError("An ordinal response is one column of categories. Give any counts of them as weights=.")
    if len(parts) > 1:
        return pd.Index([part.name for part in parts])
    return codes.encode(data[parts[0]].single("The response"))[1]


def outcome_totals(response: Response) -> FloatArray:
    """Return the sum of each outcome's shares."""
    return (np.array([1 - response.y, response.y]) if response.shares is None else response.shares).sum(axis=1)


def check_outcomes(name: str, totals: FloatArray, family: Family) -> None:
    """Raise an error if one of a multinomial's outcomes never occurs."""
    assert family.categories is not None
    if len(absent := family.categories[totals == 0]):
        raise DataError(
            f"The response {name!r} is never {listing(absent)}, so its odds have no estimate. Leave it out."
        )


def check_support(name: str, y: FloatArray, family: Family, index: pd.Index) -> None:
    """Raise an error if any response is impossible under the family."""
    family.check_support(name, y, partial(frames.describe_rows, index))


def check_varies(response: Response, family: Family) -> None:
    """Raise an error if the response is constant in a way that leaves the likelihood no maximum."""
    if family.nominal:
        check_outcomes(response.name, outcome_totals(response), family)
        return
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
                f"cbind() takes whole numbers that are not negative, but {part.name!r} is "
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
