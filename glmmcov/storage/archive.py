"""Writing a fit to a zip archive, and reading it back."""

import hashlib
import json
import os
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from importlib import import_module
from typing import Any, BinaryIO

from glmmcov.errors import FileError, ModelError
from glmmcov.storage.arrays import ArrayReader, write_array
from glmmcov.storage.consistency import check_fit
from glmmcov.storage.interpreter import NeedsFunction
from glmmcov.storage.migrations import MIGRATIONS
from glmmcov.storage.records import Reader, Writer
from glmmcov.storage.replacing import replacing
from glmmcov.storage.saved_fit import SavedFit
from glmmcov.storage.schema import FORMAT
from glmmcov.storage.values import Damaged, Unsupported, require

_CONTENTS = "glmmcov.json"
# The most that deflate can compress.
_DEFLATE_RATIO = 1032


def write(path: str | os.PathLike[str], fit: SavedFit) -> None:
    """Write a fit, and see that it opens. If either fails, any file already at the path is left as it was."""
    writer = Writer(fit.design.n_rows)
    try:
        fit_json = writer.write(fit)
    except Unsupported as error:
        raise ModelError(
            f"This fit holds a {error}, which cannot be saved. Give labels as text, numbers or dates."
        ) from error
    contents = {"format": FORMAT, "written_by": _version(), "fit": fit_json, "expressions": writer.expressions}
    with replacing(path) as file:
        _write_members(file, contents, writer)
        try:
            _try_loading(file, writer)
        except FileError as error:
            raise ModelError(f"The fit was not saved, because load() would refuse the file. {error}") from error


def _write_members(file: BinaryIO, contents: dict[str, Any], writer: Writer) -> None:
    with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive:
        hashes = []
        for number, array in enumerate(writer.arrays):
            hashes.append(write_array(archive, number, array, is_expected=number not in writer.constants))
        text = _as_json(contents | {"digest": digest(_as_json(contents), hashes)})
        # What compresses so well that `read` would take it for a bomb is stored as it is. Half the size is a margin.
        is_plausible = _is_plausible(len(text), _count_values(text), len(zlib.compress(text)) // 2)
        archive.writestr(_CONTENTS, text, zipfile.ZIP_DEFLATED if is_plausible else zipfile.ZIP_STORED)


def _try_loading(file: BinaryIO, writer: Writer) -> None:
    """Load a file as a user would who passes whatever `load` asks for."""
    functions = dict(writer.users_objects)
    while True:
        try:
            _read(file, "It", functions)
            return
        except NeedsFunction as needed:
            if needed.name in functions or needed.name not in writer.dotted_objects:
                raise
            functions[needed.name] = writer.dotted_objects[needed.name]


def _version() -> str:
    # A checkout or a frozen program has no installed metadata. The package itself is whole by the time a fit is saved.
    return import_module("glmmcov").__version__


def read(path: str | os.PathLike[str], functions: Mapping[str, Any]) -> SavedFit:
    """Return the fit in a file."""
    with open(path, "rb") as file:
        return _read(file, repr(os.fspath(path)), functions)


def _read(file: BinaryIO, name: str, functions: Mapping[str, Any]) -> SavedFit:
    with _as_damaged(name), zipfile.ZipFile(file) as archive:
        contents = _contents(archive, file_size=file.seek(0, os.SEEK_END))
        number = contents["format"]
        require(type(number) is int and number > 0, "it has no format number")
        if number > FORMAT:
            raise FileError(
                f"{name} has format {number}, from glmmcov {contents.get('written_by')!s:.40}. "
                f"This version reads up to format {FORMAT}, so upgrade it."
            )
        arrays = ArrayReader(archive, _count_arrays(archive))
        claimed = contents.pop("digest", None)
        require(claimed is not None or number == 1, "it has no digest")
        text = _as_json(contents)  # before any migration changes it

        def compare_digest() -> None:
            require(
                claimed is None or claimed == digest(text, arrays.hashes()), "it has been changed since it was saved"
            )

        # The digest needs every array unpacked. If that is suspiciously much, the model must first show its need.
        if arrays.are_within_allowance:
            compare_digest()
        for older in range(number, FORMAT):
            MIGRATIONS[older](contents, arrays)
        fit = _checked_fit(contents, arrays, functions)
        if not arrays.are_within_allowance:
            compare_digest()
        return fit


def _count_arrays(archive: zipfile.ZipFile) -> int:
    names = archive.namelist()
    count = len(names) - 1
    expected = [_CONTENTS, *(f"{number}.npy" for number in range(count))]
    require(sorted(names) == sorted(expected), "it has members that are no part of a fit, or lacks some")
    return count


def _checked_fit(contents: dict[str, Any], arrays: ArrayReader, functions: Mapping[str, Any]) -> SavedFit:
    """Build the fit with outlines for the suspicious arrays and, if the model needs those, once more with them."""

    def build() -> SavedFit:
        fit = Reader(arrays, contents["expressions"], functions).read(contents["fit"])
        require(isinstance(fit, SavedFit), "it holds no fit")
        return fit

    fit = build()
    if arrays.approve(check_fit(fit)):
        fit = build()
        check_fit(fit)
    return fit.with_dependences()


def digest(text: bytes, hashes: list[bytes]) -> str:
    """Return the SHA-256 of the JSON and the arrays' hashes. It shows an accident or an edit, but is no signature."""
    return hashlib.sha256(text + b"".join(hashes)).hexdigest()


def _as_json(contents: Any) -> bytes:
    return json.dumps(contents, separators=(",", ":")).encode()


def _contents(archive: zipfile.ZipFile, file_size: int) -> Any:
    members = archive.infolist()
    require(sum(member.compress_size for member in members) <= file_size, "its members claim more bytes than it has")
    for info in members:
        require(info.compress_type in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED), "it is compressed in another way")
        require(info.file_size <= _DEFLATE_RATIO * info.compress_size, "a member claims more bytes than it can hold")
    require(_CONTENTS in archive.namelist(), f"it has no {_CONTENTS}")
    info = archive.getinfo(_CONTENTS)
    too_large = f"{_CONTENTS} is far larger than a fit's"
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
def _as_damaged(name: str) -> Iterator[None]:
    """Report whatever goes wrong with a file's contents as a fault of that file."""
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
