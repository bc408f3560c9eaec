"""What a fit makes of each partition, kept where it was made until the fit ends.

Dask's own spilling would write a partition out again after each pass that read it. A file here is written once.
"""

import mmap
import os
import pickle
import shutil
import sys
import tempfile
import weakref
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from functools import partial
from typing import Any

_ALIGNMENT = 64


class OnDisk:
    """Some items in a file, which goes when this object does. A copy for another worker is a list of them."""

    def __init__(self, items: Iterable[Any], folder: str) -> None:
        handle, self._path = tempfile.mkstemp(".rows", "glmmcov-", _workers_folder() or folder)
        weakref.finalize(self, _remove, self._path)
        #: For each item, its pickle without its arrays, and where those stand in the file.
        self._items: list[tuple[bytes, list[slice]]] = []
        with open(handle, "wb") as file:
            for item in items:
                buffers: list[pickle.PickleBuffer] = []
                self._items.append((pickle.dumps(item, 5, buffer_callback=buffers.append), places := []))
                for buffer in buffers:
                    file.write(bytes(-file.tell() % _ALIGNMENT))
                    places.append(slice(file.tell(), file.tell() + file.write(buffer.raw())))
            file.write(b"\0")  # an empty file cannot be mapped

    def __iter__(self) -> Iterator[Any]:
        # Mapping the file spares a copy, and the new pages that would take it.
        with open(self._path, "rb") as file:
            mapped = memoryview(mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_COPY))
        for rest, places in self._items:
            yield pickle.loads(rest, buffers=[mapped[at] for at in places])

    def __reduce__(self) -> tuple[Any, ...]:
        return list, (list(self),)


def _remove(path: str) -> None:
    with suppress(OSError):  # its folder went first
        os.remove(path)


def _workers_folder() -> str | None:
    with suppress(KeyError, ValueError):  # there is no cluster
        return str(sys.modules["distributed"].get_worker().local_directory)
    return None


def _keep(prepare: Callable[[Any], Iterable[Any]], folder: str | None, frame: Any) -> Iterable[Any]:
    return list(prepare(frame)) if folder is None else OnDisk(prepare(frame), folder)


def _nothing(_: object) -> None:
    return None


class KeptPartitions:
    """The items that `prepare` yields for each partition. Dask makes them again if their worker is lost.

    Attributes
    ----------
    parts
        A delayed iterable for each partition; None once they are released, or if the disk had no room.
    """

    def __init__(self, frames: Sequence[Any], prepare: Callable[[Any], Iterable[Any]], on_disk: bool) -> None:
        import dask

        self.parts: Sequence[Any] | None = None
        self._futures: list[Any] = []
        folder = (
            tempfile.mkdtemp(prefix="glmmcov-", dir=dask.config.get("temporary-directory", None)) if on_disk else None
        )
        self._finalizer = weakref.finalize(self, _free, self._futures, folder)
        try:
            self.parts = dask.persist(*map(dask.delayed(partial(_keep, prepare, folder), traverse=False), frames))
            if distributed := sys.modules.get("distributed"):
                self._futures += distributed.futures_of(self.parts)
            dask.compute(*map(dask.delayed(_nothing), self.parts))  # which raises any error
        except OSError:  # each pass then prepares its own, and meets any fault that was not the disk's
            self.release()
        except BaseException:
            self.release()
            raise

    def release(self) -> None:
        """Free the workers' memory and disks now, though a traceback may still refer to the parts."""
        self.parts = None
        self._finalizer()


def _free(futures: list[Any], folder: str | None) -> None:
    for future in futures:
        future.release()
    if folder is not None:
        shutil.rmtree(folder, ignore_errors=True)
