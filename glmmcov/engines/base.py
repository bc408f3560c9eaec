"""What an engine is, and the plain record that it returns."""

from abc import ABC, abstractmethod
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import ClassVar

import numpy as np

from glmmcov._arrays import FloatArray, IntArray
from glmmcov.design import Design
from glmmcov.design.aliasing import independent_columns
from glmmcov.errors import ModelError
from glmmcov.families import Family
from glmmcov.likelihood.leave_out import UNIDENTIFIED
from glmmcov.likelihood.working import WorkingModel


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
    method : str
        The estimator, in words that complete "fit by ...".
    maximised : bool
        Whether the estimates maximise `loglik`. Likelihood ratios and profiles need that.
    dispersion : float, optional
        A factor on the variance of a family that has none of its own.
    expected_weights : bool
        Whether the errors rest on the expected weights, as in Fisher scoring, instead of the observed ones.
    freedom : ndarray, optional
        Each coefficient's degrees of freedom. By default Satterthwaite's for the Gaussian, else infinite.
    points : int
        Quadrature points per dimension; 1 for the other methods.
    separated : tuple of str
        Columns whose coefficients run off to infinity.
    unidentified : tuple of str
        Terms with parameters that the data say nothing about.
    doubts, notes : tuple of str
        Further reasons not to trust the fit, which are given as warnings, and remarks for its summary.
    expansion : optional
        The package's own engines keep their last cell sums here, which spares later passes over the rows.
    """

    beta: FloatArray
    vcov: FloatArray
    terms: tuple[TermEstimates, ...]
    family: Family
    loglik: float
    loglik_method: str
    converged: bool
    trace: Trace
    method: str = ""
    maximised: bool = False
    reml: bool = False
    dispersion: float | None = None
    expected_weights: bool = False
    freedom: FloatArray | None = None
    points: int = 1
    separated: tuple[str, ...] = ()
    unidentified: tuple[str, ...] = ()
    doubts: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    expansion: WorkingModel | None = field(default=None, repr=False)

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"expansion": None}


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

    def suits(self, design: Design) -> bool:
        """Return whether a comparison should include this engine unasked, on a design that it can fit."""
        return True

    def leave_out(self, design: Design, estimates: Estimates, clusters: IntArray) -> FloatArray:
        """Return β without each cluster of rows in turn, as (clusters, columns). By default by refitting."""
        betas = []
        for cluster in range(int(clusters.max()) + 1):
            rest = design.take(np.flatnonzero(clusters != cluster))
            columns, basis = independent_columns(rest.fixed)
            if len(columns) < rest.fixed.n_columns:
                raise ModelError(UNIDENTIFIED)
            betas.append(self.fit(replace(rest, basis=basis)).beta)
        return np.array(betas)


@dataclass(frozen=True)
class Search(Engine):
    """The options that all of the package's own engines have."""

    _: KW_ONLY
    max_iterations: int = 200
    threads: int | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.max_iterations, int) or self.max_iterations < 0:
            raise ModelError(f"max_iterations= must be a whole number, not {self.max_iterations!r}.")
        for name in ("reml", "correction"):
            if getattr(self, name, None) not in (None, True, False):
                raise ModelError(f"{name}= must be True or False, not {getattr(self, name)!r}.")
