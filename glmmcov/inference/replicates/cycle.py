"""The autoregression that a term's effects follow, whether or not the model has it."""

from dataclasses import dataclass, replace

import numpy as np

from glmmcov.dependence.autoregression import AutoregressionAt
from glmmcov.dependence.base import DependenceAt
from glmmcov.inference.replicates.series import Series

# χ² on one degree of freedom at 5%. A lag that gains more is allowed for.
_WORTH_A_LAG = 3.84
# The fit's own partial autocorrelations serve as a start only within this, where the search can still move them.
_HIGHEST_START = 0.999


@dataclass(frozen=True, eq=False)
class Cycle:
    """A term's series under the model's order of autoregression, which is at least one, and under the next.

    Attributes
    ----------
    longer, gain
        The fit with a further lag, and the χ² for that lag. None and zero if it was not tried.
    """

    shorter: Series
    longer: Series | None = None
    gain: float = 0.0

    @classmethod
    def of(cls, series: Series, dependence: DependenceAt, scale: bool = True) -> "Cycle":
        """Return the fits, given the term's K in the model. Unless `scale`, D's size is not estimated."""
        if isinstance(dependence, AutoregressionAt):
            rho, *later = np.clip(dependence.partial, -_HIGHEST_START, _HIGHEST_START).tolist()
            fitted = replace(series, rho=rho, later=tuple(later))
            fitted = fitted.fitted(scale=scale, freely=bool(later))
            persists = True
        else:
            fitted = series.fitted(scale=scale)
            # A further lag costs two more searches, and effects with no persistence seldom have momentum.
            persists = np.arctanh(fitted.rho) > 2 * fitted.errors[0]
        if not (persists and fitted.has_room_for_a_lag):
            return cls(fitted)
        longer, gain = fitted.with_further_lag(scale)
        return cls(fitted, longer, gain)

    @property
    def best(self) -> Series:
        """The fit that tests allow for."""
        return self.longer if self.longer is not None and self.gain > _WORTH_A_LAG else self.shorter
