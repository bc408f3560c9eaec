"""Whether there are more zeros than the family allows."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import special

from glmmcov._arrays import FloatArray
from glmmcov.inference.checks import advice
from glmmcov.inference.checks.finding import Finding, Subject
from glmmcov.likelihood.linalg.batched import cholesky_solve
from glmmcov.likelihood.rows.chunks import Chunk
from glmmcov.likelihood.rows.sums import ByCell, CellSums

# An excess matters if it is at least this share of the expected zeros, and this share of the rows.
_OF_ZEROS, _OF_ROWS = 0.05, 0.01
# The three-point Gauss–Hermite rule.
_NODES, _SHARES = np.sqrt(3) * np.array([[0.0], [-1.0], [1.0]]), np.array([4, 1, 1]) / 6


class _Zeros(NamedTuple):
    """The counts of zeros, and how the expected one moves with β and with each cell's effects."""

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
    if not (family.mass_at_zero and is_plain and subject.has_rows and subject.is_sound) or subject.has_single_trials:
        return
    working, rows = subject.working, subject.problem.rows
    layout, factorization = working.layout, working.factorization
    modes = layout.coefficients(working.effects)

    def skew(chunk: Chunk) -> CellSums:
        third = chunk.own(family).derivatives(chunk.y, chunk.weights, chunk.predictor(working.beta, modes), 3)[3]
        return CellSums(
            chunk.cell_sums(chunk.times_features(third * chunk.quadratic_form(factorization.cell_variance) / 2))
        )

    means = modes + layout.coefficients(factorization.times_s(layout.collect(rows.sum(skew).values)))

    def on_chunk(chunk: Chunk) -> _Zeros:
        own, zeros = chunk.own(family), np.zeros(len(chunk.y))
        shaping, repeats = chunk.split_weights(family)
        sd = np.sqrt(np.maximum(chunk.quadratic_form(factorization.cell_variance), 0.0))
        value, slope = own.derivatives(zeros, shaping, chunk.predictor(working.beta, means) + _NODES * sd, 1)
        chance = np.exp(value + own.constant(zeros, shaping))
        expected, rise = repeats * (_SHARES @ chance), repeats * chance[0] * slope[0]
        mixed = (chunk.y > 0) & ((chunk.y < 1) | (not family.has_trials))
        counts = repeats.sum(), mixed.sum(), repeats @ (chunk.y == 0), expected.sum(), expected @ (1 - chance[0])
        return _Zeros(*counts, chunk.fixed_sums(rise), chunk.cell_sums(chunk.times_features(rise)))

    found = rows.sum(on_chunk)
    of_effects = layout.collect(found.cells)
    following = factorization.times_s(of_effects)
    of_beta = found.fixed - working.model.cross.T @ following
    absorbed = of_effects @ following + of_beta @ cholesky_solve(working.information_factor, of_beta)
    if not found.mixed or not np.isfinite(absorbed):  # 0 and 1 with weights are frequencies
        return
    excess, variance = found.observed - found.expected, max(found.variance - absorbed, found.variance / 20, 1e-100)
    # A Poisson count of that variance has the right tail where few zeros are expected, and is normal where many are.
    pvalue = float(special.gammainc(variance + excess, variance)) if variance + excess > 1e-100 else 1.0
    matters = excess > max(_OF_ZEROS * found.expected, _OF_ROWS * found.rows)
    words = f"There are {found.observed:,.0f} zeros, where the {family.name} family expects {found.expected:,.0f}."
    ratio = float(found.observed / max(found.expected, 1e-100))
    yield Finding(
        "excess_zeros", ratio, pvalue, bool(matters), words, advice.update_call(subject.engine, ziformula="~ 1")
    )
