"""Reading `given=`: which effects a stress holds, where, and when."""

from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from glmmcov._arrays import FloatArray
from glmmcov.design import Design, Term
from glmmcov.engines import Estimates, TermEstimates
from glmmcov.errors import ModelError, listing, unknown
from glmmcov.risk.held import FACTOR_TOLERANCE, Stress
from glmmcov.risk.horizon import Horizon


def read_stresses(design: Design, estimates: Estimates, given: Any, horizon: Horizon) -> dict[int, Stress]:
    """Return the stress on each term that has one."""
    if given is None:
        return {}
    if not (isinstance(given, Mapping) or hasattr(given, "to_dict")):
        raise ModelError("given= needs groups and their standard deviations, as in given={'construction': 2.0}.")
    paths_by_term: dict[int, dict[int, FloatArray]] = {}
    for name, size in given.items():
        position, place = _effect_named(design, name)
        path = _path(name, size, horizon)
        term = design.terms[position]
        if not (horizon.runs_over(term) or (path == path[0]).all()):
            raise ModelError(f"The effects of {term.key} do not change with the period, so they have no path.")
        paths_by_term.setdefault(position, {})[place] = path
    stresses = {}
    for position, paths in paths_by_term.items():
        stresses[position] = Stress(np.array(list(paths)), np.column_stack(list(paths.values())))
        _require_possible(stresses[position], design.terms[position], estimates.terms[position])
    return stresses


def _effect_named(design: Design, name: object) -> tuple[int, int]:
    """Return the term that a name in `given=` means, and the place in its D."""
    places = _places(design)
    found = places.get(str(name))
    if not found:
        known = unknown("group", name, places) if places else "The model has no random term to stress."
        raise ModelError(f"{known} Single groups can be stressed in a term with cov=.")
    if len(found) > 1:
        choices = [f"{design.terms[position].key}: {name}" for position, _ in found]
        raise ModelError(f"{name!r} is a group of several terms. Write one of {listing(choices)}.")
    return found[0]


def _require_possible(stress: Stress, term: Term, fitted: TermEstimates) -> None:
    """Raise an error unless Λz can take the held values in every period."""
    for step in range(len(stress.sizes)):
        held, values = stress.at(step, fitted)
        rows = fitted.scale_factor[held]
        nearest = rows @ np.linalg.pinv(rows, rtol=FACTOR_TOLERANCE) @ values
        if not (np.allclose(nearest, values) and rows.any(axis=1).all()):
            raise ModelError(
                f"Under the fitted D, {listing(term.labels[held])} cannot take these values: "
                "one has no variance, or is determined by the others. Stress fewer groups."
            )


def _path(name: object, given: Any, horizon: Horizon) -> FloatArray:
    """Return a stress in each period, with NaN where the effect is free."""
    what = f"The stress on {name!r}"
    is_path = pd.api.types.is_list_like(given)
    sizes = pd.Series(given if is_path else [given], dtype=object)
    are_numbers = all(size is None or (isinstance(size, Real) and abs(size) != np.inf) for size in sizes)
    if not are_numbers or sizes.isna().all():
        raise ModelError(f"{what} must be a number of standard deviations, or a path of them, not {given!r}.")
    values = sizes.to_numpy(dtype=float, na_value=np.nan)
    if isinstance(given, Mapping | pd.Series):
        found = horizon.places_in(sizes.index, what, partial=True)
        if len(outside := sizes.index.delete(found[found >= 0])):
            raise ModelError(f"{what} names {listing(outside)}, but the periods are {horizon.describe()}.")
        return np.where(found >= 0, values[found], np.nan)
    if is_path and len(values) != len(horizon):
        raise ModelError(
            f"{what} has {len(values)} values for {len(horizon)} periods. Write None for a period that is left free."
        )
    return np.broadcast_to(values, len(horizon))


def describe_stress(given: Any, horizon: Horizon) -> str:
    """Return what a stress holds, and in which periods."""
    parts = []
    for name, size in given.items():
        path = _path(name, size, horizon)
        for value in dict.fromkeys(path[~np.isnan(path)]):
            when = f" in {horizon.describe(path == value)}" if horizon.named or len(horizon) > 1 else ""
            parts.append(f"{name} at {value:+g}{when}")
    return f"Stressed, in standard deviations: {'; '.join(parts)}. The other effects follow through the model."


def _places(design: Design) -> dict[str, list[tuple[int, int]]]:
    """Return the effects that each name may mean. A group or a term stands for its intercept."""
    places: dict[str, list[tuple[int, int]]] = {}
    for k, term in enumerate(design.terms):
        names = term.labels if term.groups or term.group_labels is None else term.group_labels
        for i, label in enumerate(map(str, names)):
            short = term.key if label == "Intercept" else label.removesuffix(":Intercept")
            places.setdefault(short, []).append((k, i))
            if len(design.terms) > 1:
                places[f"{term.key}: {short}"] = [(k, i)]
    return places
