"""Vague priors on a dependence's parameters, which only forecasts with `uncertainty=` use. A fit has none."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from statistics import NormalDist

import numpy as np


@dataclass(frozen=True)
class Prior:
    """A mixture of equal parts on the scale that is searched: one wide density, and any normal peaks."""

    wide: Callable[[float], float]
    peaks: tuple[NormalDist, ...] = ()

    def gain_from_peaks(self, searched: float) -> float:
        """Return the log of the whole density over its wide part."""
        return float(np.log1p(sum(peak.pdf(searched) for peak in self.peaks) / self.wide(searched)))


def _logistic(centre: float, searched: float) -> float:
    return np.cosh(searched - centre) ** -2 / 2


def _arcsine(searched: float) -> float:
    """With ρ = tanh z, the density 1/(π√(1 − ρ²)) is 1/(π cosh z)."""
    return 1 / (np.pi * np.cosh(searched))


def logistic_about(centre: float) -> Prior:
    """Return the usual prior. For a correlation, about zero, it is flat between −1 and 1."""
    return Prior(partial(_logistic, centre))


#: For an autoregression's ρ, from Berger & Yang (1994). For a share it is the arcsine between 0 and 1.
ARCSINE = Prior(_arcsine)
#: A short series is consistent with a middling ρ whatever the truth. Under the arcsine alone, its forecasts some
#: periods ahead are then too wide if nothing persists, and too narrow if nearly all does. So those two cases get as
#: much weight as the arcsine. Their peaks put ρ mostly within ±0.3, and above 0.76.
PERSISTENCE = Prior(_arcsine, (NormalDist(0.0, 0.15), NormalDist(3.0, 1.0)))
