"""What every response distribution provides."""

import copy
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np

from glmmcov._arrays import BoolArray, FloatArray
from glmmcov.errors import ModelError, unknown
from glmmcov.families.links import Link


@dataclass(frozen=True, init=False)
class Family(ABC):
    """A response distribution with its link.

    Subclass it to add a family. The log-density must be concave in η. Throughout, `weights` are
    prior weights, and `eta` may have leading axes that `y` and `weights` lack.

    Parameters
    ----------
    link : str or Link, optional
        By default the family's usual link.
    """

    name: ClassVar[str]
    #: The links known by name; the first is the default.
    links: ClassVar[tuple[Link, ...]]
    #: The valid responses, in words that complete "The response must be ...".
    support: ClassVar[str]
    #: Whether the response is a count, or a count over its trials.
    discrete: ClassVar[bool] = False

    link: Link

    def __init__(self, link: str | Link | None = None) -> None:
        by_name = {known.name: known for known in self.links}
        if link is None:
            link = self.links[0]
        elif isinstance(link, str) and link in by_name:
            link = by_name[link]
        elif not (isinstance(link, Link) and self.accepts(link)):
            raise ModelError(unknown(f"{self.name} link", getattr(link, "name", link), by_name))
        object.__setattr__(self, "link", link)

    @classmethod
    def accepts(cls, link: Link) -> bool:
        """Return whether `derivatives` is right for this link object."""
        return link in cls.links

    @abstractmethod
    def in_support(self, y: FloatArray) -> BoolArray:
        """Return which responses are possible."""

    @abstractmethod
    def derivatives(self, y: FloatArray, weights: FloatArray, eta: FloatArray, order: int) -> list[FloatArray]:
        """Return each row's log-density, less `constant`, and its first `order` (up to 4) derivatives in η."""

    @abstractmethod
    def constant(self, y: FloatArray, weights: FloatArray) -> FloatArray:
        """Return the part of each row's log-density that is free of every parameter."""

    @abstractmethod
    def variance(self, mean: FloatArray) -> FloatArray:
        """Return the variance of a response of weight one, over `sigma` squared."""

    @abstractmethod
    def deviance(self, y: FloatArray, weights: FloatArray, eta: FloatArray) -> FloatArray:
        """Return each row's deviance, not scaled by `sigma`."""

    @abstractmethod
    def distribution(self, mean: FloatArray, weights: FloatArray) -> Any:
        """Return the responses' frozen scipy.stats distribution; for the binomial, that of the successes."""

    @property
    def canonical(self) -> bool:
        """Whether the second derivative is free of the response, and so equals minus `information`."""
        return False

    def information(self, weights: FloatArray, eta: FloatArray) -> FloatArray:
        """Return the expectation of minus the second derivative in η."""
        return weights * self.link.slope(eta) ** 2 / (self.sigma**2 * self.variance(self.link.mean(eta)))

    def typical_mean(self, y: FloatArray, weights: FloatArray) -> float:
        """Return a mean to start from, inside the link's domain."""
        return float(np.average(y, weights=weights))

    def latent_variance(self, mean: float) -> float:
        """Return the variance of a response on the link scale, for the intraclass correlation and R².

        This is the lognormal approximation of Nakagawa, Johnson & Schielzeth (2017) under the
        log link, and the delta method under any other.
        """
        at = np.array(mean)
        delta = float(self.sigma**2 * self.variance(at) / self.link.slope(self.link.predictor(at)) ** 2)
        return float(np.log1p(delta)) if self.link.name == "log" else delta

    @property
    def sigma(self) -> float:
        """The residual standard deviation or coefficient of variation; 1 where the family has none."""
        return 1.0

    @property
    def parameter(self) -> float | None:
        """The family's own parameter on the unbounded scale that is searched, if it has one to estimate."""
        return None

    def with_parameter(self, parameter: float) -> Self:
        """Return the family at another value of `parameter`."""
        raise NotImplementedError(f"The {self.name} family has no parameter to estimate.")

    def parameter_derivatives(self, y: FloatArray, weights: FloatArray, eta: FloatArray) -> list[FloatArray]:
        """Return the derivatives in `parameter` of the log-density and of its first two derivatives in η."""
        raise NotImplementedError(f"The {self.name} family has no parameter to estimate.")

    def guess_parameter(self, y: FloatArray, weights: FloatArray, mean: FloatArray) -> float:
        """Return a moment estimate of `parameter`, to start from."""
        raise NotImplementedError(f"The {self.name} family has no parameter to estimate.")

    def describe(self) -> str:
        """Return the family as a summary shows it."""
        return f"{self.name} ({self.link.name})"


def relinked(family: Family, link: str | Link | None) -> Family:
    """Return a family under any other link that is given, with the rest of its settings kept."""
    other = copy.copy(family)
    Family.__init__(other, family.link if link is None else link)
    return other


def is_count(values: FloatArray) -> BoolArray:
    """Return which values are whole and not negative, up to rounding error."""
    return (values >= 0) & (np.abs(values - np.rint(values)) <= 1e-8 * np.maximum(values, 1))
