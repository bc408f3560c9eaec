"""Link functions."""

from glmmcov.families.links.base import Link, bounded_exp, normal_average
from glmmcov.families.links.power import Identity, Inverse, InverseSquare, Log, PositiveIdentity, SquareRoot
from glmmcov.families.links.probability import (
    Cauchit,
    ComplementaryLogLog,
    Logit,
    LogLog,
    LogProbability,
    ProbabilityLink,
    Probit,
)

__all__ = [
    "Cauchit",
    "ComplementaryLogLog",
    "Identity",
    "Inverse",
    "InverseSquare",
    "Link",
    "Log",
    "LogLog",
    "LogProbability",
    "Logit",
    "PositiveIdentity",
    "ProbabilityLink",
    "Probit",
    "SquareRoot",
    "bounded_exp",
    "normal_average",
]
