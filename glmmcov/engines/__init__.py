"""The engines. Each says whether it can fit a design, and returns a plain record of estimates."""

from glmmcov.design import Design
from glmmcov.engines.agq import AdaptiveQuadrature
from glmmcov.engines.base import Engine, Estimates, TermEstimates, Trace
from glmmcov.engines.laplace import Laplace

__all__ = ["AdaptiveQuadrature", "Design", "Engine", "Estimates", "Laplace", "TermEstimates", "Trace"]
