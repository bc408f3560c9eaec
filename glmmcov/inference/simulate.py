"""Drawing new responses from a fit, and putting them in its design."""

from collections.abc import Iterable
from dataclasses import replace
from itertools import islice, repeat
from typing import Any

import numpy as np
import pandas as pd

from glmmcov._arrays import FloatArray, IntArray
from glmmcov._limits import MOST, require_count
from glmmcov.design import Design, Table
from glmmcov.design.building.new_data import Rows, training_rows
from glmmcov.design.building.open_rows import OpenRows
from glmmcov.design.columns import frames
from glmmcov.design.terms.response import check_support, check_varies
from glmmcov.design.terms.submodel import on_rows
from glmmcov.engines import Engine, Estimates
from glmmcov.engines.registry import run
from glmmcov.errors import DataError, DataWarning, FitError, listing, warn
from glmmcov.families.response import is_count, with_observed
from glmmcov.inference.correlated.noise import Noise, new_noise, row_sd
from glmmcov.inference.parallel import Seed
from glmmcov.inference.posterior import Posterior, first_of, linear_predictors, prior_predictors
from glmmcov.inference.residuals import require_whole_trials


def _draw_predictor(design: Design, estimates: Estimates, rng: np.random.Generator, new_effects: bool) -> FloatArray:
    """Return η for the fitted rows, with new effects or with the modes."""
    if new_effects:
        terms = tuple(replace(term, modes=term.draw(rng)) for term in estimates.terms)
        estimates = replace(estimates, terms=terms)
    return _checked(estimates, linear_predictors(estimates, training_rows(design), conditional=True))


def _checked(estimates: Estimates, eta: FloatArray) -> FloatArray:
    link = estimates.family.link
    if (link.room(first_of(eta, estimates.family)) <= 0).any():
        raise DataError(
            f"The drawn effects make a mean impossible, since the {link.name} link needs a {link.edge} eta. "
            f"Fit with link={'logit' if estimates.family.has_trials else 'log'!r}."
        )
    return eta


def simulations(design: Design, estimates: Estimates, count: int, effects: str, seed: Seed) -> pd.DataFrame:
    """Return a column of responses for each simulation, in the form that the user's had: successes for `cbind`."""
    require_whole_trials(design, "Simulations")
    _require_room(count, design.n_rows)
    response = design.response
    family = estimates.family
    rng = np.random.default_rng(seed)
    predictors = (_draw_predictor(design, estimates, rng, effects == "new") for _ in range(count))
    if design.residual:
        noise = Noise.of(design, estimates)
        draws = [family.mean(eta) + noise.draw(rng) for eta in predictors]
    else:
        draws = [family.draw(response.sampling_weights, eta, rng) for eta in predictors]
    if (estimates.family.multipliers(response) != 1).any():
        warn("Each row gets one draw, though its weight counts it as several observations.", DataWarning)
    return _table(np.stack(draws, axis=-1), response.sampling_weights, design.index, design)


def _require_room(count: int, n_rows: int) -> None:
    """Refuse simulations that cannot be held: as they are drawn, as one array, and as a table with named columns."""
    require_count("n", count, most=MOST["simulations"], bytes_each=3 * 8 * n_rows)


def _table(draws: FloatArray, weights: FloatArray, index: pd.Index, design: Design) -> pd.DataFrame:
    """Return a column for each simulation in the form of the user's response, given draws as (..., rows, simulations).

    Counts of outcomes have a column for each simulation and outcome.
    """
    names = [f"sim_{k + 1}" for k in range(draws.shape[-1])]
    family = design.family
    labels = family.categories
    if labels is not None and family.nominal:
        counts = draws if draws.ndim > 2 else np.array([weights[:, None] - draws, draws])
        if design.response.counted:
            columns = pd.MultiIndex.from_product([names, labels])
            return pd.DataFrame(counts.transpose(1, 2, 0).reshape(len(index), -1), index, columns)
        codes = np.where(np.isnan(counts[0]), -1, counts.argmax(axis=0))
    elif labels is not None and list(labels) != list(family.scores):
        codes = np.where(np.isnan(draws), -1, family.scores.searchsorted(draws))
    elif design.response.trials is not None and not design.response.counted:
        return pd.DataFrame(draws / np.where(weights > 0, weights, np.nan)[:, None], index, names)
    else:
        return pd.DataFrame(draws, index, names)
    categoricals = (pd.Categorical.from_codes(column, labels, ordered=family.ordered) for column in codes.T)
    return pd.DataFrame(dict(zip(names, categoricals, strict=True)), index)


def new_predictors(
    posterior: Posterior, placed: OpenRows, effects: str, count: int, rng: np.random.Generator
) -> Iterable[FloatArray]:
    """Return draws of η for new rows, with effects that are "new", "conditional" or "expected"."""
    estimates = posterior.estimates
    rows = placed.rows
    if effects == "conditional" or not rows.terms:
        return repeat(linear_predictors(estimates, rows, conditional=True))
    if effects == "expected":
        random_parts = posterior.random_parts(rows, placed.levels, count, rng)
    else:
        random_parts = prior_predictors(estimates, rows, placed.levels, rng)
    fixed_part = linear_predictors(estimates, rows, conditional=False)
    return (fixed_part + drawn.reshape(fixed_part.shape) for drawn in random_parts)


def new_responses(
    design: Design,
    estimates: Estimates,
    source: Table,
    rows: Rows,
    weights: FloatArray,
    predictors: Iterable[FloatArray],
    count: int,
    rng: np.random.Generator,
) -> pd.DataFrame:
    """Return a column of responses for each draw of η. Rows that lack a value, or their weight, get NaN."""
    _require_room(count, len(rows.index))
    family = estimates.family
    n_outcomes = [len(family.predictors) + 1] if design.recipe.outcomes else []
    table = np.full((*n_outcomes, len(rows.index), count), np.nan)
    has_weight = ~np.isnan(weights[rows.complete])
    if has_weight.any() and design.residual and not family.known_variances:  # a known matrix is for its own rows
        sd = np.full(len(table), np.nan)
        sd[rows.complete] = row_sd(on_rows(family, rows.submatrices), weights[rows.complete])
        has_noise, noise = new_noise(design, estimates, source, sd)
        for k, eta in enumerate(islice(predictors, count)):
            table[has_noise, k] = family.mean(eta)[has_noise[rows.complete]] + noise.draw(rng) if noise else np.nan
    elif has_weight.any():
        drawn_rows = np.flatnonzero(rows.complete)[has_weight]
        for k, eta in enumerate(islice(predictors, count)):
            table[..., drawn_rows, k] = family.draw(weights[drawn_rows], _checked(estimates, eta[..., has_weight]), rng)
    return _table(table, weights, rows.index, design)


def require_redrawable(design: Design) -> None:
    """Raise an error if `redrawn` cannot give data as informative as the weights say."""
    require_whole_trials(design, "Simulations")
    response = design.response
    family = design.family
    if (family.multipliers(response) == 1).all() or family.draws_totals:
        return
    if response.trials is None or not is_count(response.weights).all():
        raise DataError(
            "The weights make each row count as several observations, which one simulated response cannot stand "
            "for. Repeat the rows instead of weighting them."
        )


def redrawn(design: Design, estimates: Estimates, rng: np.random.Generator) -> Design:
    """Return the design with new effects and responses. A row that counts w times gets the mean of w draws."""
    family = estimates.family
    eta = _draw_predictor(design, estimates, rng, new_effects=True)
    if design.residual:
        y = family.mean(eta) + Noise.of(design, estimates).draw(rng)
    else:
        y = family.draw_weighted(design.response.weights, eta, rng)
    response = with_observed(design.response, y)
    if not family.discrete:  # a gamma draw can underflow to zero
        check_support(response.name, response.y, family, design.index)
    check_varies(response, family)
    return replace(design, response=response)


def with_response(design: Design, given: Any) -> Design:
    """Return the design with another response, in the form that `simulations` gives."""
    design.require_rows("A new response")
    response = design.response
    if isinstance(given, pd.DataFrame) and given.shape[1] == 1:
        given = given.iloc[:, 0]
    if design.family.nominal and (response.shares is not None or not response.counted or np.ndim(given) > 1):
        response = with_observed(response, _shares_of_outcomes(design, given))
        check_varies(response, design.family)
        return replace(design, response=response)
    given = _of_fitted_rows(design, given)
    if (labels := design.family.categories) is not None and design.family.ordered and np.ndim(given) == 1:
        scores = design.family.scores[_places_among(labels, given)]
        given = pd.Series(scores, given.index) if isinstance(given, pd.Series) else scores
    y = frames.numbers_by_row(frames.Table(pd.DataFrame(index=design.index)), given, "response")
    if np.isnan(y).any():
        raise DataError(f"The new response is missing in {frames.describe_rows(design.index, np.isnan(y))}.")
    if response.counted:
        wrong = ~is_count(y) | (y > response.sampling_weights)
        if wrong.any():
            raise DataError(
                "For a cbind() model the new response is the number of successes, from 0 to the trials. "
                f"It is {y[wrong][0]:g} in {frames.describe_rows(design.index, wrong)}."
            )
        y = y / response.sampling_weights
    check_support(response.name, y, design.family, design.index)
    response = with_observed(response, y)
    check_varies(response, design.family)
    return replace(design, response=response)


def _of_fitted_rows(design: Design, given: Any) -> Any:
    """Return a value for each fitted row, given those or one for each row of the user's table."""
    if np.ndim(given) == 1 and len(given) == len(design.kept) > design.n_rows and not isinstance(given, pd.Series):
        return np.asarray(given)[design.kept]
    if isinstance(given, pd.Series) and len(given) > design.n_rows and given.index.equals(design.source.frame.index):
        return given[design.kept]
    return given


def _places_among(labels: pd.Index, given: Any) -> IntArray:
    places = labels.get_indexer(pd.Index(list(given)))
    if (places < 0).any():
        raise DataError(f"The new response has values that are none of the model's categories, {listing(labels)}.")
    return places


def _shares_of_outcomes(design: Design, given: Any) -> FloatArray:
    """Return each outcome's share of each row's trials, given labels or a column of counts for each outcome."""
    labels = design.family.categories
    assert labels is not None
    fitted_rows = frames.Table(pd.DataFrame(index=design.index))
    if not design.response.counted:
        if np.ndim(given) != 1:
            raise DataError(f"The new response must be one column of the outcomes {listing(labels)}.")
        given = _of_fitted_rows(design, given)
        places = pd.Series(_places_among(labels, given), given.index if isinstance(given, pd.Series) else None)
        codes = frames.numbers_by_row(fitted_rows, places if isinstance(given, pd.Series) else places.array, "response")
        return 1.0 * (codes == np.arange(len(labels))[:, None])
    if np.ndim(given) != 2 or np.shape(given)[1] != len(labels):
        raise DataError(f"The new response needs a column of counts for each of {listing(labels)}.")
    if isinstance(given, pd.DataFrame):
        given = given[list(labels)] if set(labels) == set(given.columns) else given
        columns = [given.iloc[:, k] for k in range(len(labels))]
    else:
        columns = list(np.transpose(given))
    counts = np.array([frames.numbers_by_row(fitted_rows, _of_fitted_rows(design, x), "response") for x in columns])
    trials = design.response.sampling_weights
    if (wrong := ~is_count(counts).all(axis=0) | (counts.sum(axis=0) != trials)).any():
        rows = frames.describe_rows(design.index, wrong)
        raise DataError(f"The new counts must be whole numbers that add up to each row's trials, and do not in {rows}.")
    return counts / trials


def refit_or_reason(engine: Engine, design: Design) -> Estimates | str:
    """Return usable estimates, or why there are none."""
    try:
        estimates = run(engine, design)
    except (DataError, FitError) as error:
        return str(error)
    if not estimates.converged:
        return "The fit did not converge."
    return estimates
