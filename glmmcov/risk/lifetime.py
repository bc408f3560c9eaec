"""Each obligor's chance of default in each future period, before allowing for who has survived."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from glmmcov._arrays import FloatArray, batches
from glmmcov.design import Table
from glmmcov.design.building.new_data import Rows
from glmmcov.design.building.open_rows import NO_PLACE, open_rows
from glmmcov.design.record.predictors import columns_of
from glmmcov.design.terms.submodel import on_rows
from glmmcov.inference.posterior import Normals, Posterior
from glmmcov.risk.averaging import MeanChance
from glmmcov.risk.book import require_complete
from glmmcov.risk.events import Events
from glmmcov.risk.exits import PlacedPredictors, fill_chances
from glmmcov.risk.macro import Path
from glmmcov.risk.moving_part import MovingPart, Summands
from glmmcov.risk.period_effects import PlacedBook, futures
from glmmcov.risk.timeline import Timeline
from glmmcov.risk.uncertainty import Posteriors

# With this many cells allowed for each obligor, a run's arrays stay in the cache.
_CELLS_IN_CACHE = 300
# More probabilities than this in a scenario are stored to seven digits, in half the memory.
_MOST_IN_DOUBLE = 10_000_000


@dataclass(frozen=True, eq=False)
class Chances:
    """The chances under one scenario, or for counts their expectations.

    Attributes
    ----------
    values
        As (kinds, periods, obligors): of the event and then, if there are any, of the exits.
    traits
        Rows of numbers on the scale of η. Obligors that agree in them and in their chances have like paths.
    """

    values: FloatArray
    traits: list[FloatArray]


def chances(timeline: Timeline, posteriors: Posteriors, paths: Sequence[Path]) -> list[Chances]:
    """Return the chances under each scenario, averaged over each period's effects at the estimates."""
    posterior = posteriors.fitted
    shape = (len(timeline.horizon), len(timeline.frame))
    kind = np.float64 if shape[0] * shape[1] <= _MOST_IN_DOUBLE else np.float32
    events = Events.of(posterior.design, posterior.estimates.family)
    found = [Chances(np.empty((1 + events.has_exits, *shape), kind), []) for _ in paths]
    if events.are_several:
        _fill_several(found, timeline, posteriors, paths, events)
        return found
    mean_chance = MeanChance(posterior.estimates.family, shape[0] * shape[1] * len(paths))

    # Scenarios with no stress differ only in the fixed part, so they form a team that shares the work on the effects.
    is_placed_anew = _placement_moves(timeline, paths[0])
    sharing = [k for k, path in enumerate(paths) if not path.stresses and not is_placed_anew]
    teams = [[k] for k in range(len(paths)) if k not in sharing] + ([sharing] if sharing else [])
    team_futures = [futures(posterior, timeline.horizon, paths[team[0]].stresses) for team in teams]

    placed = PlacedBook(posterior, timeline.horizon, _rows(timeline, posterior, paths[0], 0))
    moving = MovingPart(timeline, posterior.estimates.beta, paths)
    base = placed.eta - sum(moving.at(0)[0])
    for step in range(shape[0]):
        summands = [[] for _ in paths] if is_placed_anew else moving.at(step)
        for team, future in zip(teams, team_futures, strict=True):
            if is_placed_anew:
                placed = PlacedBook(posterior, timeline.horizon, _rows(timeline, posterior, paths[team[0]], step))
                base = placed.eta
            normals = placed.normals(future, step)
            outs = [found[k].values[0, step] for k in team]
            _fill(outs, mean_chance, placed, base, [summands[k] for k in team], normals)
            if step in (0, shape[0] - 1):
                traits = _traits(posteriors, placed, normals, is_first=step == 0)
                for k in team:
                    found[k].traits.extend(traits)
    return found


def _fill_several(
    found: list[Chances], timeline: Timeline, posteriors: Posteriors, paths: Sequence[Path], events: Events
) -> None:
    """Do the same where several predictors vary, by a quadrature over all of them."""
    posterior = posteriors.fitted
    horizon = timeline.horizon
    is_placed_anew = _placement_moves(timeline, paths[0])
    path_futures = [futures(posterior, horizon, path.stresses) for path in paths]
    placed = PlacedPredictors(posterior, horizon, _rows(timeline, posterior, paths[0], 0))
    moving = [MovingPart(timeline, posterior.estimates.beta, paths, place) for place in posterior.design.recipe.places]
    base = placed.eta.copy()
    for place, part in enumerate(moving):
        base[place] -= sum(part.at(0)[0])

    for step in range(len(horizon)):
        summands = [] if is_placed_anew else [part.at(step) for part in moving]
        for k, (path, future) in enumerate(zip(paths, path_futures, strict=True)):
            if is_placed_anew:
                placed = PlacedPredictors(posterior, horizon, _rows(timeline, posterior, path, step))
                base = placed.eta
            means, covariance = placed.moments(future, step)
            eta = base + means
            for place, by_path in enumerate(summands):
                eta[place] += sum(by_path[k])
            fill_chances(found[k].values[:, step], events, eta, covariance)
            if step in (0, len(horizon) - 1):
                for book in placed.books.values():
                    found[k].traits.extend(_traits(posteriors, book, book.normals(future, step), is_first=step == 0))


def _placement_moves(timeline: Timeline, path: Path) -> bool:
    """Return whether anything but Xβ and the offsets reads a column that changes with the period."""
    design = timeline.design
    expressions = []
    for term in design.terms:
        expressions += term.expressions(with_replicates=False)
        expressions += [item for item in term.expressions(with_replicates=True) if item.name not in timeline.unread]
    for submodel in design.submodels:
        expressions += submodel.expressions
    return not timeline.moving(path.macro).isdisjoint(columns_of(expressions))


def _rows(timeline: Timeline, posterior: Posterior, path: Path, step: int) -> Rows:
    table = Table(timeline.table(path.macro, step))
    placed = open_rows(posterior.design, table, timeline.offset, NO_PLACE, timeline.unread)
    require_complete(placed.values, table.index, f", in {timeline.horizon.describe([step])}")
    return placed.rows


def _fill(
    outs: list[FloatArray],
    mean_chance: MeanChance,
    placed: PlacedBook,
    base: FloatArray,
    summands: list[Summands],
    normals: Normals,
) -> None:
    """Write one period's chances under some scenarios, whose η is `base` plus their summands."""
    family = mean_chance.family
    for run in batches(len(base), _CELLS_IN_CACHE):
        eta = np.empty((len(outs), run.stop - run.start))
        for row, parts in zip(eta, summands, strict=True):
            of_all = sum((part for part in parts if not isinstance(part, np.ndarray)), 0.0)
            np.add(base[run], of_all, out=row)
            for part in parts:
                if isinstance(part, np.ndarray):
                    row += part[run]
        average = (
            mean_chance if family.mean_is_the_links else on_rows(family, placed.rows.submatrices, run).marginal_mean
        )
        values = [average(eta + mean[run], variance[run]) for _, mean, variance in normals]
        mixed = values[0] if len(values) == 1 else np.tensordot([share for share, _, _ in normals], values, 1)
        for out, row in zip(outs, mixed, strict=True):
            out[run] = row


def _traits(posteriors: Posteriors, placed: PlacedBook, normals: Normals, is_first: bool) -> list[FloatArray]:
    """Return what, beside its chances, decides an obligor's paths: the spread of its effects, and of those that last.

    When the parameters are drawn, so does how far the effects stand from zero, and the error that comes from β.
    """
    traits = [_sd(normals)]
    if is_first:
        traits.append(_sd(placed.lasting))
    if posteriors.are_mixed:
        traits.append(np.sum([share * mean for share, mean, _ in normals], axis=0))
        of_beta, _ = posteriors.fitted.variances(placed.rows)
        traits.append(np.sqrt(of_beta))
    return traits


def _sd(normals: Normals) -> FloatArray:
    return np.sqrt(sum(share * variance for share, _, variance in normals))
