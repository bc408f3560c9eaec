"""The engines. Each says whether it can fit a design, and returns a plain record of estimates."""

from glmmcov.design import Design
from glmmcov.engines.agq import AdaptiveQuadrature
from glmmcov.engines.base import Engine
from glmmcov.engines.estimates import Estimates, TermEstimates, Trace
from glmmcov.engines.fixed_effects import FixedEffects
from glmmcov.engines.from_estimates import marginal_loglik
from glmmcov.engines.laplace import Laplace
from glmmcov.engines.mean_field_em import MeanFieldEM
from glmmcov.engines.pql import PenalisedQuasiLikelihood
from glmmcov.engines.sampling.mcem import MonteCarloEM
from glmmcov.engines.sampling.qmc import QuasiMonteCarlo
from glmmcov.engines.two_step import TwoStep

__all__ = [
    "AdaptiveQuadrature",
    "Design",
    "Engine",
    "Estimates",
    "FixedEffects",
    "Laplace",
    "MeanFieldEM",
    "MonteCarloEM",
    "PenalisedQuasiLikelihood",
    "QuasiMonteCarlo",
    "TermEstimates",
    "Trace",
    "TwoStep",
    "marginal_loglik",
]
