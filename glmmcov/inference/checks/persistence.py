"""Whether a term's effects persist over time otherwise than the model says."""

from collections.abc import Iterator

from scipy import special

from glmmcov.inference.checks import advice
from glmmcov.inference.checks.finding import Finding, Subject
from glmmcov.inference.replicates.cycle import Cycle
from glmmcov.inference.replicates.series import Series

# A partial autocorrelation below this moves the errors by under a tenth.
_SMALL = 0.1


def persistence(subject: Subject, position: int, on_grid: bool, series: Series, cycle: Cycle) -> Iterator[Finding]:
    """Yield the test of one more lag than the model has, by the ratio of the restricted likelihoods.

    A serial term whose periods are too few or too uneven for another lag has no finding.
    """
    momentum = None if cycle.longer is None else _of_further_lag(subject, position, on_grid, cycle.longer, cycle.gain)
    if subject.design.terms[position].times is not None:
        if momentum is not None:
            yield momentum
        return

    fitted = cycle.shorter
    statistic = fitted.ratio_over(series.fitted(rho=False))
    key = subject.design.terms[position].key
    words = f"The effects of {key} persist over time (rho is about {fitted.rho:.2f}), which the model lacks."
    call = _advice(subject, position, on_grid, 1)
    if momentum is not None and not momentum.passed:
        words += " They also have momentum, which needs two lags."
        call = momentum.call
    yield Finding("persistence", statistic, float(special.chdtrc(1, statistic)), abs(fitted.rho) > _SMALL, words, call)


def _of_further_lag(subject: Subject, position: int, on_grid: bool, longer: Series, statistic: float) -> Finding:
    term = subject.design.terms[position]
    partial = longer.later[-1]
    words = (
        f"What serial={term.dependence!r} leaves of the effects of {term.key} is still correlated over time (the "
        f"partial autocorrelation at lag {longer.order} is about {partial:.2f}), so forecasts will be too sure."
    )
    call = _advice(subject, position, on_grid, longer.order)
    return Finding("persistence", statistic, float(special.chdtrc(1, statistic)), abs(partial) > _SMALL, words, call)


def _advice(subject: Subject, position: int, on_grid: bool, order: int) -> str:
    """Return the call of the model with an autoregression, by REML, since estimated means bias the likeliest ρ down."""
    if subject.estimates.network and subject.design.terms[position].structure.penalised:
        return "fit.confint(method='bootstrap')"
    serial = "ar1" if order == 1 else f"ar({order})"
    formula = advice.with_dependence(subject.design, position, on_grid, "serial", serial)
    return advice.update_call(subject.engine, formula, **advice.by_reml(subject.estimates))
