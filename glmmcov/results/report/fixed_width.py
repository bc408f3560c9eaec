"""Rows of text laid out within the width of a terminal, with no cell left out."""

import re
import textwrap
from collections.abc import Iterator, Sequence
from itertools import zip_longest

WIDTH = 100
# Labels keep this much room. If the numbers do not fit beside them, they go on in a further block.
_LEAST_FOR_LABELS = 30
_RANDOM_TERM = re.compile(r"\([^()]*\|(?:[^()]|\([^()]*\))*\)")
_CALL = re.compile(r"(.*) (Try (?:fit|gc)\.\w+\(.*\))")

Rows = Sequence[Sequence[str]]


def column_widths(rows: Rows) -> list[int]:
    """Return the length of each column's longest cell."""
    return [max(map(len, column)) for column in zip(*rows, strict=True)]


def fits(rows: Rows, gap: int = 2) -> bool:
    """Return whether rows fit as they are, after an indent of one."""
    return 1 + sum(width + gap for width in column_widths(rows)) - gap <= WIDTH


def blocks(rows: Rows, labels: int, gap: int) -> Iterator[list[list[str]]]:
    """Yield the first `labels` columns with as many of the others as fit, until all have been shown."""
    widths = [width + gap for width in column_widths(rows)]
    room, first = WIDTH - 1 + gap - min(sum(widths[:labels]), _LEAST_FOR_LABELS), labels
    for end in range(labels + 1, len(widths)):
        if sum(widths[first : end + 1]) > room:
            yield [[*row[:labels], *row[first:end]] for row in rows]
            first = end
    yield [[*row[:labels], *row[first:]] for row in rows]


def lines(rows: Rows, labels: int, gap: int) -> Iterator[str]:
    """Yield the lines of one block. Labels that are too long for it go on in further lines."""
    widths = column_widths(rows)
    for _ in range(1 + sum(widths) + gap * (len(widths) - 1) - WIDTH if labels else 0):
        widest = max(range(labels), key=widths.__getitem__)
        widths[widest] -= widths[widest] > 10
    for row in rows:
        cells = [
            [cell] if len(cell) <= width else _wrapped(cell, width) for cell, width in zip(row, widths, strict=True)
        ]
        for parts in zip_longest(*cells, fillvalue=""):
            padded = (
                part.ljust(width) if position < labels else part.rjust(width)
                for position, (part, width) in enumerate(zip(parts, widths, strict=True))
            )
            yield (" " * gap).join(padded).rstrip()


def _wrapped(text: str, width: int, break_words: bool = True) -> list[str]:
    """Return the lines of some text, with any random term in it kept whole if it can be."""
    tied = _RANDOM_TERM.sub(lambda term: term[0].replace(" ", "\0") if len(term[0]) < width - 2 else term[0], text)
    found = textwrap.wrap(tied, width, subsequent_indent="  ", break_long_words=break_words, break_on_hyphens=False)
    return [line.replace("\0", " ") for line in found]


def paragraph(text: str) -> str:
    """Return text that is wrapped between its words. A call that it advises can still be pasted into Python."""
    advice = _CALL.fullmatch(text)
    if advice is None or len(text) <= WIDTH:
        return "\n".join(_wrapped(text, WIDTH, False))
    found, quote = _wrapped(advice[1], WIDTH, False), ""
    for line in _wrapped(advice[2], WIDTH - 5, False):
        opening, line = quote, line.strip()
        for mark in re.findall(r"\\.|['\"]", line):
            quote = "" if mark == quote else quote or mark * (len(mark) == 1)
        found.append(f"  {opening}{line}{quote and ' ' + quote}")  # Python joins the parts of a string
    return "\n".join(found)
