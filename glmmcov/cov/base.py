"""What every covariance structure provides."""

from abc import ABC, abstractmethod
from typing import ClassVar, Literal

from glmmcov._arrays import FloatArray


class Structure(ABC):
    """A family of covariance matrices D = ΛΛ', indexed by unbounded parameters θ.

    Subclass it to add a structure, and name an instance after ``cov=`` in a formula. D is never
    inverted, so Λ may be singular and may have any number of columns.
    """

    name: ClassVar[str]
    #: The maps R under which RDR' stays in the family: any invertible one ("linear"), diagonal
    #: ones ("diagonal") or multiples of the identity ("scalar"). Fits rescale within that class.
    invariance: ClassVar[Literal["linear", "diagonal", "scalar"]] = "scalar"
    #: Whether Λ is linear in θ, which spares its second derivatives.
    linear: ClassVar[bool] = False
    #: Whether Λ is always a diagonal matrix, so that the effects can be solved for separately.
    independent: ClassVar[bool] = False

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
        """Return the θ of the member closest to a second-moment matrix, exactly if that is a member."""

    def __repr__(self) -> str:
        return self.name
