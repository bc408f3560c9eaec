"""The only module that uses formulaic.

formulaic expands the operators, decides which factors lose a column, and supplies transforms,
contrasts and column names. It never sees the whole table, which it would turn into
dummies. Missing values, data types and unseen levels, which it mishandles, are dealt with before
or after it.
"""

import itertools
import re
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from formulaic import Formula, ModelSpec
from formulaic.errors import DataMismatchWarning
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
from glmmcov.errors import DataError, ModelError, suggestion
from glmmcov.formula import Piece

_MOST_PRODUCTS = 50_000
# formulaic lists every subset of a term's categorical factors, and compares those that are new with each other.
_MOST_FACTORS = 14
_MOST_NEW_MARGINS = 512


def _multiplied(product: Callable[[Any, Any], Any], left: Any, right: Any) -> Any:
    if len(left) * len(right) > _MOST_PRODUCTS:
        raise ValueError(f"they expand to more than {_MOST_PRODUCTS:,} products.")
    return product(left, right)


def _power(terms: Any, exponent: Any) -> Any:
    """Return the products of up to n terms. formulaic would list every n-tuple of them first."""
    factors = [factor for term in exponent for factor in term.factors]
    text = factors[0].expr if len(factors) == 1 and factors[0].eval_method is Factor.EvalMethod.LITERAL else ""
    if not (text.isdecimal() and int(text) > 0):
        raise ValueError("the power of a sum of terms must be a positive whole number.")
    found = terms
    for _ in range(min(int(text), len(terms)) - 1):
        found = _multiplied(lambda left, right: OrderedSet(a * b for a in left for b in right), found, terms)
    return found


class _BoundedOperators(DefaultOperatorResolver):
    """formulaic's operators, with a limit on the terms that they may build."""

    @property
    def operators(self) -> list[Operator]:
        operators = super().operators
        for own in operators:
            if own.symbol in ("**", "^"):
                own._to_terms = _power
            elif own.symbol in ("*", ":") and own._to_terms is not None:
                own._to_terms = partial(_multiplied, own._to_terms)
        return operators


_PARSER = DefaultFormulaParser(operator_resolver=_BoundedOperators())


@dataclass(frozen=True)
class _Coded:
    values: Any
    contrast: PatsyContrast


def _categorical(data: Any, contrasts: Any = None, levels: Any = None, *, contrast: Any = None, **options: Any) -> Any:
    """C(), which takes patsy's codings beside formulaic's."""
    contrasts = contrast if contrasts is None else contrasts
    if is_patsys(contrasts):
        return _Coded(data, PatsyContrast(contrasts, levels, **options))
    return C(data, contrasts, levels=levels, **options)


TRANSFORMS: dict[str, Any] = FORMULAIC_TRANSFORMS | transforms.PLAIN | CODINGS
TRANSFORMS |= {"C": _categorical, "factor": _categorical, "ns": stateful_transform(transforms.natural_spline)}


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


def expand(piece: Piece, unused_columns: Sequence[str]) -> list[Product]:
    """Return the terms of a right-hand side, in formulaic's order; "." stands for `unused_columns`."""
    if dotted := re.search(r"(?<![\w.`])(as\.(factor|numeric|integer)|is\.na)(?=\s*\()", piece.text):
        raise piece.error(f"For R's {dotted[0]}(), write {transforms.OUR_SPELLING[dotted[0]]}.", dotted[0])
    context = {"__formulaic_variables_available__": list(unused_columns)}
    try:
        terms: Any = Formula(piece.text, _parser=_PARSER, _context=context)
        products = []
        for term in terms:
            literal = [f for f in term.factors if f.eval_method is Factor.EvalMethod.LITERAL]
            named = [f for f in term.factors if f.eval_method is not Factor.EvalMethod.LITERAL]
            is_column = tuple(f.eval_method is Factor.EvalMethod.LOOKUP for f in named)
            scale = float(np.prod([float(f.expr) for f in literal]))
            products.append(Product(tuple(f.expr for f in named), is_column, scale))
    except Exception as error:  # its parser lets SyntaxError, KeyError and others through
        reason = str(error).split("\n")[0]
        raise piece.error(f"These terms cannot be read: {reason}") from error
    return products


def full_rank_terms(
    products: Sequence[Product], spans_intercept: Mapping[str, bool]
) -> list[tuple[Product, list[tuple[str, bool]]]]:
    """Return the products of factors to build, with whether each factor loses a column.

    The choice depends only on which factors are categorical, so formulaic makes it on two rows.
    """
    if not any(spans_intercept[factor] for product in products for factor in product.factors):
        return [(product, [(factor, False) for factor in product.factors]) for product in products]
    _check_margins(products, spans_intercept)
    names = {f"f{position}": factor for position, factor in enumerate(spans_intercept)}
    stand_in = {factor: Factor(name, eval_method="lookup") for name, factor in names.items()}
    two_levels = pd.Categorical([0, 1])
    frame = pd.DataFrame({name: two_levels if spans_intercept[f] else [0.0, 1.0] for name, f in names.items()})
    one = [Factor("1", eval_method="literal")]
    terms = [Term([stand_in[factor] for factor in product.factors] or one) for product in products]
    matrix: Any = Formula(terms, _ordering="none").get_model_matrix(frame, output="numpy", na_action="ignore")
    return [
        (product, [(names[scoped.factor.factor.expr], scoped.reduced) for scoped in scoped_term.factors])
        for product, structure in zip(products, matrix.model_spec.structure, strict=True)
        for scoped_term in structure.scoped_terms
    ]


def _check_margins(products: Sequence[Product], spans_intercept: Mapping[str, bool]) -> None:
    seen: set[frozenset[str]] = set()
    for product in products:
        factors, before = [factor for factor in product.factors if spans_intercept[factor]], len(seen)
        if len(factors) <= _MOST_FACTORS:
            subsets = (own for size in range(len(factors) + 1) for own in itertools.combinations(factors, size))
            seen.update(frozenset(product.factors).difference(subset) for subset in subsets)
        if len(factors) > _MOST_FACTORS or len(seen) - before > _MOST_NEW_MARGINS:
            raise ModelError(
                f"The term {':'.join(product.factors)} crosses {len(factors)} factors, which are too many. "
                "For one effect per combination, join them into one column."
            )


def linear_constraints(text: str, names: Sequence[str]) -> tuple[FloatArray, FloatArray]:
    """Return L and c of a hypothesis Lβ = c that is written as equations, such as "a = 2 * b, c = 1"."""
    # Names such as f[T.a]:x hold operators, so each is handed over as a plain stand-in.
    stand_ins = {name: f"_{position}_" for position, name in enumerate(names)}
    known = "|".join(re.escape(name) for name in sorted(names, key=len, reverse=True))
    plain = re.sub(rf"`?(?<![\w.])({known})(?![\w.\[])`?", lambda match: stand_ins[match.group(1)], text)
    for word in re.findall(r"(?<![\w.])[^\W\d][\w.]*(?:\[[^\]]*\])?", plain):
        if word not in stand_ins.values():
            raise ModelError(f"The fit has no term or coefficient {word!r}.{suggestion(word, names)}")
    try:
        constraints = LinearConstraints.from_spec(plain, list(stand_ins.values()))
    except Exception as error:
        raise ModelError(f"The hypothesis {text!r} is not a set of linear equations in the coefficients.") from error
    return np.asarray(constraints.constraint_matrix, float), np.asarray(constraints.constraint_values, float)


@dataclass(frozen=True)
class Contrast:
    """How the levels of a categorical factor become columns."""

    encoder: Callable[..., Any]
    spans_intercept: bool

    @classmethod
    def default(cls) -> "Contrast":
        """Return treatment coding against the first level."""
        encoder = C(()).__formulaic_metadata__.encoder
        assert encoder is not None
        return cls(encoder, True)

    def code(self, name: str, levels: pd.Index, reduced: bool) -> tuple[list[str], sparse.csr_array]:
        """Return the column names, and a table with a row per level."""
        values = pd.Series(pd.Categorical.from_codes(np.arange(len(levels)), levels))
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("error", DataMismatchWarning)
                coded = self.encoder(values, reduced, [], {}, ModelSpec(formula=[], output="sparse"))
        except Exception as error:
            reason = str(error).split(". They are being")[0]
            raise DataError(f"{name} cannot be coded: {reason}") from error
        metadata = coded.__formulaic_metadata__
        names = [metadata.format.format(name=name, field=field) for field in metadata.column_names]
        if reduced and metadata.format_reduced:
            names = [metadata.format_reduced.format(name=name, field=field) for field in metadata.column_names]
        return names, sparse.csr_array(coded.__wrapped__, dtype=float)


AnyContrast = Contrast | PatsyContrast


def named_columns(name: str, value: Any) -> tuple[dict[str, Any], AnyContrast | None]:
    """Return the columns in the value of some code, by name, and the contrast if it asked for a categorical."""
    if isinstance(value, _Coded):
        return {name: value.values}, value.contrast
    if isinstance(value, FactorValues):
        metadata = value.__formulaic_metadata__
        if metadata.kind is Factor.Kind.CATEGORICAL:
            encoder = metadata.encoder or Contrast.default().encoder
            return {name: value.__wrapped__}, Contrast(encoder, metadata.spans_intercept)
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
