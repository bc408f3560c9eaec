"""Estimates with their intervals."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from glmmcov.plots.axes import NEUTRAL, axes_or_new, plain


def plot_intervals(
    table: pd.DataFrame, n_by: int, text: Callable[[Any], str], title: str, null: float | None, ax: Any
) -> Any:
    """Draw a table whose last `n_by` index levels make the series; over a covariate's values, as lines in bands."""
    frame, split = table.index.to_frame(), table.index.nlevels - n_by
    inner, outer = frame.iloc[:, :split], frame.iloc[:, split:]
    (places, labels), (series, names) = (
        pd.factorize(np.array([plain(text(tuple(row))) for row in part.astype(object).to_numpy()]))
        for part in (inner, outer)
    )
    is_curve = split == 1 and len(labels) > 2 and inner.dtypes.iloc[0].kind == "f"
    ax = axes_or_new(ax, (6.4, 4.0 if is_curve else min(1.5 + 0.25 * len(table), 12.0)))
    handles = []
    for k in range(len(names)):
        own, colour = table[series == k], f"C{k}"
        if is_curve:
            own = own.iloc[np.argsort(own.index.get_level_values(0))]
            x = own.index.get_level_values(0)
            handles += ax.plot(x, own["estimate"], color=colour)
            ax.fill_between(x, own["lower"], own["upper"], color=colour, alpha=0.2, linewidth=0)
            continue
        y = places[series == k] + 0.6 * ((k + 0.5) / len(names) - 0.5)
        ax.hlines(y, own["lower"], own["upper"], color=colour)
        handles += ax.plot(own["estimate"], y, "o", color=colour)
        for height in y[~own["estimable"]]:
            ax.text(0.01, height, "not estimable", color=colour, va="center", transform=ax.get_yaxis_transform())
    name = plain(", ".join(map(str, filter(None, table.index.names[:split]))))
    if is_curve:
        ax.set_xlabel(name)
    else:
        ax.set_yticks(range(len(labels)), labels)
        ax.set(ylabel=name, ylim=(len(labels) - 0.5, -0.5))
    if null is not None:
        ax.axvline(null, color=NEUTRAL, linewidth=0.8)
    if n_by:
        ax.legend(handles, names, title=plain(", ".join(table.index.names[split:])))
    ax.set_title(plain(title), fontsize="medium", wrap=True)
    return ax
