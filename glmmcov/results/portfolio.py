"""The distribution of a book's loss in the next period."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from glmmcov._arrays import FloatArray
from glmmcov.design import Design
from glmmcov.design.columns import frames
from glmmcov.engines import Estimates
from glmmcov.engines.monte_carlo import seed_of
from glmmcov.errors import ConvergenceWarning, ModelError, listing, warn
from glmmcov.inference.parallel import Seed, require_count, require_level
from glmmcov.plots.losses import plot_losses
from glmmcov.results.diagnostics import doubts
from glmmcov.results.report import Reported, Summary, Table, numbers
from glmmcov.risk import measures
from glmmcov.risk.book import Book, open_book, read_amounts, read_book
from glmmcov.risk.correlations import implied_correlations
from glmmcov.risk.losses import Losses
from glmmcov.risk.scenarios import Scenarios
from glmmcov.risk.stress import read_stresses

_FEWEST_IN_TAIL, _MOST_GROUPS = 10, 14


@dataclass(frozen=True, eq=False, repr=False)
class Portfolio(Reported):
    """The result of `Fit.portfolio`. It shows as its summary."""

    _losses: Losses
    _notes: tuple[str, ...]

    @property
    def losses(self) -> FloatArray:
        """The loss in each scenario."""
        return self._losses.values.copy()

    @property
    def expected_loss(self) -> float:
        """The mean loss."""
        return float(self._losses.values.mean())

    def _require_tail(self, level: float) -> FloatArray:
        require_level(level)
        losses = self._losses.values
        if (1 - level) * len(losses) < _FEWEST_IN_TAIL - 1e-6:
            needed = round(10 * _FEWEST_IN_TAIL / (1 - level))
            warn(f"Too few of {len(losses):,} draws lie beyond {level:g}. Use draws={needed}.", ConvergenceWarning)
        return losses

    def value_at_risk(self, level: float = 0.99) -> float:
        """Return the loss that is exceeded with a probability of at most 1 − `level`. The mean is not taken off."""
        return measures.value_at_risk(self._require_tail(level), level)

    def expected_shortfall(self, level: float = 0.99) -> float:
        """Return the mean loss in the worst 1 − `level` of the scenarios."""
        losses = self._require_tail(level)
        return float(measures.tail_weights(losses, level) @ losses)

    def mc_error(self, level: float = 0.99) -> pd.Series:
        """Return the Monte Carlo errors of "expected_loss", "value_at_risk" and "expected_shortfall"."""
        losses, starts = self._require_tail(level), self._losses.starts
        errors = measures.mean_error(losses, starts), *measures.tail_errors(losses, starts, level)
        return pd.Series(errors, ["expected_loss", "value_at_risk", "expected_shortfall"], name="mc_error")

    def contributions(self, by: Any = None, level: float = 0.99) -> pd.Series:
        """Return the parts of the expected shortfall: each one's mean loss in the book's worst scenarios.

        Parameters
        ----------
        by : str, list of str or array, optional
            Columns of the book, or a label for each row. By default each obligor stands alone.
        level : float
        """
        frame = self._book.frame
        are_names = isinstance(by, list) and (len(by) != len(frame) or set(by) <= set(frame.columns))
        given = [] if by is None else by if are_names else [by]
        keys = [frames.by_row(frame, label, "by", "label") for label in given]
        keys = [key.rename(label) if isinstance(label, str) else key for key, label in zip(keys, given, strict=True)]
        parts = self._losses.by_obligor(measures.tail_weights(self._require_tail(level), level))
        found = pd.Series(parts, name="contribution")
        return found.groupby(keys, dropna=False, observed=True).sum() if keys else found.set_axis(frame.index)

    @property
    def _book(self) -> Book:
        return self._losses.scenarios.book

    @cached_property
    def _correlations(self) -> tuple[pd.DataFrame, pd.DataFrame]:
        scenarios = self._losses.scenarios
        return implied_correlations(scenarios.design, scenarios.estimates, self._book)

    @property
    def asset_correlation(self) -> pd.DataFrame:
        """The correlation of two obligors' latent variables, by their groups. The diagonal is within a group."""
        return self._correlations[0].copy()

    @property
    def default_correlation(self) -> pd.DataFrame:
        """The correlation of two typical obligors' defaults, laid out likewise."""
        return self._correlations[1].copy()

    @property
    def _name(self) -> str:
        return "Number of defaults" if (self._book.amounts == 1).all() else "Loss"

    def plot(self, ax: Any = None, level: float = 0.99) -> Any:
        """Draw the distribution with its measures at a level, and return the matplotlib axes."""
        marks = {
            "Expected": self.expected_loss,
            f"Value at risk, {100 * level:g}%": self.value_at_risk(level),
            f"Expected shortfall, {100 * level:g}%": self.expected_shortfall(level),
        }
        return plot_losses(self._losses.values, self._name, marks, ax)

    def summary(self) -> Summary:
        """Return the measures of risk and the correlations as a report."""
        losses, amounts = self._losses.values, self._book.amounts
        rows = [("Expected", self.expected_loss, measures.mean_error(losses, self._losses.starts))]
        for level in (level for level in (0.95, 0.99, 0.999) if (1 - level) * len(losses) > _FEWEST_IN_TAIL - 1e-6):
            errors = self.mc_error(level)
            rows.append((f"Value at risk, {100 * level:g}%", self.value_at_risk(level), errors["value_at_risk"]))
            rows.append((f"Expected shortfall, {100 * level:g}%", self.expected_shortfall(level), errors.iloc[-1]))
        names, values, errors = zip(*rows, strict=True)
        shares = [f"{value / (amounts.sum() or 1):.2%}" for value in values]
        body = list(zip(names, numbers(values), numbers(errors, 2), shares, strict=True))
        tables, notes = [Table("", ["", self._name, "Monte Carlo error", "Of the most possible"], body)], self._notes
        if len(self._correlations[0]) <= _MOST_GROUPS:
            tables += map(_triangle, ("Asset correlations", "Default correlations"), self._correlations)
        else:
            notes += ("The correlations are in .asset_correlation and .default_correlation.",)
        title = f"{self._name} of {len(amounts):,} obligors, in {len(losses):,} scenarios"
        warnings = tuple(text for text, _ in doubts(self._losses.scenarios.estimates))
        return Summary(title, warnings, tuple(tables), notes)


def _triangle(title: str, matrix: pd.DataFrame) -> Table:
    rows = [
        [f"{i + 1}. {label}", *(f"{x:.3f}" if j <= i else "" for j, x in enumerate(values))]
        for i, (label, values) in enumerate(matrix.iterrows())
    ]
    return Table(f"{title} (within a group on the diagonal)", ["", *(f"{k + 1}." for k in range(len(rows)))], rows)


def portfolio(
    design: Design,
    estimates: Estimates,
    data: Any,
    amounts: tuple[Any, Any],
    offset: Any,
    given: Any,
    uncertainty: bool,
    draws: int,
    seed: Seed,
) -> Portfolio:
    """Return the distribution of a book's loss, for its exposure and loss given default."""
    if not design.family.has_trials:
        raise ModelError(f"A portfolio needs a binomial fit of defaults, and this one is {design.family.name}.")
    require_count("draws", draws, 100)
    frame, stresses = open_book(data), read_stresses(design, estimates, given)
    losses_given_default = read_amounts(frame, amounts[0], "exposure") * read_amounts(frame, amounts[1], "lgd")
    book = read_book(design, frame, losses_given_default, np.ones(len(frame)), offset)
    losses = Losses(Scenarios(design, estimates, book, stresses, uncertainty), draws, seed_of(seed))
    notes = [_treatment(design, book, k) for k in range(len(design.terms))]
    if design.response.event is not None:
        notes.insert(0, f"A default is the fit's event: {design.response.name} = {design.response.event}.")
    if stresses:
        sizes = ", ".join(f"{name} at {size:+g}" for name, size in given.items())
        notes.append(f"Stressed, in standard deviations: {sizes}. The other groups follow through D.")
    counted = "The fixed effects' errors are counted, but not D's, which has a penalty."
    counted = counted if estimates.network else "The errors of the fixed effects and of D are counted."
    notes.append(counted if uncertainty else "The estimates are taken as exact; uncertainty=True counts their errors.")
    return Portfolio(losses, tuple(notes))


def _treatment(design: Design, book: Book, k: int) -> str:
    """Return what became of a term."""
    term, absent, known = design.terms[k], book.absent[k], book.rows.terms[k].codes >= 0
    seen, new = (len(np.unique(book.levels[k][rows])) for rows in (known, ~known))
    draw = "forecast, one period on from the last effects observed" if term.times is not None else "new draw"
    if not absent:
        fresh = "are forecast from the periods beside them" if term.times is not None else "are drawn afresh"
        return f"{term.key}: {seen:,} known levels are drawn from their posterior, and {new:,} new ones {fresh}."
    sharing = "the whole book shares one" if new == 1 else f"each of {new:,} groups shares one"
    return f"{term.key}: the book has no column {listing(absent)}, so {sharing} {draw}."
