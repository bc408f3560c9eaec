"""Structures for the covariance D of a random term: mathematics with no data.

Attributes
----------
unstructured
    Any positive semi-definite matrix.
diagonal
    Independent effects, each with its own variance; ``diagonal(hom=True)`` is `identity`.
identity
    Independent effects with one variance.
"""

from glmmcov.cov.base import Structure
from glmmcov.cov.full import Unstructured
from glmmcov.cov.independent import Diagonal, Identity

__all__ = ["Structure", "diagonal", "identity", "unstructured"]

unstructured = Unstructured()
diagonal = Diagonal()
identity = Identity()

STRUCTURES: dict[str, Structure] = {known.name: known for known in (unstructured, diagonal, identity)}
