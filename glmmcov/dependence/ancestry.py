"""The algebra of a pedigree: its generations, and each individual's inbreeding.

An individual's value is the mean of its parents' plus a Mendelian term. So u = Bu + m, where B has ½ for each known
parent, and the relationship matrix is A = TVT' with T = (I − B)⁻¹ and the Mendelian variances V (Henderson 1976).
Parents are given as (individuals, 2), with −1 for an unknown one.
"""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from glmmcov._arrays import FloatArray, IntArray

# Parents whose relationships are found together. More would share the setting up, but have more ancestors.
_PARENTS_AT_ONCE = 64
# Forty generations of selfing leave this little Mendelian variance, and less would be lost beside 1.
_LEAST_VARIANCE = 1e-12


def inheritance(parents: IntArray) -> sparse.csr_array:
    """Return B."""
    child, side = np.nonzero(parents >= 0)
    return sparse.csr_array((np.full(len(child), 0.5), (child, parents[child, side])), (len(parents),) * 2)


def generations(parents: IntArray) -> IntArray:
    """Return 0 for a founder, and otherwise one more than the later parent; −1 in or below a loop of ancestors."""
    children = inheritance(parents).T.tocsr()
    found = np.full(len(parents), -1)
    current = np.flatnonzero((parents < 0).all(axis=1))
    generation = 0
    while len(current):
        found[current] = generation
        candidates = np.unique(children[current].indices)
        of_candidates = parents[candidates]
        current = candidates[((of_candidates < 0) | (found[of_candidates] >= 0)).all(axis=1)]
        generation += 1
    return found


def descent(steps: sparse.csr_array) -> Any:
    """Return what solves with I − B and its transpose, for individuals who stand after their parents."""
    triangle = sparse.csc_matrix(sparse.eye_array(steps.shape[0]) - steps)
    # A triangle is its own factor, so this only hands it to SuperLU's compiled solves.
    return splu(triangle, permc_spec="NATURAL", diag_pivot_thresh=0.0, relax=1, panel_size=1)


def mendelian_variances(parents: IntArray, inbreeding: FloatArray) -> FloatArray:
    """Return V: 1, less a quarter of each known parent's variance 1 + F."""
    inherited = np.where(parents >= 0, 1 + inbreeding[parents], 0.0).sum(axis=1) / 4
    return np.maximum(1 - inherited, _LEAST_VARIANCE)


def inbreeding_of(parents: IntArray) -> FloatArray:
    """Return each individual's F, which is half the relationship of its parents.

    A column of A costs two solves over the ancestors (Colleau 2002), and serves all the matings of one parent. So
    the columns are those of the sex with fewer parents, a generation at a time, as V needs the earlier F.
    """
    generation = generations(parents)
    inbreeding = np.zeros(len(parents))
    has_both = (parents >= 0).all(axis=1)
    for number in np.unique(generation[has_both]):
        born = np.flatnonzero(has_both & (generation == number))
        fewer, mates = sorted(parents[born].T, key=lambda side: len(np.unique(side)))
        _, rank = np.unique(fewer, return_inverse=True)
        batch = rank // _PARENTS_AT_ONCE
        for members in np.split(np.argsort(batch), np.cumsum(np.bincount(batch))[:-1]):
            related = _relationships(parents, generation, inbreeding, fewer[members], mates[members])
            inbreeding[born[members]] = related / 2
    return inbreeding


def _relationships(
    parents: IntArray, generation: IntArray, inbreeding: FloatArray, few: IntArray, mates: IntArray
) -> FloatArray:
    """Return A's entries for some pairs, from the part of the pedigree that lies above them."""
    kept = _with_ancestors(parents, np.append(few, mates))
    kept = kept[np.argsort(generation[kept], kind="stable")]
    place = np.full(len(parents) + 1, -1)  # the last is that of an unknown parent
    place[kept] = np.arange(len(kept))
    solver = descent(inheritance(place[parents[kept]]))
    distinct, column = np.unique(few, return_inverse=True)
    units = np.zeros((len(kept), len(distinct)), order="F")
    units[place[distinct], np.arange(len(distinct))] = 1.0
    contributions = solver.solve(units, trans="T")
    columns = solver.solve(mendelian_variances(parents[kept], inbreeding)[:, None] * contributions)
    return columns[place[mates], column]


def _with_ancestors(parents: IntArray, individuals: IntArray) -> IntArray:
    reached = np.zeros(len(parents), dtype=bool)
    newest = np.unique(individuals)
    while len(newest):
        reached[newest] = True
        above = np.unique(parents[newest])
        newest = above[(above >= 0) & ~reached[above]]
    return np.flatnonzero(reached)
