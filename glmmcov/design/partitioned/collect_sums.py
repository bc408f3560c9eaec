"""The sums over the partitions of a Dask frame that a design needs before any fit."""

from dataclasses import dataclass, replace

import numpy as np

from glmmcov._arrays import BoolArray, FloatArray, IntArray
from glmmcov.design.matrices.aliasing import Gram, column_sums
from glmmcov.design.record.design import RowBlock
from glmmcov.design.record.row_summary import RowSummary, Totals, without_values
from glmmcov.design.terms.response import uneven_rows
from glmmcov.families import Family
from glmmcov.families.response import Response


@dataclass(frozen=True)
class RowSums:
    """What some partitions' rows add up to.

    Attributes
    ----------
    ends
        The largest of −y and of y.
    features
        Each cell's sums of products of the numeric covariates of the random terms.
    ranges
        For each term, the largest of ± a signature of each block of X, as (replicates, 2, blocks).
    """

    response: Response
    totals: Totals
    uneven: int
    ends: FloatArray
    gram: Gram
    largest: FloatArray
    names: list[str]
    features: Gram
    ranges: list[FloatArray]

    @classmethod
    def of(
        cls, family: Family, is_wide: BoolArray, n_cells: int, replicates: list[IntArray], rows: RowBlock
    ) -> "RowSums":
        """Return one partition's, given the replicate of each cell in each term."""
        response, numbers = rows.response, [x for x in rows.features.values() if x is not None]
        shift = np.array([x[0] for x in numbers])
        columns = [np.ones(len(rows.cells)), *(x - x[0] for x in numbers)]
        products = np.array([[np.bincount(rows.cells, a * b, n_cells) for a in columns] for b in columns]).T
        by_cell = np.full((n_cells, 2, len(rows.fixed.blocks)), -np.inf)
        weights = np.sqrt(np.arange(len(is_wide)) + 2.0)
        for k, block in enumerate(rows.fixed.blocks):
            signature = replace(rows.fixed, blocks=(block,)).dot(weights)
            for side, signed in enumerate((-signature, signature)):
                top = np.full(n_cells, -np.inf)
                np.maximum.at(top, rows.cells, signed)
                by_cell[:, side, k] = top
        ranges = [np.full((int(codes.max()) + 1, *by_cell.shape[1:]), -np.inf) for codes in replicates]
        for ends, codes in zip(ranges, replicates, strict=True):
            np.maximum.at(ends, codes, by_cell)
        return cls(
            without_values(response),
            Totals.of(response, rows.offset, family),
            int(uneven_rows(response).sum()),
            np.array([-response.y.min(), response.y.max()]),
            *column_sums(rows.fixed, is_wide),
            list(rows.features),
            Gram(products, shift),
            ranges,
        )

    def __add__(self, other: "RowSums") -> "RowSums":
        return RowSums(
            self.response,
            self.totals + other.totals,
            self.uneven + other.uneven,
            np.maximum(self.ends, other.ends),
            self.gram + other.gram,
            np.maximum(self.largest, other.largest),
            self.names,
            self.features + other.features,
            [np.maximum(a, b) for a, b in zip(self.ranges, other.ranges, strict=True)],
        )

    def summary(self, replicate_columns: dict[str, list[str]]) -> RowSummary:
        """Return the summary of the rows, with the features centred and scaled."""
        total, has_constant = self.features.sums.sum(axis=0), "" in self.names
        centre = (self.features.shift + total[0, 1:] / total[0, 0]) * has_constant
        moments = self.features.about(centre)
        scale = np.sqrt(np.diag(moments.sum(axis=0)) / total[0, 0])
        scale, features = np.where(scale > 0, scale, 1.0), slice(int(not has_constant), None)
        pairs = zip(np.append(0.0, centre)[features].tolist(), scale[features].tolist(), strict=True)
        counts = self.features.sums[:, 0, 0].astype(np.int64)
        moments = (moments / np.outer(scale, scale))[:, features, features]
        return RowSummary(self.totals, counts, dict(zip(self.names, pairs, strict=True)), moments, replicate_columns)
