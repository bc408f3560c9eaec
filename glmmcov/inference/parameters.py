"""The quantities that users ask intervals for: fixed effects, standard deviations, correlations."""

from collections.abc import Collection, Mapping, Sequence
from functools import lru_cache

import numpy as np
import pandas as pd

from glmmcov._arrays import FloatArray
from glmmcov.design import Design, Term
from glmmcov.engines import Estimates, TermEstimates
from glmmcov.engines.from_estimates import searched_at
from glmmcov.errors import ModelError, listing, suggestion
from glmmcov.likelihood.laplace.reach import examined
from glmmcov.likelihood.optimize.estimability import estimability
from glmmcov.likelihood.optimize.objective import Objective
from glmmcov.likelihood.optimize.quantities import Parameter, named_parameters
from glmmcov.likelihood.optimize.trust_region import QuadraticModel


def catalogue(design: Design, estimates: Estimates, also: Collection[str] = ()) -> list[Parameter]:
    """Return every parameter of a fit, with any entries of a known matrix that are named in `also`."""
    return named_parameters(design, estimates.family, also)


def shared_with(design: Design, given: Mapping[str, float]) -> dict[str, float]:
    """Return those of another model's named values that a design has parameters for."""
    names = {parameter.name for parameter in named_parameters(design, design.family, given)}
    return {name: value for name, value in given.items() if name in names}


def count_parameters(design: Design, estimates: Estimates) -> int:
    """Return the number of free parameters. A network counts its links."""
    count = len(estimates.beta) + len(estimates.family.parameters) - estimates.n_held
    # A smooth's penalised coefficients are integrated out, as random effects are, which leaves their one variance.
    count += len(design.smooths) - int(design.basis.is_penalised.sum())
    if design.residual and design.residual.n_parameters:
        count += design.residual.n_parameters - 1  # σ is its scale, and the family has counted that
    for term in design.terms:
        if term.structure.penalised and estimates.network:
            count += term.size + estimates.network.links
        else:
            count += term.structure.n_parameters(term.size)
        count += len(term.dependence.parameters)
        if term.distribution and term.distribution.shift_variance:
            count += 1  # a mixture's separation
    return count


def select(parameters: list[Parameter], wanted: str | Sequence[str] | None) -> list[Parameter]:
    """Return the parameters named; "fixed" and "random" stand for all of their kind.

    A covariate may be called "fixed" or "sigma" too. Such a name stands for every parameter that it can mean.
    """
    if wanted is None:
        return parameters
    by_name: dict[str, list[Parameter]] = {"fixed": [], "random": []}
    for parameter in parameters:
        group = "fixed" if parameter.kind == "fixed" else "random"
        for name in dict.fromkeys([group, parameter.name]):
            by_name.setdefault(name, []).append(parameter)
    names = [wanted] if isinstance(wanted, str) else list(wanted)
    found = []
    for name in names:
        if name not in by_name:
            raise ModelError(
                f"The fit has no parameter {name!r}.{suggestion(name, by_name)} It has {listing(by_name)}."
            )
        found += by_name[name]
    return found


def inverse_information(point: Objective, hessian: FloatArray | None = None) -> FloatArray:
    """Return the covariance of an objective's parameters: from its own Hessian, unless another is given."""
    if hessian is None:
        return examined(point).covariance
    return estimability(point, QuadraticModel(point.gradient, hessian, point.scales), observed=False).covariance


def correlation(covariance: FloatArray) -> FloatArray:
    """Return the correlation matrix, with NaN beside a variance of zero."""
    sd = np.sqrt(np.diag(covariance))
    scale = np.outer(sd, sd)
    return np.clip(np.divide(covariance, scale, out=np.full_like(covariance, np.nan), where=scale > 0), -1, 1)


def values(parameters: Sequence[Parameter], design: Design, estimates: Estimates) -> pd.Series:
    """Return the parameters' estimates."""
    covariances = [term.covariance for term in estimates.terms]
    correlations = [correlation(covariance) for covariance in covariances]
    of_family = searched_at(design, estimates).parameters

    def value(parameter: Parameter) -> float:
        if parameter.kind == "fixed":
            return estimates.beta[parameter.i]
        if parameter.kind == "family":
            return of_family[parameter.i].estimate
        if parameter.kind == "sd":
            return np.sqrt(covariances[parameter.term][parameter.i, parameter.i]) / parameter.unit
        if parameter.kind == "cor":
            return correlations[parameter.term][parameter.i, parameter.j]
        return _further_value(parameter, design.terms[parameter.term], estimates.terms[parameter.term])

    labels = _labels(tuple(parameter.name for parameter in parameters)).view()
    return pd.Series(np.array([value(parameter) for parameter in parameters], dtype=float), labels, name="estimate")


def _further_value(parameter: Parameter, term: Term, fitted: TermEstimates) -> float:
    """Return a term's parameter that is no entry of D."""
    if parameter.kind == "separation":
        return fitted.separation
    if parameter.kind == "structure":
        return term.structure.fit_factor(fitted.scale_factor)[parameter.i]
    if not fitted.rank:  # effects with no variance have no range and no persistence
        return np.nan
    if parameter.kind == "dependence":
        return list(fitted.dependence.values.values())[parameter.i]
    theta = term.structure.fit_factor(fitted.scale_factor)
    return list(term.structure.shape_parameters(theta, len(fitted.factor)).values())[parameter.i]


@lru_cache(maxsize=1)
def _labels(names: tuple[str, ...]) -> pd.Index:
    """Return an index, which is slow to make, and is the same for every refit of a bootstrap."""
    return pd.Index(list(names))
