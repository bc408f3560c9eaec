"""Calls that change a fit, as text that its user can run."""

import re

from glmmcov.design import Design
from glmmcov.engines import Engine
from glmmcov.formula import RandomTerm, parse


def update_call(engine: Engine, formula: str | None = None, /, **changes: str) -> str:
    """Return a call of `update`. The richer model may be beyond the fit's engine, so the default one takes over."""
    changes |= {} if engine.name == "laplace" else {"engine": "auto"}
    arguments = [*([] if formula is None else [repr(formula)]), *(f"{k}={value!r}" for k, value in changes.items())]
    return f"fit.update({', '.join(arguments)})"


def _grouping(term: RandomTerm) -> str:
    groups = [[column.text for column in group] for group in term.groups]
    return ":".join(group[0] if len(group) == 1 else f"({' + '.join(group)})" for group in groups)


def with_option(design: Design, position: int, option: str) -> str:
    """Return the formula with an option added to a term."""
    terms = parse(design.formula).random
    term, (start, end) = terms[position], terms[position].source.span
    siblings = [other for other in terms if other.source.span == (start, end)]  # a/b stands for two terms
    text = f"{term.source.text[:-1]}, {option})"
    if len(siblings) > 1:
        opening = (
            f"{term.wrapper.text if term.wrapper else ''}({term.effects.text} {'||' if term.uncorrelated else '|'}"
        )
        options = "".join(f", {name}={piece.text}" for name, piece in term.options.items())
        text = " + ".join(
            f"{opening} {_grouping(other)}{options}{f', {option}' * (other is term)})" for other in siblings
        )
    return " ".join(f"{design.formula[:start]}{text}{design.formula[end:]}".split())


def with_means(design: Design, position: int, by_group: bool) -> str:
    """Return the change of formula that gives a term's effects fixed means, for each of its groups if `by_group`."""
    term = parse(design.formula).random[position]
    slopes = re.sub(r"^\s*(-?\s*[01])\s*(\+|$)|[-+]\s*[01]\s*$", "", term.effects.text).strip()
    if not by_group:
        return f". ~ . + {slopes or 1}"
    groups = ":".join(f"C({group[0].text})" for group in term.groups[:-1])
    return f". ~ . + {groups}" + (f" * ({slopes})" if slopes else "")
