"""The quantities that users name, such as standard deviations, as functions of what a search moves."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from itertools import combinations
from typing import Literal

import numpy as np

from glmmcov._arrays import FloatArray
from glmmcov.cov.known_matrix import Known
from glmmcov.cov.spatial import Spatial
from glmmcov.design import Design, Term
from glmmcov.families import Family
from glmmcov.likelihood.effects.covariance import Covariance
from glmmcov.likelihood.optimize.parameters import Searched, Slices

# For central differences in θ: near the cube root of the rounding error.
_STEP = 1e-5
# In place of a variance of zero, so that its root can divide.
_TINY = 1e-200


@dataclass(frozen=True)
class Parameter:
    """Coefficient `i`, an entry of a term's D, θ or shape, a separation, or K's or the family's `i`-th.

    A standard deviation is that of entry `i` of D, divided by `unit`.
    """

    name: str
    kind: Literal["fixed", "sd", "cor", "structure", "shape", "separation", "dependence", "family"]
    i: int = 0
    j: int = 0
    term: int = 0
    unit: float = 1.0


def named_parameters(design: Design, family: Family, also: Collection[str] = ()) -> list[Parameter]:
    """Return every parameter of a model. Correlations that the structure holds at zero are not among them.

    Those of `residual=` follow the family's, and are of the same kind. The entries of a known matrix all follow from
    its multiple, so they are listed only if they are held, or are asked for by name in `also`.
    """
    found = [Parameter(name, "fixed", i) for i, name in enumerate(design.fixed.names)]
    for position, term in enumerate(design.terms):
        if isinstance(term.structure, Spatial):  # its correlations are many, and follow from the range
            names = [term.key] if term.structure.hom else [f"{term.key}: {label}" for label in term.labels]
            found += [Parameter(f"sd({name})", "sd", i, i, position) for i, name in enumerate(names)]
        elif isinstance(term.structure, Known):
            found += _multiples(term, term.structure, position)
            found += _entries_among(term, position, {*also, *design.held})
        else:
            found += _entries(term, position, term.labels)
        found += _further(term, position)
    residual = design.residual
    of_residual = residual.parameters(np.ones(residual.n_parameters), 1.0) if residual else ()
    return found + [Parameter(one.name, "family", i) for i, one in enumerate((*family.parameters, *of_residual))]


def _entries(term: Term, position: int, labels: Sequence[str], first: int = 0, unit: float = 1.0) -> list[Parameter]:
    """Return the standard deviations and correlations of a run of D's rows, under some labels."""
    found = []
    for i, label in enumerate(labels, first):
        found.append(Parameter(f"sd({term.key}: {label})", "sd", i, i, position, unit))
    if term.has_correlations:
        for (i, one), (j, other) in combinations(enumerate(labels, first), 2):
            found.append(Parameter(f"cor({term.key}: {one}, {other})", "cor", i, j, position))
    return found


def _multiples(term: Term, structure: Known, position: int) -> list[Parameter]:
    """Return the parameters of Σ in D = A ⊗ Σ. They are read from the level that has the largest variance in A."""
    assert structure.matrix is not None
    variances = np.diag(structure.matrix)
    level = int(variances.argmax())
    unit = float(np.sqrt(variances[level]))
    if structure.width == 1:
        return [Parameter(f"sd({term.key})", "sd", level, level, position, unit)]
    return _entries(term, position, term.effects.names, level * structure.width, unit)


def _entries_among(term: Term, position: int, names: Collection[str]) -> list[Parameter]:
    """Return the entries of a term's D that have some names, without listing the pairs of all its rows."""
    if not any(f"({term.key}: " in str(name) for name in names):
        return []

    def is_named(label: object) -> bool:
        return any(str(label) in str(name) for name in names)

    named = [i for i, label in enumerate(term.labels) if is_named(label)]
    found = _entries(term, position, [term.labels[i] for i in named])
    return [replace(one, i=named[one.i], j=named[one.j]) for one in found if one.name in names]


def further_parameters(design: Design) -> list[Parameter]:
    """Return the parameters of the terms that are no entries of D."""
    found = []
    for position, term in enumerate(design.terms):
        found += _further(term, position)
    return found


def _further(term: Term, position: int) -> list[Parameter]:
    names = term.structure.coefficients
    found = [Parameter(f"{term.key}: {name}", "structure", i, i, position) for i, name in enumerate(names)]
    if isinstance(term.structure, Spatial):
        shape = term.structure.shape_parameters(np.ones(term.structure.n_parameters(term.size)), term.size)
        found += [Parameter(f"{name}({term.key})", "shape", i, i, position) for i, name in enumerate(shape)]
    if term.distribution and term.distribution.shift_variance:
        found.append(Parameter(f"separation({term.key})", "separation", term=position))
    for i, of_k in enumerate(term.dependence.parameters):
        name = f"{of_k.name}({term.key})"
        is_taken = any(parameter.name == name for parameter in found)  # D and K may both have a range
        found.append(Parameter(f"across {name}" if is_taken else name, "dependence", i, i, position))
    return found


def shape_value(covariance: Covariance, i: int) -> tuple[float, FloatArray]:
    """Return one of a structure's `shape_parameters`, and its gradient in the term's parameters."""
    term = covariance.term

    def value(step: FloatArray | float) -> float:
        return list(term.structure.shape_parameters(covariance.theta + step, term.size).values())[i]

    steps = _STEP * np.eye(covariance.n_parameters, len(covariance.theta))
    return value(0.0), np.array([value(step) - value(-step) for step in steps]) / (2 * _STEP)


def quantity(
    parameter: Parameter, covariances: Sequence[Covariance], searched: Searched, slices: Slices
) -> tuple[float, FloatArray, FloatArray]:
    """Return the value, gradient and Hessian of any parameter but β; K's and the family's are as searched."""
    gradient = np.zeros(slices.size)
    hessian = np.zeros((slices.size, slices.size))
    if parameter.kind == "family":
        gradient[slices.family] = searched.basis[parameter.i]
        return searched.values[parameter.i], gradient, hessian
    covariance = covariances[parameter.term]
    at = slices.terms[parameter.term]
    if parameter.kind == "dependence":
        gradient[at.start + len(covariance.theta) + parameter.i] = 1.0
        return covariance.dependence.searched[parameter.i], gradient, hessian
    if parameter.kind == "shape":
        value, gradient[at] = shape_value(covariance, parameter.i)
        return value, gradient, hessian + np.outer(gradient, gradient) / value  # it is searched by its logarithm
    if parameter.kind == "structure":  # a change of units only adds to it
        gradient[at.start + parameter.i] = 1.0
        term = covariance.term
        return float(term.structure.fit_factor(term.basis @ covariance.full_factor)[parameter.i]), gradient, hessian
    value, gradient[at], hessian[at, at] = _entry(parameter, covariance)
    return value, gradient, hessian


def _entry(parameter: Parameter, covariance: Covariance) -> tuple[float, FloatArray, FloatArray]:
    """Return a standard deviation or a correlation, with its gradient and Hessian in the term's parameters.

    It is a function of two variances and a covariance, each of which is tr(FD) for a constant matrix F.
    """
    term = covariance.term
    rows = term.basis[[parameter.i, parameter.j]] / parameter.unit
    one, other = rows.reshape(2, *term.shape[1:], 1)
    forms = np.array([one * one.mT, other * other.mT, (one * other.mT + other * one.mT) / 2])
    moments = np.tensordot(forms, covariance.matrix, 3)
    moments[:2] = np.maximum(moments[:2], _TINY)
    value, first, second = _sd(moments[0]) if parameter.kind == "sd" else _correlation(*moments)
    slopes = np.tensordot(forms, covariance.dD_dtheta, ((1, 2, 3), (1, 2, 3)))
    # By the chain rule: through the moments' slopes, and through D's own curvature in θ.
    hessian = slopes.T @ second @ slopes + covariance.curvature(2 * np.tensordot(first, forms, 1))
    return float(value), first @ slopes, hessian


def _sd(variance: float) -> tuple[float, FloatArray, FloatArray]:
    """Return √a, with its derivatives in the three moments (a, b, c)."""
    sd = np.sqrt(variance)
    return sd, np.array([0.5 / sd, 0, 0]), np.diag([-0.25 / sd**3, 0, 0])


def _correlation(a: float, b: float, c: float) -> tuple[float, FloatArray, FloatArray]:
    """Return c / √(ab), with its derivatives in (a, b, c)."""
    unit = 1 / np.sqrt(a) / np.sqrt(b)
    value = c * unit
    of_log_unit = np.array([-0.5 / a, -0.5 / b, 0.0])
    of_numerator = np.array([0.0, 0.0, unit])
    mixed = np.outer(of_log_unit, of_numerator)
    second = value * (np.outer(of_log_unit, of_log_unit) + np.diag(2 * of_log_unit**2)) + mixed + mixed.T
    return value, value * of_log_unit + of_numerator, second
