"""Tokens to a syntax tree.

formulaic cannot parse bars, so the random terms and offsets are split out here, and it is later
handed only the pieces without them.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

from glmmcov.errors import FormulaError, unknown
from glmmcov.formula.tokens import Token, split, tokenize
from glmmcov.formula.tree import Formula, Piece, RandomTerm

MAX_MEMBERSHIPS = 10_000
_BARS = ("|", "||")
_OPERATORS = ("+", "-", "*", "/", ":", "**", "^", "%in%")
_OWN_BRACKETS = "A random term needs its own brackets, as in 'y ~ x + (1 | g)'."
#: The options that are no part of a term's structure, and so go with a wrapper such as `cs(...)` too.
BESIDE_STRUCTURE = ("dist", "serial", "across")
_TERM_OPTIONS = ("cov", *BESIDE_STRUCTURE)
_WRAPPER_OPTIONS = {"us": (), "diag": ("hom",), "cs": ("hom",), "ar1": ("hom",), "toep": ("hom",), "rr": ("d",)}


def parse(text: str) -> Formula:
    """Return the syntax tree of a formula, or raise a FormulaError that points at the fault."""
    if not isinstance(text, str):
        raise FormulaError(f"A formula is a string such as 'y ~ x + (1 | g)', not a {type(text).__name__}.")
    return Parser(text).formula()


class Parser:
    """Reads the tokens of one text."""

    def __init__(self, text: str) -> None:
        self.text = text

    def error(self, message: str, *at: Token) -> FormulaError:
        """Return an error that points at some tokens."""
        return FormulaError(message, self.text, (at[0].start, at[-1].end))

    def piece(self, tokens: Sequence[Token]) -> Piece:
        """Return the text that some tokens span."""
        start, end = tokens[0].start, tokens[-1].end
        return Piece(self.text[start:end], (start, end), self.text)

    def formula(self) -> Formula:
        """Return the tree of the whole text."""
        sides = split(tokenize(self.text), "~")
        if len(sides) == 1:
            raise FormulaError(
                "A formula needs a response and a '~', as in 'y ~ x + (1 | g)'.",
                self.text,
                (0, len(self.text)),
            )
        (_, left), (tilde, right), *extra = sides
        assert tilde is not None
        if extra and extra[0][0]:
            raise self.error("A formula has only one '~'.", extra[0][0])
        if not left:
            raise self.error("The response is missing before '~'.", tilde)
        if not right:
            raise self.error("Nothing follows '~'. Write '1' for an intercept alone.", tilde)
        response = self.response(left)
        fixed: list[str] = []
        offsets: list[Piece] = []
        random: list[RandomTerm] = []
        whole = Token("group", "(", right[0].start, right[-1].end, tuple(right))
        # As in lme4, a right side with a bar outside all brackets is one random term.
        for sign, tokens in self.summands([self.bare_term(whole)] if _has(whole, *_BARS) else right):
            is_offset = len(tokens) == 1 and tokens[0].kind == "call" and tokens[0].text == "offset"
            is_random = len(tokens) == 1 and _is_random(tokens[0])
            if sign == "-" and (is_offset or is_random):
                raise self.error("A random term or offset cannot be subtracted.", *tokens)
            if is_offset:
                offsets.append(self.arguments(tokens[0], 1, "offset() takes one expression.")[0])
            elif is_random:
                random += self.random_terms(tokens[0])
            else:
                self.check_plain(tokens)
                fixed += [sign, self.piece(tokens).text]
        fixed_text = " ".join(fixed).removeprefix("+ ") or "1"
        return Formula(self.text, response, replace(self.piece(right), text=fixed_text), tuple(offsets), tuple(random))

    def bare_term(self, term: Token) -> Token:
        """Return the one random term of `y ~ x | g`, unless the brackets seem to have been forgotten."""
        bar = next(token for token in term.children if token.is_operator(*_BARS))
        before = term.children[: term.children.index(bar)]
        is_misplaced = len(before) > 2 and before[-1].text in ("0", "1") and before[-2].is_operator("+")
        if is_misplaced or _holds_random(term) or any(t.is_operator("+") for t in term.children[len(before) :]):
            raise self.error(_OWN_BRACKETS, bar)
        return term

    def response(self, tokens: list[Token]) -> tuple[Piece, ...]:
        """Return the response, or the columns of `cbind`."""
        if len(tokens) == 1 and tokens[0].kind == "call" and tokens[0].text == "cbind":
            count = max(len(split(tokens[0].children, ",")), 2)
            return self.arguments(tokens[0], count, "cbind() takes two columns: successes and failures.")
        for token in tokens:
            if token.is_operator(",", "+", *_BARS):
                raise self.error(
                    "A model has one response. Write cbind(successes, failures) for binomial counts, "
                    "or I(...) around arithmetic.",
                    token,
                )
        return (self.piece(tokens),)

    def arguments(self, call: Token, count: int, message: str) -> tuple[Piece, ...]:
        """Return a call's arguments, of which there must be `count`."""
        arguments = [tokens for _, tokens in split(call.children, ",")]
        if len(arguments) != count or not all(arguments):
            raise self.error(message, call)
        return tuple(self.piece(tokens) for tokens in arguments)

    def summands(self, tokens: Sequence[Token]) -> Iterator[tuple[str, list[Token]]]:
        """Yield the signed terms of a sum, opening any brackets that only gather random terms."""
        negative = False
        pieces = split(tokens, "+", "-")
        for operator, piece in pieces:
            negative ^= operator is not None and operator.text == "-"
            if not piece:
                continue
            lone = piece[0] if len(piece) == 1 and piece[0].is_parenthesis and not negative else None
            if lone and not _is_random(lone) and _holds_random(lone):
                yield from self.summands(lone.children)
            else:
                yield "-" if negative else "+", piece
            negative = False
        if not pieces[-1][1]:
            raise self.error(f"A term is missing after {tokens[-1].text!r}.", tokens[-1])

    def check_plain(self, tokens: Sequence[Token]) -> None:
        """Check that tokens alternate between terms and operators, with no random term among them."""
        for token in tokens:
            if token.is_operator(*_BARS):
                raise self.error(_OWN_BRACKETS, token)
        expect_term = True
        for token in tokens:
            if token.kind != "operator":
                if not expect_term:
                    raise self.error("An operator such as '+' is missing before this.", token)
                self.check_operand(token)
            elif token.text not in _OPERATORS:
                raise self.error(f"Unexpected {token.text!r}. Put calculations inside I(...).", token)
            elif expect_term and token.text not in "+-":
                raise self.error(f"A term is missing before {token.text!r}.", token)
            expect_term = token.kind == "operator"
        if expect_term:
            raise self.error(f"A term is missing after {tokens[-1].text!r}.", tokens[-1])

    def check_operand(self, token: Token) -> None:
        """Check that a token may stand among the fixed terms."""
        if _is_random(token):
            raise self.error(
                "A random term can only be added to the model. For a random slope write '(x | g)', not 'x * (1 | g)'.",
                token,
            )
        if token.kind == "string":
            raise self.error("Quote a column's name with backticks, as in `loan size`.", token)
        if token.kind == "call" and token.text == "offset":
            raise self.error("An offset can only be added to the fixed part.", token)
        if token.kind == "group":
            if not token.children or token.text == "[":
                raise self.error("Unexpected brackets.", token)
            if token.is_parenthesis:
                self.check_plain(token.children)

    def random_terms(self, token: Token) -> list[RandomTerm]:
        """Return the terms that one pair of brackets stands for."""
        wrapper = None
        if token.kind == "call":
            wrapper = self.piece([replace(token, end=token.start + len(token.text))])
            if token.text not in _WRAPPER_OPTIONS:
                raise wrapper.error(unknown("covariance wrapper", token.text, _WRAPPER_OPTIONS))
        (_, body), *options = split(token.children, ",")
        (_, effects), *rest = split(body, *_BARS)
        if not rest:
            raise self.error("Options come after the grouping, as in '(1 | g, cov=diagonal)'.", token)
        bar, grouping = rest[0]
        assert bar is not None
        if len(rest) > 1 and rest[1][0]:
            raise self.error("A random term has only one bar.", rest[1][0])
        if not effects:
            raise self.error("The effects are missing before the bar. Write '(1 | g)' for intercepts.", bar)
        if not grouping:
            raise self.error("The grouping factor is missing after the bar.", bar)
        self.check_plain(effects)
        allowed = (*_WRAPPER_OPTIONS[token.text], *BESIDE_STRUCTURE) if wrapper else _TERM_OPTIONS
        settings = self.options(options, allowed)
        groupings = self.groupings(grouping)
        terms = [
            RandomTerm(self.piece([token]), self.piece(effects), groups, bar.text == "||", wrapper, settings)
            for groups in groupings
        ]
        self.check_meaning(terms, bar)
        return terms

    def options(self, pieces: list[tuple[Token | None, list[Token]]], allowed: Sequence[str]) -> dict[str, Piece]:
        """Return the name=value pairs after a grouping."""
        options: dict[str, Piece] = {}
        for position, (comma, tokens) in enumerate(pieces):
            assert comma is not None
            if not position and allowed[0] == "d" and tokens and not any(token.is_operator("=") for token in tokens):
                options["d"] = self.piece(tokens)  # rr(... | g, 2)
                continue
            if len(tokens) < 3 or tokens[0].kind != "name" or not tokens[1].is_operator("="):
                raise self.error(
                    f"An option is written name=value. Choose from {', '.join(allowed)}.", *(tokens or [comma])
                )
            name = tokens[0].text
            if name not in allowed:
                raise self.error(unknown("option", name, allowed), tokens[0])
            if name in options:
                raise self.error(f"The option {name!r} is given twice.", tokens[0])
            options[name] = self.piece(tokens[2:])
        return options

    def groupings(self, tokens: Sequence[Token]) -> list[tuple[tuple[Piece, ...], ...]]:
        """Return the interactions that a grouping stands for: `a/b` is `a` and `a:b`."""
        found: list[tuple[tuple[Piece, ...], ...]] = []
        for slash, level in split(tokens, "/"):
            outer = found[-1] if found else ()
            if not level:
                raise self.error("A grouping factor is missing beside '/'.", slash or tokens[0])
            if len(level) == 1 and level[0].is_parenthesis and not _has(level[0], "+") and level[0].children:
                found += [outer + inner for inner in self.groupings(level[0].children)]
            else:
                factors = (self.factor(part, colon or level[0]) for colon, part in split(level, ":"))
                found.append(outer + tuple(factors))
        return found

    def factor(self, tokens: list[Token], beside: Token) -> tuple[Piece, ...]:
        """Return a grouping factor's one column, or the several of a sum."""
        if len(tokens) == 1 and tokens[0].is_parenthesis:
            return tuple(self.column(part, tokens[0]) for _, part in split(tokens[0].children, "+"))
        return (self.column(tokens, beside),)

    def column(self, tokens: list[Token], beside: Token) -> Piece:
        """Return one column of a grouping."""
        if not tokens:
            raise self.error("A grouping factor is missing here.", beside)
        if len(tokens) > 1 and tokens[1].is_operator("*"):
            raise self.error(
                "A grouping has no '*'. For all of a * b write '(1 | a) + (1 | b) + (1 | a:b)'.", tokens[1]
            )
        if len(tokens) > 1 or tokens[0].kind not in ("name", "call"):
            raise self.error(
                "A grouping is a column, or columns joined by ':' or '/'. Give crossed factors a term "
                "each, as in '(1 | a) + (1 | b)'.",
                tokens[min(1, len(tokens) - 1)],
            )
        return self.piece(tokens)

    def check_meaning(self, terms: list[RandomTerm], bar: Token) -> None:
        """Check that a term's bar, grouping and options go together."""
        term = terms[-1]
        if term.uncorrelated and (term.wrapper or "cov" in term.options):
            raise self.error("'||' already makes the covariance diagonal. Use a single bar here.", bar)
        if len(terms) > 1 and "cov" in term.options:
            raise term.options["cov"].error(
                "cov= cannot go with 'a/b', which stands for two terms. Write them out: '(1 | a) + (1 | a:b, cov=...)'."
            )
        if "serial" in term.options and "across" in term.options:
            raise term.options["across"].error(
                "A term has serial= or across=, not both. Each describes its replicates."
            )
        for option, replicate in (("serial", "period"), ("across", "replicate")):
            if option in term.options and len(term.groups) > 1 and not term.between:
                raise term.options[option].error(
                    f"{option}= on 'a:b' needs cov=, which makes the last factor the {replicate}."
                )
        if math.prod(map(len, term.groups)) > MAX_MEMBERSHIPS:
            raise term.source.error(f"These sums put each row in more than {MAX_MEMBERSHIPS:,} groups.")
        names = [column.text for group in term.groups for column in group]
        for position, group in enumerate(term.groups):
            if len(group) > 1 and (not term.between or position == len(term.groups) - 1):
                raise group[0].error(
                    "A sum of columns needs a replicate factor after it and cov=, as in "
                    "'(1 | (home + away):season, cov=identity)'."
                )
            for column in group:
                if names.count(column.text) > 1:
                    raise column.error(f"{column.text} appears twice in this grouping.")


def _has(token: Token, *symbols: str) -> bool:
    return any(child.is_operator(*symbols) for child in token.children)


def _is_random(token: Token) -> bool:
    if not _has(token, *_BARS):
        return False
    if token.kind == "call" and token.text:
        # In any other call a bar is Python's "or", which nobody writes after a bare 0 or 1.
        first, second = (*token.children, token)[:2]
        looks_random = first.text in ("0", "1") and second.is_operator("+", *_BARS)
        return token.text in _WRAPPER_OPTIONS or (looks_random and token.text != "I")
    return token.is_parenthesis


def _holds_random(token: Token) -> bool:
    return any(_is_random(child) or (child.is_parenthesis and _holds_random(child)) for child in token.children)
