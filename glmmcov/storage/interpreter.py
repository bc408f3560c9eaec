"""Computing an expression from a file by walking its tree. Python's own evaluator never sees it."""

import ast
import copy
import inspect
import operator
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd

from glmmcov.design.columns import formulaic_adapter
from glmmcov.design.columns.expressions import Expression
from glmmcov.design.columns.patsy_contrasts import CODINGS
from glmmcov.errors import DataError, FileError
from glmmcov.storage import vocabulary
from glmmcov.storage.budget import Budget, as_numbers
from glmmcov.storage.vocabulary import Function, Library, Own, Refused

VARIABLE = "_variable_"
_CELLS_PER_CHARACTER = 10
_OPERATORS: dict[type, Callable[..., Any]] = {
    **{ast.Add: operator.add, ast.Sub: operator.sub, ast.Mult: operator.mul, ast.Div: operator.truediv},
    **{ast.FloorDiv: operator.floordiv, ast.Mod: operator.mod, ast.Pow: operator.pow, ast.MatMult: operator.matmul},
    **{ast.BitAnd: operator.and_, ast.BitOr: operator.or_, ast.BitXor: operator.xor},
    **{ast.LShift: operator.lshift, ast.RShift: operator.rshift},
    **{ast.Eq: operator.eq, ast.NotEq: operator.ne, ast.Is: operator.is_, ast.IsNot: operator.is_not},
    **{ast.Lt: operator.lt, ast.LtE: operator.le, ast.Gt: operator.gt, ast.GtE: operator.ge},
    **{ast.In: lambda item, items: item in items, ast.NotIn: lambda item, items: item not in items},
}
_OPERATORS |= {ast.USub: operator.neg, ast.UAdd: operator.pos, ast.Invert: operator.invert, ast.Not: operator.not_}


class NeedsFunction(FileError):
    """A formula can be loaded only if the caller passes the function that has a dotted `name`."""

    name = ""


class LoadedExpression(Expression):
    """An expression from a file."""

    def evaluate(self, data: Mapping[str, pd.Series]) -> tuple[dict[str, Any], formulaic_adapter.AnyContrast | None]:
        """Return the resulting columns by name, and any contrast that the code asked for."""
        try:
            return super().evaluate(data)
        except DataError as error:
            if isinstance(error.__cause__, Refused):
                raise self._refusal(error.__cause__) from None
            raise

    def run(self, code: str, scope: dict[str, Any]) -> Any:
        """Return the value of the code, in which only the columns and variables are taken from `scope`."""
        n_rows = max((len(scope[alias]) for alias in self.columns), default=0)
        return _Interpreter(self, scope, Budget(n_rows), rehearsal=False).run(code)

    def rehearse(self, budget: Budget) -> None:
        """Go through the code without data, so that what it may not do is refused on loading."""
        if self.code is None:
            return
        scope = dict.fromkeys(self.columns, _Unknown()) | self.variables()
        try:
            with np.errstate(all="ignore"):
                _Interpreter(self, scope, budget, rehearsal=True).run(self.code)
        except Refused as error:
            raise self._refusal(error) from None
        except Exception as error:
            raise self._refusal(Refused(f"code that fails ({type(error).__name__}: {error})")) from error

    def _refusal(self, refused: Refused) -> FileError:
        cause = f"The formula's {self.name} uses {refused}, which a loaded fit may not run."
        if refused.dotted_name is None:
            advice = "Before fitting, put that step in a column, or in a function that you can pass to load()."
            return FileError(f"{cause} {advice}")
        advice = f"If you trust the file with it, pass it: functions={{{refused.dotted_name!r}: ...}}."
        error = NeedsFunction(f"{cause} {advice}")
        error.name = refused.dotted_name
        return error


@dataclass(frozen=True)
class _Unknown:
    """In a rehearsal, a value that depends on the data or on the caller's code; and the attribute that gave it."""

    attribute: str = ""


class _Interpreter:
    """Gives each node a value: data, or a `Function`, `Library` or `Own`. Nothing else can be called."""

    def __init__(self, expression: Expression, scope: Mapping[str, Any], budget: Budget, rehearsal: bool) -> None:
        self.expression = expression
        self.scope = scope
        self.budget = budget
        self.rehearsal = rehearsal

    def run(self, code: str) -> Any:
        self.budget.spend(_CELLS_PER_CHARACTER * len(code))
        for name in self.expression.bindings:
            self.budget.grant(self.scope[name])
        return self.data(ast.parse(code, mode="eval").body)

    def data(self, node: ast.expr | None) -> Any:
        return None if node is None else _as_data(self.value(node))

    def value(self, node: ast.expr) -> Any:
        match node:
            case ast.Constant(value=value):
                self.budget.size(value)
                return value
            case ast.Name(id=name) if name in self.expression.columns:
                return self.scope[name]
            case ast.Name(id=name) if name in self.expression.bindings:
                self.budget.spend(self.budget.size(self.scope[name]))
                return vocabulary.variable(self.scope[name])
            case ast.Name(id=name):
                return vocabulary.built_in(name)
            case ast.Attribute():
                return self.attribute(node)
            case ast.Call():
                return self.call(node)
            case ast.List(elts=items) | ast.Tuple(elts=items):
                return (list if isinstance(node, ast.List) else tuple)(map(self.data, items))
            case ast.Dict(keys=keys, values=values) if None not in keys:
                return dict(zip(map(self.data, keys), map(self.data, values), strict=True))
            case ast.Slice():
                return self.apply(slice, *map(self.data, (node.lower, node.upper, node.step)))
            case ast.Subscript():
                owner = self.value(node.value)
                key = self.data(node.slice)
                self.budget.index(_as_data(owner), key)
                item = self.apply(operator.getitem, _as_data(owner), key)
                return Own(item) if isinstance(owner, Own) and inspect.isfunction(item) else item
            case ast.UnaryOp():
                operand = self.data(node.operand)
                self.budget.combine([operand])
                return self.apply(_OPERATORS[type(node.op)], operand)
            case ast.BinOp():
                return self.operate(node.op, _as_data(self.value(node.left)), self.data(node.right))
            case ast.Compare():
                sides = [self.data(side) for side in (node.left, *node.comparators)]
                return _first(False, list(map(self.operate, node.ops, sides, sides[1:])))
            case ast.BoolOp():
                return _first(isinstance(node.op, ast.Or), [self.data(side) for side in node.values])
        raise Refused(f"Python's {type(node).__name__}")

    def apply(self, function: Callable[..., Any], /, *arguments: Any, **keywords: Any) -> Any:
        """Return the result of a step that has been paid for."""
        if self.rehearsal and _is_unknown([function, arguments, keywords]):
            return _Unknown()
        result = function(*arguments, **keywords)
        self.budget.spend(self.budget.size(result))
        return result

    def operate(self, symbol: ast.AST, left: Any, right: Any) -> Any:
        if isinstance(symbol, ast.Mod) and isinstance(left, str | bytes):
            raise Refused("% to format text")
        return self.apply(_OPERATORS[type(symbol)], *self.budget.operands(symbol, left, right))

    def attribute(self, node: ast.Attribute) -> Any:
        path = dotted_name(node)
        if path and VARIABLE + path in self.expression.bindings:
            return vocabulary.variable(self.scope[VARIABLE + path])
        owner = self.value(node.value)
        try:
            if isinstance(owner, Library):
                return vocabulary.library_attribute(owner.value, node.attr)
            if isinstance(owner, Own):
                return vocabulary.own_attribute(owner.value, node.attr)
            if isinstance(owner, pd.DataFrame) and node.attr in owner and not hasattr(pd.DataFrame, node.attr):
                return owner[node.attr]
            vocabulary.check_attribute(node.attr)
        except Refused as refused:
            refused.dotted_name = path
            raise
        if isinstance(owner, _Unknown):
            return _Unknown(node.attr)
        found = getattr(_as_data(owner), node.attr)
        return _Method(owner, node.attr) if callable(found) and node.attr not in ("loc", "iloc") else found

    def call(self, node: ast.Call) -> Any:
        function = self.value(node.func)
        arguments = [self.value(argument) for argument in node.args]
        keywords: dict[str, Any] = {}
        for keyword in node.keywords:
            keywords |= {keyword.arg: self.value(keyword.value)} if keyword.arg else self.data(keyword.value)
        if private := [name for name in keywords if name.startswith("_")]:
            raise Refused(f"the argument {private[0]}=")
        if isinstance(function, Own):
            arguments, keywords = _converted(_for_caller, arguments, keywords)
            return _Unknown() if self.rehearsal else self.replayed(node, function.value, arguments, keywords)
        keywords.pop("copy", None)  # the result is the same, and nothing may be changed in place
        return self.call_listed(node, function, arguments, keywords)

    def call_listed(self, node: ast.Call, function: Any, arguments: list[Any], keywords: dict[str, Any]) -> Any:
        """Return the result of a function that is not the caller's, whose arguments must be harmless."""
        owners = []
        if isinstance(function, _Unknown):
            function = vocabulary.method(function.attribute, function)
        elif isinstance(function, _Method):
            owner = function.owner
            function = vocabulary.method(function.name, None)
            owners = [as_numbers(owner) if function.needs_numbers and hasattr(owner, "dtype") else owner]
            function = vocabulary.method(function.name, getattr(owners[0], function.name))
        elif not isinstance(function, Function):
            raise Refused("a call of something that is no function")

        arguments, keywords = function.in_one_spelling(arguments, keywords)
        named = function.by_name(arguments, keywords)
        dtype = named.get("dtype")
        if dtype is not None and not vocabulary.is_plain_dtype(dtype):
            raise Refused(f"an unusual type in {function.name}()")
        self.budget.options(function, named)
        # C() only stores its contrast, which is the one thing besides a type that may be a function.
        stores = "contrasts" in (function.parameters or ())

        def plain(value: Any) -> Any:
            is_allowed = isinstance(value, Function) and (value is dtype or (stores and _codes(value)))
            return value.call if is_allowed else _as_data(value)

        arguments, keywords = _converted(plain, arguments, keywords)
        values = [*owners, *arguments, *keywords.values()]
        for together in ([value] for value in values) if stores else [values]:
            self.budget.combine(together)
        if function.needs_numbers and not owners and not self.is_pending(function.call, values):
            # An axis comes last. It may be a tuple, which must stay one.
            n_numbers = len(arguments) - ("axis" in (function.parameters or ())[: len(arguments)])
            arguments = [*map(as_numbers, arguments[:n_numbers]), *arguments[n_numbers:]]
        if formulaic_adapter.is_stateful(function.call):
            state = self.expression.state.get(ast.unparse(node))
            if not state and not named.get("raw"):
                raise Refused(f"{function.name}() without what it learnt from the training data")
            self.budget.replay(arguments[0], named, state)
        if self.is_pending(function.call, values):
            return _Unknown()
        return self.replayed(node, function.call, arguments, keywords)

    def is_pending(self, *values: Any) -> bool:
        return self.rehearsal and _is_unknown(values)

    def replayed(self, node: ast.Call, function: Any, arguments: list[Any], keywords: dict[str, Any]) -> Any:
        """Return a function's result. If it is stateful it uses what it learnt in training, and may learn no more."""
        if not formulaic_adapter.is_stateful(function):
            return self.apply(function, *arguments, **keywords)
        text = ast.unparse(node)
        saved = {text: self.expression.state.get(text, {})}
        state = copy.deepcopy(saved)
        result = self.apply(formulaic_adapter.with_state(function, text, state, self.scope), *arguments, **keywords)
        if _outline(state) != _outline(saved):
            raise Refused("a transform without all that it learnt from the training data")
        return result


@dataclass(frozen=True)
class _Method:
    owner: Any
    name: str


def dotted_name(node: ast.AST) -> str | None:
    """Return a variable's attribute as the user wrote it, such as "stats.norm.ppf"."""
    if isinstance(node, ast.Attribute):
        owner = dotted_name(node.value)
        return owner and f"{owner}.{node.attr}"
    if isinstance(node, ast.Name) and not node.id.startswith("_column_"):
        return node.id.removeprefix(VARIABLE)
    return None


def _as_data(value: Any) -> Any:
    if isinstance(value, Function | _Method):
        raise Refused(f"the function {value.name} as a value")
    if isinstance(value, Library) or (isinstance(value, Own) and isinstance(value.value, ModuleType)):
        raise Refused("a module as a value")
    return value.value if isinstance(value, Own) else value


def _for_caller(value: Any) -> Any:
    return value.call if isinstance(value, Function) else _as_data(value)


def _converted(
    convert: Callable[[Any], Any], arguments: list[Any], keywords: dict[str, Any]
) -> tuple[list[Any], dict[str, Any]]:
    return list(map(convert, arguments)), {name: convert(value) for name, value in keywords.items()}


def _codes(function: Function) -> bool:
    return function.name in CODINGS or function.name.startswith("contr.")


def _is_unknown(value: Any) -> bool:
    if isinstance(value, dict):
        return _is_unknown([*value, *value.values()])
    return any(map(_is_unknown, value)) if isinstance(value, list | tuple) else isinstance(value, _Unknown)


def _first(truth: bool, values: list[Any]) -> Any:
    """Return the first value that is true, or that is false, or else the last: Python's `or` and `and`."""
    for value in values[:-1]:
        if isinstance(value, _Unknown) or bool(value) == truth:
            return value
    return values[-1]


def _outline(state: Any) -> Any:
    """Return what a state has, without the numbers."""
    return {key: _outline(value) for key, value in state.items()} if isinstance(state, dict) else state is None
