"""What every covariance structure provides."""

from abc import ABC, abstractmethod
from typing import ClassVar, Literal

import pandas as pd

from glmmcov._arrays import FloatArray

Invariance = Literal["linear", "diagonal", "columns", "scalar", "none"]


class Structure(ABC):
    """A family of covariance matrices D = ΛΛ', indexed by unbounded parameters θ.

    Subclass it to add a structure, and name an instance after ``cov=`` in a formula. The four
    abstract methods are all that is needed. D is never inverted, so Λ may be singular and may
    have any number of columns.
    """

    name: ClassVar[str]
    #: Whether Λ is linear in θ, which spares its second derivatives.
    linear: ClassVar[bool] = False
    #: Whether Λ is always a diagonal matrix, so that the effects can be solved for separately.
    independent: ClassVar[bool] = False
    #: Whether a search may start at `fit` of the identity. If not, it starts from the effects' moments.
    starts_at_identity: ClassVar[bool] = False
    #: Whether one start is enough. If not, a fit tries several, where that is cheap.
    unimodal: ClassVar[bool] = False
    #: Whether D runs over the levels of a lone grouping factor, as a single replicate.
    over_levels: ClassVar[bool] = False
    #: Whether a penalty, and not the number of parameters, is what holds D in check.
    penalised: ClassVar[bool] = False

    @property
    def invariance(self) -> Invariance:
        """The maps R under which RDR' stays in the family; fits rescale within that class.

        They are any invertible one ("linear"), any diagonal one ("diagonal"), one scale for each of
        the term's columns that all groups share ("columns"), one scale ("scalar"), or none.
        """
        return "scalar"

    @property
    def independence(self) -> "str | Structure | None":
        """The structure that independence amounts to, if that is a regular null within this one."""
        return None

    @property
    def coefficients(self) -> tuple[str, ...]:
        """Names for the entries of θ, if they are worth a table. A change of scale may only add to them."""
        return ()

    @abstractmethod
    def n_parameters(self, size: int) -> int:
        """Return the length of θ for a D with `size` rows."""

    @abstractmethod
    def factor(self, theta: FloatArray, size: int) -> FloatArray:
        """Return Λ, with `size` rows."""

    @abstractmethod
    def pullback(self, theta: FloatArray, gradient: FloatArray) -> FloatArray:
        """Return the gradient in θ of a function whose gradient in Λ is given."""

    @abstractmethod
    def fit(self, moments: FloatArray) -> FloatArray:
        """Return the θ of a member close to a second-moment matrix; of that matrix, if it is a member."""

    def fit_factor(self, factor: FloatArray) -> FloatArray:
        """Return `fit` of FF'. A structure whose `fit` iterates can read θ off one of its own factors."""
        return self.fit(factor @ factor.T)

    def over(self, levels: pd.Index, width: int) -> "Structure":
        """Return the structure for a D that runs over these levels, with `width` effects for each."""
        return self

    def runaway(self, theta: FloatArray, noise: float) -> str:
        """Return why θ has no finite estimate, or nothing, given an effect's typical standard error."""
        return ""

    def describe(self, covariance: FloatArray) -> str:
        """Return a few words on a fitted D for the summary, or nothing."""
        return ""

    def __repr__(self) -> str:
        return self.name
