"""The numbers of trials of new rows, which need not have a response."""

import ast
import re
from collections import Counter
from typing import Any

import numpy as np

from glmmcov._arrays import FloatArray
from glmmcov.design.columns import frames
from glmmcov.design.columns.frames import Table
from glmmcov.design.record.design import Design
from glmmcov.design.terms.sampling_variance import precisions
from glmmcov.errors import DataError, listing
from glmmcov.families.response import is_count
from glmmcov.formula import parse


def trial_columns(design: Design) -> dict[str | None, float] | None:
    """Return the trials as a weighted sum of columns, with any constant under None; or None if they are no such sum.

    The formula is only read, never run, since it may come from a file.
    """
    if design.family.nominal and not design.response.counted:  # its weights count rows, and each is one trial
        return {None: 1.0}
    if not design.response.counted:
        weights = design.source.weights
        return {None: 1.0} if weights is None else {weights: 1.0} if isinstance(weights, str) else None
    text = " + ".join(f"({piece.text.strip('{}')})" for piece in parse(design.formula).response)
    # Names with dots or in backticks are not Python's, so each stands in quotes.
    text = re.sub(r"`([^`]+)`|(?<![\w.])([^\W\d][\w.]*)(?![\w.(])", lambda match: repr(match[1] or match[2]), text)
    total = Counter[str | None]()

    def add(node: ast.expr, sign: int) -> bool:
        match node:
            case ast.Constant(value=str(name)):
                total[name] += sign
            case ast.Constant(value=int(number) | float(number)):
                total[None] += sign * number  # type: ignore[assignment]
            case ast.BinOp(left=left, op=ast.Add() | ast.Sub() as operator, right=right):
                return add(left, sign) and add(right, sign if isinstance(operator, ast.Add) else -sign)
            case ast.Call(func=ast.Name(id="I"), args=[inner]):
                return add(inner, sign)
            case _:
                return False
        return True

    try:
        is_sum = add(ast.parse(text, mode="eval").body, 1)
    except SyntaxError:
        return None
    return {name: float(weight) for name, weight in total.items() if weight} if is_sum else None


def trials_in(design: Design, table: Table) -> FloatArray | None:
    """Return the trials of a table's rows, if it has the columns that the fit took them from."""
    columns = trial_columns(design)
    if columns is None or not {name for name in columns if name} <= set(table.columns):
        return None
    parts = [weight * frames.numbers_by_row(table, name, "trials") for name, weight in columns.items() if name]
    return sum(parts, np.full(len(table), columns.get(None, 0.0)))


def sampling_weights(design: Design, table: Table, given: Any) -> FloatArray:
    """Return the weights that shape new rows' responses: trials or precisions. They are NaN where missing."""
    family = design.family
    if family.weights_multiply:
        if given is not None:
            raise DataError(f"trials= has no meaning for the {family.name} family.")
        return np.ones(len(table))
    if given is None and family.known_variances:
        return _known_precisions(design, table)
    if given is None:
        weights = trials_in(design, table)
        if weights is None:
            names = [name for name in trial_columns(design) or () if name and name not in table.columns]
            cause = f"the data have no column {listing(names)}" if names else "the fit cannot tell them from the data"
            raise DataError(
                f"The new rows need their {'trials' if family.has_trials else 'weights'}, but {cause}. "
                "Pass trials=, as a column's name or a number."
            )
    else:
        weights = frames.numbers_by_row(table, given, "trials", or_one=True)
    wrong = ~np.isnan(weights) & ~(is_count(weights) if family.has_trials else weights > 0)
    if wrong.any():
        kind = "trials must be whole numbers that are not negative" if family.has_trials else "weights must be positive"
        raise DataError(f"The {kind}, but are {weights[wrong][0]:g} in {frames.describe_rows(table.index, wrong)}.")
    return weights


def has_sampling_variances(design: Design, table: Table) -> bool:
    """Return whether new rows have the column that a meta-analysis took its variances from."""
    name = design.source.sampling_variance
    return isinstance(name, str) and name in table.columns


def _known_precisions(design: Design, table: Table) -> FloatArray:
    name = design.source.sampling_variance
    if not has_sampling_variances(design, table):
        cause = f"the data have no column {name!r}" if isinstance(name, str) else "the fit's were for its own rows"
        raise DataError(
            f"The new rows need their sampling variances, but {cause}. Pass their inverses as trials=, which takes "
            "the rows' errors as independent."
        )
    return precisions(frames.numbers_by_row(table, name, "sampling_variance"), table.index)
