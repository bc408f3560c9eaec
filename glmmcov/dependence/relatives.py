"""Relatives: the additive relationship matrix of a pedigree, whose inverse is sparse."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from glmmcov._arrays import FloatArray, IntArray
from glmmcov._labels import folded
from glmmcov.dependence import ancestry
from glmmcov.dependence.base import DependenceAt
from glmmcov.dependence.labelled import Labelled, as_frame, as_text, distinct_text, natural_order
from glmmcov.errors import DataError, DataWarning, ModelError, listing, warn

# How files spell an unknown parent. Each counts as one unless an individual has a row under that id.
_UNKNOWN = ("", "0", "NA", "na", "N/A", "NaN", "nan", "None", "<NA>", ".", "-", "*", "?")


@dataclass(frozen=True, eq=False, repr=False)
class Pedigree(Labelled):
    """K = A, with K⁻¹ = (I − B)'V⁻¹(I − B) in the notation of `ancestry`.

    Attributes
    ----------
    parents
        Each individual's two parents, with −1 for an unknown one.
    inbreeding
        Each individual's coefficient F. Its variance is 1 + F.
    """

    name = "pedigree"
    source = "The pedigree"
    remedy = " Give an individual with no known parents a row with blanks for them."

    parents: IntArray
    inbreeding: FloatArray

    @cached_property
    def mendelian_variances(self) -> FloatArray:
        """V."""
        return ancestry.mendelian_variances(self.parents, self.inbreeding)

    @cached_property
    def _upper(self) -> sparse.coo_array:
        """The upper triangle of K⁻¹."""
        residuals = sparse.eye_array(len(self.parents)) - ancestry.inheritance(self.parents)
        precision = residuals.T @ sparse.diags_array(1 / self.mendelian_variances) @ residuals
        return sparse.triu(precision, format="coo")

    @cached_property
    def pattern(self) -> tuple[IntArray, IntArray]:  # type: ignore[override]
        """Each individual with itself, its parents and its mates."""
        return self._upper.row.astype(np.int64), self._upper.col.astype(np.int64)

    def entries(self, searched: FloatArray) -> FloatArray:
        """Return K⁻¹ on its pattern."""
        return self._upper.data

    def _evaluated(self, searched: FloatArray) -> DependenceAt:
        return _Relationship(self, searched)


class _Relationship(DependenceAt):
    """A = TVT', by passes up and down the generations."""

    model: Pedigree
    #: An individual outside the pedigree is a founder.
    fresh_variance = 1.0

    @cached_property
    def logdet(self) -> float:
        return float(np.log(self.model.mendelian_variances).sum())

    @cached_property
    def variances(self) -> FloatArray:
        return 1 + self.model.inbreeding

    @cached_property
    def _by_generation(self) -> IntArray:
        return np.argsort(ancestry.generations(self.model.parents), kind="stable")

    @cached_property
    def _descent(self) -> Any:
        order = self._by_generation
        return ancestry.descent(ancestry.inheritance(self.model.parents)[order][:, order])

    def _passed(self, columns: FloatArray, direction: str) -> FloatArray:
        """Return T times some columns for the direction "N", and T' for "T"."""
        out = np.empty(columns.shape)
        out[self._by_generation] = self._descent.solve(columns[self._by_generation], trans=direction)
        return out

    def _solve(self, columns: FloatArray) -> FloatArray:
        return self._passed(self.model.mendelian_variances[:, None] * self._passed(columns, "T"), "N")

    def _times_root(self, columns: FloatArray) -> FloatArray:
        return self._passed(np.sqrt(self.model.mendelian_variances)[:, None] * columns, "N")


def pedigree(parents: Any) -> Pedigree:
    """Return the additive relationships of a pedigree, with inbreeding, for `across=`.

    D is then the additive genetic covariance of the founders. Individuals that have no rows are predicted too.

    Parameters
    ----------
    parents : DataFrame
        Three columns: the individual and its two parents, with the rows in any order. An unknown parent is blank,
        NA or 0, unless an individual has that id. A parent with no row of its own is a founder.

    Returns
    -------
    Dependence

    Examples
    --------
    >>> import pandas as pd
    >>> import glmmcov as gc
    >>> parents = pd.DataFrame({"animal": [3, 4, 5], "dam": [1, 1, 3], "sire": [2, 2, 4]})
    >>> gc.dependence.pedigree(parents).inbreeding.tolist()
    [0.0, 0.0, 0.0, 0.0, 0.25]
    """
    table = as_frame(parents)
    if table is None or len(table.columns) != 3:
        found = f"a {type(parents).__name__}" if table is None else f"the columns {listing(table.columns)}"
        raise ModelError(
            f"pedigree() needs a DataFrame with three columns, the individual and its two parents, and has {found}."
        )
    listed = distinct_text(table.iloc[:, 0], "The pedigree")
    named = np.column_stack([as_text(table.iloc[:, 1]), as_text(table.iloc[:, 2])])
    founders = pd.Index(pd.unique(named.ravel()), dtype=object).difference([*listed, *_UNKNOWN], sort=False)
    _warn_of_near_misses(founders, listed)
    labels = listed.append(founders)
    labels = labels[natural_order(labels)]
    places = np.full((len(labels), 2), -1)
    places[labels.get_indexer(listed)] = labels.get_indexer(named.ravel()).reshape(named.shape)
    _require_no_loop(places, labels)
    return Pedigree(places, ancestry.inbreeding_of(places), labels=labels)


def _warn_of_near_misses(founders: pd.Index, listed: pd.Index) -> None:
    """Warn of parents who would become founders only because their id is spelt differently."""
    if not len(founders):
        return
    known = set(map(folded, listed))
    if alike := [label for label in founders if folded(label) in known]:
        warn(
            f"The parents {listing(alike)} have no row in the pedigree and count as founders, but read like "
            "individuals that have one. Check their spelling.",
            DataWarning,
        )


def _require_no_loop(parents: IntArray, labels: pd.Index) -> None:
    is_stuck = ancestry.generations(parents) < 0
    if not is_stuck.any():
        return
    # Everyone who is stuck has a parent who is stuck, so going upwards must come round.
    step_of: dict[int, int] = {}
    individual = int(is_stuck.argmax())
    while individual not in step_of:
        step_of[individual] = len(step_of)
        individual = next(int(parent) for parent in parents[individual] if parent >= 0 and is_stuck[parent])
    loop = labels[list(step_of)[step_of[individual] :]]
    through = f", through {listing(loop[1:])}" if len(loop) > 1 else ""
    remedy = f" If {loop[0]} stands for an unknown parent, delete its row." if loop[0] in _UNKNOWN else ""
    raise DataError(f"In the pedigree, {loop[0]!r} is its own ancestor{through}.{remedy}")
