"""A formula with its names resolved against a table's columns, before any row is read."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from types import ModuleType
from typing import Any

import numpy as np

from glmmcov._arrays import FloatArray
from glmmcov.cov import Structure
from glmmcov.dependence import Dependence
from glmmcov.design.columns import frames
from glmmcov.design.columns.expressions import Expression, Resolver
from glmmcov.design.columns.frames import Table
from glmmcov.design.columns.model_frame import ModelFrame, evaluate
from glmmcov.design.record.design import RowCount
from glmmcov.design.terms.dependence_option import read_dependence
from glmmcov.design.terms.grouping import Factors
from glmmcov.design.terms.matrix_spec import ParsedTerms
from glmmcov.design.terms.random_term import Term
from glmmcov.design.terms.residual_rows import ParsedResidual
from glmmcov.design.terms.response import rows_without_trials
from glmmcov.design.terms.sampling_variance import precisions
from glmmcov.design.terms.submodel import ParsedSubmodel
from glmmcov.design.terms.term_options import read_distribution, read_structure
from glmmcov.dist import Distribution
from glmmcov.errors import DataError
from glmmcov.families import Family
from glmmcov.formula import Formula, RandomTerm, parse


@dataclass(frozen=True, eq=False)
class ResolvedFormula:
    """What to compute from the rows.

    Attributes
    ----------
    random
        The random terms of the main formula and then of the others. The lists about terms run over them all.
    expressions
        Every one that the model uses.
    given
        The arguments "weights", "offset" and "sampling_variance": None, a column's name, or a number per row.
    variables
        The caller's variables that the formula names.
    """

    formula: Formula
    random: list[RandomTerm]
    structures: list[Structure]
    distributions: list[Distribution | None]
    dependences: list[Dependence]
    responses: list[Expression]
    offsets: tuple[Expression, ...]
    groupings: list[Factors]
    fixed: ParsedTerms
    effects: list[ParsedTerms]
    expressions: list[Expression]
    given: dict[str, Any]
    variables: dict[str, object]
    submodels: tuple[ParsedSubmodel, ...]
    residual: ParsedResidual | None

    @classmethod
    def read(
        cls, text: str, resolver: Resolver, given: dict[str, Any], formulas: Mapping[str, Any], residual: str | None
    ) -> "ResolvedFormula":
        """Return the resolved formula, or raise an error that points at what is wrong in the formula."""
        formula, scope, columns = parse(text), resolver.scope, resolver.columns
        responses = [resolver.piece(piece) for piece in formula.response]
        offsets = tuple(resolver.piece(piece) for piece in formula.offsets)
        groupings = [_grouping(term, resolver) for term in formula.random]
        correlated = None if residual is None else ParsedResidual.read(residual, resolver)
        spoken_for = {name for item in resolver.found.values() for name in item.columns.values()}
        spoken_for |= {name for name in given.values() if isinstance(name, str)}
        unused = [name for name in columns if name not in spoken_for]
        fixed = ParsedTerms.read(formula.fixed, resolver, unused, may_smooth=True)
        effects = [ParsedTerms.read(term.effects, resolver) for term in formula.random]
        asked = (ParsedSubmodel.read(role, text, formula, resolver, unused) for role, text in formulas.items())
        submodels = tuple(filter(None, asked))
        further = [term for submodel in submodels for term in submodel.random]
        groupings += [_grouping(term, resolver) for term in further]
        effects += [ParsedTerms.read(term.effects, resolver) for term in further]
        random = [*formula.random, *further]
        words = set(re.findall(r"\w+", " ".join([formula.text, residual or "", *(part.formula for part in submodels)])))
        variables = {
            word: scope[word]
            for word in words
            if word in scope and word not in columns and not isinstance(scope[word], ModuleType)
        }
        return cls(
            formula,
            random,
            [read_structure(term, scope) for term in random],
            [read_distribution(term, scope) for term in random],
            [read_dependence(term, scope) for term in random],
            responses,
            offsets,
            groupings,
            fixed,
            effects,
            list(resolver.found.values()),
            given,
            variables,
            submodels,
            correlated,
        )

    def complete_rows(
        self, table: Table, expressions: Sequence[Expression]
    ) -> tuple[ModelFrame, dict[str, FloatArray], int]:
        """Return some expressions' values, the weights and offset for every row, and the number of zero weights."""
        given = {role: value for role, value in self.given.items() if value is not None}
        arguments = {role: frames.numbers_by_row(table, value, role) for role, value in given.items()}
        weights = arguments.get("weights", np.ones(1))
        if (weights < 0).any():
            raise DataError(f"The weights are negative in {frames.describe_rows(table.index, weights < 0)}.")
        excluded = np.broadcast_to(weights == 0, len(table))
        named = {given[role] if isinstance(given[role], str) else role: values for role, values in arguments.items()}
        return evaluate(table, expressions, named, excluded), arguments, int(excluded.sum())

    def usable_rows(self, table: Table) -> tuple[ModelFrame, dict[str, FloatArray], RowCount]:
        """Return every expression's values on the rows that can be fitted, and what became of the others."""
        values, arguments, excluded = self.complete_rows(table, self.expressions)
        incomplete = len(table) - values.n_rows - excluded
        if values.n_rows:
            values = values.without(rows_without_trials(self.responses, values))
        weightless = len(table) - values.n_rows - incomplete
        return values, arguments, RowCount(incomplete, values.missing | values.undefined, weightless)

    def prior_weights(self, values: ModelFrame, arguments: Mapping[str, FloatArray]) -> FloatArray | None:
        """Return the weights of the `usable_rows`, if they have any."""
        if "sampling_variance" in arguments:
            return precisions(arguments["sampling_variance"][values.kept], values.index)
        return arguments["weights"][values.kept] if "weights" in arguments else None

    def frequencies(self, family: Family, values: ModelFrame, arguments: Mapping[str, FloatArray]) -> FloatArray:
        """Return how many observations each of the `usable_rows` stands for. A precision is no frequency."""
        counts = np.ones(values.n_rows)
        if "weights" in arguments and (family.discrete or family.weights_multiply):
            counts = arguments["weights"][values.kept]
        if len(self.responses) > 1:  # the counts of each outcome
            counts = counts * sum(values[part].numbers(part.name) for part in self.responses)
        return counts

    def learn_terms(self, values: ModelFrame, outcomes: tuple[str, ...]) -> tuple[Term, ...]:
        """Return the random terms, with distinct keys. Those of the other formulas have keys such as "zi: site"."""
        predictors = [0] * len(self.formula.random)
        for place, submodel in enumerate(self.submodels, 1):
            predictors += [place] * len(submodel.random)
        named: dict[str, Term] = {}
        for k, (tree, predictor) in enumerate(zip(self.random, predictors, strict=True)):
            term = Term.learn(tree, self.structures[k], self.effects[k], self.groupings[k], values, predictor, outcomes)
            term = term.under(self.dependences[k], values)
            if predictor:
                term = replace(term, key=f"{self.submodels[predictor - 1].role}: {term.key}")
            key, repeat = term.key, 0
            while key in named:
                repeat += 1
                key = f"{term.key}.{repeat}"
            named[key] = replace(term, key=key, distribution=self.distributions[k])
        return tuple(named.values())


def _grouping(term: RandomTerm, resolver: Resolver) -> Factors:
    return [list(map(resolver.piece, group)) for group in term.groups]
