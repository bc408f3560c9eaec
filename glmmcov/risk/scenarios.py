"""Scenarios for a book: what each obligor's η is made of, and draws of the parts that obligors share."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg, sparse

from glmmcov._arrays import BoolArray, FloatArray, IntArray, submatrix
from glmmcov.design import Design, Term
from glmmcov.design.terms.random_term import TermRows
from glmmcov.engines import Estimates, TermEstimates
from glmmcov.engines.from_estimates import at_estimates
from glmmcov.errors import ModelError, listing
from glmmcov.inference.predict import (
    known_loadings,
    linear_predictor,
    mode_sensitivity,
    posterior_forms,
    prior_variance,
)
from glmmcov.inference.variance_components import SearchErrors
from glmmcov.likelihood.laplace.working_model import WorkingPoint
from glmmcov.likelihood.linalg.batched import block_diagonal, symmetric_root
from glmmcov.risk.book import Book
from glmmcov.risk.sources import (
    Forecast,
    Fresh,
    Posterior,
    Source,
    Stress,
    root_in_any_units,
)

# More known effects than this are drawn block by block, without their posterior correlation between terms.
_MOST_JOINT = 1500
# An error of η this large comes from a coefficient that has run off.
_SEPARATED_ERROR = 10.0


@dataclass(frozen=True)
class Draws:
    """Some draws of each segment's effect and of β's standardised error, with a column for each."""

    effects: FloatArray
    errors: FloatArray


class Scenarios:
    """η is `eta`, plus the effect of the obligor's segment, plus `exposed` times β's error, plus noise of its own.

    Obligors with the same loadings on every shared effect form a segment. An effect that only one
    obligor bears is part of its own noise, whose variance is in `private`.

    With `uncertainty` and `student`, each drawn D is also scaled as by Student's t. From few replicates the
    estimate of D is too small and its error is skewed, and the normal approximation has neither.
    """

    def __init__(
        self,
        design: Design,
        estimates: Estimates,
        book: Book,
        stresses: dict[int, Stress],
        uncertainty: bool,
        student: bool = False,
    ) -> None:
        self.design, self.estimates, self.book, self.stresses = design, estimates, book, stresses
        self.sources: list[Source] = []
        self._freedom = [_freedom(design, term) if student else None for term in design.terms]
        self.eta, self.private = linear_predictor(estimates, book.rows, False), np.zeros(len(book.amounts))
        self.exposed = book.rows.fixed.to_sparse().toarray() if uncertainty else np.zeros((len(self.eta), 0))
        self._errors = (
            SearchErrors(design, estimates) if uncertainty and design.terms and not estimates.network else None
        )
        for k, placement in enumerate(book.rows.terms):
            if placement.times is None:
                self._add_new_levels(k, placement)
        if any(placement.times is not None or (placement.codes >= 0).any() for placement in book.rows.terms):
            with at_estimates(design, estimates) as working:
                self._add_known_levels(working)
        if uncertainty:
            self.exposed = self.exposed @ root_in_any_units(estimates.vcov, estimates.matching_root)
        if estimates.separated and (np.linalg.norm(self.exposed, axis=1) > _SEPARATED_ERROR).any():
            raise ModelError(
                f"uncertainty=True needs the errors of the fixed effects, but the book's risk rests on the separation "
                f"in {listing(estimates.separated)}, which has none. Merge the levels concerned, and fit again."
            )
        rng = np.random.default_rng(0)  # equal rows get equal keys
        keys = sum(
            (part.loadings @ rng.random(part.loadings.shape[1]) for part in self.sources), np.zeros(len(self.eta))
        )
        _, first, self.segment = np.unique(keys, return_index=True, return_inverse=True)
        self.n_segments, self._loadings = len(first), [source.loadings[first] for source in self.sources]

    def _alone(self, term: int) -> BoolArray:
        """Return which obligors share their replicate with no other."""
        levels = self.book.levels[term]
        return np.bincount(levels, self.book.counts)[levels] <= 1

    def _add_new_levels(self, k: int, placement: TermRows) -> None:
        term, fitted, new = self.design.terms[k], self.estimates.terms[k], placement.codes < 0
        if k in self.stresses and not new.any():
            raise ModelError(_NOTHING_TO_STRESS.format(term.key, term.replicates.name))
        if k not in self.stresses and fitted.distribution is None and self._errors is None:
            self.private += prior_variance(term, fitted, placement, new & self._alone(k))
            new &= ~self._alone(k)
        if new.any():
            used, first, codes = np.unique(self.book.levels[k][new], return_index=True, return_inverse=True)
            placed = np.full(len(new), -1)
            placed[new] = codes
            loadings = replace(placement, codes=placed).to_sparse(len(used))
            self.sources.append(Fresh(loadings, k, fitted, self.stresses.get(k), self.book.steps[new][first]))

    def _add_known_levels(self, working: WorkingPoint) -> None:
        problem, placements = working.model.problem, self.book.rows.terms
        alone, shared = [], []
        for k, (placement, fitted) in enumerate(zip(placements, self.estimates.terms, strict=True)):
            codes = placement.codes
            if placement.times is None:
                self.eta += placement.dot(fitted.modes)
            else:
                self._add_forecast(k, placement.times, working)
                codes = np.full(len(codes), -1)
            alone.append(replace(placement, codes=np.where(self._alone(k), codes, -1), times=None))
            shared.append(replace(placement, codes=np.where(self._alone(k), -1, codes), times=None))
        self.private += posterior_forms(known_loadings(problem, self.estimates, alone), working.factorization)
        loadings = known_loadings(problem, self.estimates, shared)
        used = np.unique(loadings.indices)
        if len(used) > _MOST_JOINT:
            stacks = (blocks.reshape(-1, *blocks.shape[2:]) for blocks in working.factorization.variances)
            root = sparse.csr_array(sparse.block_diag([block_diagonal(symmetric_root(x)) for x in stacks]))[used]
            self.sources.append(Posterior(loadings[:, used], root[:, np.unique(root.indices)]))
        elif len(used):
            root = symmetric_root(submatrix(working.factorization.times_s, len(working.effects), used))
            self.sources.append(Posterior(loadings[:, used], root))
        if self.exposed.size:  # the estimates of known levels move against an error in β
            loadings = known_loadings(problem, self.estimates, placements)
            used = np.unique(loadings.indices)
            self.exposed -= loadings[:, used] @ mode_sensitivity(working, used)

    def _add_forecast(self, k: int, times: FloatArray, working: WorkingPoint) -> None:
        term, fitted = self.design.terms[k], self.estimates.terms[k]
        assert fitted.chain is not None
        times, first, codes = np.unique(times, return_index=True, return_inverse=True)
        steps = np.where(np.isin(times, fitted.chain.times), -1, self.book.steps[first])
        if k in self.stresses and (steps < 0).all():
            raise ModelError(_NOTHING_TO_STRESS.format(term.key, term.replicates.name))
        loadings = replace(self.book.rows.terms[k], codes=codes).to_sparse(len(times))
        self.sources.append(Forecast.of(working, loadings, k, fitted, self.stresses.get(k), times, steps))

    def _parameters(self, rng: np.random.Generator) -> list[TermEstimates]:
        """Return the terms' parameters: their estimates, or one draw from the normal approximation of their errors."""
        if (errors := self._errors) is None:
            return list(self.estimates.terms)
        step, terms = symmetric_root(errors.matrix) @ rng.standard_normal(len(errors.matrix)), []
        for k, fitted in enumerate(self.estimates.terms):
            covariance, at, freedom = errors.covariances[k], errors.slices.terms[k], self._freedom[k]
            # D moves along its tangents. θ's own errors are unbounded near a variance of zero, or where factors
            # trade off, and the curvature of D in θ would turn them into huge variances.
            roots = symmetric_root(covariance.matrix + np.tensordot(step[at], covariance.dD_dtheta, 1))
            factor = covariance.term.basis @ linalg.block_diag(*roots)
            if freedom is not None:
                factor = factor * np.sqrt(len(fitted.modes) / rng.chisquare(freedom))
            square = fitted.separation * (fitted.separation + 2 * errors.separations[k] @ step)
            separation = np.sign(fitted.separation) * np.sqrt(max(square, 0.0))
            parts = fitted.rank, fitted.modes, fitted.mode_sd, fitted.distribution, separation
            terms.append(
                TermEstimates.from_scale(factor, *parts).with_dependence(covariance.moved(step[at]).dependence)
            )
        return terms

    def draw(self, rng: np.random.Generator, count: int) -> Draws:
        """Return some scenarios. They share one value of D."""
        terms, effects = self._parameters(rng), np.zeros((self.n_segments, count))
        for source, loadings in zip(self.sources, self._loadings, strict=True):
            effects += loadings @ source.draw(rng, count, terms)
        return Draws(effects, rng.standard_normal((self.exposed.shape[1], count)))

    def predictors(self, rng: np.random.Generator, draws: Draws, rows: IntArray | slice) -> FloatArray:
        """Return some rows' η in some scenarios, as (rows, scenarios)."""
        eta = self.eta[rows, None] + draws.effects[self.segment[rows]]
        if draws.errors.size:
            eta += self.exposed[rows] @ draws.errors
        if self.private[rows].any():
            eta += np.sqrt(self.private[rows, None]) * rng.standard_normal(eta.shape)
        return eta


_NOTHING_TO_STRESS = (
    "given= stresses new draws of {}, but the book has only levels of {!r} that the fit has seen. Drop that column."
)


def _freedom(design: Design, term: Term) -> int:
    """Return the replicates that are left after the intercept, the covariates that vary only between them, and ρ."""
    return max(term.n_replicates - 1 - len(design.replicate_level_columns(term)) - (term.times is not None), 2)
