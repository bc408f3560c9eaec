"""Whether a value from a file has the type that its field is annotated with."""

from collections.abc import Mapping, Sequence
from types import UnionType
from typing import Any, Literal, Union, get_args, get_origin

import numpy as np


def conforms(value: Any, annotation: Any) -> bool:
    """Return whether a value has a type. Lists and tuples stand for each other, as they may in a user's engine."""
    kind = get_origin(annotation) or annotation
    inner = get_args(annotation)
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
        if isinstance(value, int):
            return abs(value) < 2**63  # NumPy takes no longer integer
        return kind is float and isinstance(value, float)
    return kind is Any or not isinstance(kind, type) or isinstance(value, kind)


def as_annotated(value: Any, annotation: Any) -> Any:
    """Return a conforming value, as a list or a tuple if its annotation asks for one of them."""
    container = get_origin(annotation)
    return container(value) if container in (list, tuple) else value
