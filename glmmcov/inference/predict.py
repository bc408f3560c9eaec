"""Predictions for a table: reading its rows, and carrying the fit to any new places among them."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from glmmcov._arrays import FloatArray
from glmmcov.design import Design, Table
from glmmcov.design.building.in_memory import warn_undefined
from glmmcov.design.building.new_data import Rows, new_rows, training_rows
from glmmcov.design.building.new_places import with_new_places
from glmmcov.design.building.open_rows import left_out, open_rows
from glmmcov.design.building.trials import has_sampling_variances, sampling_weights
from glmmcov.engines import Estimates
from glmmcov.engines.kriging import in_batches
from glmmcov.inference.correlated.noise import relative_variances, with_own_variances
from glmmcov.inference.posterior import Posterior
from glmmcov.inference.predict_rows import Request, predict


def predict_table(design: Design, estimates: Estimates, data: Any, request: Request) -> pd.DataFrame:
    """Return `predict` for a table in memory, or for the rows that were fitted if it is None."""
    kept = replace(design, terms=tuple(design.terms[k] for k in request.terms))
    if data is not None and request.effects != "zero":
        kept = with_new_places(kept, Table(data), required=not request.allow_new)
    rows = _read_rows(kept, data, request)

    terms = list(design.terms)
    placements = []
    if rows.terms and request.effects != "zero":
        placements = [left_out(term, rows.fixed.n_rows) for term in terms]
        for position, term, placement in zip(request.terms, kept.terms, rows.terms, strict=True):
            terms[position] = term
            placements[position] = placement
    rows = replace(rows, terms=placements)
    weights = _response_weights(design, estimates, data, rows, request) if request.observed else None
    if tuple(terms) == design.terms:
        return predict(Posterior(design, estimates), rows, request, weights)

    tables = []
    wider = replace(design, terms=tuple(terms))
    for at, batch_design, batch_estimates, batch_rows in in_batches(design, wider, estimates, rows):
        batch_weights = None if weights is None else weights[at]
        table = predict(Posterior(batch_design, batch_estimates), batch_rows, request, batch_weights)
        tables.append(table.set_axis(at))
    table = pd.concat(tables).sort_index().set_axis(np.flatnonzero(rows.complete))
    return table.reindex(range(len(rows.index))).set_axis(rows.index)


def _read_rows(design: Design, data: Any, request: Request) -> Rows:
    if data is None:
        return training_rows(design)
    if request.effects != "expected":
        return new_rows(design, data, request.offset, request.effects, request.allow_new)
    advice = None if request.allow_new else "Pass new_levels='population' to treat them as fresh draws."
    placed = open_rows(design, Table(data), request.offset, advice)
    warn_undefined(placed.values.undefined, "get no prediction")
    return placed.rows


def _response_weights(design: Design, estimates: Estimates, data: Any, rows: Rows, request: Request) -> FloatArray:
    """Return the trials or precisions that shape the responses of the complete rows."""
    if data is None and request.trials is None:
        weights = with_own_variances(design, estimates).response.sampling_weights
        return weights if design.family.has_trials else weights * (estimates.dispersion or 1.0)
    table = Table(design.source.frame if data is None else data)
    if design.family.known_variances and request.trials is None and not has_sampling_variances(design, table):
        return np.full(rows.fixed.n_rows, np.inf)  # with no sampling error, the response is the study's true effect
    weights = sampling_weights(design, table, request.trials) / relative_variances(design, estimates, table)
    return weights[design.kept if data is None else rows.complete]
