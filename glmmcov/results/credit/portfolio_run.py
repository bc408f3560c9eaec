"""Running a portfolio: a book read for one period or several, and its losses drawn into a `Portfolio`."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from glmmcov._arrays import FloatArray, IntArray
from glmmcov.design import Design
from glmmcov.design import Table as DataTable
from glmmcov.engines import Estimates
from glmmcov.engines.sampling.monte_carlo import seed_of
from glmmcov.errors import ModelError, listing
from glmmcov.inference.parallel import Seed, require_count
from glmmcov.inference.posterior import Posterior
from glmmcov.results.credit.portfolio import Portfolio
from glmmcov.risk import downturn
from glmmcov.risk.book import Book, open_book, read_amounts, read_book, read_counts, require_events
from glmmcov.risk.cohorts import PeriodLosses
from glmmcov.risk.events import describe_exits, with_event
from glmmcov.risk.held import Stress
from glmmcov.risk.horizon import Horizon, periods_in_book, read_horizon, replicate_levels
from glmmcov.risk.lgd import DefaultRates
from glmmcov.risk.losses import Losses
from glmmcov.risk.macro import Path, read_scenarios
from glmmcov.risk.scenarios import Scenarios
from glmmcov.risk.stress import Stresses, describe_stress, read_stresses
from glmmcov.risk.timeline import Timeline
from glmmcov.risk.uncertainty import Posteriors, Uncertainty


@dataclass(frozen=True, eq=False)
class _Reading:
    """A book as it is drawn.

    Attributes
    ----------
    book, drawn
        The user's rows, and those that are drawn: over several periods, one for each period and obligor.
    horizon
        The periods that the losses are reported by.
    course
        The timeline and the scenario, unless each row is at risk once.
    """

    book: Book
    drawn: Book
    horizon: Horizon
    stresses: dict[int, Stress]
    notes: list[str]
    course: tuple[Timeline, Path] | None = None


def portfolio(
    design: Design,
    estimates: Estimates,
    data: Any,
    amounts: tuple[Any, Any],
    draws: int,
    seed: Seed,
    *,
    stress: Stresses,
    uncertainty: Uncertainty,
    offset: Any,
    count: Any,
    periods: Any,
    scenario: Any,
    by_period: Any,
    time: str | bool | None,
    event: Any,
) -> Portfolio:
    """Return the distribution of a book's loss, for its exposure and loss given default."""
    require_events(design, "A portfolio")
    design = with_event(design, event)
    lgd, lgd_function = downturn.read_lgd(design, amounts[1])
    amounts = amounts[0], lgd
    require_count("draws", draws, 100)
    frame = open_book(data)
    counts = read_counts(design, frame, count)
    common = seed_of(seed)
    is_one_period = periods is None and scenario is None and by_period is None
    if is_one_period:
        horizon, steps = periods_in_book(design, frame, time)
        # A D over the periods needs their labels, which a timeline supplies.
        is_one_period = horizon.column in frame.columns or not any(map(horizon.extends, design.terms))
    else:
        horizon = read_horizon(design, frame.columns, 1 if periods is None else periods, time)
    posteriors = Posteriors.of(design, estimates, [frame, horizon.table], uncertainty, draws, common)
    if is_one_period:
        reading = _in_one_period(posteriors.fitted, frame, horizon, steps, amounts, counts, offset, stress)
    else:
        timeline = Timeline.read(posteriors.fitted.design, data, horizon, by_period, offset)
        reading = _over_periods(posteriors.fitted, timeline, amounts, counts, scenario, stress)

    n_periods = len(reading.horizon)
    # Each period's loss and their sum are held, rounded and sorted.
    require_count("draws", draws, bytes_each=3 * 8 * (n_periods + 1))
    scenarios = Scenarios(posteriors, reading.drawn, reading.stresses, draws)
    notes = [*reading.notes, posteriors.describe() or _on_exactness(design, horizon)]
    curve = None
    if lgd_function is not None:
        curve = downturn.curve_for(lgd_function, n_periods, lambda: _usual_rates(posteriors, reading, counts, common))
        notes.append(downturn.NOTE)
    losses: Losses | PeriodLosses
    if n_periods == 1 and curve is None and not scenarios.events.are_several:
        losses = Losses(scenarios, draws, common)
    else:
        losses = PeriodLosses(scenarios, n_periods, draws, common, curve)
    if design.recipe.outcomes:
        notes = describe_exits(design) + notes
    elif design.response.event is not None:
        notes.insert(0, f"A default is the fit's event: {design.response.name} = {design.response.event}.")
    return Portfolio(losses, reading.book, reading.horizon, tuple(notes))


def _usual_rates(posteriors: Posteriors, reading: _Reading, counts: FloatArray, seed: int) -> DefaultRates:
    """Return the book's default rates with no scenario and no stress."""
    if reading.course is None:
        return downturn.rates_of(posteriors, reading.drawn, {}, 1, seed)
    timeline, path = reading.course
    return downturn.rates_under(posteriors, timeline, downturn.usual_path(timeline, path), counts, seed)


def _in_one_period(
    posterior: Posterior,
    frame: DataTable,
    horizon: Horizon,
    steps: IntArray,
    amounts: tuple[Any, Any],
    counts: FloatArray,
    offset: Any,
    stress: Stresses,
) -> _Reading:
    """Read a book whose rows are each at risk once, in the periods that `steps` gives."""
    design = posterior.design
    exposure, lgd = amounts
    at_default = read_amounts(frame, exposure, "exposure") * read_amounts(frame, lgd, "lgd")
    book = read_book(design, frame, at_default, counts, offset)
    stresses = read_stresses(design, posterior.estimates, stress, horizon)
    notes = [_treatment(design, book, position) for position in range(len(design.terms))]
    if stresses:
        notes.append(describe_stress(stress, horizon))
    shown = horizon if len(horizon) == 1 else Horizon(None, pd.Index([horizon.describe()]))
    return _Reading(book, replace(book, steps=steps), shown, stresses, notes)


def _over_periods(
    posterior: Posterior,
    timeline: Timeline,
    amounts: tuple[Any, Any],
    counts: FloatArray,
    scenario: Any,
    stress: Stresses,
) -> _Reading:
    """Read a book that lives through every period of a timeline."""
    design = posterior.design
    path, *others = read_scenarios(timeline, posterior.estimates, scenario, stress=stress)
    if others:
        raise ModelError("A portfolio takes one scenario. Call it for each, or weight them in forecast().")
    at_default = timeline.amounts(*amounts)
    by_step = np.array([at_default(step) for step in range(len(timeline.horizon))])
    first_period = DataTable(timeline.table(path.macro, 0))
    book = read_book(design, first_period, by_step.max(axis=0), counts, timeline.offset, timeline.unread)
    notes = [*timeline.notes(path.macro), *path.notes]
    if design.family.has_trials:
        notes.insert(0, "An obligor defaults once, and is not replaced.")
    drawn = timeline.stacked(path.macro, by_step, counts)
    return _Reading(
        replace(book, frame=timeline.frame), drawn, timeline.horizon, path.stresses, notes, (timeline, path)
    )


def _on_exactness(design: Design, horizon: Horizon) -> str:
    periods = replicate_levels(design).get(horizon.column or "")
    these = "" if periods is None else f" (this fit has {len(periods):,})"
    return (
        f"The estimates are taken as exact. A value at risk from few periods{these} is then passed too often: "
        "uncertainty=True counts their errors."
    )


def _treatment(design: Design, book: Book, position: int) -> str:
    """Return what became of a term."""
    term = design.terms[position]
    is_known = book.rows.terms[position].codes >= 0
    n_known = len(np.unique(book.levels[position][is_known]))
    n_new = len(np.unique(book.levels[position][~is_known]))
    if absent := book.absent[position]:
        draw = "new draw" if term.times is None else "forecast, one period on from the last effects observed"
        sharing = "the whole book shares one" if n_new == 1 else f"each of {n_new:,} groups shares one"
        return f"{term.key}: the book has no column {listing(absent)}, so {sharing} {draw}."
    fresh = "are drawn afresh" if term.times is None else "are forecast from the periods beside them"
    return f"{term.key}: {n_known:,} known levels are drawn from their posterior, and {n_new:,} new ones {fresh}."
