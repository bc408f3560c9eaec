"""The quantities that users ask intervals for: fixed effects, standard deviations, correlations."""

from collections.abc import Collection, Sequence
from functools import lru_cache

import numpy as np
import pandas as pd

from glmmcov._arrays import FloatArray
from glmmcov.design import Design
from glmmcov.engines import Estimates
from glmmcov.engines.from_estimates import searched_at
from glmmcov.errors import ModelError, listing, suggestion
from glmmcov.likelihood.laplace.reach import examined
from glmmcov.likelihood.optimize.estimability import estimability
from glmmcov.likelihood.optimize.newton import Objective
from glmmcov.likelihood.optimize.quantities import Parameter, named_parameters
from glmmcov.likelihood.optimize.trust_region import QuadraticModel


def catalogue(design: Design, estimates: Estimates, also: Collection[str] = ()) -> list[Parameter]:
    """Return every parameter of a fit, with any entries of a known matrix that are named in `also`."""
    return named_parameters(design, estimates.family, also)


def count_parameters(design: Design, estimates: Estimates) -> int:
    """Return the number of free parameters. A network counts its links."""
    count = len(estimates.beta) + len(estimates.family.parameters) - estimates.n_held
    count += design.residual.n_parameters - 1 if design.residual else 0  # σ is its scale
    for term in design.terms:
        linked = estimates.network if term.structure.penalised else None
        count += term.size + linked.links if linked else term.structure.n_parameters(term.size)
        count += len(term.dependence.parameters) + bool(term.distribution and term.distribution.shift_variance)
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
    for name in names:
        if name not in by_name:
            raise ModelError(
                f"The fit has no parameter {name!r}.{suggestion(name, by_name)} It has {listing(by_name)}."
            )
    return [parameter for name in names for parameter in by_name[name]]


def inverse_information(point: Objective, hessian: FloatArray | None = None) -> FloatArray:
    """Return the covariance of an objective's parameters: from its own Hessian, unless another is given."""
    model = QuadraticModel(point.gradient, point.hessian if hessian is None else hessian, point.scales)
    return (examined(point, model) if hessian is None else estimability(point, model, observed=False)).covariance


def correlation(covariance: FloatArray) -> FloatArray:
    """Return the correlation matrix, with NaN beside a variance of zero."""
    sd = np.sqrt(np.diag(covariance))
    scale = np.outer(sd, sd)
    return np.clip(np.divide(covariance, scale, out=np.full_like(covariance, np.nan), where=scale > 0), -1, 1)


def values(parameters: Sequence[Parameter], design: Design, estimates: Estimates) -> pd.Series:
    """Return the parameters' estimates."""
    covariances = [term.covariance for term in estimates.terms]
    correlations = [correlation(covariance) for covariance in covariances]

    own = searched_at(design, estimates).parameters

    def value(p: Parameter) -> float:
        if p.kind == "fixed":
            return estimates.beta[p.i]
        if p.kind == "structure":
            return design.terms[p.term].structure.fit_factor(estimates.terms[p.term].scale_factor)[p.i]
        if p.kind == "shape":
            structure, fitted = design.terms[p.term].structure, estimates.terms[p.term]
            shape = structure.shape_parameters(structure.fit_factor(fitted.scale_factor), len(fitted.factor))
            return list(shape.values())[p.i] if fitted.rank else np.nan
        if p.kind == "separation":
            return estimates.terms[p.term].separation
        if p.kind == "dependence":
            fitted = estimates.terms[p.term]
            return list(fitted.dependence.values.values())[p.i] if fitted.rank else np.nan
        if p.kind == "family":
            return own[p.i].estimate
        if p.kind == "sd":
            return np.sqrt(covariances[p.term][p.i, p.i]) / p.unit
        return correlations[p.term][p.i, p.j]

    labels = _labels(tuple(p.name for p in parameters)).view()
    return pd.Series(np.array([value(p) for p in parameters], dtype=float), labels, name="estimate")


@lru_cache(maxsize=1)
def _labels(names: tuple[str, ...]) -> pd.Index:
    """Return an index, which is slow to make, and is the same for every refit of a bootstrap."""
    return pd.Index(list(names))
