"""Writing a record to a zip archive in one step, and reading it back."""

import json
import os
import uuid
import zipfile
import zlib
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np

from glmmcov.errors import FileError, GlmmcovError, ModelError
from glmmcov.storage.records import Reader, Writer
from glmmcov.storage.values import Unsupported

FORMAT = 1
#: For each older format, the function that turns its JSON into that of the next.
MIGRATIONS: dict[int, Callable[[Any], Any]] = {}
_CONTENTS = "glmmcov.json"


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
                archive.writestr(_CONTENTS, json.dumps(contents, separators=(",", ":")))
                for number, array in enumerate(writer.arrays):
                    with archive.open(f"{number}.npy", "w", force_zip64=True) as member:
                        np.lib.format.write_array(member, array, allow_pickle=False)
            file.flush()
            os.fsync(file.fileno())
        unfinished.replace(target)
    finally:
        unfinished.unlink(missing_ok=True)


@contextmanager
def as_damaged(path: str | os.PathLike[str]) -> Iterator[None]:
    """Report whatever goes wrong with a file's contents as a fault of that file."""
    try:
        yield
    except GlmmcovError:
        raise
    except (
        zipfile.BadZipFile,
        zlib.error,
        EOFError,
        OSError,
        LookupError,
        ValueError,
        TypeError,
        AttributeError,
        RuntimeError,
        SyntaxError,
    ) as error:
        raise FileError(
            f"{os.fspath(path)!r} is not a fit that glmmcov saved, or it is cut short or damaged."
        ) from error


def read(path: str | os.PathLike[str], functions: Mapping[str, Any]) -> Any:
    """Return the record in a file."""
    with open(path, "rb") as file, as_damaged(path), zipfile.ZipFile(file) as archive:
        contents = json.loads(archive.read(_CONTENTS))
        if contents["format"] > FORMAT:
            raise FileError(
                f"{os.fspath(path)!r} has format {contents['format']}, from glmmcov {contents.get('written_by')}. "
                f"This version reads up to format {FORMAT}, so upgrade it."
            )
        for older in range(contents["format"], FORMAT):
            contents["fit"] = MIGRATIONS[older](contents["fit"])
        arrays = {
            name.removesuffix(".npy"): np.lib.format.read_array(archive.open(name), allow_pickle=False)
            for name in archive.namelist()
            if name.endswith(".npy")
        }
        return Reader(arrays, functions).read(contents["fit"])
