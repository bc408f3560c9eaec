"""Which of a fit's numbers go into each kind of figure."""

from typing import Any

import pandas as pd
from scipy import special

from glmmcov.design import Design
from glmmcov.engines import Estimates
from glmmcov.errors import ModelError, require_choice, unknown
from glmmcov.inference.effect_errors import with_effect_errors
from glmmcov.inference.fixed_effects.uncertainty import uncertainty
from glmmcov.inference.parallel import Seed, require_level
from glmmcov.inference.parameters import correlation
from glmmcov.inference.residuals import quantile_residuals
from glmmcov.plots.axes import shortened
from glmmcov.plots.estimates import plot_caterpillar, plot_covariance, plot_effects
from glmmcov.plots.residuals import plot_normal_quantiles, plot_residuals
from glmmcov.plots.smooths import Panel, plot_smooths
from glmmcov.results.heterogeneity import forest
from glmmcov.results.smooths import curves

_KINDS = ("D", "correlation", "effects", "caterpillar", "residuals", "qq", "smooths", "forest")


def plot_fit(
    design: Design,
    estimates: Estimates,
    kind: str | None,
    key: str | None,
    effects: Any,
    level: float,
    seed: Seed,
    ax: Any,
) -> Any:
    """Draw a figure, and return its axes."""
    kind = kind or ("D" if key or any(term.groups for term in design.terms) else "residuals")
    require_choice("kind of plot", kind, _KINDS)
    require_level(level)
    if kind == "forest":
        return forest(design, estimates, level, ax)
    if kind == "smooths":
        return plot_smooths(_panels(design, estimates, key, level), ax)
    if kind in ("residuals", "qq"):
        values, means = (part.ravel() for part in quantile_residuals(design, estimates, seed))
        return plot_normal_quantiles(values, ax) if kind == "qq" else plot_residuals(means, values, ax)
    position = design.term_position(key)
    term, found = design.terms[position], estimates.terms[position]
    wanted = list(term.labels) if effects is None else effects if isinstance(effects, list) else [effects]
    for label in wanted:
        if label not in term.labels:
            raise ModelError(unknown("effect", label, term.labels))
    if kind in ("D", "correlation"):
        name, matrix = (
            ("Covariance", found.covariance) if kind == "D" else ("Correlation", correlation(found.covariance))
        )
        table = pd.DataFrame(matrix, term.labels, term.labels).loc[wanted, wanted].fillna(0.0)
        return plot_covariance(table, f"{name} of {term.key}", ax)
    margin = special.ndtri((1 + level) / 2) * with_effect_errors(design, estimates).terms[position].mode_sd
    modes, margins = (pd.DataFrame(x, term.replicates.labels, term.labels)[wanted] for x in (found.modes, margin))
    if kind == "effects":
        return plot_effects(modes, margins, term.times, ax)
    if len(wanted) == 1 or (term.groups is None and effects is None):
        return plot_caterpillar(modes.iloc[:, 0], margins.iloc[:, 0], f"{term.key}: {wanted[0]}", ax)
    names, periods = (shortened(wanted, 24), shortened(modes.index, 10)) if len(modes) > 1 else (wanted, [""])
    labels = [f"{effect}, {period}" if period else effect for period in periods for effect in names]
    modes, margins = (pd.Series(table.to_numpy().ravel(), labels) for table in (modes, margins))
    return plot_caterpillar(modes, margins, term.key, ax)


def _panels(design: Design, estimates: Estimates, key: str | None, level: float) -> list[Panel]:
    """Return a panel for each term with `s()`, or for the one term or curve that is named."""
    table = curves(design, estimates, uncertainty(design, estimates, None), None, level)
    by_term: dict[str, list[int]] = {}
    for number, smooth in enumerate(design.smooths):
        if key in (None, smooth.term, smooth.key):
            by_term.setdefault(smooth.term, []).append(number)
    if not by_term:
        raise ModelError(unknown("smooth", key, [smooth.key for smooth in design.smooths]))
    panels = []
    for term, numbers in by_term.items():
        first = design.smooths[numbers[0]]
        title = f"{first.key}, edf {estimates.smooths[numbers[0]].edf:.1f}" if len(numbers) == 1 else term
        keys = [design.smooths[number].key for number in numbers]
        shown = {name.removeprefix(f"s({first.covariate.name}):"): table.loc[name] for name in keys}
        panels.append(Panel(title, first.covariate.name, first.spline.pieces.knots, shown))
    return panels
