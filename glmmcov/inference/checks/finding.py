"""What a check looks at, and what it finds."""

from dataclasses import dataclass
from functools import cached_property

from glmmcov.design import Design
from glmmcov.engines import Engine, Estimates
from glmmcov.engines.from_estimates import held_working_point
from glmmcov.likelihood.laplace.problem import Problem
from glmmcov.likelihood.laplace.working_model import WorkingPoint

# Several checks run on every fit, so each must be strict for a right model to pass them all.
_LEVEL = 0.01
# A summary reads a Dask frame again only if it has no more rows than this.
_FEW_ROWS = 500_000


@dataclass(frozen=True)
class Finding:
    """The outcome of one check.

    Attributes
    ----------
    pvalue
        NaN for a check that measures an error and tests nothing.
    matters
        Whether the departure is large enough to act on. With enough data, any is significant.
    words, call
        What is wrong if the check fails, and the Python to run next.
    """

    name: str
    statistic: float
    pvalue: float
    matters: bool
    words: str
    call: str

    @property
    def passed(self) -> bool:
        """Whether the assumption stands."""
        return not self.matters or self.pvalue >= _LEVEL


@dataclass(frozen=True)
class Subject:
    """A fit, open for checks."""

    problem: Problem
    estimates: Estimates
    engine: Engine
    thorough: bool

    @property
    def design(self) -> Design:
        """Its design."""
        return self.problem.design

    @property
    def has_rows(self) -> bool:
        """Whether a pass can be made. Large partitions are read only when the user asks."""
        if self.design.partitions:
            return self.thorough or self.design.n_rows <= _FEW_ROWS
        return self.design.tally is None

    @property
    def is_sound(self) -> bool:
        """Whether the estimates are finite and final, as most checks need."""
        return self.estimates.converged and not self.estimates.unbounded and not self.estimates.no_residual

    @property
    def has_single_trials(self) -> bool:
        """Whether the rows are known to be single trials, which show no spread, so that a pass can be saved."""
        design = self.design
        has_weights_on_top = design.response.counted and design.source.weights is not None
        return design.family.has_trials and not has_weights_on_top and design.totals.weight <= design.n_rows

    @cached_property
    def working(self) -> WorkingPoint:
        """The working model at the estimates, from the fit's last pass if it kept that."""
        return held_working_point(self.problem, self.estimates)
