"""From the arguments of `Fit.emmeans` and `Fit.emtrends` to their result."""

import re
from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np

from glmmcov.design import Design
from glmmcov.design.record.predictors import columns_of, grid_expressions, mean_columns, random_columns
from glmmcov.errors import ModelError, require_choice, suggestion
from glmmcov.inference.fixed_effects.contrasts import label_text
from glmmcov.inference.fixed_effects.marginal_means import GridMeans, outcome_level, slopes
from glmmcov.inference.fixed_effects.parts import Part, part_of, read_part
from glmmcov.inference.fixed_effects.reference_grid import ReferenceGrid
from glmmcov.inference.fixed_effects.term_hypotheses import fixed_terms
from glmmcov.inference.fixed_effects.uncertainty import Uncertainty
from glmmcov.inference.parallel import require_level
from glmmcov.results.fixed_effects.means import MarginalMeans, Setting


def marginal_means(
    whole: Part,
    part: Any,
    covariate: str | None,
    specs: Any,
    by: Any,
    at: Mapping[str, Any] | None,
    weights: str,
    scale: str,
    effects: str,
    offset: float | None,
    level: float,
) -> MarginalMeans:
    """Return the means, or their trends in a covariate."""
    place = read_part(whole.design, part)
    chosen = whole if whole.design.family.nominal else part_of(whole, place)
    design, estimates, uncertainty = chosen.design, chosen.estimates, chosen.uncertainty
    predictors = chosen.predictors()
    require_choice("weights", weights, ("equal", "proportional"))
    require_choice("scale", scale, ("response", "link"))
    require_choice("effects", effects, ("zero", "marginal"))
    require_level(level)
    if not isinstance(at, Mapping | None):
        raise ModelError("at= takes a dict of columns and their values, such as {'age': [30, 60]}.")
    if offset is not None and not (isinstance(offset, Real) and np.isfinite(offset)):
        raise ModelError(f"offset= takes one number, such as 0 for rates, not {offset!r}.")
    if covariate is not None and covariate not in (known := columns_of(grid_expressions(design))):
        raise ModelError(f"The fixed effects have no covariate {covariate!r}.{suggestion(covariate, known)}")
    names, within = _read(design, specs)
    within += _read(design, by)[0]
    names = [name for name in names if name not in within]
    grid = ReferenceGrid.of(design, predictors, [*names, *within], at or {}, weights == "proportional", offset is None)
    on_response = scale == "response"
    outcomes: tuple[int, ...] = ()
    if count := len(design.recipe.outcomes):  # the reference has a probability, but no log odds
        outcomes = tuple(range(0 if on_response else 1, count + 1)) if place is None else (place + 1,)
    means = GridMeans(grid, estimates, offset, effects == "marginal" and on_response, outcomes)
    if len(outcomes) > 1 and grid.focal:
        within.append(outcome_level(grid))
    if covariate is not None:
        shown = slopes(means, covariate, on_response)
    else:
        shown = means.response if on_response else means.latent
    if shown.gradients[:, len(design.recipe.names) :].any():
        uncertainty = uncertainty.with_family(design, estimates)
    notes = tuple(_notes(means, uncertainty, covariate))
    setting = Setting(means, shown, uncertainty, tuple(within), on_response, covariate, level, notes)
    response = design.recipe.outcomes[place] if outcomes and place is not None else design.response.name
    title = f"Marginal means of {response}" if covariate is None else f"Marginal slopes of {response} in {covariate}"
    title += ", per day" if covariate in predictors.mean_times else ""
    on = f", on the {'response' if on_response else estimates.family.link.name} scale"
    on = ", as expected scores" if on_response and estimates.family.ordered else on
    return MarginalMeans(setting, title + ("" if estimates.family.normal else on))


def _read(design: Design, specs: Any) -> tuple[list[str], list[str]]:
    """Return the columns that a name, a list or R's "~ a * b | c" stands for, before and after any bar."""
    if not isinstance(specs, str):
        if specs is not None and not (isinstance(specs, list | tuple) and all(isinstance(x, str) for x in specs)):
            raise ModelError(f"Name the columns of the means by text or a list of it, not {specs!r}.")
        return [name for spec in specs or () for name in _read(design, spec)[0]], []
    spelled = {item.name: columns_of([item]) for item in grid_expressions(design)}
    spelled |= {name: [name] for name in (*mean_columns(design), *random_columns(design))}
    if specs in spelled:
        return list(spelled[specs]), []
    sides = [[word.strip().strip("`") for word in re.split("[*:+]", side)] for side in specs.strip("~ ").split("|", 1)]
    left, *right = ([x for word in side if word != "1" for x in spelled.get(word, [word])] for side in sides)
    return left, right[0] if right else []


def _notes(means: GridMeans, uncertainty: Uncertainty, covariate: str | None) -> list[str]:
    grid, notes = means.grid, []
    if grid.averaged:
        weights = "proportional" if grid.proportional else "equal"
        notes.append(f"Averaged over {', '.join(grid.averaged)}, with {weights} weights.")
    held = [
        f"{name} = {label_text(float(f'{reference[0]:.5g}') if reference.dtype.kind == 'f' else reference[0])}"
        for name, reference in grid.values.items()
        if name not in (*grid.focal, *grid.averaged)
    ]
    held += [f"an offset of {means.offset[0]:.5g}"] if means.offset[0] and not np.ptp(means.offset) else []
    notes += [f"At {', '.join(held)}."] if held else []
    notes += [f"{child} is nested in {parent}." for child, (parent, _) in grid.nesting.items()]
    for label, term in fixed_terms(grid.design).items():
        names = set(columns_of(part.expression for part in (*term.factors, *term.covariates)))
        crossed = names.intersection(grid.averaged) - set(grid.nesting)
        if names.intersection(grid.focal) and crossed and (covariate is None or covariate in names):
            notes.append(f"This averages over the interaction {label}. To see it, use by={min(crossed)!r}.")
            break
    if means.estimates.terms and not means.estimates.family.normal:
        marginal = "Averaged over the random effects, whose covariance the errors take as known."
        notes.append(marginal if means.marginal else "The random effects are at zero.")
    return notes + ([f"Degrees of freedom: {uncertainty.method}."] if uncertainty.method else [])
