"""Whether each term's effects have mean zero, are independent over time, and are normal."""

from collections.abc import Iterator

from glmmcov.design import Term
from glmmcov.inference.checks.finding import Finding, Subject
from glmmcov.inference.checks.group_means import group_means, group_means_across
from glmmcov.inference.checks.persistence import persistence
from glmmcov.inference.checks.tails import tails
from glmmcov.inference.replicates.cycle import Cycle
from glmmcov.inference.replicates.order import is_across, replicate_times, times_of
from glmmcov.inference.replicates.scores import Grid, ReplicateScores

# With fewer replicates none of the three tests has any power.
_FEWEST_REPLICATES = 8
# The work that a summary can afford, and that a check which was asked for can.
_QUICK_WORK = 5_000_000
_MOST_WORK = 50_000_000
# Beyond this size of D, the work grows as its cube and not as its square.
_LARGE_D = 50
# With more effects than this, one more factorization is too much of a fit's time to spend unasked on tails alone.
_MANY_EFFECTS = 20_000


def effects(subject: Subject) -> Iterator[Finding]:
    """Yield the findings "group_means", "persistence" and "tails"."""
    if subject.is_sound:
        for position in range(len(subject.design.terms)):
            yield from _of_term(subject, position)


def _of_term(subject: Subject, position: int) -> Iterator[Finding]:
    term = subject.design.terms[position]
    if is_across(term):  # the series below take replicates that are not in time as independent
        if _may_have_means(subject, term, on_grid=False):
            yield from group_means_across(subject, position)
        return

    grid = _grid(term)
    on_grid = grid is not None
    times = times_of(term) if on_grid else replicate_times(term)
    n_replicates, size = (term.n_replicates, term.size) if grid is None else grid.shape
    may_have_means = _may_have_means(subject, term, on_grid)
    if not _is_worth_checking(subject, n_replicates, size, only_tails=times is None and not may_have_means):
        return

    scores = ReplicateScores.of(subject.working, position, times, grid)
    n_fixed = len(scores.prior)
    with_means = scores.with_means()
    series = with_means.separately()
    dependence = subject.estimates.terms[position].dependence
    cycle = Cycle.of(series, dependence)
    fitted = cycle.best

    if may_have_means:
        of_axes = group_means(subject, position, on_grid, fitted, n_fixed)
        yield of_axes
        has_one_effect_by_group = term.group_labels is not None and len(term.group_labels) == term.size
        are_held = not of_axes.statistic  # the fixed effects have all the means
        if (on_grid or has_one_effect_by_group) and not are_held:
            # A D that holds the means has the wrong shape, and a common cycle can hide them.
            contrasts = Cycle.of(with_means.contrasts(), dependence).best
            yield group_means(subject, position, on_grid, contrasts, n_fixed, period_means=n_replicates)
    if times is not None:
        yield from persistence(subject, position, on_grid, series, cycle)
    if term.distribution is None:
        yield from tails(subject, position, series, fitted)


def _may_have_means(subject: Subject, term: Term, on_grid: bool) -> bool:
    """Return whether a term's effects can have means that a fixed effect for each would take."""
    if term.groups is not None and any(len(columns) > 1 for columns in term.groups.factors):  # multiple membership
        return False
    has_its_mean = list(term.labels) == ["Intercept"] and (
        "Intercept" in subject.design.fixed.names or subject.design.family.ordered
    )
    return on_grid or not has_its_mean


def _is_worth_checking(subject: Subject, n_replicates: int, size: int, only_tails: bool) -> bool:
    work = n_replicates * size**2 * max(size / _LARGE_D, 1)
    if n_replicates < _FEWEST_REPLICATES or work > (_MOST_WORK if subject.thorough else _QUICK_WORK):
        return False
    return subject.thorough or not only_tails or subject.problem.layout.n_effects <= _MANY_EFFECTS


def _grid(term: Term) -> Grid | None:
    """Return the grid of a term with one effect for each group in each period, and None for any other."""
    replicates = term.replicates
    if term.size > 1 or len(replicates.factors) < 2 or times_of(term) is None:
        return None
    return Grid.of(term)
