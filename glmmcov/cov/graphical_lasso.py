"""An unstructured covariance with an L1 penalty on its inverse."""

from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

import numpy as np

from glmmcov.cov.general import Unstructured
from glmmcov.errors import ModelError, require_choice


@dataclass(frozen=True, repr=False)
class Sparse(Unstructured):
    """The fit maximises loglik − T/2 × penalty × Σ |D⁻¹| off the diagonal, for T replicates.

    Attributes
    ----------
    penalties : tuple of float or None
        Those to try. None stands for a path that the fit lays out.
    is_chosen : bool
        Whether one of them is to be chosen.
    criterion, gamma, folds
        How it is chosen, as given in the call `sparse(...)`.
    """

    name = "sparse"
    penalised = True
    invariance = "none"  # the penalty is in the user's units
    independence = None  # no test is valid under the penalty

    penalties: tuple[float, ...] | None = None
    is_chosen: bool = True
    criterion: str = "bic"
    gamma: float = 0.5
    folds: int = 5

    def __call__(  # type: ignore[override]
        self,
        penalty: float | Sequence[float] | None = None,
        *,
        criterion: str = "bic",
        gamma: float = 0.5,
        folds: int = 5,
    ) -> "Sparse":
        """Return the structure with a penalty, or with a way to choose one.

        Parameters
        ----------
        penalty : float or list of float, optional
            On the scale of `alpha` in scikit-learn's graphical lasso. From a list, one is chosen.
            By default it is chosen along a path that starts where there are no links.
        criterion : {"bic", "ebic", "cv"}
            BIC or extended BIC of each set of links, refitted with no penalty; or cross-validation
            over the replicates.
        gamma : float, default 0.5
            The extended BIC's weight on the number of possible links.
        folds : int, default 5
            For cross-validation.

        Returns
        -------
        Structure
            For `cov=`.

        Examples
        --------
        >>> import glmmcov as gc
        >>> loans, truth = gc.datasets.make_credit(5000, industries=3)
        >>> fit = gc.glmer("default ~ leverage + (1 | industry:quarter, cov=sparse(0.01))", loans, "binomial")
        >>> fit.network().penalty
        0.01
        """
        require_choice("criterion", criterion, ("bic", "ebic", "cv"))
        if not _is_amount(gamma):
            raise ModelError(f"gamma= must be a number that is not negative, not {gamma!r}.")
        if not (isinstance(folds, Integral) and folds >= 2):
            raise ModelError(f"folds= must be a whole number of at least 2, not {folds!r}.")
        if penalty is None:
            return Sparse(None, True, criterion, gamma, folds)
        given = np.ravel(np.array(penalty, dtype=object))
        if not len(given) or not all(map(_is_amount, given)):
            raise ModelError(f"sparse() needs a penalty that is not negative, or a list of them, not {penalty!r}.")
        return Sparse(tuple(sorted({*map(float, given)}, reverse=True)), np.ndim(penalty) > 0, criterion, gamma, folds)


def _is_amount(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and 0 <= float(value) < np.inf
