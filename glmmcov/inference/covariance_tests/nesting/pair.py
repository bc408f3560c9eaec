"""Two models of the same rows, and members of their structures that have nothing special about them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from glmmcov._arrays import FloatArray, IntArray
from glmmcov.design import Design, Term
from glmmcov.design.terms.residual import Residual


@dataclass(frozen=True, eq=False)
class Pair:
    """A model, and one with more parameters. Their rows may stand in different orders."""

    smaller: Design
    larger: Design

    @property
    def in_memory(self) -> bool:
        """Whether both have their rows. If not, only their formulas can be compared."""
        return self.smaller.tally is None and self.larger.tally is None

    @cached_property
    def rows(self) -> IntArray:
        """Where each of the smaller model's rows stands in the larger."""
        if self.smaller.index.equals(self.larger.index):
            return np.arange(self.smaller.n_rows)
        ranks = np.argsort(self.smaller.index.argsort(kind="stable"))
        return self.larger.index.argsort(kind="stable")[ranks]


def generic_covariance(term: Term, rng: np.random.Generator) -> FloatArray:
    """Return a D of the term's structure."""
    # Random parameters, well away from zero, give a member that lies in no smaller structure.
    theta = rng.uniform(0.1, 1.0, term.structure.n_parameters(term.size))
    factor = term.structure.factor(theta, term.size)
    return factor @ factor.T


def term_covariances(term: Term, first: IntArray, second: IntArray, matrices: list[FloatArray]) -> list[FloatArray]:
    """Return what a term gives to some pairs of rows within its replicates, for each of some values of D."""
    left = term.rows.matrix.take(first).to_sparse().toarray()
    right = term.rows.matrix.take(second).to_sparse().toarray()
    together = term.rows.codes[first] == term.rows.codes[second]
    return [together * ((left @ matrix) * right).sum(axis=1) for matrix in matrices]


def residual_covariances(residual: Residual, first: IntArray, second: IntArray, rng: np.random.Generator) -> FloatArray:
    """Return the covariances of some pairs of rows under a member of `residual=`."""
    rows = residual.fitted_rows
    # Large enough that correlations over several steps do not vanish.
    theta = rng.uniform(0.4, 1.0, residual.n_parameters)
    together = rows.groups[first] == rows.groups[second]
    return together * residual.between(theta, rows, first, second)
