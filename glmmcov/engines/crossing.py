"""The options for crossed effects, and the Monte Carlo error of a fit whose traces came from random probes."""

from dataclasses import KW_ONLY, dataclass, replace
from typing import Any

import numpy as np

from glmmcov._limits import require_count
from glmmcov.design import Design
from glmmcov.design.record.design import SolverOptions
from glmmcov.engines.base import Engine, IterativeEngine
from glmmcov.engines.estimates import Estimates, Trace
from glmmcov.errors import require_choice
from glmmcov.likelihood.effects.krylov import GROUPS
from glmmcov.likelihood.optimize.estimability import estimability
from glmmcov.likelihood.optimize.trust_region import QuadraticModel

# In standard errors. Beyond this, another seed would visibly change a table.
_NOISY = 0.2


@dataclass(frozen=True)
class CrossingEngine(IterativeEngine):
    """An engine that takes any number of crossed effects, and so may be at work for long."""

    _: KW_ONLY
    solver: str = "auto"
    probes: int | None = None
    seed: int = 0

    def __post_init__(self) -> None:
        super().__post_init__()
        require_choice("solver", self.solver, ("auto", "exact", "iterative"))
        if self.probes is not None:
            require_count("probes", self.probes, GROUPS)
        require_count("seed", self.seed, 0, most=np.inf)


def with_solver(design: Design, engine: Engine) -> Design:
    """Return the design under an engine's choice of solver, which all inference on the fit then follows."""
    if not isinstance(engine, CrossingEngine):
        return design
    options = SolverOptions(engine.solver, int(engine.probes or 0), int(engine.seed))
    return design if options == design.solver else replace(design, solver=options)


def with_monte_carlo_error(trace: Trace, point: Any, model: QuadraticModel, probes: int) -> Trace:
    """Return a search's trace with the scatter of the maxima and values that each group of the probes alone gives."""
    gradients, values = zip(*((other.gradient, other.value) for other in point.subsamples()), strict=True)
    covariance = estimability(point, model, observed=False).finite
    errors = np.std(np.array(gradients) @ covariance, axis=0, ddof=1) / np.sqrt(len(values))
    se = np.sqrt(np.diag(covariance))
    largest = float(np.max(errors[se > 0] / se[se > 0], initial=0.0))
    return replace(
        trace, points=probes, mc_error=largest, loglik_se=float(np.std(values, ddof=1) / np.sqrt(len(values)))
    )


def declared_stochastic(estimates: Estimates, seed: int) -> Estimates:
    """Return the estimates with the words that tell how they came about."""
    trace = estimates.trace
    note = (
        f"This fit is stochastic: the crossed effects were solved for by conjugate gradients, with {trace.points} "
        f"random probes from seed={seed}. The Monte Carlo error is at most {trace.mc_error:.2g} standard errors in "
        f"any estimate, and {trace.loglik_se:.2g} in the log-likelihood. More probes= lower it, and solver='exact' "
        "has none."
    )
    wanted = GROUPS * int(np.ceil(trace.points * (2 * trace.mc_error / _NOISY) ** 2 / GROUPS))
    doubt = f"The Monte Carlo error is {trace.mc_error:.2g} standard errors. Fit again with probes={wanted}."
    doubts = (*estimates.doubts, doubt) if trace.mc_error > _NOISY else estimates.doubts
    return replace(estimates, notes=(*estimates.notes, note), doubts=doubts)
