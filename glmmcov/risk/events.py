"""What happens to a book's rows given their η: defaults, which an obligor has once, or counts of events."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from glmmcov._arrays import BoolArray, FloatArray, IntArray
from glmmcov.design.matrices.model_matrix import ModelMatrix
from glmmcov.design.terms.submodel import on_rows
from glmmcov.families import Family

# NumPy draws no Poisson count of a mean near 1e19. Only a wild draw of an unbounded variance comes close.
_LARGEST_MEAN = 1e15


@dataclass(frozen=True, eq=False)
class Events:
    """A family on the rows of a book. Its arrays have a row for each of some `rows`, and a column for each draw."""

    family: Family
    submatrices: Mapping[str, ModelMatrix] | None = None

    @property
    def are_defaults(self) -> bool:
        """Whether an obligor has at most one event, and then leaves the book."""
        return self.family.has_trials

    @property
    def add_up(self) -> bool:
        """Whether obligors are independent given η, so that like ones can be merged: the binomial and the Poisson.

        Otherwise a row has a dispersion or an extra zero of its own, which all its obligors share.
        """
        is_plain = not self.family.parameters and not self.submatrices
        return is_plain and (self.are_defaults or self.family.draws_totals)

    def can_merge(self, counts: FloatArray) -> BoolArray:
        """Return which rows can be put in classes. One obligor's default is described by its chance in any family."""
        return self.add_up | (self.are_defaults & (counts <= 1))

    def of_rows(self, rows: IntArray | slice) -> Family:
        """Return the family with some rows' own zero inflation and dispersion."""
        return on_rows(self.family, self.submatrices, rows)

    def mean(self, rows: IntArray | slice, eta: FloatArray) -> FloatArray:
        """Return one obligor's expected events."""
        if self.family.mean_is_the_links:
            return self.family.link.mean(eta)
        return self.of_rows(rows).mean(eta.T).T

    def draw(self, rng: np.random.Generator, rows: IntArray, counts: FloatArray, eta: FloatArray) -> FloatArray:
        """Return the events of rows that have `counts` obligors."""
        if self.add_up:
            return self.draw_merged(rng, counts, self.family.link.mean(eta))
        counts = np.broadcast_to(counts, eta.shape)
        drawn = self.of_rows(rows).draw(np.maximum(counts, 1.0).T, eta.T, rng).T
        return drawn * (counts > 0)

    def draw_merged(self, rng: np.random.Generator, counts: FloatArray, means: FloatArray) -> FloatArray:
        """Return the events of `counts` independent obligors with these means."""
        if not self.are_defaults:
            return rng.poisson(np.minimum(counts * means, _LARGEST_MEAN))
        if (counts <= 1).all():  # a uniform number is several times quicker than a binomial one
            return (rng.random(means.shape) < means) & (counts > 0)
        return rng.binomial(counts.astype(np.int64), np.minimum(means, 1.0))
