"""Generalized linear mixed models whose random effects are correlated between groups."""

from glmmcov import cov, datasets, dist, engines, families
from glmmcov.errors import (
    ConvergenceWarning,
    DataError,
    DataWarning,
    FileError,
    FitError,
    FormulaError,
    GlmmcovError,
    GlmmcovWarning,
    ModelError,
    SeparationWarning,
)
from glmmcov.inference.hypotheses import TestResult
from glmmcov.inference.qmc_loglik import Likelihood
from glmmcov.model import GLMM, glmer, lmer
from glmmcov.results.anova import anova
from glmmcov.results.bootstrap import Bootstrap
from glmmcov.results.comparison import Comparison
from glmmcov.results.fit import Fit, load
from glmmcov.results.network import Network
from glmmcov.results.portfolio import Portfolio
from glmmcov.results.report import Summary
from glmmcov.results.study import Study

__version__ = "0.1.0"

__all__ = [
    "GLMM",
    "Bootstrap",
    "Comparison",
    "ConvergenceWarning",
    "DataError",
    "DataWarning",
    "FileError",
    "Fit",
    "FitError",
    "FormulaError",
    "GlmmcovError",
    "GlmmcovWarning",
    "Likelihood",
    "ModelError",
    "Network",
    "Portfolio",
    "SeparationWarning",
    "Study",
    "Summary",
    "TestResult",
    "anova",
    "cov",
    "datasets",
    "dist",
    "engines",
    "families",
    "glmer",
    "lmer",
    "load",
]
