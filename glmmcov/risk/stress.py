"""Reading `given=`: which effects a stress holds, and where."""

from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np

from glmmcov.design import Design
from glmmcov.engines import Estimates
from glmmcov.errors import ModelError, listing, unknown
from glmmcov.risk.sources import Stress, stressed_values


def read_stresses(design: Design, estimates: Estimates, given: Any) -> dict[int, Stress]:
    """Return the stress on each term that has one."""
    if given is None:
        return {}
    if not (isinstance(given, Mapping) or hasattr(given, "to_dict")):
        raise ModelError("given= needs groups and their standard deviations, as in given={'construction': 2.0}.")
    places, by_term = _places(design), dict[int, dict[int, float]]()
    for name, size in given.items():
        found = places.get(str(name))
        if not found:
            known = unknown("group", name, places) if places else "The model has no random term to stress."
            raise ModelError(f"{known} Single groups can be stressed in a term with cov=.")
        if len(found) > 1:
            choices = [f"{design.terms[k].key}: {name}" for k, _ in found]
            raise ModelError(f"{name!r} is a group of several terms. Write one of {listing(choices)}.")
        if not (isinstance(size, Real) and np.isfinite(float(size))):
            raise ModelError(f"The stress on {name!r} must be a number of standard deviations, not {size!r}.")
        by_term.setdefault(found[0][0], {})[found[0][1]] = float(size)
    stresses = {}
    for k, sizes in by_term.items():
        held, fitted = np.array(list(sizes)), estimates.terms[k]
        stresses[k] = held, np.array(list(sizes.values()))
        values, rows = stressed_values(stresses[k], fitted), fitted.scale_factor[held]
        if not np.allclose(rows @ np.linalg.pinv(rows, rtol=3e-5) @ values, values) or not rows.any(axis=1).all():
            raise ModelError(
                f"Under the fitted D, {listing(design.terms[k].labels[held])} cannot take these values: "
                "one has no variance, or is determined by the others. Stress fewer groups."
            )
    return stresses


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
