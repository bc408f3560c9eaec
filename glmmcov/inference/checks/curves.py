"""Whether a plain covariate's effect is curved, and whether a smooth has too few knots.

Both add a smooth to the working model at the estimates, and see how far its restricted likelihood rises. Twice that
rise is referred to an equal mixture of zero and χ²(1), which is slightly conservative (Crainiceanu & Ruppert 2004).
"""

import math
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import chain

import numpy as np
from scipy import special

from glmmcov._arrays import FloatArray
from glmmcov.design import Design
from glmmcov.design.building.further_curves import curvature_of, distinct_values, with_further_curves
from glmmcov.design.record.predictors import columns_of
from glmmcov.design.smooths.parsed import MOST_KNOTS
from glmmcov.design.smooths.spline import Pieces
from glmmcov.design.terms.factor_coding import FactorCoding
from glmmcov.design.terms.smooth import is_smooth
from glmmcov.engines.estimates import Estimates, SmoothEstimates
from glmmcov.engines.from_estimates import open_problem, working_model
from glmmcov.inference.checks import advice
from glmmcov.inference.checks.finding import Finding, Subject
from glmmcov.likelihood.laplace.gaussian import ProfiledGaussian
from glmmcov.likelihood.rows.chunks import Chunk
from glmmcov.likelihood.rows.expansion import DerivativeLevel
from glmmcov.likelihood.smoothing.on_sums import SmoothnessOnSums

# The knots that a plain covariate is tried with. A smooth is tried with twice its own, and with at least so many.
_FOR_A_LINE = 8
_FOR_A_SMOOTH = 20
# The columns that one pass adds, unless one term has more; and the most that a pass may have in all.
_COLUMNS_IN_PASS = 40
_MOST_COLUMNS = 600
# A further smooth of this standard deviation is as good as absent.
_ABSENT = 1e-30
# A change in η matters from this root mean square on, in the link's natural units: 5% of a rate, or of σ.
_MATERIAL = 0.05


@dataclass(frozen=True)
class _Trial:
    """A further smooth, and what to say if the data want it."""

    check: str
    parts: list[FactorCoding]
    words: str
    call: str

    @property
    def n_columns(self) -> int:
        return math.prod(len(part.names) for part in self.parts)


def curves(subject: Subject) -> Iterator[Finding]:
    """Yield a finding for each plain covariate, and for each curve of a smooth."""
    design = subject.design
    if not (subject.thorough and subject.has_rows and subject.is_sound) or subject.estimates.separated:
        return
    together: list[_Trial] = []
    for trial in _trials(subject):
        if design.basis.size + trial.n_columns * len(design.recipe.places) > _MOST_COLUMNS:
            continue
        if together and sum(other.n_columns for other in together) + trial.n_columns > _COLUMNS_IN_PASS:
            yield from _tried(subject, together)
            together = []
        together.append(trial)
    if together:
        yield from _tried(subject, together)


def _plain_covariates(design: Design) -> list[list[FactorCoding]]:
    """Return the terms that are one number with a free coefficient, whose data the formula bends in no other way."""
    every = [parts for _, parts in design.recipe.products]
    codings = {(part.expression, len(part.names)) for part in chain.from_iterable(every)}
    uses: Counter[str] = Counter()  # in how many ways the formula codes each column of the data
    for expression, _ in codings:
        uses.update(list(columns_of([expression])))
    multipliers = {parts[1].expression for parts in every if is_smooth(parts) and len(parts) > 1}
    names = design.recipe.one_copy.names
    free = {names[j % len(names)] for j in design.columns if design.recipe.names[j] not in design.held}
    found = []
    for parts in every:
        if len(parts) != 1 or is_smooth(parts) or parts[0].table is not None or len(parts[0].names) > 1:
            continue
        covariate = parts[0].expression
        is_free = parts[0].names[0] in free
        is_alone = all(uses[name] == 1 for name in columns_of([covariate])) and covariate not in multipliers
        if is_free and is_alone and covariate.name not in design.relative:
            found.append(parts)
    return found


def _trials(subject: Subject) -> Iterator[_Trial]:
    design = subject.design
    terms = _plain_covariates(design) + [parts for _, parts in design.recipe.products if is_smooth(parts)]
    if not terms:
        return
    for (first, *by), distinct in zip(
        terms, distinct_values(design, [parts[0].expression for parts in terms]), strict=True
    ):
        covariate = first.expression
        if first.spline is None:
            count = min(_FOR_A_LINE, len(distinct))
            if count > 2:
                further = curvature_of(covariate, Pieces(distinct.knots(count), cyclic=False))
                yield _Trial("linearity", [further], *_for_a_line(subject, covariate.name, count))
            continue
        pieces = first.spline.pieces
        if pieces.cyclic:
            distinct = distinct.between(pieces.knots[0], pieces.knots[-1])
        count = min(max(2 * len(pieces.knots), _FOR_A_SMOOTH), len(distinct), MOST_KNOTS)
        if count > len(pieces.knots):
            further = curvature_of(covariate, Pieces(distinct.knots(count), pieces.cyclic))
            label = ":".join([f"s({covariate.name})", *(part.expression.name for part in by)])
            words = f"{label} has too few knots for the bends in its effect, with k={len(pieces.knots)}."
            formula = advice.with_knots(design, label, count)
            yield _Trial("knots", [further, *by], words, advice.update_call(subject.engine, formula))


def _for_a_line(subject: Subject, name: str, count: int) -> tuple[str, str]:
    """Return the words and the advice for a plain covariate that is curved."""
    design = subject.design
    term = advice.as_written(design, name)
    words = f"The effect of {name} is curved, and the model takes it as a straight line."
    if design.has_normal_effects:
        return words, advice.update_call(subject.engine, f". ~ . - {term} + s({term})")
    return words, f"fit.update({f'. ~ . - {term} + ns({term}, df={min(count - 1, 4)})'!r})"


def _tried(subject: Subject, trials: list[_Trial]) -> Iterator[Finding]:
    """Yield a finding for each further curve. One pass serves them all, and each is tried without the others."""
    design = with_further_curves(subject.design, [trial.parts for trial in trials])
    estimates, further = _with_absent_curves(subject, design)
    with open_problem(design) as problem:
        model, covariances = working_model(problem.for_steps(), estimates, DerivativeLevel.JOINT)
        on_sums = SmoothnessOnSums(ProfiledGaussian(model, covariances, reml=True, dispersion=1.0))
        peaks = [on_sums.peak(number) for number in further]
        changes = np.transpose([change for _, change in peaks])
        spreads = _spreads(model.problem.rows.sum(lambda chunk: _moments(chunk, changes)))
        unit = problem.natural_unit(estimates.family)
    of_curves = []
    for trial in trials * len(design.recipe.places):
        of_curves += [trial] * (trial.n_columns // len(trial.parts[0].names))
    for trial, (gain, _), spread in zip(of_curves, peaks, spreads, strict=True):
        pvalue = float(special.chdtrc(1, 2 * gain)) / 2 if gain > 0 else 1.0
        yield Finding(trial.check, 2 * gain, pvalue, bool(spread > _MATERIAL * unit), trial.words, trial.call)


def _with_absent_curves(subject: Subject, larger: Design) -> tuple[Estimates, list[int]]:
    """Return the estimates for a design with further curves, which are all zero, and the numbers of those."""
    fitted = subject.estimates
    is_fitted = np.isin(larger.fixed.names, subject.design.fixed.names)
    beta = np.zeros(len(is_fitted))
    beta[is_fitted] = fitted.beta
    further = [k for k, smooth in enumerate(larger.smooths) if not is_fitted[larger.coefficients_of(smooth)].any()]
    smooths = list(fitted.smooths)
    for number in further:
        smooths.insert(number, SmoothEstimates(_ABSENT, 0.0, 0.0, np.zeros((0, 0))))
    return replace(fitted, beta=beta, smooths=tuple(smooths)), further


def _moments(chunk: Chunk, changes: FloatArray) -> FloatArray:
    """Return the sums of the weights, and of those times each change in η and its square, by predictor."""
    of_eta = np.array([part.fixed_changes(changes[places]) for part, places in chunk.parts])
    return np.array([np.ones_like(of_eta), of_eta, of_eta**2]) @ chunk.weights


def _spreads(moments: FloatArray) -> FloatArray:
    weight, total, squares = moments
    return np.sqrt(np.maximum(squares / weight - (total / weight) ** 2, 0.0)).max(axis=0)
