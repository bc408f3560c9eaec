"""The records of the parts from which a user composes a model. A part of the user's own is saved by its name alone."""

from glmmcov import cov, dist, families
from glmmcov.dependence import Autoregression
from glmmcov.dependence.distance import Distance
from glmmcov.dependence.independence import Independence
from glmmcov.dependence.known_matrix import KnownCovariance, KnownPrecision
from glmmcov.dependence.maps import ConditionalAutoregression
from glmmcov.dependence.relatives import Pedigree
from glmmcov.families.distributional import Distributional
from glmmcov.families.gaussian import KnownVariances
from glmmcov.families.multinomial import TwoOutcomes
from glmmcov.families.regression import Regression
from glmmcov.storage.schema.declarations import Field, Record, Translation, Unsaved

_LINK = Translation(
    fields=(Field("link", "The link's name.", annotation=str),),
    attributes=("link",),
    to_file=lambda family: {"link": family.link.name},
    from_file=lambda link: {"link": link},
)
_DISPERSION = Field("dispersion", "The dispersion.")
_PHI = Field("phi", "φ.")
_OUTCOMES = Field("labels", "The outcomes, with the reference first.")
_THETA = Field("theta", "θ, in a variance of μ + μ²/θ.")
_THETA_IS_GIVEN = Field("fixed", "Whether θ was given, and not estimated.")


def _family(name: str, *fields: Field) -> Record:
    return Record(f"family {name}", families.FAMILIES[name], f"The family `{name}`.", _LINK, *fields)


FAMILIES = (
    _family("binomial"),
    _family("poisson"),
    _family("gaussian", _DISPERSION),
    Record(
        "known variances",
        KnownVariances,
        "The Gaussian family under `sampling_variance=`.",
        _LINK,
        Unsaved("dispersion", "It is one."),
    ),
    _family("gamma", _DISPERSION),
    _family("inverse_gaussian", _DISPERSION),
    _family("negative_binomial", _THETA, _THETA_IS_GIVEN),
    _family("nbinom1", _PHI),
    _family("beta", _PHI),
    _family("betabinomial", _PHI),
    _family("truncated_poisson"),
    _family("truncated_nbinom1", _PHI),
    _family("truncated_nbinom2", _THETA, _THETA_IS_GIVEN),
    _family(
        "tweedie", _PHI, Field("power", "The power of μ in the variance."), Field("fixed", "Whether it was given.")
    ),
    _family("t", _DISPERSION, Field("df", "The degrees of freedom."), Field("fixed", "Whether they were given.")),
    _family("ordinal", Field("labels", "The categories, in order."), Field("thresholds", "The cuts between them.")),
    _family("ordbeta", _PHI, Field("thresholds", "The cuts below and above the shares that are neither 0 nor 1.")),
    _family("multinomial", _OUTCOMES),
    Record("two outcomes", TwoOutcomes, "The family `multinomial` with two outcomes.", _LINK, _OUTCOMES),
    Record(
        "distributional",
        Distributional,
        "A family with further linear predictors, for extra zeros or for its dispersion.",
        Field("base", "The family of a row with average covariates."),
        Field("regressions", "One for each submodel."),
        Unsaved("link", "It is the base's."),
    ),
    Record(
        "regression",
        Regression,
        "The fixed part of one of those predictors.",
        Field("role", '"zi" or "disp".'),
        Field("names", "Its columns' names."),
        Field("coefficients", "Their coefficients."),
        Field("whitener", "The columns times this are orthonormal."),
        Field("means", "The means of the columns, and last of the offset."),
        Field("has_effects", "Whether the predictor also has random terms."),
    ),
)

_HOM = Field("hom", "Whether all effects have one variance.")
_TIMES = Field("times", "The time of each level.")
_SPATIAL = (
    _HOM,
    Field("places", "The coordinates that the user gave, by level."),
    Field("distance", '"euclidean" or "great_circle".'),
    Field("nu", "The smoothness, or none if it is estimated."),
    Field("points", "The coordinates of the term's levels."),
    Field("unit", "The distance in which the range is searched."),
)


def _structure(name: str, *fields: Field | Unsaved) -> Record:
    return Record(f"cov {name}", type(cov.STRUCTURES[name]), f"The structure `{name}`.", *fields)


STRUCTURES = (
    _structure("unstructured"),
    _structure("diagonal"),
    _structure("identity"),
    _structure("compound_symmetry", _HOM),
    _structure("ar1", _HOM, _TIMES),
    _structure("toeplitz", _HOM, _TIMES),
    _structure("exponential", *_SPATIAL),
    _structure("matern", *_SPATIAL),
    _structure("spherical", *_SPATIAL),
    _structure("gaussian", *_SPATIAL),
    _structure("arma", _HOM, Field("p", "The autoregression's order."), Field("q", "The moving average's."), _TIMES),
    _structure(
        "factors",
        Field("rank", "The number of common factors."),
        Field("unique", "Whether each effect also has a variance of its own."),
    ),
    _structure(
        "known",
        Field("matrix", "The known matrix."),
        Field("width", "The number of effects for each level."),
        Field("listed", "The whole matrix, if it has further levels than the fit."),
        Unsaved("n_fitted", "It is set only while further levels are predicted."),
    ),
    _structure(
        "cholesky",
        Field("table", "The levels' covariates, in the order of the autoregression."),
        Field("ar", "The table of the autoregression's covariates, with a row for each pair."),
        Field("innovation", "The table of the innovation variances' covariates."),
        Field("places", "The first table's row for each level."),
    ),
    _structure(
        "sparse",
        Field("penalties", "Those to try, or none for a path that the fit lays out."),
        Field("is_chosen", "Whether one of them is to be chosen."),
        Field("criterion", "By what it is chosen."),
        Field("gamma", "The extended BIC's γ."),
        Field("folds", "The folds of cross-validation."),
    ),
)

_LABELS_IN_TERM = Unsaved("labels", "The term has them, as its replicates.")

DEPENDENCES = (
    Record(
        "dependence independent",
        Independence,
        "Replicates that are independent.",
        Unsaved("count", "The term counts its replicates."),
    ),
    Record(
        "dependence autoregression",
        Autoregression,
        "Replicates that follow each other in time. The parameters are the partial autocorrelations' Fisher z.",
        Field("order", "The number of lags."),
        Field("times", "The replicates' rising times, in steps."),
        Field("on_grid", "Whether those are whole numbers. If not, the one parameter is half the logit of ρ."),
    ),
    Record(
        "dependence car",
        ConditionalAutoregression,
        "Regions of a map. The parameter is half the logit of λ.",
        Field("count", "The number of regions."),
        Field("first", "The earlier region of each border."),
        Field("second", "The later one."),
        Field("weights", "Each border's weight."),
        _LABELS_IN_TERM,
    ),
    Record(
        "dependence pedigree",
        Pedigree,
        "Relatives.",
        Field("parents", "Each individual's two parents, with −1 for an unknown one."),
        Field("inbreeding", "Each individual's coefficient of inbreeding."),
        _LABELS_IN_TERM,
    ),
    Record("dependence covariance", KnownCovariance, "A given K.", Field("matrix", "K."), _LABELS_IN_TERM),
    Record(
        "dependence precision",
        KnownPrecision,
        "A given inverse of K, by the entries of its upper triangle.",
        Field("rows", "Each entry's row."),
        Field("columns", "Its column."),
        Field("values", "Its value."),
        _LABELS_IN_TERM,
    ),
    Record(
        "dependence distance",
        Distance,
        "Places under Matérn's correlation. The parameters are the logarithms of the range and of any free ν.",
        Field("points", "Each place's coordinates."),
        Field("nu", "The smoothness ν, or null if it is estimated."),
        Field("on_sphere", "Whether the coordinates are latitudes and longitudes."),
        _LABELS_IN_TERM,
    ),
)

DISTRIBUTIONS = (
    Record("dist t", dist.t, "The multivariate t.", Field("df", "Its degrees of freedom.")),
    Record("dist mixture", dist.mixture, "A mixture of two normals.", Field("weight", "The first one's share.")),
)
