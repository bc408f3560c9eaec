"""Each obligor's chance of default in each future period, before allowing for who has survived."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from glmmcov._arrays import FloatArray, batches
from glmmcov.design import Table
from glmmcov.design.building.open_rows import left_out, open_rows
from glmmcov.design.columns.frames import numbers_by_row
from glmmcov.design.columns.model_frame import evaluate
from glmmcov.design.matrices.model_matrix import entry_pairs
from glmmcov.design.record.predictors import columns_of
from glmmcov.engines import Estimates
from glmmcov.engines.from_estimates import at_estimates
from glmmcov.errors import ModelError
from glmmcov.inference.predict import effects_as_normals, linear_predictor
from glmmcov.inference.predictive import Normals, convolved
from glmmcov.risk.averaging import MeanChance
from glmmcov.risk.book import NO_PLACE, require_complete
from glmmcov.risk.macro import Path
from glmmcov.risk.sources import Forecast, Law, fresh_law
from glmmcov.risk.timeline import Timeline

# With this many cells allowed for each obligor, a run's arrays stay in the cache.
_CELLS_IN_CACHE = 600
# More probabilities than this in a scenario are stored to seven digits, in half the memory.
_MOST_IN_DOUBLE = 10_000_000


@dataclass(frozen=True, eq=False)
class Chances:
    """The chances under one scenario.

    Attributes
    ----------
    values
        As (periods, obligors).
    spreads
        The standard deviations that say how an obligor's effects persist: of the part that never
        changes, and of the whole in the first period and in the last.
    """

    values: FloatArray
    spreads: FloatArray


def chances(timeline: Timeline, estimates: Estimates, paths: Sequence[Path]) -> list[Chances]:
    """Return the chances under each scenario, averaged over each period's effects."""
    design, count, n = timeline.design, len(timeline.horizon), len(timeline.frame)
    # Scenarios with no stress differ only in the fixed part, so they share the work on the effects.
    free = [k for k, path in enumerate(paths) if not path.stresses]
    teams = [*([free] if free else []), *([k] for k, path in enumerate(paths) if path.stresses)]
    laws, moving = [_laws(timeline, estimates, paths[team[0]]) for team in teams], timeline.moving(paths[0].macro)
    expressions = [item for term in design.terms for item in term.expressions(with_replicates=True)]
    placing = [item for item in expressions if item.name not in timeline.unread]
    placing += [item for term in design.terms for item in term.effects.expressions]
    loadings_move = not moving.isdisjoint(columns_of(placing))
    placed, fixed = _Placed(timeline, estimates, paths[0], 0), _MovingPart(timeline, estimates, paths)
    base = placed.eta - sum(fixed.at(0)[0])
    mean_chance = MeanChance(estimates.family, n * count * len(paths))
    kind = np.float64 if n * count <= _MOST_IN_DOUBLE else np.float32
    found = [Chances(np.empty((count, n), kind), np.zeros((3, n))) for _ in paths]
    for step in range(count):
        parts = fixed.at(step)
        for whole, law in zip(teams, laws, strict=True):
            for team in ([k] for k in whole) if loadings_move else [whole]:
                if loadings_move:
                    placed = _Placed(timeline, estimates, paths[team[0]], step)
                    base, parts[team[0]] = placed.eta, []
                normals, outs = placed.normals(law, step, paths[team[0]]), [found[k].values[step] for k in team]
                _fill(outs, mean_chance, base, [parts[k] for k in team], normals)
                for k in team if step in (0, count - 1) else ():
                    found[k].spreads[0], found[k].spreads[2 if step else 1] = _sd(placed.lasting), _sd(normals)
    return found


def _fill(
    outs: list[FloatArray], mean_chance: MeanChance, base: FloatArray, parts: list[list[FloatArray]], normals: Normals
) -> None:
    """Write one period's chances under some scenarios, whose η is `base` plus their parts."""
    for run in batches(len(base), _CELLS_IN_CACHE):
        eta = np.empty((len(outs), run.stop - run.start))
        for row, own in zip(eta, parts, strict=True):
            np.add(base[run], sum(part[run] if np.ndim(part) else part for part in own), out=row)
        values = [share * mean_chance(eta + mean[run], variance[run]) for share, mean, variance in normals]
        for out, row in zip(outs, sum(values[1:], values[0]), strict=True):
            out[run] = row


def _sd(normals: Normals) -> FloatArray:
    return np.sqrt(sum(share * variance for share, _, variance in normals))


def _laws(timeline: Timeline, estimates: Estimates, path: Path) -> dict[int, list[Law]]:
    """Return the distribution of each term's effects in each period, for the terms that run over periods."""
    design, horizon, laws = timeline.design, timeline.horizon, {}
    for k, (term, fitted) in enumerate(zip(design.terms, estimates.terms, strict=True)):
        stress = path.stresses.get(k)
        if term.times is not None:
            assert horizon.times is not None
            with at_estimates(design, estimates) as working:
                none, steps = sparse.csr_array((0, 0)), np.arange(len(horizon))
                laws[k] = Forecast.of(working, none, k, fitted, stress, horizon.times, steps).laws()
        elif horizon.runs_over(term):
            free = fresh_law(fitted, None, 0)
            laws[k] = [free if stress is None else fresh_law(fitted, stress, step) for step in range(len(horizon))]
        elif stress is not None:
            raise ModelError(f"A scenario stresses the effects of future periods, but those of {term.key} have none.")
    return laws


class _Placed:
    """The book in one period: η with the effects that last at their modes, and loadings on those that do not."""

    def __init__(self, timeline: Timeline, estimates: Estimates, path: Path, step: int) -> None:
        design, self.horizon, table = timeline.design, timeline.horizon, Table(timeline.table(path.macro, step))
        placed = open_rows(design, table, timeline.offset, NO_PLACE, timeline.unread)
        require_complete(placed.values, table.index, f", in {self.horizon.describe([step])}")
        rows, timed = placed.rows, [k for k, term in enumerate(design.terms) if self.horizon.runs_over(term)]
        none = [left_out(term, len(table)) for term in design.terms]
        lasting = replace(rows, terms=[none[k] if k in timed else place for k, place in enumerate(rows.terms)])
        self.eta = linear_predictor(estimates, lasting, True)
        self.lasting = effects_as_normals(design, estimates, lasting, True)
        self._loadings = {k: _Loadings(rows.terms[k].matrix.to_sparse()) for k in timed}
        self._last: dict[int, tuple[Law, Normals]] = {}
        self._link = None
        for k, fitted in enumerate(estimates.terms):
            if fitted.chain and any((place.codes >= 0).any() for place in lasting.terms):
                # The data tie the errors of known levels to that of the last period, whose share in the future decays.
                last = replace(rows.terms[k], times=np.full(len(table), fitted.chain.times[-1]))
                both, alone = (
                    effects_as_normals(
                        design, estimates, replace(rows, terms=[*terms[:k], last, *terms[k + 1 :]]), True
                    )
                    for terms in (lasting.terms, none)
                )
                self._link = k, fitted.chain, both[0][2] - alone[0][2] - self.lasting[0][2]

    def normals(self, laws: dict[int, list[Law]], step: int, path: Path) -> Normals:
        """Return the distribution of each obligor's effects about `eta`."""
        normals = self.lasting
        for k, loadings in self._loadings.items():
            if k not in self._last or self._last[k][0] is not laws[k][step]:
                self._last[k] = laws[k][step], loadings.normals(laws[k][step])
            normals = convolved(normals, self._last[k][1])
        if self._link is not None and self._link[0] not in path.stresses:
            _, chain, twice_covariance = self._link
            assert self.horizon.times is not None
            tie = chain.decay(self.horizon.times[step] - chain.times[-1]) * twice_covariance
            normals = [(share, mean, np.maximum(variance + tie, 0.0)) for share, mean, variance in normals]
        return normals


class _Loadings:
    """Obligors' loadings z on one period's effects, with the products that give z'Cz for any C."""

    def __init__(self, loadings: sparse.csr_array) -> None:
        self._codes = pd.factorize(loadings @ np.random.default_rng(0).random(loadings.shape[1]))[0]
        loadings = loadings[np.unique(self._codes, return_index=True)[1]]  # most books have few distinct rows
        row, i, j = entry_pairs(loadings, loadings)
        size = loadings.shape[1]
        codes, self._pairs = pd.factorize(loadings.indices[i].astype(np.int64) * size + loadings.indices[j])
        products = loadings.data[i] * loadings.data[j]
        self._z = loadings
        self._products = sparse.csr_array((products, (row, codes)), (loadings.shape[0], len(self._pairs)))

    def normals(self, law: Law) -> Normals:
        variance = np.maximum(self._products @ law.covariance.ravel()[self._pairs], 0.0)
        return [
            (share, (self._z @ mean)[self._codes], (scale**2 * variance)[self._codes])
            for share, mean, scale in law.components
        ]


class _MovingPart:
    """The part of Xβ and of the offsets that changes with the period.

    What reads only a scenario's columns is computed once for each period, and not for each obligor.
    """

    def __init__(self, timeline: Timeline, estimates: Estimates, paths: Sequence[Path]) -> None:
        self.timeline, self.paths, design = timeline, paths, timeline.design
        self.beta = np.zeros(len(design.recipe.names))
        self.beta[design.columns] = estimates.beta
        moving, macro = timeline.moving(paths[0].macro), set(paths[0].macro.columns)
        shared = set(timeline.shared(paths[0].macro).columns)
        self.offset = timeline.offset or (design.source.offset if isinstance(design.source.offset, str) else None)
        reads = [set(columns_of(part.expression for part in parts)) for _, parts in design.recipe.products]
        reads += [set(item.columns.values()) for item in design.offset_expressions] + [{self.offset} - {None}]  # type: ignore[list-item]
        self.reads, pieces = reads, [k for k, names in enumerate(reads) if names & moving]
        of_economy = [k for k in pieces if reads[k] <= shared]
        self.of_obligors = [k for k in pieces if k not in of_economy and not reads[k] & macro]
        self.of_both = [k for k in pieces if k not in of_economy and reads[k] & macro]
        tables = [timeline.shared(path.macro).set_axis(timeline.horizon.labels) for path in paths]
        self.economy = [np.zeros(len(table)) + self._sum(of_economy, table, "") for table in tables]

    def at(self, step: int) -> list[list[Any]]:
        """Return the summands in one period under each scenario: numbers, or vectors over the obligors."""
        own = self._of_book(self.of_obligors, self.paths[0], step)
        pairs = zip(self.paths, self.economy, strict=True)
        return [[economy[step], self._of_book(self.of_both, path, step), own] for path, economy in pairs]

    def _of_book(self, pieces: list[int], path: Path, step: int) -> FloatArray | float:
        if not pieces:
            return 0.0
        table = self.timeline.table(path.macro, step, sorted(set().union(*(self.reads[k] for k in pieces))))
        return self._sum(pieces, table, f", in {self.timeline.horizon.describe([step])}")

    def _sum(self, pieces: list[int], frame: pd.DataFrame, where: str) -> FloatArray | float:
        """Return the sum of some pieces: the recipe's products, then the formula's offsets, then `offset=`."""
        if not pieces:
            return 0.0
        design, recipe, table = self.timeline.design, self.timeline.design.recipe, Table(frame)
        widths = [int(np.prod([len(part.names) for part in parts])) for _, parts in recipe.products]
        columns = np.flatnonzero(np.isin(np.repeat(np.arange(len(widths)), widths), pieces))
        products = [product for k, product in enumerate(recipe.products) if k in pieces]
        recipe = replace(recipe, products=products, names=tuple(recipe.names[j] for j in columns))
        offsets = [item for k, item in enumerate(design.offset_expressions, len(widths)) if k in pieces]
        given = {"offset": numbers_by_row(table, self.offset, "offset")} if len(self.reads) - 1 in pieces else {}
        values = evaluate(table, [*recipe.expressions, *offsets], given)
        require_complete(values, table.index, where)
        parts = [*(values[item].numbers(f"offset({item.name})") for item in offsets), *given.values()]
        return sum(parts, recipe.replay(values).dot(self.beta[columns]))
