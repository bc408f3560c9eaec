"""The figures of credit risk: a loss distribution, term structures and backtests."""

from typing import Any

import numpy as np
import pandas as pd

from glmmcov._arrays import FloatArray
from glmmcov.plots.axes import (
    NEGATIVE,
    NEUTRAL,
    POSITIVE,
    axes_or_new,
    legend_beside,
    line_style,
    plain,
    shortened,
    size_with_legend,
)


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


def plot_term_structures(weighted: pd.Series, scenarios: dict[Any, pd.Series], ax: Any) -> Any:
    """Draw a book's cumulative probability of default, weighted and under each scenario."""
    names = ["Weighted", *shortened(scenarios)] if scenarios else []
    ax = axes_or_new(ax, size_with_legend((6, 4), names))
    lines = [ax.plot(values.to_numpy(), **line_style(k))[0] for k, values in enumerate(scenarios.values())]
    ink = ax.xaxis.label.get_color()
    lines[:0] = ax.plot(weighted.to_numpy(), color=ink, linestyle="--" if scenarios else "-", marker=".")
    ax.set(ylabel="Cumulative probability of default", ylim=(0, None))
    if scenarios:
        legend_beside(ax, lines, names)
    return with_periods(ax, weighted.index)


def plot_backtest(rates: pd.DataFrame, level: float, name: str, ax: Any) -> Any:
    """Draw each period's observed rate on its predictive interval."""
    ax = axes_or_new(ax, (7, 4))
    steps = np.arange(len(rates))
    _draw_rates(ax, steps, rates, level)
    ax.plot(steps, rates["expected"].to_numpy(), color=NEUTRAL, marker="_", label="Expected")
    ax.set_ylabel(plain(name[0].upper() + name[1:]))
    if (rates >= 0).all(axis=None):
        ax.set_ylim(0, None)
    ax.legend()
    return with_periods(ax, rates.index)


def plot_calibration(rates: pd.DataFrame, level: float, name: str, are_chances: bool, ax: Any) -> Any:
    """Draw the observed rates of some bands against the predicted ones."""
    ax = axes_or_new(ax, (5.5, 5))
    expected = rates["expected"].to_numpy()
    _draw_rates(ax, expected, rates, level)
    ax.plot(expected, expected, color=NEUTRAL, linewidth=1, label="As predicted")
    if are_chances:
        _on_log_scales(ax, expected.min())
    ax.set(xlabel=plain(f"Predicted {name}"), ylabel=plain(f"Observed {name}"))
    ax.legend()
    return ax


def _on_log_scales(ax: Any, least: float) -> None:
    """Show percentages on logarithmic axes, which are linear below the least so that zero has a place too."""
    from matplotlib import ticker

    linear_below = 10 ** np.floor(np.log10(max(least, 1e-4)))
    ax.set_xscale("symlog", linthresh=linear_below)
    ax.set_yscale("symlog", linthresh=linear_below)
    for axis in (ax.xaxis, ax.yaxis):  # rates often span less than the decade between two usual ticks
        steps = (1, 2, 5) if axis.get_data_interval()[1] < 300 * linear_below else (1,)
        axis.set_major_locator(ticker.SymmetricalLogLocator(subs=steps, linthresh=linear_below, base=10))
        axis.set_major_formatter(lambda rate, _: f"{100 * rate:g}%")


def _draw_rates(ax: Any, places: FloatArray, rates: pd.DataFrame, level: float) -> None:
    ax.vlines(
        places,
        rates["lower"],
        rates["upper"],
        color=NEUTRAL,
        alpha=0.4,
        linewidth=6,
        label=f"{100 * level:g}% interval",
    )
    inside = rates["observed"].between(rates["lower"], rates["upper"]).to_numpy()
    for which, colour, label in ((inside, NEGATIVE, "Observed"), (~inside, POSITIVE, "Observed, outside it")):
        if which.any():
            ax.scatter(places[which], rates["observed"][which], color=colour, zorder=3, label=label)


def with_periods(ax: Any, labels: pd.Index) -> Any:
    """Label the places 0, 1, 2 and so on with at most eight of some periods."""
    ticks = np.arange(0, len(labels), -(-len(labels) // 8))
    names = list(map(plain, shortened(labels[ticks], 20)))
    slant = {"rotation": 30, "ha": "right", "rotation_mode": "anchor"} if sum(map(len, names)) > 40 else {}
    ax.set_xticks(ticks, names, **slant)
    ax.set_xlabel(plain(labels.name or "period"))
    return ax
