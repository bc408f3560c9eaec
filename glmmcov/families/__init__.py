"""Response distributions and their links: mathematics with no data."""

from glmmcov.errors import ModelError, require_choice
from glmmcov.families.base import Family
from glmmcov.families.binomial import Binomial
from glmmcov.families.gamma import Gamma
from glmmcov.families.gaussian import Gaussian
from glmmcov.families.links import ComplementaryLogLog, Identity, Inverse, Link, Log, Logit, ProbabilityLink, Probit
from glmmcov.families.negative_binomial import NegativeBinomial
from glmmcov.families.parameter import Parameter
from glmmcov.families.poisson import Poisson
from glmmcov.families.response import GivenResponse, Response

__all__ = [
    "Binomial",
    "ComplementaryLogLog",
    "Family",
    "Gamma",
    "Gaussian",
    "GivenResponse",
    "Identity",
    "Inverse",
    "Link",
    "Log",
    "Logit",
    "NegativeBinomial",
    "Parameter",
    "Poisson",
    "ProbabilityLink",
    "Probit",
    "Response",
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
