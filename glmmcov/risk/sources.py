"""The random effects that move a book: new draws, known levels, and forecasts of a serial term."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
from scipy import sparse, special

from glmmcov._arrays import FloatArray, IntArray, Matrix
from glmmcov.engines import TermEstimates

#: The places in D that are held, and their values in standard deviations.
Stress = tuple[IntArray, FloatArray]


def stressed_values(stress: Stress, fitted: TermEstimates) -> FloatArray:
    """Return the values that a stress holds, under one value of D."""
    return np.sqrt(np.diag(fitted.covariance))[stress[0]] * stress[1]


def symmetric_root(covariance: FloatArray) -> FloatArray:
    """Return each covariance matrix's symmetric root, which rounding cannot rotate, so that a seed repeats."""
    values, vectors = np.linalg.eigh(covariance)
    return (vectors * np.sqrt(np.maximum(values, 0.0))[..., None, :]) @ vectors.mT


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


@dataclass(frozen=True, eq=False)
class Posterior(Source):
    """How far known levels may be from their estimates."""

    root: Matrix

    def draw(self, rng: np.random.Generator, count: int, terms: Sequence[TermEstimates]) -> FloatArray:
        """Return normal draws."""
        return self.root @ rng.standard_normal((self.root.shape[1], count))


@dataclass(frozen=True, eq=False)
class Fresh(Source):
    """New, independent replicates of one term."""

    term: int
    fitted: TermEstimates
    stress: Stress | None

    def draw(self, rng: np.random.Generator, count: int, terms: Sequence[TermEstimates]) -> FloatArray:
        """Return draws from the term's distribution."""
        term_fit = terms[self.term]
        factor, total = term_fit.scale_factor, count * self.loadings.shape[1] // len(term_fit.factor)
        if self.stress is None:
            effects = replace(term_fit, modes=np.empty((total, 0))).draw(rng)
        else:
            places, values = self.stress[0], stressed_values(self.stress, term_fit)
            scale, shift = self._latent(rng, total, self.fitted, places, stressed_values(self.stress, self.fitted))
            noise, fitted = scale * (rng.standard_normal((total, factor.shape[1])) @ factor.T), self.fitted.scale_factor
            shift = term_fit.separation * shift
            effects = shift + _held(noise, factor @ factor.T, fitted @ fitted.T, places, values - shift)
        return effects.reshape(count, -1).T

    @staticmethod
    def _latent(
        rng: np.random.Generator, count: int, fitted: TermEstimates, places: IntArray, values: FloatArray
    ) -> tuple[FloatArray, FloatArray]:
        """Return scales and shifts given the stress: under a t, a bad value makes a large scale likely."""
        if fitted.distribution is None:
            return np.ones(1), np.zeros(1)
        nodes, shares = fitted.distribution.nodes()
        scale, shift = fitted.distribution.scale_and_shift(nodes)
        rows = fitted.scale_factor[places]
        inverse = np.linalg.pinv(rows, rtol=3e-5)
        distances = (((values - fitted.separation * shift[:, None]) @ inverse.T) ** 2).sum(axis=1)
        logs = np.log(shares) - distances / (2 * scale**2) - np.linalg.matrix_rank(inverse) * np.log(scale)
        chosen = rng.choice(len(nodes), (count, 1), p=special.softmax(logs))
        return scale[chosen], shift[chosen]


@dataclass(frozen=True, eq=False)
class Forecast(Source):
    """A serial term's effects at the book's times, given those that were observed.

    Attributes
    ----------
    periods, posterior
        The known periods beside those times, and the joint covariance of their effects.
    stress
        It applies to the last of the times.
    """

    term: int
    fitted: TermEstimates
    stress: Stress | None
    times: FloatArray
    periods: IntArray
    posterior: FloatArray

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
    def _fitted_covariance(self) -> FloatArray:
        return self._moments(self.fitted)[1]

    def draw(self, rng: np.random.Generator, count: int, terms: Sequence[TermEstimates]) -> FloatArray:
        """Return normal draws."""
        term_fit = terms[self.term]
        mean, covariance = self._moments(term_fit)
        noise = rng.standard_normal((count, len(mean))) @ symmetric_root(covariance).T
        if self.stress is not None:
            places, fitted = self.stress[0] + len(mean) - len(term_fit.factor), self._fitted_covariance
            noise = _held(noise, covariance, fitted, places, stressed_values(self.stress, term_fit) - mean[places])
        return (mean + noise).T
