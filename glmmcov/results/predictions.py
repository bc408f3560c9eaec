"""Predictions for a user's table, in memory or on Dask."""

from typing import Any

from glmmcov.design import Design
from glmmcov.design.building.new_data import new_rows, training_rows
from glmmcov.design.columns.frames import is_dask
from glmmcov.engines import Estimates
from glmmcov.errors import ModelError, require_choice
from glmmcov.inference.parallel import require_level
from glmmcov.inference.preconditions import at_fitted_dispersion
from glmmcov.inference.predict import predict
from glmmcov.inference.predict_dask import predict_lazily


def predictions(
    design: Design,
    estimates: Estimates,
    newdata: Any,
    effects: str,
    scale: str,
    new_levels: str,
    offset: Any,
    se: bool,
    level: float,
) -> Any:
    """Return what `Fit.predict` does."""
    require_choice("effects", effects, ("conditional", "zero", "marginal"))
    require_choice("scale", scale, ("response", "link"))
    require_choice("new_levels", new_levels, ("error", "population"))
    require_level(level)
    newdata = design.source.frame if newdata is None and design.partitions else newdata
    if newdata is None and offset is not None:
        raise ModelError("offset= applies to new rows, so pass newdata too.")
    design = at_fitted_dispersion(design, estimates)
    if is_dask(newdata):
        how = effects, scale, level if se else None
        lazy = predict_lazily(design, estimates, newdata, offset, new_levels == "population", how)
        return lazy if se else lazy["estimate"].rename(None)
    rows = (
        training_rows(design)
        if newdata is None
        else new_rows(design, newdata, offset, effects, new_levels == "population")
    )
    table = predict(design, estimates, rows, effects, scale, level if se else None)
    return table if se else table["estimate"].rename(None)
