"""What the figures share."""

import re
from collections.abc import Iterable, Sequence
from typing import Any

from glmmcov.errors import GlmmcovError

POSITIVE, NEGATIVE, NEUTRAL = "#b2182b", "#2166ac", "#777777"
#: Beyond these, the labels on an axis cannot be read, and the colours of lines repeat.
MOST_LABELS, MOST_LINES = 60, 10
LONGEST_LABEL = 36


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


def shortened(labels: Iterable[object], most: int = LONGEST_LABEL) -> list[str]:
    """Return labels of at most `most` characters that differ wherever the whole ones do."""
    texts = [" ".join(str(label).split()) for label in labels]
    distinct = list(dict.fromkeys(texts))
    for tail in (0, most // 3, 2 * most // 3):
        cut = [x if len(x) <= most else f"{x[: most - 1 - tail].rstrip()}…{x[len(x) - tail :]}" for x in distinct]
        if len(set(cut)) == len(cut):
            break
    else:
        cut = [f"{x[: most - 3 - len(str(k + 1))]}… #{k + 1}" for k, x in enumerate(distinct)]
    return list(map(dict(zip(distinct, cut, strict=True)).__getitem__, texts))


def shortened_pairs(labels: Sequence[str]) -> list[str]:
    """Return `shortened` labels, in which a contrast such as "a - b" keeps some of both its sides."""
    if max(map(len, labels)) <= 52:
        return list(labels)
    parts = [re.split(r"( / | - )", label) for label in labels]
    sides = [side for pieces in parts for side in pieces[::2]]
    cut = dict(zip(sides, shortened(sides, 24 if len(sides) > len(parts) else LONGEST_LABEL), strict=True))
    return shortened(("".join(cut.get(part, part) for part in pieces) for pieces in parts), 52)


def font_size(count: int) -> int:
    """Return the size of type for so many labels."""
    return 10 if count < 20 else 8


def room_for(labels: Sequence[str]) -> float:
    """Return about how many inches the longest of some labels takes."""
    return max(map(len, labels), default=0) * font_size(len(labels)) * 0.58 / 72


def label_axis(axis: Any, labels: Sequence[str], **style: Any) -> None:
    """Label the places 0, 1, 2 and so on; of too many, only some."""
    places = range(0, len(labels), -(-len(labels) // MOST_LABELS) or 1)
    axis.set_ticks(places, [plain(labels[k]) for k in places], fontsize=font_size(len(labels)), **style)


def line_style(k: int) -> dict[str, str]:
    """Return a look that tells the first forty lines apart."""
    return {"color": f"C{k % MOST_LINES}", "linestyle": ("-", "--", ":", "-.")[k // MOST_LINES % 4]}


def size_with_legend(size: tuple[float, float], names: Sequence[str]) -> tuple[float, float]:
    """Return a figure's size with room for `legend_beside`."""
    height = 1.0 + 0.024 * font_size(len(names)) * min(len(names), MOST_LABELS)
    return size[0] + (0.7 + room_for(names)) * bool(names), max(size[1], height)


def legend_beside(ax: Any, handles: Sequence[Any], names: Sequence[str], title: str | None = None) -> None:
    """Put a legend to the right of the axes, where it covers nothing."""
    if len(names) > MOST_LABELS:
        title = f"The first {MOST_LABELS} of {len(names)}"
    style = {"loc": "upper left", "bbox_to_anchor": (1, 1), "frameon": False, "fontsize": font_size(len(names))}
    ax.legend(handles[:MOST_LABELS], list(map(plain, names[:MOST_LABELS])), title=title and plain(title), **style)
