"""Calls that change a fit, as text that its user can run."""

import re

from glmmcov.design import Design
from glmmcov.engines import Engine
from glmmcov.formula import RandomTerm, parse

SMALL_SAMPLE = "fit.confint(method='small_sample')"
# The 0, 1 or -1 that says whether a term has an intercept, at the start or at the end of its effects.
_INTERCEPT = re.compile(r"^\s*(-?\s*[01])\s*(\+|$)|[-+]\s*[01]\s*$")


def update_call(engine: Engine, formula: str | None = None, /, **changes: str) -> str:
    """Return a call of `update`. The richer model may be beyond the fit's engine, so the default one takes over."""
    if engine.name != "laplace":
        changes["engine"] = "auto"
    arguments = [] if formula is None else [repr(formula)]
    arguments += [f"{name}={value!r}" for name, value in changes.items()]
    return f"fit.update({', '.join(arguments)})"


def with_option(design: Design, position: int, option: str) -> str:
    """Return the formula with an option added to a term."""
    terms = parse(design.formula).random
    term = terms[position]
    siblings = [other for other in terms if other.source.span == term.source.span]  # a/b stands for two terms
    if len(siblings) == 1:
        text = _appended(term.source.text, option)
    else:
        texts = [_appended(_alone(other), option) if other is term else _alone(other) for other in siblings]
        text = " + ".join(texts)
    start, end = term.source.span
    return " ".join(f"{design.formula[:start]}{text}{design.formula[end:]}".split())


def _appended(text: str, option: str) -> str:
    return f"{text.removesuffix(')')}, {option})"


def _alone(term: RandomTerm) -> str:
    """Return the text of one of the terms that a nested grouping stands for."""
    factors = []
    for columns in term.groups:
        members = " + ".join(column.text for column in columns)
        factors.append(members if len(columns) == 1 else f"({members})")
    wrapper = term.wrapper.text if term.wrapper else ""
    bar = "||" if term.uncorrelated else "|"
    options = "".join(f", {name}={piece.text}" for name, piece in term.options.items())
    return f"{wrapper}({term.effects.text} {bar} {':'.join(factors)}{options})"


def with_means(design: Design, position: int, by_group: bool) -> str:
    """Return the change of formula that gives a term's effects fixed means, for each of its groups if `by_group`."""
    term = parse(design.formula).random[position]
    slopes = _INTERCEPT.sub("", term.effects.text).strip()
    if not by_group:
        return f". ~ . + {slopes or 1}"
    groups = ":".join(f"C({columns[0].text})" for columns in term.groups[:-1])
    return f". ~ . + {groups} * ({slopes})" if slopes else f". ~ . + {groups}"
