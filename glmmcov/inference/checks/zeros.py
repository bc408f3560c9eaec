"""Whether there are more zeros than the family allows."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from glmmcov._arrays import FloatArray
from glmmcov.inference.checks import advice
from glmmcov.inference.checks.finding import Finding, Subject
from glmmcov.likelihood.laplace.working_model import WorkingPoint
from glmmcov.likelihood.linalg.batched import cholesky_solve
from glmmcov.likelihood.rows.chunks import Chunk
from glmmcov.likelihood.rows.predictors import fixed_parts, partials_at
from glmmcov.likelihood.rows.sums import ByCell, CellSums

# An excess matters if it is at least this share of the expected zeros, and this share of the rows.
_OF_ZEROS = 0.05
_OF_ROWS = 0.01
# The three-point Gauss–Hermite rule.
_NODES = np.sqrt(3) * np.array([[0.0], [-1.0], [1.0]])
_SHARES = np.array([4, 1, 1]) / 6
# What the estimates absorb is known to first order only, so this share of the variance is always left.
_LEAST_LEFT = 0.05
_TINY = 1e-100


class _Zeros(NamedTuple):
    """The counts of zeros, and how the expected one moves with β and with each cell's effects.

    `mixed` counts the responses that are neither zero nor all successes.
    """

    rows: float
    mixed: float
    observed: float
    expected: float
    variance: float
    fixed: FloatArray
    cells: ByCell


def excess_zeros(subject: Subject) -> Iterator[Finding]:
    """Yield the test of the number of zeros against its expectation over the effects, given the data.

    Its variance is less the part that β and the effects absorb. A dispersion's part is left in, which is cautious.
    """
    family = subject.estimates.family
    is_plain = family.mean_is_the_links and subject.estimates.dispersion is None
    is_plain &= not (family.nominal or subject.design.has_effects_beyond_mean)
    if not (family.mass_at_zero and is_plain and subject.has_rows and subject.is_sound) or subject.has_single_trials:
        return
    zeros = _count_zeros(subject, _conditional_means(subject))
    absorbed = _absorbed_variance(subject.working, zeros)
    if not zeros.mixed or not np.isfinite(absorbed):  # 0 and 1 with weights are frequencies
        return

    excess = zeros.observed - zeros.expected
    variance = max(zeros.variance - absorbed, _LEAST_LEFT * zeros.variance, _TINY)
    # A Poisson count of that variance has the right tail where few zeros are expected, and is normal where many are.
    as_poisson = variance + excess
    pvalue = float(special.gammainc(as_poisson, variance)) if as_poisson > _TINY else 1.0

    ratio = float(zeros.observed / max(zeros.expected, _TINY))
    matters = bool(excess > max(_OF_ZEROS * zeros.expected, _OF_ROWS * zeros.rows))
    words = f"There are {zeros.observed:,.0f} zeros, where the {family.name} family expects {zeros.expected:,.0f}."
    yield Finding("excess_zeros", ratio, pvalue, matters, words, advice.update_call(subject.engine, ziformula="~ 1"))


def _conditional_means(subject: Subject) -> FloatArray:
    """Return each cell's effects at their means given the data, which skewness moves from the modes.

    The shift is S Z'(½ l₃ Var η), where l₃ is each row's third derivative of the log-density.
    """
    working = subject.working
    family = subject.estimates.family
    modes = working.layout.coefficients(working.effects)
    cell_variance = working.factorization.cell_variance

    def skew(chunk: Chunk) -> CellSums:
        third = partials_at(chunk, family, working.beta, modes, 3)(0, 0, 0)
        return CellSums(chunk.cell_sums(chunk.times_features(third * chunk.quadratic_form(cell_variance) / 2)))

    pull = working.layout.collect(subject.problem.rows.sum(skew).values)
    return modes + working.layout.coefficients(working.factorization.times_s(pull))


def _count_zeros(subject: Subject, effects: FloatArray) -> _Zeros:
    family = subject.estimates.family
    beta = subject.working.beta
    cell_variance = subject.working.factorization.cell_variance

    def on_chunk(chunk: Chunk) -> _Zeros:
        shaping, repeats = chunk.split_weights(family)
        sd = np.sqrt(np.maximum(chunk.quadratic_form(cell_variance), 0.0))
        first, *others = fixed_parts(chunk, family, beta)
        nodes = first + chunk.random_part(effects) + _NODES * sd

        zero = np.zeros(len(chunk.y))
        eta: Any = [nodes, *others] if others else nodes
        log_density, slope = family.derivatives(zero, shaping, eta, 1)
        chances = np.exp(log_density + family.constant(zero, shaping))
        expected = repeats * (_SHARES @ chances)
        rise = repeats * chances[0] * slope[0]  # the first node is the mean
        return _Zeros(
            rows=repeats.sum(),
            mixed=((chunk.y > 0) & ((chunk.y < 1) | (not family.has_trials))).sum(),
            observed=repeats @ (chunk.y == 0),
            expected=expected.sum(),
            variance=expected @ (1 - chances[0]),
            fixed=chunk.fixed_sums(rise),
            cells=chunk.cell_sums(chunk.times_features(rise)),
        )

    return subject.problem.rows.sum(on_chunk)


def _absorbed_variance(working: WorkingPoint, zeros: _Zeros) -> float:
    """Return g'H⁻¹g, for the gradient g of the expected count in the effects and β, whose information is H."""
    in_effects = working.layout.collect(zeros.cells)
    following = working.factorization.times_s(in_effects)
    in_beta = zeros.fixed - working.model.cross.T @ following
    return in_effects @ following + in_beta @ cholesky_solve(working.information_factor, in_beta)
