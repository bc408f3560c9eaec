"""Whether counts vary as much as their family allows."""

from collections.abc import Iterator

import numpy as np
from scipy import special

from glmmcov._arrays import FloatArray
from glmmcov.inference.checks import advice
from glmmcov.inference.checks.finding import Finding, Subject
from glmmcov.likelihood.rows.chunks import Chunk

_SMALL_EXCESS = 0.1


def overdispersion(subject: Subject) -> Iterator[Finding]:
    """Yield Dean's (1992) score test for a further effect in each row. It holds in small counts too."""
    design, estimates, family = subject.design, subject.estimates, subject.estimates.family
    is_plain = (family.has_trials or family.draws_totals) and not family.parameters and estimates.dispersion is None
    if not (is_plain and subject.has_rows and subject.is_sound) or subject.hides_counts:
        return
    if subject.problem.layout.n_effects >= design.n_rows:  # rows that have an effect each cannot show it
        return
    working = subject.working
    coefficients, variance = working.layout.coefficients(working.effects), working.factorization.cell_variance

    def on_chunk(chunk: Chunk) -> FloatArray:
        eta = chunk.predictor(working.beta, coefficients)
        mean, (trials, repeats) = family.mean(eta), (chunk.weights, 1.0) if family.has_trials else (1.0, chunk.weights)
        spread = np.maximum(family.variance(mean), 1e-12)
        slope, gap = (family.variance(mean + 1e-4) - family.variance(mean - 1e-4)) / 2e-4, chunk.y - mean
        leverage = family.information(chunk.weights, eta) * chunk.quadratic_form(variance) / repeats
        free = np.maximum(1 - leverage - design.fixed.n_columns / design.n_rows, 0.0)
        excess, weight = (trials * gap**2 - slope * gap) / spread - free, trials * spread / (1 + trials * spread)
        room = free * np.maximum(1 - family.has_trials / trials, 0.0)
        cumulants = weight * excess * (room > 0), 2 * weight**2 * room, weight**3 * room * (8 + 4 / (trials * spread))
        mixed = (chunk.y > 0) & ((chunk.y < 1) | (not family.has_trials))
        return np.array([(repeats * part).sum() for part in (*cumulants, weight * room, mixed)])

    score, second, third, total, mixed = subject.problem.rows.sum(on_chunk)
    if not (mixed and second > 1e-6):  # 0 and 1 with weights are frequencies
        return
    df, ratio = 8 * second**3 / third**2, 1 + score / total
    pvalue = float(special.chdtrc(df, max(df + score * np.sqrt(2 * df / second), 0.0)))
    words = f"The responses vary about {ratio:.2g} times as much as the {family.name} family allows."
    link = {} if family.link.edge else {"link": family.link.name}  # the richer families have no links with an edge
    call = advice.update_call(
        subject.engine, family="betabinomial" if family.has_trials else "negative_binomial", **link
    )
    yield Finding("overdispersion", float(ratio), pvalue, bool(ratio > 1 + _SMALL_EXCESS), words, call)
