"""Checks of quantile residuals, which are standard normal under the model."""

from typing import Any

import numpy as np
from scipy import special

from glmmcov._arrays import FloatArray
from glmmcov.plots.axes import NEUTRAL, POSITIVE, axes_or_new

_MOST_POINTS, _BINS = 4000, 20


def plot_residuals(fitted: FloatArray, residuals: FloatArray, ax: Any) -> Any:
    """Draw residuals against the rank of the fitted mean, with their quartiles in bins beside the normal's."""
    ax, residuals = axes_or_new(ax, (7, 4.5)), residuals[np.argsort(fitted, kind="stable")]
    ranks, shown = (np.arange(len(fitted)) + 0.5) / len(fitted), slice(None, None, -(-len(fitted) // _MOST_POINTS))
    ax.plot(ranks[shown], residuals[shown], ".", color=NEUTRAL, ms=3, alpha=0.4)
    count = int(np.clip(len(fitted) // 30, 1, _BINS))
    quartiles = [np.quantile(part, [0.25, 0.5, 0.75]) for part in np.array_split(residuals, count)]
    lines = ax.plot((np.arange(count) + 0.5) / count, quartiles, color=POSITIVE, marker="o", ms=3)
    expected = ax.hlines(special.ndtri([0.25, 0.5, 0.75]), 0, 1, color=ax.xaxis.label.get_color(), lw=0.8, ls="--")
    ax.set(xlabel="Rank of the fitted mean", ylabel="Quantile residual")
    ax.legend([lines[0], expected], ["quartiles", "under the model"], loc="upper left", ncols=2)
    return ax


def plot_normal_quantiles(residuals: FloatArray, ax: Any) -> Any:
    """Draw sorted residuals against the normal's quantiles, keeping the tails where there are too many to draw."""
    ax, n = axes_or_new(ax, (5, 5)), len(residuals)
    expected = special.ndtri((np.arange(n) + 0.5) / n)
    shown = np.unique(np.searchsorted(expected, np.linspace(expected[0], expected[-1], _MOST_POINTS)))
    ax.plot(expected[shown], np.sort(residuals)[shown], ".", ms=3)
    ax.axline((0, 0), slope=1, color=NEUTRAL, lw=0.8)
    ax.set(xlabel="Normal quantile", ylabel="Quantile residual")
    return ax
