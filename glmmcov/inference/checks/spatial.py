"""Whether the effects of neighbouring regions are correlated, in a model that takes them as independent."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from glmmcov._arrays import TINY, FloatArray, IntArray
from glmmcov._caller import caller_scope
from glmmcov.dependence.labelled import as_text
from glmmcov.dependence.neighbours import Borders, read_map
from glmmcov.design import Design, Term
from glmmcov.errors import DataError, ModelError, listing
from glmmcov.inference.checks import advice
from glmmcov.inference.checks.finding import Finding, Subject
from glmmcov.inference.replicates.scores import Grid, ReplicateScores

# A correlation between neighbours below this moves the errors by little.
_SMALL = 0.05
# An axis of D with no variance is still tested, as if it had this share in the variance of its estimates.
_LEAST_VARIANCE = 0.01


@dataclass(frozen=True, eq=False)
class SpatialDependence:
    """The check against one map.

    Attributes
    ----------
    variable
        What the user calls the map, for the advice.
    positions
        The terms over its regions.
    """

    borders: Borders
    variable: str
    positions: tuple[int, ...]

    @classmethod
    def of(cls, design: Design, neighbours: Any) -> "SpatialDependence":
        """Return the check for a map in any form that `car` takes, or raise an error if no term runs over it."""
        if design.residual:
            raise ModelError("The check against a map takes the residuals as independent, so it refuses residual=.")
        borders = read_map(neighbours)
        names = [name for name, value in caller_scope().items() if value is neighbours and not name.startswith("_")]
        return cls(borders, names[0] if names else "neighbours", _terms_over(design, borders))

    def __call__(self, subject: Subject) -> Iterator[Finding]:
        """Yield the finding of each term whose regions the model takes as independent."""
        for position in self.positions if subject.is_sound else ():
            if subject.design.terms[position].dependence.independent:
                yield from self._of_term(subject, position)

    def _of_term(self, subject: Subject, position: int) -> Iterator[Finding]:
        """Test λ = 0 in the CAR by its score, Σ r_a'D r_b over the borders, which is Moran's I of weighted effects."""
        term = subject.design.terms[position]
        regions = _regions(term)
        on_grid = len(term.replicates.factors) > 1
        first, second, weights = self._borders_among(regions)
        if not len(first):
            return

        # Times keep the replicates in their order, and with no autocorrelation they do nothing else.
        in_order = np.arange(len(regions), dtype=float)
        scores = ReplicateScores.of(subject.working, position, in_order, Grid.of(term) if on_grid else None)
        series = replace(scores.with_means().separately(), times=None)
        innovations = series.innovations()
        variances = np.maximum(series.covariance[:, 0, 0], _LEAST_VARIANCE)
        r = innovations.scores[..., 0]
        precisions = innovations.precisions[..., 0, 0]

        # Different borders' products are uncorrelated, whatever the tails, so their squares give the variance.
        products = weights * (variances @ (r[:, first] * r[:, second]))
        z = products.sum() / np.sqrt(max(products @ products, TINY))
        if_perfect = weights @ (variances**2 @ (precisions[:, first] * precisions[:, second]))
        correlation = float(np.clip(products.sum() / max(if_perfect, TINY), -1, 1))

        words = (
            f"The effects of {term.key} are correlated between neighbours (by about {correlation:.2f}), which the "
            "model lacks. The errors of covariates that vary smoothly over the map are then too small."
        )
        formula = advice.with_dependence(subject.design, position, on_grid, "across", f"car({self.variable})")
        call = advice.update_call(subject.engine, formula)
        yield Finding("spatial_dependence", correlation, float(special.ndtr(-z)), correlation > _SMALL, words, call)

    def _borders_among(self, regions: pd.Index) -> tuple[IntArray, IntArray, FloatArray]:
        """Return the places of the two regions of each border that has both in the data, and its weight."""
        places = regions.get_indexer(self.borders.labels)
        first = places[self.borders.first]
        second = places[self.borders.second]
        in_data = (first >= 0) & (second >= 0)
        return first[in_data], second[in_data], self.borders.weights[in_data]


def _regions(term: Term) -> pd.Index:
    """Return the labels, as text, of what may be a term's regions: its replicates, or their last factor."""
    factors = term.replicates.factors
    if len(factors) == 1:
        return pd.Index(as_text(term.replicates.labels), dtype=object)
    is_grid = len(factors) > 1 and term.size == 1
    return pd.Index(as_text(term.replicates.levels[-1]) if is_grid else [], dtype=object)


def _terms_over(design: Design, borders: Borders) -> tuple[int, ...]:
    """Return the terms whose labels agree best with the map's. Numbered herds are on any map of numbered regions."""
    regions = [_regions(term) for term in design.terms]
    agreements = [len(labels.intersection(borders.labels)) / len(labels.union(borders.labels)) for labels in regions]
    if not max(agreements, default=0):
        raise ModelError(
            f"No random term runs over the map's regions, which are {listing(borders.labels)}. Fit a model with a "
            "term such as (1 | region), and check that."
        )
    best = int(np.argmax(agreements))
    if len(lacking := regions[best].difference(borders.labels)):
        raise DataError(
            f"The map lacks {listing(lacking)} of {design.terms[best].key}. List an island as its own neighbour."
        )
    return tuple(position for position, agreement in enumerate(agreements) if agreement == agreements[best])
