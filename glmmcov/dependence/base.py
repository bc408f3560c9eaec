"""What a dependence must say of itself, and all that follows from its sparse precision."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from glmmcov._arrays import BoolArray, FloatArray, IntArray, Matrix, dense, flat
from glmmcov._sparse.cholesky import SparseFactor, SparseSymbolic
from glmmcov.dependence.parameter import Parameter

# Central differences with this step lose about equally little to rounding and to curvature.
_STEP = 1e-5
# As a share of the searched range. A correlation this near its usual limit is within 1e-5 of ±1.
_NEAR_LIMIT = 0.064
# Up to this many replicates, a product with a dense matrix costs less than the call of a sparse one: a rough timing.
_FEW_REPLICATES = 128


class Replicates(NamedTuple):
    """A term's replicates under a dependence.

    Attributes
    ----------
    labels : pandas.Index
        One for each row of K. It has every level of the data, and may have further ones with no rows.
    places : ndarray
        Where each level of the data stands among them.
    dependence : Dependence
        The dependence over just those replicates, in that order.
    """

    labels: pd.Index
    places: IntArray
    dependence: "Dependence"


class Extension(NamedTuple):
    """New replicates given the fitted ones: u_new = weights @ u_fitted + root @ z, where z's rows are N(0, D)."""

    weights: sparse.csr_array
    root: FloatArray


class Dependence(ABC):
    """The covariance K between a term's replicates, described by its sparse inverse.

    A subclass gives `over`, `pattern` and `entries`, and lists any `parameters`. K needs no variance of its own, since
    D has it.

    Attributes
    ----------
    name : str
        What messages and summaries call it.
    parameters : tuple of Parameter
        None by default.
    """

    name: ClassVar[str]
    #: Whether K is the identity.
    independent: ClassVar[bool] = False

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        """The parameters of K."""
        return ()

    @abstractmethod
    def over(self, levels: pd.Index) -> Replicates:
        """Return the replicates for the levels that the data have.

        Parameters
        ----------
        levels : pandas.Index

        Returns
        -------
        Replicates

        Examples
        --------
        >>> import pandas as pd
        >>> import glmmcov as gc
        >>> gc.dependence.car({"a": ["b", "c"]}).over(pd.Index(["c", "a"])).places.tolist()
        [2, 0]
        """

    @property
    @abstractmethod
    def pattern(self) -> tuple[IntArray, IntArray]:
        """The rows and columns of K⁻¹ that may be other than zero: the whole diagonal, and entries above it, once."""

    @abstractmethod
    def entries(self, searched: FloatArray) -> FloatArray:
        """Return K⁻¹ on its pattern.

        Parameters
        ----------
        searched : ndarray
            The parameters, on the scale that is searched.

        Returns
        -------
        ndarray

        Examples
        --------
        >>> import numpy as np
        >>> import glmmcov as gc
        >>> gc.dependence.car({"a": ["b"]}).entries(np.zeros(1)).tolist()
        [1.0, 1.0, -0.5]
        """

    def at(self, searched: Any = None) -> "DependenceAt":
        """Return K at some parameters.

        Parameters
        ----------
        searched : array_like, optional
            On the scale that is searched. By default, their starting values.

        Returns
        -------
        DependenceAt

        Examples
        --------
        >>> import glmmcov as gc
        >>> gc.dependence.car({"a": ["b"]}).at([0.0]).values
        {'lambda': 0.5}
        """
        if not self.parameters:
            return self._only_member
        if searched is None:
            searched = [parameter.start for parameter in self.parameters]
        return self._evaluated(np.asarray(searched, dtype=float))

    @cached_property
    def _only_member(self) -> "DependenceAt":
        """A K with no parameters, which is factored only once."""
        return self._evaluated(np.zeros(0))

    def _evaluated(self, searched: FloatArray) -> "DependenceAt":
        """Return K. A dependence that knows a factor of it returns a subclass, which needs no sparse Cholesky."""
        return DependenceAt(self, searched)

    @cached_property
    def _limits(self) -> tuple[FloatArray, FloatArray]:
        lowest = np.array([parameter.lowest for parameter in self.parameters])
        highest = np.array([parameter.highest for parameter in self.parameters])
        return lowest, highest

    @cached_property
    def size(self) -> int:
        """The number of replicates."""
        rows, columns = self.pattern
        return int(np.count_nonzero(rows == columns))

    @cached_property
    def bandwidth(self) -> int:
        """How far from its diagonal K⁻¹ reaches."""
        rows, columns = self.pattern
        return int((columns - rows).max(initial=0))

    @cached_property
    def _multiplicity(self) -> FloatArray:
        """How often each entry of the pattern stands in the whole matrix."""
        rows, columns = self.pattern
        return np.where(rows == columns, 1.0, 2.0)

    @cached_property
    def _mirrored(self) -> sparse.csr_array:
        """The whole matrix, with each entry's place in the pattern for its value."""
        rows, columns = self.pattern
        places = np.arange(len(rows))
        off_diagonal = rows != columns
        all_rows = np.append(rows, columns[off_diagonal])
        all_columns = np.append(columns, rows[off_diagonal])
        all_places = np.append(places, places[off_diagonal])
        return sparse.csr_array((all_places, (all_rows, all_columns)), (self.size, self.size))

    def _symmetric(self, entries: FloatArray) -> sparse.csr_array:
        """Return the symmetric matrix that has these entries on the pattern."""
        layout = self._mirrored
        return sparse.csr_array((entries[layout.data], layout.indices, layout.indptr), layout.shape)

    def _for_products(self, entries: FloatArray) -> Matrix:
        """Return the same matrix, dense if it is small."""
        if self.size > _FEW_REPLICATES:
            return self._symmetric(entries)
        rows, columns = self.pattern
        matrix = np.zeros((self.size, self.size))
        matrix[rows, columns] = entries
        matrix[columns, rows] = entries
        return matrix

    @cached_property
    def _analysis(self) -> tuple[SparseSymbolic, IntArray]:
        """The order in which K⁻¹ is factored, and where the factorization keeps each entry of the pattern."""
        symbolic = SparseSymbolic(*self.pattern, self.size)
        return symbolic, symbolic.locate(*self.pattern)


@dataclass(frozen=True, eq=False)
class DependenceAt:
    """K at one value of its parameters. Its products take arrays with the replicates along their first axis.

    Attributes
    ----------
    model
        The dependence.
    searched
        Its parameters, on the scale that is searched.
    """

    model: Dependence
    searched: FloatArray

    def __getstate__(self) -> dict[str, object]:
        return {"model": self.model, "searched": self.searched}  # a factorization may hold what cannot be pickled

    @property
    def independent(self) -> bool:
        """Whether K is the identity."""
        return self.model.independent

    @property
    def values(self) -> dict[str, float]:
        """The parameters as they are reported, by name."""
        pairs = zip(self.model.parameters, self.searched, strict=True)
        return {parameter.name: float(parameter.scale.value(searched)) for parameter, searched in pairs}

    @cached_property
    def value_slopes(self) -> FloatArray:
        """The derivative of each of `values` in the number that is searched for it."""
        pairs = zip(self.model.parameters, self.searched, strict=True)
        return np.array([parameter.scale.slope(searched) for parameter, searched in pairs])

    @cached_property
    def at_limit(self) -> FloatArray:
        """For each parameter, 1 or −1 if it can rise or fall no further, and otherwise 0."""
        lowest, highest = self.model._limits
        return 1.0 * (self.searched >= highest) - 1.0 * (self.searched <= lowest)

    @property
    def is_at_start(self) -> bool:
        """Whether no parameter has left its starting value."""
        return self.searched.tolist() == [parameter.start for parameter in self.model.parameters]

    @property
    def near_limit(self) -> BoolArray:
        """Which parameters are so near a limit that the likelihood is flat there, and Wald's errors say nothing."""
        lowest, highest = self.model._limits
        margins = _NEAR_LIMIT * (highest - lowest)
        return (self.searched > highest - margins) | (self.searched < lowest + margins)

    def shifted(self, i: int, margins: FloatArray) -> FloatArray:
        """Return one of `values` plus some margins, which are added on the searched scale, to stay in its range."""
        return self.model.parameters[i].scale.value(self.searched[i] + margins / self.value_slopes[i])

    def moved(self, step: FloatArray) -> "DependenceAt":
        """Return K after a step, which stops at the limits. With no step it is itself, and keeps what it has found."""
        if not step.any():
            return self
        return self.model.at(np.clip(self.searched + step, *self.model._limits))

    @cached_property
    def entries(self) -> FloatArray:
        """K⁻¹ on its pattern."""
        return self.model.entries(self.searched)

    @cached_property
    def entry_slopes(self) -> FloatArray:
        """The derivatives of `entries`, with a row for each parameter."""
        slopes = differences(self.model.entries, self.searched)
        return np.reshape(slopes, (len(slopes), len(self.entries)))

    @cached_property
    def precision(self) -> sparse.csr_array:
        """K⁻¹."""
        return self.model._symmetric(self.entries)

    @cached_property
    def _precision_for_products(self) -> Matrix:
        return self.model._for_products(self.entries)

    @cached_property
    def _precision_slopes(self) -> list[Matrix]:
        return [self.model._for_products(slope) for slope in self.entry_slopes]

    @cached_property
    def dense_precision_slopes(self) -> FloatArray:
        """The derivatives of K⁻¹ in full, with the parameters along the first axis."""
        return np.array([dense(slope) for slope in self._precision_slopes])

    @cached_property
    def _in_full(self) -> FloatArray:
        return self._solve(np.eye(self.model.size))

    def slope_traces(self, on_pattern: FloatArray) -> FloatArray:
        """Return tr(X dK⁻¹) for each parameter, given a symmetric X on the pattern."""
        return self.entry_slopes @ (self.model._multiplicity * on_pattern)

    @cached_property
    def _factor(self) -> SparseFactor:
        symbolic, places = self.model._analysis
        stored = np.zeros(symbolic.size)
        stored[places] = self.entries
        return symbolic.factor(stored)

    @cached_property
    def _on_pattern(self) -> FloatArray:
        """K on the pattern of its inverse."""
        symbolic, places = self.model._analysis
        return self._factor.selected_inverse(np.empty(symbolic.size))[places]

    @cached_property
    def logdet(self) -> float:
        """log|K|."""
        return -self._factor.logdet

    @cached_property
    def logdet_slopes(self) -> FloatArray:
        """The derivatives of log|K|, which are −tr(K dK⁻¹)."""
        return -self.slope_traces(self._on_pattern) if len(self.searched) else np.zeros(0)

    @cached_property
    def variances(self) -> FloatArray:
        """The diagonal of K."""
        rows, columns = self.model.pattern
        diagonal = np.empty(self.model.size)
        diagonal[rows[rows == columns]] = self._on_pattern[rows == columns]
        return diagonal

    @property
    def fresh_variance(self) -> float:
        """The variance, as a multiple of D, of a replicate of which nothing is known, not even which one it is."""
        return float(self.variances.mean())

    def _solve(self, columns: FloatArray) -> FloatArray:
        """Return K times the columns of a matrix."""
        return self._factor.solve(columns)

    def _times_root(self, columns: FloatArray) -> FloatArray:
        """Return C times the columns of a matrix, for some C with CC' = K."""
        return self._factor.times_inverse_root(columns)

    def times_precision(self, vectors: FloatArray) -> FloatArray:
        """Return K⁻¹ times an array."""
        return _by_replicate(self._precision_for_products.dot, vectors)

    def times_covariance(self, vectors: FloatArray) -> FloatArray:
        """Return K times an array."""
        return _by_replicate(self._solve if self.model.size > _FEW_REPLICATES else self._in_full.dot, vectors)

    def times_slopes(self, vectors: FloatArray) -> list[FloatArray]:
        """Return each derivative of K, which is −K (dK⁻¹) K, times an array."""
        if not len(self.searched):
            return []
        spread = self.times_covariance(vectors)
        return [-self.times_covariance(_by_replicate(slope.dot, spread)) for slope in self._precision_slopes]

    def correlated(self, draws: FloatArray) -> FloatArray:
        """Return independent draws, a row for each replicate, made to have the covariance K between their rows."""
        return _by_replicate(self._times_root, draws)

    def extension(self, positions: FloatArray) -> Extension:
        """Return the distribution of new replicates, at distinct positions, given the fitted ones.

        A map or a pedigree has all of its levels among the fitted ones, so any other is unrelated to them.
        """
        weights = sparse.csr_array((len(positions), self.model.size))
        return Extension(weights, np.sqrt(self.fresh_variance) * np.eye(len(positions)))


def differences(function: Callable[[FloatArray], FloatArray], searched: FloatArray) -> list[FloatArray]:
    """Return a function's derivative in each parameter."""
    steps = _STEP * np.eye(len(searched))
    return [(function(searched + step) - function(searched - step)) / (2 * _STEP) for step in steps]


def _by_replicate(times: Callable[[FloatArray], FloatArray], vectors: FloatArray) -> FloatArray:
    """Apply a product with the columns of a matrix to an array of any shape."""
    if not vectors.size:
        return vectors
    return times(np.ascontiguousarray(flat(vectors))).reshape(vectors.shape)
