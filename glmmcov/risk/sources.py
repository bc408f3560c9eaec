"""The random effects that move a book: new draws, known levels, and forecasts of a serial term."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
from scipy import sparse, special

from glmmcov._arrays import FloatArray, IntArray, Matrix, submatrix
from glmmcov.engines import TermEstimates
from glmmcov.likelihood.laplace.working_model import WorkingPoint
from glmmcov.likelihood.linalg.batched import symmetric_root

# Where standard deviations differ by more than this, rounding may swamp a covariance's small eigenvalues.
_UNEVEN = 1e3


@dataclass(frozen=True, eq=False)
class Stress:
    """The places in D that are held, and their sizes in standard deviations, as (periods, places). NaN is free."""

    places: IntArray
    sizes: FloatArray

    def at(self, step: int, fitted: TermEstimates) -> tuple[IntArray, FloatArray]:
        """Return the places that are held in one period, and their values under one value of D."""
        held = ~np.isnan(self.sizes[step])
        return self.places[held], np.sqrt(np.diag(fitted.covariance))[self.places[held]] * self.sizes[step, held]


@dataclass(frozen=True, eq=False)
class Law:
    """One period's effects as a mixture of normals. Each has a share, a mean, and a factor on the deviations."""

    covariance: FloatArray
    components: list[tuple[float, FloatArray, float]]


def fresh_law(fitted: TermEstimates, stress: Stress | None, step: int) -> Law:
    """Return the distribution of a new replicate's effects."""
    places, values = (np.zeros(0, dtype=int), np.zeros(0)) if stress is None else stress.at(step, fitted)
    gain, covariance = _regression(fitted.scale_factor @ fitted.scale_factor.T, places)
    shares, scales, shifts = _latent(fitted, places, values)
    means = [shift + gain @ (values - shift) for shift in fitted.separation * shifts]
    return Law(covariance, list(zip(shares, means, scales, strict=True)))


def _regression(covariance: FloatArray, places: IntArray) -> tuple[FloatArray, FloatArray]:
    """Return the slopes of all the effects on some, and the covariance that is left."""
    if not len(places):
        return np.zeros((len(covariance), 0)), covariance
    sd = np.sqrt(np.diag(covariance)[places])
    among = covariance[np.ix_(places, places)] / np.outer(sd, sd)
    gain = covariance[:, places] / sd @ np.linalg.pinv(among, hermitian=True, rtol=1e-9) / sd
    return gain, covariance - gain @ covariance[places]


def _latent(fitted: TermEstimates, places: IntArray, values: FloatArray) -> tuple[FloatArray, FloatArray, FloatArray]:
    """Return the shares of scales and shifts given a stress: under a t, a bad value makes a large scale likely."""
    if fitted.distribution is None:
        return np.ones(1), np.ones(1), np.zeros(1)
    nodes, shares = fitted.distribution.nodes()
    scale, shift = fitted.distribution.scale_and_shift(nodes)
    if not len(places):
        return shares, scale, shift
    inverse = np.linalg.pinv(fitted.scale_factor[places], rtol=3e-5)
    distances = (((values - fitted.separation * shift[:, None]) @ inverse.T) ** 2).sum(axis=1)
    logs = np.log(shares) - distances / (2 * scale**2) - np.linalg.matrix_rank(inverse) * np.log(scale)
    return special.softmax(logs), scale, shift


def root_in_any_units(covariance: FloatArray, factor: FloatArray | None = None) -> FloatArray:
    """Return `symmetric_root` of a covariance in the user's units: from a factor of it, or from its correlations."""
    if factor is None:
        sd = np.sqrt(np.maximum(np.diag(covariance), 0.0))
        if not (_UNEVEN * sd[sd > 0] < sd.max(initial=0.0)).any():
            return symmetric_root(covariance)
        scale = np.outer(sd, sd)
        factor = sd[:, None] * symmetric_root(np.divide(covariance, scale, out=np.zeros_like(scale), where=scale > 0))
    left, _, right = np.linalg.svd(factor)
    return factor @ (left @ right).T  # a rotation, so still a factor, however inexact the SVD is


def _held(noise: FloatArray, drawn: FloatArray, fitted: FloatArray, places: IntArray, values: FloatArray) -> FloatArray:
    """Return draws of N(0, `drawn`), with the effects along their last axis, made conditional on a stress.

    A drawn covariance may make the stressed groups nearly collinear, and its regression on them would then
    explode. So in directions where they vary less than they do in the fitted one, that one's regression takes over.
    """
    inverse = partial(np.linalg.pinv, hermitian=True, rtol=1e-9)
    sd, fitted_sd = (np.sqrt(np.maximum(np.diag(matrix), 1e-200)) for matrix in (drawn, fitted))
    rows, fitted_rows = drawn[places] / sd / sd[places, None], fitted[places] / fitted_sd / fitted_sd[places, None]
    among, fitted_among = rows[:, places], fitted_rows[:, places]
    excess, directions = np.linalg.eigh(among - fitted_among)
    gain = inverse(fitted_among) @ fitted_rows
    gain += inverse(fitted_among + directions * np.maximum(excess, 0.0) @ directions.T) @ (rows - among @ gain)
    return noise + (values / sd[places] @ gain - noise[..., places] / sd[places] @ inverse(among) @ rows) * sd


@dataclass(frozen=True, eq=False)
class Source(ABC):
    """Some effects, and each obligor's loadings on them."""

    loadings: sparse.csr_array

    @abstractmethod
    def draw(self, rng: np.random.Generator, count: int, terms: Sequence[TermEstimates]) -> FloatArray:
        """Return draws as (effects, count), under some values of the terms' parameters."""

    @abstractmethod
    def as_normal(self) -> tuple[FloatArray, Matrix]:
        """Return the effects' mean and a root of their covariance, at the estimates and with no stress."""


@dataclass(frozen=True, eq=False)
class Posterior(Source):
    """How far known levels may be from their estimates."""

    root: Matrix

    def draw(self, rng: np.random.Generator, count: int, terms: Sequence[TermEstimates]) -> FloatArray:
        """Return normal draws."""
        return self.root @ rng.standard_normal((self.root.shape[1], count))

    def as_normal(self) -> tuple[FloatArray, Matrix]:
        """Return no mean, and the root."""
        return np.zeros(self.root.shape[0]), self.root


@dataclass(frozen=True, eq=False)
class Fresh(Source):
    """New, independent replicates of one term. `steps` has the period of each."""

    term: int
    fitted: TermEstimates
    stress: Stress | None
    steps: IntArray

    def draw(self, rng: np.random.Generator, count: int, terms: Sequence[TermEstimates]) -> FloatArray:
        """Return draws from the term's distribution."""
        term_fit = terms[self.term]
        steps = self.steps if self.stress else np.zeros_like(self.steps)
        effects = np.empty((count, len(steps), len(term_fit.factor)))
        for step in np.unique(steps):
            drawn = self._in_period(rng, count * int((steps == step).sum()), term_fit, step)
            effects[:, steps == step] = drawn.reshape(count, -1, drawn.shape[1])
        return effects.reshape(count, -1).T

    def _in_period(self, rng: np.random.Generator, total: int, term_fit: TermEstimates, step: int) -> FloatArray:
        if self.stress is None or np.isnan(self.stress.sizes[step]).all():
            return replace(term_fit, modes=np.empty((total, 0))).draw(rng)
        places, values = self.stress.at(step, term_fit)
        shares, scales, shifts = _latent(self.fitted, *self.stress.at(step, self.fitted))
        chosen = rng.choice(len(shares), (total, 1), p=shares) if len(shares) > 1 else np.zeros(1, dtype=int)
        factor, fitted, shift = term_fit.scale_factor, self.fitted.scale_factor, term_fit.separation * shifts[chosen]
        noise = scales[chosen] * (rng.standard_normal((total, factor.shape[1])) @ factor.T)
        return shift + _held(noise, factor @ factor.T, fitted @ fitted.T, places, values - shift)

    def as_normal(self) -> tuple[FloatArray, Matrix]:
        """Return no mean, and Λ for each replicate."""
        root = sparse.kron(sparse.identity(len(self.steps)), self.fitted.factor, "csr")
        return np.zeros(self.loadings.shape[1]), sparse.csr_array(root)


@dataclass(frozen=True, eq=False)
class Forecast(Source):
    """A serial term's effects at the book's times, given those that were observed.

    Attributes
    ----------
    periods, posterior
        The known periods beside those times, and the joint covariance of their effects.
    steps
        The row of the stress for each time, or −1 for a time that was observed.
    """

    term: int
    fitted: TermEstimates
    stress: Stress | None
    times: FloatArray
    steps: IntArray
    periods: IntArray
    posterior: FloatArray

    @classmethod
    def of(
        cls,
        working: WorkingPoint,
        loadings: sparse.csr_array,
        term: int,
        fitted: TermEstimates,
        stress: Stress | None,
        times: FloatArray,
        steps: IntArray,
    ) -> "Forecast":
        """Return the forecast, with the posterior that it rests on."""
        assert fitted.chain is not None
        layout, periods = working.layout.terms[term], np.unique(fitted.chain.neighbours(times)[0])
        basis = np.kron(np.eye(len(periods)), layout.basis)
        effects = np.r_[layout.effects].reshape(-1, len(fitted.factor))[periods].ravel()
        posterior = basis @ submatrix(working.factorization.times_s, len(working.effects), effects) @ basis.T
        return cls(loadings, term, fitted, stress, times, steps, periods, posterior)

    def _moments(self, fitted: TermEstimates) -> tuple[FloatArray, FloatArray]:
        times, chain, size = self.times, fitted.chain, len(fitted.factor)
        assert chain is not None
        places, shares, _ = chain.neighbours(times)
        weights = sum(share[:, None] * (at[:, None] == self.periods) for at, share in zip(places, shares, strict=True))
        known = chain.times[self.periods]
        left = chain.decay(np.abs(times[:, None] - times)) - weights @ chain.decay(np.abs(known[:, None] - times))
        spread = np.kron(weights, np.eye(size))
        covariance = spread @ self.posterior @ spread.T + np.kron(left, fitted.covariance)
        return spread @ fitted.modes[self.periods].ravel(), covariance

    @cached_property
    def _at_estimates(self) -> tuple[FloatArray, FloatArray]:
        return self._moments(self.fitted)

    @cached_property
    def _root(self) -> FloatArray:
        return root_in_any_units(self._at_estimates[1])

    def _stressed(self, fitted: TermEstimates) -> tuple[IntArray, FloatArray]:
        """Return the places that are held among the effects of all the times, and their values."""
        places, values = [np.zeros(0, dtype=int)], [np.zeros(0)]
        for k, step in enumerate(self.steps):
            if self.stress is not None and step >= 0:
                held, sizes = self.stress.at(step, fitted)
                places.append(held + k * len(fitted.factor))
                values.append(sizes)
        return np.concatenate(places), np.concatenate(values)

    def draw(self, rng: np.random.Generator, count: int, terms: Sequence[TermEstimates]) -> FloatArray:
        """Return normal draws."""
        term_fit = terms[self.term]
        mean, covariance = self._at_estimates if term_fit is self.fitted else self._moments(term_fit)
        root = self._root if term_fit is self.fitted else root_in_any_units(covariance)
        noise = rng.standard_normal((count, len(mean))) @ root.T
        if self.stress is not None:
            places, values = self._stressed(term_fit)
            noise = _held(noise, covariance, self._at_estimates[1], places, values - mean[places])
        return (mean + noise).T

    def as_normal(self) -> tuple[FloatArray, Matrix]:
        """Return the forecast, and a root of its errors' covariance."""
        return self._at_estimates[0], self._root

    def laws(self) -> list[Law]:
        """Return the distribution at each time, given the whole of the stress."""
        (mean, covariance), (places, values) = self._at_estimates, self._stressed(self.fitted)
        gain, covariance = _regression(covariance, places)
        mean = mean + gain @ (values - mean[places])
        blocks = np.arange(len(mean)).reshape(len(self.times), -1)
        return [Law(covariance[np.ix_(at, at)], [(1.0, mean[at], 1.0)]) for at in blocks]
