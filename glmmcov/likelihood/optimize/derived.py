"""What the objectives that are built on another have in common."""

from abc import abstractmethod
from collections.abc import Sequence
from typing import Any, Self

from glmmcov._arrays import BoolArray, FloatArray
from glmmcov.likelihood.effects.covariance import Covariance
from glmmcov.likelihood.optimize.objective import Objective


class Derived(Objective):
    """An objective in the parameters of a `base`, which it moves to take a step."""

    def __init__(self, base: Any) -> None:
        self.base = base
        self.covariances = base.covariances
        self.slices = base.slices
        self.searched = base.searched
        self.value = base.value
        self.rounding = base.rounding
        self.is_stochastic = base.is_stochastic

    @abstractmethod
    def _around(self, base: Any) -> Self:
        """Return the same objective where another base stands."""

    @property
    def scales(self) -> FloatArray:
        """The base's."""
        return self.base.scales

    @property
    def fixed_scale(self) -> float:
        """The base's."""
        return self.base.fixed_scale

    @property
    def on_boundary(self) -> BoolArray:
        """The base's."""
        return self.base.on_boundary

    @property
    def near_limit(self) -> bool:
        """Whether the base is."""
        return self.base.near_limit

    def _stepped(self, step: FloatArray, roughly: bool) -> Self | None:
        return (base := self.base.moved(step)) and self._around(base)

    def reparametrised(self, covariances: Sequence[Covariance]) -> Self:
        """Return this point with other parameters for the same D."""
        base = self.base.reparametrised(covariances)
        return self if base is self.base else self._around(base)


def innermost(point: Any) -> Any:
    """Return the objective that some `Derived` ones are built on."""
    while isinstance(point, Derived):
        point = point.base
    return point
