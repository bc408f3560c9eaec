"""The fitted effects' posterior from the sums by cell: S = (G⁻¹ + A)⁻¹ and F = SB.

G is the effects' prior covariance, A = Z'WZ and B = Z'WX. The weights W are those at the estimates.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from glmmcov._arrays import FloatArray, IntArray, batches, dense, submatrix
from glmmcov.design import Design
from glmmcov.design.matrices.model_matrix import entry_pairs
from glmmcov.engines import Estimates
from glmmcov.engines.from_estimates import at_estimates, open_problem, position_at
from glmmcov.inference.posterior.fitted import FittedEffects
from glmmcov.inference.posterior.samplers import Following, Rooted, Sampler, used_columns
from glmmcov.likelihood.effects.covariance import Covariance
from glmmcov.likelihood.effects.factorization import Factorization
from glmmcov.likelihood.laplace.working_model import WorkingModel
from glmmcov.likelihood.linalg.batched import block_diagonal, matrix_power, product, symmetric_root

# Up to this many effects, a dense root costs less than looking for anything better.
_FEW_EFFECTS = 100
# A dense root of more effects than this would take over 200 MB.
_MOST_IN_ROOT = 5000
# Costs in floating-point operations: of one standard normal, and of a symmetric root over the cube of its size.
_NORMAL_WORK = 300.0
_ROOT_WORK = 20.0


@dataclass(frozen=True, eq=False)
class GivenOthers:
    """An independent term's effects given all other terms'. Its replicates are then independent of each other.

    With u₁ for the term and u₂ for the others, the covariance is S₁ = (D⁻¹ + A₁₁)⁻¹ and the mean moves by −S₁A₁₂Δu₂.

    Attributes
    ----------
    root
        Of S₁, which is block diagonal.
    weights
        A₁₂, with a column for every effect and zeros in the term's own.
    """

    root: sparse.csr_array
    weights: sparse.csr_array

    def slopes(self, loadings: sparse.csr_array) -> sparse.csr_array:
        """Return the regression of z'u₁ on all the effects, for each row z."""
        return -(loadings @ self.root @ self.root.T) @ self.weights


class CellEffects(FittedEffects):
    """For a fit whose rows are independent given the effects, in the internal units of its search."""

    def __init__(
        self,
        estimates: Estimates,
        model: WorkingModel,
        covariances: Sequence[Covariance],
        factorization: Factorization,
        mean: FloatArray | None = None,
    ) -> None:
        self.layout = model.problem.layout
        super().__init__(estimates, [term.basis for term in self.layout.terms])
        self._model = model
        self._covariances = covariances
        self._factorization = factorization
        self._mean = mean

    @classmethod
    def of(cls, design: Design, estimates: Estimates) -> "CellEffects":
        """Return them at a fit's estimates, from a pass over its rows or from the sums that it has saved."""
        with at_estimates(design, estimates) as working:
            mean = working.effects + working.tilt_shift if design.has_normal_effects else None
            return cls(estimates, working.model.without_rows(), working.covariances, working.factorization, mean)

    def at(self, estimates: Estimates) -> "CellEffects":
        """Return them at other values of the variance parameters. The sums are kept, so no row is read."""
        model = self._model
        covariances = []
        for covariance, term in zip(self._covariances, estimates.terms, strict=True):
            factor = np.linalg.solve(covariance.term.basis, term.factor)
            covariances.append(replace(covariance, dependence=term.dependence).held_at(factor))
        with open_problem(model.problem.design, known=model) as problem:
            other = CellEffects(estimates, model, covariances, problem.factorize(model.sums, covariances))
        other.to_user = self.to_user
        return other

    @property
    def mean(self) -> FloatArray:
        """The effects' mean, as far as Laplace's method knows it, and otherwise their modes."""
        return position_at(self._model.problem, self.estimates).effects if self._mean is None else self._mean

    def times(self, vectors: FloatArray) -> FloatArray:
        """Return S times the columns of a matrix."""
        return self._factorization.times_s(vectors)

    def covariance(self, places: IntArray) -> FloatArray:
        """Return S among some effects, at the cost of a solve for each."""
        return submatrix(self.times, self.layout.n_effects, places)

    def falls(self, places: IntArray, directions: FloatArray | None = None) -> FloatArray:
        """Return some rows of SB, times any directions."""
        problem = self._model.problem
        count = len(self.estimates.beta) if directions is None else directions.shape[1]
        falls = np.empty((len(places), count))
        for run in batches(count if len(places) else 0, self.layout.n_effects):
            width = run.stop - run.start
            steps = np.eye(count, width, k=-run.start) if directions is None else directions[:, run]
            pulls = self._model.cross @ problem.design.basis.from_user(steps)
            falls[:, run] = self.times(dense(pulls))[places]
        return falls

    def variances(self, loadings: sparse.csr_array) -> FloatArray:
        """Return z'Sz for each row z, from the entries of S that join two of the row's effects."""
        if not loadings.nnz:
            return np.zeros(loadings.shape[0])
        if (known := self._factorization.row_variances(loadings)) is not None:
            return known
        used, narrow = used_columns(loadings)
        n_pairs = (np.diff(loadings.indptr).astype(float) ** 2).sum()
        if n_pairs > loadings.shape[0] * len(used) and len(used) <= _MOST_IN_ROOT:  # as for a place among many others
            covariance = self.covariance(used)
            runs = batches(loadings.shape[0], len(used))
            return np.concatenate([np.vecdot(narrow[run] @ covariance, narrow[run].toarray()) for run in runs])
        row, first, second = entry_pairs(loadings, loadings)
        entries = self._entries(loadings.indices[first], loadings.indices[second])
        return np.bincount(row, loadings.data[first] * loadings.data[second] * entries, minlength=loadings.shape[0])

    def _entries(self, rows: IntArray, columns: IntArray) -> FloatArray:
        """Return entries of S: from its diagonal blocks, which the factorization has, or else by solving."""
        entries = np.zeros(len(rows))
        outside = np.ones(len(rows), dtype=bool)
        for term, blocks in zip(self.layout.terms, self._factorization.variances, strict=True):
            row = rows - term.effects.start
            column = columns - term.effects.start
            in_term = (row >= 0) & (rows < term.effects.stop)
            inside = in_term & (row // term.width == column // term.width)
            entries[inside] = blocks.reshape(-1, term.width)[row[inside], column[inside] % term.width]
            outside &= ~inside
        entries[outside] = self._solved_entries(rows[outside], columns[outside])
        return entries

    def _solved_entries(self, rows: IntArray, columns: IntArray) -> FloatArray:
        """Return entries of S. It is symmetric, so each pair is solved for the effect that has more pairs."""
        n_effects = self.layout.n_effects
        priority = np.bincount(rows, minlength=n_effects) + np.arange(n_effects) / n_effects  # places break ties
        swap = priority[rows] > priority[columns]
        rows, columns = np.where(swap, columns, rows), np.where(swap, rows, columns)
        distinct, which = np.unique(columns, return_inverse=True)
        entries = np.zeros(len(rows))
        for run in batches(len(distinct), n_effects):
            units = np.zeros((n_effects, run.stop - run.start))
            units[distinct[run], np.arange(units.shape[1])] = 1.0
            here = (which >= run.start) & (which < run.stop)
            entries[here] = self.times(units)[rows[here], which[here] - run.start]
        return entries

    def sampler(self, places: IntArray, draws: int) -> Sampler:
        """Return an exact sampler. Where one independent term has many of the effects, it is drawn last."""
        counts = np.zeros(len(self.layout.terms), dtype=int)
        for position, term in enumerate(self.layout.terms):
            if self.estimates.terms[position].dependence.independent:
                counts[position] = np.count_nonzero((places >= term.effects.start) & (places < term.effects.stop))
        if counts.max(initial=0) <= _FEW_EFFECTS:
            return self._all_at_once(places, draws)
        position = int(counts.argmax())
        given_others = self.given_others(position)
        chosen = sparse.eye_array(self.layout.n_effects, format="csr")[places]
        of_term = chosen[:, self.layout.terms[position].effects]
        of_others = sparse.diags_array(1.0 - of_term.sum(axis=1)) @ chosen
        others, slopes = used_columns(of_others + given_others.slopes(of_term))
        _, local_root = used_columns(of_term @ given_others.root)
        return Following(slopes, self._all_at_once(others, draws), Rooted(local_root))

    def _all_at_once(self, places: IntArray, draws: int) -> Sampler:
        """Return the cheaper of two samplers: one solves once for each effect, and the other once for each draw."""
        size = len(places)
        solve = self._factorization.solver.column_work
        by_root = size * solve + _ROOT_WORK * size**3 + draws * size * (2 * size + _NORMAL_WORK)
        by_perturbation = draws * (2 * solve + _NORMAL_WORK * (self.layout.n_effects + self.layout.n_cells))
        if size <= _FEW_EFFECTS or (size <= _MOST_IN_ROOT and by_root < by_perturbation):
            return Rooted(symmetric_root(self.covariance(places)))
        return _Perturbed(self, places)

    def given_others(self, position: int) -> GivenOthers:
        """Return the distribution of an independent term's effects given those of the other terms."""
        term = self.layout.terms[position]
        weights = self.layout.assembled(self._factorization.weights)[term.effects].tocoo()
        column = weights.col - term.effects.start
        within = (column >= 0) & (weights.col < term.effects.stop)
        blocks = np.zeros((term.n_blocks, term.width, term.width))
        blocks.reshape(-1, term.width)[weights.row[within], column[within] % term.width] = weights.data[within]

        # S₁ = Λ(I + Λ'A₁₁Λ)⁻¹Λ', which needs no inverse of D.
        factors = np.tile(self._prior_roots[position], (term.shape[0], 1, 1))
        system = np.eye(term.width) + product(product(factors, blocks), factors)
        root = block_diagonal(product(factors, matrix_power(system, -0.5)))
        across = (weights.data[~within], (weights.row[~within], weights.col[~within]))
        return GivenOthers(root, sparse.csr_array(across, weights.shape))

    @cached_property
    def _prior_roots(self) -> list[FloatArray]:
        """Each term's symmetric Λ, by parts."""
        return [symmetric_root(covariance.matrix) for covariance in self._covariances]

    @cached_property
    def _weight_roots(self) -> FloatArray:
        """The root of each cell's weights. A negative one, which an outlier of a t family can have, counts as zero."""
        return matrix_power(self._factorization.weights, 0.5)

    def perturbed(self, rng: np.random.Generator, count: int) -> FloatArray:
        """Return draws of all the errors. With v ~ N(0, G) and a ~ N(0, A), v + S(a − Av) has the covariance S."""
        layout = self.layout
        standard = rng.standard_normal((layout.n_effects, count))
        for term, fitted in zip(layout.terms, self.estimates.terms, strict=True):
            term.view(standard)[...] = fitted.dependence.correlated(term.view(standard))
        prior = layout.by_term(self._prior_roots)(standard)
        by_cell = rng.standard_normal((layout.n_cells, layout.n_features, count))
        pull = layout.collect(product(self._weight_roots, by_cell))
        return prior + self.times(pull - self._factorization.times_a(prior))


@dataclass(frozen=True, eq=False)
class _Perturbed:
    """Some of the effects, taken from draws of them all."""

    effects: CellEffects
    places: IntArray

    @property
    def root(self) -> FloatArray:
        return symmetric_root(self.effects.covariance(self.places))

    def draw(self, rng: np.random.Generator, count: int) -> FloatArray:
        layout = self.effects.layout
        draws = np.empty((len(self.places), count))
        for run in batches(count, layout.n_effects + layout.n_cells * layout.n_features):
            draws[:, run] = self.effects.perturbed(rng, run.stop - run.start)[self.places]
        return draws
