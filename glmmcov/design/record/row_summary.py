"""What is known of a design's rows without reading them: enough for rows that are elsewhere."""

from dataclasses import dataclass, replace
from typing import Any, NoReturn

import numpy as np
from scipy import special

from glmmcov._arrays import FloatArray, IntArray
from glmmcov.errors import ModelError
from glmmcov.families import Family
from glmmcov.families.response import Response


@dataclass(frozen=True)
class Totals:
    """Sums over the rows.

    Attributes
    ----------
    events
        The weighted sum of the response.
    constant
        The part of the log-likelihood that is free of every parameter.
    least_offset, log_exposure
        The smallest offset, and the log of the sum of exp(offset).
    """

    n_rows: int
    weight: float
    events: float
    constant: float
    least_offset: float
    log_exposure: float

    @classmethod
    def of(cls, response: Response, offset: FloatArray | None, family: Family) -> "Totals":
        """Return the totals of some rows."""
        n, weights = len(response.y), response.weights
        ends = (0.0, np.log(n)) if offset is None else (offset.min(), special.logsumexp(offset))
        shaping = response.sampling_weights
        constants = family.constant(response.observed, shaping) * (weights / shaping)
        return cls(n, *map(float, (weights.sum(), (response.y * weights).sum(), constants.sum(), *ends)))

    def __add__(self, other: "Totals") -> "Totals":
        return Totals(
            self.n_rows + other.n_rows,
            self.weight + other.weight,
            self.events + other.events,
            self.constant + other.constant,
            min(self.least_offset, other.least_offset),
            float(np.logaddexp(self.log_exposure, other.log_exposure)),
        )


@dataclass(frozen=True, eq=False)
class RowSummary:
    """The rows of a design that holds only one representative row for each cell, with its labels and no numbers.

    Attributes
    ----------
    counts
        The number of rows behind each representative.
    features
        The centre and scale of each numeric covariate of the random terms; "" is the constant.
    moments
        Each cell's sums of products of the features, after centring and scaling.
    replicate_columns
        For each term, the columns of X that vary only between its replicates.
    """

    totals: Totals
    counts: IntArray
    features: dict[str, tuple[float, float]]
    moments: FloatArray
    replicate_columns: dict[str, list[str]]


class Absent:
    """In place of an array with a value for each row, so that nothing can compute on representative rows by mistake."""

    def _refuse(self, *_: Any, **__: Any) -> NoReturn:
        raise ModelError("This needs the rows in memory, and this model's are on Dask or were not saved.")

    __array__ = __getitem__ = __len__ = __matmul__ = __mul__ = __truediv__ = _refuse


ABSENT: Any = Absent()


def without_values(response: Response) -> Response:
    """Return what a response is, without its value in any row."""
    return replace(response, y=ABSENT, weights=ABSENT, trials=None if response.trials is None else ABSENT, shares=None)
