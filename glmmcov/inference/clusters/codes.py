"""Which rows form each independent cluster."""

import numpy as np

from glmmcov._arrays import IntArray
from glmmcov.design import Design
from glmmcov.design.columns import frames
from glmmcov.design.matrices import codes
from glmmcov.errors import DataError, ModelError


def cluster_codes(design: Design, cluster: str | None) -> IntArray:
    """Return each row's cluster: by a column or a term's grouping; by default the coarsest grouping."""
    if not design.has_independent_replicates:
        raise ModelError(
            "Clusters must be independent, and serial= or across= ties the replicates together. Use the bootstrap."
        )
    groupings = {term.replicates.name: term.rows.codes for term in design.terms}
    if design.residual:
        design.require_rows("Clustering")
        groupings[design.residual.groups.name] = design.residual.fitted_rows.groups
    if cluster is None:
        if not groupings:
            raise ModelError("The model has no random term, so name the column to cluster by: cluster='firm'.")
        cluster = min(groupings, key=lambda name: groupings[name].max())

    clusters = groupings[cluster] if cluster in groupings else _by_column(design, cluster)
    if clusters.max() == 0:
        raise DataError(f"{repr(cluster) if cluster else 'A covariance over all the rows'} is a single cluster.")
    for name, levels in groupings.items():
        n_pairs = len(codes.combine([levels, clusters])[1][0])
        if n_pairs > len(np.unique(levels)):
            raise ModelError(
                f"Clusters must be independent, but levels of {name!r} span several of "
                f"{cluster!r}. Every grouping factor must be nested in the clusters."
            )
    return clusters


def _by_column(design: Design, name: str) -> IntArray:
    design.require_rows("Clustering by a column")
    labels = design.source.frame.column(name)[design.kept]
    if labels.hasnans:
        rows = frames.describe_rows(design.index, labels.isna().to_numpy())
        raise DataError(f"The cluster {name!r} is missing in {rows}.")
    return codes.encode(labels)[0]
