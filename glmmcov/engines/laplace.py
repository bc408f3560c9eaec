"""Maximum likelihood by the Laplace approximation, which is exact for a Gaussian response."""

import time
from dataclasses import dataclass

from glmmcov.design import Design
from glmmcov.engines.base import Engine, Estimates
from glmmcov.engines.conclusion import conclude_joint, conclude_linear
from glmmcov.errors import ModelError
from glmmcov.families import Gaussian
from glmmcov.likelihood.approach import approach, first_point
from glmmcov.likelihood.linear import linear_start
from glmmcov.likelihood.newton import maximize
from glmmcov.likelihood.problem import Problem
from glmmcov.likelihood.threads import own_threads


@dataclass(frozen=True)
class Laplace(Engine):
    """The default engine.

    Parameters
    ----------
    reml : bool, optional
        Whether to maximise the restricted likelihood. By default, whether the family is Gaussian.
    max_iterations : int, default 200
        Steps in the parameters, after which the fit is returned as not converged.
    threads : int, optional
        For the passes over the rows. By default as many as BLAS may use, up to 8.
    """

    name = "laplace"

    reml: bool | None = None
    max_iterations: int = 200
    threads: int | None = None

    def __post_init__(self) -> None:
        if self.reml not in (None, True, False):
            raise ModelError(f"reml= must be True or False, not {self.reml!r}.")
        if not isinstance(self.max_iterations, int) or self.max_iterations < 0:
            raise ModelError(f"max_iterations= must be a whole number, not {self.max_iterations!r}.")

    def why_not(self, design: Design) -> str | None:
        """Refuse only REML for a response that is not Gaussian."""
        if self.reml and not isinstance(design.family, Gaussian):
            return f"reml=True is for the Gaussian family, not the {design.family.name}."
        return None

    def fit(self, design: Design) -> Estimates:
        """Return the estimates."""
        started = time.perf_counter()
        with own_threads(self.threads) as threads:
            problem = Problem(design, threads)
            if isinstance(design.family, Gaussian):
                return self._fit_linear(problem, started)
            point, rounds = approach(first_point(problem), self.max_iterations)
            outcome = maximize(point, self.max_iterations - rounds)
            return conclude_joint(outcome, outcome.point, "laplace", 1, rounds, started)

    def _fit_linear(self, problem: Problem, started: float) -> Estimates:
        point, iterations = linear_start(problem, reml=self.reml in (None, True)), 0
        while True:
            # The errors of β need no Hessian in θ, and the gradient alone tells whether a zero should grow.
            outcome = maximize(point, self.max_iterations - iterations, verify=False)
            point = outcome.point.recentred()
            if point is outcome.point or not outcome.iterations:
                return conclude_linear(outcome, iterations, started)
            iterations += outcome.iterations
