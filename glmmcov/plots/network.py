"""The network of partial correlations, on a circle."""

from typing import Any

import numpy as np
import pandas as pd

from glmmcov.plots.axes import NEGATIVE, NEUTRAL, POSITIVE, axes_or_new, plain


def plot_network(partial_correlations: pd.DataFrame, ax: Any) -> Any:
    """Draw each link as a chord whose width is its strength, with closely linked groups side by side."""
    weights, size = partial_correlations.to_numpy(), len(partial_correlations)
    side = float(np.clip(4.5 + size / 12, 6.5, 13))
    ax = axes_or_new(ax, (side, side))
    from matplotlib import lines, patches, path
    from scipy.cluster import hierarchy

    pairs = np.triu_indices(size, 1)
    order = hierarchy.leaves_list(hierarchy.linkage(1 - np.abs(weights[pairs]), "average", optimal_ordering=True))
    angles = 2 * np.pi * (np.argsort(order) + 0.5) / size
    places = np.column_stack([np.cos(angles), np.sin(angles)])
    strongest = np.abs(weights[pairs]).max()
    for i, j in sorted(zip(*np.nonzero(np.triu(weights, 1)), strict=True), key=lambda pair: abs(weights[pair])):
        share, bend = abs(weights[i, j]) / strongest, 0.3 * (places[i] + places[j])
        chord = path.Path([places[i], bend, places[j]], [path.Path.MOVETO, path.Path.CURVE3, path.Path.CURVE3])
        colour = POSITIVE if weights[i, j] > 0 else NEGATIVE
        ax.add_patch(patches.PathPatch(chord, fill=False, color=colour, lw=0.4 + 3.6 * share, alpha=0.3 + 0.6 * share))
    ax.scatter(*places.T, s=np.clip(900 / size, 6, 45), color=NEUTRAL, zorder=3)
    for label, place, angle in zip(partial_correlations.index, places, np.degrees(angles), strict=True):
        left = place[0] < 0
        style = {"ha": "right" if left else "left", "va": "center", "fontsize": np.clip(700 / size, 5, 10)}
        ax.text(*(1.05 * place), plain(label), rotation=angle - 180 * left, rotation_mode="anchor", **style)
    reach = 1.15 + min(max(len(str(label)) for label in partial_correlations.index), 30) * 0.2 / side
    ax.set(xlim=(-reach, reach), ylim=(-reach, reach), aspect="equal")
    ax.set_axis_off()
    ax.set_title(f"Partial correlations, up to {strongest:.2g} in size" if strongest else "No links")
    keys = [lines.Line2D([], [], color=colour, lw=3) for colour in (POSITIVE, NEGATIVE)]
    ax.legend(keys, ["positive", "negative"], loc="lower right", frameon=False)
    return ax
