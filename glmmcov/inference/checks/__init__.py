"""A fit's assumptions against its data. Each check is a function that yields findings."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from glmmcov.design import Design
from glmmcov.engines import Engine, Estimates
from glmmcov.engines.from_estimates import open_problem
from glmmcov.errors import AssumptionWarning, FitError, listing, warn
from glmmcov.inference.checks.counts import overdispersion
from glmmcov.inference.checks.curves import curves
from glmmcov.inference.checks.effects import effects
from glmmcov.inference.checks.finding import Finding, Subject
from glmmcov.inference.checks.laplace import laplace_error
from glmmcov.inference.checks.residual_lags import residual_findings
from glmmcov.inference.checks.unbounded import finite_variance
from glmmcov.inference.checks.zeros import excess_zeros
from glmmcov.inference.preconditions import at_fitted_dispersion

Check = Callable[[Subject], Iterator[Finding]]
CHECKS: tuple[Check, ...] = (effects, curves, overdispersion, excess_zeros, laplace_error, finite_variance)
_OF_DEPENDENCE = ("persistence", "spatial_dependence")
_NEED_INDEPENDENCE = ("tails", "laplace")


def run_checks(
    design: Design, estimates: Estimates, engine: Engine, thorough: bool, checks: Sequence[Check] = CHECKS
) -> tuple[Finding, ...]:
    """Return one finding for each check that applies: that of the term which does worst.

    Unless `thorough`, whatever would add much to the time of the fit is left out.
    """
    if design.residual:  # the other checks take the residuals as independent
        return tuple(residual_findings(design, estimates, thorough)) if checks is CHECKS else ()
    by_name: dict[str, list[Finding]] = {}
    with open_problem(at_fitted_dispersion(design, estimates), known=estimates.expansion) as problem:
        subject = Subject(problem, estimates, engine, thorough)
        for check in checks:
            # Where the likelihood breaks down beside the estimates, the fit has said so already.
            with suppress(np.linalg.LinAlgError, FitError):
                for finding in check(subject):
                    by_name.setdefault(finding.name, []).append(finding)
    return reconciled(tuple(map(_worst, by_name.values())))


def reconciled(findings: tuple[Finding, ...]) -> tuple[Finding, ...]:
    """Return the findings with advice that agrees.

    Heavy tails and quadrature need independent replicates. Where a check finds that they are not, its advice stands.
    """
    failed = [finding for finding in findings if finding.name in _OF_DEPENDENCE and not finding.passed]
    if not failed:
        return findings

    def deferring(finding: Finding) -> Finding:
        if finding.name not in _NEED_INDEPENDENCE or finding.call == failed[0].call:
            return finding
        words = f"{finding.words} The remedy for that needs independent replicates, so mend their dependence first."
        return replace(finding, words=words, call=failed[0].call)

    return tuple(map(deferring, findings))


def _worst(findings: list[Finding]) -> Finding:
    """Return the worst of several terms' findings, with Bonferroni's allowance for their number."""
    adjusted = [replace(finding, pvalue=float(np.minimum(finding.pvalue * len(findings), 1))) for finding in findings]
    return min(adjusted, key=lambda finding: (finding.passed, finding.pvalue))


def warn_if_assumptions_fail(design: Design, estimates: Estimates, engine: Engine, what: str) -> None:
    """Warn that a result takes the effects as independent and normal about zero, if the data say otherwise."""
    failed = [finding for finding in run_checks(design, estimates, engine, False, [effects]) if not finding.passed]
    if failed:
        warn(
            f"{what} may be far off, since this fit fails the check of {listing(finding.name for finding in failed)}. "
            f"{' '.join(finding.words for finding in failed)} See fit.check().",
            AssumptionWarning,
        )
