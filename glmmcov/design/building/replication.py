"""Whether the rows can tell a residual variance from the fixed and random effects."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from glmmcov._arrays import FloatArray
from glmmcov.design.matrices.model_matrix import ModelMatrix, entry_pairs
from glmmcov.design.record.design import Design
from glmmcov.design.terms.random_term import Term
from glmmcov.errors import DataError

_STEP = 1e-4


def check_replication(design: Design) -> None:
    """Refuse models in which a residual variance cannot be told from the effects.

    A term with a level for each row only adds z'Dz to that row's variance σ²/w. So σ² is lost exactly when some change
    of D adds a multiple of 1/w to every row, and only if nothing but the variance tells the two apart.
    """
    # With either variance held the other can be found. Whether it is, the fit's information tells.
    if design.family.discrete or design.holds_variances:
        return
    if design.family.known_variances:
        if design.terms and design.n_rows <= design.basis.size:
            raise DataError(
                f"{design.n_rows:,} estimates leave nothing to show how the studies differ, after "
                f"{design.basis.size:,} fixed effects. Leave out the random terms."
            )
        return
    n_fixed = int((~design.basis.is_penalised).sum())
    if design.n_rows <= n_fixed:
        raise DataError(
            f"{design.n_rows:,} rows leave nothing to estimate the residual variance from, after "
            f"{n_fixed:,} fixed effects."
        )
    terms = [
        t
        for t in design.terms
        if t.n_replicates == design.n_rows and t.dependence.independent and t.distribution is None
    ]
    if not terms or not design.family.normal or design.residual:  # beside correlated residuals, it is a nugget
        return
    weights, matrices = _weights_and_loadings(design, terms)
    changes = np.hstack(list(map(_variance_changes, terms, matrices))) * weights[:, None]
    changes /= np.maximum(np.abs(changes).max(axis=0, initial=0.0), np.finfo(float).tiny)
    left = 1 - changes @ np.linalg.lstsq(changes, np.ones(design.n_rows), rcond=1e-10)[0]
    if np.abs(left).max() < 1e-6:
        raise DataError(
            f"Every row has its own level of {terms[0].replicates.name!r}, so the variance of "
            f"{' + '.join(term.text for term in terms)} cannot be told from the residual variance. Remove the term, "
            "let it load on some of the rows only, or build the model with fixed={'sigma': ...} if that is known."
        )


def _weights_and_loadings(design: Design, terms: list[Term]) -> tuple[FloatArray, list[ModelMatrix]]:
    """Return the rows' weights, and each term's loadings."""
    if design.partitions is None:
        return design.response.weights, [term.rows.matrix for term in terms]
    # Each row is a cell here, so this is no more than the design holds already.
    parts = design.partitions.reduce_rows(lambda rows: [(rows.cells, rows.response.weights, rows.features)])
    cells, weights, features = zip(*parts, strict=True)
    order = np.argsort(np.concatenate(cells))

    def filled(matrix: ModelMatrix) -> ModelMatrix:
        blocks = (
            replace(block, values=np.concatenate([part[block.feature] for part in features])[order])
            if block.feature
            else block
            for block in matrix.blocks
        )
        return replace(matrix, blocks=tuple(blocks))

    return np.concatenate(weights)[order], [filled(term.rows.matrix) for term in terms]


def _variance_changes(term: Term, matrix: ModelMatrix) -> FloatArray:
    """Return the derivatives of each row's z'Dz in the structure's parameters, at a point that is nothing special."""
    loadings, structure, size = matrix.to_sparse(), term.structure, term.size
    if structure.invariance in ("linear", "diagonal"):
        loadings.data /= np.sqrt(np.bincount(loadings.indices, loadings.data**2))[loadings.indices]
    row, first, second = entry_pairs(loadings, loadings)
    entries, which = np.unique(loadings.indices[first] * np.int64(size) + loadings.indices[second], return_inverse=True)
    products = sparse.csr_array(
        (loadings.data[first] * loadings.data[second], (row, which)), (matrix.n_rows, len(entries))
    )

    def covariances(theta: FloatArray) -> FloatArray:
        factor = structure.factor(theta, size)
        return (factor[entries // size] * factor[entries % size]).sum(axis=1)

    theta = np.random.default_rng(0).uniform(0.3, 0.9, structure.n_parameters(size))
    changes = [covariances(theta + step) - covariances(theta - step) for step in _STEP * np.eye(len(theta))]
    return products @ np.reshape(changes, (len(theta), len(entries))).T
