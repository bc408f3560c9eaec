"""What an engine is, and the plain record that it returns."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

from glmmcov._arrays import FloatArray
from glmmcov.design import Design
from glmmcov.families import Family


@dataclass(frozen=True)
class Trace:
    """How a search ended.

    Attributes
    ----------
    iterations : int
        Steps taken in the parameters.
    passes : int
        Passes over the rows.
    seconds : float
        Time in the engine, without building the design.
    gradient : float
        The length of the final gradient in the metric of the information: the distance to the
        maximum, in standard errors.
    message : str
        Why the search stopped.
    """

    iterations: int
    passes: int
    seconds: float
    gradient: float
    message: str


@dataclass(frozen=True, eq=False)
class TermEstimates:
    """The estimates for one random term, in the user's units.

    Attributes
    ----------
    factor : ndarray
        Λ, with D = ΛΛ'.
    rank : int
        The rank of D.
    modes, mode_sd : ndarray
        The effects and their conditional standard deviations, as (replicates, effects).
    """

    factor: FloatArray
    rank: int
    modes: FloatArray
    mode_sd: FloatArray

    @property
    def covariance(self) -> FloatArray:
        """D."""
        return self.factor @ self.factor.T


@dataclass(frozen=True, eq=False)
class Estimates:
    """What an engine found, in the user's units.

    Attributes
    ----------
    beta, vcov : ndarray
        The fixed effects and their covariance, for the design's columns.
    terms : tuple of TermEstimates
        In the design's order.
    family : Family
        With its fitted parameter.
    loglik : float
        The marginal log-likelihood with every constant; the REML one if `reml`.
    loglik_method : str
        How it was integrated: "exact", "laplace" or "agq".
    points : int
        Quadrature points per dimension; 1 for the other methods.
    separated : tuple of str
        Columns whose coefficients run off to infinity.
    unidentified : tuple of str
        Terms with parameters that the data say nothing about.
    """

    beta: FloatArray
    vcov: FloatArray
    terms: tuple[TermEstimates, ...]
    family: Family
    loglik: float
    loglik_method: str
    converged: bool
    trace: Trace
    reml: bool = False
    points: int = 1
    separated: tuple[str, ...] = ()
    unidentified: tuple[str, ...] = ()


class Engine(ABC):
    """A way of estimating a model.

    Subclass it and pass an instance as `engine=`. Its options are its constructor's arguments.
    """

    name: ClassVar[str]

    def why_not(self, design: Design) -> str | None:
        """Return why this engine cannot fit the design, or None if it can."""
        return None

    @abstractmethod
    def fit(self, design: Design) -> Estimates:
        """Return the estimates."""
