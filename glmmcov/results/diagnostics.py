"""What a fit has to say about itself: reasons for doubt, and notes on what was done to the data."""

from collections.abc import Callable
from typing import Any

import numpy as np

from glmmcov.dependence.autoregression import AutoregressionAt
from glmmcov.design import Design, Term
from glmmcov.design.terms.residual import KEY
from glmmcov.engines import Estimates, TermEstimates
from glmmcov.engines.post_fit_checks import unbounded_words
from glmmcov.engines.registry import suitable_engines
from glmmcov.errors import ConvergenceWarning, GlmmcovError, GlmmcovWarning, SeparationWarning, listing
from glmmcov.inference.checks.finding import Finding
from glmmcov.inference.covariance_tests.run import is_quick_to_test
from glmmcov.inference.fixed_effects.small_sample import fixed_errors
from glmmcov.inference.hypotheses import TestResult, critical_values
from glmmcov.results.check import overview
from glmmcov.results.report import pvalue

# Below this many events per effect, Laplace's variances are typically off by several percent.
_FEW_EVENTS = 5
_MOST_INTERVALS = 6


def doubts(estimates: Estimates) -> dict[str, type[GlmmcovWarning]]:
    """Return each reason not to trust the estimates, with its class of warning."""
    found: dict[str, type[GlmmcovWarning]] = {}
    if not estimates.converged:
        text = f"The fit did not converge: {estimates.trace.message}. Its estimates and errors are not reliable."
        found[text] = ConvergenceWarning
    if estimates.separated:
        text = (
            f"Separation in {listing(estimates.separated)}: the likelihood does not fall as these move on, because "
            "some responses are predicted perfectly or no row informs them. They have no finite estimate or error, "
            "nor has anything that rests on them. Merge or drop the levels, covariates or parts concerned."
        )
        found[text] = SeparationWarning
    if estimates.unbounded:
        found[unbounded_words(estimates.unbounded)] = SeparationWarning
    elif estimates.unidentified and not (estimates.residual and KEY in estimates.unidentified):  # its doubts say so
        text = (
            f"The data do not identify all of the covariance of {listing(estimates.unidentified)}: other values "
            "fit equally well. Look for groups that never share a replicate, or terms that repeat each other."
        )
        if any(isinstance(fitted.dependence, AutoregressionAt) for fitted in estimates.terms):
            text += " Under serial=, rho can also trade against the variances, and fixed= can hold it."
        found[text] = ConvergenceWarning
    return found | dict.fromkeys(estimates.doubts, ConvergenceWarning)


def is_singular(term: Term, fitted: TermEstimates) -> bool:
    """Return whether a covariance has a lower rank than its structure allows. A rank that was asked for is not."""
    structure = term.structure
    if fitted.rank == term.size:
        return False
    if not structure.linear:
        return fitted.rank < term.n_columns
    return bool(fitted.rank < structure.factor(np.ones(structure.n_parameters(term.size)), term.size).any(axis=0).sum())


def notes(design: Design, estimates: Estimates, findings: tuple[Finding, ...]) -> list[str]:
    """Return the notes under a summary."""
    found = []
    for term, fitted in zip(design.terms, estimates.terms, strict=True):
        if is_singular(term, fitted):
            few = (
                f" With {term.n_replicates} replicates it could hardly be more."
                if fitted.rank >= term.n_replicates - 1 > 0
                else ""
            )
            zero = " Its variance is estimated as zero." if fitted.rank == 0 else few
            found.append(f"Singular fit: the covariance of {term.key} has rank {fitted.rank} of {term.size}.{zero}")
        if term.times is not None and term.periods is not None:
            gaps = np.diff(term.times)
            k = int(np.abs(gaps - 1).argmin())
            steps = "one step" if abs(gaps[k] - 1) < 0.005 else f"{gaps[k]:.3g} steps"
            found.append(f"rho is for one step. From {term.periods[k]} to {term.periods[k + 1]} is {steps}.")
        if fitted.rank and isinstance(fitted.dependence, AutoregressionAt) and fitted.dependence.is_near_random_walk:
            found.append(
                f"rho({term.key}) is so near its limit that these effects move as a random walk does. The data fix "
                "the size of each step, but hardly the long-run standard deviation or the long-run level."
            )
        if term.shared_labels:
            found.append(
                f"In {term.key}, a label found in several columns is one effect: {listing(term.shared_labels)}."
            )
    if estimates.held:
        found.append(f"Held at given values, and not estimated: {listing(estimates.held, most=20)}.")
    if estimates.no_residual:
        found.append("The residual variance is estimated as zero: the random effects account for every row.")
    found += [
        *estimates.notes,
        *_network(design, estimates),
        *_serial_by_likelihood(design, estimates),
        *(() if any(finding.name == "laplace" for finding in findings) else _laplace_bias(design, estimates)),
        *_few_replicates(design, estimates),
        *overview(findings),
    ]
    if design.aliased:
        found.append(f"Dropped as aliased with earlier columns: {listing(design.aliased, most=20)}.")
    count = design.row_count
    if count.incomplete:
        causes = ", ".join(f"{name}: {rows}" for name, rows in count.missing.items())
        found.append(f"{_rows(count.incomplete)} dropped for missing values ({causes}).")
    if count.weightless:
        found.append(f"{_rows(count.weightless)} dropped for a zero weight or no trials.")
    return found


def independence_tests(design: Design, estimates: Estimates, test: Callable[[Any, str], TestResult]) -> list[str]:
    """Return a line for each between-group term in which independence is a regular null."""
    lines = []
    for term in () if estimates.network else design.terms:
        null, what = term.structure.independence, f"Wald test of independence in {term.key}"
        if term.groups is None or null is None or not estimates.converged:
            continue
        if design.residual:
            lines.append(f"To test independence in {term.key}, call fit.test_D({null!r}, {term.key!r}, method='lrt').")
            continue
        if not is_quick_to_test(design, term):
            lines.append(f"{what}: too large to run unasked. Call fit.test_D().")
            continue
        try:
            result = test(null, term.key)
            p = f"p = {pvalue(result.pvalue)}".replace("= <", "< ")
            allowance = result.allows_for and f", allowing for {result.allows_for}"
            lines.append(f"{what}: {result.statistic:.4g} on {result.df} df, {p}{allowance}")
        except GlmmcovError as error:
            lines.append(f"{what}: not available. {error}")
    return lines


def _network(design: Design, estimates: Estimates) -> list[str]:
    network = estimates.network
    if network is None:
        return []
    term = design.terms[network.term]
    chosen = "" if network.path is None else f", chosen by {network.path.columns[-1].upper()} from {len(network.path)}"
    floored = f" {network.floored} of its effects have no variance of their own." if network.floored else ""
    return [
        f"The network of {term.key} has {network.links} of {term.size * (term.size - 1) // 2} links at a penalty of "
        f"{network.penalty:.3g}{chosen}; see fit.network().{floored} The penalty shrinks D, so tests and intervals "
        "for D are not valid, and the errors of the fixed effects take D as known."
    ]


def _serial_by_likelihood(design: Design, estimates: Estimates) -> list[str]:
    """Return the advice to fit an autoregression by REML."""
    if not any(term.times is not None for term in design.terms):
        return []
    if estimates.reml or estimates.network or estimates.separated or not estimates.maximised:
        return []
    return ["Maximum likelihood makes rho too small, and so forecasts too sure. Prefer fit.refit(reml=True)."]


def _rows(count: int) -> str:
    return "1 row" if count == 1 else f"{count} rows"


def _laplace_bias(design: Design, estimates: Estimates) -> list[str]:
    if estimates.loglik_method != "laplace" or not estimates.family.discrete or estimates.family.ordered:
        return []
    events = design.totals.events
    if design.response.trials is not None:
        events = min(events, design.totals.weight - events)

    def count(term: Term) -> int:
        return min(term.size * term.n_replicates, design.n_rows)

    sparse = [
        term
        for term, fitted in zip(design.terms, estimates.terms, strict=True)
        if fitted.rank and events < _FEW_EVENTS * count(term)
    ]
    if not sparse:
        return []
    term = max(sparse, key=count)
    if estimates.maximised and not estimates.separated:
        advice = " fit.check() measures that."
    else:
        able = [name for name in suitable_engines(design) if name in ("agq", "qmc")]
        advice = f" Check with engine={able[0]!r}." if able else ""
    return [
        f"With {events / count(term):.2g} events per effect of {term.key}, this engine's variances may be "
        f"biased either way.{advice}"
    ]


def _few_replicates(design: Design, estimates: Estimates) -> list[str]:
    """Return a note for each term whose few replicates make the model-based errors of some columns too small."""
    if estimates.freedom is not None and np.isfinite(estimates.freedom).any():
        return []
    notes, intervals = [], None
    for term in design.terms:
        count, columns = term.structure.n_parameters(term.size), []
        allowed_for = estimates.freedom is None and estimates.family.linear and count == 1 and term.times is None
        if not allowed_for and 1 < term.n_replicates < max(30 if term.times is None else 60, 4 * count):
            columns = [name for name in design.replicate_level_columns(term) if name not in design.held]
        if not columns:
            continue
        intervals = _small_sample_intervals(design, estimates) if intervals is None else intervals
        shown = "; ".join(f"{name} {intervals[name]}" for name in columns[:_MOST_INTERVALS] if name in intervals)
        rest = " For the others see confint(method='small_sample')." * (len(columns) > _MOST_INTERVALS)
        advice = f"use confint(method={'jackknife' if estimates.network else 'small_sample'!r})."
        notes.append(
            f"{listing(columns)} {'varies' if len(columns) == 1 else 'vary'} only between the {term.n_replicates} "
            f"levels of {term.replicates.name}. With so few replicates the model-based intervals are too short"
            + (f". Small-sample 95% intervals: {shown}.{rest}" if shown else f": {advice}")
        )
    return notes


def _small_sample_intervals(design: Design, estimates: Estimates) -> dict[str, str]:
    """Return each coefficient's interval in words, or nothing where that would be slow or unsound."""
    is_sound = estimates.converged and not (estimates.separated or estimates.unbounded)
    if not (is_sound and all(is_quick_to_test(design, term) for term in design.terms)):
        return {}
    try:
        variances, freedom = fixed_errors(design, estimates)
    except GlmmcovError:
        return {}
    margins = np.sqrt(variances) * critical_values(freedom, 0.95)
    ends = zip(design.fixed.names, estimates.beta - margins, estimates.beta + margins, strict=True)
    return {name: f"{lower:.4g} to {upper:.4g}" for name, lower, upper in ends}
