"""A fan chart: a series of observed rates, with the bands of its forecasts."""

from typing import Any

import numpy as np
import pandas as pd

from glmmcov.plots.axes import NEGATIVE, axes_or_new, plain
from glmmcov.plots.losses import with_periods

#: The quantiles that a fan is drawn from. The outermost is that of the usual value at risk.
FAN_SHARES = (0.01, 0.05, 0.25, 0.5, 0.75, 0.95, 0.99)
# The opacity of each band, from the widest to the narrowest.
_OPACITIES = (0.15, 0.3, 0.5)
# The band of a single period is drawn this many periods wide.
_LONE_WIDTH = 0.6


def plot_fan(history: pd.Series, fan: pd.DataFrame, name: str, in_percent: bool, ax: Any) -> Any:
    """Draw a history, and the bands of some periods within it or after it. `fan` has a column for each share."""
    ax = axes_or_new(ax, (8, 4))
    are_new = ~fan.index.isin(history.index)
    periods = pd.Index([*history.index, *fan.index[are_new]], name=fan.index.name, tupleize_cols=False)
    places = periods.get_indexer(fan.index)
    quantiles = np.full((len(periods), fan.shape[1]), np.nan)  # a period that was skipped leaves a gap
    quantiles[places] = fan.to_numpy()
    if are_new.all() and len(history):  # a forecast opens from the last rate that is known
        quantiles[len(history) - 1] = history.iloc[-1]
    steps = np.arange(len(periods), dtype=float)
    is_drawn = ~np.isnan(quantiles[:, 0])
    if is_drawn.sum() == 1:
        steps = places + _LONE_WIDTH * np.array([-0.5, 0.5])
        quantiles = np.repeat(quantiles[is_drawn], 2, axis=0)

    for band, opacity in enumerate(_OPACITIES):
        width = FAN_SHARES[-1 - band] - FAN_SHARES[band]
        style = {"color": NEGATIVE, "alpha": opacity, "linewidth": 0, "label": f"{width:.0%} interval"}
        ax.fill_between(steps, quantiles[:, band], quantiles[:, -1 - band], **style)
    ax.plot(steps, quantiles[:, len(_OPACITIES)], color=NEGATIVE, linewidth=1, label="Median forecast")
    if len(history):
        ax.plot(history.to_numpy(), color=ax.xaxis.label.get_color(), marker=".", label="Observed")
    ax.set_ylabel(plain(name[0].upper() + name[1:]))
    if in_percent:
        ax.set_ylim(0, None)
        ax.yaxis.set_major_formatter(lambda rate, _: f"{100 * rate:g}%")
    ax.legend()
    return with_periods(ax, periods)
