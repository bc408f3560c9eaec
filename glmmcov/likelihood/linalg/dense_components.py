"""A symmetric system whose connected components are each factored as a dense matrix, and its inverse."""

from dataclasses import dataclass

import numpy as np

from glmmcov._arrays import FloatArray, IntArray
from glmmcov.likelihood.linalg.batched import PositiveDefinite

#: Bytes for each entry of a dense matrix, with the copies that factoring and inverting it make.
DENSE_BYTES = 48


class DenseSymbolic:
    """Some effects, as one dense matrix per component, stacked by size.

    Attributes
    ----------
    stacks
        Each stack's place in the flat vector, and its effects as (components, size).
    row_start, local
        Where each effect's row starts in that vector, and the effect's place within its component.
    """

    def __init__(self, components: IntArray) -> None:
        _, component, sizes = np.unique(components, return_inverse=True, return_counts=True)
        size_of_effect = sizes[component]
        order = np.lexsort((component, size_of_effect))
        self.stacks: list[tuple[slice, IntArray]] = []
        self.row_start = np.zeros(len(components), dtype=np.int64)
        self.local = np.zeros(len(components), dtype=np.int64)
        self.size = 0
        for width in np.unique(sizes):
            members = order[size_of_effect[order] == width].reshape(-1, width)
            self.row_start[members] = self.size + width * np.arange(members.size).reshape(members.shape)
            self.local[members] = np.arange(width)
            place = slice(self.size, self.size + members.size * width)
            self.stacks.append((place, members))
            self.size = place.stop
        self.diagonal = self.row_start + self.local
        self.work = float((sizes.astype(float) ** 3).sum())
        self.stored = self.size
        self.memory = DENSE_BYTES * self.size

    def locate(self, rows: IntArray, columns: IntArray) -> IntArray:
        """Return the places of entries."""
        return self.row_start[rows] + self.local[columns]

    def factor(self, entries: FloatArray) -> "DenseFactor":
        """Factor the matrix, whose entries are lost."""
        stacks = (entries[place].reshape(*members.shape, -1) for place, members in self.stacks)
        return DenseFactor(self, [PositiveDefinite(stack, overwrite=True) for stack in stacks])


@dataclass(frozen=True)
class DenseFactor:
    """A factored `DenseSymbolic`."""

    symbolic: DenseSymbolic
    systems: list[PositiveDefinite]

    @property
    def logdet(self) -> float:
        """The log-determinant."""
        return sum(system.logdet for system in self.systems)

    def solve(self, right: FloatArray) -> FloatArray:
        """Return the solutions for the columns of a matrix."""
        out = np.empty_like(right)
        for (_, members), system in zip(self.symbolic.stacks, self.systems, strict=True):
            out[members] = system.solve(right[members])
        return out

    def selected_inverse(self, out: FloatArray) -> FloatArray:
        """Return `out` with the selected inverse."""
        for (place, _), system in zip(self.symbolic.stacks, self.systems, strict=True):
            system.write_inverse(out[place])
        return out
