"""What happens to a book's rows given their η: defaults, which an obligor has once, or counts of events."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from glmmcov._arrays import BoolArray, FloatArray, IntArray
from glmmcov.design import Design
from glmmcov.design.matrices.model_matrix import ModelMatrix
from glmmcov.design.terms.submodel import on_rows
from glmmcov.errors import DataWarning, ModelError, listing, unknown, warn
from glmmcov.families import Family

# NumPy draws no Poisson count of a mean near 1e19. Only a wild draw of an unbounded variance comes close.
_LARGEST_MEAN = 1e15
# Chances stay within these, so that their η is finite.
_LEAST_CHANCE = 1e-100
_MOST_CHANCE = 1 - 1e-12


def with_event(design: Design, event: Any) -> Design:
    """Return the design with the outcome that `event=` names as its default. The others but the first are exits."""
    labels = design.family.categories
    if labels is None or not design.family.nominal:
        if event is not None and str(event) != design.response.event:
            raise ModelError(f"event= chooses among a multinomial's outcomes, and this fit is {design.family.name}.")
        return design
    reference, *others = map(str, labels)
    if event is None and len(others) > 1:
        raise ModelError(
            f"Say which outcome is the default with event=. Beside {reference!r} there are {listing(others)}."
        )
    name = others[0] if event is None else str(event)
    advice = "Put the outcome of staying first, in cbind() or among the response's categories, and fit again."
    if name == reference:
        raise ModelError(
            f"The first outcome, {reference!r}, is taken for staying in the book, so it is no event. {advice}"
        )
    if name not in others:
        raise ModelError(unknown("outcome", name, others))
    if len(others) > 1 and design.totals.events > design.totals.weight / 2:
        warn(
            f"The first outcome, {reference!r}, is taken for staying, but most rows have another. {advice}", DataWarning
        )
    return replace(design, response=replace(design.response, event=name))


def describe_exits(design: Design) -> list[str]:
    """Return a note on a multinomial's outcomes, if there are exits among them."""
    event = design.response.event
    exits = [name for name in design.recipe.outcomes if name != event]
    return [f"A default is {event!r}. After {listing(exits)} an obligor leaves with no loss."] if exits else []


@dataclass(frozen=True, eq=False)
class Events:
    """A family on the rows of a book. Its arrays have a row for each of some `rows`, and a column for each draw.

    Attributes
    ----------
    submatrices
        Those of predictors that have no effects. η is then the mean's alone.
    are_several
        Whether η has a leading axis, for predictors of which several vary.
    outcome
        Among a multinomial's outcomes, the place of the default.
    """

    family: Family
    submatrices: Mapping[str, ModelMatrix] | None = None
    are_several: bool = False
    outcome: int | None = None

    @classmethod
    def of(cls, design: Design, family: Family, submatrices: Mapping[str, ModelMatrix] | None = None) -> "Events":
        """Return the events of a design that has been through `with_event`."""
        if outcomes := design.recipe.outcomes:
            return cls(family, None, True, 1 + outcomes.index(str(design.response.event)))
        return cls(family, None, True) if design.has_effects_beyond_mean else cls(family, submatrices)

    @property
    def has_exits(self) -> bool:
        """Whether an obligor can also leave the book with no default."""
        return self.outcome is not None

    @property
    def are_defaults(self) -> bool:
        """Whether an obligor has at most one event, and then leaves the book."""
        return self.family.has_trials

    @property
    def add_up(self) -> bool:
        """Whether obligors are independent given η, so that like ones can be merged: the binomial and the Poisson.

        Otherwise a row has a dispersion or an extra zero of its own, which all its obligors share.
        """
        is_plain = not self.family.parameters and not self.submatrices
        return is_plain and (self.are_defaults or self.family.draws_totals)

    def can_merge(self, counts: FloatArray) -> BoolArray:
        """Return which rows can be put in classes. One obligor's default is described by its chance in any family."""
        return self.add_up | (self.are_defaults & (counts <= 1))

    def of_rows(self, rows: IntArray | slice) -> Family:
        """Return the family with some rows' own zero inflation and dispersion."""
        return on_rows(self.family, self.submatrices, rows)

    def mean(self, rows: IntArray | slice, eta: FloatArray) -> FloatArray:
        """Return one obligor's expected events."""
        if self.are_several:
            return self.family.mean(eta) if self.outcome is None else self.family.mean(eta)[self.outcome]
        if self.family.mean_is_the_links:
            return self.family.link.mean(eta)
        return self.of_rows(rows).mean(eta.T).T

    def chances(self, rows: IntArray | slice, eta: FloatArray) -> FloatArray:
        """Return `mean` and then, if there are exits, the chance of any of those, along a new first axis."""
        if self.outcome is None:
            return self.mean(rows, eta)[None]
        every = self.family.mean(eta)
        exits = every[1 : self.outcome].sum(axis=0) + every[self.outcome + 1 :].sum(axis=0)
        return np.array([every[self.outcome], exits])

    def rough_chances(self, eta: FloatArray) -> FloatArray:
        """Return `chances` without any extra zeros, which serve to weigh obligors against each other."""
        if self.has_exits:
            return self.chances(slice(None), eta)
        return self.family.link.mean(eta[0] if self.are_several else eta)[None]

    def merged(self, eta: FloatArray, average: Callable[[FloatArray], FloatArray]) -> FloatArray:
        """Return the η at which classes of obligors that `add_up` have their members' average chances."""
        if self.has_exits:
            chances = np.array([average(np.maximum(chance, _LEAST_CHANCE)) for chance in self.family.mean(eta)])
            return np.log(chances[1:] / chances[0])
        link = self.family.link
        return link.predictor(
            average(np.clip(link.mean(eta), _LEAST_CHANCE, _MOST_CHANCE if self.are_defaults else np.inf))
        )

    def moved(self, eta: FloatArray, shift: float) -> FloatArray:
        """Return η with the predictors of the events and of the exits raised."""
        if not self.are_several or self.has_exits:
            return eta + shift
        return np.array([eta[0] + shift, *eta[1:]])

    def draw(self, rng: np.random.Generator, rows: IntArray, counts: FloatArray, eta: FloatArray) -> FloatArray:
        """Return the events of rows that have `counts` obligors."""
        if self.add_up:
            return self.draw_merged(rng, counts, self.mean(rows, eta))
        counts = np.broadcast_to(counts, eta.shape[-2:])
        has_any = counts > 0
        weights = np.where(has_any, counts, 1.0)
        if self.are_several:
            return self.family.draw(weights, eta, rng) * has_any
        return self.of_rows(rows).draw(weights.T, eta.T, rng).T * has_any

    def draw_merged(self, rng: np.random.Generator, counts: FloatArray, means: FloatArray) -> FloatArray:
        """Return the events of `counts` independent obligors with these means."""
        if not self.are_defaults:
            return rng.poisson(np.minimum(counts * means, _LARGEST_MEAN))
        if (counts <= 1).all():  # a uniform number is several times quicker than a binomial one
            return (rng.random(means.shape) < means) & (counts > 0)
        return rng.binomial(counts.astype(np.int64), np.minimum(means, 1.0))
