"""The random effects that move a book: new draws, known levels, and forecasts of a serial term."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse, special

from glmmcov._arrays import FloatArray, IntArray, Matrix
from glmmcov.engines import TermEstimates

#: The places in D that are held, and their values in standard deviations.
Stress = tuple[IntArray, FloatArray]


def stressed_values(stress: Stress, own: TermEstimates) -> FloatArray:
    """Return the values that a stress holds, under one value of D."""
    return np.sqrt(np.diag(own.covariance))[stress[0]] * stress[1]


def symmetric_root(covariance: FloatArray) -> FloatArray:
    """Return each covariance matrix's symmetric root, which rounding cannot rotate, so that a seed repeats."""
    values, vectors = np.linalg.eigh(covariance)
    return (vectors * np.sqrt(np.maximum(values, 0.0))[..., None, :]) @ vectors.mT


def _held(effects: FloatArray, covariance: FloatArray, places: IntArray, values: FloatArray) -> FloatArray:
    """Return normal draws, with the effects along their last axis, made conditional on a stress."""
    gain = np.linalg.pinv(covariance[np.ix_(places, places)], hermitian=True, rtol=1e-9) @ covariance[places]
    return effects + (values - effects[..., places]) @ gain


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
    stress: Stress | None

    def draw(self, rng: np.random.Generator, count: int, terms: Sequence[TermEstimates]) -> FloatArray:
        """Return draws from the term's distribution."""
        own = terms[self.term]
        factor, total = own.scale_factor, count * self.loadings.shape[1] // len(own.factor)
        if self.stress is None:
            effects = replace(own, modes=np.empty((total, 0))).draw(rng)
        else:
            places, values = self.stress[0], stressed_values(self.stress, own)
            scale, shift = self._latent(rng, total, own, places, values)
            normal = scale * (rng.standard_normal((total, factor.shape[1])) @ factor.T) + shift
            effects = _held(normal, factor @ factor.T, places, values)
        return effects.reshape(count, -1).T

    @staticmethod
    def _latent(
        rng: np.random.Generator, count: int, own: TermEstimates, places: IntArray, values: FloatArray
    ) -> tuple[FloatArray, FloatArray]:
        """Return scales and shifts given the stress: under a t, a bad value makes a large scale likely."""
        if own.distribution is None:
            return np.ones(1), np.zeros(1)
        nodes, shares = own.distribution.nodes()
        scale, shift = own.distribution.scale_and_shift(nodes)
        rows = own.scale_factor[places]
        inverse = np.linalg.pinv(rows, rtol=3e-5)
        distances = (((values - own.separation * shift[:, None]) @ inverse.T) ** 2).sum(axis=1)
        logs = np.log(shares) - distances / (2 * scale**2) - np.linalg.matrix_rank(inverse) * np.log(scale)
        chosen = rng.choice(len(nodes), (count, 1), p=special.softmax(logs))
        return scale[chosen], own.separation * shift[chosen]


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
    stress: Stress | None
    times: FloatArray
    periods: IntArray
    posterior: FloatArray

    def draw(self, rng: np.random.Generator, count: int, terms: Sequence[TermEstimates]) -> FloatArray:
        """Return normal draws."""
        own, times = terms[self.term], self.times
        chain, size = own.chain, len(own.factor)
        assert chain is not None
        places, shares, _ = chain.neighbours(times)
        weights = sum(share[:, None] * (at[:, None] == self.periods) for at, share in zip(places, shares, strict=True))
        known = chain.times[self.periods]
        left = chain.decay(np.abs(times[:, None] - times)) - weights @ chain.decay(np.abs(known[:, None] - times))
        spread = np.kron(weights, np.eye(size))
        covariance = spread @ self.posterior @ spread.T + np.kron(left, own.covariance)
        effects = (
            spread @ own.modes[self.periods].ravel()
            + rng.standard_normal((count, len(spread))) @ symmetric_root(covariance).T
        )
        if self.stress is not None:
            effects = _held(effects, covariance, self.stress[0] + len(spread) - size, stressed_values(self.stress, own))
        return effects.T
