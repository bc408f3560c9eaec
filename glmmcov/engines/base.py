"""What an engine is."""

import time
from abc import ABC, abstractmethod
from dataclasses import KW_ONLY, dataclass, replace
from typing import ClassVar

import numpy as np

from glmmcov._arrays import FloatArray, IntArray
from glmmcov._limits import require_count
from glmmcov._progress import require_progress
from glmmcov._threads import own_threads
from glmmcov.design import Design
from glmmcov.design.matrices.aliasing import basis_on_other_rows
from glmmcov.engines.estimates import Estimates
from glmmcov.errors import ModelError
from glmmcov.likelihood.laplace.leave_one_out import UNIDENTIFIED


class Engine(ABC):
    """A way of estimating a model.

    Subclass it and pass an instance as `engine=`. Its options are its constructor's arguments.

    Attributes
    ----------
    name : str
        What summaries and comparisons call it.
    non_normal, penalises, serial, streams, correlates, smooths : bool
        Whether it can fit `dist=`, `cov=sparse`, `serial=`, a Dask frame, `residual=` and `s()`. All are false by
        default.
    """

    name: ClassVar[str]
    #: Whether it can fit effects with a `dist=`.
    non_normal: ClassVar[bool] = False
    #: Whether it can fit `cov=sparse`.
    penalises: ClassVar[bool] = False
    #: Whether it can fit `serial=`.
    serial: ClassVar[bool] = False
    #: Whether it reads the rows only through passes, and so can fit a Dask frame.
    streams: ClassVar[bool] = False
    #: Whether it can fit `residual=`.
    correlates: ClassVar[bool] = False
    #: Whether it can fit `s()`.
    smooths: ClassVar[bool] = False

    def why_not(self, design: Design) -> str | None:
        """Return why this engine cannot fit the design, or None if it can.

        Parameters
        ----------
        design : Design
            The model and its data.

        Returns
        -------
        str or None

        Examples
        --------
        >>> import glmmcov as gc
        >>> loans, truth = gc.datasets.make_credit(5000, industries=3)
        >>> design = gc.GLMM(truth.formula, loans, "binomial")._design  # what an engine is given
        >>> gc.engines.Laplace().why_not(design) is None
        True
        """
        return None

    @abstractmethod
    def fit(self, design: Design) -> Estimates:
        """Return the estimates.

        Parameters
        ----------
        design : Design
            The model and its data.

        Returns
        -------
        Estimates

        Examples
        --------
        >>> import glmmcov as gc
        >>> loans, truth = gc.datasets.make_credit(5000, industries=3)
        >>> design = gc.GLMM(truth.formula, loans, "binomial")._design  # what an engine is given
        >>> estimates = gc.engines.Laplace().fit(design)
        >>> estimates.beta.shape, bool(estimates.converged)
        ((4,), True)
        """

    def suits(self, design: Design) -> bool:
        """Return whether a comparison should include this engine unasked, on a design that it can fit.

        Parameters
        ----------
        design : Design
            The model and its data.

        Returns
        -------
        bool
            False where it would be slow, or known to be badly biased.

        Examples
        --------
        >>> import glmmcov as gc
        >>> loans, truth = gc.datasets.make_credit(5000, industries=3)
        >>> design = gc.GLMM(truth.formula, loans, "binomial")._design  # what an engine is given
        >>> gc.engines.Laplace().suits(design)
        True
        """
        return True

    def leave_out(self, design: Design, estimates: Estimates, clusters: IntArray) -> FloatArray:
        """Return β without each cluster of rows in turn, as (clusters, columns). By default by refitting.

        Parameters
        ----------
        design : Design
            The model and its data.
        estimates : Estimates
            The fit to all the rows.
        clusters : ndarray of int
            Each row's cluster, counted from zero.

        Returns
        -------
        ndarray
            What the jackknife is computed from.

        Examples
        --------
        >>> import glmmcov as gc
        >>> loans, truth = gc.datasets.make_credit(5000, industries=3)
        >>> design = gc.GLMM(truth.formula, loans, "binomial")._design  # what an engine is given
        >>> estimates = gc.engines.Laplace().fit(design)
        >>> gc.engines.Laplace().leave_out(design, estimates, design.terms[0].rows.codes).shape
        (40, 4)
        """
        betas = []
        for cluster in range(int(clusters.max()) + 1):
            rest = design.take(np.flatnonzero(clusters != cluster))
            basis = basis_on_other_rows(design.basis, rest.fixed)
            if basis is None:
                raise ModelError(UNIDENTIFIED)
            betas.append(self.fit(replace(rest, basis=basis)).beta)
        return np.array(betas)


@dataclass(frozen=True)
class IterativeEngine(Engine):
    """The options that all of the package's own engines have, and the threads and the clock around their work."""

    _: KW_ONLY
    max_iterations: int = 200
    threads: int | None = None
    progress: bool | None = None

    def __post_init__(self) -> None:
        require_count("max_iterations", self.max_iterations, 0, most=np.inf)
        require_progress(self.progress)
        for name in ("reml", "correction", "adaptive"):
            if getattr(self, name, None) not in (None, True, False):
                raise ModelError(f"{name}= must be True or False, not {getattr(self, name)!r}.")

    def fit(self, design: Design) -> Estimates:
        """Return the estimates."""
        started = time.perf_counter()
        with own_threads(self.threads) as threads:
            found = self._fit(design, threads)
        trace = replace(found.trace, seconds=time.perf_counter() - started)
        return replace(found, trace=trace, held=tuple(design.held), n_held=max(found.n_held, design.basis.n_held))

    @abstractmethod
    def _fit(self, design: Design, threads: int) -> Estimates:
        """Return the estimates, with a trace that is not yet timed."""
