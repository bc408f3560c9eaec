"""Which linear predictor the features and the columns of X belong to."""

from dataclasses import dataclass

import numpy as np

from glmmcov._arrays import FloatArray
from glmmcov.design.matrices.basis import Basis
from glmmcov.design.matrices.model_matrix import ModelMatrix


@dataclass(frozen=True)
class Arrangement:
    """The same for all of a design's rows. By default there is one predictor.

    Attributes
    ----------
    with_effects
        The predictors that have effects. A cell's coefficients run through all the covariates for each in turn.
    narrow, wide
        The number of such columns in each predictor that β enters, if there are several. They follow each other.
    shares_columns
        Whether those predictors all have the same columns, which a chunk then holds once.
    """

    with_effects: tuple[int, ...] = (0,)
    narrow: tuple[int, ...] = ()
    wide: tuple[int, ...] = ()
    shares_columns: bool = False

    @classmethod
    def of(cls, fixed: ModelMatrix, basis: Basis, with_effects: tuple[int, ...]) -> "Arrangement":
        """Return that of some rows of X."""
        count = len(fixed.predictors)
        if count < 2:
            return cls(with_effects)
        predictors = fixed.predictor_of_column
        narrow = np.bincount(predictors[basis.narrow], minlength=count)
        wide = np.bincount(predictors[basis.wide], minlength=count)
        return cls(with_effects, tuple(narrow.tolist()), tuple(wide.tolist()), basis.held is None)

    def held_once(self, narrow: ModelMatrix, basis: Basis) -> tuple[ModelMatrix, FloatArray]:
        """Return the narrow columns that a chunk holds, and their whitener."""
        if not self.shares_columns:
            return narrow, basis.whitener
        width = self.narrow[0]
        return narrow.select(np.arange(width)), basis.whitener[:width, :width]
