"""What the figures share."""

from typing import Any

from glmmcov.errors import GlmmcovError

POSITIVE, NEGATIVE, NEUTRAL = "#b2182b", "#2166ac", "#777777"


class MissingExtra(GlmmcovError, ImportError):
    """An optional dependency is not installed."""


def axes_or_new(ax: Any, size: tuple[float, float]) -> Any:
    """Return the given axes, or those of a new figure."""
    if ax is not None:
        return ax
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise MissingExtra("Plots need matplotlib. Install it, or this package's extra 'plot'.") from error
    return pyplot.subplots(figsize=size, layout="constrained")[1]


def plain(label: object) -> str:
    """Return a label that matplotlib will not read as mathematics."""
    return str(label).replace("$", r"\$")
