"""One `s()` of a formula: its arguments, and what it learns from the rows."""

import ast
import re
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any

import numpy as np

from glmmcov._arrays import FloatArray
from glmmcov.design.columns.expressions import Expression, Resolver
from glmmcov.design.columns.formulaic_adapter import Product
from glmmcov.design.columns.model_frame import ModelFrame
from glmmcov.design.columns.python_code import Code
from glmmcov.design.smooths.knots import DistinctValues
from glmmcov.design.smooths.spline import Pieces, Spline
from glmmcov.errors import DataError, DataWarning, warn
from glmmcov.formula import Piece

#: A function of some rows' numbers, and of how many observations each row stands for.
OfRows = Callable[[FloatArray, FloatArray], Any]
#: Adds up such a function of an expression over all the rows, wherever those are.
OverRows = Callable[[Expression, OfRows], Any]

_OPTIONS = ("k", "by", "bs", "knots")
_DEFAULT_KNOTS = 10
#: The work of a pass grows with the square of the columns, and no curve in one covariate needs more than this.
MOST_KNOTS = 500


@dataclass(frozen=True, eq=False)
class ParsedSmooth:
    """A smooth, before any row is read.

    Attributes
    ----------
    n_knots
        `k=`, or None if it was left out.
    knots
        All of them, or only the two ends, or None.
    """

    covariate: Expression
    by: Expression | None
    n_knots: int | None
    cyclic: bool
    knots: FloatArray | None

    @property
    def name(self) -> str:
        """What results call it, which leaves its options out."""
        return f"s({self.covariate.name})"

    @property
    def label(self) -> str:
        """The term's name, with any `by=`."""
        return self.name if self.by is None else f"{self.name}:{self.by.name}"

    @property
    def expressions(self) -> list[Expression]:
        """What must be evaluated."""
        return [self.covariate] if self.by is None else [self.covariate, self.by]

    @classmethod
    def read(cls, text: str, resolver: Resolver, piece: Piece) -> "ParsedSmooth":
        """Return the smooth that some code asks for."""
        code = Code.parse(text, resolver.columns)
        call = code.tree.body
        assert isinstance(call, ast.Call)
        if len(call.args) != 1:
            raise piece.error(
                "s() takes one covariate, and its options by name, as in s(age, k=10). For two, write s(x) + s(z).", "s"
            )
        given = {str(keyword.arg): keyword.value for keyword in call.keywords}
        for option in given:
            if option not in _OPTIONS:
                raise piece.error(f"s() has no option {option}=. It takes k=, by=, bs= and knots=.", option)

        def expression(node: ast.expr) -> Expression:
            if isinstance(node, ast.Name):
                return resolver.factor(code.columns.get(node.id, node.id), True, piece)
            return resolver.factor(_text_of(node, code), False, piece)

        options = {name: resolver.constant(_text_of(node, code), piece) for name, node in given.items() if name != "by"}
        cyclic = _read_kind(options.get("bs", "cr"), piece)
        n_knots = _read_count(options.get("k"), cyclic, piece)
        knots = _read_knots(options.get("knots"), n_knots, cyclic, piece)
        by = expression(given["by"]) if "by" in given else None
        return cls(expression(call.args[0]), by, n_knots, cyclic, knots)

    def learn(self, data: ModelFrame, over_rows: OverRows) -> Spline:
        """Return the columns. `data` tells only the kinds of the values, since the rows may be on Dask."""
        values = data[self.covariate]
        values.single(f"The covariate of {self.name}")
        name = self.covariate.name
        if values.categorical:
            raise DataError(
                f"{self.name} needs numbers, and {name!r} holds labels. For an effect of each, write {name} or "
                f"(1 | {name}). For a curve in each, write s(x, by={name})."
            )
        if self.by is not None:
            data[self.by].single(f"by= in {self.name}")
        pieces = Pieces(self._knots(over_rows(self.covariate, lambda x, _: DistinctValues.of(x))), self.cyclic)
        moments = over_rows(self.covariate, pieces.moments)
        # A curve that multiplies a number is that number's coefficient, whose level no intercept stands for.
        is_centred = self.by is None or data[self.by].categorical
        return Spline.of(pieces, moments, is_centred)

    def _knots(self, distinct: DistinctValues) -> FloatArray:
        fewest = _fewest_knots(self.cyclic)
        name = self.covariate.name
        if len(distinct) < fewest:
            raise DataError(
                f"{self.name} needs at least {fewest} distinct values, and {name!r} has {len(distinct)} in the rows "
                f"used. Write {name} as a plain term."
            )
        if self.knots is not None and len(self.knots) > 2:
            return self.knots
        if self.knots is not None:
            distinct = distinct.between(*self.knots)
            if len(distinct) < fewest:
                raise DataError(f"{self.name} has too few values of {name!r} between the ends that knots= gives.")
        if self.n_knots is not None and self.n_knots > len(distinct):
            warn(
                f"{self.name} has k={len(distinct)} and not {self.n_knots}, since {name!r} has no more values.",
                DataWarning,
            )
        return distinct.knots(min(self.n_knots or _DEFAULT_KNOTS, len(distinct)))


def smooths_among(
    products: Sequence[Product], resolver: Resolver, piece: Piece
) -> tuple[list[Product], list[ParsedSmooth]]:
    """Return the terms that are not smooths, and those that are."""
    plain = []
    smooths: dict[str, ParsedSmooth] = {}
    for product in products:
        factors = zip(product.factors, product.is_column, strict=True)
        calls = [text for text, is_column in factors if not is_column and _is_smooth(text, resolver)]
        if not calls:
            plain.append(product)
            continue
        if len(product.factors) > 1 or product.scale != 1:
            raise piece.error(
                "A smooth cannot be part of a product. For a curve in each level of f, write f + s(x, by=f). For a "
                "slope in z that changes with x, write s(x, by=z).",
                "s",
            )
        smooth = ParsedSmooth.read(calls[0], resolver, piece)
        if smooth.label in smooths:
            raise piece.error(f"The formula has {smooth.label} twice. Keep one of them.", "s")
        smooths[smooth.label] = smooth
    return plain, list(smooths.values())


def _is_smooth(text: str, resolver: Resolver) -> bool:
    """Return whether some code is a call of `s`, and the caller has no function of that name."""
    if not text.startswith("s(") or callable(resolver.scope.get("s")):
        return False
    call = Code.parse(text, resolver.columns).tree.body
    return isinstance(call, ast.Call) and isinstance(call.func, ast.Name)


def with_k(text: str, columns: Collection[str], label: str, count: int) -> str | None:
    """Return a call with another `k=`, if it is the smooth with this label. Of any `knots=`, the ends are kept."""
    if not re.match(r"s\s*\(", text):
        return None
    code = Code.parse(text, columns)
    call = code.tree.body
    if not isinstance(call, ast.Call):
        return None
    options = {keyword.arg: _text_of(keyword.value, code) for keyword in call.keywords}
    covariate = _text_of(call.args[0], code)
    written = f"s({covariate})" + (f":{options['by']}" if "by" in options else "")
    if written.replace("`", "") != label.replace("`", ""):
        return None
    options["k"] = str(count)
    if knots := options.get("knots"):
        options["knots"] = f"[min({knots}), max({knots})]"
    return f"s({', '.join([covariate, *(f'{name}={value}' for name, value in options.items())])})"


def _text_of(node: ast.expr, code: Code) -> str:
    return replace(code, tree=ast.Expression(node)).name


def _fewest_knots(cyclic: bool) -> int:
    return 4 if cyclic else 3


def _read_kind(kind: Any, piece: Piece) -> bool:
    """Return whether `bs=` asks for a cyclic spline."""
    if isinstance(kind, str) and kind in ("cr", "cc"):
        return kind == "cc"
    hint = " For a random effect write (1 | group)." if str(kind) == "re" else ""
    raise piece.error(f"bs= is 'cr' for a cubic spline, or 'cc' for a cyclic one, and not {kind!r}.{hint}", "bs")


def _read_count(count: Any, cyclic: bool, piece: Piece) -> int | None:
    if count is None:
        return None
    fewest = _fewest_knots(cyclic)
    is_whole = isinstance(count, Integral) or (isinstance(count, float) and count.is_integer())
    if not (is_whole and fewest <= int(count) <= MOST_KNOTS):
        raise piece.error(f"k= must be a whole number from {fewest} to {MOST_KNOTS}, and not {count!r}.", "k")
    return int(count)


def _read_knots(given: Any, count: int | None, cyclic: bool, piece: Piece) -> FloatArray | None:
    if given is None:
        return None
    try:
        knots = np.sort(np.asarray(given, dtype=float).ravel())
    except (TypeError, ValueError):
        knots = np.zeros(0)
    fewest = _fewest_knots(cyclic)
    has_enough = len(knots) == 2 or fewest <= len(knots) <= MOST_KNOTS
    if not (has_enough and np.isfinite(knots).all() and (np.diff(knots) > 0).all()):
        raise piece.error(f"knots= takes the two ends, or {fewest} to {MOST_KNOTS} distinct numbers.", "knots")
    if len(knots) > 2 and count not in (None, len(knots)):
        raise piece.error(f"knots= has {len(knots)} knots, and k={count}. Leave k= out.", "k")
    return knots
