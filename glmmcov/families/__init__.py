"""Response distributions and their links: mathematics with no data."""

from glmmcov.errors import ModelError, require_choice
from glmmcov.families.base import Family
from glmmcov.families.beta import Beta, BetaBinomial
from glmmcov.families.binomial import Binomial
from glmmcov.families.gamma import Gamma
from glmmcov.families.gaussian import Gaussian
from glmmcov.families.inverse_gaussian import InverseGaussian
from glmmcov.families.links import (
    Cauchit,
    ComplementaryLogLog,
    Identity,
    Inverse,
    InverseSquare,
    Link,
    Log,
    Logit,
    LogLog,
    ProbabilityLink,
    Probit,
    SquareRoot,
)
from glmmcov.families.multinomial import Multinomial
from glmmcov.families.nbinom1 import NegativeBinomial1
from glmmcov.families.negative_binomial import NegativeBinomial
from glmmcov.families.ordered_beta import OrderedBeta
from glmmcov.families.ordinal import Ordinal
from glmmcov.families.parameter import Parameter
from glmmcov.families.poisson import Poisson
from glmmcov.families.response import GivenResponse, Response
from glmmcov.families.student import StudentT
from glmmcov.families.truncated import TruncatedNegativeBinomial, TruncatedNegativeBinomial1, TruncatedPoisson
from glmmcov.families.tweedie import Tweedie

__all__ = [
    "Beta",
    "BetaBinomial",
    "Binomial",
    "Cauchit",
    "ComplementaryLogLog",
    "Family",
    "Gamma",
    "Gaussian",
    "GivenResponse",
    "Identity",
    "Inverse",
    "InverseGaussian",
    "InverseSquare",
    "Link",
    "Log",
    "LogLog",
    "Logit",
    "Multinomial",
    "NegativeBinomial",
    "NegativeBinomial1",
    "OrderedBeta",
    "Ordinal",
    "Parameter",
    "Poisson",
    "ProbabilityLink",
    "Probit",
    "Response",
    "SquareRoot",
    "StudentT",
    "TruncatedNegativeBinomial",
    "TruncatedNegativeBinomial1",
    "TruncatedPoisson",
    "Tweedie",
]

#: The package's own families, by name.
FAMILIES: dict[str, type[Family]] = {
    family.name: family
    for family in (
        Binomial,
        Poisson,
        Gaussian,
        NegativeBinomial,
        Gamma,
        Ordinal,
        Beta,
        BetaBinomial,
        NegativeBinomial1,
        TruncatedPoisson,
        TruncatedNegativeBinomial1,
        TruncatedNegativeBinomial,
        Tweedie,
        StudentT,
        InverseGaussian,
        OrderedBeta,
        Multinomial,
    )
}
_BY_NAME = FAMILIES | {"nbinom2": NegativeBinomial}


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
