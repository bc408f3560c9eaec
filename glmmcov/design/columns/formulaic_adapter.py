"""The only module that uses formulaic.

formulaic expands the operators, decides which factors lose a column, and supplies transforms,
contrasts and column names. It never sees the whole table, which it would turn into
dummies. Missing values, data types and unseen levels, which it mishandles, are dealt with before
or after it.
"""

import inspect
import itertools
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache, partial, wraps
from typing import Any

import numpy as np
import pandas as pd
from formulaic import Formula, ModelSpec
from formulaic.materializers.types import FactorValues
from formulaic.parser import DefaultFormulaParser, DefaultOperatorResolver
from formulaic.parser.types import Factor, Operator, OrderedSet, Term
from formulaic.transforms import TRANSFORMS as FORMULAIC_TRANSFORMS
from formulaic.transforms import C
from formulaic.utils.cast import as_columns
from formulaic.utils.constraints import LinearConstraints
from formulaic.utils.stateful_transforms import stateful_transform
from scipy import sparse

from glmmcov._arrays import FloatArray
from glmmcov.design.columns import transforms
from glmmcov.design.columns.patsy_contrasts import CODINGS, PatsyContrast, is_patsys
from glmmcov.design.columns.r_functions import MAY_LEARN, R_FUNCTIONS, Coded, RContrast
from glmmcov.errors import DataError, DataWarning, ModelError, listing, suggestion, warn
from glmmcov.formula import Piece
from glmmcov.formula.tokens import Token, tokenize

#: The information matrix of the fixed effects is dense.
MAX_COLUMNS = 20_000
_SIZES = ("df", "degree", "levels")
_MOST_PRODUCTS = 50_000
# formulaic lists every subset of a term's categorical factors, and compares those that are new with each other.
_MOST_FACTORS = 14
_MOST_NEW_MARGINS = 512


def _multiplied(product: Callable[[Any, Any], Any], left: Any, right: Any) -> Any:
    if len(left) * len(right) > _MOST_PRODUCTS:
        raise ValueError(f"they expand to more than {_MOST_PRODUCTS:,} products.")
    found = product(left, right)
    if len(found) > MAX_COLUMNS:  # each has a column
        raise ValueError(f"they expand to more than the limit of {MAX_COLUMNS:,} products: {len(found):,} or more.")
    return found


def _distinct_products(left: Any, right: Any) -> Any:
    """Return the products of two sets of terms. In a power most repeat, and formulaic is slow to build each."""
    found: dict[frozenset[str], Any] = {}
    second_names = [frozenset(factor.expr for factor in term.factors) for term in right]
    for first in left:
        first_names = frozenset(factor.expr for factor in first.factors)
        for second, names in zip(right, second_names, strict=True):
            if first_names | names not in found:
                found[first_names | names] = first * second
    return OrderedSet(found.values())


def _power(terms: Any, exponent: Any) -> Any:
    """Return the products of up to n terms. formulaic would list every n-tuple of them first."""
    factors = [factor for term in exponent for factor in term.factors]
    text = factors[0].expr if len(factors) == 1 and factors[0].eval_method is Factor.EvalMethod.LITERAL else ""
    if not (text.isdecimal() and int(text) > 0):
        raise ValueError("the power of a sum of terms must be a positive whole number.")
    found = terms
    for _ in range(min(int(text), len(terms)) - 1):
        last = found
        found = _multiplied(_distinct_products, last, terms)
        if list(found) == list(last):
            break
    return found


class _BoundedOperators(DefaultOperatorResolver):
    """formulaic's operators, with a limit on the terms that they may build."""

    @property
    def operators(self) -> list[Operator]:
        operators = super().operators
        for operator in operators:
            if operator.symbol in ("**", "^"):
                operator._to_terms = _power
            elif operator.symbol in ("*", ":") and operator._to_terms is not None:
                operator._to_terms = partial(_multiplied, operator._to_terms)
        return operators


_PARSER = DefaultFormulaParser(operator_resolver=_BoundedOperators())


def _categorical(data: Any, contrasts: Any = None, levels: Any = None, *, contrast: Any = None, **options: Any) -> Any:
    """C(), which takes patsy's codings beside formulaic's."""
    contrasts = contrast if contrasts is None else contrasts
    if contrasts is None and levels is None and not options and isinstance(data, Coded):
        return data
    kind = PatsyContrast if is_patsys(contrasts) else Contrast
    return Coded.of(getattr(data, "__wrapped__", data), kind(contrasts, levels, **options))


def _limited(transform: Callable[..., Any]) -> Callable[..., Any]:
    """Return a transform that refuses an impossible number of columns before it builds anything."""
    signature = inspect.signature(transform)

    @wraps(transform)
    def checked(*arguments: Any, **options: Any) -> Any:
        given = signature.bind_partial(*arguments, **{k: v for k, v in options.items() if k in _SIZES}).arguments
        is_learning = (
            is_stateful(transform) and bool(arguments) and not options.get("_state") and not options.get("raw")
        )
        limit = min(MAX_COLUMNS, max(np.size(arguments[0]), 100)) if is_learning else MAX_COLUMNS
        for name in _SIZES:
            if (given.get(name) or 0) > limit:
                raise DataError(f"{name}={given[name]:,} asks for more columns than the limit of {limit:,}.")
        return transform(*arguments, **options)

    return checked


def _extending(b_spline: Callable[..., Any]) -> Callable[..., Any]:
    """Return a bs() that continues its outer polynomials on new data, with a warning, as R's does."""
    signature = inspect.signature(b_spline)

    @wraps(b_spline)
    def extended(*arguments: Any, **options: Any) -> Any:
        state = options.get("_state") or {}
        by_position = signature.bind_partial(*arguments).arguments
        if "knots" not in state or "extrapolation" in options | by_position:
            return b_spline(*arguments, **options)
        x = np.asarray(by_position.get("x", options.get("x")), dtype=float)
        low = state["knots"][0]
        high = state["knots"][-1]
        if ((x < low) | (x > high)).any():
            warn(
                f"bs() is continued beyond the range {low:g} to {high:g} that it was fitted on, where a polynomial can "
                "turn sharply. s() and ns() continue as straight lines.",
                DataWarning,
            )
        return b_spline(*arguments, **options, extrapolation="extend")

    return extended


TRANSFORMS: dict[str, Any] = FORMULAIC_TRANSFORMS | transforms.PLAIN | CODINGS
TRANSFORMS |= {"C": _categorical, "factor": _categorical, "ns": stateful_transform(transforms.natural_spline)}
TRANSFORMS["bs"] = _extending(TRANSFORMS["bs"])
TRANSFORMS |= {name: _limited(TRANSFORMS[name]) for name in ("poly", "bs", "cc", "cr", "cs", "ns", "hashed")}
TRANSFORMS |= {
    name.replace(".", "_"): stateful_transform(function) if function in MAY_LEARN else function
    for name, function in R_FUNCTIONS.items()
}


def is_stateful(function: Any) -> bool:
    """Return whether a function learns from the first data that it sees."""
    return bool(getattr(function, "__is_stateful_transform__", False))


def with_state(function: Any, call: str, state: dict[str, Any], scope: Mapping[str, Any]) -> Any:
    """Return a function that, if it is stateful, learns into `state` under the text of its call, or replays that."""
    return partial(function, _state=state.setdefault(call, {}), _context=scope) if is_stateful(function) else function


@dataclass(frozen=True)
class Product:
    """One term: a constant times some factors, each a column's name or else Python code."""

    factors: tuple[str, ...]
    is_column: tuple[bool, ...]
    scale: float


def expand(piece: Piece, name_of: Callable[[str], str], unused_columns: Sequence[str]) -> list[Product]:
    """Return the terms of a right-hand side, in formulaic's order.

    Parameters
    ----------
    name_of
        Gives the one spelling of some code.
    unused_columns
        What "." stands for.
    """
    # formulaic's parser would take what stands in a call for Python, so it sees a placeholder for each factor.
    placeholders: dict[tuple[str, bool], str] = {}

    def placeholder(name: str, is_column: bool) -> str:
        return placeholders.setdefault((name, is_column), f"f{len(placeholders)}")

    def rewritten(token: Token) -> str:
        text = piece.text[token.start : token.end]
        if token.is_parenthesis:
            return f"({' '.join(map(rewritten, token.children))})"
        if token.kind in ("call", "group"):
            return placeholder(name_of(text[1:-1] if token.kind == "group" else text), False)
        return placeholder(text.strip("`"), True) if token.kind == "name" and text != "." else text

    text = " ".join(map(rewritten, tokenize(piece.text)))
    available = tuple([placeholder(name, True) for name in unused_columns])
    meanings: dict[str, Any] = {placeholder: meaning for meaning, placeholder in placeholders.items()}
    try:
        products = []
        for factors, scale in _terms_of(text, available if "." in text else ()):
            named = [meanings[factor] for factor in factors]
            products.append(Product(tuple(name for name, _ in named), tuple(kind for _, kind in named), scale))
    except Exception as error:  # its parser lets SyntaxError, KeyError and others through
        reason = re.sub(r"\bf\d+\b", lambda match: meanings.get(match[0], [match[0]])[0], str(error).split("\n")[0])
        raise piece.error(f"These terms cannot be read: {reason}") from error
    return products


# formulaic takes longer over this and `_margins` than a small model takes to fit, and studies repeat their formulas.
@lru_cache(maxsize=64)
def _terms_of(text: str, available: tuple[str, ...]) -> tuple[tuple[tuple[str, ...], float], ...]:
    """Return each term's named factors, and the product of its numbers."""
    terms: Any = Formula(text, _parser=_PARSER, _context={"__formulaic_variables_available__": list(available)})
    return tuple(
        (
            tuple(f.expr for f in term.factors if f.eval_method is not Factor.EvalMethod.LITERAL),
            float(np.prod([float(f.expr) for f in term.factors if f.eval_method is Factor.EvalMethod.LITERAL])),
        )
        for term in terms
    )


def full_rank_terms(
    products: Sequence[Product], spans_intercept: Mapping[str, bool]
) -> list[tuple[Product, list[tuple[str, bool]]]]:
    """Return the products of factors to build, with whether each factor loses a column.

    The choice depends only on which factors are categorical, so formulaic makes it on two rows.
    """
    if not any(spans_intercept[factor] for product in products for factor in product.factors):
        return [(product, [(factor, False) for factor in product.factors]) for product in products]
    _check_margins(products, spans_intercept)
    margins = _margins(tuple(product.factors for product in products), tuple(spans_intercept.items()))
    return [
        (product, list(margin)) for product, of_product in zip(products, margins, strict=True) for margin in of_product
    ]


@lru_cache(maxsize=64)
def _margins(
    products: tuple[tuple[str, ...], ...], spans_intercept: tuple[tuple[str, bool], ...]
) -> list[list[list[tuple[str, bool]]]]:
    names = {f"f{position}": factor for position, (factor, _) in enumerate(spans_intercept)}
    placeholders = {factor: Factor(name, eval_method="lookup") for name, factor in names.items()}
    two_levels, spans = pd.Categorical([0, 1]), dict(spans_intercept)
    frame = pd.DataFrame({name: two_levels if spans[f] else [0.0, 1.0] for name, f in names.items()})
    one = [Factor("1", eval_method="literal")]
    terms = [Term([placeholders[factor] for factor in factors] or one) for factors in products]
    matrix: Any = Formula(terms, _ordering="none").get_model_matrix(frame, output="numpy", na_action="ignore")
    return [
        [
            [(names[scoped.factor.factor.expr], scoped.reduced) for scoped in term.factors]
            for term in encoded.scoped_terms
        ]
        for encoded in matrix.model_spec.structure
    ]


def _check_margins(products: Sequence[Product], spans_intercept: Mapping[str, bool]) -> None:
    seen: set[frozenset[str]] = set()
    for product in products:
        factors, before = [factor for factor in product.factors if spans_intercept[factor]], len(seen)
        if len(factors) <= _MOST_FACTORS:
            subsets = (subset for size in range(len(factors) + 1) for subset in itertools.combinations(factors, size))
            seen.update(frozenset(product.factors).difference(subset) for subset in subsets)
        if len(factors) > _MOST_FACTORS or len(seen) - before > _MOST_NEW_MARGINS:
            raise ModelError(
                f"The term {':'.join(product.factors)} crosses {len(factors)} factors, which are too many. "
                "For one effect per combination, join them into one column."
            )


def linear_constraints(text: str, names: Sequence[str]) -> tuple[FloatArray, FloatArray]:
    """Return L and c of a hypothesis Lβ = c that is written as equations, such as "a = 2 * b, c = 1"."""
    # Names such as f[T.a]:x hold operators, so each is handed over as a placeholder.
    placeholders = {name: f"_{position}_" for position, name in enumerate(names)}
    known = "|".join(re.escape(name) for name in sorted(names, key=len, reverse=True))
    plain = re.sub(rf"`?(?<![\w.])({known})(?![\w.\[])`?", lambda match: placeholders[match.group(1)], text)
    for word in re.findall(r"(?<![\w.])[^\W\d][\w.]*(?:\[[^\]]*\])?", plain):
        if word not in placeholders.values():
            raise ModelError(f"The fit has no term or coefficient {word!r}.{suggestion(word, names)}")
    try:
        constraints = LinearConstraints.from_spec(plain, list(placeholders.values()))
    except Exception as error:
        raise ModelError(f"The hypothesis {text!r} is not a set of linear equations in the coefficients.") from error
    return np.asarray(constraints.constraint_matrix, float), np.asarray(constraints.constraint_values, float)


@dataclass(frozen=True)
class Contrast:
    """One of formulaic's ways to turn a factor's levels into columns; by default, against the first level.

    Attributes
    ----------
    order
        The levels, if the formula lists them.
    encoder
        A transform's own, in place of `coding`.
    """

    coding: Any = None
    order: Any = None
    spans_intercept: bool = True
    encoder: Callable[..., Any] | None = None

    def width(self, n_levels: int, reduced: bool) -> int:
        """Return the number of columns without building them, or zero if only the encoder knows."""
        if self.encoder is not None:
            return 0
        if isinstance(self.coding, dict) or hasattr(self.coding, "contrasts"):
            return len(self.coding) if isinstance(self.coding, dict) else self.coding.contrasts.shape[1]
        return (n_levels if self.order is None else len(self.order)) - reduced

    def code(self, name: str, levels: pd.Index, reduced: bool) -> tuple[list[str], sparse.csr_array]:
        """Return the column names, and a table with a row per level."""
        if self.coding is None and self.order is None and self.encoder is None and len(levels) > 1:
            # The default coding, which formulaic takes a millisecond to arrive at.
            count, mark = len(levels) - reduced, "T." * reduced
            starts = np.maximum(np.arange(len(levels) + 1) - reduced, 0)
            table = sparse.csr_array((np.ones(count), np.arange(count), starts), (len(levels), count))
            return [f"{name}[{mark}{level}]" for level in list(levels)[reduced:]], table
        values = pd.Series(pd.Categorical.from_codes(np.arange(len(levels)), levels))
        if self.order is not None and (unlisted := ~levels.isin(list(self.order))).any():
            raise DataError(f"{name} has values that are not among its levels=: {listing(levels[unlisted])}.")
        encoder: Any = self.encoder or C((), self.coding, levels=self.order).__formulaic_metadata__.encoder
        try:
            coded = encoder(values, reduced, [], {}, ModelSpec(formula=[], output="sparse"))
        except Exception as error:
            raise DataError(f"{name} cannot be coded: {error}") from error
        metadata = coded.__formulaic_metadata__
        pattern = (reduced and metadata.format_reduced) or metadata.format
        names = [pattern.format(name=name, field=field) for field in metadata.column_names]
        return names, sparse.csr_array(coded.__wrapped__, dtype=float)


AnyContrast = Contrast | PatsyContrast | RContrast


def named_columns(name: str, value: Any) -> tuple[dict[str, Any], AnyContrast | None]:
    """Return the columns in the value of some code, by name, and the contrast if it asked for a categorical."""
    if isinstance(value, Coded):
        return {name: pd.Series(value)}, value.contrast
    if isinstance(value, FactorValues):
        metadata = value.__formulaic_metadata__
        if metadata.kind is Factor.Kind.CATEGORICAL:
            return {name: value.__wrapped__}, Contrast(None, None, metadata.spans_intercept, metadata.encoder)
    return _flatten(name, as_columns(value)), None


def _flatten(name: str, value: Any) -> dict[str, Any]:
    if not isinstance(value, dict):
        return {name: getattr(value, "__wrapped__", value)}
    pattern = value.__formulaic_metadata__.format if isinstance(value, FactorValues) else "{name}[{field}]"
    columns: dict[str, Any] = {}
    for field, part in value.items():
        if not (isinstance(field, str) and field.startswith("__")):
            columns |= _flatten(pattern.format(name=name, field=field), part)
    return columns
