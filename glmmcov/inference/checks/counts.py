"""Whether counts vary as much as their family allows."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import special

from glmmcov.families import Family
from glmmcov.inference.checks import advice
from glmmcov.inference.checks.finding import Finding, Subject
from glmmcov.likelihood.rows.chunks import Chunk

# A variance that is at most this share above the family's does little harm.
_SMALL_EXCESS = 0.1
# The step in the mean by which the variance function is differenced. It is a polynomial, so the size hardly matters.
_STEP = 1e-4
# A score with less variance than this has no row that could show a spread.
_NO_VARIANCE = 1e-6
# A row whose mean has underflowed gets this variance, since its residual is divided by it.
_LEAST_VARIANCE = 1e-12


class _Score(NamedTuple):
    """The score for a further effect in each row, with its cumulants under the model.

    `per_excess` is its expectation for each unit of excess variance. `mixed` counts the responses that are neither
    zero nor all successes.
    """

    value: float
    variance: float
    third_cumulant: float
    per_excess: float
    mixed: float


def overdispersion(subject: Subject) -> Iterator[Finding]:
    """Yield Dean's (1992) score test for a further effect in each row. It holds in small counts too."""
    family = subject.estimates.family
    has_dispersion = bool(family.parameters) or subject.estimates.dispersion is not None
    if has_dispersion or len(family.predictors) > 1 or not (family.has_trials or family.draws_totals):
        return
    if not (subject.has_rows and subject.is_sound) or subject.has_single_trials:
        return
    if subject.problem.layout.n_effects >= subject.design.n_rows:  # rows that have an effect each cannot show it
        return

    score = _score(subject)
    if not score.mixed or score.variance <= _NO_VARIANCE:  # 0 and 1 with weights are frequencies
        return

    # The score is referred to a χ² that has its variance and its skewness.
    df = 8 * score.variance**3 / score.third_cumulant**2
    as_chi2 = df + score.value * np.sqrt(2 * df / score.variance)
    pvalue = float(special.chdtrc(df, max(as_chi2, 0.0)))

    ratio = float(1 + score.value / score.per_excess)
    words = f"The responses vary about {ratio:.2g} times as much as the {family.name} family allows."
    yield Finding("overdispersion", ratio, pvalue, ratio > 1 + _SMALL_EXCESS, words, _advice(subject, family))


def _score(subject: Subject) -> _Score:
    family = subject.estimates.family
    working = subject.working
    effects = working.layout.coefficients(working.effects)
    effect_variances = working.factorization.cell_variance
    n_observations = subject.problem.rows.sum(lambda chunk: np.array([chunk.split_weights(family)[1].sum()]))[0]
    leverage_of_fixed = (subject.design.fixed.n_columns - subject.estimates.shrunk_away) / n_observations

    def on_chunk(chunk: Chunk) -> _Score:
        trials, repeats = chunk.split_weights(family)
        eta = chunk.predictor(working.beta, effects)
        mean = family.mean(eta)
        variance = np.maximum(family.variance(mean), _LEAST_VARIANCE)
        variance_slope = (family.variance(mean + _STEP) - family.variance(mean - _STEP)) / (2 * _STEP)

        # Dean's term is (m r² − V'r) / V for a residual r on m trials. Its mean is 1 less the row's leverage.
        residual = chunk.y - mean
        leverage = family.information(trials, eta) * chunk.quadratic_form(effect_variances)
        unfitted = np.maximum(1 - leverage - leverage_of_fixed, 0.0)
        excess = (trials * residual**2 - variance_slope * residual) / variance - unfitted

        # Small counts are weighted down, and a single trial has no room to vary at all.
        count_variance = trials * variance
        weight = count_variance / (1 + count_variance)
        room = unfitted * np.maximum(1 - family.has_trials / trials, 0.0)
        return _Score(
            value=repeats @ (weight * excess * (room > 0)),
            variance=repeats @ (2 * weight**2 * room),
            third_cumulant=repeats @ (weight**3 * room * (8 + 4 / count_variance)),
            per_excess=repeats @ (weight * room),
            mixed=float(repeats @ ((chunk.y > 0) & ((chunk.y < 1) | (not family.has_trials)))),
        )

    return subject.problem.rows.sum(on_chunk)


def _advice(subject: Subject, family: Family) -> str:
    changes = {"family": "betabinomial" if family.has_trials else "negative_binomial"}
    if not family.link.edge:  # the richer families have no links with an edge
        changes["link"] = family.link.name
    return advice.update_call(subject.engine, **changes)
