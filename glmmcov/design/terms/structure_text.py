"""Covariance structures as a formula spells them, outside a formula and put back into one."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

from glmmcov import cov
from glmmcov.design.terms.term_options import read_structure
from glmmcov.errors import FormulaError, GlmmcovError, ModelError
from glmmcov.formula import parse
from glmmcov.formula.parser import BESIDE_STRUCTURE
from glmmcov.formula.residual import OVER_COORDINATES, parse_residual


def structure_from_text(text: str, scope: Mapping[str, Any]) -> cov.Structure:
    """Return the structure for what may follow `cov=`, such as "factors(2)", or for a wrapper such as "cs"."""
    name, _, arguments = (part.strip() for part in text.removeprefix("cov=").partition("("))
    if name not in cov.STRUCTURES:
        with suppress(FormulaError):
            options = "" if arguments in ("", ")") else f", {arguments.removesuffix(')')}"
            (term,) = parse(f"y ~ {name}(1 | g{options})").random
            if term.wrapper is not None:
                return read_structure(term, scope)
    try:
        terms = parse(f"y ~ (1 | g, cov={text.removeprefix('cov=')})").random
        if len(terms) != 1 or len(terms[0].options) != 1:
            raise ModelError(f"{text!r} must be one covariance structure, and nothing else.")
        return read_structure(terms[0], scope)
    except FormulaError as error:  # which would point into a formula that the user never wrote
        raise ModelError(str(error).partition("\n\n")[0]) from error


def with_structure(formula: str, position: int, given: Any, scope: Mapping[str, Any]) -> tuple[str, dict[str, Any]]:
    """Return a formula with another structure in one term, and any variable that it then needs.

    Text may go on with the term's other options, as in "diagonal, serial=ar1".
    """
    terms = parse(formula).random
    term, variables = terms[position], dict[str, Any]()
    if sum(other.source.span == term.source.span for other in terms) > 1:
        raise ModelError(f"{term.source.text} stands for several terms. Write them out, to change one's structure.")
    options = {name: piece.text for name, piece in term.options.items() if name in BESIDE_STRUCTURE}
    if isinstance(given, str):
        parsed_options = parse(f"y ~ (1 | g, cov={given.removeprefix('cov=')})").random[0].options
        options |= {name: piece.text for name, piece in parsed_options.items()}
        text = options.pop("cov")
        given = structure_from_text(text, scope)  # a misspelt name is an error, and no reason for a missing fit
        if text.partition("(")[0].strip() in cov.STRUCTURES:
            options = {"cov": text, **options}
    if "cov" not in options:
        text, variables = _spelling(given)
        options = {"cov": text, **options}
    factors = [" + ".join(column.text for column in group) for group in term.groups]
    grouping = ":".join(f"({x})" if len(group) > 1 else x for x, group in zip(factors, term.groups, strict=True))
    start, end = term.source.span
    written = f"({term.effects.text} | {grouping}, {', '.join(f'{name}={value}' for name, value in options.items())})"
    return formula[:start] + written + formula[end:], variables


def with_residual_structure(text: str, given: Any, scope: Mapping[str, Any]) -> tuple[str, dict[str, Any]]:
    """Return the text of `residual=` with another structure, and any variable that it then needs."""
    tree = parse_residual(text)
    term = tree.term
    groups = ":".join(factor[0].text for factor in term.groups) or "1"
    groups += "".join(f", {name}={piece.text}" for name, piece in (("by", tree.by), ("serial", tree.serial)) if piece)
    if isinstance(given, str) and given.partition("(")[0].strip() in OVER_COORDINATES:
        name, _, options = (part.strip() for part in given.removesuffix(")").partition("("))
        return f"{name}({term.effects.text} | {groups}{options and f', {options}'})", {}
    name, variables = _spelling(structure_from_text(given, scope) if isinstance(given, str) else given)
    return f"({term.effects.text} | {groups}, cov={name})", variables


def _spelling(structure: Any) -> tuple[str, dict[str, Any]]:
    """Return what to write after `cov=`, and the variable that stands for a structure which its text does not give."""
    if not isinstance(structure, cov.Structure):
        raise ModelError(f"cov= needs structures, or their names as a formula spells them, not {structure!r}.")
    variables = {"compared_structure": structure}
    with suppress(GlmmcovError, ValueError):
        if structure_from_text(repr(structure), {}) == structure:
            return repr(structure), variables
    return "compared_structure", variables
