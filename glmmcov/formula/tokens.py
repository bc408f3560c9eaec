"""Formula text to tokens, nested by their brackets."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

from glmmcov.errors import FormulaError

MAX_LENGTH = 100_000
MAX_NESTING = 50

_CLOSERS = {"(": ")", "[": "]", "{": "}"}
_TOKEN = re.compile(
    r"""(?P<space>\s+)
      | (?P<number>(?>\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?(?![\w.]))
      | (?P<name>\w+:::?[\w.]+(?=\()|[\w.\u0300-\u036f]+|`[^`]+`)
      | (?P<string>"(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*')
      | (?P<operator>\|\||\*\*|%in%|[=!<>]=|[^`"'])""",
    re.VERBOSE | re.DOTALL,
)

Kind = Literal["number", "name", "string", "operator", "group", "call"]


@dataclass(frozen=True)
class Token:
    """A word, an operator, a bracketed group, or a call: a name with brackets attached.

    For a group `text` is its opening bracket, and for a call the name of the function.
    """

    kind: Kind
    text: str
    start: int
    end: int
    children: tuple["Token", ...] = ()

    def is_operator(self, *symbols: str) -> bool:
        """Return whether this is one of the given operators."""
        return self.kind == "operator" and self.text in symbols

    @property
    def is_parenthesis(self) -> bool:
        """Whether this is a group in round brackets."""
        return self.kind == "group" and self.text == "("


def tokenize(text: str) -> tuple[Token, ...]:
    """Return the top-level tokens of a formula."""
    if len(text) > MAX_LENGTH:
        raise FormulaError(f"The formula has {len(text):,} characters; the limit is {MAX_LENGTH:,}.")
    open_groups: list[tuple[int, list[Token]]] = []
    tokens: list[Token] = []
    position = 0
    while position < len(text):
        match = _TOKEN.match(text, position)
        if match is None:
            problem = "Empty backticks." if text.startswith("``", position) else "This quote is never closed."
            raise FormulaError(problem, text, (position, position + 1))
        word, (start, position) = match.group(), match.span()
        if word in _CLOSERS:
            if len(open_groups) == MAX_NESTING:
                raise FormulaError(f"Brackets nest more than {MAX_NESTING} deep.", text, match.span())
            open_groups.append((start, tokens))
            tokens = []
        elif word in _CLOSERS.values():
            if not open_groups or _CLOSERS[text[open_groups[-1][0]]] != word:
                raise FormulaError(f"This {word!r} has no matching opening bracket.", text, match.span())
            children = tuple(tokens)
            start, tokens = open_groups.pop()
            _append(tokens, Token("group", text[start], start, position, children))
        elif match.lastgroup != "space":
            _append(tokens, Token(match.lastgroup, word, start, position))  # type: ignore[arg-type]
    if open_groups:
        start = open_groups[-1][0]
        raise FormulaError(f"This {text[start]!r} is never closed.", text, (start, start + 1))
    return tuple(tokens)


def _append(tokens: list[Token], token: Token) -> None:
    """Add a token, joining `f(x)`, `x[0]` and `f(x).g()` into one call."""
    last = tokens[-1] if tokens else None
    attached = last is not None and last.end == token.start
    if last and attached and last.kind in ("name", "call") and token.kind == "group" and token.text != "{":
        # Only a plain `name(...)` keeps its name, so `offset(x)[0]` is not taken for an offset.
        name = last.text if last.kind == "name" and token.text == "(" else ""
        tokens[-1] = Token("call", name, last.start, token.end, token.children)
    elif last and attached and last.kind == "call" and token.kind == "name" and token.text.startswith("."):
        tokens[-1] = Token("call", "", last.start, token.end)
    else:
        tokens.append(token)


def split(tokens: Sequence[Token], *symbols: str) -> list[tuple[Token | None, list[Token]]]:
    """Split tokens at the given operators, pairing each piece with the operator before it."""
    pieces: list[tuple[Token | None, list[Token]]] = [(None, [])]
    for token in tokens:
        if token.is_operator(*symbols):
            pieces.append((token, []))
        else:
            pieces[-1][1].append(token)
    return pieces
