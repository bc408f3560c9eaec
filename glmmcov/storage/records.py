"""The package's own records as JSON. Only the classes named here are ever built from a file.

These names and the classes' fields are the format. Renaming or removing a field needs a new format
number and a migration in `archive`; a new field with a default does not.
"""

import ast
from collections.abc import Mapping
from dataclasses import fields, replace
from types import ModuleType
from typing import Any

import numpy as np

from glmmcov import cov, dist, families
from glmmcov.dependence import Autoregression
from glmmcov.dependence.autoregression import AutoregressionAt
from glmmcov.dependence.independence import Independence
from glmmcov.design import Design, Term
from glmmcov.design.columns.expressions import Expression, Module
from glmmcov.design.matrices.aliasing import Basis
from glmmcov.design.matrices.model_matrix import Block, ModelMatrix
from glmmcov.design.record.design import RowCount, SolverOptions, Source
from glmmcov.design.record.predictors import Frequencies, Predictors
from glmmcov.design.record.row_summary import ABSENT, Absent, RowSummary, Totals
from glmmcov.design.terms.grouping import Grouping
from glmmcov.design.terms.matrix_spec import FactorCoding, MatrixSpec
from glmmcov.design.terms.random_term import TermRows
from glmmcov.design.terms.residual import Residual
from glmmcov.design.terms.submodel import Submodel
from glmmcov.design.terms.term_options import MAX_SIZE
from glmmcov.engines.estimates import Estimates, NetworkEstimates, ResidualEstimates, Spread, TermEstimates, Trace
from glmmcov.errors import FileError
from glmmcov.families.response import Response
from glmmcov.families.wrappers.regressed import Regressed, Regression
from glmmcov.families.wrappers.zero_inflated import ZeroInflated
from glmmcov.inference.checks.finding import Finding
from glmmcov.inference.hypotheses import TestResult
from glmmcov.likelihood.laplace.saved_sums import SavedPass, SavedSums
from glmmcov.likelihood.residuals.effects import EffectErrors
from glmmcov.storage.arrays import ArrayReader
from glmmcov.storage.budget import Budget
from glmmcov.storage.consistency import check_term_size
from glmmcov.storage.field_types import build
from glmmcov.storage.interpreter import VARIABLE, LoadedExpression, dotted_name
from glmmcov.storage.values import Unsupported, ValueReader, ValueWriter, require
from glmmcov.storage.vocabulary import MODULES, computing, is_data

_RECORDS: dict[str, type] = {
    "design": Design,
    "source": Source,
    "solver": SolverOptions,
    "row count": RowCount,
    "response": Response,
    "tally": RowSummary,
    "totals": Totals,
    "predictors": Predictors,
    "frequencies": Frequencies,
    "basis": Basis,
    "recipe": MatrixSpec,
    "part": FactorCoding,
    "expression": Expression,
    "matrix": ModelMatrix,
    "block": Block,
    "term": Term,
    "grouping": Grouping,
    "placement": TermRows,
    "estimates": Estimates,
    "term estimates": TermEstimates,
    "network": NetworkEstimates,
    "trace": Trace,
    "submodel": Submodel,
    "residual": Residual,
    "residual estimates": ResidualEstimates,
    "effect errors": EffectErrors,
    "zero inflated": ZeroInflated,
    "regressed": Regressed,
    "regression": Regression,
    "spread": Spread,
    "independence": Independence,
    "autoregression": Autoregression,
    "autoregression at": AutoregressionAt,
    "kept": SavedSums,
    "pass": SavedPass,
    "test": TestResult,
    "finding": Finding,
    "t": dist.t,
    "mixture": dist.mixture,
    **{f"cov {name}": type(structure) for name, structure in cov.STRUCTURES.items()},
}
_NAMES = {kind: name for name, kind in _RECORDS.items()}


class Writer(ValueWriter):
    """Writes records. What is the user's own, such as a function, is written by its name alone."""

    def __init__(self, n_rows: int) -> None:
        super().__init__()
        self.n_rows, self._expressions = n_rows, dict[Expression, int]()
        #: The numbers of the arrays in expressions, whose sizes do not follow from the model's.
        self.constants: set[int] = set()

    def write(self, value: Any) -> Any:
        """Return a value's JSON."""
        first, node = len(self.arrays), super().write(value)
        if isinstance(value, Expression):
            self.constants.update(range(first, len(self.arrays)))
        return node

    def _split(self, value: Any) -> tuple[Any, ...]:
        if isinstance(value, Absent):
            return ("absent",)
        if isinstance(value, Expression):  # they are keys by identity, so each is written once
            if value in self._expressions:
                return "same expression", self._expressions[value]
            self._expressions[value] = len(self._expressions)
            bindings = {name: self._bound(name, own) for name, own in value.bindings.items() if "." not in name}
            return "expression", {own.name: getattr(value, own.name) for own in fields(value)} | {"bindings": bindings}
        if type(value) in _NAMES:
            return _NAMES[type(value)], {own.name: getattr(value, own.name) for own in fields(value) if own.init}
        if isinstance(value, _Reference):
            return value.parts
        if isinstance(value, families.Family):
            if type(value) in families.FAMILIES.values() and value.link in value.links:
                options = {own.name: getattr(value, own.name) for own in fields(value)} | {"link": value.link.name}
                return "family", value.name, options
            return "own family", value.name, [float(parameter.value) for parameter in value.parameters]
        return ("own", value.name) if isinstance(value, cov.Structure) else super()._split(value)

    def _bound(self, name: str, value: Any) -> Any:
        if isinstance(value, Module) and value.name in MODULES:
            return _Reference("module", value.name)
        if (function := computing(value)) and vars(np).get(function.name) is value:
            return _Reference("numpy", function.name)
        try:
            ValueWriter().write(value)
            is_a_column = hasattr(value, "__len__") and np.ndim(value) > 0 and len(value) >= self.n_rows
        except (Unsupported, ValueError):
            is_a_column = True
        return _Reference("own", name.removeprefix(VARIABLE)) if is_a_column or not is_data(value) else value


class _Reference:
    def __init__(self, *parts: str) -> None:
        self.parts = parts


class Reader(ValueReader):
    """Builds records again. `functions` has the user's own objects, by name."""

    def __init__(self, arrays: ArrayReader, functions: Mapping[str, Any]) -> None:
        super().__init__(arrays.outline)
        self.functions, self._plain = functions, ValueReader(arrays.read)
        self._expressions, self._budget = list[Expression](), Budget()

    def _join(self, kind: str, parts: list[Any]) -> Any:
        if kind == "expression":
            return self._expression(*parts)
        if kind == "chain":  # as formats 1 and 2 have it
            (given,) = self.read(parts)
            return Autoregression().at_times(given["times"]).at([given["parameter"]])
        if kind in _RECORDS:
            (given,) = self.read(parts)
            if kind == "term" and (times := given.pop("times", None)) is not None:
                given["dependence"] = Autoregression().at_times(times)
            record: Any = build(_RECORDS[kind], given)
            if isinstance(record, Term) and type(record.structure) not in _NAMES:
                check_term_size(record)
                return record.restructured(record.structure)
            if isinstance(record, Residual) and type(record.structure) not in _NAMES:
                require(0 < record.size <= MAX_SIZE, "the residuals have an impossible number of times")
                return replace(record, structure=record.structure.over(record.levels, 1))
            return record
        joiners: dict[str, Any] = {
            "absent": lambda: ABSENT,
            "same expression": self._expressions.__getitem__,
            "family": self._family,
            "own family": self._own_family,
            "own": lambda name: self._own(name, cov.Structure),
        }
        if kind in joiners:
            return joiners[kind](*self._plain.read(parts))
        return super()._join(kind, parts) if kind in ("tuple", "dict", "array") else self._plain._join(kind, parts)

    def _own(self, name: str, kind: type = object) -> Any:
        if name not in self.functions:
            raise FileError(f"This fit uses {name!r}, which a file cannot hold. Pass it: functions={{{name!r}: ...}}.")
        found = self.functions[name]
        if not isinstance(found, kind):
            raise FileError(f"This fit uses {name!r} as a {kind.__name__}, but it is a {type(found).__name__}.")
        return Module(found.__name__) if isinstance(found, ModuleType) else found

    def _family(self, name: str, options: dict[str, Any]) -> families.Family:
        require(isinstance(options["link"], str), "a link has no name")
        return build(families.FAMILIES[name], options, unchecked=("link",))

    def _own_family(self, name: str, values: Any) -> families.Family:
        family = self._own(name, families.Family)
        require(len(values) == len(family.parameters), f"{name!r} has another number of parameters")
        return family.with_parameters(np.array(values, dtype=float))

    def _expression(self, node: Any) -> Expression:
        """Return an expression. Apart from its variables it holds plain data, so it can reach no record."""
        given = _entries(node)
        variables = _entries(given.pop("bindings"))
        values = {name: self._plain.read(own) for name, own in given.items()}
        values["bindings"] = {name: self._variable(name, own) for name, own in variables.items()}
        expression = build(LoadedExpression, values)
        if expression.code is None:
            require(expression.columns == {expression.name: expression.name}, "a column has two names")
        else:
            require(all(name.startswith("_column_") for name in expression.columns), "a name hides another")
            if dotted := {name for name in self.functions if "." in str(name)}:
                used = dotted.intersection(map(dotted_name, ast.walk(ast.parse(expression.code, mode="eval"))))
                expression.bindings.update({VARIABLE + name: self._own(name) for name in used})
        expression.rehearse(self._budget)
        self._expressions.append(expression)
        return expression

    def _variable(self, identifier: str, node: Any) -> Any:
        require(identifier.startswith(VARIABLE) and identifier.isidentifier(), "a name hides another")
        name = identifier.removeprefix(VARIABLE)
        match node:
            case {"$": "own", "parts": parts}:
                require(parts == [name], f"it gives {name!r} the meaning of another name")
                by_attributes = any(str(key).startswith(f"{name}.") for key in self.functions)
                return object() if by_attributes and name not in self.functions else self._own(name)
            case {"$": "module", "parts": [module]} if module in MODULES:
                value: Any = Module(module)
            case {"$": "numpy", "parts": [function]} if computing(vars(np).get(function)):
                value = vars(np)[function]
            case _:
                value = self._plain.read(node)
                require(is_data(value), f"the variable {name!r} is no constant")
        # A constant keeps the value that it had in training, whatever the caller's variable holds by now.
        if name in self.functions and not (is_data(value) and is_data(self.functions[name])):
            own = self._own(name)
            if type(own) is not type(value) or own != value:
                raise FileError(f"The file gives {name!r} another meaning than functions= does.")
        return value


def _entries(node: Any) -> dict[str, Any]:
    """Return a dictionary whose values are still JSON."""
    require(node["$"] == "dict", "an expression has no fields")
    return dict(zip(*node["parts"], strict=True))
