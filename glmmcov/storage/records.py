"""The package's own records as JSON. Only the classes named here are ever built from a file.

These names and the classes' fields are the format. Renaming or removing a field needs a new format
number and a migration in `archive`; a new field with a default does not.
"""

from collections.abc import Mapping
from dataclasses import fields, replace
from types import ModuleType
from typing import Any

import numpy as np

from glmmcov import cov, dist, families
from glmmcov.cov.serial import AR1Precision
from glmmcov.design import Design, Term
from glmmcov.design.columns.expressions import Expression, Module
from glmmcov.design.matrices.aliasing import Basis
from glmmcov.design.matrices.model_matrix import Block, ModelMatrix
from glmmcov.design.record.design import RowCount, Source
from glmmcov.design.record.row_summary import ABSENT, Absent, RowSummary, Totals
from glmmcov.design.terms.grouping import Grouping
from glmmcov.design.terms.matrix_spec import FactorCoding, MatrixSpec
from glmmcov.design.terms.random_term import TermRows
from glmmcov.engines.estimates import Estimates, NetworkEstimates, TermEstimates, Trace
from glmmcov.errors import FileError
from glmmcov.families.response import Response
from glmmcov.inference.hypotheses import TestResult
from glmmcov.likelihood.laplace.saved_sums import SavedPass, SavedSums
from glmmcov.storage.safe_code import FUNCTIONS, why_unsafe
from glmmcov.storage.values import JOINERS, Unsupported, ValueWriter

_RECORDS: dict[str, type] = {
    "design": Design,
    "source": Source,
    "row count": RowCount,
    "response": Response,
    "tally": RowSummary,
    "totals": Totals,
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
    "chain": AR1Precision,
    "kept": SavedSums,
    "pass": SavedPass,
    "test": TestResult,
    "t": dist.t,
    "mixture": dist.mixture,
    **{f"cov {name}": type(structure) for name, structure in cov.STRUCTURES.items()},
}
_NAMES = {kind: name for name, kind in _RECORDS.items()}
_FAMILIES = {
    own.name: own
    for own in (families.Binomial, families.Poisson, families.Gaussian, families.NegativeBinomial, families.Gamma)
}
_MODULES = ("numpy", "math", "pandas")


class Writer(ValueWriter):
    """Writes records. What is the user's own, such as a function, is written by its name alone."""

    def __init__(self, n_rows: int) -> None:
        super().__init__()
        self.n_rows, self._expressions = n_rows, list[Expression]()

    def _split(self, value: Any) -> tuple[Any, ...]:
        if isinstance(value, Absent):
            return ("absent",)
        if isinstance(value, Expression):  # they are keys by identity, so each is written once
            if value in self._expressions:
                return "same expression", self._expressions.index(value)
            self._expressions.append(value)
            value = replace(value, bindings={name: self._bound(name, own) for name, own in value.bindings.items()})
        if type(value) in _NAMES:
            return _NAMES[type(value)], {own.name: getattr(value, own.name) for own in fields(value)}
        if isinstance(value, _Reference):
            return value.parts
        if isinstance(value, families.Family):
            if type(value) in _FAMILIES.values() and value.link in value.links:
                options = {own.name: getattr(value, own.name) for own in fields(value)} | {"link": value.link.name}
                return "family", value.name, options
            return "own family", value.name, value.parameter
        return ("own", value.name) if isinstance(value, cov.Structure) else super()._split(value)

    def _bound(self, name: str, value: Any) -> Any:
        if isinstance(value, Module) and value.name in _MODULES:
            return _Reference("module", value.name)
        if getattr(value, "__name__", None) in FUNCTIONS and getattr(np, value.__name__) is value:
            return _Reference("numpy", value.__name__)
        try:
            ValueWriter().write(value)
            is_a_column = hasattr(value, "__len__") and np.ndim(value) > 0 and len(value) >= self.n_rows
        except (Unsupported, ValueError):
            is_a_column = True
        return _Reference("own", name.removeprefix("_variable_")) if is_a_column else value


class _Reference:
    def __init__(self, *parts: str) -> None:
        self.parts = parts


class Reader:
    """Builds records again.

    Parameters
    ----------
    arrays
        By their numbers, as text.
    functions
        The user's own objects, by name.
    """

    def __init__(self, arrays: Mapping[str, np.ndarray], functions: Mapping[str, Any]) -> None:
        self.arrays, self.functions, self._expressions = arrays, functions, list[Expression]()

    def read(self, node: Any) -> Any:
        """Return the value of some JSON."""
        if isinstance(node, list):
            return [self.read(item) for item in node]
        if not isinstance(node, dict):
            return node
        kind, parts = node["$"], self.read(node["parts"])
        if kind in _RECORDS:
            return self._checked(_RECORDS[kind](**parts[0]))
        joiners: dict[str, Any] = {
            "array": lambda number: self.arrays[str(number)],
            "absent": lambda: ABSENT,
            "same expression": self._expressions.__getitem__,
            "family": lambda name, options: _FAMILIES[name](**options),
            "own family": lambda name, value: (
                self._own(name) if value is None else self._own(name).with_parameter(value)
            ),
            "own": self._own,
            "module": {name: Module(name) for name in _MODULES}.__getitem__,
            "numpy": {name: getattr(np, name) for name in FUNCTIONS}.__getitem__,
        }
        return (JOINERS.get(kind) or joiners[kind])(*parts)

    def _own(self, name: str) -> Any:
        if name not in self.functions:
            raise FileError(f"This fit uses {name!r}, which a file cannot hold. Pass it: functions={{{name!r}: ...}}.")
        found = self.functions[name]
        return Module(found.__name__) if isinstance(found, ModuleType) else found

    def _checked(self, record: Any) -> Any:
        if isinstance(record, Expression):
            if reason := why_unsafe(record, self.functions):
                raise FileError(
                    f"The formula's {record.name} uses {reason}, which a loaded fit may not run. Before fitting, "
                    "put that step in a column, or in a function that you can pass to load()."
                )
            self._expressions.append(record)
        if isinstance(record, Term) and type(record.structure) not in _NAMES:
            return record.restructured(record.structure)
        return record
