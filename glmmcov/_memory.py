"""How much memory is left, and errors that name the size of what does not fit."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path, PurePosixPath

from glmmcov.errors import ModelError

# Less than this is not worth asking the system about.
_SMALL = 200_000_000
_OWN_CGROUPS = "/proc/self/cgroup"
_CGROUP_ROOT = "/sys/fs/cgroup"


def available_bytes() -> float:
    """Return the least of the machine's memory, a job's or container's, and what a limit on the process leaves."""
    return min([float("inf"), *_machine_memory(), *_cgroup_limits(), *_left_to_process()])


def _machine_memory() -> list[int]:
    import psutil

    with suppress(OSError, psutil.Error):  # a sandbox may hide it
        return [psutil.virtual_memory().total]
    return []


def _cgroup_limits() -> Iterator[int]:
    """Yield the limits of this process's control groups on Linux, and of all above them, since any of those binds."""
    # Each line is "number:controllers:path". Version 2 has one line, with no controllers.
    paths = {"": "/", "memory": "/"}
    with suppress(OSError, ValueError):
        for line in Path(_OWN_CGROUPS).read_text(errors="surrogateescape").splitlines():
            _, controllers, path = line.split(":", 2)
            paths.update(dict.fromkeys(controllers.split(","), path))
    for controller, file in (("", "memory.max"), ("memory", "memory.limit_in_bytes")):
        group = PurePosixPath(paths[controller].lstrip("/"))
        for level in (group, *group.parents):
            # A container shows only some of the levels, and a level with no limit says "max".
            with suppress(OSError, ValueError):
                yield int(Path(_CGROUP_ROOT, controller, level, file).read_text())


def _left_to_process() -> Iterator[int]:
    """Yield what `ulimit -v` and `ulimit -d` leave. Windows has neither, and macOS does not hold a process to them."""
    if sys.platform == "linux":
        import resource

        import psutil

        for kind, use in ((resource.RLIMIT_AS, "vms"), (resource.RLIMIT_DATA, "data")):
            allowed = resource.getrlimit(kind)[0]
            if allowed == resource.RLIM_INFINITY:
                continue
            used = 0
            with suppress(OSError, psutil.Error):
                used = getattr(psutil.Process().memory_info(), use)
            yield max(allowed - used, 0)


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
