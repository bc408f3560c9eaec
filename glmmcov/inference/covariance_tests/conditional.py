"""The Wald test of Carling & Alam (2007, section 4.2), as published.

It counts only the error in each estimated effect. So it tests the effects that were realised, and
with large cells it rejects a true hypothesis on D almost always.
"""

import numpy as np
from scipy import linalg, special

from glmmcov._arrays import FloatArray, IntArray, flat
from glmmcov.engines.from_estimates import open_problem
from glmmcov.errors import FitError, ModelError
from glmmcov.inference.covariance_tests.nulls import Null, dD_dtheta
from glmmcov.inference.hypotheses import TestResult
from glmmcov.likelihood.approximations.fixed_cell_effects import fit_cell_effects, why_no_cell_effects

# The covariance of U'U has a row for each of D's entries, and this keeps those under 2,000.
_LARGEST = 62
_MAX_ITERATIONS = 200
# The slopes of D come from differences, so a singular value below this share of the largest is none.
_NO_EFFECT = 1e-7


def conditional_test(null: Null) -> TestResult:
    """Test whether U'U / T, for the cells' fixed effects U, has the null's form."""
    size = null.term.size
    reason = why_no_cell_effects(null.design)
    if reason is None and size > _LARGEST:
        reason = f"D has more than {_LARGEST} rows."
    if reason:
        raise ModelError(f"The conditional test rests on the FE engine's cell effects. {reason}")
    moments, (rows, columns), covariance = _moments(null)

    # The restrictions are the combinations of the entries that the null's parameters cannot move.
    theta = np.asarray(null.structure.fit(moments), dtype=float)
    free = flat(dD_dtheta(null.structure, theta, size)[:, rows, columns])
    restrictions = linalg.null_space(free, _NO_EFFECT).T if len(free) else np.eye(len(rows))
    factor = null.structure.factor(theta, size)
    gaps = restrictions @ (moments - factor @ factor.T)[rows, columns]

    precision, df = linalg.pinvh(restrictions @ covariance @ restrictions.T, return_rank=True)
    statistic = float(gaps @ precision @ gaps)
    description = (
        f"Conditional Wald test that U'U / T of the realised effects of {null.term.key} is {null.words} (no test of D)"
    )
    return TestResult(description, statistic, int(df), float(special.chdtrc(df, statistic)))


def _moments(null: Null) -> tuple[FloatArray, tuple[IntArray, IntArray], FloatArray]:
    """Return U'U / T, its entries on and below the diagonal that the data have, and the covariance of those."""
    with open_problem(null.design) as problem:
        # As published, unless some cell's effect would be infinite.
        cells, _, converged = fit_cell_effects(problem, bool(problem.separated_cells().any()), _MAX_ITERATIONS)
        if not converged:
            raise FitError("The cells' fixed effects did not converge.")
        replicate, group = np.divmod(problem.layout.loadings.indices, null.term.size)
        effects = np.zeros((null.term.n_replicates, null.term.size))
        effects[replicate, group] = cells.solution[1]
        present = np.zeros_like(effects)
        present[replicate, group] = 1.0
        counts = present.T @ present
        rows, columns = np.nonzero(np.tril(counts))

        # The entry (i, j) moves with a cell of group i by the effect of group j in its replicate, and conversely.
        beside = effects[replicate]
        slopes = (group == rows[:, None]) * beside[:, columns].T + (group == columns[:, None]) * beside[:, rows].T
        slopes = slopes / counts[rows, columns, None]

        # The effects are the cells' levels less their regression on the covariates, and they move with β too.
        covariates, to_coefficients = cells.regression
        beta_covariance, _, effects_by_beta = cells.within_errors
        in_levels = slopes - (slopes @ covariates) @ to_coefficients
        in_beta = slopes @ effects_by_beta
        covariance = (in_levels / cells.weights) @ in_levels.T + in_beta @ beta_covariance @ in_beta.T
    return effects.T @ effects / np.maximum(counts, 1), (rows, columns), covariance
