"""A smooth among the columns of X: the product of a spline's columns and of any `by=`."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import sparse

from glmmcov._arrays import FloatArray, IntArray
from glmmcov.design.columns.expressions import Expression
from glmmcov.design.columns.model_frame import ModelFrame
from glmmcov.design.matrices.model_matrix import Block, one_hot
from glmmcov.design.smooths.parsed import OverRows, ParsedSmooth
from glmmcov.design.smooths.spline import Spline
from glmmcov.design.terms.factor_coding import FactorCoding


@dataclass(frozen=True, eq=False)
class Smooth:
    """One curve, with a smoothness of its own.

    Attributes
    ----------
    key
        Its name in results, such as "s(age)" or "s(age):grade[A]".
    by
        What multiplies it, if anything.
    columns
        Where its columns stand in the matrix, with the unpenalised ones first.
    """

    key: str
    covariate: Expression
    by: Expression | None
    spline: Spline
    columns: IntArray

    @property
    def term(self) -> str:
        """The term that it is part of, which is its key without any level."""
        return f"s({self.covariate.name})" + ("" if self.by is None else f":{self.by.name}")

    @property
    def penalised_columns(self) -> IntArray:
        """The columns that have a roughness."""
        return self.columns[self.spline.n_unpenalised :]


def is_smooth(parts: Sequence[FactorCoding]) -> bool:
    """Return whether a product of factors is a smooth."""
    return bool(parts) and parts[0].spline is not None


def smooths_in(products: Sequence[Sequence[FactorCoding]]) -> tuple[Smooth, ...]:
    """Return the curves of a matrix that has these products."""
    found = []
    start = 0
    for parts in products:
        columns = start + np.arange(math.prod(len(part.names) for part in parts))
        start += len(columns)
        if not parts or (spline := parts[0].spline) is None:
            continue
        covariate = parts[0].expression
        by = parts[1].expression if len(parts) > 1 else None
        endings = [f":{name}" for name in parts[1].names] if by else [""]
        for ending, of_curve in zip(endings, columns.reshape(len(endings), -1), strict=True):
            found.append(Smooth(f"s({covariate.name}){ending}", covariate, by, spline, of_curve))
    return tuple(found)


def smooth_parts(
    smooth: ParsedSmooth,
    every: Sequence[ParsedSmooth],
    data: ModelFrame,
    levels: Mapping[Expression, pd.Index],
    over_rows: OverRows,
) -> list[FactorCoding]:
    """Return the factors of one of a formula's smooths, given the levels of the categorical expressions."""
    spline = smooth.learn(data, over_rows)
    unpenalised = ["constant"] if spline.pieces.cyclic else ["constant", "linear"]
    fields = [
        *unpenalised[len(unpenalised) - spline.n_unpenalised :],
        *range(1, spline.n_columns - spline.n_unpenalised + 1),
    ]
    curve = FactorCoding(smooth.covariate, [f"{smooth.name}[{field}]" for field in fields], None, spline)
    by = smooth.by
    if by is None:
        return [curve]
    if by not in levels:
        return [curve, FactorCoding(by, list(data[by].columns), None)]

    # Beside a common curve, mgcv takes an ordered factor's curves as differences from that of its first level.
    has_common = any(other.covariate is smooth.covariate and other.by is None for other in every)
    is_ordered = getattr(data[by].single(by.name).dtype, "ordered", False)
    first = int(has_common and is_ordered and len(levels[by]) > 1)
    names = [f"{by.name}[{level}]" for level in levels[by][first:]]
    return [curve, FactorCoding(by, names, one_hot(len(levels[by]))[:, first:])]


def smooth_blocks(
    parts: Sequence[FactorCoding], data: ModelFrame, codes: Mapping[Expression, IntArray], start: int
) -> list[Block]:
    """Return a smooth's columns on some rows. A block for each power holds them, however many they are."""
    curve, *by = parts
    assert curve.spline is not None
    x = data[curve.expression].single(curve.expression.name).to_numpy(dtype=float)
    pieces, distances = curve.spline.pieces.locate(x)
    powers: list[FloatArray | None] = [None, *distances]
    tables = [sparse.csr_array(table) for table in curve.spline.coefficients]
    for part in by:
        if part.table is None:
            multiplier = data[part.expression].numbers(part.expression.name)
            powers = [multiplier, *(multiplier * distance for distance in distances)]
        else:
            pieces = codes[part.expression].astype(np.int32) * tables[0].shape[0] + pieces
            tables = [sparse.csr_array(sparse.kron(part.table, table, format="csr")) for table in tables]

    positions = start + np.arange(tables[0].shape[1])
    name = ":".join(part.names[0] for part in parts)
    blocks = []
    for exponent, (table, values) in enumerate(zip(tables, powers, strict=True)):
        blocks.append(Block(positions, table, pieces, values, "" if values is None else f"{name}^{exponent}"))
    return blocks
