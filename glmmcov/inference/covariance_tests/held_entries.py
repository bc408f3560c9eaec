"""What `fixed=` leaves of a term's D, under its fitted structure and under a null."""

import numpy as np
from scipy import linalg

from glmmcov._arrays import FloatArray, flat
from glmmcov.design import Design
from glmmcov.likelihood.optimize.constraints import held_targets
from glmmcov.likelihood.optimize.quantities import Parameter

# A unit tangent that overlaps the normals by less than this keeps what is held, but for its differences' error.
_NO_OVERLAP = 1e-6


def held_in_term(design: Design, position: int) -> dict[Parameter, float]:
    """Return the values that are held in one term's D."""
    kinds = ("sd", "cor", "shape", "structure")
    return {p: value for p, value in held_targets(design).items() if p.kind in kinds and p.term == position}


def entry_of(parameter: Parameter, matrix: FloatArray) -> float:
    """Return a standard deviation or a correlation of D; NaN for a correlation beside no variance."""
    first = matrix[parameter.i, parameter.i]
    second = matrix[parameter.j, parameter.j]
    if parameter.kind == "sd":
        return float(np.sqrt(first)) / parameter.unit
    return float(matrix[parameter.i, parameter.j] / np.sqrt(first * second)) if first * second > 0 else np.nan


def held_normals(held: dict[Parameter, float], matrix: FloatArray) -> FloatArray:
    """Return matrices N for which a change E of D keeps the held entries, to first order, if each tr(NE) is zero."""
    units = np.eye(len(matrix))
    normals = []
    for parameter, value in held.items():
        i, j = parameter.i, parameter.j
        if parameter.kind == "sd":  # with no variance, an effect has no covariance either
            normals += [np.outer(units[i], other) for other in (units[[i]] if value else units)]
        elif parameter.kind == "cor":
            # d cor = (E_ij − ½ cor (E_ii sd_j / sd_i + E_jj sd_i / sd_j)) / (sd_i sd_j)
            ratio = np.sqrt(matrix[j, j] / matrix[i, i])
            of_variances = np.diag(ratio * units[i] + units[j] / ratio)
            normals.append(np.outer(units[i], units[j]) - value / 2 * of_variances)
    return np.reshape(normals, (-1, *matrix.shape))


def free_tangents(tangents: FloatArray, normals: FloatArray) -> FloatArray:
    """Return combinations of some changes of D that span those which keep the held entries."""
    if not (len(normals) and len(tangents)):
        return tangents
    lengths = np.linalg.norm(flat(tangents), axis=1)
    tangents = tangents[lengths > 0] / lengths[lengths > 0, None, None]
    overlaps = flat(normals) @ flat(tangents).T / np.linalg.norm(flat(normals), axis=1)[:, None]
    _, sizes, axes = linalg.svd(overlaps)
    n_constrained = int((sizes > _NO_OVERLAP).sum())
    return np.tensordot(axes[n_constrained:], tangents, 1)
