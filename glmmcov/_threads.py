"""Threads for the passes over the rows, which must not compete with BLAS's own."""

import os
import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import copy_context
from functools import cache
from typing import Any, TypeVar

import numpy as np
from threadpoolctl import ThreadpoolController

from glmmcov._kernels import reusing_buffers
from glmmcov._limits import require_count

# More threads than this only queue for the interpreter between NumPy's calls.
_MOST_BY_DEFAULT = 8
# Rows from which a sweep down a column takes longer than starting a thread.
_LONG = 300_000

Item = TypeVar("Item")
Result = TypeVar("Result")

_lock = threading.Lock()
_users = 0
_limiter: Any = None
_allowed = 1


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


def _asked_for() -> int:
    """Return the threads that the environment allows, for a BLAS that threadpoolctl cannot see, such as Apple's."""
    for name in ("VECLIB_MAXIMUM_THREADS", "OMP_NUM_THREADS"):
        count = os.environ.get(name, "").partition(",")[0].strip()  # OpenMP takes a count for each level of nesting
        if count.isdecimal() and int(count):
            return int(count)
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@contextmanager
def own_threads(threads: int | None = None) -> Iterator[int]:
    """Hold BLAS to one thread and reuse buffers, and yield how many threads the passes may use.

    By default that is as many as BLAS had, so OMP_NUM_THREADS and threadpoolctl govern both.
    """
    global _users, _limiter, _allowed
    if threads is not None:
        require_count("threads", threads)
    # The limit is process-wide, so concurrent fits share one, and the last to end lifts it.
    with _lock:
        if not _users:
            counts = [library.num_threads for library in _blas().lib_controllers]
            _allowed = min(counts) if counts else _asked_for()
            _limiter = _blas().limit(limits=1) if max(counts, default=1) > 1 else None
        _users += 1
    try:
        with reusing_buffers():
            yield int(threads or min(_allowed, _MOST_BY_DEFAULT))
    finally:
        with _lock:
            _users -= 1
            if not _users and _limiter:
                _limiter.restore_original_limits()


def on_threads(function: Callable[[Item], Result], items: Sequence[Item], threads: int) -> Iterator[Result]:
    """Yield a function's results, in the order of the items.

    The caller is one of the threads. If it only collected, it would take the interpreter from the others at every item.
    """
    if threads == 1 or len(items) == 1:
        for item in items:
            with np.errstate(all="ignore"):
                result = function(item)
            yield result
        return
    waiting, done = deque(range(len(items))), dict[int, Result]()

    def do_one() -> bool:
        try:
            k = waiting.popleft()
        except IndexError:
            return False
        with np.errstate(all="ignore"):  # a trial step may overflow; the search then rejects it
            done[k] = function(items[k])
        return True

    def do_all() -> None:
        try:
            while do_one():
                pass
        finally:
            waiting.clear()

    with ThreadPoolExecutor(threads) as pool:
        try:
            # The context holds NumPy's allocator, so the others then share the caller's buffers.
            others = [pool.submit(copy_context().run, do_all) for _ in range(min(threads, len(items)) - 1)]
            for k in range(len(items)):
                while k not in done:
                    if not do_one():
                        others.pop().result()
                yield done.pop(k)
        finally:  # after an error or Ctrl-C, the others stop at the end of their item
            waiting.clear()


def on_columns(function: Callable[[Item], Result], columns: Sequence[Item], n_rows: int) -> list[Result]:
    """Return a function's result for each of some columns, on threads if they are long."""
    if n_rows < _LONG:
        return list(map(function, columns))
    with own_threads() as threads:
        return list(on_threads(function, columns, threads))
