"""Run the manual's examples, and put what they print and draw into their pages.

    python docs/make_outputs.py [--force] [PAGE ...]

What a Python block prints stands in a text block below it. Each figure that it draws is saved under the name that
the next image on the page gives, so write that line yourself. An output that still agrees with its example is left
alone, unless you pass --force. Put `<!-- approximate -->` on the line before a block whose numbers rest on random
draws or on a rough search. Those differ between processors, so they are compared loosely.
"""

import argparse
import contextlib
import io
import re
import tempfile
from collections.abc import Iterator
from dataclasses import dataclass
from decimal import Decimal
from pathlib import Path

import matplotlib
import numpy as np
import pandas as pd
from matplotlib import pyplot
from matplotlib.figure import Figure
from PIL import Image, PngImagePlugin

ROOT = Path(__file__).resolve().parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]

_EXAMPLE = re.compile(
    r"(?P<approximate><!-- approximate -->\n)?```python\n(?P<code>.*?)```\n"
    r"(?P<output>\n```text\n(?P<printed>.*?)```\n)?(?P<images>(?:\n!\[[^\]]*\]\([^)]*\)\n)*)",
    re.DOTALL,
)
_NUMBER = re.compile(r"((?<![\w.])-?\d+(?:,\d{3})*(?:\.\d+)?(?:e[-+]?\d+)?(?!\w))")
_OF_THE_MACHINE = re.compile(r"\d+ iterations|^Seconds.*", re.MULTILINE)


@dataclass(frozen=True)
class Result:
    """What one example printed and drew, beside its place on the page."""

    example: re.Match[str]
    printed: str
    figures: dict[Path, Figure]

    @property
    def output_is_fresh(self) -> bool:
        """Whether the page shows what was printed."""
        return agree(self.example["printed"] or "", self.printed, self.is_approximate)

    @property
    def is_approximate(self) -> bool:
        """Whether the numbers may differ between processors by more than rounding."""
        return bool(self.example["approximate"])

    def description(self, path: Path) -> str:
        """Return what a figure is compared by. Other draws can put other entries in its legend."""
        return describe(self.figures[path], with_legend=not self.is_approximate)

    def figure_is_fresh(self, path: Path) -> bool:
        """Return whether an image was made from the words and numbers that its figure now has."""
        if not path.exists():
            return False
        with Image.open(path) as image:
            saved = image.info.get("Description", "")
        return agree(saved, self.description(path), self.is_approximate)


def agree(old: str, new: str, approximate: bool = False) -> bool:
    """Return whether two outputs have the same words and close numbers, apart from timings and iteration counts."""
    texts = (re.sub(r"p\s+[=<]\s+", "p= ", _OF_THE_MACHINE.sub("", text)).replace("<2e", "2e") for text in (old, new))
    first, second = map(_NUMBER.split, texts)
    words, other_words = (["".join(part.split()) for part in parts[::2]] for parts in (first, second))
    pairs = zip(words, first[1::2], second[1::2], strict=False)
    return words == other_words and all(_close(a, b, before, approximate) for before, a, b in pairs)


def _close(old: str, new: str, before: str, approximate: bool) -> bool:
    exact = [Decimal(text.replace(",", "")) for text in (old, new)]
    a, b = map(float, exact)
    gap, size, is_whole = abs(a - b), max(abs(a), abs(b)), not re.search("[.e]", old + new)
    last_digit = 10.0 ** max(int(number.as_tuple().exponent) for number in exact)
    if before.endswith("p="):  # the tests on D find theirs by random rotations
        return gap <= 0.02 + 0.15 * size
    if approximate:
        return gap <= max(0.5 * size, 3 * last_digit, 0.03)
    return gap <= 0.002 * size + (0 if is_whole else max(1.01 * last_digit, 1e-5))


def describe(figure: Figure, with_legend: bool) -> str:
    """Return a figure's words, and a few moments of its data. Unlike its pixels, they are the same on any machine."""
    lines = []
    for ax in figure.axes:
        legend = ax.get_legend()
        keys = [text.get_text() for text in legend.get_texts()] if legend and with_legend else []
        lines.append(" | ".join([ax.get_title(), ax.get_xlabel(), ax.get_ylabel(), *keys]))
        lines.append(f"{len(ax.lines)} lines, {len(ax.patches)} patches, {len(ax.texts)} texts")
        series = [data for line in ax.lines for data in line.get_xydata().T]
        for values in (*series, *(image.get_array() for image in ax.images)):
            lines.append(f"{np.sqrt(np.nanmean(np.square(values))):.3f} {np.nanstd(values):.3f}")
    return "\n".join(lines)


def run(page: Path) -> Iterator[Result]:
    """Yield the result of each of a page's examples. They share their variables, and write to a scratch folder."""
    matplotlib.use("agg")
    names = {"__name__": "example"}
    layout = pd.option_context("display.width", 100, "display.max_columns", 20)
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch), layout:
        for example in _EXAMPLE.finditer(page.read_text(encoding="utf-8")):
            pyplot.close("all")
            with contextlib.redirect_stdout(io.StringIO()) as output:
                exec(compile(example["code"], page.name, "exec"), names)
            paths = [page.parent / name for name in re.findall(r"\]\(([^)]*)\)", example["images"])]
            figures = [pyplot.figure(number) for number in pyplot.get_fignums()]
            if len(paths) != len(figures):
                raise ValueError(f"{page.name} has {len(paths)} images for {len(figures)} figures:\n{example['code']}")
            printed = "".join(f"{line.rstrip()}\n" for line in output.getvalue().splitlines())
            yield Result(example, printed, dict(zip(paths, figures, strict=True)))
    pyplot.close("all")


def save(figure: Figure, path: Path, description: str) -> None:
    """Write a small PNG that carries its description."""
    raw, notes = io.BytesIO(), PngImagePlugin.PngInfo()
    notes.add_text("Description", description)
    figure.savefig(raw, dpi=110)
    path.parent.mkdir(exist_ok=True)
    image = Image.open(raw).convert("RGB").quantize(128, Image.Quantize.MAXCOVERAGE, dither=Image.Dither.NONE)
    image.save(path, optimize=True, pnginfo=notes)


def refresh(page: Path, force: bool = False) -> None:
    """Bring a page's outputs and figures up to date."""
    text, parts, done = page.read_text(encoding="utf-8"), [], 0
    for result in run(page):
        if force or not result.output_is_fresh:
            parts.append(text[done : result.example.end("code")] + "```\n")
            parts.append(result.printed and f"\n```text\n{result.printed}```\n")
            done = result.example.start("images")
        for path, figure in result.figures.items():
            if force or not result.figure_is_fresh(path):
                save(figure, path, result.description(path))
    page.write_text("".join(parts) + text[done:], encoding="utf-8")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("pages", nargs="*", type=Path, default=PAGES)
    parser.add_argument("--force", action="store_true", help="also rewrite the outputs that still agree")
    arguments = parser.parse_args()
    for chosen in arguments.pages:
        refresh(chosen.resolve(), arguments.force)
