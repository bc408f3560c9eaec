"""Predictions on a Dask frame, made a partition at a time when they are computed."""

from functools import partial
from numbers import Real
from typing import Any

from glmmcov.design import Design
from glmmcov.engines import Estimates
from glmmcov.errors import ModelError
from glmmcov.inference.predict import predict_table
from glmmcov.inference.predict_rows import Request
from glmmcov.inference.satterthwaite import uses_satterthwaite
from glmmcov.inference.strip_rows import with_saved_sums, without_rows


def predict_lazily(design: Design, estimates: Estimates, data: Any, request: Request) -> Any:
    """Return a Dask frame like `predict`'s."""
    if not isinstance(request.offset, str | None):
        raise ModelError("On Dask, offset= must be the name of a column.")
    if not isinstance(request.trials, str | Real | None):
        raise ModelError("On Dask, trials= must be a number or the name of a column.")
    has_errors = request.level is not None and (request.given_data or uses_satterthwaite(design, estimates))
    if has_errors or request.effects == "expected":
        estimates = with_saved_sums(design, estimates, errors_of_d=False)
    on_partition = partial(predict_table, without_rows(design), estimates, request=request)
    return data.map_partitions(on_partition, meta=on_partition(data._meta))  # which also checks the columns at once
