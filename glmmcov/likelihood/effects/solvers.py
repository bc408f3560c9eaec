"""Which factorization suits a layout, by its predicted cost."""

from glmmcov._memory import fits_in_memory, require_memory
from glmmcov.design.record.design import SolverOptions
from glmmcov.likelihood.effects.banded import WIDEST_BAND, BandedSolver
from glmmcov.likelihood.effects.cells import Layout
from glmmcov.likelihood.effects.crossing import AFFORDABLE, Cost, Crossing
from glmmcov.likelihood.effects.dense_rest import DenseRestSolver
from glmmcov.likelihood.effects.factorization import Solver
from glmmcov.likelihood.effects.krylov import KrylovSolver, border_of, default_probes, krylov_memory, krylov_work
from glmmcov.likelihood.effects.low_rank import LowRankSolver
from glmmcov.likelihood.effects.nested_crossed import EliminationSolver

# An exact factorization has no Monte Carlo error, so it is kept until it costs this many times as much as iterating.
_DEARER = 3.0


def solver_for(layout: Layout, options: SolverOptions) -> Solver:
    """Return what factors the effects' system, given the cells' weights and each term's Λ and K."""
    if not layout.terms:
        return EliminationSolver(layout)
    if len(layout.terms) == 1 and not layout.dependent:
        return LowRankSolver(layout)
    if len(layout.terms) == 1 and layout.terms[0].dependence.bandwidth <= WIDEST_BAND:
        return BandedSolver(layout)
    if not layout.n_stacked:
        solver = EliminationSolver(layout)
        require_memory(solver.symbolic.memory, f"Factoring {layout.n_effects:,} effects", "Group their levels.")
        return solver

    probes = options.probes or default_probes(layout.n_cells)
    if exact := _exact_solver(layout, options, probes):
        return exact
    require_memory(krylov_memory(layout, probes), f"Iterating on {layout.n_effects:,} effects", "Use fewer probes=.")
    return KrylovSolver(layout, probes, options.seed)


def _exact_solver(layout: Layout, options: SolverOptions, probes: int) -> Solver | None:
    """Return the cheaper exact solver for several terms, or None if it is better to iterate."""
    # Iterating needs some term besides the largest and the border.
    can_iterate = options.method != "exact" and len(border_of(layout)) < len(layout.terms) - 1
    if can_iterate and options.method == "iterative":
        return None
    crossing = Crossing(layout)

    def is_accepted(cost: Cost) -> bool:
        """Return whether to factor at this cost. With neither the memory nor another way, raise an error."""
        if can_iterate:
            is_slow = cost.work > max(AFFORDABLE, _DEARER * krylov_work(layout, probes))
            if is_slow or not fits_in_memory(cost.memory):
                return False
        advice = "Use solver='iterative'." if options.method == "exact" else "Group their levels, or drop a term."
        require_memory(cost.memory, f"Factoring the {crossing.n_later:,} effects beside the largest term", advice)
        return True

    if crossing.suits_dense_rest:
        return DenseRestSolver(layout) if is_accepted(crossing.dense_rest_cost) else None
    # Ordering the effects is itself dear, so a bound on the cost is tried first.
    if not is_accepted(crossing.least_elimination_cost):
        return None
    solver = EliminationSolver(layout)
    return solver if is_accepted(Cost(solver.work, solver.symbolic.memory)) else None
