"""The records of what an engine found, and of the sums that stand in for the rows."""

from typing import Any

from glmmcov._arrays import FloatArray
from glmmcov.dependence.base import DependenceAt
from glmmcov.dependence.independence import Independence
from glmmcov.engines.between_variances import BetweenVariances
from glmmcov.engines.estimates import (
    Estimates,
    NetworkEstimates,
    ResidualEstimates,
    SmoothEstimates,
    Spread,
    TermEstimates,
    Trace,
)
from glmmcov.likelihood.laplace.saved_sums import SavedPass, SavedSums
from glmmcov.likelihood.residuals.effects import EffectErrors
from glmmcov.storage.schema.declarations import Field, Record, Translation, Unsaved


def _parameters_of(fitted: TermEstimates) -> dict[str, Any]:
    return {"dependence_parameters": None if fitted.chain is None else fitted.chain.searched}


def _parameters_alone(dependence_parameters: FloatArray | None) -> dict[str, Any]:
    """The kind of K and its data are saved once, with the term. `SavedFit.with_dependences` puts them in here."""
    if dependence_parameters is None:
        return {"chain": None}
    return {"chain": DependenceAt(Independence(), dependence_parameters)}


_DEPENDENCE_PARAMETERS = Translation(
    fields=(
        Field(
            "dependence_parameters",
            "K's parameters, on the unbounded scale of the search. None for independent replicates.",
            annotation=FloatArray | None,
        ),
    ),
    attributes=("chain",),
    to_file=_parameters_of,
    from_file=_parameters_alone,
)

RECORDS = (
    Record(
        "estimates",
        Estimates,
        "What an engine found, in the user's units.",
        Field("beta", "The fixed effects."),
        Field("vcov", "Their covariance."),
        Field("vcov_root", "R with RR' = `vcov`, if the coefficients are nearly collinear."),
        Field("degrees_of_freedom", "Each coefficient's, if the engine gave them.", attribute="freedom"),
        Field("between", "The parts of the covariance that those come from."),
        Field("terms", "The random terms' estimates, in the design's order."),
        Field("family", "The family, with its fitted parameters."),
        Field("dispersion", "A factor on the variance of a family that has none of its own."),
        Field("smooths", "The smoothness of each curve of `s()`."),
        Field("network", "What `cov=sparse` found."),
        Field("residual", "What was found for `residual=`."),
        Field("loglik", "The marginal log-likelihood, or the restricted one."),
        Field("loglik_method", "How it was integrated."),
        Field("points", "The quadrature points in each dimension."),
        Field("method", "The estimator, in words."),
        Field("maximised", "Whether the estimates maximise the log-likelihood."),
        Field("reml", "Whether it is the restricted one."),
        Field("expected_weights", "Whether the errors rest on the expected weights, and not the observed ones."),
        Field("converged", "Whether the search converged."),
        Field("trace", "How it ended."),
        Field("separated", "The coefficients, and parameters of the family, that have no finite estimate."),
        Field("flat", "The directions along which the likelihood does not fall: in β, and then in the family."),
        Field("unidentified", "The terms with parameters that the data say nothing about."),
        Field("unbounded", "The terms whose variance has no finite estimate."),
        Field("no_residual", "Whether the residual variance is zero."),
        Field("held", "The parameters that `fixed=` held."),
        Field("n_held", "How many free parameters that took away."),
        Field("doubts", "Further reasons not to trust the fit."),
        Field("notes", "Remarks for the summary."),
        Field("sums", "What stands in for the rows, unless the fit has `residual=`.", attribute="kept"),
        Field("parameter_errors", "The errors of the parameters other than β.", attribute="spread"),
        Unsaved("expansion", "It is an engine's working, which refers to the rows."),
    ),
    Record(
        "term estimates",
        TermEstimates,
        "The estimates for one random term.",
        Field("factor", "Λ, with D = ΛΛ'."),
        Field("rank", "The rank of D."),
        Field("modes", "The effects, with a row for each replicate."),
        Field("mode_sd", "Their conditional standard deviations, or NaN if they were not computed."),
        Field("distribution", "None for normal effects."),
        Field("scale", "Under such a distribution, a factor of its scale matrix."),
        Field("separation", "The distance between a mixture's components."),
        _DEPENDENCE_PARAMETERS,
    ),
    Record(
        "smooth estimates",
        SmoothEstimates,
        "The smoothness of one curve, whose coefficients are among the fixed effects.",
        Field("sd", "The standard deviation of its penalised coefficients."),
        Field("edf", "Its effective degrees of freedom."),
        Field("test_df", "Those of its test."),
        Field("cross_products", "X'WX over its columns."),
        Field("level_variance", "The variance of the mean of η, which its band includes."),
    ),
    Record(
        "network",
        NetworkEstimates,
        "The precision matrix of the term that has a penalty.",
        Field("term", "That term's place."),
        Field("precision", "D⁻¹, with its exact zeros."),
        Field("penalty", "The penalty."),
        Field("path", "If it was chosen, a row for each that was tried."),
        Field("precisions", "D⁻¹ at each of those."),
        Field("floored", "How many effects have their variance, given the others, held just above zero."),
    ),
    Record(
        "trace",
        Trace,
        "How a search ended.",
        Field("iterations", "Its steps."),
        Field("passes", "Its passes over the rows."),
        Field("seconds", "Its time."),
        Field("gradient", "The distance to the maximum, in standard errors."),
        Field("message", "Why it stopped."),
        Field("points", "The points, draws or probes of a Monte Carlo method."),
        Field("mc_error", "The largest Monte Carlo error of any estimate, in its standard errors."),
        Field("loglik_se", "The Monte Carlo error of the log-likelihood."),
    ),
    Record(
        "parameter errors",
        Spread,
        "The covariance of all parameters but β, in the coordinates of the search.",
        Field("charts", "For each term, in its internal basis: θ, an effect's typical error, and any rotation of Λ."),
        Field("covariance", "It begins with each term's θ, followed at once by its dependence's parameters."),
        Field("log_sigma", "In a linear model, the slope of log σ in all of them."),
    ),
    Record(
        "sums",
        SavedSums,
        "What inference needs of the rows.",
        Field("at_estimates", "A pass over the rows at the estimates.", attribute="laplace"),
        Field("at_unit_variance", "A Gaussian model's pass at σ = 1.", attribute="linear"),
        Field("joint_errors", "A root of the covariance of β and the family's parameters, and how the modes follow."),
        Field("variance_slopes", "Under `dispformula=`, a root of β's covariance, its slopes, and their second order."),
    ),
    Record(
        "between",
        BetweenVariances,
        "The parts of β's covariance that rest on each term's replicates.",
        Field("covariances", "A matrix for each term."),
        Field("freedom", "The degrees of freedom behind each, by coefficient."),
    ),
    Record(
        "pass",
        SavedPass,
        "The quadratic expansion of the log-density about one point. X is in the design's basis.",
        Field("loglik", "Its value, without the family's constants."),
        Field("magnitude", "The sum of its terms' sizes, which sets its rounding error."),
        Field("cell_weights", "Each cell's weighted sums of products of the features."),
        Field("fixed_weights", "X'WX."),
        Field("fixed_score", "The score of β."),
        Field("cross", "Z'WX."),
        Field("effect_score", "The score of the effects."),
        Field("beta", "β at the point."),
        Field("modes", "Each term's effects at the point."),
        Field("tilt", "A linear term's coefficients on β and on the cells."),
    ),
    Record(
        "residual estimates",
        ResidualEstimates,
        "What was found for `residual=`.",
        Field("theta", "The parameters of R."),
        Field("root", "A root of β's covariance."),
        Field("slopes", "The first derivatives of Kenward and Roger's method.", attribute="first"),
        Field("adjustment", "For that method's adjustment: a root, the derivatives, and the adjusted root."),
        Field("effect_errors", "The errors of any random effects.", attribute="effects"),
        Field("lost", "If the structure is not identified, the parameters that trade off. None stands for all."),
    ),
    Record(
        "effect errors",
        EffectErrors,
        "The effects' covariance given the data and β, which is `local + carried @ outer @ carried.T`.",
        Field("local", "What is left if the outer effects are known too."),
        Field("carried", "How every effect follows those."),
        Field("outer", "Their covariance."),
        Field("falls", "How far each effect falls as each coefficient rises."),
    ),
)
