"""The compiled loops, where they were built. Every caller also has a path in NumPy, which gives the same results."""

import importlib
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from glmmcov._kernels.digest import digest

VARIABLE = "GLMMCOV_KERNELS"
#: From the slowest to the fastest.
PATHS = ("numpy", "baseline", "avx2", "avx512")


def _load(name: str = "_loops", folder: str = "src") -> tuple[Any, str]:
    """Return an extension, or None and the reason."""
    try:
        module = importlib.import_module(f"glmmcov._kernels.{name}")
    except ModuleNotFoundError:
        return None, "the extension was not built"
    except ImportError as error:
        return None, f"the extension does not load: {error}"
    sources = Path(__file__).with_name(folder)  # only a checkout has them
    if sources.is_dir() and digest(sources) != module.SOURCES:
        return None, "the extension was built from other sources, so install again"
    return module, ""


_extension, _why_absent = _load()
_pools, _ = _load("_buffers", "buffers")
# The pools ask for large pages as NumPy does, unless its own switch forbids that.
_LARGE_PAGES = os.environ.get("NUMPY_MADVISE_HUGEPAGE") != "0"
#: The paths that this installation and this processor can take.
AVAILABLE: tuple[str, ...] = ("numpy", *(_extension.instruction_sets() if _extension else ()))
_path, _lanes = "numpy", 0


def compiled() -> Any:
    """Return the loops, which `_loops.pyi` describes, or None if NumPy is to do the work."""
    return _extension if _lanes else None


def compiled_for(columns: int) -> Any:
    """Return `compiled`, unless X has so many columns that BLAS is quicker."""
    return _extension if _lanes and columns <= (64 if _lanes > 1 else 8) else None


@contextmanager
def reusing_buffers() -> Iterator[None]:
    """Let the arrays of this thread's work reuse each other's memory, and give all that is idle back at the end.

    Otherwise each step of a search pays for fresh pages. The host's own arrays and allocator are not touched.
    """
    pool = _pools.open_pool(_LARGE_PAGES) if _pools and _lanes else None
    try:
        yield
    finally:
        if pool is not None:
            _pools.close_pool(pool)


def as_taken(values: np.ndarray, dtype: Any = float) -> np.ndarray:
    """Return an array as the loops take it, which is contiguous. It is copied only if it must be."""
    return np.ascontiguousarray(values, dtype)


def _take(path: str) -> None:
    global _path, _lanes
    _path, _lanes = path, 0 if path == "numpy" else _extension.use(path)


@contextmanager
def using(path: str) -> Iterator[None]:
    """Take one of the `AVAILABLE` paths for a while, in the whole process. It is for tests and benchmarks."""
    before = _path
    _take(path)
    try:
        yield
    finally:
        _take(before)


def describe() -> str:
    """Return the path in use, in words."""
    if _lanes:
        return f"compiled ({_path})"
    return f"NumPy ({_why_absent or f'{VARIABLE} turns the extension off'})"


def _fastest_allowed() -> str:
    asked = os.environ.get(VARIABLE, "").strip().lower() or PATHS[-1]
    asked = {"0": "numpy", "off": "numpy", "1": PATHS[-1], "on": PATHS[-1]}.get(asked, asked)
    if asked not in PATHS:
        raise ValueError(f"{VARIABLE} must be one of {', '.join(PATHS)}, not {os.environ[VARIABLE]!r}.")
    return AVAILABLE[: PATHS.index(asked) + 1][-1]


_take(_fastest_allowed())
