"""Economic scenarios: weighted paths of macro covariates, with any stress on the effects."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from itertools import chain
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from glmmcov.design import Table
from glmmcov.engines import Estimates
from glmmcov.errors import DataError, DataWarning, ModelError, listing, warn
from glmmcov.inference.taken_over import taken_over
from glmmcov.risk.held import Stress
from glmmcov.risk.horizon import Horizon, macro_columns
from glmmcov.risk.stress import Stresses, describe_stress, read_stresses
from glmmcov.risk.timeline import Timeline

# Weights that were typed to six decimals, such as thirds, add up to one within this.
_SUM_TOLERANCE = 1e-6


@dataclass(frozen=True, eq=False)
class Scenario:
    """One course of the economy, for `Fit.forecast` and `Fit.portfolio`.

    Attributes
    ----------
    path : DataFrame or dict, optional
        A column for each macro covariate and a row for each period. The periods are in the model's
        column for them or in the index; with neither, the rows are taken in order. In a dict, one
        number holds for all periods.
    weight : float, optional
        The scenario's probability. The weights must add up to one. If none is given, they are equal.
    given, shock : dict, optional
        Stresses on the random effects, as in `Fit.portfolio`.

    Examples
    --------
    >>> import glmmcov as gc
    >>> gc.Scenario({"output_gap": [-3, -2, -1, 0]}, weight=0.2, given={"construction": [2, 1, None, None]}).weight
    0.2
    """

    path: Any = None
    weight: float | None = None
    given: Any = None
    shock: Any = None


@dataclass(frozen=True, eq=False)
class Path:
    """A scenario that has been checked: `macro` has a row for each period, and `notes` say how it was read."""

    name: Any
    weight: float
    macro: pd.DataFrame
    stresses: dict[int, Stress]
    notes: tuple[str, ...]


def read_scenarios(
    timeline: Timeline, estimates: Estimates, given: Any, weights: Any = None, stress: Stresses | None = None
) -> list[Path]:
    """Return the scenarios, or raise an error that says which lacks what. `stress` is one for them all."""
    design = timeline.design
    horizon = timeline.horizon
    scenarios = _by_name(given, timeline.needed)
    shares = _weights(scenarios, weights)
    paths = []
    for (name, scenario), share in zip(scenarios.items(), shares, strict=True):
        what = f"The scenario {name!r}" if len(scenarios) > 1 else "The scenario"
        asked = Stresses(scenario.given, scenario.shock)
        if stress is not None and stress.by_option():
            if asked.by_option():
                raise ModelError("The stress is given twice: in given= or shock=, and in the scenario.")
            asked = stress
        macro, notes = _macro(scenario.path, horizon, timeline.needed, what)
        stresses = read_stresses(design, estimates, asked, horizon)
        notes += [describe_stress(asked, horizon)] if stresses else []
        paths.append(Path(name, share, macro, stresses, tuple(notes)))
    covariates = list(chain.from_iterable(path.macro.columns for path in paths))
    if covariates:  # a macro covariate that no scenario moves would silently keep the book's value
        covariates += [name for name in macro_columns(design, horizon) if name not in timeline.by_period]
    for path in paths:
        if lacking := [name for name in dict.fromkeys(covariates) if name not in path.macro]:
            raise DataError(f"The scenario {path.name!r} lacks the covariate {listing(lacking)}.")
    timeline.require_covariates(paths[0].macro)
    said = _warn_if_taken_over(timeline, estimates, paths[0].macro)
    return [*paths[:-1], replace(paths[-1], notes=(*paths[-1].notes, *said))]


def _warn_if_taken_over(timeline: Timeline, estimates: Estimates, macro: pd.DataFrame) -> list[str]:
    """Warn of each covariate of the scenarios that a persistent term has taken over, and return those warnings."""
    design = timeline.design
    serial = [term for term in design.serial_terms if timeline.horizon.runs_over(term)]
    moved = timeline.of_scenario(macro)
    if not (serial and moved):
        return []
    main_effects = [parts[0] for _, parts in design.recipe.products if len(parts) == 1]
    names = []
    for part in main_effects:
        if moved.intersection(part.expression.columns.values()):
            names += part.names
    warnings = []
    for name, (fitted, alone) in taken_over(design, estimates, names).items():
        warnings.append(
            f"The persistent effects of {serial[0].key} have taken over much of {name}: its coefficient is "
            f"{fitted:.3g}, and would be {alone:.3g} with independent periods. The scenarios move the risk that much "
            "less. Add shock= to a severe scenario, or compare a fit without serial=."
        )
        warn(warnings[-1], DataWarning)
    return warnings


def _by_name(given: Any, needed: list[str]) -> dict[Any, Scenario]:
    """Return the scenarios under their names, from a list, a long table, a dict of them or a single one."""
    if given is None:
        return {"base": Scenario()}
    if isinstance(given, list):
        given = dict(enumerate(given, 1))
    elif hasattr(given, "columns") and "scenario" in given.columns:
        by_scenario = _frame(given).groupby("scenario", sort=False, observed=True, dropna=False)
        given = {name: _of_rows(name, rows) for name, rows in by_scenario}
    elif not isinstance(given, Mapping) or _is_one_path(given, needed):
        given = {"base": given}
    if not given:
        raise ModelError("scenarios= is empty. Leave it out to hold the book's covariates where they are.")
    found = {}
    for name, item in given.items():
        if isinstance(item, tuple) and len(item) == 2:
            path, weight = reversed(item) if isinstance(item[0], Real) else item
            item = Scenario(path, weight)
        found[name] = item if isinstance(item, Scenario) else Scenario(item)
    return found


def _is_one_path(given: Mapping[Any, Any], needed: list[str]) -> bool:
    """Return whether a dict holds the values of covariates, and not scenarios."""
    values = [item for name, item in given.items() if name in needed]
    return any(not (isinstance(item, Scenario) or hasattr(item, "columns")) for item in values)


def _of_rows(name: Any, rows: pd.DataFrame) -> Scenario:
    """Return a scenario from its rows in a long table."""
    rows = rows.reset_index(drop=True) if rows.attrs["in_order"] else rows
    scenario = Scenario(rows.drop(columns=["scenario", "weight"], errors="ignore"))
    if "weight" in rows and rows["weight"].nunique(dropna=False) > 1:
        raise DataError(f"The scenario {name!r} has several weights: {listing(rows['weight'].unique())}.")
    return replace(scenario, weight=rows["weight"].iloc[0]) if "weight" in rows else scenario


def _frame(data: Any) -> pd.DataFrame:
    table = Table(data)
    frame = pd.DataFrame({name: table.column(name) for name in table.columns}, range(len(table))).set_axis(table.index)
    frame.attrs["in_order"] = table.index.equals(pd.RangeIndex(len(table)))
    return frame


def _weights(scenarios: dict[Any, Scenario], given: Any) -> list[float]:
    weights = [scenario.weight for scenario in scenarios.values()]
    if given is not None:
        if any(weight is not None for weight in weights):
            raise ModelError("The weights are given twice: in weights= and in the scenarios.")
        is_named = isinstance(given, Mapping | pd.Series)
        has_as_many = (is_named or np.ndim(given) > 0) and len(given) == len(scenarios)
        if not has_as_many or (is_named and set(given.keys()) != set(scenarios)):
            raise ModelError(f"weights= needs a weight for each of the scenarios {listing(scenarios)}.")
        weights = [given[name] for name in scenarios] if is_named else list(given)
    if all(weight is None for weight in weights):
        return [1 / len(weights)] * len(weights)
    for name, weight in zip(scenarios, weights, strict=True):
        if not (isinstance(weight, Real) and weight >= 0):
            raise ModelError(f"The scenario {name!r} needs a weight from 0 to 1, not {weight!r}.")
    shares = np.array(weights, dtype=float)
    if abs(shares.sum() - 1) > _SUM_TOLERANCE:
        raise ModelError(f"The scenarios' weights must add up to one, but they add up to {shares.sum():.7g}.")
    return (shares / shares.sum()).tolist()


def _macro(path: Any, horizon: Horizon, needed: list[str], what: str) -> tuple[pd.DataFrame, list[str]]:
    """Return the model's covariates in each period, and a note on any other columns."""
    if path is None or (isinstance(path, Mapping) and not path):
        return pd.DataFrame(index=range(len(horizon))), []
    if isinstance(path, pd.Series) and path.name is not None:
        path = path.to_frame()
    if isinstance(path, Mapping) and not any(map(pd.api.types.is_list_like, path.values())):
        path = {name: [value] * len(horizon) for name, value in path.items()}
    if not (isinstance(path, Mapping) or hasattr(path, "columns")):
        raise ModelError(f"{what} must be a table of covariates by period, or a Scenario, not a {type(path).__name__}.")
    frame = _frame(path)
    if horizon.column in frame:
        frame = frame.set_index(horizon.column)
    elif "period" in frame and "period" not in needed:
        frame = frame.set_index("period")
    unused = [name for name in frame.columns if name not in needed]
    if len(unused) == frame.shape[1] > 0:
        raise DataError(f"{what} has {listing(unused)}, but none of the model's covariates: {listing(needed)}.")
    macro = frame.drop(columns=unused).iloc[horizon.places_in(frame.index, what)].reset_index(drop=True)
    for name, gaps in macro.isna().items():
        if gaps.any():
            raise DataError(f"{what} lacks {name!r} in {horizon.describe(gaps.to_numpy())}.")
    return macro, [f"The model does not use {listing(unused)}."] if unused else []
