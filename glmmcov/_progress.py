"""A line on standard error that shows long work going on.

Everywhere, `progress=None` shows it in a terminal or a notebook, True shows it wherever standard error leads, and
False hides it. It is a courtesy, so a stream that is missing or fails never stops the work.
"""

import shutil
import sys
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from typing import TypeVar

from glmmcov._encoding import encodable
from glmmcov.errors import ModelError

#: Seconds before a fit shows anything.
DELAY = 3.0
# Seconds between two drawings of the line, which is about as fast as it can be read.
_REDRAW = 0.3
# The packages whose streams lead to a notebook's cell.
_NOTEBOOKS = ("ipykernel", "marimo", "pyodide_kernel")

Item = TypeVar("Item")


class _Line:
    """One line that is drawn over and over, and wiped at the end."""

    def __init__(self) -> None:
        self.stream = sys.stderr
        self.started = time.monotonic()
        self.drawn_at = -float("inf")
        self.length = 0

    @property
    def elapsed(self) -> float:
        return time.monotonic() - self.started

    @property
    def is_due(self) -> bool:
        return time.monotonic() - self.drawn_at >= _REDRAW

    def draw(self, text: str) -> None:
        # A line that wraps cannot be drawn over.
        text = encodable(text, "ascii")[: shutil.get_terminal_size((120, 24)).columns - 1]
        self._write("\r" + text.ljust(self.length))
        self.length = len(text)
        self.drawn_at = time.monotonic()

    def wipe(self) -> None:
        if self.length:
            self._write("\r" + " " * self.length + "\r")

    def _write(self, text: str) -> None:
        with suppress(Exception):  # the stream is the host's, and may be None, closed, full or anything else
            self.stream.write(text)
            self.stream.flush()


class _Meter:
    """Counts a fit's passes and factorizations."""

    def __init__(self, label: str) -> None:
        self.label = label
        self.line = _Line()
        self.count = 0
        self.state = ""

    def tick(self, state: str | None) -> None:
        if state is None:
            self.count += 1
        else:
            self.state = f", {state}"
        elapsed = self.line.elapsed
        if elapsed >= DELAY and self.line.is_due:
            self.line.draw(f"{self.label}: {elapsed:.0f} s, {self.count} passes and factorizations{self.state}")


_meter: ContextVar[_Meter | None] = ContextVar("meter", default=None)
# There is one line, and the outermost call decides whether it shows.
_is_decided = ContextVar("is_decided", default=False)


def require_progress(progress: object) -> None:
    """Raise an error unless this is a value of `progress=`."""
    if progress is not None and progress not in (True, False):
        raise ModelError(f"progress= must be True, False or None, not {progress!r}.")


def _is_watched() -> bool:
    """Return whether standard error leads to a terminal or a notebook."""
    if any(kind.__module__.startswith(_NOTEBOOKS) for kind in type(sys.stderr).__mro__):
        return True
    with suppress(Exception):  # as in `_Line._write`
        return bool(sys.stderr.isatty())
    return False


def _is_shown(progress: bool | None) -> bool:
    require_progress(progress)
    if _is_decided.get():
        return False
    return _is_watched() if progress is None else bool(progress)


@contextmanager
def showing_progress(label: str, progress: bool | None) -> Iterator[None]:
    """Show the ticks of this thread's work, once it has lasted a few seconds."""
    meter = _Meter(label) if _is_shown(progress) else None
    outer_meter = _meter.set(meter or _meter.get())
    outer_decision = _is_decided.set(True)
    try:
        yield
    finally:
        _is_decided.reset(outer_decision)
        _meter.reset(outer_meter)
        if meter:
            meter.line.wipe()


def tick(state: str | None = None) -> None:
    """Count a piece of work, or say how the search stands."""
    if meter := _meter.get():
        meter.tick(state)


def collected(results: Iterable[Item], total: int, label: str, progress: bool | None) -> list[Item]:
    """Return some results as a list, with a bar that fills as they come."""
    if not _is_shown(progress):
        return list(results)
    # tqdm only lays the bar out. An instance of it would start a thread, and fix the host's way of starting processes.
    from tqdm import tqdm

    line = _Line()
    found: list[Item] = []
    try:
        line.draw(tqdm.format_meter(0, total, 0, prefix=label, ascii=True))
        for result in results:
            found.append(result)
            if line.is_due:
                line.draw(tqdm.format_meter(len(found), total, line.elapsed, prefix=label, ascii=True))
    finally:
        line.wipe()
    return found
