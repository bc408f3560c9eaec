"""Parameters of D that have run off, which any engine's search can end on."""

from dataclasses import replace

import numpy as np

from glmmcov.design import Design
from glmmcov.engines.base import Estimates
from glmmcov.engines.resume import reopened, with_scales, working_model
from glmmcov.errors import listing
from glmmcov.likelihood.sums import Depth

# On the link's scale. Below it, a group with no events is only shrunk towards the others.
_LARGE_SD = 3.0


def with_runaways(design: Design, estimates: Estimates) -> Estimates:
    """Return the estimates with a doubt for each term that has such parameters."""
    return replace(
        estimates, doubts=(*estimates.doubts, *_coefficients(design, estimates), *_groups(design, estimates))
    )


def _coefficients(design: Design, estimates: Estimates) -> list[str]:
    if not any(term.structure.coefficients for term in design.terms):
        return []
    with reopened(design) as problem:
        covariances = working_model(problem, with_scales(estimates), Depth.EFFECTS)[1]
    return [
        f"In {term.key} {covariance.runaway}, so some coefficients of its covariance have no finite estimate "
        "and their errors mean nothing. Choose a model of the covariance with fewer terms."
        for term, covariance in zip(design.terms, covariances, strict=True)
        if covariance.runaway
    ]


def _groups(design: Design, estimates: Estimates) -> list[str]:
    """Return doubts about groups whose variance grows only to explain that they never have an event."""
    doubts = []
    for term, own in zip(design.terms, estimates.terms, strict=True):
        large = np.linalg.norm(own.factor, axis=1) > _LARGE_SD
        if not (design.family.discrete and term.group_labels is not None and large.any()):
            continue
        with reopened(design) as problem:
            members = term.rows.matrix.take(problem.layout.row_of_cell).to_sparse().T != 0
            lacking = large & problem.one_sided(1.0 * members)
        if lacking.any():
            doubts.append(
                f"In {term.key}, the rows of {listing(term.labels[lacking])} have no events, or nothing else, so "
                "their variance means nothing. Merge or drop these groups."
            )
    return doubts
