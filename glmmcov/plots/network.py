"""The network of partial correlations, on a circle."""

from typing import Any

import numpy as np
import pandas as pd

from glmmcov.plots.axes import NEGATIVE, NEUTRAL, POSITIVE, axes_or_new, plain, shortened


def plot_network(partial_correlations: pd.DataFrame, ax: Any) -> Any:
    """Draw each link as a chord whose width is its strength, with closely linked groups side by side."""
    weights, size = partial_correlations.to_numpy(), len(partial_correlations)
    font = float(np.clip(500 / size, 5, 10 if size < 20 else 9))
    letter = 0.58 * font / 72  # inches
    longest = max(map(len, shortened(partial_correlations.index, 30)))
    side = float(np.clip(3.8 + size / 25, 4, 11)) + 2 * letter * longest
    is_given, ax = ax is not None, axes_or_new(ax, (side, side + 0.3))
    if is_given:  # the circle keeps two fifths of the width, whatever the names
        side = float(ax.bbox.size.min() / ax.figure.dpi)
        longest = min(longest, max(int(0.28 * side / letter), 8))
    from matplotlib import lines, patches, path
    from scipy.cluster import hierarchy

    pairs = np.triu_indices(size, 1)
    order = hierarchy.leaves_list(hierarchy.linkage(1 - np.abs(weights[pairs]), "average", optimal_ordering=True))
    angles = 2 * np.pi * (np.argsort(order) + 0.5) / size
    places = np.column_stack([np.cos(angles), np.sin(angles)])
    strongest = np.abs(weights[pairs]).max()
    ink = min(1.0, np.sqrt(2 * size / (np.count_nonzero(weights[pairs]) or 1)))  # many links would hide each other
    for i, j in sorted(zip(*np.nonzero(np.triu(weights, 1)), strict=True), key=lambda pair: abs(weights[pair])):
        share, bend = abs(weights[i, j]) / strongest, 0.3 * (places[i] + places[j])
        chord = path.Path([places[i], bend, places[j]], [path.Path.MOVETO, path.Path.CURVE3, path.Path.CURVE3])
        colour = POSITIVE if weights[i, j] > 0 else NEGATIVE
        width, alpha = ink * (0.4 + 3.6 * share), np.sqrt(ink) * (0.3 + 0.6 * share)
        ax.add_artist(patches.PathPatch(chord, fill=False, color=colour, lw=width, alpha=alpha, in_layout=False))
    ax.scatter(*places.T, s=np.clip(900 / size, 6, 45), color=NEUTRAL, zorder=3)
    names = shortened(partial_correlations.index, max(longest, 8))
    for label, place, angle in zip(names, places, np.degrees(angles), strict=True):
        left = place[0] < 0
        style = {"ha": "right" if left else "left", "va": "center", "fontsize": font, "in_layout": False}
        ax.text(*(1.05 * place), plain(label), rotation=angle - 180 * left, rotation_mode="anchor", **style)
    reach = 1.1 / max(1 - 2 * letter * longest / side, 0.4)
    ax.set(xlim=(-reach, reach), ylim=(-reach, reach), aspect="equal")
    ax.set_axis_off()
    ax.set_title(f"Partial correlations, up to {strongest:.2g} in size" if strongest else "No links")
    keys = [lines.Line2D([], [], color=colour, lw=3) for colour in (POSITIVE, NEGATIVE)]
    ax.legend(keys, ["positive", "negative"], loc="lower right", frameon=False)
    return ax
