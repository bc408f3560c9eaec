"""The distribution of η given the data, for any rows: their means, their variances and joint draws of them.

A new period, place or relative is an effect with no rows. Every prediction, simulation and loss goes through here.
"""

from glmmcov.inference.posterior.joint import JointEffects
from glmmcov.inference.posterior.of_rows import Posterior, linear_predictor
from glmmcov.inference.posterior.predictors import RowEffects, first_of, linear_predictors
from glmmcov.inference.posterior.prior import (
    Normals,
    convolved,
    prior_normals,
    prior_predictors,
    prior_shares,
    prior_variance,
    require_finite_mean,
)
from glmmcov.inference.posterior.selection import NewReplicates, Selection

__all__ = [
    "JointEffects",
    "NewReplicates",
    "Normals",
    "Posterior",
    "RowEffects",
    "Selection",
    "convolved",
    "first_of",
    "linear_predictor",
    "linear_predictors",
    "prior_normals",
    "prior_predictors",
    "prior_shares",
    "prior_variance",
    "require_finite_mean",
]
