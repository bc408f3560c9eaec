"""What the families that are built around another share."""

from dataclasses import dataclass, field
from typing import Any

from glmmcov._arrays import FloatArray
from glmmcov.families.base import Family
from glmmcov.families.links import Link

_TRAITS = ("name", "links", "support", "discrete", "has_trials", "has_dispersion", "reads_labels")


@dataclass(frozen=True, init=False)
class Wrapper(Family):
    """A family that has the link, the kind of response and the settings of its `base`."""

    exponential_family = False

    link: Link = field(init=False)
    base: Family

    def __init__(self, base: Family) -> None:
        object.__setattr__(self, "base", base)
        for name in ("link", *_TRAITS):
            object.__setattr__(self, name, getattr(base, name))

    def __getattr__(self, name: str) -> Any:
        if name == "base" or name.startswith("_"):
            raise AttributeError(name)
        return getattr(self.base, name)

    @property
    def core(self) -> Family:
        """The innermost family."""
        return self.base.core

    @property
    def sigma(self) -> float:
        """The base's."""
        return self.base.sigma

    @property
    def weights_multiply(self) -> bool:
        """Whether the base's do."""
        return self.base.weights_multiply

    def variance(self, mean: FloatArray) -> FloatArray:
        """Return the base's."""
        return self.base.variance(mean)

    def typical_mean(self, y: FloatArray, weights: FloatArray) -> float:
        """Return the base's."""
        return self.base.typical_mean(y, weights)

    def latent_variance(self, mean: float) -> float:
        """Return the base's."""
        return self.base.latent_variance(mean)

    def contains(self, other: Family) -> bool:
        """Return whether the base does."""
        return self.base.contains(other)
