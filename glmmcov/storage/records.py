"""The package's objects as the schema's records, and the user's own objects by their names."""

import ast
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from importlib import import_module
from operator import attrgetter
from types import ModuleType
from typing import Any

import numpy as np

from glmmcov import cov, families
from glmmcov.dependence import Dependence
from glmmcov.design import Term
from glmmcov.design.columns.expressions import Expression, Module
from glmmcov.design.columns.formulaic_adapter import TRANSFORMS
from glmmcov.design.terms.residual import Residual
from glmmcov.design.terms.term_options import MAX_SIZE
from glmmcov.errors import FileError
from glmmcov.storage.arrays import ArrayReader
from glmmcov.storage.budget import Budget
from glmmcov.storage.consistency.terms import check_term_size
from glmmcov.storage.interpreter import VARIABLE, LoadedExpression, dotted_name
from glmmcov.storage.schema import BY_CLASS, BY_KIND
from glmmcov.storage.values import Unsupported, ValueReader, ValueWriter, require
from glmmcov.storage.vocabulary import MODULES, computing, is_data

_EXPRESSION = BY_CLASS[Expression]
_USERS_PARTS = {"own": cov.Structure, "own dependence": Dependence}


class Writer(ValueWriter):
    """Writes records. What is the user's own, such as a function, is written by its name alone.

    Attributes
    ----------
    expressions
        The JSON of each expression. They are keys by identity, so each is written once and referred to by its place.
    constants
        The numbers of the arrays in expressions, whose sizes do not follow from the model's.
    users_objects
        What was written by its name alone, as `load` must be given it.
    dotted_objects
        What each dotted name in the formula means, such as "np.sinc". `load` may ask for some of those too.
    """

    def __init__(self, n_rows: int) -> None:
        super().__init__()
        self.n_rows = n_rows
        self.expressions: list[Any] = []
        self.constants: set[int] = set()
        self.users_objects: dict[str, Any] = {}
        self.dotted_objects: dict[str, Any] = {}
        self._places: dict[Expression, int] = {}

    def write(self, value: Any) -> Any:
        """Return a value's JSON."""
        record = BY_CLASS.get(type(value))
        if record is None or record is _EXPRESSION or _has_users_link(value):
            return super().write(value)
        return self._record(record.kind, record.to_file(value))

    def _record(self, kind: str, values: Mapping[str, Any]) -> Any:
        return {"$": kind, "fields": {name: self.write(value) for name, value in values.items()}}

    def _split(self, value: Any) -> tuple[Any, ...]:
        if isinstance(value, Expression):
            return "expression at", self._place(value)
        if isinstance(value, _Reference):
            return value.parts
        if isinstance(value, families.Family | cov.Structure | Dependence):
            self.users_objects[value.name] = value
        if isinstance(value, families.Family):
            return "own family", value.name, [float(parameter.value) for parameter in value.parameters]
        if isinstance(value, cov.Structure):
            return "own", value.name
        if isinstance(value, Dependence):
            return "own dependence", value.name
        return super()._split(value)

    def _place(self, expression: Expression) -> int:
        if expression not in self._places:
            first_array = len(self.arrays)
            values = _EXPRESSION.to_file(expression)
            variables = {name: self._bound(name, value) for name, value in values["variables"].items()}
            # A dotted name is what the caller passed to load, and will pass again.
            values["variables"] = {name: value for name, value in variables.items() if "." not in name}
            self.dotted_objects |= _dotted_objects(expression)
            self._places[expression] = len(self.expressions)
            self.expressions.append(self._record(_EXPRESSION.kind, values))
            self.constants.update(range(first_array, len(self.arrays)))
        return self._places[expression]

    def _bound(self, name: str, value: Any) -> Any:
        """Return a variable's value if it is a constant, and otherwise a reference to it."""
        if isinstance(value, Module) and value.name in MODULES:
            return _Reference("module", value.name)
        if (function := computing(value)) and vars(np).get(function.name) is value:
            return _Reference("numpy", function.name)
        try:
            ValueWriter().write(value)
            is_a_column = hasattr(value, "__len__") and np.ndim(value) > 0 and len(value) >= self.n_rows
        except (Unsupported, ValueError):
            is_a_column = True
        if is_data(value) and not is_a_column:
            return value
        users_name = name.removeprefix(VARIABLE)
        if not isinstance(value, _KnownByAttributes):
            self.users_objects[users_name] = import_module(value.name) if isinstance(value, Module) else value
        return _Reference("own", users_name)


def _dotted_names(code: str) -> set[str]:
    names = map(dotted_name, ast.walk(ast.parse(code, mode="eval")))
    return {name for name in names if name and "." in name}


def _dotted_objects(expression: Expression) -> dict[str, Any]:
    """Return what each dotted name in an expression means."""
    scope = dict(TRANSFORMS)
    for identifier, value in expression.variables().items():
        scope[identifier.removeprefix(VARIABLE)] = value
    found = {}
    for name in _dotted_names(expression.code or "None"):
        owner, _, attributes = name.partition(".")
        with suppress(KeyError, AttributeError):  # a loaded fit has only what was passed
            found[name] = scope[name] if name in scope else attrgetter(attributes)(scope[owner])
    return found


def _has_users_link(value: Any) -> bool:
    is_plain_family = isinstance(value, families.Family) and type(value) in families.FAMILIES.values()
    return is_plain_family and value.link not in value.links


class _KnownByAttributes:
    """Stands for a variable of which the caller passed only some attributes, under dotted names."""


class _Reference:
    def __init__(self, *parts: str) -> None:
        self.parts = parts


class Reader(ValueReader):
    """Builds objects again, given the JSON of the file's expressions and the user's own objects by name."""

    def __init__(self, arrays: ArrayReader, expressions: list[Any], functions: Mapping[str, Any]) -> None:
        super().__init__(arrays.outline)
        self.functions = functions
        self._plain = ValueReader(arrays.read)
        self._budget = Budget()
        self._expressions = [self._expression(node) for node in expressions]

    def read(self, node: Any) -> Any:
        """Return the value of some JSON."""
        if not _is_record(node):
            return super().read(node)
        kind = node["$"]
        require(kind in BY_KIND and kind != _EXPRESSION.kind, f"it has a record of the unknown kind {kind!r:.40}")
        record = BY_KIND[kind]
        values = {name: self.read(value) for name, value in node["fields"].items()}
        built = record.internal(**record.from_file(values))
        return _with_users_dependence(_with_users_structure(built))

    def _join(self, kind: str, parts: list[Any]) -> Any:
        if kind in ("tuple", "dict", "array"):  # only these may hold records, or be read as an outline
            return super()._join(kind, parts)
        if kind == "expression at":
            return self._expression_at(*parts)
        if kind == "own family":
            return self._users_family(*self._plain.read(parts))
        if kind in _USERS_PARTS:
            (name,) = parts
            return self._passed(name, _USERS_PARTS[kind])
        return self._plain._join(kind, parts)

    def _passed(self, name: str, kind: type = object) -> Any:
        """Return what the caller passed under a name."""
        if name not in self.functions:
            raise FileError(f"This fit uses {name!r}, which a file cannot hold. Pass it: functions={{{name!r}: ...}}.")
        found = self.functions[name]
        if not isinstance(found, kind):
            raise FileError(f"This fit uses {name!r} as a {kind.__name__}, but it is a {type(found).__name__}.")
        return Module(found.__name__) if isinstance(found, ModuleType) else found

    def _users_family(self, name: str, values: Any) -> families.Family:
        family = self._passed(name, families.Family)
        require(len(values) == len(family.parameters), f"{name!r} has another number of parameters")
        return family.with_parameters(np.array(values, dtype=float))

    def _expression_at(self, place: Any) -> Expression:
        require(type(place) is int and 0 <= place < len(self._expressions), "it lacks an expression")
        return self._expressions[place]

    def _expression(self, node: Any) -> Expression:
        """Return an expression. Apart from its variables it holds plain data, so it can reach no record."""
        require(_is_record(node) and node["$"] == _EXPRESSION.kind, "an expression has no fields")
        fields = dict(node["fields"])
        variables = _entries(fields.pop("variables"))
        values = {name: self._plain.read(value) for name, value in fields.items()}
        values["variables"] = {name: self._variable(name, value) for name, value in variables.items()}
        expression = LoadedExpression(**_EXPRESSION.from_file(values))
        if expression.code is None:
            require(expression.columns == {expression.name: expression.name}, "a column has two names")
        else:
            require(all(name.startswith("_column_") for name in expression.columns), "a name hides another")
            expression.bindings.update(self._dotted_variables(expression.code))
        expression.rehearse(self._budget)
        return expression

    def _dotted_variables(self, code: str) -> dict[str, Any]:
        """Return those of the caller's dotted names, such as "np.sinc", that some code uses."""
        dotted = {name for name in self.functions if "." in str(name)}
        if not dotted:
            return {}
        return {VARIABLE + name: self._passed(name) for name in dotted & _dotted_names(code)}

    def _variable(self, identifier: str, node: Any) -> Any:
        require(identifier.startswith(VARIABLE) and identifier.isidentifier(), "a name hides another")
        name = identifier.removeprefix(VARIABLE)
        match node:
            case {"$": "own", "parts": parts}:
                require(parts == [name], f"it gives {name!r} the meaning of another name")
                by_attributes = any(str(key).startswith(f"{name}.") for key in self.functions)
                return _KnownByAttributes() if by_attributes and name not in self.functions else self._passed(name)
            case {"$": "module", "parts": [module]} if module in MODULES:
                value: Any = Module(module)
            case {"$": "numpy", "parts": [function]} if computing(vars(np).get(function)):
                value = vars(np)[function]
            case _:
                value = self._plain.read(node)
                require(is_data(value), f"the variable {name!r} is no constant")
        # A constant keeps the value that it had in training, whatever the caller's variable holds by now.
        if name in self.functions and not (is_data(value) and is_data(self.functions[name])):
            passed = self._passed(name)
            if type(passed) is not type(value) or passed != value:
                raise FileError(f"The file gives {name!r} another meaning than functions= does.")
        return value


def _is_record(node: Any) -> bool:
    return isinstance(node, dict) and node.keys() == {"$", "fields"} and isinstance(node["fields"], dict)


def _with_users_structure(built: Any) -> Any:
    """Return a term, or the residuals, with any structure of the user's own laid over its levels."""
    if not isinstance(built, Term | Residual) or type(built.structure) in BY_CLASS:
        return built
    if isinstance(built, Term):
        check_term_size(built)
        return built.restructured(built.structure)
    require(0 < built.size <= MAX_SIZE, "the residuals have an impossible number of times")
    return replace(built, structure=built.structure.over(built.levels, 1))


def _with_users_dependence(built: Any) -> Any:
    """Return a term with any dependence of the user's own laid over its replicates."""
    if not isinstance(built, Term) or type(built.dependence) in BY_CLASS:
        return built
    labels = built.replicates.labels
    replicates = built.dependence.over(labels)
    if list(replicates.labels) != list(labels):
        raise FileError(f"The dependence {built.dependence.name!r} has other replicates than when the fit was saved.")
    return replace(built, dependence=replicates.dependence)


def _entries(node: Any) -> dict[str, Any]:
    """Return a dictionary whose values are still JSON."""
    require(node["$"] == "dict", "an expression has no variables")
    return dict(zip(*node["parts"], strict=True))
