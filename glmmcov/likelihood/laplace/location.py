"""An ordinal model's location, which is searched as a coefficient and reported as a shift of the thresholds.

P(Y ≤ j) depends on the threshold less η. So a constant in η is the same as that much off every threshold.
"""

from dataclasses import replace

import numpy as np

from glmmcov._arrays import FloatArray
from glmmcov.design.matrices.basis import Basis
from glmmcov.families import Family
from glmmcov.likelihood.laplace.working_model import WorkingModel
from glmmcov.likelihood.optimize.parameters import SearchedFamily, Slices


def shifted(family: Family, shift: float) -> Family:
    """Return a family with a constant added to its thresholds, which is its first search direction."""
    searched = SearchedFamily.of(family)
    return searched.moved(shift * np.eye(len(searched.scales))[0]).family


def reported_family(basis: Basis, family: Family, beta: FloatArray) -> Family:
    """Return the family that goes with the user's coefficients, given the one that goes with the internal ones."""
    return shifted(family, -float(basis.location(beta))) if basis.has_location else family


def reported_model(model: WorkingModel) -> WorkingModel:
    """Return a pass as it is under `reported_family`, which changes none of its sums."""
    basis = model.problem.design.basis
    position = model.position
    if not basis.has_location:
        return model
    return replace(model, position=position._replace(beta=basis.from_user(basis.to_user(position.beta))))


def steps_after_beta(basis: Basis, slices: Slices, steps: FloatArray) -> FloatArray:
    """Return what some columns of steps do to the parameters after β, with all the family's search directions."""
    p = slices.fixed.stop
    if not basis.has_location:
        return steps[p:]
    return np.insert(steps[p:], slices.family.start - p, -basis.location(steps[:p]), axis=0)


def covariance_after_beta(basis: Basis, slices: Slices, covariance: FloatArray) -> FloatArray:
    """Return the covariance of `steps_after_beta`, given that of all the search's parameters."""
    return steps_after_beta(basis, slices, steps_after_beta(basis, slices, covariance).T)
