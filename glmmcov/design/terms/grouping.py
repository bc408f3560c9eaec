"""The combinations of some factors' levels, learnt from training rows and found again in new ones."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from glmmcov._arrays import IntArray
from glmmcov._labels import folded
from glmmcov.design.columns import frames
from glmmcov.design.columns.expressions import Expression
from glmmcov.design.columns.model_frame import ModelFrame
from glmmcov.design.matrices import codes as coding
from glmmcov.errors import DataError, DataWarning, listing, warn

Factors = Sequence[Sequence[Expression]]
_ALLOW_NEW = "Pass new_levels='population' to treat them as fresh draws."

_ALL = pd.Index(["all"])


@dataclass(frozen=True, eq=False)
class Grouping:
    """The combinations of some factors' levels that occur in the training data.

    A factor may be several columns that share their levels. A row then belongs to one
    combination for each choice of columns; those choices are its *memberships*. With no
    factor at all there is one combination.
    """

    name: str
    factors: Factors
    levels: list[pd.Index]
    combinations: list[IntArray]
    #: Whether the last factor is an ordered categorical.
    ordered: bool = False

    @classmethod
    def of_nothing(cls) -> "Grouping":
        """Return the grouping by no factor."""
        return cls("", [], [_ALL], [np.zeros(1, dtype=int)])

    @classmethod
    def learn(cls, factors: Factors, data: ModelFrame) -> tuple["Grouping", list[IntArray]]:
        """Return the grouping, and the rows' codes for each membership."""
        if not factors:
            return cls.of_nothing(), [np.zeros(data.n_rows, dtype=np.int8)]
        stacked = _stacked(factors, data)
        encoded = [coding.encode(labels) for labels in stacked]
        codes, combinations = coding.combine([codes for codes, _ in encoded])
        name = ":".join("+".join(item.name for item in factor) for factor in factors)
        ordered = bool(getattr(stacked[-1].dtype, "ordered", False))
        grouping = cls(name, factors, [levels for _, levels in encoded], combinations, ordered)
        return grouping, list(codes.reshape(-1, data.n_rows))

    def __len__(self) -> int:
        return len(self.combinations[0])

    @property
    def labels(self) -> pd.Index:
        """The levels of a single factor, or their combinations as "a:b"."""
        parts = [levels[codes] for levels, codes in zip(self.levels, self.combinations, strict=True)]
        if len(parts) == 1:
            return parts[0].rename(self.name)
        return pd.Index(map(":".join, zip(*(part.astype(str) for part in parts), strict=True)), name=self.name)

    def replay(self, data: ModelFrame, allow_new: bool, advice: str = _ALLOW_NEW) -> list[IntArray]:
        """Return new rows' codes for each membership, with −1 for a combination not seen in training."""
        if not self.factors:
            return [np.zeros(data.n_rows, dtype=np.int8)]
        stacked = _stacked(self.factors, data)
        found = [coding.locate(labels, levels) for labels, levels in zip(stacked, self.levels, strict=True)]
        joint, _ = coding.combine([np.concatenate(pair) + 1 for pair in zip(self.combinations, found, strict=True)])
        position = np.full(int(joint.max()) + 1, -1)
        position[joint[: len(self)]] = np.arange(len(self))
        codes = position[joint[len(self) :]]
        new = codes < 0
        for labels, places, levels in zip(stacked, found, self.levels, strict=True):
            if allow_new and (places < 0).any() and (alike := _same_text(labels[places < 0], levels)):
                warn(
                    f"In {self.name!r}, {listing(alike)} count as new, but read like known levels. "
                    "Check their type and spelling.",
                    DataWarning,
                )
        if new.any() and not allow_new:
            labels = dict.fromkeys(map(":".join, zip(*(part[new].astype(str) for part in stacked), strict=True)))
            rows = frames.describe_rows(data.index, np.logical_or.reduce(new.reshape(-1, data.n_rows)))
            raise DataError(
                f"The grouping {self.name!r} has levels that the fit has not seen: {listing(labels)} ({rows}). {advice}"
            )
        return list(codes.reshape(-1, data.n_rows))


def _same_text(labels: pd.Series, levels: pd.Index) -> list[object]:
    known = {folded(level) for level in levels}
    return [label for label in labels.unique().tolist() if folded(label) in known]


def _stacked(factors: Factors, data: ModelFrame) -> list[pd.Series]:
    """Return each factor's labels, with the rows repeated once for each membership."""
    choices = np.indices([len(factor) for factor in factors]).reshape(len(factors), -1)
    stacked = []
    for factor, chosen in zip(factors, choices, strict=True):
        columns = [data[factor[k]].single(f"The grouping factor {factor[k].name}") for k in chosen]
        stacked.append(columns[0] if len(columns) == 1 else pd.concat(columns, ignore_index=True))
    return stacked
