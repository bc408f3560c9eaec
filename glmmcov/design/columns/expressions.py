"""One column or Python expression of a formula: its names resolved, and its values computed."""

import ast
import builtins
import importlib
import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from functools import partial
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd

from glmmcov.design.columns import formulaic_adapter
from glmmcov.design.columns.label_checks import looks_like_numbers, why_text
from glmmcov.design.columns.lags import LagCall, LagCalls
from glmmcov.design.columns.patsy_contrasts import CODINGS
from glmmcov.design.columns.python_code import Code
from glmmcov.design.columns.r_functions import R_FUNCTIONS, R_ONLY
from glmmcov.errors import DataError, FormulaError, spelling_hint, suggestion
from glmmcov.formula import Piece

_BARE_NAME = re.compile(r"`[^`]+`|(?![\d.]+$)[\w.\u0300-\u036f]+")
_RESERVED = sorted(set(formulaic_adapter.TRANSFORMS) - {name.replace(".", "_") for name in R_FUNCTIONS})
# These deal with missing values, or read neighbouring rows, so no row may be dropped before them.
_WHOLE_COLUMN = frozenset(
    (
        "fillna",
        "ffill",
        "bfill",
        "isna",
        "is.na",
        "isnull",
        "notna",
        "notnull",
        "isnan",
        "nan_to_num",
        "lag",
        "shift",
        "diff",
    )
)


@dataclass(frozen=True)
class Module:
    """A module by its name, since modules do not pickle."""

    name: str


@dataclass(eq=False)
class Expression:
    """A column, or code that computes columns.

    Attributes
    ----------
    name
        What messages and column names call it.
    columns
        The data's columns that it reads, by their identifiers in `code`.
    code
        None for a plain column. On Dask, what its transforms learn is written into it, and not into `state`.
    bindings
        The caller's functions and constants that it uses.
    whole_column
        Whether it must see the rows with missing values too.
    state
        What its stateful transforms learnt from the first data that they saw.
    """

    name: str
    columns: dict[str, str]
    code: str | None = None
    bindings: dict[str, Any] = field(default_factory=dict)
    whole_column: bool = False
    state: dict[str, Any] = field(default_factory=dict)

    def evaluate(self, data: Mapping[str, pd.Series]) -> tuple[dict[str, Any], formulaic_adapter.AnyContrast | None]:
        """Return the resulting columns by name, and any contrast that the code asked for."""
        if self.code is None:
            return {self.name: data[self.name]}, None
        scope = formulaic_adapter.TRANSFORMS | self.variables()
        # Copies, in case the caller's function works in place.
        scope |= {alias: data[name].copy() for alias, name in self.columns.items()}
        try:
            with np.errstate(all="ignore"):  # what is not finite is reported afterwards, by name
                return formulaic_adapter.named_columns(self.name, self.run(self.code, scope))
        except Exception as error:
            raise DataError(f"{self.name} cannot be computed: {self._cause(error, data)}") from error

    def variables(self) -> dict[str, Any]:
        """Return `bindings`, with each module imported."""
        return {
            name: importlib.import_module(value.name) if isinstance(value, Module) else value
            for name, value in self.bindings.items()
        }

    def _cause(self, error: Exception, data: Mapping[str, pd.Series]) -> str:
        if isinstance(error, DataError):
            return str(error)
        cause = f"{type(error).__name__}: {error}"
        for name in self.columns.values():
            if looks_like_numbers(data[name]):
                return f"{name!r} holds text that looks like numbers. {why_text(data[name])} ({cause[:200]})"
        if re.search(r"[<>=][^()]*[&|][^()]*[<>=]", self.name):
            return f"& and | bind before comparisons, so write (a > 0) & (b > 0). ({cause})"
        return cause

    def run(self, code: str, scope: dict[str, Any]) -> Any:
        """Return the value of the caller's own code. An expression from a file overrides this."""
        tree = ast.fix_missing_locations(_StatefulCalls().visit(ast.parse(code, mode="eval")))
        with_state = partial(formulaic_adapter.with_state, state=self.state, scope=scope)
        return eval(compile(tree, "<formula>", "eval"), scope | {"_with_state": with_state})


class _StatefulCalls(ast.NodeTransformer):
    """Turns each f(x) into _with_state(f, "f(x)")(x)."""

    def visit_Call(self, node: ast.Call) -> ast.AST:
        text = ast.Constant(ast.unparse(node))
        self.generic_visit(node)
        node.func = ast.Call(ast.Name("_with_state", ast.Load()), [node.func, text], [])
        return node


class Resolver:
    """Finds what each name in a formula means: a column, a transform or a variable of the caller's."""

    def __init__(self, columns: Collection[Any], scope: Mapping[str, Any], index_names: Collection[Any] = ()) -> None:
        self.columns, self.scope, self.index_names = columns, scope, index_names
        self.found: dict[tuple[str, bool], Expression] = {}
        #: The lags by period that the expressions read as columns.
        self.lags: dict[str, LagCall] = {}

    def piece(self, piece: Piece) -> Expression:
        """Return the expression that a whole piece spells."""
        if _BARE_NAME.fullmatch(piece.text):
            return self.factor(piece.text.strip("`"), True, piece)
        braced = piece.text.startswith("{") and piece.text.endswith("}")
        return self.factor(piece.text[1:-1] if braced else piece.text, False, piece)

    def factor(self, text: str, is_column: bool, piece: Piece) -> Expression:
        """Return the expression for a column's name or some code, which stands within `piece`."""
        if (text, is_column) not in self.found:
            if is_column and text not in self.columns:
                raise self._unknown_column(text, piece)
            expression = Expression(text, {text: text}) if is_column else self._compile(text, piece)
            self.found[text, is_column] = expression
        return self.found[text, is_column]

    def constant(self, text: str, piece: Piece) -> Any:
        """Return the value of an option's code, whose names are the caller's variables."""
        expression = Resolver((), self.scope)._compile(text, piece)
        assert expression.code is not None
        try:
            return expression.run(expression.code, formulaic_adapter.TRANSFORMS | expression.variables())
        except Exception as error:
            raise piece.error(f"{text} cannot be computed: {error}", text) from error

    def _unknown_column(self, name: str, piece: Piece) -> FormulaError:
        hint = suggestion(name, self.columns)
        if len(self.columns) == 1 and re.search(r"[;,\t|]", only := next(iter(self.columns))):
            hint = f" Their only column is {only[:80]!r}, so check the separator with which they were read."
        elif name in self.index_names:
            hint = " It is a level of the index, so pass data.reset_index()."
        elif isinstance(self.scope.get(name), np.ndarray | pd.Series):
            hint += " To use your variable of that name, add it to the data as a column."
        return piece.error(f"The data have no column {name!r}.{hint}", name)

    def name_of(self, text: str, piece: Piece) -> str:
        """Return the one spelling of some code."""
        return self._parsed(text, piece).name

    def _parsed(self, text: str, piece: Piece) -> Code:
        try:
            code = Code.parse(text, self.columns)
            code.name  # noqa: B018  (a tree may be too deep to write out)
        except (SyntaxError, ValueError, RecursionError, MemoryError) as error:
            hint = " Write x.isin([a, b]) for R's %in%." if "%in%" in text else ""
            hint += " Write ~(x) for R's !x." if re.search("!(?!=)", text) else ""
            raise piece.error(f"{text} is not a valid Python expression.{hint}", text) from error
        return code

    def _compile(self, text: str, piece: Piece) -> Expression:
        code = self._parsed(text, piece)
        quoted = dict(code.columns)
        tree = _QuotedNames(quoted).visit(code.tree)
        tree = self._with_lags_as_columns(tree, quoted, text, piece)
        nodes = list(ast.walk(tree))
        called = {id(node.func) for node in nodes if isinstance(node, ast.Call)}
        options = {id(node.value) for node in nodes if isinstance(node, ast.keyword)}
        names = [node for node in nodes if isinstance(node, ast.Name)]
        local = {node.arg for node in nodes if isinstance(node, ast.arg)}
        local |= {node.id for node in names if not isinstance(node.ctx, ast.Load)}
        uses = {node.attr for node in nodes if isinstance(node, ast.Attribute)}
        uses |= {code.functions.get(node.id, node.id) for node in names if id(node) in called}

        aliases: dict[str, str] = {}
        bindings: dict[str, Any] = {}
        for node in names:
            name = (quoted | code.functions).get(node.id, node.id)
            if node.id in local:
                continue
            if id(node) not in called and (name in self.columns or name in self.lags):
                node.id = aliases.setdefault(name, f"_column_{len(aliases)}")
            elif node.id in quoted:
                raise self._unknown_column(name, piece)
            elif name in ("T", "F") and id(node) in options and name not in self.scope:
                node.id = "TRUE" if name == "T" else "FALSE"
            else:
                node.id = name.replace(".", "_")
                for value in self._callers(name, id(node) in called, piece):
                    node.id = f"_variable_{name}"  # so that a variable `scale` does not hide scale()
                    bindings[node.id] = Module(value.__name__) if isinstance(value, ModuleType) else value
        for power in nodes if code.has_carets else ():
            # R's powers are floats, which do not wrap, and may have a negative exponent.
            if isinstance(power, ast.BinOp) and isinstance(power.op, ast.Pow):
                power.left = ast.BinOp(ast.Constant(1.0), ast.Mult(), power.left)
        columns = {alias: name for name, alias in aliases.items()}
        return Expression(text, columns, ast.unparse(tree), bindings, bool(_WHOLE_COLUMN & uses))

    def _with_lags_as_columns(self, tree: ast.AST, quoted: dict[str, str], text: str, piece: Piece) -> ast.AST:
        """Return code in which each lag by period is a quoted name, and keep those lags."""
        calls = LagCalls(quoted)
        try:
            tree = calls.visit(tree)
        except ValueError as error:
            raise piece.error(str(error), text) from error
        for lag in calls.lags.values():
            for name in lag.sources:
                if name not in self.columns:
                    raise self._unknown_column(name, piece)
        self.lags |= calls.lags
        return tree

    def _callers(self, name: str, called: bool, piece: Piece) -> list[Any]:
        """Return the caller's value for a name, in a list that is empty if the name is a transform or builtin."""
        # A caller's `scale` or `C` from another library would not replay on new data, so ours win.
        # R's `dummy` and `c` are common names, which stay the caller's.
        ours = name in _RESERVED
        if name in self.scope and not (ours and (called or callable(self.scope[name]) or name in CODINGS)):
            value = self.scope[name]
            if not called or callable(value):
                return [value]
        if ours or hasattr(builtins, name) or (called and name in R_FUNCTIONS):
            return []
        if called and name == "s":
            raise piece.error(
                "A smooth must be a term of its own in the fixed part of the main formula, as in y ~ s(x) + z. "
                "Elsewhere use a spline such as ns(x, df=4).",
                name,
            )
        if called and name in R_ONLY:
            raise piece.error(f"For R's {name}(), write {R_ONLY[name]}.", name)
        if called:
            raise piece.error(f"Unknown function {name!r}.{spelling_hint(name, [*_RESERVED, *R_FUNCTIONS])}", name)
        raise self._unknown_column(name, piece)


class _QuotedNames(ast.NodeTransformer):
    """Treats patsy's Q("name") as a name in backticks."""

    def __init__(self, quoted: dict[str, str]) -> None:
        self.quoted = quoted

    def visit_Call(self, node: ast.Call) -> ast.AST:
        match node:
            case ast.Call(func=ast.Name(id="Q"), args=[ast.Constant(value=str(name))]):
                alias = f"_quoted_{len(self.quoted)}"
                self.quoted[alias] = name
                return ast.Name(alias, ast.Load())
        return self.generic_visit(node)
