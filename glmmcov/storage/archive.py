"""Writing a record to a zip archive in one step, and reading it back."""

import copy
import hashlib
import json
import os
import uuid
import zipfile
import zlib
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import contextmanager
from importlib.metadata import version
from pathlib import Path
from typing import Any

from glmmcov.errors import FileError, ModelError
from glmmcov.storage.arrays import ArrayReader, write_array
from glmmcov.storage.migrations import MIGRATIONS
from glmmcov.storage.records import Reader, Writer
from glmmcov.storage.values import Damaged, Unsupported, require

FORMAT = 2
_CONTENTS = "glmmcov.json"
# The most that deflate can compress.
_DEFLATE_RATIO = 1032


def write(path: str | os.PathLike[str], record: Any, n_rows: int) -> None:
    """Write a record. If that fails, any file already at the path is left as it was."""
    writer, target = Writer(n_rows), Path(path)
    try:
        contents = {"format": FORMAT, "written_by": version("glmmcov"), "fit": writer.write(record)}
    except Unsupported as error:
        raise ModelError(
            f"This fit holds a {error}, which cannot be saved. Give labels as text, numbers or dates."
        ) from error
    if target.is_dir():
        raise IsADirectoryError(f"{str(target)!r} is a directory. Give a name for the file.")
    if not target.parent.is_dir():
        raise FileNotFoundError(f"There is no directory {str(target.parent)!r} to save the fit in.")
    unfinished = target.with_name(f".{target.name}.{uuid.uuid4().hex}")
    try:
        with open(unfinished, "xb") as file:
            with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive:
                hashes = [
                    write_array(archive, number, array, is_expected=number not in writer.constants)
                    for number, array in enumerate(writer.arrays)
                ]
                text = _as_json(contents | {"digest": digest(contents, hashes)})
                # What compresses so well that `read` would take it for a bomb is stored as it is.
                is_plausible = _is_plausible(len(text), _count_values(text), len(zlib.compress(text)) // 2)
                archive.writestr(_CONTENTS, text, zipfile.ZIP_DEFLATED if is_plausible else zipfile.ZIP_STORED)
            file.flush()
            os.fsync(file.fileno())
        unfinished.replace(target)
    finally:
        unfinished.unlink(missing_ok=True)


def read(path: str | os.PathLike[str], functions: Mapping[str, Any], check: Callable[[Any], Collection[int]]) -> Any:
    """Return the record in a file.

    `check` raises an error unless the record's parts agree, and returns the `id` of each array whose shape it knows.
    """
    with open(path, "rb") as file, _as_damaged(path), zipfile.ZipFile(file) as archive:
        contents = _contents(archive, os.fstat(file.fileno()).st_size)
        number = contents["format"]
        require(type(number) is int and number > 0, "it has no format number")
        if number > FORMAT:
            raise FileError(
                f"{os.fspath(path)!r} has format {number}, from glmmcov {contents.get('written_by')!s:.40}. "
                f"This version reads up to format {FORMAT}, so upgrade it."
            )
        names = sorted(archive.namelist())
        expected = sorted([_CONTENTS, *(f"{own}.npy" for own in range(len(names) - 1))])
        require(names == expected, "it has members that are no part of a fit, or lacks some")
        claimed = contents.pop("digest", None)
        require(claimed is not None or number == 1, "it has no digest")
        arrays = ArrayReader(archive, len(names) - 1)
        fit = contents["fit"] if number == FORMAT else copy.deepcopy(contents["fit"])  # the digest is of the original
        for older in range(number, FORMAT):
            fit = MIGRATIONS[older](fit)
        record = Reader(arrays, functions).read(fit)
        if arrays.approve(check(record)):
            record = Reader(arrays, functions).read(fit)
            check(record)
        require(claimed in (None, digest(contents, arrays.hashes)), "it has been changed since it was saved")
        return record


def digest(contents: Any, hashes: list[bytes]) -> str:
    """Return the SHA-256 of the JSON and the arrays' hashes. It shows an accident or an edit, but is no signature."""
    return hashlib.sha256(_as_json(contents) + b"".join(hashes)).hexdigest()


def _as_json(contents: Any) -> bytes:
    return json.dumps(contents, separators=(",", ":")).encode()


def _contents(archive: zipfile.ZipFile, file_size: int) -> Any:
    members = archive.infolist()
    require(sum(own.compress_size for own in members) <= file_size, "its members claim more bytes than it has")
    for own in members:
        require(own.compress_type in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED), "it is compressed in another way")
        require(own.file_size <= _DEFLATE_RATIO * own.compress_size, "a member claims more bytes than it can hold")
    require(_CONTENTS in archive.namelist(), f"it has no {_CONTENTS}")
    info, too_large = archive.getinfo(_CONTENTS), f"{_CONTENTS} is far larger than a fit's"
    require(_is_plausible(info.file_size, 0, info.compress_size), too_large)
    with archive.open(info) as member:
        text = member.read(info.file_size)  # without a size, all would be inflated before any is cut off
    require(_is_plausible(len(text), _count_values(text), info.compress_size), too_large)
    return json.loads(text.decode())


def _count_values(text: bytes) -> int:
    return sum(map(text.count, (b",", b"[", b"{")))


def _is_plausible(n_bytes: int, n_values: int, compressed: int) -> bool:
    """Return whether JSON is no larger than distinct labels could make it. Each value takes some 100 bytes to hold."""
    return n_bytes <= 2**26 + 200 * compressed and n_values <= 10**6 + 10 * compressed


@contextmanager
def _as_damaged(path: str | os.PathLike[str]) -> Iterator[None]:
    """Report whatever goes wrong with a file's contents as a fault of that file."""
    name = repr(os.fspath(path))
    try:
        yield
    except FileError:
        raise
    except Damaged as error:
        raise FileError(f"{name} is damaged, or is not a fit that glmmcov saved: {error}.") from error
    except MemoryError as error:
        raise FileError(f"{name} needs more memory than there is, or is damaged.") from error
    except Exception as error:
        raise FileError(
            f"{name} is not a fit that glmmcov saved, or it is cut short or damaged "
            f"({type(error).__name__}: {error!s:.200})."
        ) from error
