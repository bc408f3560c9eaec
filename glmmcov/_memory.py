"""How much memory is left, and errors that name the size of what does not fit."""

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np

from glmmcov.errors import ModelError

# Less than this is not worth asking the system about.
_SMALL = 200_000_000

# glibc returns freed memory to the system, to be faulted in again by the next step of a search, until it has seen a
# large block freed. After this one, which is never touched, it keeps up to 64 MB. That saves up to a sixth of a fit.
np.empty(32_000_000, dtype=np.int8)


def available_bytes() -> float:
    """Return the least of the machine's memory, the container's, and what a limit on the process leaves."""
    limits = [float("inf")]
    with suppress(AttributeError, ValueError, OSError):  # Windows tells neither
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    for path in ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"):
        with suppress(ValueError, OSError):
            limits.append(int(Path(path).read_text()))
    with suppress(ImportError, OSError):
        import resource

        if (allowed := resource.getrlimit(resource.RLIMIT_AS)[0]) != resource.RLIM_INFINITY:
            limits.append(allowed)
            limits.append(allowed - int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize())
    return min(limit for limit in limits if limit > 0)


def fits_in_memory(size: float) -> bool:
    """Return whether this many bytes can be had."""
    return size < _SMALL or size <= available_bytes()


def require_memory(size: float, what: str, advice: str) -> None:
    """Raise an error unless this many bytes can be had."""
    if not fits_in_memory(size):
        raise ModelError(
            f"{what} would need about {size / 1e9:,.1f} GB of memory, and there are {available_bytes() / 1e9:,.1f} GB. "
            f"{advice}"
        )


@contextmanager
def explaining_memory(what: str) -> Iterator[None]:
    """Turn a MemoryError that no estimate foresaw into an error that says what was being done."""
    try:
        yield
    except MemoryError as error:
        size = f" {str(error).rstrip('.')}." if str(error) else ""
        raise ModelError(
            f"{what} ran out of memory.{size} Use fewer columns, levels or rows, or pass the rows as a Dask frame."
        ) from error
