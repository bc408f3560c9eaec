"""patsy's codings of a factor, which differ from formulaic's namesakes in their arguments and their columns."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from glmmcov.errors import DataError, listing


@dataclass(frozen=True)
class Named:
    """One of patsy's classes, which is imported only when a formula uses it."""

    name: str

    def __call__(self, *arguments: Any, **options: Any) -> Any:
        """Return an instance."""
        import patsy

        return getattr(patsy, self.name)(*arguments, **options)


CODINGS = {name: Named(name) for name in ("Treatment", "Sum", "Helmert", "Poly", "Diff", "ContrastMatrix")}


def is_patsys(contrast: Any) -> bool:
    """Return whether a contrast is for patsy: one of its kind, or a plain matrix."""
    is_object = hasattr(contrast, "code_without_intercept") or hasattr(contrast, "column_suffixes")
    return is_object or isinstance(contrast, Named | list | tuple | np.ndarray)


@dataclass(frozen=True)
class PatsyContrast:
    """A coding, and the order of the levels if the formula gives one."""

    coding: Any
    order: Any
    spans_intercept: bool = True

    def width(self, n_levels: int, reduced: bool) -> int:
        """Return the number of columns, without building them."""
        matrix = getattr(self.coding, "matrix", self.coding)
        if isinstance(matrix, list | tuple | np.ndarray) and len(matrix):
            return int(np.size(matrix[0]))
        return (n_levels if self.order is None else len(self.order)) - reduced

    def code(self, name: str, levels: pd.Index, reduced: bool) -> tuple[list[str], sparse.csr_array]:
        """Return the column names, and a table with a row per level."""
        from patsy.contrasts import code_contrast_matrix

        order = levels.tolist() if self.order is None else list(self.order)
        places = pd.Index(order, dtype=object).get_indexer(levels.astype(object))
        if (places < 0).any():
            raise DataError(f"{name} has values that are not among its levels=: {listing(levels[places < 0])}.")
        try:
            coded = code_contrast_matrix(
                not reduced, order, self.coding() if isinstance(self.coding, Named) else self.coding
            )
            if len(coded.matrix) != len(order):
                raise ValueError(f"its contrast has {len(coded.matrix)} rows for {len(order)} levels")
        except Exception as error:
            raise DataError(f"{name} cannot be coded: {error}. Its levels are {listing(order)}.") from error
        return [name + suffix for suffix in coded.column_suffixes], sparse.csr_array(coded.matrix[places], dtype=float)
