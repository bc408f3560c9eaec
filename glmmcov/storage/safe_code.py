"""The code that a loaded formula may hold."""

import ast
from collections.abc import Collection

from glmmcov.design.columns import formulaic_adapter
from glmmcov.design.columns.expressions import Expression

#: NumPy's functions that only compute, and the same names in `math`.
FUNCTIONS = frozenset(
    "abs absolute sign sqrt cbrt square power exp exp2 expm1 log log2 log10 log1p sin cos tan arcsin arccos arctan "  # noqa: SIM905
    "sinh cosh tanh arcsinh arccosh arctanh floor ceil round rint trunc clip minimum maximum where isnan isfinite "
    "nan_to_num digitize logical_and logical_or logical_not mod".split()
)
_ATTRIBUTES = FUNCTIONS | frozenset(
    "pi e inf nan array eye mean median std min max sum astype between isin isna isnull notna notnull fillna ffill "  # noqa: SIM905
    "bfill shift diff cut dt year quarter month day dayofweek dayofyear hour days str lower upper strip startswith "
    "endswith len cat codes treatment SAS helmert poly custom".split()
)
_NAMES = frozenset(("abs", "round", "min", "max", "float", "int", "bool", "str", "range"))
_NODES = (
    *(
        ast.Expression,
        ast.Call,
        ast.keyword,
        ast.Name,
        ast.Load,
        ast.Constant,
        ast.Attribute,
        ast.List,
        ast.Tuple,
        ast.Dict,
    ),
    *(
        ast.BinOp,
        ast.UnaryOp,
        ast.BoolOp,
        ast.Compare,
        ast.operator,
        ast.unaryop,
        ast.boolop,
        ast.cmpop,
        ast.Subscript,
        ast.Slice,
    ),
)


def why_unsafe(expression: Expression, trusted: Collection[str]) -> str | None:
    """Return what in an expression is more than arithmetic and known transforms, or None.

    Parameters
    ----------
    trusted
        The names that the caller supplied. Their public attributes are allowed too.
    """
    if expression.code is None:
        return None
    if not all(name.startswith("_column_") for name in expression.columns) or not all(
        name.startswith("_variable_") for name in expression.bindings
    ):
        return "a name that hides another"
    known = {*expression.columns, *expression.bindings, *formulaic_adapter.TRANSFORMS, *_NAMES}
    for node in ast.walk(ast.parse(expression.code, mode="eval")):
        if not isinstance(node, _NODES):
            return f"Python's {type(node).__name__}"
        if isinstance(node, ast.Name) and node.id not in known:
            return f"the name {node.id!r}"
        if isinstance(node, ast.Attribute) and node.attr not in _ATTRIBUTES:
            root = node.value
            while isinstance(root, ast.Attribute):
                root = root.value
            if node.attr.startswith("_") or not (
                isinstance(root, ast.Name) and root.id.removeprefix("_variable_") in trusted
            ):
                return f"the attribute {node.attr!r}"
    return None
