"""Reading `given=` and `shock=`: which effects a stress holds, where, and when."""

from collections.abc import Mapping
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from glmmcov._arrays import FloatArray
from glmmcov.design import Design, Term
from glmmcov.engines import Estimates, TermEstimates
from glmmcov.errors import DataWarning, ModelError, listing, unknown, warn
from glmmcov.risk.held import FACTOR_TOLERANCE, Stress
from glmmcov.risk.horizon import Horizon

_OPENINGS = {
    "given": "Stressed, in standard deviations",
    "shock": "Shocked on top of the forecast, in standard deviations of its error",
}


class Stresses(NamedTuple):
    """The arguments `given=` and `shock=`, as the user wrote them."""

    given: Any = None
    shock: Any = None

    def by_option(self) -> dict[str, Any]:
        """Return those that were passed."""
        passed = {option: value for option, value in self._asdict().items() if value is not None}
        for option, value in passed.items():
            if not (isinstance(value, Mapping) or hasattr(value, "to_dict")):
                raise ModelError(
                    f"{option}= needs groups and their standard deviations, as in {option}={{'construction': 2.0}}."
                )
        return passed


def read_stresses(design: Design, estimates: Estimates, asked: Stresses, horizon: Horizon) -> dict[int, Stress]:
    """Return the stress on each term that has one."""
    paths_by_term: dict[int, dict[int, FloatArray]] = {}
    shocked = set()
    for option, sizes in asked.by_option().items():
        for name, size in sizes.items():
            position, place = _effect_named(design, name)
            path = _path(name, size, horizon)
            term = design.terms[position]
            if not (horizon.runs_over(term) or (path == path[0]).all()):
                raise ModelError(f"The effects of {term.key} do not change with the period, so they have no path.")
            paths = paths_by_term.setdefault(position, {})
            if option == "shock":
                if place in paths:
                    raise ModelError(f"{name!r} is stressed twice. Name it once, in given= or in shock=.")
                shocked.add((position, place))
            paths[place] = path
    stresses = {}
    for position, paths in paths_by_term.items():
        is_shock = np.array([(position, place) in shocked for place in paths])
        stress = Stress(np.array(list(paths)), np.column_stack(list(paths.values())), is_shock)
        _require_possible(stress, design.terms[position], estimates.terms[position])
        _warn_if_milder(stress, design.terms[position], estimates.terms[position], horizon)
        stresses[position] = stress
    return stresses


def _warn_if_milder(stress: Stress, term: Term, fitted: TermEstimates, horizon: Horizon) -> None:
    """Warn where `given=` holds an effect nearer to zero than its own forecast, as it does in a crisis."""
    if stress.is_shock.all() or term.times is None or horizon.times is None or not horizon.runs_over(term):
        return
    forecasts = fitted.dependence.extension(horizon.times).weights @ fitted.modes[:, stress.places]
    forecasts /= np.linalg.norm(fitted.factor[stress.places], axis=1)
    is_milder = (np.sign(stress.sizes) * (forecasts - stress.sizes) > 0) & ~stress.is_shock
    if is_milder.any():
        step, which = np.argwhere(is_milder)[0]
        label = term.key if term.size == 1 else term.labels[stress.places[which]]
        warn(
            f"given= holds {label} at {stress.sizes[step, which]:+g} long-run standard deviations, which is milder "
            f"than its forecast of {forecasts[step, which]:+.2f}. "
            "To stress it from where the cycle stands, use shock=.",
            DataWarning,
        )


def _effect_named(design: Design, name: object) -> tuple[int, int]:
    """Return the term that a name in a stress means, and the place in its D."""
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


def describe_stress(asked: Stresses, horizon: Horizon) -> str:
    """Return what a stress holds, and in which periods."""
    sentences = []
    for option, sizes in asked.by_option().items():
        parts = []
        for name, size in sizes.items():
            path = _path(name, size, horizon)
            for value in dict.fromkeys(path[~np.isnan(path)]):
                when = f" in {horizon.describe(path == value)}" if horizon.named or len(horizon) > 1 else ""
                parts.append(f"{name} {'at' if option == 'given' else 'by'} {value:+g}{when}")
        sentences.append(f"{_OPENINGS[option]}: {'; '.join(parts)}.")
    return " ".join([*sentences, "The other effects follow through the model."])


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
