"""Maximum likelihood by adaptive Gauss–Hermite quadrature."""

from dataclasses import dataclass

import numpy as np

from glmmcov._arrays import FloatArray, IntArray
from glmmcov.design import Design
from glmmcov.design.matrices.codes import combine
from glmmcov.engines.estimates import Estimates
from glmmcov.engines.given_values import SearchEngine, first_point, fit_holding
from glmmcov.engines.laplace import laplace_like
from glmmcov.engines.to_estimates import glmm_estimates
from glmmcov.errors import ModelError
from glmmcov.likelihood.integrals.gauss_hermite import QuadraturePoint
from glmmcov.likelihood.laplace.driver import laplace_as_start
from glmmcov.likelihood.laplace.problem import Problem, layout_of
from glmmcov.likelihood.optimize.newton import maximize

_DEFAULT_POINTS = {1: 25, 2: 15, 3: 9}
_MAX_POINTS = 100
# Rows times nodes for a fit of a few seconds.
_AFFORDABLE = 5_000_000
# The posterior weight of every node in every block is held at once.
_MAX_WEIGHTS = 200_000_000


@dataclass(frozen=True)
class AdaptiveQuadrature(SearchEngine):
    """Removes Laplace's bias on small clusters, for independent blocks of up to three effects.

    Parameters
    ----------
    points : int, optional
        Nodes per dimension, from 1 (Laplace) to 100. By default 25, 15 and 9 for blocks of one,
        two and three dimensions.
    reml, max_iterations, threads, progress, start, fixed
        As for `Laplace`.

    Attributes
    ----------
    name : str
        "agq", by which `engine=` knows it. The parameters are attributes too.

    Examples
    --------
    >>> import glmmcov as gc
    >>> loans, truth = gc.datasets.make_credit(20_000, industries=2, quarters=20)
    >>> model = gc.GLMM(truth.formula, loans, "binomial", link=truth.link)
    >>> model.fit(gc.engines.AdaptiveQuadrature(points=5)).engine
    'agq'
    """

    name = "agq"

    reml: bool | None = None
    points: int | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.points is not None and not (
            isinstance(self.points, int | np.integer) and 1 <= self.points <= _MAX_POINTS
        ):
            raise ModelError(f"points= must be a whole number from 1 to {_MAX_POINTS}, not {self.points!r}.")

    def why_not(self, design: Design) -> str | None:
        """Refuse effects that do not fall into small independent blocks."""
        if _is_exact(design):
            return laplace_like(self, self.reml).why_not(design)
        first = design.terms[0]
        for other in design.terms[1:]:
            if not first.n_replicates == other.n_replicates == len(combine([first.rows.codes, other.rows.codes])[1][0]):
                return (
                    f"Quadrature needs one grouping factor, but {first.text} and {other.text} tie the effects "
                    "of different groups together."
                )
        dimension, blocks = _dimension(design)
        if dimension not in _DEFAULT_POINTS:
            return f"Quadrature reaches blocks of three effects, and this model's have {dimension}."
        nodes = (self.points or _DEFAULT_POINTS[dimension]) ** dimension
        if nodes * blocks > _MAX_WEIGHTS:
            return f"{nodes:,} nodes in each of {blocks:,} blocks are too many. Lower points=."
        return (
            "reml=True ties all the groups together through the fixed effects, which quadrature cannot integrate. "
            "Pass reml=False."
            if self.reml
            else None
        )

    def suits(self, design: Design) -> bool:
        """Return whether there is an integral to improve on, and its nodes are few enough for the rows."""
        if _is_exact(design):
            return False
        dimension = _dimension(design)[0]
        return design.n_rows * (self.points or _DEFAULT_POINTS[dimension]) ** dimension <= _AFFORDABLE

    def _points_for(self, design: Design) -> int:
        """Return the number of nodes per dimension."""
        return int(self.points or _DEFAULT_POINTS[_dimension(design)[0]])

    def _fit(self, design: Design, threads: int) -> Estimates:
        """Return the estimates, starting from Laplace's."""
        if _is_exact(design):
            return laplace_like(self, self.reml).fit(design)
        points = self._points_for(design)
        if design.holds_variances:
            return fit_holding(self, design, threads, lambda point: QuadraturePoint.at(point, points), points)
        rough, rounds = laplace_as_start(first_point(Problem(design, threads), self.start), self.max_iterations, 0.01)
        rounds += rough.iterations
        outcome = maximize(QuadraturePoint.at(rough.point, points), self.max_iterations - rounds)
        return glmm_estimates(outcome, "agq", points, rounds)

    def leave_out(self, design: Design, estimates: Estimates, clusters: IntArray) -> FloatArray:
        """Return β without each cluster, by refitting unless the likelihood has a closed form."""
        leave_out = laplace_like(self).leave_out if _is_exact(design) else super().leave_out
        return leave_out(design, estimates, clusters)


def _is_exact(design: Design) -> bool:
    return design.family.normal or not design.terms


def _dimension(design: Design) -> tuple[int, int]:
    """Return the dimension of the integrals, and their number."""
    first = design.terms[0]
    if len(design.terms) == 1 and first.structure.independent:
        (term,) = layout_of(design).terms
        return term.width, term.n_blocks
    return sum(term.n_columns for term in design.terms), first.n_replicates
