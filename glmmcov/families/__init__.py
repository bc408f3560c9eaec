"""Response distributions and their links: mathematics with no data."""

from glmmcov.errors import ModelError, require_choice
from glmmcov.families.base import Family
from glmmcov.families.binomial import Binomial
from glmmcov.families.gamma import Gamma
from glmmcov.families.gaussian import Gaussian
from glmmcov.families.links import Link, ProbabilityLink
from glmmcov.families.negative_binomial import NegativeBinomial
from glmmcov.families.poisson import Poisson

__all__ = [
    "Binomial",
    "Family",
    "Gamma",
    "Gaussian",
    "Link",
    "NegativeBinomial",
    "Poisson",
    "ProbabilityLink",
]

_BY_NAME: dict[str, type[Family]] = {
    family.name: family for family in (Binomial, Poisson, Gaussian, NegativeBinomial, Gamma)
}


def resolve_family(family: str | Family | type[Family], link: str | Link | None) -> Family:
    """Return the family that a name, class or object stands for."""
    if isinstance(family, Family):
        if link is not None and link not in (family.link, family.link.name):
            raise ModelError(
                f"link={link!r} contradicts the family object, whose link is {family.link.name!r}. "
                "Give the link in one place."
            )
        return family
    if isinstance(family, type) and issubclass(family, Family):
        return family(link)
    require_choice("family", family, _BY_NAME)
    return _BY_NAME[family](link)
