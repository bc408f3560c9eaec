"""The errors and warnings that glmmcov raises."""

import difflib
import re
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from glmmcov._caller import caller_frame
from glmmcov._encoding import encodable


class GlmmcovError(Exception):
    """Base class of every error that glmmcov raises on purpose."""

    def __str__(self) -> str:
        return encodable(super().__str__())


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

    def __str__(self) -> str:
        return encodable(super().__str__())


class ConvergenceWarning(GlmmcovWarning):
    """A search ended before it reached a well-defined maximum."""


class SeparationWarning(GlmmcovWarning):
    """A fixed effect predicts some responses perfectly, so it has no finite estimate."""


class DataWarning(GlmmcovWarning):
    """Part of the data was left out, or looks wrong."""


class AssumptionWarning(GlmmcovWarning):
    """A test or an interval rests on an assumption that the data contradict. `Fit.check` has the details."""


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
    """Return " Did you mean ...?" with the nearest of the user's own names, or nothing if none is near."""
    by_folded = {str(candidate).casefold(): candidate for candidate in known}
    nearest = difflib.get_close_matches(str(name).casefold(), by_folded, n=1, cutoff=0.5)
    return f" Did you mean {by_folded[nearest[0]]!r}?" if nearest else ""


def spelling_hint(name: object, known: Iterable[str]) -> str:
    """Return `suggestion` for a name that chooses a model, where a near name may well be another model."""
    letters = {candidate: re.sub(r"[\W_]", "", str(candidate)).casefold() for candidate in known}
    typed = re.sub(r"[\W_]", "", str(name)).casefold()
    near = [candidate for candidate, meant in letters.items() if typed == meant]
    near = near or [candidate for candidate, meant in letters.items() if _is_typo(typed, meant)]
    return f" Did you mean {near[0]!r}?" if len(near) == 1 else ""


def _is_typo(typed: str, meant: str) -> bool:
    """Return whether one slip explains a name.

    A first letter (asin, cloglog), a digit (nbinom1), or a letter added to a short name (sinh, sign) makes a new name.
    """
    if typed[:1] != meant[:1] or re.findall(r"\d", typed) != re.findall(r"\d", meant):
        return False
    at = next((k for k, (a, b) in enumerate(zip(typed, meant, strict=False)) if a != b), min(len(typed), len(meant)))
    a, b = typed[at:], meant[at:]
    if (len(a) > 1 and a[1::-1] + a[2:] == b) or (a and a == b[1:]):
        return True
    return len(meant) >= 5 and (a[1:] in (b, b[1:]) or a == b[1:])


def listing(values: Iterable[object], most: int = 8) -> str:
    """Return the first few values as text for a message."""
    items = [repr(str(value)) if isinstance(value, str) else str(value) for value in values]
    rest = f" and {len(items) - most:,} more" if len(items) > most else ""
    return ", ".join(items[:most]) + rest


def unknown(kind: str, name: object, known: Iterable[str]) -> str:
    """Return the message for a name that is not among the known ones."""
    known = list(known)
    return f"Unknown {kind} {name!r}.{spelling_hint(name, known)} Choose from {listing(known, most=20)}."


def require_choice(kind: str, name: object, known: Iterable[str]) -> None:
    """Raise a ModelError unless the name is one of the known ones."""
    if not isinstance(name, str) or name not in known:
        raise ModelError(unknown(kind, name, known))


def _point_at(text: str, start: int, end: int, context: int = 60) -> str:
    """Return the text around a span, over a line of carets that marks the span."""

    def shown(part: str) -> str:
        return encodable("".join(char if char.isprintable() else " " for char in part))

    end = min(end, start + 2 * context)
    left = max(0, start - context)
    right = end + context
    before = ("... " if left else "") + shown(text[left:start])
    marked = shown(text[start:end])
    after = shown(text[end:right]) + (" ..." if right < len(text) else "")
    carets = " " * len(before) + "^" * max(1, len(marked))
    return f"    {before}{marked}{after}\n    {carets}"
