"""Scenarios for a book: what each obligor's η is made of, and draws of the parts that obligors share."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from glmmcov._arrays import BoolArray, FloatArray, IntArray, Matrix
from glmmcov.errors import ModelError, listing
from glmmcov.inference.posterior import (
    JointEffects,
    NewReplicates,
    Selection,
    linear_predictor,
    linear_predictors,
    prior_variance,
)
from glmmcov.risk.book import Book
from glmmcov.risk.events import Events
from glmmcov.risk.held import Hold, MixtureHold, Stress, holds
from glmmcov.risk.uncertainty import Posteriors

# An error of η this large comes from a coefficient that has run off.
_SEPARATED_ERROR = 10.0
# With this many replicates, a term's standard deviations are known to a few percent.
_WELL_ESTIMATED = 1000
# A posterior is kept for each draw of the parameters while all of them together have at most this many effects.
_MOST_KEPT = 2_000_000


@dataclass(frozen=True)
class Draws:
    """Some draws, with a column for each: of each segment's effect, and of the errors that obligors are exposed to."""

    effects: FloatArray
    errors: FloatArray


@dataclass(frozen=True, eq=False)
class _AtParameters:
    """The book's effects at one value of the variance parameters, with what the stresses do to them."""

    joint: JointEffects
    holds: list[Hold | MixtureHold]


class Scenarios:
    """η is `eta`, plus the effect of the obligor's segment, plus `exposed` times the errors, plus noise of its own.

    Obligors with the same loadings on every shared effect form a segment. An effect that only one obligor bears is
    split in two. Its regression on the shared effects goes into `exposed`, beside any covariates that carry β's
    error. What is left is independent of all else, and its variance is in `private`.

    Where several predictors vary, `eta` and `segment` have a leading axis for them, `exposed` has each one's rows in
    turn, and nothing is private.

    Parameters
    ----------
    draws
        About how many scenarios will be drawn.
    """

    def __init__(self, posteriors: Posteriors, book: Book, stresses: dict[int, Stress], draws: int) -> None:
        self.posteriors = posteriors
        self.design = posteriors.fitted.design
        self.estimates = posteriors.fitted.estimates
        self.book = book
        self.events = Events.of(self.design, self.estimates.family, book.rows.submatrices)
        at_modes = linear_predictors if self.events.are_several else linear_predictor
        self.eta = at_modes(self.estimates, book.rows, conditional=True)
        self.private = np.zeros(len(book.counts))
        self._stresses = stresses
        self._draws_each = draws // max(len(posteriors.draws), 1)
        self._refuse_separation()

        self._placements = list(book.rows.terms)
        self._levels = list(book.levels)
        self._set_new_apart()
        on_beta, ties = self._set_known_apart()
        tied = np.unique(ties.indices)
        shared = replace(book.rows, terms=self._placements)
        self.selection, loadings = Selection.of(self.design, shared, self._levels, further=tied)
        if self.events.are_several:
            loadings = self.selection.by_predictor(self.design, loadings)
        self._tied = np.searchsorted(self.selection.known, tied)
        self.exposed = sparse.hstack([sparse.csr_array(on_beta), ties[:, tied]], format="csr")

        keys = loadings @ np.random.default_rng(0).random(loadings.shape[1])  # equal rows get equal keys
        _, first, segment = np.unique(keys, return_index=True, return_inverse=True)
        self.segment = segment.reshape(self.eta.shape)
        self.n_segments = len(first)
        self._loadings = loadings[first]
        self._steps = {position: self._steps_of_new(position) for position in stresses}
        self._fitted = posteriors.fitted.joint(self.selection, draws)
        self._kept: dict[int | None, _AtParameters] = {}

    def _refuse_separation(self) -> None:
        """Raise an error if β's errors are to be counted, and the book depends on a coefficient that has none."""
        if not (self.posteriors.are_mixed and self.estimates.separated):
            return
        of_beta, _ = self.posteriors.fitted.variances(self.book.rows)
        if (of_beta > _SEPARATED_ERROR**2).any():
            raise ModelError(
                "uncertainty= needs the errors of the fixed effects, but the book's risk rests on the separation in "
                f"{listing(self.estimates.separated)}, which has none. Merge the levels concerned, and fit again."
            )

    def _alone(self, position: int) -> BoolArray:
        """Return which obligors have a replicate of a term to themselves, so that its effects can be averaged over.

        That needs a default, which its chance describes, and a term that is normal and independent. It is done at
        the estimate of D, so when the parameters are drawn it also needs a D that is well known.
        """
        term = self.design.terms[position]
        is_known = not self.posteriors.are_mixed or term.n_replicates >= _WELL_ESTIMATED
        is_plain = self.events.add_up and self.events.are_defaults and not self.events.are_several
        if not (is_plain and term.dependence.independent and is_known):
            return np.zeros(len(self.book.counts), dtype=bool)
        levels = self.book.levels[position]
        return np.bincount(levels, self.book.counts)[levels] <= 1

    def _stop_sharing(self, position: int, rows: BoolArray) -> None:
        """Take some rows' effects of one term out of those that are drawn."""
        placement = self._placements[position]
        self._placements[position] = replace(placement, codes=np.where(rows, -1, placement.codes))
        self._levels[position] = np.where(rows, -1, self._levels[position])

    def _set_new_apart(self) -> None:
        """Make private the effects of new replicates that have one obligor."""
        for position, placement in enumerate(self.book.rows.terms):
            fitted = self.estimates.terms[position]
            if position in self._stresses or fitted.distribution is not None:
                continue
            if (rows := self._alone(position) & (placement.codes < 0)).any():
                self.private += prior_variance(self.design.terms[position], fitted, placement, rows)
                self._stop_sharing(position, rows)

    def _set_known_apart(self) -> tuple[Matrix, sparse.csr_array]:
        """Make private what can be of known replicates that have one obligor. Return the slopes on β and the effects.

        The replicates of a term are independent only given all other terms, so this is for the term that has most.
        """
        rows = self.book.rows
        with_beta = self.posteriors.are_mixed
        on_beta = sparse.csr_array((self.eta.size, 0))
        if with_beta:
            places = range(len(self.eta)) if self.events.are_several else [0]
            on_beta = sparse.vstack([rows.fixed.of_predictors(place).to_sparse() for place in places], format="csr")
        alone = [self._alone(position) & (placement.codes >= 0) for position, placement in enumerate(rows.terms)]
        if not any(marks.any() for marks in alone):
            return on_beta, sparse.csr_array((self.eta.size, 0))
        position = int(np.argmax([marks.sum() for marks in alone]))
        placement = rows.terms[position]
        only_alone = replace(placement, codes=np.where(alone[position], placement.codes, -1))
        apart = self.posteriors.fitted.apart(position, only_alone, with_beta)
        self.private += apart.variance
        self._stop_sharing(position, alone[position])
        return on_beta if apart.on_beta is None else on_beta + apart.on_beta, apart.on_effects

    def _steps_of_new(self, position: int) -> IntArray:
        """Return the period of each new replicate of a term that is stressed."""
        new, codes = NewReplicates.of(self._placements[position], self._levels[position])
        if not new.count:
            term = self.design.terms[position]
            raise ModelError(
                f"A stress holds new draws of {term.key}, but the book has only levels of {term.replicates.name!r} "
                "that the fit has seen. Drop that column."
            )
        steps = np.empty(new.count, dtype=int)
        steps[codes[codes >= 0]] = self.book.steps[codes >= 0]
        return steps

    def _at(self, number: int | None) -> _AtParameters:
        """Return the effects at one draw of the parameters, or with None at the estimates."""
        if number not in self._kept:
            n_effects = sum(term.modes.size for term in self.estimates.terms) + len(self.selection)
            if len(self._kept) * n_effects > _MOST_KEPT:
                self._kept.clear()
            joint = self._fitted
            if number is not None:
                joint = self.posteriors.drawn(number).joint(self.selection, self._draws_each)
            found = []
            for position, stress in self._stresses.items():
                found += holds(stress, position, self._steps[position], joint, self._fitted)
            self._kept[number] = _AtParameters(joint, found)
        return self._kept[number]

    def draw(self, rng: np.random.Generator, count: int, stratum: float | None = None) -> Draws:
        """Return some scenarios, which share one value of the variance parameters.

        `stratum`, from 0 to 1, chooses that value among the draws of it. By default it is chosen at random.
        """
        # The parameters have a stream of their own, so that a seed gives the same shocks with and without them.
        (of_parameters,) = rng.spawn(1)
        at = self._at(self.posteriors.number_at(of_parameters.random() if stratum is None else stratum))
        scales = self.posteriors.shock_scales(of_parameters, count)
        periods = [position for position, is_period in enumerate(self.book.periods) if is_period]
        effects = at.joint.draw(rng, count, None if scales is None else dict.fromkeys(periods, scales))
        for hold in at.holds:
            hold.apply(effects, rng)
        effects -= self._fitted.mean[:, None]
        errors = np.zeros((0, count))
        if self.posteriors.are_mixed:
            standard = of_parameters.standard_normal((at.joint.beta_root.shape[1], count))
            errors, moves = at.joint.beta_errors(standard)
            errors += (at.joint.estimates.beta - self.estimates.beta)[:, None]
            effects += moves
        return Draws(self._loadings @ effects, np.vstack([errors, effects[self._tied]]))

    def shared_predictors(self, draws: Draws, rows: IntArray | slice) -> FloatArray:
        """Return some rows' η in some scenarios, without their private noise, as (rows, scenarios)."""
        eta = self.eta[..., rows, None] + draws.effects[self.segment[..., rows]]
        if draws.errors.size:
            eta += (self.exposed_of(rows) @ draws.errors).reshape(eta.shape)
        return eta

    def exposed_of(self, rows: IntArray | slice) -> sparse.csr_array:
        """Return some obligors' rows of `exposed`, predictor by predictor."""
        if not self.events.are_several:
            return self.exposed[rows]
        n_obligors = self.eta.shape[1]
        starts = n_obligors * np.arange(len(self.eta))
        return self.exposed[np.add.outer(starts, np.arange(n_obligors)[rows]).ravel()]

    def predictors(self, rng: np.random.Generator, draws: Draws, rows: IntArray | slice) -> FloatArray:
        """Return them with that noise."""
        eta = self.shared_predictors(draws, rows)
        if self.private[rows].any():
            eta += np.sqrt(self.private[rows, None]) * rng.standard_normal(eta.shape)
        return eta

    def shared_root(self) -> sparse.csr_array:
        """Return R for which η is `eta` + Rz + the private noise: with no stress, and at the estimate of D."""
        joint = self._fitted
        effects = joint.root
        errors = sparse.csr_array((0, effects.shape[1]))
        if self.posteriors.are_mixed:
            of_beta, moves = joint.beta_errors(np.eye(joint.beta_root.shape[1]))
            unmoved = sparse.csr_array((len(of_beta), effects.shape[1]))
            errors = sparse.hstack([unmoved, sparse.csr_array(of_beta)], format="csr")
            effects = sparse.hstack([effects, sparse.csr_array(moves)], format="csr")
        errors = sparse.vstack([errors, effects[self._tied]], format="csr")
        return (self._loadings @ effects)[self.segment.ravel()] + self.exposed @ errors
