"""The covariance and degrees of freedom that `df=` and `cluster=` choose for the fixed effects."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from numbers import Real

import numpy as np

from glmmcov._arrays import FloatArray
from glmmcov.design import Design
from glmmcov.engines import Estimates
from glmmcov.engines.between_variances import BetweenVariances
from glmmcov.engines.flat_directions import estimable_variances
from glmmcov.engines.from_estimates import correlated_point, linear_point, open_problem, require_held_values
from glmmcov.errors import ModelError, require_choice
from glmmcov.inference import satterthwaite
from glmmcov.inference.family_errors import joint_errors, matrix_root
from glmmcov.inference.fixed_effects.free_derivatives import FreeDerivatives, free_derivatives
from glmmcov.inference.fixed_effects.kenward_roger import KenwardRoger
from glmmcov.inference.fixed_effects.variance_derivatives import RandomEffectDerivatives, just_inside
from glmmcov.inference.heteroscedastic import is_heteroscedastic, variance_slopes
from glmmcov.inference.parameters import inverse_information
from glmmcov.inference.preconditions import is_beyond_lme4, require_no_penalty
from glmmcov.likelihood.linalg.batched import principal_factor
from glmmcov.likelihood.optimize.constraints import constrained
from glmmcov.likelihood.residuals.objective import CorrelatedGaussian

#: What `df=` takes.
Freedom = str | float | None


@dataclass(frozen=True, eq=False)
class Uncertainty:
    """How well the fixed effects are known.

    Attributes
    ----------
    freedom
        Gives the degrees of freedom of c'β, for each row c of a matrix.
    method
        Where they come from, in words; empty for a plain z test.
    root
        A factor of `vcov`, which keeps what rounding takes from that when coefficients are nearly collinear.
    flat, between
        As in `Estimates`.
    """

    vcov: FloatArray
    freedom: Callable[[FloatArray], FloatArray]
    method: str = ""
    adjustment: KenwardRoger | None = None
    is_robust: bool = False
    root: FloatArray | None = None
    flat: FloatArray | None = None
    between: BetweenVariances | None = None

    def with_family(self, design: Design, estimates: Estimates) -> "Uncertainty":
        """Return that of β followed by the steps in the family's parameters."""
        if self.is_robust:
            raise ModelError("These means depend on the family's parameters, for which cluster= gives no errors.")
        root, _ = joint_errors(design, estimates)
        p = len(self.vcov)
        return Uncertainty(root @ root.T, lambda rows: self.freedom(rows[:, :p]), root=root, flat=self.flat)

    def covariance(self, rows: FloatArray) -> FloatArray:
        """Return that of some linear functions of β."""
        return rows @ self.vcov @ rows.T

    def variances(self, rows: FloatArray) -> FloatArray:
        """Return the variance of c'β for each row c, which is infinite if the data cannot estimate it."""
        nominal = ((rows @ self.vcov) * rows if self.root is None else (rows @ self.root) ** 2).sum(axis=1)
        return estimable_variances(self.flat, rows, nominal)

    def root_of(self, rows: FloatArray) -> FloatArray:
        """Return a factor of their covariance."""
        return matrix_root(self.covariance(rows)) if self.root is None else rows @ self.root

    def errors(self, rows: FloatArray) -> FloatArray:
        """Return the standard error of c'β for each row c."""
        return np.sqrt(np.maximum(self.variances(rows), 0.0))

    def denominator(self, rows: FloatArray) -> tuple[float, float]:
        """Return the denominator degrees of freedom of the test of some uncorrelated rows, and the factor on its F."""
        if self.adjustment is not None:
            return self.adjustment.denominator(rows)
        separate = self.freedom(rows if self.between is None else self.between.principal_rows(rows, self.vcov))
        return np.inf if np.isinf(separate).all() else satterthwaite.pooled(separate), 1.0


def read_freedom(df: Freedom) -> Freedom:
    """Return `df=` as None, a number, or a method's name in one spelling."""
    if isinstance(df, str):
        name = df.lower().replace("-", "_").replace("–", "_")
        require_choice("df", name, ("satterthwaite", "kenward_roger", "asymptotic"))
        return np.inf if name == "asymptotic" else name
    if df is not None and (isinstance(df, bool) or not isinstance(df, Real) or not float(df) > 0):
        raise ModelError(f"df= takes 'satterthwaite', 'kenward_roger', 'asymptotic' or a positive number, not {df!r}.")
    return df


def uncertainty(
    design: Design, estimates: Estimates, df: Freedom, robust: tuple[FloatArray, float] | None = None
) -> Uncertainty:
    """Return what `df`, as `read_freedom` gives it, asks for; under a robust covariance if there is one."""
    return replace(_asked_for(design, estimates, df, robust), flat=estimates.flat)


def _asked_for(
    design: Design, estimates: Estimates, df: Freedom, robust: tuple[FloatArray, float] | None
) -> Uncertainty:
    is_linear = satterthwaite.uses_satterthwaite(design, estimates)
    if isinstance(df, str) and robust is not None:
        raise ModelError(f"df={df!r} rests on the model's covariance, so it cannot be combined with cluster=.")
    if isinstance(df, str):
        require_held_values(design, estimates, f"df={df!r}")
    if isinstance(df, str) and not is_linear and design.basis.size:
        raise ModelError(
            f"df={df!r} is for Gaussian models with the identity link and normal effects, fitted by their likelihood. "
            "With dispformula= they must not have thousands of coefficients. Leave df= out, or give a number."
        )
    if robust is not None:
        constant = partial(_constant, robust[1] if df is None else float(df))
        return Uncertainty(robust[0], constant, is_robust=True)
    if df == "kenward_roger" and is_linear:
        require_no_penalty(estimates, "Kenward and Roger's method")
        if not estimates.reml:
            raise ModelError("Kenward and Roger's method needs a fit by REML. Use fit.refit(reml=True).")
        if design.terms or design.residual or design.submodels:  # without them it changes nothing
            found = kenward_roger(design, estimates)
            root = found.adjusted_root
            return Uncertainty(root @ root.T, found.freedom, "Kenward-Roger", found, root=root)
    if not isinstance(df, str | None):
        return Uncertainty(estimates.vcov, partial(_constant, df), root=estimates.matching_root)
    method = "Satterthwaite" if is_linear else ""
    freedom = partial(satterthwaite.degrees_of_freedom, design, estimates, asked=df is not None)
    is_linear &= df is not None or not design.family.known_variances
    return Uncertainty(estimates.vcov, freedom, method, root=estimates.matching_root, between=estimates.between)


def kenward_roger(design: Design, estimates: Estimates) -> KenwardRoger:
    """Return the adjustment of a linear model that was fitted by REML."""
    if estimates.residual is not None:
        if estimates.residual.adjustment is not None:
            return KenwardRoger(*estimates.residual.adjustment)
        return _under_residual(design, correlated_point(design, estimates))
    if is_heteroscedastic(design):
        return KenwardRoger.from_sums(*variance_slopes(design, estimates))
    with open_problem(design) as problem:
        return KenwardRoger.of(free_derivatives(RandomEffectDerivatives(linear_point(problem, estimates))))


def _under_residual(design: Design, point: CorrelatedGaussian) -> KenwardRoger:
    """Return SAS's first-order adjustment, which rests on the observed information of the variances.

    pbkrtest takes the expected one. A covariance that is only another spelling of a random intercept follows that,
    so that one model has one result.
    """
    if is_beyond_lme4(design):
        steps = principal_factor(inverse_information(constrained(point, design))).T
        return KenwardRoger.along(point.derivatives, steps)

    point = point.reparametrised([just_inside(covariance) for covariance in point.covariances])
    if not design.holds_variances:
        return KenwardRoger.of(point.derivatives)
    return KenwardRoger.of(FreeDerivatives.across(point.derivatives, constrained(point, design).constraints.normals))


def _constant(freedom: float, rows: FloatArray) -> FloatArray:
    return np.full(len(rows), float(freedom))
