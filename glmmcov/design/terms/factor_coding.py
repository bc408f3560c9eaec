"""One factor of a term in a model matrix."""

from dataclasses import dataclass

from scipy import sparse

from glmmcov.design.columns.expressions import Expression
from glmmcov.design.smooths.spline import Spline


@dataclass(frozen=True)
class FactorCoding:
    """One factor within one term.

    Attributes
    ----------
    names
        Its columns'.
    table
        If it is categorical, a row of those columns for each level.
    spline
        If it is the covariate of a smooth, those columns as functions of it.
    """

    expression: Expression
    names: list[str]
    table: sparse.csr_array | None
    spline: Spline | None = None
