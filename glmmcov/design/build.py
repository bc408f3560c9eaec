"""A formula and a table to a design."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd

from glmmcov._arrays import FloatArray
from glmmcov.design import table
from glmmcov.design.aliasing import independent_columns
from glmmcov.design.evaluation import Evaluation, evaluate
from glmmcov.design.expressions import Expression, Resolver
from glmmcov.design.recipe import Recipe, Terms
from glmmcov.design.record import Design, RowCount, Source
from glmmcov.design.response import check_varies, read_response, rows_without_trials
from glmmcov.design.structures import is_serial, read_distribution, read_structure
from glmmcov.design.terms import Term
from glmmcov.errors import DataError, DataWarning, listing, warn
from glmmcov.families import Family
from glmmcov.formula import Formula, parse


def build_design(text: str, data: Any, family: Family, weights: Any, offset: Any, scope: Mapping[str, Any]) -> Design:
    """Return the design of a model, or raise an error that names what is wrong with it.

    Parameters
    ----------
    weights, offset
        None, a column's name, or a number per row.
    scope
        The caller's variables.
    """
    formula = parse(text)
    frame = table.as_frame(data)
    resolver = Resolver(frame.columns, scope)
    structures = [read_structure(term, scope) for term in formula.random]
    distributions = [read_distribution(term, scope) for term in formula.random]
    responses = [resolver.piece(piece) for piece in formula.response]
    offsets = tuple(resolver.piece(piece) for piece in formula.offsets)
    groupings = [[[resolver.piece(piece) for piece in factor] for factor in term.groups] for term in formula.random]
    spoken_for = {name for item in resolver.found.values() for name in item.columns.values()}
    spoken_for |= {name for name in (weights, offset) if isinstance(name, str)}
    unused = [name for name in frame.columns if isinstance(name, str) and name not in spoken_for]
    fixed_terms = Terms.read(formula.fixed, resolver, unused)
    effects = [Terms.read(term.effects, resolver) for term in formula.random]

    given = {"weights": weights, "offset": offset}
    arguments = {role: table.numbers_by_row(frame, value, role) for role, value in given.items() if value is not None}
    values, row_count = _usable_rows(frame, list(resolver.found.values()), responses, arguments, given)
    prior = arguments["weights"][values.kept] if "weights" in arguments else None
    response = read_response(responses, values, prior, family)
    check_varies(response, family)
    terms = [Term.learn(*parts, values) for parts in zip(formula.random, structures, effects, groupings, strict=True)]
    terms = [replace(term, distribution=own) for term, own in zip(terms, distributions, strict=True)]
    serial = [k for k, term in enumerate(formula.random) if is_serial(term)]
    if len(serial) > 1:
        raise formula.random[serial[1]].options["serial"].error("Only one term may have serial=.")
    terms = [term.in_time(values) if k in serial else term for k, term in enumerate(terms)]
    recipe, fixed = Recipe.learn(fixed_terms, values)
    columns, basis = independent_columns(fixed)
    kept_arguments = {role: value if isinstance(value, str) else arguments.get(role) for role, value in given.items()}
    design = Design(
        formula=text,
        family=family,
        response=response,
        fixed=fixed.select(columns),
        basis=basis,
        offset=total_offset(offsets, values, arguments.get("offset")),
        terms=_with_distinct_keys(terms),
        recipe=recipe,
        columns=columns,
        offset_expressions=offsets,
        index=values.index,
        kept=values.kept,
        row_count=row_count,
        source=Source(frame, variables=_named_variables(formula, frame, scope), **kept_arguments),
    )
    _check_replication(design)
    if design.aliased:
        warn(
            f"Dropped {listing(design.aliased)} from the fixed effects: aliased with earlier columns.",
            DataWarning,
        )
    return design


def total_offset(expressions: Sequence[Expression], values: Evaluation, given: FloatArray | None) -> FloatArray | None:
    """Return the sum of the formula's offsets and the one given as an argument."""
    parts = [values[item].numbers(f"offset({item.name})") for item in expressions]
    parts += [] if given is None else [given[values.kept]]
    return np.sum(parts, axis=0) if parts else None


def warn_undefined(values: Evaluation, consequence: str) -> None:
    """Warn of rows that are complete, but in which an expression such as log(x) is not a number."""
    for name, count in values.undefined.items():
        warn(f"{name} is not a number in {count:,} rows, which {consequence}.", DataWarning)


def _usable_rows(
    frame: pd.DataFrame,
    expressions: list[Expression],
    responses: list[Expression],
    arguments: dict[str, FloatArray],
    given: dict[str, Any],
) -> tuple[Evaluation, RowCount]:
    if not len(frame):
        raise DataError("The data have no rows.")
    weights = arguments.get("weights", np.ones(1))
    if (weights < 0).any():
        raise DataError(f"The weights are negative in {table.describe_rows(frame.index, weights < 0)}.")
    excluded = np.broadcast_to(weights == 0, len(frame))
    named = {given[role] if isinstance(given[role], str) else role: values for role, values in arguments.items()}
    values = evaluate(frame, expressions, named, excluded)
    missing = values.missing | values.undefined
    incomplete = len(frame) - values.n_rows - int(excluded.sum())
    if values.n_rows:
        warn_undefined(values, "are left out")
        values = values.without(rows_without_trials(responses, values))
    weightless = len(frame) - values.n_rows - incomplete
    if not values.n_rows:
        causes = [f"{name!r} is missing in {count:,}" for name, count in sorted(missing.items(), key=lambda x: -x[1])]
        causes += [f"{weightless:,} have a zero weight or no trials"] if weightless else []
        raise DataError(f"No rows are left to fit. Of {len(frame):,} rows, {'; '.join(causes)}.")
    return values, RowCount(incomplete, missing, weightless)


def _with_distinct_keys(terms: list[Term]) -> tuple[Term, ...]:
    named: dict[str, Term] = {}
    for term in terms:
        key, repeat = term.key, 0
        while key in named:
            repeat += 1
            key = f"{term.key}.{repeat}"
        named[key] = replace(term, key=key)
    return tuple(named.values())


def _named_variables(formula: Formula, frame: pd.DataFrame, scope: Mapping[str, Any]) -> dict[str, object]:
    words = set(re.findall(r"\w+", formula.text))
    return {
        word: scope[word]
        for word in words
        if word in scope and word not in frame.columns and not isinstance(scope[word], ModuleType)
    }


def _check_replication(design: Design) -> None:
    """Refuse models in which a residual variance cannot be told from the effects."""
    if design.family.discrete:
        return
    if design.n_rows <= design.fixed.n_columns:
        raise DataError(
            f"{design.n_rows:,} rows leave nothing to estimate the residual variance from, after "
            f"{design.fixed.n_columns:,} fixed effects."
        )
    for term in design.terms:
        if term.n_replicates == design.n_rows and term.times is None:
            raise DataError(
                f"Every row has its own level of {term.replicates.name!r}, so the variance of {term.text} "
                "cannot be told from the residual variance. Remove the term."
            )
