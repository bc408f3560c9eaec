"""The coefficients of the usual families of contrasts, and of the user's own."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from glmmcov._labels import find
from glmmcov.errors import ModelError, listing, require_choice

#: Each family, with its usual adjustment.
FAMILIES = {"pairwise": "tukey", "control": "dunnett", "consecutive": "mvt"}
_R_NAMES = {"trt.vs.ctrl": "control", "consec": "consecutive"}
# No one reads a longer table, and its adjustment would take minutes.
_MOST_PAIRS = 50_000
# Coefficients such as thirds sum to zero only to within this share of their sizes.
_ROUNDING = 1e-9


@dataclass(frozen=True, eq=False)
class Coefficients:
    """Contrasts among some means.

    Attributes
    ----------
    matrix
        A row for each contrast, and a column for each mean.
    sides
        The labels of the two means that each compares, or else its own name.
    """

    matrix: sparse.csr_array
    sides: list[tuple[str, ...]]

    @property
    def sum_to_zero(self) -> bool:
        """Whether they are true contrasts."""
        return bool((np.abs(self.matrix.sum(axis=1)) <= _ROUNDING * abs(self.matrix).sum(axis=1)).all())


def family_name(method: Any) -> str | None:
    """Return the family that `method` names, or None for the user's own coefficients."""
    if not isinstance(method, str):
        return None
    require_choice("contrast", _R_NAMES.get(method, method), FAMILIES)
    return _R_NAMES.get(method, method)


def coefficients(method: Any, labels: pd.Index, control: Any, reverse: bool) -> Coefficients:
    """Return the contrasts among the means with these labels."""
    family = family_name(method)
    if control is not None and family != "control":
        raise ModelError("control= is for contrast('control').")
    if family is None:
        rows = _given_rows(method, labels)
        matrix = sparse.csr_array(np.array(list(rows.values())))
        return Coefficients(-matrix if reverse else matrix, [(str(name),) for name in rows])

    first, second = _compared(family, labels, control)
    if reverse:
        first, second = second, first
    units = sparse.eye_array(len(labels), format="csr")
    names = [label_text(label) for label in labels]
    sides: list[tuple[str, ...]] = [(names[i], names[j]) for i, j in zip(first, second, strict=True)]
    return Coefficients(units[first] - units[second], sides)


def _compared(family: str, labels: pd.Index, control: Any) -> tuple[np.ndarray, np.ndarray]:
    """Return the places of the two means in each of a family's contrasts, which is the first less the second."""
    count = len(labels)
    if family == "consecutive":
        return np.arange(1, count), np.arange(count - 1)
    if family == "control":
        place = 0 if control is None else _places([control], labels)[0]
        return np.delete(np.arange(count), place), np.full(count - 1, place)
    if count * (count - 1) > 2 * _MOST_PAIRS:
        raise ModelError(f"{count:,} means have more than {_MOST_PAIRS:,} pairs. Choose fewer with at= or by=.")
    first, second = np.triu_indices(count, 1)
    return first, second


def label_text(label: Any) -> str:
    """Return a mean's label as text."""
    if isinstance(label, tuple):
        return " ".join(map(label_text, label))
    return f"{label:.7g}" if isinstance(label, float) else str(label)


def _places(wanted: Sequence[Any], labels: pd.Index) -> np.ndarray:
    places = find(pd.Index(wanted, dtype=object, tupleize_cols=False), labels.to_flat_index())
    if (places < 0).any():
        raise ModelError(f"No mean has the label {wanted[int(places.argmin())]!r}. They are {listing(labels)}.")
    return places


def _are_several(method: Any) -> bool:
    """Return whether some coefficients have a row for each contrast. A list's rows may differ in length."""
    if isinstance(method, list | tuple):
        return any(np.ndim(row) for row in method)
    return np.ndim(method) == 2


def _given_rows(method: Any, labels: pd.Index) -> dict[Any, np.ndarray]:
    """Return the user's own contrasts by name, each with a coefficient for every mean."""
    if isinstance(method, pd.DataFrame):
        method = dict(method.iterrows())
    elif not isinstance(method, Mapping):
        method = dict(enumerate(method if _are_several(method) else [method], 1))
    rows = {}
    for name, given in method.items():
        try:
            row = np.asarray(list(given.values()) if isinstance(given, Mapping) else given, dtype=float)
        except (TypeError, ValueError) as error:
            raise ModelError(f"The contrast {name!r} must hold numbers.") from error
        if isinstance(given, Mapping | pd.Series):  # by label, with zeros for the means that it leaves out
            row = np.bincount(_places(list(given.keys()), labels), row, len(labels))
        if row.shape != (len(labels),) or not np.isfinite(row).all() or not row.any():
            raise ModelError(
                f"The contrast {name!r} needs a finite number for each of {listing(labels)}, not all zero. "
                "Write {'name': [1, -1, ...]}, or {'name': {label: 1, other: -1}}."
            )
        rows[name] = row
    if not rows:
        raise ModelError("No contrast was given.")
    return rows
