"""The sizes of a loaded model, and the check of one array against them."""

from typing import Any

import numpy as np
from scipy import sparse

from glmmcov.design import Design
from glmmcov.storage.values import require


class Shapes:
    """A loaded design with its sizes. `expected` gathers the `id` of each array whose shape has been checked."""

    def __init__(self, design: Design) -> None:
        require(design.tally is not None, "it has no summary of its rows")
        assert design.tally is not None
        self.design = design
        self.tally = design.tally
        self.n_fixed = design.fixed.n_columns
        self.n_cells = design.fixed.n_rows
        self.n_features = len(self.tally.features)
        self.n_effects = sum(term.n_replicates * term.size for term in design.terms)
        self.expected: set[int] = set()

    def array(self, name: str, array: Any, *shape: int | range, finite: bool = True) -> None:
        """Check a matrix's shape, in which a range stands for any of its lengths."""
        is_numeric = (isinstance(array, np.ndarray) or sparse.issparse(array)) and array.dtype.kind in "fi"
        require(is_numeric, f"the array of {name} holds no numbers")
        fits = array.ndim == len(shape) and all(map(_allows, shape, array.shape))
        require(fits, f"the array of {name} has the shape {array.shape}, which does not suit the model")
        require(not finite or np.isfinite(numbers_in(array)).all(), f"the array of {name} is not finite")
        self.expected.add(id(array))

    def codes(self, name: str, codes: np.ndarray, length: int | range, n_levels: int) -> None:
        """Check a vector of places among `n_levels` things."""
        self.array(name, codes, length)
        values = numbers_in(codes)
        in_range = ((values >= 0) & (values < n_levels)).all()
        require(codes.dtype.kind == "i" and in_range, f"the {name} are out of range")


def _allows(side: int | range, length: int) -> bool:
    return length in side if isinstance(side, range) else length == side


def up_to(most: int) -> range:
    """Return the lengths from zero to `most`."""
    return range(most + 1)


def numbers_in(array: Any) -> np.ndarray:
    """Return the numbers to check. An array that is only outlined repeats one number, with strides of zero."""
    if sparse.issparse(array):
        return array.data
    return array if any(array.strides) else array.flat[:1]
