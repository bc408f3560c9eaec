"""Running many independent tasks, with the same results on any number of processes."""

from collections.abc import Callable, Iterator, Sequence
from typing import TypeVar

import numpy as np

from glmmcov._limits import require_count as require_count
from glmmcov._memory import require_memory
from glmmcov._progress import collected, showing_progress
from glmmcov.errors import ModelError, silenced

Seed = int | np.random.Generator | None
Item = TypeVar("Item")
Result = TypeVar("Result")

# What a process holds once it has imported NumPy, SciPy and pandas.
_BYTES_OF_PROCESS = 100_000_000
# Tasks for each worker in a round. More would leave workers idle less often, and move the bar less often too.
_TASKS_IN_ROUND = 16


def require_level(level: float) -> None:
    """Raise an error unless a confidence level lies between 0 and 1."""
    if not isinstance(level, float) or not 0 < level < 1:
        raise ModelError(f"level= must lie between 0 and 1, such as 0.95, not {level!r}.")


def streams(seed: Seed, replications: int) -> list[np.random.Generator]:
    """Return a random stream for each replication, so that none depends on where it runs."""
    require_count("replications", replications)
    return np.random.default_rng(seed).spawn(replications)


def run_all(
    task: Callable[[Item], Result], items: Sequence[Item], n_jobs: int | None, progress: bool | None, label: str
) -> list[Result]:
    """Return the task's result for each item, in order, from whichever of joblib's backends the user has chosen."""
    if n_jobs is not None:
        if not isinstance(n_jobs, int | np.integer) or n_jobs == 0:
            raise ModelError(f"n_jobs= must be a number of processes, or -1 for all, not {n_jobs!r}.")
        if n_jobs > 0:
            require_count("n_jobs", n_jobs)
        n_jobs = min(int(n_jobs), max(len(items), 1))
    return collected(_results(task, items, n_jobs), len(items), label, progress)


def _results(task: Callable[[Item], Result], items: Sequence[Item], n_jobs: int | None) -> Iterator[Result]:
    """Yield the results in order, as early as the backend gives them."""
    from joblib import Parallel, delayed, wrap_non_picklable_objects
    from joblib.parallel import BACKENDS, get_active_backend

    backend, _ = get_active_backend()
    if n_jobs and any(type(backend) is BACKENDS.get(name) for name in ("loky", "multiprocessing")):
        require_memory(n_jobs * _BYTES_OF_PROCESS, f"n_jobs={n_jobs:,}", "Use fewer processes.")
    if backend.supports_return_generator:
        yield from Parallel(n_jobs, return_as="generator")(delayed(_quietly)(task, item) for item in items)
        return
    # The others, such as "multiprocessing", return only whole lists, and may not be able to send a lambda.
    task = wrap_non_picklable_objects(task, keep_wrapper=False)
    with Parallel(n_jobs) as parallel:
        step = _TASKS_IN_ROUND * backend.effective_n_jobs(parallel.n_jobs)
        for start in range(0, len(items), step):
            yield from parallel(delayed(_quietly)(task, item) for item in items[start : start + step])


def _quietly(task: Callable[[Item], Result], item: Item) -> Result:
    """Run a task with no warnings, since failures are counted instead, and with no line of its own beside the bar."""
    with silenced(), showing_progress("", False):
        return task(item)
