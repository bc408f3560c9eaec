"""Changing a formula as R's `update` does, where a dot stands for what was there."""

from collections.abc import Sequence

from glmmcov.errors import FormulaError
from glmmcov.formula.tokens import Token, split, tokenize


def update_formula(old: str, change: str) -> str:
    """Return the formula `change`, with each lone "." replaced by the matching side of `old`."""
    old_left, old_right = _sides(old)
    left, right = _sides(change)
    was = _text(old, old_left)
    response = _replace_dots(change, left, was) if left else was
    if any(token.is_operator("|", "||") for token in old_right):  # y ~ x | g
        return update_formula(f"{was} ~ ({_text(old, old_right)})", change)
    if any(token.is_operator("|", "||") for token in right):
        return f"{response} ~ {_text(change, right)}"
    old_terms = _signed_terms(old, old_right)
    plain = " ".join(f"{sign} {text}" for sign, text, special in old_terms if not special).removeprefix("+ ")
    terms: list[tuple[str, str, bool]] = []
    for (sign, text, special), tokens in zip(_signed_terms(change, right), _term_tokens(right), strict=True):
        if text == "." and sign == "+":
            terms += old_terms
        elif sign == "-" and any(_same(text, other) for _, other, _ in terms if text not in ("0", "1")):
            terms = [term for term in terms if not _same(text, term[1])]
            # It may also stand inside a product such as a * b, where only formulaic can remove it.
            if not special and any(symbol in other for _, other, apart in terms if not apart for symbol in "*/^("):
                terms.append((sign, text, special))
        elif sign == "-" and special:
            raise FormulaError(f"The model has no term {text} to remove. Its formula is {old!r}.")
        elif any(token.text == "." for token in tokens):
            terms.append((sign, _replace_dots(change, tokens, f"({plain or 1})"), False))
            terms += [term for term in old_terms if term[2]]
        elif not (special and any(_same(text, other) for _, other, _ in terms)):
            terms.append((sign, text, special))
    return f"{response} ~ " + (" ".join(f"{sign} {text}" for sign, text, _ in terms).removeprefix("+ ") or "1")


def has_dot(text: str) -> bool:
    """Return whether a lone "." stands anywhere in a part of a formula."""
    return bool(_dots(tokenize(text)))


def _sides(formula: str) -> tuple[list[Token], list[Token]]:
    sides = [tokens for _, tokens in split(tokenize(formula), "~")]
    if len(sides) != 2 or not sides[1]:
        raise FormulaError("Write the change as a formula, such as '. ~ . + x'.", formula, (0, len(formula)))
    return sides[0], sides[1]


def _text(formula: str, tokens: list[Token]) -> str:
    return formula[tokens[0].start : tokens[-1].end]


def _term_tokens(tokens: list[Token]) -> list[list[Token]]:
    return [piece for _, piece in split(tokens, "+", "-") if piece]


def _signed_terms(formula: str, tokens: list[Token]) -> list[tuple[str, str, bool]]:
    """Return each term's sign and text, and whether it is a random term or an offset."""
    return [
        (sign.text if sign else "+", _text(formula, piece), len(piece) == 1 and _is_special(piece[0]))
        for sign, piece in split(tokens, "+", "-")
        if piece
    ]


def _is_special(token: Token) -> bool:
    has_bar = any(child.is_operator("|", "||") for child in token.children)
    return (has_bar and token.text != "I") or (token.kind == "call" and token.text == "offset")


def _same(one: str, other: str) -> bool:
    return "".join(one.split()) == "".join(other.split())


def _dots(tokens: Sequence[Token]) -> list[int]:
    """Return where each lone "." stands among some tokens and their children."""
    found = [token.start for token in tokens if token.text == "."]
    for token in tokens:
        found += _dots(token.children)
    return found


def _replace_dots(formula: str, tokens: list[Token], replacement: str) -> str:
    text, offset = _text(formula, tokens), tokens[0].start
    for start in sorted(_dots(tokens), reverse=True):
        at = start - offset
        text = text[:at] + replacement + text[at + 1 :]
    return text
