"""How a term's replicates depend on each other: the K of its covariance K ⊗ D.

In a formula these need no prefix, as in `(1 | quarter, serial=ar(2))` or `(1 | county, across=car(neighbours))`.
"""

from glmmcov.dependence.autoregression import Autoregression, ar
from glmmcov.dependence.base import Dependence, Replicates
from glmmcov.dependence.distance import exponential, matern
from glmmcov.dependence.known_matrix import known
from glmmcov.dependence.maps import car
from glmmcov.dependence.parameter import CORRELATION, POSITIVE, SHARE, Parameter
from glmmcov.dependence.relatives import pedigree

ar1 = Autoregression(1)

#: What may follow `serial=` and `across=` in a formula.
SERIAL = {"ar1": ar1, "ar": ar}
ACROSS = {"car": car, "pedigree": pedigree, "known": known, "exponential": exponential, "matern": matern}

__all__ = [
    "CORRELATION",
    "POSITIVE",
    "SHARE",
    "Dependence",
    "Parameter",
    "Replicates",
    "ar",
    "ar1",
    "car",
    "exponential",
    "known",
    "matern",
    "pedigree",
]
