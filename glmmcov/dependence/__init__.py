"""How a term's replicates depend on each other: the K of its covariance K ⊗ D.

In a formula these need no prefix, as in `(1 | quarter, serial=ar(2))`.
"""

from glmmcov.dependence.autoregression import Autoregression, ar
from glmmcov.dependence.base import Dependence, Replicates
from glmmcov.dependence.parameter import CORRELATION, POSITIVE, SHARE, Parameter

ar1 = Autoregression(1)

#: What may follow `serial=` in a formula.
SERIAL = {"ar1": ar1, "ar": ar}

__all__ = ["CORRELATION", "POSITIVE", "SHARE", "Dependence", "Parameter", "Replicates", "ar", "ar1"]
