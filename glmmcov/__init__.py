"""Generalized linear mixed models whose random effects are correlated between groups."""

import importlib
from typing import Any

from glmmcov import cov, datasets, dependence, dist, engines, families
from glmmcov.errors import (
    AssumptionWarning,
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
from glmmcov.results.check import Check
from glmmcov.results.comparison import Comparison
from glmmcov.results.credit.backtest import Backtest
from glmmcov.results.credit.dependence import AssetCorrelation
from glmmcov.results.credit.forecast import Forecast
from glmmcov.results.credit.portfolio import Portfolio
from glmmcov.results.fit import Fit, load
from glmmcov.results.fixed_effects.means import Contrasts, MarginalMeans
from glmmcov.results.fixed_effects.wald_tests import WaldTest
from glmmcov.results.heterogeneity import Heterogeneity
from glmmcov.results.network import Network
from glmmcov.results.report import Summary
from glmmcov.results.structures import StructureComparison
from glmmcov.results.study import Study
from glmmcov.risk.lgd import FryeJacobs, frye_jacobs
from glmmcov.risk.macro import Scenario
from glmmcov.versions import print_versions as _print_versions

__version__ = "0.3.0"

__all__ = [
    "GLMM",
    "AssetCorrelation",
    "AssumptionWarning",
    "Backtest",
    "Bootstrap",
    "Check",
    "Comparison",
    "Contrasts",
    "ConvergenceWarning",
    "DataError",
    "DataWarning",
    "FileError",
    "Fit",
    "FitError",
    "Forecast",
    "FormulaError",
    "FryeJacobs",
    "GlmmcovError",
    "GlmmcovWarning",
    "Heterogeneity",
    "Likelihood",
    "MarginalMeans",
    "ModelError",
    "Network",
    "Portfolio",
    "Scenario",
    "SeparationWarning",
    "StructureComparison",
    "Study",
    "Summary",
    "TestResult",
    "WaldTest",
    "anova",
    "cov",
    "datasets",
    "dependence",
    "dist",
    "engines",
    "families",
    "frye_jacobs",
    "glmer",
    "lmer",
    "load",
    "show_versions",
]


def show_versions() -> None:
    """Print the versions of glmmcov and of what it runs on, and whether its compiled kernels are in use.

    Set the environment variable GLMMCOV_KERNELS to "numpy" before the import to turn them off.

    Examples
    --------
    >>> import glmmcov as gc
    >>> gc.show_versions()  # doctest: +ELLIPSIS
    glmmcov: ...
    kernels: ...
    """
    _print_versions(__version__)


def __getattr__(name: str) -> Any:
    if name == "sklearn":  # scikit-learn is an extra, and slow to import
        return importlib.import_module("glmmcov.sklearn")
    raise AttributeError(f"module 'glmmcov' has no attribute {name!r}")
