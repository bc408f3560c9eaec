"""Predictions and simulations for a user's table, in memory or on Dask."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from glmmcov.design import Design, Table
from glmmcov.design.building.in_memory import warn_undefined
from glmmcov.design.building.new_data import new_rows, training_rows
from glmmcov.design.building.open_rows import NO_PLACE, open_rows
from glmmcov.design.building.trials import sampling_weights
from glmmcov.design.columns.frames import is_dask
from glmmcov.engines import Estimates
from glmmcov.engines.kriging import kriged
from glmmcov.errors import ModelError, listing, require_choice
from glmmcov.formula import parse
from glmmcov.inference.parallel import Seed, require_count, require_level
from glmmcov.inference.posterior import Posterior
from glmmcov.inference.preconditions import at_fitted_dispersion
from glmmcov.inference.predict import predict_table
from glmmcov.inference.predict_dask import predict_lazily
from glmmcov.inference.predict_rows import ROLE_OF_SCALE, Request
from glmmcov.inference.simulate import new_predictors, new_responses, simulations
from glmmcov.inference.true_parameters import with_parameters


def predictions(
    design: Design,
    estimates: Estimates,
    newdata: Any,
    effects: str,
    scale: str,
    new_levels: str,
    *,
    offset: Any,
    se: bool,
    level: float,
    interval: str | None,
    trials: Any,
    terms: str | Sequence[str] | None,
    fixef: Any,
) -> Any:
    """Return what `Fit.predict` does."""
    require_choice("effects", effects, ("conditional", "expected", "marginal", "zero"))
    require_choice("scale", scale, ("response", "link", "mean", "zero", "dispersion"))
    role = ROLE_OF_SCALE.get(scale)
    if role and role not in [submodel.role for submodel in design.submodels]:
        raise ModelError(f"scale={scale!r} predicts from a {role}formula=, and this model has none.")
    require_choice("new_levels", new_levels, ("error", "population"))
    require_level(level)
    if interval is not None:
        require_choice("interval", interval, ("confidence", "prediction"))
    observed = interval == "prediction"
    se = se or interval is not None
    if observed and scale not in ("response", "mean"):
        raise ModelError("interval='prediction' is for an observed response, so it needs scale='response'.")
    if trials is not None and not observed:
        raise ModelError("trials= shapes the interval of an observed rate, so pass interval='prediction' too.")
    newdata = design.source.frame if newdata is None and design.partitions else newdata
    if newdata is None and offset is not None:
        raise ModelError("offset= applies to new rows, so pass newdata too.")
    beta = estimates.beta if fixef is None else with_parameters(design, estimates, fixef, None, None).beta
    kept = _kept_terms(design, terms)
    allow_new = new_levels == "population"
    request = Request(effects, scale, level if se else None, observed, kept, beta, allow_new, offset, trials)
    run = predict_lazily if is_dask(newdata) else predict_table
    table = run(at_fitted_dispersion(design, estimates), estimates, newdata, request)
    return table if se or len(table.columns) > 1 else table["estimate"].rename(None)


def _kept_terms(design: Design, terms: str | Sequence[str] | None) -> tuple[int, ...]:
    """Return the positions of the terms that are named, by their keys or as the formula writes them."""
    if terms is None:
        return tuple(range(len(design.terms)))
    if not isinstance(terms, Iterable):
        raise ModelError(f"terms= needs the keys of the random terms to keep, or [] for none, not {terms!r}.")
    kept = set[int]()
    for name in [terms] if isinstance(terms, str) else terms:
        if not isinstance(name, str) or ("|" not in name and not name.startswith("~")):
            kept.add(design.term_position(name))
            continue
        fitted = [(tree.key, "".join(tree.effects.text.split())) for tree in parse(design.formula).random]
        for tree in parse(f"y ~ {name.removeprefix('~')}").random:
            wanted = tree.key, "".join(tree.effects.text.split())
            if wanted not in fitted:
                known = listing(dict.fromkeys(term.text for term in design.terms))
                raise ModelError(f"The model has no term {tree.source.text}. It has {known or 'no random term'}.")
            kept.add(fitted.index(wanted))
    return tuple(sorted(kept))


def model_matrix(design: Design, newdata: Any) -> pd.DataFrame:
    """Return what `Fit.model_matrix` does."""
    if newdata is None:
        rows = training_rows(design)
    else:  # the offset is no part of the matrix, so it need not be given
        table = Table(newdata)
        rows = new_rows(design, table, np.zeros(len(table)), "zero", False)
    matrix = np.full((len(rows.index), design.fixed.n_columns), np.nan)
    matrix[rows.complete] = rows.fixed.to_sparse().toarray()
    return pd.DataFrame(matrix, rows.index, list(design.fixed.names))


def simulated(
    design: Design, estimates: Estimates, count: int, effects: str, seed: Seed, newdata: Any, offset: Any, trials: Any
) -> pd.DataFrame:
    """Return what `Fit.simulate` does."""
    if np.ndim(count):
        raise ModelError("The first argument is the number of simulations. Pass new rows as newdata=.")
    require_count("n", count)
    require_choice("effects", effects, ("new", "conditional", "expected"))
    if newdata is None:
        if offset is not None or trials is not None or effects == "expected":
            raise ModelError("offset=, trials= and effects='expected' apply to new rows, so pass newdata= too.")
        return simulations(design, estimates, count, effects, seed)
    table = Table(newdata)
    weights = sampling_weights(design, table, trials)
    design, estimates = kriged(design, estimates, table)
    placed = open_rows(design, table, offset, NO_PLACE)
    warn_undefined(placed.values.undefined, "get no simulation")
    rng = np.random.default_rng(seed)
    posterior = Posterior(at_fitted_dispersion(design, estimates), estimates)
    predictors = new_predictors(posterior, placed, effects, count, rng)
    return new_responses(design, estimates, table, placed.rows, weights, predictors, count, rng)
