"""Predictions on a Dask frame, made a partition at a time when they are computed."""

from functools import partial
from typing import Any

import pandas as pd

from glmmcov.design import Design
from glmmcov.design.building.new_data import new_rows
from glmmcov.engines import Estimates
from glmmcov.errors import ModelError
from glmmcov.inference.predict import predict
from glmmcov.inference.satterthwaite import uses_satterthwaite
from glmmcov.inference.strip_rows import with_saved_sums, without_rows


def predict_lazily(
    design: Design, estimates: Estimates, data: Any, offset: Any, allow_new: bool, how: tuple[str, str, float | None]
) -> Any:
    """Return a Dask frame like `predict`'s, for its arguments `effects`, `scale` and `level`."""
    if not isinstance(offset, str | None):
        raise ModelError("On Dask, offset= must be the name of a column.")
    effects, _, level = how
    if level is not None and (effects == "conditional" or uses_satterthwaite(design, estimates)):
        estimates = with_saved_sums(design, estimates, errors_of_d=False)
    on_partition = partial(_on_partition, without_rows(design), estimates, offset, allow_new, how)
    return data.map_partitions(on_partition, meta=on_partition(data._meta))  # which also checks the columns at once


def _on_partition(
    design: Design,
    estimates: Estimates,
    offset: str | None,
    allow_new: bool,
    how: tuple[str, str, float | None],
    frame: pd.DataFrame,
) -> pd.DataFrame:
    return predict(design, estimates, new_rows(design, frame, offset, how[0], allow_new), *how)
