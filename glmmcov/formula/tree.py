"""The syntax tree of a formula."""

from dataclasses import dataclass

from glmmcov.errors import FormulaError


@dataclass(frozen=True)
class Piece:
    """A part of a formula that holds no random term, with its place in the whole."""

    text: str
    span: tuple[int, int]
    formula: str

    def error(self, message: str, word: str = "") -> FormulaError:
        """Return an error that points at this piece, or at a word inside it."""
        start, end = self.span
        at = self.formula.find(word, start, end) if word else -1
        while at >= 0 and not self._stands_alone(at, at + len(word)):
            at = self.formula.find(word, at + 1, end)
        return FormulaError(message, self.formula, self.span if at < 0 else (at, at + len(word)))

    def _stands_alone(self, start: int, end: int) -> bool:
        neighbours = self.formula[max(start - 1, 0) : start] + self.formula[end : end + 1]
        return not any(char.isalnum() or char == "_" for char in neighbours)


@dataclass(frozen=True)
class RandomTerm:
    """One random term. `(1 | a/b)` becomes two of them.

    Attributes
    ----------
    source
        The whole term as written.
    effects
        What stands before the bar.
    groups
        The factors joined by ":". Each is one column, or the several of `(a + b)`.
    uncorrelated
        Whether the bar is double.
    wrapper
        The function around the term, such as `diag`.
    options
        The `name=value` pairs after the grouping.
    """

    source: Piece
    effects: Piece
    groups: tuple[tuple[Piece, ...], ...]
    uncorrelated: bool
    wrapper: Piece | None
    options: dict[str, Piece]

    @property
    def key(self) -> str:
        """The grouping, spelled the same way however it was spaced or quoted."""
        names = [[column.text.removeprefix("`").removesuffix("`") for column in group] for group in self.groups]
        return ":".join(group[0] if len(group) == 1 else f"({' + '.join(group)})" for group in names)

    @property
    def between(self) -> bool:
        """Whether D runs over the levels of the leading factors."""
        return "cov" in self.options and len(self.groups) > 1


@dataclass(frozen=True)
class Formula:
    """A whole formula.

    Attributes
    ----------
    response
        One expression, or the counts in `cbind`.
    fixed
        The right-hand side without its random terms and offsets.
    """

    text: str
    response: tuple[Piece, ...]
    fixed: Piece
    offsets: tuple[Piece, ...]
    random: tuple[RandomTerm, ...]
