"""A line on standard error that shows a long fit at work."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

#: Seconds before anything is shown.
DELAY = 3.0


class _Meter:
    """Counts a fit's passes and factorizations. tqdm is imported only once there is something to show."""

    def __init__(self, label: str) -> None:
        self.label, self.started, self.count, self.state = label, time.monotonic(), 0, ""
        self.bar: Any = None

    def tick(self, state: str | None) -> None:
        self.count, self.state = self.count + (state is None), state or self.state
        elapsed = time.monotonic() - self.started
        if elapsed < DELAY:
            return
        if self.bar is None:
            from tqdm import tqdm

            self.bar = tqdm(bar_format="{desc}", leave=False, mininterval=0.3, miniters=0)
        text = f"{self.label}: {elapsed:.0f} s, {self.count} passes and factorizations{self.state and ', '}{self.state}"
        self.bar.set_description_str(text, refresh=not self.bar.n)
        self.bar.update()


_meter: ContextVar[_Meter | None] = ContextVar("meter", default=None)


@contextmanager
def showing_progress(label: str, enabled: bool = True) -> Iterator[None]:
    """Show the ticks of this thread's work, once it has lasted a few seconds."""
    meter = _Meter(label) if enabled else None
    token = _meter.set(meter)
    try:
        yield
    finally:
        _meter.reset(token)
        if meter and meter.bar is not None:
            meter.bar.close()


def tick(state: str | None = None) -> None:
    """Count a piece of work, or say how the search stands."""
    if meter := _meter.get():
        meter.tick(state)
