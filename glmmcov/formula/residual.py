"""The text of `residual=`, such as "ar1(visit | subject)", to a syntax tree."""

from dataclasses import dataclass, replace

from glmmcov.errors import FormulaError, unknown
from glmmcov.formula.parser import Parser
from glmmcov.formula.tokens import Token, split, tokenize
from glmmcov.formula.tree import Piece, RandomTerm

_OPTIONS = {
    "us": (),
    **dict.fromkeys(("cs", "ar1", "toep", "diag"), ("hom",)),
    "arma": ("p", "q", "hom"),
    **dict.fromkeys(("exp", "sph", "gau"), ("hom", "distance")),
    "mat": ("nu", "hom", "distance"),
}
_LONG_NAMES = {
    "unstructured": "us",
    "compound_symmetry": "cs",
    "toeplitz": "toep",
    "diagonal": "diag",
    "exponential": "exp",
    "matern": "mat",
    "spherical": "sph",
    "gaussian": "gau",
}
#: The options that go with any structure.
BESIDE = ("by", "serial")
#: The structures that read coordinates from the columns before the bar.
OVER_COORDINATES = ("exp", "mat", "sph", "gau")
_FORM = "residual= takes text such as 'us(visit | subject)' or '(visit | subject, cov=structure)'"


@dataclass(frozen=True)
class ResidualTerm:
    """A parsed `residual=`.

    Attributes
    ----------
    term
        As a random term would be, with the groups within which residuals are correlated. It may have none.
    times
        The summands before the bar, each as the columns that ":" joins in it.
    by, serial
        The values of those options, which `term` is without.
    outer
        In `arm/subject`, what stands before the last slash.
    """

    term: RandomTerm
    times: tuple[tuple[Piece, ...], ...]
    by: Piece | None
    serial: Piece | None
    outer: str


def parse_residual(text: str) -> ResidualTerm:
    """Return the syntax tree, or raise a FormulaError that points at the fault."""
    if not isinstance(text, str):
        raise FormulaError(f"{_FORM}, not {text!r}.")
    parser, tokens = Parser(text), tokenize(text)
    tokens = tokens[1:] if tokens and tokens[0].is_operator("~") else tokens
    if len(tokens) != 1 or not (tokens[0].kind == "call" or tokens[0].is_parenthesis):
        raise FormulaError(f"{_FORM}.", text, (0, len(text)))
    token, wrapper = tokens[0], None
    if token.kind == "call":
        wrapper = parser.piece([replace(token, end=token.start + len(token.text))])
        wrapper = replace(wrapper, text=_LONG_NAMES.get(token.text, token.text))
        if wrapper.text not in _OPTIONS:
            raise wrapper.error(unknown("residual structure", token.text, _OPTIONS))
    (_, body), *rest = split(token.children, ",")
    allowed = _OPTIONS[wrapper.text] if wrapper else ("cov",)
    options = parser.options(rest, (*allowed, *BESIDE))
    by, serial = (options.pop(name, None) for name in BESIDE)
    if wrapper is None and not options:
        raise parser.error(f"The structure is missing: {_FORM}.", token)
    (_, before), *after = split(body, "|")
    if not before or len(after) > 1 or (after and not after[0][1]):
        raise parser.error("Write the time, one bar and then the group, as in 'ar1(visit | subject)'.", token)
    is_grouped = bool(after) and [part.text for part in after[0][1]] != ["1"]
    *enclosing, groups = parser.groupings(after[0][1]) if is_grouped else [()]
    if any(len(factor) > 1 for factor in groups):
        raise parser.error("A row's residual is in one group, so the group cannot be a sum.", *after[0][1])
    term = RandomTerm(parser.piece([token]), parser.piece(before), groups, False, wrapper, options)
    if serial is not None and serial.text.strip("'\"") not in ("ar1", "ar1()", "ar(1)"):
        raise serial.error("Between the residuals' groups the only serial correlation is serial=ar1.")
    if serial is not None and not groups:
        raise serial.error("serial= runs over the factor after the bar, as in 'ar1(col | row, serial=ar1)'.")
    outer = ":".join(factor[0].text for factor in enclosing[-1]) if enclosing else ""
    return ResidualTerm(term, _times(parser, before), by, serial, outer)


def _times(parser: Parser, tokens: list[Token]) -> tuple[tuple[Piece, ...], ...]:
    """Return the summands, without the 0 or −1 that glmmTMB needs."""
    found = []
    for sign, summand in split(tokens, "+", "-"):
        if [token.text for token in summand] in (["0"], ["1"]) or (sign is None and not summand):
            continue
        columns = [part for _, part in split(summand, ":")]
        is_plain = all(len(part) == 1 and part[0].kind in ("name", "call") for part in columns)
        if not is_plain or (sign is not None and sign.text == "-"):
            raise parser.error("Before the bar stands a column of times, or a sum of coordinates.", *tokens)
        found.append(tuple(map(parser.piece, columns)))
    return tuple(found)
