"""The errors and warnings that glmmcov raises."""

import difflib
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from glmmcov._caller import caller_frame


class GlmmcovError(Exception):
    """Base class of every error that glmmcov raises on purpose."""


class FormulaError(GlmmcovError, ValueError):
    """A formula cannot be read, or names something that does not exist.

    Attributes
    ----------
    formula : str or None
        The whole formula.
    span : tuple of int or None
        Start and end of the characters at fault.
    """

    def __init__(self, message: str, formula: str | None = None, span: tuple[int, int] | None = None) -> None:
        self.formula, self.span = formula, span
        if formula is not None and span is not None:
            message = f"{message}\n\n{_point_at(formula, *span)}"
        super().__init__(message)


class DataError(GlmmcovError, ValueError):
    """The data do not suit the model."""


class ModelError(GlmmcovError, ValueError):
    """A family, link, structure, engine or option is unknown, or cannot serve this model."""


class FitError(GlmmcovError, RuntimeError):
    """An engine's arithmetic broke down, so there is no fit to return."""


class FileError(GlmmcovError, ValueError):
    """A file is no saved fit, is damaged, has a newer format, or needs code that loading may not run."""


class GlmmcovWarning(UserWarning):
    """Base class of every warning that glmmcov gives."""


class ConvergenceWarning(GlmmcovWarning):
    """A search ended before it reached a well-defined maximum."""


class SeparationWarning(GlmmcovWarning):
    """A fixed effect predicts some responses perfectly, so it has no finite estimate."""


class DataWarning(GlmmcovWarning):
    """Part of the data was left out, or looks wrong."""


_silenced = ContextVar("silenced", default=False)


def warn(message: str, category: type[GlmmcovWarning]) -> None:
    """Give a warning that points at the user's own line."""
    if not _silenced.get():
        warnings.warn(message, category, stacklevel=caller_frame()[1])


@contextmanager
def silenced() -> Iterator[None]:
    """Give none of our warnings on this thread. All threads share the process's filters, so we leave them."""
    token = _silenced.set(True)
    try:
        yield
    finally:
        _silenced.reset(token)


def suggestion(name: object, known: Iterable[object]) -> str:
    """Return " Did you mean ...?" with the nearest known name, or nothing if none is near."""
    by_folded = {str(candidate).casefold(): candidate for candidate in known}
    nearest = difflib.get_close_matches(str(name).casefold(), by_folded, n=1, cutoff=0.5)
    return f" Did you mean {by_folded[nearest[0]]!r}?" if nearest else ""


def listing(values: Iterable[object], most: int = 8) -> str:
    """Return the first few values as text for a message."""
    items = [repr(str(value)) if isinstance(value, str) else str(value) for value in values]
    rest = f" and {len(items) - most:,} more" if len(items) > most else ""
    return ", ".join(items[:most]) + rest


def unknown(kind: str, name: object, known: Iterable[str]) -> str:
    """Return the message for a name that is not among the known ones."""
    known = list(known)
    return f"Unknown {kind} {name!r}.{suggestion(name, known)} Choose from {listing(known, most=20)}."


def require_choice(kind: str, name: object, known: Iterable[str]) -> None:
    """Raise a ModelError unless the name is one of the known ones."""
    if not isinstance(name, str) or name not in known:
        raise ModelError(unknown(kind, name, known))


def _point_at(text: str, start: int, end: int, context: int = 60) -> str:
    end = min(end, start + 2 * context)
    left, right = max(0, start - context), end + context
    before = "... " if left else ""
    line = "".join(char if char.isprintable() else " " for char in text[left:right])
    carets = " " * (len(before) + start - left) + "^" * max(1, end - start)
    return f"    {before}{line}{' ...' if right < len(text) else ''}\n    {carets}"
