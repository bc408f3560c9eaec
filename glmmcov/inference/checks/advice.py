"""Calls that change a fit, as text that its user can run."""

import re
from collections.abc import Iterator, Sequence

from glmmcov.design import Design
from glmmcov.design.record.predictors import columns_of
from glmmcov.design.smooths.parsed import with_k
from glmmcov.engines import Engine, Estimates
from glmmcov.formula import RandomTerm, parse
from glmmcov.formula.tokens import Token, tokenize

#: The text of some of a term's options by name, or None for one that is to go.
Options = dict[str, str | None]

SMALL_SAMPLE = "fit.confint(method='small_sample')"
# The 0, 1 or -1 that says whether a term has an intercept, at the start or at the end of its effects.
_INTERCEPT = re.compile(r"^\s*(-?\s*[01])\s*(\+|$)|[-+]\s*[01]\s*$")


def update_call(engine: Engine, formula: str | None = None, /, **changes: object) -> str:
    """Return a call of `update`. The richer model may be beyond the fit's engine, so the default one takes over."""
    if engine.name != "laplace":
        changes["engine"] = "auto"
    arguments = [] if formula is None else [repr(formula)]
    arguments += [f"{name}={value!r}" for name, value in changes.items()]
    return f"fit.update({', '.join(arguments)})"


def by_reml(estimates: Estimates) -> dict[str, object]:
    """Return the argument that makes a fit one by REML, unless it is that already or has a penalty."""
    return {} if estimates.reml or estimates.network else {"reml": True}


def with_dependence(design: Design, position: int, on_grid: bool, option: str, text: str) -> str:
    """Return the formula with a term's `serial=` or `across=` set. Any `dist=` goes, as it cannot be combined.

    A term `on_grid`, such as (1 | industry:quarter), needs a D too, which makes its last factor the replicates.
    """
    changes: dict[int, Options] = {k: {"dist": None} for k, term in enumerate(design.terms) if term.distribution}
    structure: Options = {"cov": "identity"} if on_grid else {}
    changes[position] = changes.get(position, {}) | structure | {option: text}
    return with_options(design, changes)


def with_options(design: Design, changes: dict[int, Options]) -> str:
    """Return the formula with some terms' options changed."""
    by_span: dict[tuple[int, int], list[tuple[int, RandomTerm]]] = {}
    for position, term in enumerate(parse(design.formula).random):
        by_span.setdefault(term.source.span, []).append((position, term))  # a/b stands for two terms

    formula = design.formula
    # From the right, so that a change leaves the places of the earlier terms as they are.
    for (start, end), terms in sorted(by_span.items(), reverse=True):
        if any(position in changes for position, _ in terms):
            texts = [_written(term, changes.get(position, {})) for position, term in terms]
            formula = formula[:start] + " + ".join(texts) + formula[end:]
    return " ".join(formula.split())


def _written(term: RandomTerm, changes: Options) -> str:
    """Return the text of one random term, with its options changed."""
    factors = []
    for columns in term.groups:
        members = " + ".join(column.text for column in columns)
        factors.append(members if len(columns) == 1 else f"({members})")
    wrapper = term.wrapper.text if term.wrapper else ""
    bar = "||" if term.uncorrelated else "|"
    given: Options = {name: piece.text for name, piece in term.options.items()}
    options = "".join(f", {name}={text}" for name, text in (given | changes).items() if text is not None)
    return f"{wrapper}({term.effects.text} {bar} {':'.join(factors)}{options})"


def with_means(design: Design, position: int, by_group: bool) -> str:
    """Return the change of formula that gives a term's effects fixed means, for each of its groups if `by_group`."""
    term = parse(design.formula).random[position]
    slopes = _INTERCEPT.sub("", term.effects.text).strip()
    if not by_group:
        return f". ~ . + {slopes or 1}"
    groups = ":".join(f"C({columns[0].text})" for columns in term.groups[:-1])
    return f". ~ . + {groups} * ({slopes})" if slopes else f". ~ . + {groups}"


def as_written(design: Design, name: str) -> str:
    """Return one of the fixed part's expressions as a formula must spell it."""
    expression = next(item for item in design.recipe.expressions if item.name == name)
    if expression.code is None:
        return name if name.isidentifier() else f"`{name}`"
    is_call = re.fullmatch(r"[\w.:]+\(.*\)", name)  # other code needs braces, or its + would join terms
    return name if is_call else f"{{{name}}}"


def with_knots(design: Design, term: str, count: int) -> str:
    """Return the formula with another `k=` in the smooth that has this label."""
    names = columns_of(design.recipe.expressions)
    formula = design.formula
    for token in _calls(tokenize(formula)):
        if (rewritten := with_k(formula[token.start : token.end], names, term, count)) is not None:
            formula = formula[: token.start] + rewritten + formula[token.end :]
            break
    return " ".join(formula.split())


def _calls(tokens: Sequence[Token]) -> Iterator[Token]:
    """Yield the calls among some tokens, looking inside brackets but not inside other calls."""
    for token in tokens:
        if token.is_parenthesis:
            yield from _calls(token.children)
        elif token.kind == "call":
            yield token
