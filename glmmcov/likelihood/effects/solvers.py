"""Which factorization suits a layout."""

from collections.abc import Callable

from glmmcov.likelihood.effects.block_diagonal import BlockSolver
from glmmcov.likelihood.effects.cells import Layout
from glmmcov.likelihood.effects.factorization import Factorization
from glmmcov.likelihood.effects.nested_crossed import EliminationSolver
from glmmcov.likelihood.effects.serial import SerialSolver


def solver_for(layout: Layout) -> Callable[..., Factorization]:
    """Return what factors I + Λ'AΛ, given the cells' weights, each term's Λ and any serial correlation."""
    if len(layout.terms) != 1:
        return EliminationSolver(layout)
    return SerialSolver(layout) if layout.serial else BlockSolver(layout)
