"""Replacing a file in one step, so that it is never half written, and with the outcome of writing into it."""

import os
import shutil
import stat
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

# A new file is open to all, less the umask, as `open` makes it.
_USUAL_MODE = 0o666
_PRIVATE_MODE = 0o600


@contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[BinaryIO]:
    """Give an empty file to write and read, which takes the place of any other once the block ends without an error."""
    target = Path(os.path.realpath(path))  # a link stays, and the file that it leads to is replaced
    _check_target(target, name=repr(os.fspath(path)))
    exists = target.exists()
    # Until it has the old file's permissions, nobody else may open it.
    mode = _PRIVATE_MODE if exists else _USUAL_MODE
    unfinished = target.with_name(f".glmmcov-{uuid.uuid4().hex}")
    try:
        with open(unfinished, "x+b", opener=lambda name, flags: os.open(name, flags, mode)) as file:
            if exists:
                _copy_permissions(target, unfinished)
            yield file
            file.flush()
            os.fsync(file.fileno())
        unfinished.replace(target)
    finally:
        unfinished.unlink(missing_ok=True)


def _check_target(target: Path, name: str) -> None:
    if target.is_dir():
        raise IsADirectoryError(f"{name} is a directory. Give a name for the file.")
    if not target.parent.is_dir():
        raise FileNotFoundError(f"There is no directory {str(target.parent)!r} to save the fit in.")
    if not os.path.lexists(target):
        return
    if not target.is_file():
        raise OSError(f"{name} is no regular file, so a fit cannot take its place.")
    if not os.access(target, os.W_OK):
        raise PermissionError(f"{name} is read-only, so it was not replaced.")


def _copy_permissions(old: Path, new: Path) -> None:
    """Give a new file an old one's owner, group, mode and access list, as far as this user and file system may."""
    before = old.stat()
    if hasattr(os, "chown"):  # Windows has none
        with suppress(OSError):
            os.chown(new, -1, before.st_gid)
    with suppress(OSError):  # some mounted drives have no permissions to set
        shutil.copystat(old, new)
        if new.stat().st_gid != before.st_gid:
            # What the old group might do is not for another group.
            new.chmod(stat.S_IMODE(before.st_mode) & ~stat.S_IRWXG)
    if hasattr(os, "chown"):
        with suppress(OSError):  # only the superuser may give a file away
            os.chown(new, before.st_uid, -1)
