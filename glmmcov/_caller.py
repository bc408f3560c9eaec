"""The user's stack frame: where formulas find their names and where warnings point."""

import contextlib
import os
import sys
from collections import ChainMap
from collections.abc import Mapping
from types import FrameType
from typing import Any

_PACKAGE = os.path.dirname(__file__) + os.sep
_COMPREHENSIONS = ("<listcomp>", "<dictcomp>", "<setcomp>", "<genexpr>")


def caller_frame() -> tuple[FrameType, int]:
    """Return the nearest frame outside the package, and its `stacklevel` as seen by our caller."""
    frame, level = sys._getframe(1), 1
    # A context manager that decorates one of our functions puts a frame of its own in between.
    while frame.f_back is not None and frame.f_code.co_filename.startswith((_PACKAGE, contextlib.__file__)):
        frame, level = frame.f_back, level + 1
    return frame, level


def caller_scope() -> Mapping[str, Any]:
    """Return the variables visible where the user called the package."""
    frame, _ = caller_frame()
    scopes = [dict(frame.f_locals)]
    # A comprehension has a frame of its own, which lacks the names that only the formula mentions.
    while frame.f_code.co_name in _COMPREHENSIONS and frame.f_back is not None:
        frame = frame.f_back
        scopes.append(dict(frame.f_locals))
    return ChainMap(*scopes, frame.f_globals)
