"""Running many independent tasks, with the same results on any number of processes."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np

from glmmcov.errors import ModelError, silenced

Seed = int | np.random.Generator | None
Item = TypeVar("Item")
Result = TypeVar("Result")


def require_count(name: str, value: Any, least: int = 1) -> None:
    """Raise an error unless an argument is a whole number of at least `least`."""
    if not isinstance(value, int | np.integer) or value < least:
        raise ModelError(f"{name}= must be a whole number of at least {least}, not {value!r}.")


def require_level(level: float) -> None:
    """Raise an error unless a confidence level lies between 0 and 1."""
    if not isinstance(level, float) or not 0 < level < 1:
        raise ModelError(f"level= must lie between 0 and 1, such as 0.95, not {level!r}.")


def streams(seed: Seed, replications: int) -> list[np.random.Generator]:
    """Return a random stream for each replication, so that none depends on where it runs."""
    require_count("replications", replications)
    return np.random.default_rng(seed).spawn(replications)


def run_all(
    task: Callable[[Item], Result], items: Sequence[Item], n_jobs: int | None, progress: bool, label: str
) -> list[Result]:
    """Return the task's result for each item, in order."""
    from joblib import Parallel, delayed
    from tqdm import tqdm

    if n_jobs is not None and (not isinstance(n_jobs, int | np.integer) or n_jobs == 0):
        raise ModelError(f"n_jobs= must be a number of processes, or -1 for all, not {n_jobs!r}.")
    results = Parallel(n_jobs, return_as="generator")(delayed(_quietly)(task, item) for item in items)
    return list(tqdm(results, total=len(items), desc=label, disable=not progress, leave=False))


def _quietly(task: Callable[[Item], Result], item: Item) -> Result:
    with silenced():  # failures are counted instead
        return task(item)
