"""Rounds of a fixed-point iteration that go to and fro instead of settling."""

from glmmcov._arrays import FloatArray


class Swings:
    """Watches the moves of some rounds. Once they swing, every later round should go only half its way.

    Attributes
    ----------
    seen
        Whether some move has undone more than half of the one before it. Half steps then settle sooner.
    """

    def __init__(self) -> None:
        self.seen = False
        self._last: FloatArray | None = None

    def record(self, move: FloatArray) -> None:
        """Take note of a round's move."""
        if self._last is not None and move @ self._last < -(self._last @ self._last) / 2:
            self.seen = True
        self._last = move
