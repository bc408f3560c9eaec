"""Copies of objects that have cached properties."""

import copy
from contextlib import suppress
from typing import TypeVar

Cached = TypeVar("Cached")


def copy_without(original: Cached, *names: str) -> Cached:
    """Return a shallow copy that computes some cached properties afresh."""
    other = copy.copy(original)
    for name in names:
        with suppress(AttributeError):  # it was never computed
            delattr(other, name)
    return other
