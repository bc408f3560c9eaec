"""Whether each term's effects have mean zero, are independent over time, and are normal."""

from collections.abc import Iterator

from glmmcov.design import Term
from glmmcov.design.matrices.codes import combine
from glmmcov.inference.checks.finding import Finding, Subject
from glmmcov.inference.checks.group_means import group_means
from glmmcov.inference.checks.persistence import persistence
from glmmcov.inference.checks.tails import tails
from glmmcov.inference.replicates.order import replicate_times, times_of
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
    grid = _grid(term)
    on_grid = grid is not None
    times = times_of(term) if on_grid else replicate_times(term)
    n_replicates, size = (term.n_replicates, term.size) if grid is None else grid.shape
    has_its_mean = list(term.labels) == ["Intercept"] and "Intercept" in subject.design.fixed.names
    if not _is_worth_checking(subject, n_replicates, size, only_tails=times is None and has_its_mean):
        return

    scores = ReplicateScores.of(subject.working, position, times, grid)
    n_fixed = len(scores.prior)
    with_means = scores.with_means()
    series = with_means.separately()
    fitted = series.fitted()

    has_memberships = term.groups is not None and any(len(columns) > 1 for columns in term.groups.factors)
    if not has_memberships and (on_grid or not has_its_mean):
        yield group_means(subject, position, on_grid, fitted, n_fixed)
        has_one_effect_by_group = term.group_labels is not None and len(term.group_labels) == term.size
        if on_grid or has_one_effect_by_group:
            # A D that holds the means has the wrong shape, and a common cycle can hide them.
            contrasts = with_means.contrasts().fitted()
            yield group_means(subject, position, on_grid, contrasts, n_fixed, period_means=n_replicates)
    if times is not None:
        yield persistence(subject, position, on_grid, series, fitted)
    if term.distribution is None:
        yield from tails(subject, position, series, fitted)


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
    return Grid(periods=replicates.combinations[-1], groups=combine(replicates.combinations[:-1])[0])
