"""The Wald test of Carling & Alam (2007, section 4.2), as published.

It counts only the error in each estimated effect. So it tests the effects that were realised, and
with large cells it rejects a true hypothesis on D almost always.
"""

import numpy as np
from scipy import linalg, special

from glmmcov._arrays import flat
from glmmcov.engines.from_estimates import open_problem
from glmmcov.errors import FitError, ModelError
from glmmcov.inference.covariance_tests.nulls import Null, dD_dtheta
from glmmcov.inference.hypotheses import TestResult
from glmmcov.likelihood.approximations.fixed_cell_effects import fit_cell_effects, why_no_cell_effects

_LARGEST = 62


def conditional_test(null: Null) -> TestResult:
    """Test whether U'U / T, for the cells' fixed effects U, has the null's form."""
    size = null.term.size
    reason = why_no_cell_effects(null.design) or (f"D has more than {_LARGEST} rows." if size > _LARGEST else None)
    if reason:
        raise ModelError(f"The conditional test rests on the FE engine's cell effects. {reason}")
    with open_problem(null.design) as problem:
        # As published, unless some cell's effect would be infinite.
        cells, _, converged = fit_cell_effects(problem, bool(problem.separated_cells().any()), 200)
        if not converged:
            raise FitError("The cells' fixed effects did not converge.")
        replicate, group = np.divmod(problem.layout.loadings.indices, size)
        effects, present = np.zeros((2, null.term.n_replicates, size))
        effects[replicate, group], present[replicate, group] = cells.solution[1], 1.0
        counts = present.T @ present
        i, j = np.nonzero(np.tril(counts))
        moments = effects.T @ effects / np.maximum(counts, 1)

        # The derivatives of those moments in each cell's effect, and so their covariance.
        slopes = (
            (group == i[:, None]) * effects[replicate][:, j].T + (group == j[:, None]) * effects[replicate][:, i].T
        ) / counts[i, j, None]
        (covariates, solve), (within, _, to_effects) = cells.regression, cells.within_errors
        grad_level, grad_beta = slopes - (slopes @ covariates) @ solve, slopes @ to_effects
        covariance = (grad_level / cells.weights) @ grad_level.T + grad_beta @ within @ grad_beta.T

    theta = np.asarray(null.structure.fit(moments), dtype=float)
    factor = null.structure.factor(theta, size)
    free = flat(dD_dtheta(null.structure, theta, size)[:, i, j])
    restrictions = linalg.null_space(free, 1e-7).T if len(free) else np.eye(len(i))
    gaps = restrictions @ (moments - factor @ factor.T)[i, j]
    inverse, df = linalg.pinvh(restrictions @ covariance @ restrictions.T, return_rank=True)
    statistic = float(gaps @ inverse @ gaps)
    description = (
        f"Conditional Wald test that U'U / T of the realised effects of {null.term.key} is {null.words} (no test of D)"
    )
    return TestResult(description, statistic, int(df), float(special.chdtrc(df, statistic)))
