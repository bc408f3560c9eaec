"""Building a record from a file's values, which must have the types that its fields are annotated with."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import MISSING, fields
from types import UnionType
from typing import Any, Literal, TypeVar, Union, get_args, get_origin

import numpy as np

from glmmcov.design.record.row_summary import Absent
from glmmcov.storage.values import require

Record = TypeVar("Record")
#: The fields with a value for each row, which are not saved.
_ROWS = {"Response": ("y", "weights", "trials"), "Design": ("index", "kept")}


def build(kind: type[Record], values: Mapping[str, Any], unchecked: Collection[str] = ()) -> Record:
    """Return a record. A field with a default may be left out, as it is in files older than the field."""
    known = {own.name: own for own in fields(kind) if own.init}  # type: ignore[arg-type]
    require(values.keys() <= known.keys(), f"its {kind.__name__} has a field that this version does not know")
    checked = dict(values)
    for name, field in known.items():
        if name not in values:
            require(field.default is not MISSING or field.default_factory is not MISSING, f"it lacks {name}")
        elif name in _ROWS.get(kind.__name__, ()):
            require(isinstance(values[name], Absent) or (name == "trials" and values[name] is None), "it holds rows")
        elif name not in unchecked:
            require(conforms(values[name], field.type), f"{kind.__name__}.{name} has the wrong type")
            if (container := get_origin(field.type)) in (list, tuple):
                checked[name] = container(values[name])
    return kind(**checked)


def conforms(value: Any, annotation: Any) -> bool:
    """Return whether a value has a type. Lists and tuples stand for each other, as they may in a user's engine."""
    kind, inner = get_origin(annotation) or annotation, get_args(annotation)
    if kind in (Union, UnionType):
        return any(conforms(value, choice) for choice in inner)
    if kind is Literal:
        return isinstance(value, str | int) and value in inner
    if kind in (list, tuple, Sequence):
        if not isinstance(value, list | tuple):
            return False
        if kind is tuple and inner and inner[-1] is not Ellipsis:
            return len(value) == len(inner) and all(map(conforms, value, inner))
        return not inner or all(conforms(item, inner[0]) for item in value)
    if kind in (dict, Mapping) and inner:
        return isinstance(value, dict) and all(conforms(pair, tuple[inner]) for pair in value.items())  # type: ignore[valid-type]
    if kind is np.ndarray:
        return isinstance(value, np.ndarray) and (value.dtype.kind in "biu" or value.dtype.char in "fd")
    if kind in (int, float, bool):
        return abs(value) < 2**63 if isinstance(value, int) else kind is float and isinstance(value, float)
    return kind is Any or not isinstance(kind, type) or isinstance(value, kind)
