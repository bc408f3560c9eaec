"""Whether a term's effects persist over time otherwise than the model says."""

from dataclasses import replace

from scipy import special

from glmmcov.inference.checks import advice
from glmmcov.inference.checks.finding import Finding, Subject
from glmmcov.inference.replicates.series import Series, redundancy

# A ρ that is off by less than this moves the errors by under a tenth.
_SMALL_RHO = 0.1


def persistence(subject: Subject, position: int, on_grid: bool, series: Series, fitted: Series) -> Finding:
    """Test the model's ρ against the free one of `fitted`, by the ratio of their restricted likelihoods."""
    model_rho = subject.estimates.terms[position].dependence.values.get("rho", 0.0)
    held = replace(series, rho=model_rho).fitted(rho=False)
    innovations = fitted.innovations()
    ratio = max(2 * (innovations.loglik - held.innovations().loglik), 0.0)
    # The series are taken as independent, so any correlation between them inflates the ratio.
    statistic = ratio / redundancy(innovations.standardised[..., 0], held.covariance[:, 0, 0] ** 2)
    pvalue = float(special.chdtrc(1, statistic))

    term = subject.design.terms[position]
    if term.times is None:
        words = f"The effects of {term.key} persist over time (rho is about {fitted.rho:.2f}), which the model lacks."
    else:
        words = (
            f"Around their own means, the effects of {term.key} have a rho of about {fitted.rho:.2f}, and the fit has "
            f"{model_rho:.2f}. One rho may not suit both a common cycle and each group's own drift."
        )
    matters = abs(fitted.rho - model_rho) > _SMALL_RHO
    return Finding("persistence", statistic, pvalue, matters, words, _advice(subject, position, on_grid))


def _advice(subject: Subject, position: int, on_grid: bool) -> str:
    design = subject.design
    estimates = subject.estimates
    if design.terms[position].times is not None:
        if estimates.maximised and not (estimates.reml or estimates.network):
            return "fit.refit(reml=True)"  # estimated means bias the likeliest ρ downwards
    elif design.has_normal_effects:
        option = "cov=identity, serial=ar1" if on_grid else "serial=ar1"
        return advice.update_call(subject.engine, advice.with_option(design, position, option))
    return "fit.confint(method='bootstrap')" if estimates.network else advice.SMALL_SAMPLE
