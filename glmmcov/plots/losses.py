"""The distribution of a book's loss."""

from typing import Any

import numpy as np

from glmmcov._arrays import FloatArray
from glmmcov.plots.axes import NEGATIVE, NEUTRAL, POSITIVE, axes_or_new


def plot_losses(losses: FloatArray, name: str, marks: dict[str, float], ax: Any) -> Any:
    """Draw a histogram, on a log scale so that the tail shows, with three marked losses."""
    ax = axes_or_new(ax, (7, 4))
    low, high = losses.min(), max(np.quantile(losses, 1 - 3 / len(losses)), *marks.values())
    width = (high - low) / 80 or 1.0
    if (losses == np.rint(losses)).all():  # whole counts need whole bins
        width, low = np.ceil(width), low - 0.5
    edges = np.arange(low, high + 1.5 * width, width)
    ax.stairs(np.histogram(losses, edges)[0] / len(losses), edges, fill=True, color=NEUTRAL, alpha=0.5)
    for (label, value), colour, style in zip(marks.items(), (NEGATIVE, POSITIVE, POSITIVE), "--:", strict=True):
        ax.axvline(
            value,
            color=colour,
            linestyle=style,
            label=f"{label}: {value:,.{0 if value > 999 else 1 if value > 9 else 3}f}",
        )
    ax.set(xlabel=name, ylabel="Share of scenarios", yscale="log")
    ax.legend(loc="upper right")
    return ax
