"""What every covariance structure provides."""

from abc import ABC, abstractmethod
from typing import ClassVar, Literal

import pandas as pd

from glmmcov._arrays import FloatArray
from glmmcov.cov.kernels import Kernel
from glmmcov.errors import ModelError

Invariance = Literal["linear", "diagonal", "columns", "scalar", "none"]


class Structure(ABC):
    """A family of covariance matrices D = ΛΛ', indexed by unbounded parameters θ.

    Subclass it to add a structure, and name an instance after ``cov=`` in a formula. The four
    abstract methods are all that is needed. D is never inverted, so Λ may be singular and may
    have any number of columns.

    Attributes
    ----------
    name : str
        What summaries call it.
    invariance : str
        The changes of scale that keep D in the family. It is "none" unless every multiple of a member is one.
    independence : str, Structure or None
        The null hypothesis that summaries test.
    coefficients : tuple of str
        Names for the entries of θ, if they are to be shown.
    linear, independent, starts_at_identity, unimodal : bool
        Promises that make fits faster. All are false by default.
    over_levels, penalised : bool
        Whether D runs over the levels of a lone grouping factor, and whether it has a penalty.
    over_lone_factor : bool
        Whether D runs over those levels when no factor stands before the bar.
    kernel : optional
        The correlation as a function of distance, which spares `residual=` a matrix over all the times.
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
    #: Whether it does so when no factor stands before the bar, and otherwise runs over that factor's levels.
    over_lone_factor: ClassVar[bool] = False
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

    @property
    def kernel(self) -> Kernel | None:
        """The correlation as a function of distance, if it is one."""
        return None

    @abstractmethod
    def n_parameters(self, size: int) -> int:
        """Return the length of θ for a D with `size` rows.

        Parameters
        ----------
        size : int
            The number of rows of D.

        Returns
        -------
        int

        Examples
        --------
        >>> import glmmcov as gc
        >>> gc.cov.unstructured.n_parameters(3)
        6
        """

    @abstractmethod
    def factor(self, theta: FloatArray, size: int) -> FloatArray:
        """Return Λ, with `size` rows.

        Parameters
        ----------
        theta : ndarray
            The parameters θ.
        size : int
            The number of rows of D.

        Returns
        -------
        ndarray
            Any matrix with ΛΛ' = D.

        Examples
        --------
        >>> import numpy as np
        >>> import glmmcov as gc
        >>> gc.cov.diagonal.factor(np.array([1.0, 2.0]), 2).tolist()
        [[1.0, 0.0], [0.0, 2.0]]
        """

    @abstractmethod
    def pullback(self, theta: FloatArray, gradient: FloatArray) -> FloatArray:
        """Return the gradient in θ of a function whose gradient in Λ is given.

        Parameters
        ----------
        theta : ndarray
            The parameters θ.
        gradient : ndarray
            Of the shape of Λ.

        Returns
        -------
        ndarray
            Of the shape of θ, by the chain rule.

        Examples
        --------
        >>> import numpy as np
        >>> import glmmcov as gc
        >>> gc.cov.identity.pullback(np.array([0.5]), np.ones((2, 2))).tolist()
        [2.0]
        """

    @abstractmethod
    def fit(self, moments: FloatArray) -> FloatArray:
        """Return the θ of a member close to a second-moment matrix; of that matrix, if it is a member.

        Parameters
        ----------
        moments : ndarray
            A symmetric matrix, such as the covariance of some effects.

        Returns
        -------
        ndarray

        Examples
        --------
        >>> import numpy as np
        >>> import glmmcov as gc
        >>> gc.cov.diagonal.fit(np.array([[4.0, 1.0], [1.0, 9.0]])).tolist()
        [2.0, 3.0]
        """

    def fit_factor(self, factor: FloatArray) -> FloatArray:
        """Return `fit` of FF'. A structure whose `fit` iterates can read θ off one of its own factors.

        Parameters
        ----------
        factor : ndarray
            F, with a row for each row of D.

        Returns
        -------
        ndarray
            θ.

        Examples
        --------
        >>> import numpy as np
        >>> import glmmcov as gc
        >>> gc.cov.diagonal.fit_factor(np.array([[3.0, 4.0], [0.0, 1.0]])).tolist()
        [5.0, 1.0]
        """
        return self.fit(factor @ factor.T)

    def over(self, levels: pd.Index, width: int) -> "Structure":
        """Return the structure for a D that runs over these levels, with `width` effects for each.

        Parameters
        ----------
        levels : Index
            The groups, in the order of D.
        width : int
            One for intercepts alone, and one more for each slope.

        Returns
        -------
        Structure
            By default this one.

        Examples
        --------
        >>> import pandas as pd
        >>> import glmmcov as gc
        >>> gc.cov.ar1.over(pd.Index([2001, 2002, 2005]), 1).n_parameters(3)
        2
        """
        return self

    def shape_parameters(self, theta: FloatArray, size: int) -> dict[str, float]:
        """Return the few numbers that determine all the correlations, if there are such.

        Parameters
        ----------
        theta : ndarray
            The parameters θ.
        size : int
            The number of rows of D.

        Returns
        -------
        dict of float
            By name. "range" and "nu" are positive, and any other is a correlation. By default there are none.

        Examples
        --------
        >>> import numpy as np
        >>> import glmmcov as gc
        >>> gc.cov.ar1.shape_parameters(np.array([1.0, 0.0]), 4)
        {'rho': 0.0}
        """
        return {}

    def runaway(self, theta: FloatArray, noise: float) -> str:
        """Return why θ has no finite estimate, or nothing, given an effect's typical standard error.

        Parameters
        ----------
        theta : ndarray
            The parameters θ.
        noise : float
            That standard error.

        Returns
        -------
        str
            A warning for the fit to give. By default it is empty.

        Examples
        --------
        >>> import numpy as np
        >>> import glmmcov as gc
        >>> gc.cov.identity.runaway(np.array([0.5]), 0.1)
        ''
        """
        return ""

    def describe(self, covariance: FloatArray) -> str:
        """Return a few words on a fitted D for the summary, or nothing.

        Parameters
        ----------
        covariance : ndarray
            D.

        Returns
        -------
        str
            By default it is empty.

        Examples
        --------
        >>> import numpy as np
        >>> import glmmcov as gc
        >>> gc.cov.unstructured.describe(np.eye(2))
        ''
        """
        return ""

    def __repr__(self) -> str:
        return self.name


def require_no_slopes(name: str, width: int, level: str) -> None:
    """Raise an error unless a term has one effect for each level, which a structure may call a time or a place."""
    if width > 1:
        raise ModelError(f"{name} takes one effect for each {level}. Give each slope a term of its own.")
