"""The restricted posterior of each term's overall scale and of its K, with the shape of each D held.

These few parameters decide how wide a forecast is, and their posterior is far from normal: near ρ = 1 it has a long
ridge. Everything here works on the sums of one pass, and reads no rows.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress

import numpy as np

from glmmcov._arrays import BoolArray, FloatArray
from glmmcov.dependence.base import DependenceAt
from glmmcov.dependence.prior import Prior, logistic_about
from glmmcov.likelihood.effects.covariance import Covariance
from glmmcov.likelihood.laplace.gaussian import ProfiledGaussian
from glmmcov.likelihood.laplace.working_model import WorkingModel

# The log of the most by which a term's standard deviations are multiplied or divided: far beyond any posterior's mass.
_WIDEST_SCALE = 8.0


@dataclass(frozen=True, eq=False)
class TermCoordinates:
    """One term's coordinates: the log of a multiple of its innovations, and then K's parameters.

    With the innovations' size held, a ρ near 1 moves the long-run D with it, which straightens the ridge. For any K
    that size is D times the geometric mean of the replicates' conditional variances, |K|^(1/T).

    Attributes
    ----------
    covariance, factor
        The term at its estimates, and the Λ that is multiplied.
    free
        Which coordinates may move.
    """

    covariance: Covariance
    factor: FloatArray
    free: BoolArray

    @property
    def origin(self) -> FloatArray:
        """All the coordinates at the estimates."""
        return np.append(0.0, self.covariance.dependence.searched)

    @property
    def limits(self) -> FloatArray:
        """The lowest and the highest value of each coordinate that is free, as (coordinates, 2)."""
        of_dependence = [(one.lowest, one.highest) for one in self.covariance.dependence.model.parameters]
        return np.array([(-_WIDEST_SCALE, _WIDEST_SCALE), *of_dependence])[self.free]

    @cached_property
    def priors(self) -> list[Prior]:
        """Those of K's parameters."""
        return [one.prior or logistic_about(one.start) for one in self.covariance.dependence.model.parameters]

    def _log_innovation_sd(self, dependence: DependenceAt) -> float:
        return dependence.logdet / (2 * self.covariance.term.shape[0])

    def at(self, coordinates: FloatArray) -> tuple[Covariance, float]:
        """Return the covariance at the free coordinates, and the log of their prior density without its peaks.

        The prior of the scale is flat in its logarithm, as Jeffreys's is. Below the noise of one effect the likelihood
        is flat too, so there the prior is flat in the standard deviation itself, which keeps the posterior proper.
        """
        every = self.origin
        every[self.free] = coordinates
        log_scale = every[0]
        fitted = self.covariance.dependence
        dependence = fitted.moved(every[1:] - fitted.searched)
        multiple = 1.0
        if self.free[0]:
            multiple = np.exp(log_scale + self._log_innovation_sd(fitted) - self._log_innovation_sd(dependence))
        covariance = replace(self.covariance, dependence=dependence).held_at(multiple * self.factor)

        mean_variance = (self.factor**2).sum() / len(self.factor)
        innovation_variance = mean_variance * np.exp(2 * (log_scale + self._log_innovation_sd(fitted)))
        of_scale = -np.log1p(self.covariance.noise**2 / innovation_variance) / 2 if self.free[0] else 0.0
        of_dependence = [prior.wide(value) for prior, value in zip(self.priors, dependence.searched, strict=True)]
        return covariance, of_scale + float(np.log(of_dependence).sum())


class ScaleAndPersistence:
    """The log posterior density of every term's free coordinates, one after another."""

    def __init__(self, model: WorkingModel, terms: Sequence[TermCoordinates]) -> None:
        self.model = model
        self.terms = terms
        self.start = np.concatenate([np.zeros(0), *(term.origin[term.free] for term in terms)])
        self.limits = np.vstack([np.zeros((0, 2)), *(term.limits for term in terms)])
        self._ends = np.cumsum([term.free.sum() for term in terms], dtype=int)

    @property
    def peaked_priors(self) -> dict[int, Prior]:
        """The priors that have peaks, by their coordinates."""
        by_coordinate: list[Prior | None] = []
        for term in self.terms:
            by_coordinate += compress([None, *term.priors], term.free)
        return {i: prior for i, prior in enumerate(by_coordinate) if prior is not None and prior.peaks}

    def _by_term(self, coordinates: FloatArray) -> list[tuple[Covariance, float]]:
        parts = np.split(coordinates, self._ends)
        return [term.at(part) for term, part in zip(self.terms, parts, strict=False)]

    def covariances(self, coordinates: FloatArray) -> list[Covariance]:
        """Return each term's covariance at some coordinates."""
        return [covariance for covariance, _ in self._by_term(coordinates)]

    def log_density(self, coordinates: FloatArray) -> float:
        """Return the restricted log-likelihood plus the log prior, or −∞ where it cannot be computed."""
        if (coordinates < self.limits[:, 0]).any() or (coordinates > self.limits[:, 1]).any():
            return -np.inf
        try:
            covariances, log_priors = zip(*self._by_term(coordinates), strict=True)
            value = ProfiledGaussian(self.model, covariances, reml=True, dispersion=1.0).value + sum(log_priors)
        except np.linalg.LinAlgError:
            return -np.inf
        return float(value) if np.isfinite(value) else -np.inf
